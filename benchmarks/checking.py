"""What the printed checker costs, and whether it accepts the proof of every reference case.

    python benchmarks/checking.py          # an hourly year, and ten of them
    python benchmarks/checking.py cases    # everything in ../shared/{cases,goals,radios,networks}

Each file is checked by a fresh `python -I -S`, in a folder outside the checkout. Times are CPU
seconds. It exits with 1 if a proof is turned down. It needs Linux, for the memory.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import convexsched as cs
from convexsched.tasks.solve import optimise

SHARED = Path(__file__).parents[2] / "shared"
HOUR, DAY = 3600.0, 86400.0
# A child's ru_maxrss starts at its parent's, so the child itself reports its peak.
MEASURED = """import atexit, runpy, sys, time
peak = lambda: open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
atexit.register(lambda: print(time.process_time(), peak(), file=sys.stderr))
runpy.run_path("checker.py", run_name="__main__")"""


def sensor(years: int) -> cs.Problem:
    """A backlog on hourly sunshine, with fading, a load, leakage and a lossy battery."""
    rng = np.random.default_rng(0)
    times = np.arange(8760 * years + 1) * HOUR
    sun = np.maximum(-np.cos(2 * np.pi * (times[:-1] + HOUR / 2) / DAY), 0.0)
    flow = cs.Flow(times, 0.01 * sun * rng.uniform(0.2, 1, len(sun)), initial=100)
    channel = cs.Fading(125e3, 1e-3, times[:-1], rng.exponential(1, len(sun)))
    limits = [cs.BatteryCapacity(150), cs.StorageEfficiency(0.9), cs.PeakPower(0.1)]
    limits += [cs.Load(times[[0, -1]], [3e-4]), cs.Leakage(times[1:], 0.002)]
    return cs.Problem(flow, None, channel, limits)


def check(folder: Path, *script: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-I", "-S", *script, "proof.json"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def speed(folder: Path) -> bool:
    print("| intervals | solve | write | file | check | check's peak memory |\n" + "|---" * 6 + "|")
    cs.max_throughput(sensor(1), DAY)  # the imports
    accepted, seconds = [], []
    for years in (1, 10):
        problem, started = sensor(years), time.process_time()
        result = cs.max_throughput(problem, years * 365 * DAY)
        solved = time.process_time()
        cs.write_proof(result, folder / "proof.json")
        written, size = time.process_time(), (folder / "proof.json").stat().st_size
        done = check(folder, "-c", MEASURED)
        cpu, kilobytes = map(float, done.stderr.split())
        accepted.append(done.returncode == 0)
        seconds.append(cpu)
        print(
            f"| {8760 * years:,} | {solved - started:.2g} s | {written - solved:.2g} s | "
            f"{size / 1e6:.1f} MB | {cpu:.3g} s | {kilobytes * 1024 / 1e6:.0f} MB |",
            flush=True,
        )
    print(f"\nTen times the intervals take {seconds[1] / seconds[0]:.1f} times as long to check.")
    return all(accepted)


def cases(folder: Path) -> bool:
    accepted = []
    for kind in ("cases", "goals", "radios", "networks"):
        for name, asked in json.loads((SHARED / kind / "expected.json").read_text()).items():
            problem = cs.load_problem(SHARED / kind / asked.get("file", f"{name}.toml"))
            try:
                if "size" in asked:
                    result = cs.smallest(problem, asked["size"], deadline=asked["deadline"])
                else:
                    result = optimise(problem, asked.get("goal"), asked.get("deadline"))
            except cs.InfeasibleError as error:
                result = error
            cs.write_proof(result, folder / "proof.json")
            done = check(folder, "checker.py")
            accepted.append(done.returncode == 0)
            if done.returncode:
                print(f"{kind}/{name}: {done.stdout}{done.stderr}", end="", flush=True)
    print(f"{sum(accepted)} of {len(accepted)} proofs were accepted.")
    return all(accepted)


def main(part: str = "speed") -> int:
    printed = subprocess.check_output([sys.executable, "-m", "convexsched", "check", "--script"])
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "checker.py").write_bytes(printed)
        return int(not {"speed": speed, "cases": cases}[part](Path(name)))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
