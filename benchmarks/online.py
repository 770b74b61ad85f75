"""The targets for online policies, as ratios within one run. Exits with 1 if one is missed.

    python benchmarks/online.py [REPEATS]

REPEATS shortens online.toml from its 100 instances at each harvest level. The plain lattice takes
about a minute.
"""

import itertools
import sys
import tempfile
import time
import tomllib
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import convexsched as cs
from convexsched import online
from convexsched.bench import generators, run_suite
from convexsched.bench.running.store import Store
from convexsched.bench.suite.instances import build, standard_policy
from convexsched.bench.suite.plan import tasks
from convexsched.bench.suite.read import load_suite

SUITE = Path(__file__).with_name("online.toml")
MOST_GROWTH, MOST_OVERHEAD, LEAST_SPEED_UP = 1.5, 2.0, 10.0
RTOL = 1e-4


def cost_per_call(policy: object, size: int) -> float:
    problem = generators.exponential(size, 0, load=None, fading="rayleigh")
    spent = []
    for _ in range(3 if size < 10**5 else 1):
        start = time.process_time()
        calls = online.simulate(problem, policy, deadline=size, slot=1).calls
        spent.append((time.process_time() - start) / calls)
    return min(spent)


def calls_are_linear() -> bool:
    print("microseconds per call, at 1,000 and 100,000 events")
    growths = []
    for name, policy in {
        "a constant power": lambda now: 1e-3,
        "greedy": online.Greedy(),
        "replan": online.Replan(),
    }.items():
        few, many = cost_per_call(policy, 10**3), cost_per_call(policy, 10**5)
        print(f"  {name:18}{1e6 * few:6.1f}{1e6 * many:6.1f}   growth {many / few:.2f}")
        growths.append(many / few)
    return max(growths) <= MOST_GROWTH


def timed(work, repeats: int = 3):
    """The least processor time of a few runs, and what the last returned."""
    spent = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        spent.append(time.process_time() - start)
    return min(spent), result


def eight_by_eight(stay: float) -> online.RandomProblem:
    """The node of online.toml at 1 mJ, with 8 quantiles of each law that stay by this chance."""
    law = stay * np.eye(8) + (1 - stay) / 8
    quantiles = -np.log1p(-(np.arange(8) + 0.5) / 8)
    harvest, gain = online.Chain(1e-3 * quantiles, law), online.Chain(quantiles, law)
    return online.RandomProblem(harvest, cs.AWGN(1e6, 1e-4), [cs.BatteryCapacity(4e-3)], gain)


def value_iteration(model: online.RandomProblem, cells: int, interpolated: bool) -> float:
    """The baseline: bits per second by relative value iteration on an even lattice.

    The level after a lump is rounded to the lattice, or else its worth is interpolated. The rewards
    are tabled, and independent draws are averaged once and not for each state.
    """
    levels = np.linspace(0, model.battery_capacity, cells + 1)
    spent = levels[:, None] - levels
    rewards = [
        np.where(spent >= 0, model.channel.rate(gain * np.abs(spent)), -np.inf)
        for gain in model.gain.values
    ]
    opening = np.minimum((model.harvest.values[:, None, None] + levels) / levels[1], cells)
    opening = opening if interpolated else np.rint(opening)
    below = np.minimum(opening.astype(int), cells - 1)
    harvests, gains = model.harvest.rows, model.gain.rows
    worth = np.zeros((len(harvests), len(gains), cells + 1))
    while True:
        best = np.empty((len(harvests), len(rewards), cells + 1))
        for i, j in np.ndindex(best.shape[:2]):
            best[i, j] = (rewards[j] + worth[i, j % len(gains)]).max(axis=1)
        under, over = (np.take_along_axis(best, below + k, axis=2) for k in (0, 1))
        new = gains @ np.tensordot(harvests, under + (opening - below) * (over - under), 1)
        low, high = (new - worth).min(), (new - worth).max()
        if high - low <= RTOL * low:
            return (low + high) / 2
        worth = new - new[0, 0, 0]


def optimal_policy_is_quick() -> bool:
    """A lattice proves nothing. It is doubled until its value happens to be close enough."""
    print(f"8 harvests by 8 gains in the long run, to {RTOL:g}")
    met = []
    for stay in (0, 0.8):
        model = eight_by_eight(stay)
        truth = online.optimal_policy(model, rtol=RTOL / 20).value
        ours, policy = timed(partial(online.optimal_policy, model, rtol=RTOL), repeats=5)
        print(f"  {'Markov' if stay else 'independent'}: optimal_policy takes {1e3 * ours:.0f} ms")
        for name in ("interpolated", "plain"):
            for cells in (16 * 2**doublings for doublings in itertools.count()):
                theirs, value = timed(partial(value_iteration, model, cells, name != "plain"), 1)
                if abs(value / truth - 1) <= RTOL:
                    break
            print(f"    {name:13}{cells:5} cells{1e3 * theirs:8.0f} ms, {theirs / ours:.1f} times")
        met.append(policy.certified and theirs >= LEAST_SPEED_UP * ours)
    return all(met)


def environment_keeps_up() -> None:
    from convexsched.online.environment import HarvestEnv

    env = HarvestEnv(eight_by_eight(0.8), slots=1000)
    action = np.float32([0.3])

    def episode() -> None:
        env.reset(seed=0)
        for _ in range(env.slots):
            env.step(action)

    def simulation() -> float:
        return online.simulate(env.problem, env.policy(lambda seen: action), deadline=1000).ratio

    steps, calls = (env.slots / timed(work)[0] for work in (episode, simulation))
    print(f"HarvestEnv: {steps:,.0f} steps a second; simulate: {calls:,.0f} calls a second")


def plain_loop(document: dict) -> float:
    """Seconds for the suite's solves, policies and simulations, but not for its instances."""
    work = []
    for task in tasks(load_suite(document)):
        row, make = task.row, None
        if row.kind == "method":
            problem = build(task.family, row.size, row.seed, row.parameters)
        else:
            make = partial(standard_policy, row.method, task.family, row.parameters, problem)
        work.append((problem, make, row.parameters["deadline"], row.parameters["slot"]))
    cs.max_throughput(work[0][0], work[0][2])  # start-up
    start = time.perf_counter()
    for problem, make, deadline, slot in work:
        if make is None:
            cs.max_throughput(problem, deadline)
        else:
            online.simulate(problem, make(), deadline=deadline, slot=slot)
    return time.perf_counter() - start


def bench(document: dict) -> float:
    """Seconds from the suite's first finished row to its last: no start-up, and no drawing."""
    finished, add = [], Store.add

    def timed_add(*arguments: object) -> None:
        add(*arguments)
        finished.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Store, "add", timed_add):
        run_suite(document, folder, progress=False)
    return finished[-1] - finished[0]


def bench_is_lean(repeats: list[str]) -> bool:
    document = tomllib.loads(SUITE.read_text())
    document["repeats"] = int(repeats[0]) if repeats else document["repeats"]
    plain, whole = plain_loop(document), bench(document)
    print(f"{SUITE.name}: {whole:.2f} s, and {plain:.2f} s in a plain loop: {whole / plain:.2f}")
    return whole <= MOST_OVERHEAD * plain


if __name__ == "__main__":
    environment_keeps_up()
    met = [optimal_policy_is_quick(), calls_are_linear(), bench_is_lean(sys.argv[1:])]
    sys.exit(0 if all(met) else 1)
