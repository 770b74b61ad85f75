"""How often each retry and shortcut fires on the seeded families, and what it buys.

    python benchmarks/retries.py [COUNT [FIRST]]

Each seed gives about thirty tasks. Those in which a mechanism fires are solved again without it.
The table has how many of them then fail, and how many times as long the others take.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import instances
import lopsided_instances as lopsided
from network_instances import random_network

import convexsched as cs
from convexsched.methods.banded import attempts, normal, route, windows
from convexsched.methods.convex import solvers
from convexsched.methods.convex.network import engine as network_engine
from convexsched.methods.recovery.repair import Plan
from convexsched.methods.search import engine
from convexsched.methods.search.horizon_search import HorizonSearch
from convexsched.tasks.sizing import first_charge, proofs
from convexsched.tasks.solve import optimise


class Mechanism(NamedTuple):
    watched: tuple[Any, str]  #: the owner and the name of a function
    fires: Callable[[tuple[Any, ...], Any], object]  #: from its arguments and its result
    without: Callable[[], Any]  #: a context in which the mechanism is off


def function(owner: Any, name: str, off: Any = None, fires: Any = None) -> Mechanism:
    """A mechanism that is one function. It is off if that returns ``off``, and else it fires."""
    fires = fires or (lambda _, result: result is not off)
    return Mechanism((owner, name), fires, partial(patch.object, owner, name, lambda *_: off))


def restart(chosen: Callable[..., bool]) -> Mechanism:
    """One of the interior point's tries, chosen by its objective, regularisation and step rule."""
    solve = attempts._by_interior_point

    def fires(given: tuple[Any, ...], _: Any) -> bool:
        return chosen(given[1], *given[3:])

    def skipping(*given: Any) -> Any:
        return iter(()) if fires(given, None) else solve(*given)

    where = attempts, "_by_interior_point"
    return Mechanism(where, fires, partial(patch.object, *where, skipping))


def always(*_: Any) -> bool:
    return True


MECHANISMS = {
    "greedy schedule": function(route, "greedy_schedule"),
    "window at the horizon": function(windows, "unhindered"),
    "window from the last solution": function(windows, "resumed"),
    "polish before repair": function(route.BandedEngine, "_closes_when_polished", False),
    "raised diagonal": Mechanism(
        (normal.lapack, "dpbtrf"),
        lambda _, result: result[1],
        partial(patch.object, normal, "_BOOSTS", (0.0,)),
    ),
    "damped restart": restart(lambda _, __, rule: rule.damping > 1),
    "late bits at a penalty": restart(lambda goal, penalty, _: goal == "energy" and penalty > 0),
    "short-step restart": restart(lambda _, __, rule: not rule.separate),
    "later convex attempts": Mechanism(
        (solvers, "replace"),
        lambda given, _: given[0] is not solvers.QUICK,
        partial(patch.object, solvers, "ATTEMPTS", (solvers.QUICK,)),
    ),
    "tightened multipliers": Mechanism(
        (network_engine, "tightened"),
        always,
        partial(patch.object, network_engine, "tightened", lambda _, found, __: found),
    ),
    "bisection in Newton's search": function(
        HorizonSearch, "_making_headway", True, lambda _, headway: not headway
    ),
    "catching up on a deadline": function(Plan, "_catch_up", fires=always),
    "polish": function(engine.Engine, "polish", fires=always),
    "worst window of a size's proof": function(proofs, "_extend_worst_window"),
    "shortfall of a cycle": function(first_charge, "_falls_short", False),
}


def tasks(seed: int) -> Iterator[Callable[[], object]]:
    link, deadline = lopsided.link(seed)
    for goal in lopsided.GOALS:
        until = None if goal == "time" else deadline
        for family in instances.FAMILIES:
            problem, finish = instances.draw(family, goal, seed)
            for method in ["banded", "newton"][: 1 + (seed % 3 == 0 and family != "limits")]:
                yield partial(optimise, problem, goal, finish, method)
        yield partial(optimise, link, goal, until, "banded")
        network, finish = random_network(seed, goal)
        yield partial(optimise, network, goal, finish, "newton")
        network, finish = lopsided.network(seed)
        yield partial(optimise, network, goal, until and finish, "newton")
    for key in ("battery_capacity", "harvest", "peak_power"):
        yield partial(cs.smallest, link, key, deadline=deadline)
    node, _ = instances.random_node(seed)
    yield partial(cs.min_energy, node, cs.solve(node).value, "banded")


def seconds(task: Callable[[], object]) -> float | None:
    """The processor's time, or None if the task is left open."""
    started = process_time()
    try:
        with suppress(cs.InfeasibleError):
            task()
    except cs.NumericalError:
        return None
    return process_time() - started


def fired(task: Callable[[], object]) -> tuple[set[str], float | None]:
    names = set()

    def watching(name: str, original: Any) -> Any:
        def watched(*given: Any, **keys: Any) -> Any:
            if MECHANISMS[name].fires(given, result := original(*given, **keys)):
                names.add(name)
            return result

        return watched

    with ExitStack() as stack:
        for name, (where, _, _) in MECHANISMS.items():
            stack.enter_context(patch.object(*where, watching(name, getattr(*where))))
        return names, seconds(task)


def tally(seed: int) -> Counter[tuple[str, str]]:
    counts: Counter[tuple[str, str]] = Counter()
    for task in tasks(seed):
        names, usual = fired(task)
        counts["", "tasks"] += 1
        counts["", "open"] += usual is None
        for name in names if usual else ():
            with MECHANISMS[name].without():
                other = seconds(task)
            counts.update({(name, "fires"): 1, (name, "fail"): other is None})
            counts.update({(name, "with"): usual * bool(other), (name, "without"): other or 0})
    return counts


def main(count: str = "300", first: str = "1000") -> None:
    with ProcessPoolExecutor() as pool:
        total = sum(pool.map(tally, range(int(first), int(first) + int(count))), Counter())
    print(f"{total['', 'tasks']:,} tasks, of which {total['', 'open']} are left open.")
    print("| mechanism | fires in | fail without it | time without it |\n|---|---|---|---|")
    for name in MECHANISMS:
        ratio = f"{total[name, 'without'] / total[name, 'with']:.2g}" if total[name, "with"] else ""
        print(f"| {name} | {total[name, 'fires']:,} | {total[name, 'fail']:,} | {ratio} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
