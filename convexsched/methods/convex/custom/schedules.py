"""Turn a solution under custom constraints into candidate schedules within the built-in limits.

The repair knows nothing of custom constraints. So several candidates are proposed, each as close to
the solution as it can be, and the check decides. See "The check" in
docs/theory/constraints.md.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from convexsched.methods.recovery.duty import ModeDuty
from convexsched.methods.recovery.repair import Plan
from convexsched.model.channels.modes import Modes
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array, from_zero
from convexsched.model.schedule import Schedule, merged, until
from convexsched.proof.custom.building import DUTY, POWER, RATE
from convexsched.proof.custom.check import Means
from convexsched.proof.feasibility import REPLAY_TOLERANCE
from convexsched.proof.goals import Bracket

#: A share of the mean power, or of an interval, below which a solver's value is taken for zero.
_FAINT = 2e-8
_FAINT_DIVISOR = 100  #: when powers are pooled, that share is at least the noise over this
_FEEBLE = 1e-30  #: a positive gain at which nothing is sent
_SHORT_BURST = 1e-3  #: the duty cycle below which a burst is rounded up to whole ticks
_TICK_MARGIN = 1e-3  #: a burst is this share of a tick short, so that rounding up adds no tick
_NEGLIGIBLE = 1e-9  #: a share of a power or of an interval that is below a solver's accuracy
_EXTRA_BITS = 2e-9  #: the share of extra bits that shows a finish to be early, and not noise
_TRIM_ROOM = 0.999  #: the repair may cut a power to this share before the radio starts to sleep


def schedules(
    means: Means, shares: Array | None, bracket: Bracket, noise: float = 0.0
) -> Iterator[Schedule]:
    """Yield candidate schedules for a solution, which may radiate more than its bits need.

    1. The solution's rates, at the least powers that carry them.
    2. Its powers, at the full rates that they carry.
    3. Its powers and its rates, with padding to fill the difference.

    The last two are left out if they equal the first. For a completion time, if the last bit leaves
    before the horizon, candidates that end there come first. ``shares`` are those of any modes.
    Neighbouring powers within the relative ``noise`` of each other are made equal.
    """
    grid, (power, rate, duty) = means.grid, means.values[[POWER, RATE, DUTY]]
    seeks_time = bracket.deadline == math.inf
    faint, drawn = max(_FAINT, noise / _FAINT_DIVISOR), power + grid.circuit * duty
    duty = np.where(duty > 1 - faint, 1.0, duty)
    # A very short burst must last a whole number of the clock's ticks, or it loses its energy.
    tick = np.spacing(grid.end) / grid.length
    ticks = np.ceil(np.maximum(duty, _NEGLIGIBLE) / tick) - _TICK_MARGIN
    duty = np.where(duty < _SHORT_BURST, ticks * tick, duty)
    duty *= drawn > faint * np.average(drawn, weights=grid.length)
    # radiated is the power while on, needed is the least that gives the solution's rate, and
    # carried is the mean rate that radiated allows. With modes, the first two are shares of time.
    with np.errstate(all="ignore"):
        if shares is None:
            radiated = np.where(duty > 0, np.minimum(power / duty, grid.ceiling), 0.0)
            needed = np.where(duty > 0, np.minimum(grid.power(rate / duty), radiated), 0.0)
            carried = duty * grid.rate(radiated)
        else:
            radiated = shares * (shares > faint * shares.sum(axis=1)[:, None])
            radiated = radiated * (duty > 0)[:, None]
            carried = shares @ cast(Modes, grid.channel).rates
            needed = radiated * np.fmin(rate / carried, 1.0)[:, None]
    choices = [(needed, np.zeros(len(grid)))]
    if (radiated - needed).max() > _NEGLIGIBLE * radiated.max():
        choices += [(radiated, np.zeros(len(grid))), (radiated, np.maximum(carried - rate, 0.0))]
    if noise and shares is None:
        choices = [
            (_pooled(levels, grid.length * duty, noise), padding_rate)
            for levels, padding_rate in choices
        ]

    if seeks_time and (stop := _early_finish(means)) is not None:
        cut = _all_due(bracket.grid.cut(stop))
        for levels, padding_rate in choices:
            # Rather than lower the last power to fit the bits, end when they have left.
            schedule = _repaired(
                cut, levels, duty, padding_rate[: len(cut)] * cut.length, cut.total
            )
            finish = bracket.score(bracket.replay(schedule), REPLAY_TOLERANCE)[0]
            yield until(schedule, min(math.nextafter(finish, math.inf), stop))
    for levels, padding_rate in choices:
        cut = _all_due(grid) if seeks_time else grid
        yield _repaired(cut, levels, duty, padding_rate * grid.length, 0.0 if seeks_time else None)


def _early_finish(means: Means) -> float | None:
    """The time just after the solution has sent every bit, or None if not before its horizon."""
    grid, rate = means.grid, means.values[RATE]
    sent, total = from_zero(np.cumsum(rate * grid.length)), grid.total * (1 + _EXTRA_BITS)
    if not sent[-1] > total:
        return None
    k = int(np.searchsorted(sent, total)) - 1
    stop = float(grid.start[k] + (total - sent[k]) / rate[k])
    return stop if k >= grid.last_packet and stop > grid.start[k] else None


def _all_due(grid: Grid) -> Grid:
    """The grid with every bit due at its end."""
    due = grid.dues
    return replace(grid, due=np.append(due[:-1], grid.total))


def _pooled(levels: Array, weights: Array, noise: float) -> Array:
    """Replace each run of neighbours within the relative ``noise`` by its weighted mean."""
    apart = np.abs(np.diff(levels)) > noise * np.maximum(levels[1:], levels[:-1])
    run = from_zero(np.cumsum(apart)).astype(int)
    return (np.bincount(run, levels * weights) / np.maximum(np.bincount(run, weights), 1e-300))[run]


def _repaired(
    grid: Grid, levels: Array, duty: Array, padding: Array, overrun: float | None
) -> Schedule:
    """The schedule that radiates ``levels`` watts for the shares ``duty``, within the limits.

    With modes, ``levels`` are their shares of the time. ``padding`` is the bits' worth that each
    interval radiates beyond its data. For a completion time, the last interval may carry
    ``overrun`` bits more than there are; with a deadline, ``overrun`` is None.
    """
    levels, duty, packets = levels[: len(grid)], duty[: len(grid)], padding.copy()
    # The repair radiates only to send bits, and only where the gain is positive. So it gets a grid
    # that is changed in three ways:
    # - Padding becomes extra packets, which also add to the bits that are due.
    # - An outage in which the solution radiates gets a tiny gain, and bits to send at that gain.
    # - An interval in which the solution is silent gets no gain, so that it stays silent.
    if grid.mode_powers is None:
        jammed = (grid.gains == 0) & (levels > 0)
        grid = replace(grid, gain=np.where(jammed, _FEEBLE, grid.gains * (duty > 0)))
        packets += 2 * jammed * grid.rate(levels) * grid.length
    due = None if grid.due is None else grid.due + (grid.due > 0) * np.cumsum(padding)
    packets[-1] += overrun or 0.0
    arrived = grid.arrived + np.cumsum(packets)
    grid = replace(grid, packets=grid.packets + packets, arrived=arrived, due=due)

    if grid.mode_powers is not None:
        drawn = levels * (np.nan_to_num(grid.mode_powers, posinf=0.0) + grid.circuit)
        plan = Plan(grid, drawn.sum(axis=1), ModeDuty(grid, levels))
    elif grid.circuit:
        # A schedule counts as on only at a positive power, so time on needs a little.
        levels = np.maximum(levels, _NEGLIGIBLE * min(grid.circuit, levels.max() or np.inf))
        # Where the radio is always on, a small cut must lower its power and not make it sleep.
        burst = np.where(duty < 1, levels, _TRIM_ROOM * levels)
        plan = Plan(grid, duty * (levels + grid.circuit), burst)
    else:
        plan = Plan(grid, duty * levels, np.zeros(len(grid)))
    plan.repair()
    if overrun is not None and plan.duty.switches:
        return _sleep_first(plan.to_schedule(), float(grid.start[-1]))
    return plan.to_schedule()


def _sleep_first(schedule: Schedule, opens: float) -> Schedule:
    """Swap a final sleep with the burst before it, so that the last bit leaves at the very end.

    Only the last interval, which starts at ``opens``, is changed.
    """
    times, powers = schedule.times, schedule.powers
    if len(powers) < 2 or powers[-1] > 0 or times[-2] <= opens:
        return schedule
    start = max(float(times[-3]), opens)
    if not (wake := np.nextafter(times[-1] - (times[-2] - start), 0.0)) > start:
        return schedule
    count = int(np.searchsorted(times, start))
    times = np.append(times[:count], [start, wake, times[-1]])
    return merged(times, np.append(powers[:count], [0.0, powers[-2]]))
