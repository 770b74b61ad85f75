"""The banded method's speed and memory targets, each as a ratio within this one run.

    python benchmarks/banded.py [year] [slots] [sensor] [minutes] [radio] [mixes]

Every time is of a whole warm call, with its repair and checks. It exits with 1 if a target is
missed.
"""

import statistics
import sys
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from speed import INF, Figure, best_time, report

import convexsched as cs
from convexsched.tasks.solve import optimise

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0
MEASURED_YEAR = Path(__file__).parents[2] / "shared" / "radios" / "sensor-year.toml"
MIXES = 12


def solar(days: int, step: float, *, packets: bool = False) -> cs.Problem:
    """A small panel under drifting cloud, a 50 J battery, and a Rayleigh gain for each step."""
    rng = np.random.default_rng(1)
    times = np.arange(0, days * DAY, step)
    season = 0.25 * np.cos(2 * np.pi * (times / DAY - 172) / 365)
    sun = np.maximum(season - np.cos(2 * np.pi * times / DAY), 0.0)
    hours = np.arange(0, (days + 1) * DAY, 3 * HOUR)
    cloud = np.interp(times, hours, rng.uniform(0.15, 1, len(hours)))
    energy = cs.Arrivals(times, 0.012 * step * sun * cloud * rng.uniform(0.8, 1, len(times)))
    channel = cs.Fading(125e3, 1e-3, times, rng.exponential(1, len(times)))
    data = None
    if packets:  # one a step for most of the time, at four fifths of what the energy can carry
        arrivals = times[: int(0.95 * len(times))]
        data = cs.Arrivals(arrivals, rng.exponential(1.2e5 * step, len(arrivals)))
    return cs.Problem(energy, data, channel, [cs.BatteryCapacity(50.0)])


def fifty_slots(seed: int) -> cs.Problem:
    rng, times = np.random.default_rng(seed), np.arange(50)
    channel = cs.Fading(1, 1, times, rng.exponential(1, 50))
    energy = cs.Arrivals(times, rng.exponential(3, 50))
    return cs.Problem(energy, None, channel, [cs.BatteryCapacity(10)])


def as_flow(lumps: cs.Arrivals, step: float, initial: float) -> cs.Flow:
    return cs.Flow(np.append(lumps.times, lumps.times[-1] + step), lumps.amounts / step, initial)


def solar_sensor(days: int, step: float) -> cs.Problem:
    """Four invented modes, a load, a leaky and lossy battery, and 25 MB a day within three days."""
    energy = as_flow(solar(days, step).energy, step, 150.0)
    limits = [
        cs.Load([0, days * DAY], [3e-4]),
        cs.Leakage(energy.times[1:], 0.002 * step / HOUR),
        cs.BatteryCapacity(150.0),
        cs.StorageEfficiency(0.9),
        cs.MaxDelay(3 * DAY),
    ]
    modes = cs.Modes([0.012, 0.02, 0.045, 0.11], [50e3, 100e3, 200e3, 300e3])
    return cs.Problem(energy, cs.Arrivals(DAY * np.arange(days), np.full(days, 2e8)), modes, limits)


def mix(seed: int, days: int) -> tuple[cs.Problem, str, float | None]:
    """`solar` by the minute, with a goal and a deadline. Each limit is there half of the time."""
    rng, goal = np.random.default_rng([seed, 7]), ("throughput", "energy", "time")[seed % 3]
    flow, fading, backlog, *chosen = rng.random(8) < 0.5
    circuit = cs.CircuitPower(rng.choice([1e-3, 5e-3, 2e-2]))
    limits = [circuit, cs.BatteryCapacity(50.0), cs.StorageEfficiency(0.8), cs.PeakPower(0.01)]
    problem = solar(days, MINUTE, packets=True)
    data = cs.Arrivals(problem.data.times, problem.data.amounts * (0.05 if chosen[0] else 0.3))
    if backlog and goal == "throughput":
        data = None
    else:
        limits.append(cs.MaxDelay(2 * DAY))
    problem = replace(problem, data=data, constraints=[c for c, x in zip(limits, chosen) if x])
    if flow:
        problem = replace(problem, energy=as_flow(problem.energy, MINUTE, 0.0))
    if not fading:
        problem = replace(problem, channel=problem.channel.channel)
    return problem, goal, None if goal == "time" else days * DAY


def speedup(name: str, call: partial, least: float) -> Figure:
    slow = call(method="newton").run_time
    fast = best_time(partial(call, method="banded"), 7)
    return f"newton / banded, {name} ({slow:.2f} s / {fast * 1e3:.0f} ms)", slow / fast, least, INF


def growth(name: str, month: partial, whole: partial) -> Iterator[Figure]:
    short, long = best_time(month, 3), best_time(whole, 0)
    label = f"a year / a month by the minute, {name} ({long:.1f} / {short:.2f} s)"
    yield label, long / short, 0, 25


def year() -> Iterator[Figure]:
    cs.max_throughput(solar(2, HOUR), 2 * DAY, "newton")
    most_bits = partial(cs.max_throughput, solar(365, HOUR), 365 * DAY)
    yield speedup("most bits in an hourly year", most_bits, 30)
    yield speedup("least time with packets", partial(cs.solve, solar(365, HOUR, packets=True)), 60)


def slots_speedup(method: str, least: float) -> Figure:
    def median_time(name: str) -> float:
        calls = (partial(cs.max_throughput, fifty_slots(seed), 50, name) for seed in range(30))
        return statistics.median(best_time(call, 2) for call in calls)

    slow, fast = median_time("newton"), median_time(method)
    label = f"newton / {method}, fifty fading slots ({slow * 1e3:.1f} / {fast * 1e3:.2f} ms)"
    return label, slow / fast, least, INF


def slots() -> Iterator[Figure]:
    yield slots_speedup("banded", 3)


def sensor() -> Iterator[Figure]:
    cs.min_energy(solar_sensor(4, HOUR), 4 * DAY, "newton")
    years = {"invented": solar_sensor(365, HOUR)}
    if MEASURED_YEAR.exists():
        years["measured"] = cs.load_problem(MEASURED_YEAR)
    for weather, problem in years.items():
        least_energy = partial(cs.min_energy, problem, 365 * DAY)
        yield speedup(f"a sensor's least energy in an hourly year, {weather}", least_energy, 15)


def minutes() -> Iterator[Figure]:
    month, whole = (
        partial(cs.max_throughput, solar(days, MINUTE), days * DAY, "banded") for days in (30, 365)
    )
    yield from growth("most bits", month, whole)
    tracemalloc.start()
    gap = whole().gap
    yield "that year's bytes an interval", tracemalloc.get_traced_memory()[1] / 525_600, 0, 2000
    tracemalloc.stop()
    yield "that year's certified gap", gap, 0, 1e-6


def radio() -> Iterator[Figure]:
    # Its least energy takes a single pass. With a backlog, the interior-point method must run.
    sensors = {days: solar_sensor(days, MINUTE) for days in (30, 365)}
    calls = (partial(cs.min_energy, p, days * DAY, "banded") for days, p in sensors.items())
    yield from growth("a sensor's least energy", *calls)
    busy = {n: replace(p, data=None, constraints=p.constraints[:-1]) for n, p in sensors.items()}
    calls = (partial(cs.max_throughput, p, days * DAY, "banded") for days, p in busy.items())
    yield from growth("a sensor's most bits", *calls)


def mixes() -> Iterator[Figure]:
    times = []
    for seed in range(MIXES):
        asked, started = mix(seed, 365), time.perf_counter()
        optimise(*asked, "banded")
        times.append(time.perf_counter() - started)
    slowest, median = max(times), statistics.median(times)
    label = f"slowest / median of {MIXES} mixes, a year by the minute"
    yield f"{label} ({slowest:.1f} / {median:.1f} s)", slowest / median, 0, 5


if __name__ == "__main__":
    sys.exit(report((year, slots, sensor, minutes, radio, mixes), sys.argv[1:]))
