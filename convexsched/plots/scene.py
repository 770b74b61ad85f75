"""What the panels of one picture share: a replay, its time axis, and the bins for its means."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from convexsched.model.arrivals import Arrivals, Flow
from convexsched.model.channels.modes import modes_of
from convexsched.model.numerics import Array, Mask, from_zero
from convexsched.model.problem import Problem
from convexsched.model.schedule import integral, power_at, with_modes
from convexsched.plots.style import MARK, USED, line_width
from convexsched.proof.replay import Replay, spill
from convexsched.text import count, si, si_prefix

TIGHT = 1e-6  # a slack below this share is drawn as none
_DAY = 86400.0
_MANY_ARRIVALS = 300  # from which running totals lie too close together to be told apart
_MANY_BURSTS = 100  # segments, from which modes are drawn as means
_MANY_MARKS = 15  # from which markers would hide the curve that they lie on
_MANY_SWINGS = 100  # from top to bottom or back, from which a curve is a block of ink
_MOST_BINS = 400  # an hour each in two weeks, and a day each in a year
#: Widths for those means, in their units. Traffic mostly repeats at a round step, and a bin that
#: is no multiple of it would show a steady duty cycle as a beat. A half or a quarter of a day is
#: left out, as it would show the sun as a zigzag.
_BINS = {
    "s": (1, (1, 2, 5, 10, 30)),
    "min": (60, (1, 2, 5, 10, 30)),
    "h": (3600, (1, 2)),
}


@dataclass(frozen=True)
class Scene:
    """A replay on a grid that also holds the schedule's breakpoints, so all is linear between."""

    problem: Problem
    run: Replay
    beside_means: bool = field(default=False, kw_only=True)  #: of another scene, to compare
    color: str = field(default=USED, kw_only=True)  #: of the schedule's own curves

    @property
    def own(self) -> dict[str, Any]:
        """The style of the schedule's own curves. They lie over those of the problem."""
        return {"color": self.color, "zorder": 2.5}

    @property
    def end(self) -> float:
        return float(self.run.grid.end[-1])

    @cached_property
    def long(self) -> bool:
        """Whether there are so many harvests or packets that single ones cannot be seen."""
        parts = [part for part in (self.problem.energy, self.problem.data) if part is not None]
        return any(np.count_nonzero(part.times < self.end) >= _MANY_ARRIVALS for part in parts)

    @property
    def averaged(self) -> bool:
        """Whether the radio's power and modes are drawn as means, as bursts would hide the rest."""
        segments = len(self.run.schedule.powers)
        if modes_of(self.problem.channel) is not None:
            return self.beside_means or segments >= _MANY_BURSTS
        return self.beside_means or (self.long and segments > _MOST_BINS)

    @cached_property
    def bins(self) -> tuple[Array, str]:
        """The edges of the means' bins, and their width in words.

        A remainder is never a bin of its own, as a burst in it would be a spike. It is filled up
        with silence or, where the harvest is averaged too, joined to the bin before.
        """
        width, name = _round_width((self.end - self.zero) / _MOST_BINS)
        number = (self.end - self.zero) / width
        if self.long:
            starts = self.zero + width * np.arange(max(math.floor(number + 1e-9), 1))
            return np.append(starts, self.end), name
        return self.zero + width * np.arange(math.ceil(number - 1e-9) + 1), name

    def means(self, totals: Array) -> Array:
        """Each bin's mean rate, from a running total at the bins' edges."""
        return np.diff(totals) / np.diff(self.bins[0])

    def extremes(self, seconds: Array, levels: Array, pick: np.ufunc) -> Array:
        """Each bin's `np.minimum` or `np.maximum` of a path, which jumps where a time repeats."""
        edges = self.bins[0]
        sides = (edges[:-1], np.nextafter(edges[1:], -math.inf))
        found = pick(*(np.interp(side, seconds, levels) for side in sides))
        inside = (seconds > edges[0]) & ~np.isin(seconds, edges)
        pick.at(found, np.searchsorted(edges, seconds[inside]) - 1, levels[inside])
        return found

    @cached_property
    def zero(self) -> float:
        """Where the axis starts: at zero, unless the clock had long been running by then."""
        schedule, end = self.run.schedule, self.end
        events = [schedule.times[:-1][schedule.powers > 0]]
        events += [part.times for part in (self.problem.energy, self.problem.data) if part]
        first = min(float(times[times > 0].min(initial=end)) for times in events)
        return axis_zero(first, end)

    @property
    def clock(self) -> tuple[float, str]:
        span = self.end - self.zero
        if span >= 7200:
            return (3600.0, "h") if span < 4 * _DAY else (_DAY, "days")
        factor, prefix = si_prefix(span, "s")
        return factor, prefix + "s"

    @property
    def time_label(self) -> str:
        since = f" after {si(self.zero, 's', 10)}" if self.zero else ""
        return f"time{since} ({self.clock[1]})"

    def on_axis(self, seconds: Array) -> Array:
        return np.maximum(seconds - self.zero, 0.0) / self.clock[0]

    @cached_property
    def times(self) -> Array:
        return self.on_axis(self.run.grid.edges)

    @cached_property
    def changes(self) -> Mask:
        """The interval ends where the power changes."""
        power = power_at(self.run.schedule, self.run.grid.start)
        return np.append(power[1:] != power[:-1], True)

    @cached_property
    def lost(self) -> Arrivals:
        """The spill, without the traces that a solver leaves where the battery is just full."""
        lost = spill(self.problem.energy, self.run)
        visible = lost.amounts > TIGHT * self.run.grid.capacity
        return Arrivals(lost.times[visible], lost.amounts[visible])

    def harvested(self, seconds: Array) -> Array:
        """The joules harvested before each of these times, without the first charge."""
        if (energy := self.problem.energy) is None:
            return np.zeros(len(seconds))
        if isinstance(energy, Flow):
            return integral(energy.times, energy.powers, seconds)
        return from_zero(np.cumsum(energy.amounts))[np.searchsorted(energy.times, seconds)]

    def path(self, opening: Array, closing: Array) -> tuple[Array, Array]:
        """Seconds and levels, through the level as each interval opens and as it closes."""
        return np.repeat(self.run.grid.edges, 2)[1:-1], np.column_stack((opening, closing)).ravel()

    @cached_property
    def charge(self) -> tuple[Array, Array]:
        """The `path` of the state of charge."""
        grid, left, pieces = self.run.grid, self.run.battery(), self.run.ledger.pieces
        before = np.append(0.0 if pieces is None else pieces.carried, left[:-1])
        return self.path(np.minimum(grid.retentions * before + grid.lumps, grid.capacity), left)

    @cached_property
    def mode_shares(self) -> dict[int, Array]:
        """For each mode that is used, from the slowest on, its share of the time in each bin."""
        modes = modes_of(self.problem.channel)
        schedule = with_modes(self.run.schedule, self.problem.channel)
        assert modes is not None and schedule.modes is not None
        return {
            number: self.means(integral(schedule.times, 1.0 * used, self.bins[0]))
            for number in (np.argsort(modes.rates, kind="stable") + 1).tolist()
            if (used := schedule.modes == number).any()
        }

    def tight(self, slack: Array, scale: Array) -> Mask:
        """The interval ends where a limit is met and the power changes."""
        return self.changes & (np.abs(slack) < TIGHT * scale)

    def staircase(self, ax: Any, levels: Array, **style: Any) -> None:
        """A level that holds throughout each interval, and rises from zero at the start."""
        times, levels = from_zero(self.times), np.concatenate(([0.0], levels, levels[-1:]))
        ax.step(times, levels, where="post", lw=1.2, **style)

    def steps(self, ax: Any, edges: Array, levels: Array, **style: Any) -> None:
        """Levels that each hold from one of these times in seconds to the next."""
        style.setdefault("lw", line_width(len(levels)))
        ax.step(self.on_axis(edges), np.append(levels, levels[-1]), where="post", **style)

    def swings(self, ax: Any, seconds: Array, levels: Array, label: str, worst: str) -> None:
        """A path of the schedule. If it is a block of ink, it is pale under its ``worst`` edge.

        That is the "lowest" or the "highest" level in each bin.
        """
        times, travel = self.on_axis(seconds), np.abs(np.diff(levels)).sum()
        if not (self.long and travel > _MANY_SWINGS * np.ptp(levels)):
            ax.plot(times, levels, lw=max(line_width(len(levels) // 2), 1), label=label, **self.own)
            return
        ax.plot(times, levels, color=self.color, alpha=0.25, lw=0.7, label=label)
        edges, width = self.bins
        found = self.extremes(seconds, levels, np.minimum if worst == "lowest" else np.maximum)
        self.steps(ax, edges, found, lw=1, label=f"{worst} in {width}", **self.own)

    def mark(
        self, ax: Any, times: Array, levels: Array, marker: str, label: str, row: int = 0
    ) -> None:
        """Markers on a curve. Where they would hide it, a few of them lie on the time axis.

        There each kind has its own ``row``, counted upward.
        """
        if not len(times):
            return
        _, kept = np.unique(np.floor(times * (90 / self.times[-1])), return_index=True)
        style = {"mfc": "white", "mec": MARK, "ms": 5, "mew": 1.1, "zorder": 3, "label": label}
        if len(kept) >= _MANY_MARKS:
            levels = np.full(len(times), 0.04 * row)
            style |= {"ms": 3, "mew": 0.7, "transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(times[kept], levels[kept], marker, **style)


def axis_zero(first: float, end: float) -> float:
    """The time of the ``first`` event if it follows a long wait, as on a Unix clock; else zero."""
    return first if 0.9 * end < first < end and first > 1e6 else 0.0


def _round_width(least: float) -> tuple[float, str]:
    """The first round time from ``least`` seconds on, and its name."""
    if least < 0.1:
        width = 10.0 ** math.ceil(math.log10(least))
        return width, si(width, "s")
    for unit, (length, numbers) in _BINS.items():
        for number in numbers:
            if number * length >= least:
                return number * length, f"{number} {unit}"
    days = math.ceil(least / _DAY)
    return days * _DAY, count(days, "day")
