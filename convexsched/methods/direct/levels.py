"""The loops of directional water-filling, in the subset of Python that Numba compiles.

At water level ν, a slot radiates clip(ν - floor, 0, peak), where its floor is the noise over the
gain. The battery at a slot's end is a falling, piecewise linear function of that slot's ν. It is
kept as its two extreme values and a heap of its breakpoints, each weighted by how much steeper it
falls from there. docs/direct.md has the proof.
"""

import math

from convexsched.methods.direct.heap import GREATEST, LEAST, place, remove
from convexsched.methods.direct.loops import Floats


def flatten(
    keys: Floats, weights: Floats, size: int, side: int, excess: float, level: float, slope: float
) -> tuple[float, float, int]:
    """Cut this many joules off one end of the function, and make it flat from there.

    It starts with this slope at this level, beyond all that the heap holds. Returns the level at
    the cut, the joules that rounding left uncut, and the heap's new size.
    """
    sign = 1.0 - 2 * side
    while size:
        top = side if size > 1 else 0
        key = keys[top]
        step = slope * sign * (key - level)
        if step >= excess:
            cut = level + sign * excess / slope
            place(keys, weights, size + 1, size, cut, sign * slope)
            return cut, excess - slope * sign * (cut - level), size + 1
        excess, level, slope = excess - step, key, slope + sign * weights[top]
        remove(keys, weights, size, side)
        size -= 1
    return level, excess, 0


def forward(
    slots: tuple[Floats, Floats, Floats],
    capacity: float,
    peak: float,
    heap: tuple[Floats, Floats],
    walls: tuple[Floats, Floats],
) -> None:
    """For each slot, the level below which the next harvest spills, and that which empties it."""
    harvests, lengths, floors = slots
    keys, weights = heap
    spills, empties = walls
    size, most, least = 0, 0.0, 0.0  # the battery at the lowest level and at the highest
    for k in range(len(floors)):  # one more than the lengths, if a slot follows the last
        most, least = most + harvests[k], least + harvests[k]
        if most > capacity:
            level, uncut, size = flatten(keys, weights, size, LEAST, most - capacity, 0.0, 0.0)
            most, least = capacity, least - uncut
            if not size:  # it spills at any level
                level, least = math.inf, capacity
            spills[k - 1] = min(level, empties[k - 1])
        floor = floors[k]
        if floor == math.inf or k == len(lengths):
            continue
        # A slot never spends more than there is. Saying so keeps the sums near the battery's size.
        length = lengths[k]
        roof = floor + min(peak, max(2 * most / length, 1e-15 * floor))
        place(keys, weights, size + 1, size, floor, length)
        size, least = size + 1, least - length * (roof - floor)
        if least >= 0 or roof < keys[GREATEST if size > 1 else 0]:
            place(keys, weights, size + 1, size, roof, -length)
            size, length = size + 1, 0.0
        if least < 0:  # the roof would mostly be the first to go, and then it never went in
            empties[k], uncut, size = flatten(keys, weights, size, GREATEST, -least, roof, length)
            least = -uncut if size else most


def backward(walls: tuple[Floats, Floats], level: float, levels: Floats) -> None:
    """Each slot's level is the next one's, as nearly as its two walls allow."""
    spills, empties = walls
    for k in range(len(levels) - 1, -1, -1):
        if level > empties[k]:
            level = empties[k]
        elif level < spills[k]:
            level = spills[k]
        levels[k] = level


def spend(
    slots: tuple[Floats, Floats, Floats], capacity: float, drained: Floats, joules: Floats
) -> float:
    """Run the battery, and mend the rounding in what each slot spends. Returns what is left.

    A slot that should leave the battery empty takes all of it, up to ``drained``.
    """
    harvests, battery = slots[0], 0.0
    for k in range(len(joules)):
        battery += harvests[k]
        if battery > capacity:
            battery = capacity
        wanted = drained[k] or joules[k]
        joules[k] = spent = wanted if wanted < battery else battery
        battery -= spent
    return battery
