"""Check a schedule against the custom constraints on a finer grid, to find forgotten epochs.

A custom constraint sees only the grid. If it changes at a time that is no epoch, the problem that
was solved is not the one that was meant. See "What is checked" in docs/reference/constraints.md.
"""

from contextlib import suppress

import numpy as np

from convexsched.errors import InvalidProblemError, NumericalError, UnsupportedError
from convexsched.model.events import build_grid
from convexsched.model.grid import Grid
from convexsched.model.numerics import from_zero
from convexsched.model.problem import Problem
from convexsched.proof.custom.building import BATTERY, QUEUE, Constraints
from convexsched.proof.custom.check import Finder, Means, find_breaches, means_on, switches
from convexsched.proof.feasibility import Violation
from convexsched.proof.replay import Replay
from convexsched.text import count

#: Constraints count as growing with the grid, and no faster, if on the small grid they have fewer
#: than this many cvxpy constraints and entries of variables for each interval.
_MOST_PER_INTERVAL = 12

#: The intervals of the finer grid, and of a small one that shows first how the constraints grow.
_FINE_INTERVALS, _TRIAL_INTERVALS = 1000, 25
_TOLERANCE = 1e-5  # well above the check's own, so that a solver's noise gets no note


def missing_epochs(problem: Problem, run: Replay, finder: Finder) -> list[str]:
    """A note for each constraint that a schedule breaks on a grid of about 1,000 intervals."""
    if (end := float(run.schedule.times[-1])) == 0:
        return []
    coarse = build_grid(problem, deadline=end).cut(end)
    # A constraint may be written for one size of grid only, and then nothing can be said.
    with suppress(InvalidProblemError, NumericalError, UnsupportedError):
        constraints = Constraints(problem, _finer(problem, coarse, _TRIAL_INTERVALS))
        if _cheap_to_refine(constraints):
            constraints = Constraints(problem, _finer(problem, coarse, _FINE_INTERVALS))
        means, fine = means_on([coarse, constraints.grid], problem, run.schedule, run.carried)
        found = [x.violation for x in find_breaches(constraints, fine, _TOLERANCE, finder)]
        if found and switches(coarse):  # a cap on a mean is not broken by the burst that makes it
            evenly = find_breaches(
                constraints,
                _spread(means, constraints.grid, run.carried or 0.0),
                _TOLERANCE,
                finder,
            )
            found = [breach for breach in found if breach.rule in {x.rule for x, _ in evenly}]
        return [_note(breach, len(coarse), len(constraints.grid)) for breach in found]
    return []


def _cheap_to_refine(constraints: Constraints) -> bool:
    """Whether the constraints can be built on the fine grid in good time.

    One that ties every interval to every other would take minutes. So would ``geo_mean``, whose
    weights cvxpy splits into fractions in a time that grows as their number cubed.
    """
    kinds = {kind.__name__ for _, item in constraints.items for kind in item.atoms()}
    size = len(constraints.items) + sum(variable.size for variable in constraints.user_variables)
    return size < _MOST_PER_INTERVAL * len(constraints.grid) and not kinds & {
        "GeoMean",
        "GeoMeanApprox",
    }


def _finer(problem: Problem, grid: Grid, size: int) -> Grid:
    """The grid with about ``size`` equal steps added, from when a bit could first be sent.

    A new epoch within a hundredth of a step of an old one is left out.
    """
    first = grid.start[min(grid.first_sending, len(grid) - 1)]
    times, step = np.linspace(first, grid.end[-1], size, endpoint=False, retstep=True)
    k = np.searchsorted(grid.start, times, side="right") - 1
    clear = np.minimum(times - grid.start[k], grid.end[k] - times) > step / 100
    end = float(grid.end[-1])
    return build_grid(problem, times[clear], deadline=end).cut(end)


def _spread(means: Means, fine: Grid, carried: float) -> Means:
    """The quantities on a finer grid, had the radio switched evenly all through each interval.

    The power, rate and duty cycle keep their means. The battery and the queue are interpolated
    linearly between each interval's opening and its end. A cycle starts from ``carried`` joules.
    """
    grid = means.grid
    k = np.searchsorted(grid.start, fine.start, side="right") - 1
    values, to_come = means.values[:, k], (grid.end[k] - fine.end) / grid.length[k]
    before = {row: from_zero(means.values[row, :-1]) for row in (BATTERY, QUEUE)}
    before[BATTERY][0] = carried
    after_leak = before[BATTERY] * grid.retentions
    openings = np.minimum(after_leak + grid.lumps, grid.capacity), before[QUEUE] + grid.packets
    for row, opening in zip((BATTERY, QUEUE), openings):
        values[row] += to_come * (opening[k] - values[row])
    return Means(fine, values)


def _note(breach: Violation, coarse: int, fine: int) -> str:
    """The note for a breach that shows only on the finer grid."""
    return (
        f"the answer keeps {breach.rule!r} on the problem's grid of {count(coarse, 'interval')}, "
        f"but breaks it on a finer grid of {fine:,}: {breach.message}. "
        "If the rule changes at times of its own, name them in its epochs. "
        "If it is a process in continuous time, give it fine epochs"
    )
