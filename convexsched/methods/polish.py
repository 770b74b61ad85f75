"""Take the solver's noise out of a point, so that equal powers are equal and tight limits tight."""

import numpy as np

from convexsched.methods.point import Point
from convexsched.methods.repair import ALL, Plan, least_ahead
from convexsched.model.numerics import Array, Indices, Mask, running_sum

#: Relative noise levels to try. The replay decides which, if any, did no harm.
NOISE = (1e-3, 1e-5, 1e-7, 3e-2)


def polished(
    point: Point, drawn: Array, noise: float, *, quick: bool = False
) -> tuple[Plan, Indices]:
    """A plan with one power for each run of like intervals, and where those runs begin.

    A run's power moves to a limit that it nearly meets. If ``quick`` and there are many runs, those
    of one interval stay as they are, which saves a slow step for each.
    """
    grid, length = point.grid, point.grid.length
    if grid.mode_powers is not None:
        return _with_few_switches(point, drawn, noise), np.arange(len(grid))
    faint = drawn < 1e-3 * noise * np.minimum(np.average(drawn, weights=length), grid.affordable)
    drawn = np.where(faint, 0.0, drawn)
    awake = drawn >= (point.burst + grid.circuit) * (1 - 1e-2 * noise)
    burst = np.where(
        awake, np.minimum(point.burst, drawn * (1 - noise) - grid.circuit), point.burst
    )

    alike = _close(drawn, noise)
    if not grid.lossy:  # equal multipliers mean equal powers, and are less noisy
        price, worth = point.multipliers.price, point.multipliers.worth
        alike |= _close(price, 0.1 * noise) & _close(worth, 0.1 * noise) & _close(drawn, 0.5)
    alike &= (grid.gains[1:] == grid.gains[:-1]) & awake[1:] & awake[:-1]
    if grid.flow is not None and grid.lossy:  # the loss makes it pay to draw just what flows
        direct = np.abs(drawn - grid.flow) <= 1e-2 * noise * grid.flow
        drawn = np.where(direct, grid.flow, drawn)
        alike &= ~(direct[1:] | direct[:-1])
    alike |= (drawn[1:] == 0) & (drawn[:-1] == 0)
    runs = np.flatnonzero(np.append(True, ~alike))
    sizes = np.diff(runs, append=len(grid))
    levels = np.add.reduceat(drawn * length, runs) / np.add.reduceat(length, runs)

    plan, done = Plan(grid, np.repeat(levels, sizes), np.maximum(burst, 0.0)), 0
    moved = ((sizes > 1) | (not quick or len(runs) <= 16)) & (levels > 0)
    for first, size, level in zip(*(values[moved].tolist() for values in (runs, sizes, levels))):
        plan.run(done, done := first)
        least, most = plan.limits(first, first + size)
        if abs(level - least) <= noise * level:
            level = least
        if level > most * (1 - noise):
            level = most
        plan.set(slice(first, first + size), min(level, plan.duty.top[first : first + size].min()))
    plan.settle()
    return plan, runs


def _with_few_switches(point: Point, drawn: Array, noise: float) -> Plan:
    """For modes: where it is all the same when bits are sent, send them at once.

    The program is linear, and an interior point spreads its bits over every interval that is as
    good as the next. That would switch the radio in each of them.
    """
    grid, length = point.grid, point.grid.length
    duty = point.switching(noise / 10)
    plan = Plan(grid, duty.cost(ALL, point.switching().rate(ALL, drawn)), duty)
    plan.set(ALL, duty.nearest(plan.drawn, 1e-3 * noise * np.average(drawn, weights=length)))
    plan.run(0, len(grid))

    (low, high), (cheap, dear), (slow, fast) = duty.corners(plan.drawn)
    with np.errstate(all="ignore"):
        per_bit = np.nan_to_num((dear - cheap) / (fast - slow))
    alike = _close(high, 1e-12) & _close(low, 1e-12) & _close(fast, 1e-12) & _close(slow, 1e-12)
    if noise != NOISE[0]:  # the first try also moves bits out of the sun, where joules are to spare
        alike &= _close(per_bit, 1e-12)
    else:
        free = point.multipliers.price * per_bit <= 1e-6 * point.multipliers.worth
        alike &= _close(per_bit, 1e-12) | (free[1:] & free[:-1])
    runs = np.flatnonzero(np.append(True, ~alike))
    dearest = np.repeat(np.maximum.reduceat(per_bit, runs), np.diff(runs, append=len(grid)))

    # How many bits the radio can be ahead of the plan at each interval's end, and still fall back.
    with np.errstate(all="ignore"):
        ahead = np.fmin(plan.queue, (plan.battery - plan.reserve) * (1 - 1e-6) / dearest)
    ahead = np.maximum(ahead, 0.0) * np.append(alike, False)
    fewer = running_sum(np.maximum(plan.bits - slow * length, 0.0))
    ahead = least_ahead(ahead + fewer) - fewer
    more = running_sum(np.minimum(fast * length - plan.bits, 2 * ahead.max()))
    ahead = np.minimum(np.minimum.accumulate(ahead - more), 0.0) + more
    drawn = duty.cost(ALL, (plan.bits + np.diff(ahead, prepend=0.0)) / length)
    plan.set(ALL, duty.nearest(drawn, 1e-10 * duty.top))
    plan.settle()
    return plan


def _close(values: Array, noise: float) -> Mask:
    return np.abs(np.diff(values)) <= noise * np.maximum(values[1:], values[:-1])
