"""The range of the state of charge under any schedule: from the load's reserve R up to M.

M is the level under a silent radio. See "The model" and "An energy-neutral cycle" in
docs/theory/formulation.md.
"""

import math
from dataclasses import replace

import numpy as np

from convexsched.model.grid import RETENTION_ROUNDING, Cycle, Grid
from convexsched.model.numerics import EPS, SUM_ROUNDING, Array, capped_recursion, dot
from convexsched.model.validation import LARGEST

#: The least first charge that serves a schedule runs empty at some time, so it is no more than one
#: cycle harvests. Twice that is allowed, so that the bound is never active in a solve.
_CYCLES_STORED = 2


def with_drains(grid: Grid) -> Grid:
    """A grid that has a load or a leak, with its curves M and R."""
    grid = _with_max_charge(grid.summed(), 0.0, 0.0)
    if grid.load is None:
        return grid
    grid = _with_reserve(grid, wraps=False)
    return replace(grid, uncut=grid)


def closed_cycle(grid: Grid, closing: float, *, any_charge: bool) -> Grid:
    """A grid that is cut at the deadline, with the battery's end joined to its start.

    The share ``closing`` of the charge survives a leak at the deadline. With ``any_charge`` a
    custom constraint may ask for a higher first charge than the schedule's energy needs.
    """
    retention = np.append(closing * grid.retentions[0], grid.retentions[1:])
    leaks = bool(retention.min() < 1)
    grid = replace(grid, retention=retention if leaks else None).summed()
    unbounded = grid.capacity == math.inf and not leaks
    most = grid.capacity
    if unbounded or not any_charge:
        most = min(most, _CYCLES_STORED * float(grid.harvested[-1]))
    added, top = grid.harvest + grid.inflow, grid.capacity + np.minimum(grid.inflow, 0.0)
    steady, at_most = (min(level, most) for level in steady_charge(retention, added))

    # A battery that spills forgets how it began, and ends each cycle at the same level.
    # So one run from those first estimates gives M_0, which is where the second begins.
    closed = _with_max_charge(grid, steady, at_most)
    assert closed.max_charge is not None and closed.rounding_bound is not None
    if (ending := max(float(closed.max_charge[-1]), 0.0)) < steady:
        at_most = min(at_most, ending + float(closed.rounding_bound[-1]))
        steady = ending
        closed = _with_max_charge(grid, steady, at_most)
    closed = _with_reserve(closed, wraps=True)

    before = np.append(steady, closed.silent_level[:-1])
    spilled = float(np.maximum(retention * before + added - top, 0.0).sum())
    spilled += max(float(closed.silent_level[-1]) - steady, 0.0)
    cycle = Cycle(float(grid.harvest[0]), closing, steady, spilled, unbounded)
    fullest = min(retention[0] * steady + cycle.lump, grid.capacity)
    return replace(closed, harvest=np.append(fullest, grid.harvest[1:]), cycle=cycle).summed()


def surviving_shares(retention: Array) -> Array:
    """For each interval k, the share κ_{k+1} ⋯ κ_n of its closing charge that lasts to the end."""
    return np.append(np.cumprod(retention[:0:-1])[::-1], 1.0)


def steady_charge(retention: Array, added: Array) -> tuple[float, float]:
    """The highest charge that comes round again if nothing spills, and an upper bound on that.

    A cycle of y_k = κ_k y_{k-1} + added_k takes y to K y + B, so the charge is B / (1 - K). With no
    leak it is infinite, unless B is negative. It is zero if no charge comes round.
    """
    surviving = surviving_shares(retention)
    gained = math.fsum((surviving * added).data)
    leaks = np.count_nonzero(retention < 1)
    error = (SUM_ROUNDING + 2 * RETENTION_ROUNDING * leaks) * dot(surviving, np.abs(added))
    if gained + error < 0:
        return 0.0, 0.0
    raised = np.minimum(retention + RETENTION_ROUNDING, 1.0)
    if not (least_lost := -math.expm1(np.log(raised).sum()) * (1 - SUM_ROUNDING * leaks)):
        return math.inf, math.inf
    with np.errstate(divide="ignore"):
        lost = -math.expm1(np.log(retention).sum())
    return max(gained, 0.0) / lost, (gained + error) / least_lost


def levels_from(start: float, retention: Array, added: Array, top: Array) -> Array:
    """y_k = min(κ_k y_{k-1} + added_k, top_k), from y_0 = ``start``."""
    if start:
        added = np.append(retention[0] * start + added[0], added[1:])
    return capped_recursion(retention, added, top)


def reserves(retention: Array, added: Array, last: float = 0.0) -> Array:
    """R_0 to R_n: the least charge that lasts to the end and leaves R_n = ``last`` there.

    It is R_{k-1} = (R_k - added_k)⁺ / κ_k, where ``added`` is what interval k brings the battery.
    """
    growth = np.divide(1.0, retention, out=np.zeros(len(retention)), where=retention > 0)[::-1]
    # `levels_from` runs forward and takes a minimum, so it is given -R in reversed time.
    owed = levels_from(-last, growth, growth * added[::-1], np.zeros(len(retention)))
    return np.append(np.minimum(0.0 - owed[::-1], LARGEST), last)


def _moved(grid: Grid) -> Array:
    """The joules that enter or leave a silent radio's battery, on which its rounding depends.

    Inflow beyond the capacity only spills, so its rounding does not reach the battery.
    """
    return grid.harvest + np.abs(np.minimum(grid.inflow, grid.capacity))


def _with_max_charge(grid: Grid, start: float, at_most: float) -> Grid:
    """The grid with M, from M_0 = ``start``, which is ``at_most`` this without its rounding."""
    kappa = grid.retentions
    added, top = grid.harvest + grid.inflow, grid.capacity + np.minimum(grid.inflow, 0.0)
    # M_k = min(κ_k M_{k-1} + E_k + l_k φ(h_k), top_k), where a lump must fit before the load draws
    max_charge = levels_from(start, kappa, added, top)
    # It is run again with every rounding against it, to learn how far it can be off.
    step_error = 2 * EPS * (np.abs(max_charge) + 2 * _moved(grid))
    raised = grid.raised_retentions
    error = levels_from(at_most, raised, added + step_error, top + step_error) - max_charge
    error = np.maximum(error, np.append(at_most - start, error[:-1])) + step_error
    return replace(grid, max_charge=max_charge, rounding_bound=error)


def _with_reserve(grid: Grid, *, wraps: bool) -> Grid:
    """A grid that has M, with R too. If it ``wraps``, the end must leave what the start needs."""
    assert grid.max_charge is not None and grid.rounding_bound is not None
    if grid.load is None:
        return replace(grid, reserve=np.zeros(len(grid)))

    def needed(kappa: Array, added: Array) -> Array:
        found = reserves(kappa, added)
        return (reserves(kappa, added, found[0]) if wraps and found[0] else found)[1:]

    kappa, added = grid.retentions, grid.harvest + grid.inflow
    reserve = needed(kappa, added)
    step_error = 2 * EPS * (reserve + 2 * _moved(grid))
    raised = grid.raised_retentions
    return replace(
        grid,
        reserve=np.minimum(reserve, np.maximum(grid.max_charge, 0.0)),
        rounding_bound=np.maximum(
            grid.rounding_bound, reserve - needed(raised, added + step_error)
        ),
    )
