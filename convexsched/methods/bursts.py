"""With circuit power, turn each interval's mean draw into bursts and sleep."""

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array, Indices
from convexsched.text import si

MOST_CYCLES = 5_000_000
#: While it cycles, the battery stays this share clear of empty and full, to allow for rounding.
_MARGIN = 0.01


def bursts(
    grid: Grid, edges: Array, drawn: Array, burst: Array, stored: Array
) -> tuple[Array, Array]:
    """Breakpoints and radiated powers, for as many of the grid's intervals as ``edges`` bound.

    An interval that draws too little to stay on at ``burst`` sleeps for part of the time. It opens
    with ``stored`` joules.
    """
    grid, start, end = grid.part(0, len(drawn)), edges[:-1], edges[1:]
    length = end - start
    power = np.maximum(drawn - grid.circuit, burst)
    on = np.where(
        power > burst, length, np.minimum(length * drawn / (power + grid.circuit), length)
    )
    which, awake, asleep = _cycles(grid, power + grid.circuit, on, length - on, stored)

    # Each cycle is a sleep and then a burst. Whole ticks of the clock keep their sums exact.
    tick = np.spacing(end)[which]
    awake = np.ceil(awake / tick) * tick
    opens = np.append(True, which[1:] != which[:-1])
    closes = np.append(opens[1:], True)
    burst_length = awake - np.where(opens, 0.0, np.roll(awake, 1))
    off = np.minimum(start[which] + np.floor(asleep / tick) * tick + awake, end[which])
    off = np.where(closes | (on == length)[which], end[which], off)
    times = np.append(np.column_stack((off - burst_length, off)).ravel(), end[-1])
    times[:-1:2] = np.where(opens, start[which], np.maximum(times[:-1:2], np.roll(off, 1)))

    # That lengthens a burst. Where it shows, send the same bits more slowly.
    actual = np.bincount(which, off - times[:-1:2])
    if (slowed := np.flatnonzero((on > 0) & (np.abs(actual - on) > 1e-13 * on))).size:
        gain = grid.gains[slowed]
        rate = grid.channel.rate(gain * power[slowed]) * on[slowed] / actual[slowed]
        power[slowed] = grid.channel.power(rate) / gain
    powers = np.column_stack((power[which], np.zeros(len(which)))).ravel()
    kept = times[1:] > times[:-1]
    return times[np.append(kept, True)], powers[kept]


def _cycles(
    grid: Grid, draw: Array, on: Array, sleep: Array, stored: Array
) -> tuple[Indices, Array, Array]:
    """For each cycle: its interval, and the seconds on and asleep from its opening to its end.

    An interval's first cycle has no sleep. One burst at the opening is enough unless it needs flow
    that is yet to come. Then the radio sleeps first, and if the battery cannot hold all that the
    sleep would bring, it runs the battery down and up again as often as it takes.
    """
    fall, rise = draw - (0.0 if grid.flow is None else grid.flow), grid.charging
    waits = (fall * on > stored) & (rise * sleep > 0) & (on > 0)
    tight = waits & (stored + rise * sleep > grid.capacity)
    fall, rise = np.where(tight, fall, 1.0), np.where(tight, rise, 1.0)
    stored, capacity = np.where(tight, stored, 0.0), grid.capacity if tight.any() else 0.0
    low, swing = _MARGIN * capacity, (1 - 2 * _MARGIN) * capacity
    first_drain = np.maximum(stored - low, 0.0)
    first_charge = capacity - low - stored + first_drain
    with np.errstate(all="ignore"):
        by_charge = np.ceil((rise * sleep - first_charge) / swing) + 1
        by_drain = np.ceil((fall * on - stored + low - first_charge) / swing) + 2
    counts = np.where(tight, np.maximum(np.minimum(by_charge, by_drain), 1), 1)
    if (needed := counts[tight].sum()) > MOST_CYCLES:
        raise InvalidProblemError(
            f"with circuit power and a battery of {si(capacity, 'J')}, the schedule would need "
            f"{needed:.3g} cycles of burst and sleep, and the limit is {MOST_CYCLES:,} cycles; "
            "give it a larger battery_capacity or a shorter trace"
        )
    sizes = counts.astype(np.intp) + 1
    k = np.repeat(np.arange(len(on)), sizes)
    number = np.arange(len(k)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    charge = first_charge[k] + (number - 1) * swing
    awake = np.clip((stored[k] - low + charge) / fall[k], 0.0, on[k])
    asleep = np.clip(charge / rise[k], 0.0, sleep[k])
    first, last = number == 0, number == sizes[k] - 1
    awake[first], asleep[first] = np.where(waits, np.minimum(first_drain / fall, on), on), 0.0
    awake[last], asleep[last] = on, sleep
    return k, awake, asleep
