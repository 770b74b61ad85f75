"""The spell that sets a size: the stretch of time that rules out its lower bound on its own.

It is read from the size's refutation. Lagrange multipliers are positive only where a constraint
binds, so the spell is the window in which they prove the largest shortfall.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from convexsched.errors import InfeasibleError
from convexsched.model.events import build_grid
from convexsched.model.grid import Grid
from convexsched.model.numerics import Mask
from convexsched.model.problem import limit, without_customs
from convexsched.plots.long import queue_path
from convexsched.plots.scene import TIGHT, Scene
from convexsched.plots.style import RULE, SPELL, ceiling, label_in_units
from convexsched.proof.duality import Multipliers, dual_function
from convexsched.proof.goals import EnergyBracket
from convexsched.proof.refutation import Refutation
from convexsched.proof.windows import worst_window
from convexsched.tasks.sizing.results import Size

_MARGIN = 0.3  # of the spell's length, shown on each side of it in a close-up
_SHADE = {"color": SPELL, "alpha": 0.3, "zorder": 0.5}


@dataclass(frozen=True)
class Spell:
    """From ``start`` to ``end`` seconds. If it wraps round a cycle, it ends after the deadline."""

    start: float
    end: float

    def covers(self, scene: Scene) -> float:
        """The share of the picture's time that it takes up."""
        return (self.end - max(self.start, scene.zero)) / (scene.end - scene.zero)

    def words(self, scene: Scene) -> str:
        if self.covers(scene) >= 1 - TIGHT:
            return "the whole time" if scene.run.grid.cycle is None else "the whole cycle"
        wraps = self.end > scene.end
        start, end = scene.on_axis(np.array([self.start, self.end - wraps * scene.end]))
        # Enough digits to tell the two ends apart.
        places = max(0, 2 - math.floor(math.log10((self.end - self.start) / scene.clock[0])))
        text = f"the spell from {round(start, places):.15g} to {round(end, places):.15g}"
        text += f" {scene.clock[1]}"
        return text + ", round the cycle's end" * wraps

    def shade(self, scene: Scene, ax: Any, *, named: bool) -> None:
        """Mark it on a panel, unless that would colour all of it."""
        if self.covers(scene) >= 1 - TIGHT:
            return
        label = "spell" if named else None
        first = scene.on_axis(np.array([self.start, min(self.end, scene.end)]))
        ax.axvspan(*first, label=label, **_SHADE)
        if self.end > scene.end:
            ax.axvspan(*scene.on_axis(np.array([0.0, self.end - scene.end])), **_SHADE)

    def close_up(self, scene: Scene, ax: Any) -> None:
        """The state of charge during the spell, or the queue if the node stores nothing."""
        from matplotlib.ticker import FuncFormatter

        grid, margin = scene.run.grid, _MARGIN * (self.end - self.start)
        if grid.mains or not grid.capacity:
            name, unit, most = "queue", "bit", limit(scene.problem, "buffer_size")
            (seconds, levels), label = queue_path(scene), "buffer"
        else:
            name, unit, most = "battery", "J", grid.capacity
            (seconds, levels), label = scene.charge, "capacity"
        length, period = scene.clock[0], scene.end
        left, right = self.start - margin, self.end + margin
        if grid.cycle is None or scene.zero:
            left, right = max(left, scene.zero), min(right, period)
        else:  # the cycle is drawn again before and after, each time with its own clock
            seconds, levels = (
                np.concatenate((seconds - period, seconds, seconds + period)),
                np.tile(levels, 3),
            )
            ticks = FuncFormatter(lambda time, _: f"{time % (period / length):.6g}")
            ax.xaxis.set_major_formatter(ticks)
            for joint in (time for time in (0.0, period) if left < time < right):
                ax.axvline(joint / length, color=RULE, ls="--", lw=1, label="the cycle's end")
        first, last = np.searchsorted(seconds, [left, right])
        shown = slice(max(int(first) - 1, 0), int(last) + 1)
        highest = float(levels[shown].max())
        factor = label_in_units(ax, name, highest, unit)
        times = (seconds[shown] - scene.zero) / length
        ax.plot(times, levels[shown] / factor, lw=1.2, label="close-up of the spell", **scene.own)
        ceiling(ax, most / factor, highest / factor, label)
        ax.axvspan(*scene.on_axis(np.array([self.start, self.end])), **_SHADE)
        ax.set_xlim((left - scene.zero) / length, (right - scene.zero) / length)


def spell_of(size: Size) -> Spell | None:
    """The spell that sets a size; None if its lower bound has no proof that points to a time."""
    if (proof := size.refutation) is None:
        return None
    if proof.claim == "load":
        return _unserved_load(proof)
    try:
        bracket = EnergyBracket(without_customs(proof.problem), size.deadline)
    except InfeasibleError:  # a packet comes too late, whatever the multipliers
        return None
    if bracket.idle or not proof.bit_worths.any():  # as where no mode is within the peak
        return None
    grid = bracket.trimmed
    window = _proving_window(grid, proof.multipliers_on(grid))
    priced, worth = (x > TIGHT * x.max() for x in (window.price, window.worth))
    return _spell(bracket.grid, _padded(priced, bracket.grid), _padded(worth, bracket.grid))


def _proving_window(grid: Grid, found: Multipliers) -> Multipliers:
    """A proof's multipliers, set to zero outside their worst window if they still prove it there.

    Zero prices are tried first. If those do, the battery plays no part, and any price is noise.
    """
    for multipliers in (replace(found, price=np.zeros(len(grid))), found):
        with np.errstate(all="ignore"):
            _, window = worst_window(grid, multipliers)
            if window.worth.any() and dual_function(grid, window) < 0:
                return window
    return found


def _padded(chosen: Mask, grid: Grid) -> Mask:
    """A mask on the trimmed grid, as one on the whole grid."""
    return np.pad(chosen, (len(grid) - len(chosen), 0))


def _unserved_load(proof: Refutation) -> Spell:
    """The spell at whose end the battery is lowest, with the radio silent."""
    grid = build_grid(without_customs(proof.problem), deadline=proof.horizon)
    counts = (grid.end <= proof.horizon) & (grid.end < math.inf)
    lowest = np.arange(len(grid)) == np.argmin(np.where(counts, grid.silent_level, math.inf))
    return _spell(replace(grid, reserve=None), lowest, lowest)


def _spell(grid: Grid, priced: Mask, worth: Mask) -> Spell:
    """The intervals in which a joule is ``priced`` or a bit has ``worth``, and those they rest on.

    A window opens with the most that the battery can hold by then, which depends on all the time
    since it was last full. It must leave a reserve for the load, which lasts until that is spent.
    """
    size, chosen = len(grid), np.flatnonzero(priced | worth)
    first, last = int(chosen[0]), int(chosen[-1])
    earliest, latest = 0, size - 1
    if grid.cycle is not None:  # the window is what the widest gap leaves; indices may wrap round
        gaps = np.diff(chosen, prepend=last - size)
        if widest := int(np.argmax(gaps)):
            first, last = int(chosen[widest]), int(chosen[widest - 1]) + size
        earliest, latest = last - size + 1, first + size - 1

    level = grid.silent_level
    before = np.append(0.0 if grid.cycle is None else grid.cycle.max_charge, level[:-1])
    full = np.maximum(before, grid.retentions * before + grid.lumps) >= grid.capacity
    if priced[first]:
        first = next((k for k in range(first, earliest, -1) if full[k % size]), earliest)
    if priced[last % size]:
        reserves = grid.reserves
        last = next((k for k in range(last, latest) if not reserves[k % size] > 0), latest)

    period = float(grid.end[-1])
    if grid.cycle is not None and last - first + 1 >= size:
        return Spell(0.0, period)
    start, end = float(grid.start[first % size]), float(grid.end[last % size])
    return Spell(start, end if end > start else end + period)
