"""A schedule against its problem: energy, data, power, and the battery and gain if they matter."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.arrivals import Arrivals, Flow
from convexsched.model.events import build_grid
from convexsched.model.numerics import Array, Mask, from_zero
from convexsched.model.problem import Problem
from convexsched.model.schedule import Schedule, power_at
from convexsched.model.validation import choice
from convexsched.plots.style import LIMIT, MARK, OTHER, USED, finish_axes, new_axes
from convexsched.proof.replay import Replay, replay, spill
from convexsched.tasks.arguments import explaining_slips
from convexsched.tasks.results import Answer
from convexsched.text import si_prefix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TIGHT = 1e-6  # a slack below this share is drawn as none


@explaining_slips
def plot_schedule(
    source: Answer | Problem,
    schedule: Schedule | None = None,
    *,
    axes: "Iterable[Axes] | Mapping[str, Axes] | None" = None,
) -> "Figure":
    """Draw a result, or a problem and any schedule. Returns the figure.

    The panels are "energy", "data" and "power", then "battery" if it has a capacity and "gain" if
    the channel fades. ``axes`` is a list of your own, filled in that order, or a dict by panel.
    """
    problem = source
    if isinstance(source, Answer):
        problem, schedule = source.problem, source.schedule if schedule is None else schedule
    if not (isinstance(problem, Problem) and isinstance(schedule, Schedule)):
        raise InvalidProblemError("plot_schedule takes a result, or a Problem and a Schedule")
    if not len(schedule.powers):  # nothing was sent: show the silence
        last = 0.0 if problem.energy is None else problem.energy.times.max(initial=0)
        schedule = Schedule([0.0, last or 1.0], [0.0])
    run = replay(build_grid(problem, schedule.times[:-1]), problem.channel, schedule)
    scene = _Scene(problem, run)

    names = ["energy", "data", "power"]
    names += ["battery"] * (run.grid.capacity < math.inf) + ["gain"] * (run.grid.gain is not None)
    if axes is None:
        axes = new_axes(len(names), 1.65 * len(names) + 0.4)
    if isinstance(axes, Mapping):
        panels = {choice(name, "panel", _PANELS): ax for name, ax in axes.items()}
    else:
        panels = dict(zip(names, np.ravel(np.array(axes, dtype=object))))
    if not panels or not all(hasattr(ax, "plot") for ax in panels.values()):
        raise InvalidProblemError("axes must be a list or a dict of Matplotlib axes")
    for name, ax in panels.items():
        _PANELS[name](scene, ax)
        ax.set_xlim(0, 1.02 * scene.times[-1])
        ax.set_ylim(bottom=-0.04 * ax.get_ylim()[1] if ax.get_yscale() == "linear" else 0)
        if ax.xaxis.get_major_ticks()[0].label1.get_visible():  # not on a shared, inner axis
            ax.set_xlabel(f"time ({scene.clock[1]})")
        finish_axes(ax)
    return ax.figure.figure


@dataclass(frozen=True)
class _Scene:
    """A replay on a grid that also holds the schedule's breakpoints, so all is linear between."""

    problem: Problem
    run: Replay

    @property
    def clock(self) -> tuple[float, str]:
        end = float(self.run.grid.end[-1])
        if end >= 7200:
            return (3600.0, "h") if end < 4 * 86400 else (86400.0, "days")
        factor, prefix = si_prefix(end, "s")
        return factor, prefix + "s"

    @cached_property
    def times(self) -> Array:
        return self.run.grid.edges / self.clock[0]

    @cached_property
    def changes(self) -> Mask:
        """The interval ends where the power changes."""
        power = power_at(self.run.schedule, self.run.grid.start)
        return np.append(power[1:] != power[:-1], True)

    @cached_property
    def lost(self) -> Arrivals:
        return spill(self.problem.energy, self.run)

    def tight(self, slack: Array, scale: Array) -> Mask:
        """The interval ends where a limit is met and the power changes."""
        return self.changes & (np.abs(slack) < _TIGHT * scale)

    def staircase(self, ax: Any, levels: Array, **style: Any) -> None:
        """A level that holds throughout each interval, and rises from zero at the start."""
        times, levels = from_zero(self.times), np.concatenate(([0.0], levels, levels[-1:]))
        ax.step(times, levels, where="post", lw=1.2, **style)

    def mark(self, ax: Any, times: Array, levels: Array, marker: str, label: str) -> None:
        """Markers, thinned and shrunk as they crowd so that the curve stays visible."""
        if len(times):
            _, kept = np.unique(np.floor(times * (90 / self.times[-1])), return_index=True)
            size = 5 if len(kept) < 15 else 3
            style = {"mfc": "white", "mec": MARK, "ms": size, "mew": size / 4.5, "zorder": 3}
            ax.plot(times[kept], levels[kept], marker, label=label, **style)


def _label(ax: Any, name: str, largest: float, unit: str) -> float:
    factor, prefix = si_prefix(largest, unit)
    ax.set_ylabel(f"{name} ({prefix}{unit})")
    return factor


def _energy(scene: _Scene, ax: Any) -> None:
    run, energy, grid = scene.run, scene.problem.energy, scene.run.grid
    harvested = np.zeros(len(grid))
    if isinstance(energy, Flow):
        harvested = run.ledger.harvested + max(energy.initial - grid.capacity, 0.0)
    elif energy is not None:
        harvested = from_zero(np.cumsum(energy.amounts))[np.searchsorted(energy.times, grid.end)]
    unit = _label(ax, "energy", max(harvested[-1], run.used[-1]), "J")

    def curve(levels: Array, opening: float, **style: Any) -> None:
        if isinstance(energy, Flow):
            ax.plot(scene.times, np.append(opening, levels) / unit, lw=1.2, **style)
        else:
            scene.staircase(ax, levels / unit, **style)

    if energy is not None:
        curve(harvested, getattr(energy, "initial", 0.0), color=LIMIT, label="harvested")
        losses = ["spill"] * bool(len(scene.lost)) + ["storage loss"] * (grid.kept < 1)
        if losses:
            label = f"less {' and '.join(losses)}"
            curve(run.used + run.battery(), grid.harvest[0], color=OTHER, ls="--", label=label)
    ax.plot(scene.times, from_zero(run.used) / unit, color=USED, label="used")
    if energy is not None:
        empty = scene.tight(run.battery(), np.minimum(grid.harvested, grid.capacity))
        scene.mark(ax, scene.times[1:][empty], run.used[empty] / unit, "o", "battery empty")


def _data(scene: _Scene, ax: Any) -> None:
    run, grid = scene.run, scene.run.grid
    unit = _label(ax, "data", max(grid.total, run.sent[-1]), "bit")
    if scene.problem.data is not None:
        scene.staircase(ax, grid.arrived / unit, color=LIMIT, label="arrived")
    if grid.due is not None:
        due = from_zero(grid.due) / unit
        ax.step(scene.times, due, where="post", lw=1.2, color=OTHER, ls="--", label="due")
    ax.plot(scene.times, from_zero(run.sent) / unit, color=USED, label="sent")
    empty = scene.tight(grid.arrived - run.sent, grid.arrived)
    scene.mark(ax, scene.times[1:][empty], run.sent[empty] / unit, "s", "queue empty")
    if grid.due is not None:
        met = (np.diff(grid.due, prepend=0) > 0) & scene.tight(grid.due - run.sent, grid.due)
        scene.mark(ax, scene.times[1:][met], run.sent[met] / unit, "D", "just in time")


def _power(scene: _Scene, ax: Any) -> None:
    schedule, peak = scene.run.schedule, scene.run.grid.peak
    highest = float(schedule.powers.max())
    flow = scene.run.grid.flow
    unit = _label(ax, "power", highest if flow is None else max(highest, flow.max()), "W")
    if flow is not None:
        flowing = np.append(flow, flow[-1]) / unit
        ax.fill_between(
            scene.times, flowing, step="post", color=LIMIT, alpha=0.3, lw=0, label="flow"
        )
    times, levels = schedule.times / scene.clock[0], np.append(schedule.powers, 0.0) / unit
    ax.step(times, levels, where="post", color=USED, lw=_width(len(levels)), label="radiated")
    _ceiling(ax, peak / unit, highest / unit, "peak")
    if highest:  # a final burst would flatten all before it
        on = schedule.powers > 0
        usual = np.exp(np.average(np.log(schedule.powers[on]), weights=schedule.durations[on]))
        if highest > 30 * usual:
            ax.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(usual / unit)))
            ax.set_ylim(top=2 * highest / unit)


def _battery(scene: _Scene, ax: Any) -> None:
    run, grid = scene.run, scene.run.grid
    left = run.battery()
    opening = left + np.diff(run.used, prepend=0.0)
    if grid.flow is not None:
        opening = np.append(grid.harvest[0], left[:-1])
    unit = _label(ax, "battery", float(opening.max()), "J")
    levels = np.column_stack((opening, left)).ravel() / unit
    ax.plot(
        np.repeat(scene.times, 2)[1:-1], levels, color=USED, lw=_width(len(left)), label="level"
    )
    _ceiling(ax, grid.capacity / unit, float(levels.max()), "capacity")
    if len(lost := scene.lost) and grid.flow is not None:
        spilling = np.searchsorted(grid.start, lost.times)
        scene.mark(ax, scene.times[1:][spilling], left[spilling] / unit, "^", "spilling")
    elif len(lost):
        times, full = lost.times / scene.clock[0], np.full(len(lost), grid.capacity / unit)
        ax.vlines(
            times, full, full + lost.amounts / unit, MARK, lw=_width(len(left)), label="spill"
        )


def _gain(scene: _Scene, ax: Any) -> None:
    gains = scene.run.grid.gains
    ax.step(
        scene.times, np.append(gains, gains[-1]), where="post", color=OTHER, lw=_width(len(gains))
    )
    ax.set_ylabel("channel gain")


def _ceiling(ax: Any, level: float, highest: float, label: str) -> None:
    if level <= 5 * highest:
        ax.axhline(level, color="black", ls=":", lw=1, label=label)
    elif level < math.inf:  # drawing it would flatten the curve
        ax.plot([], [], " ", label=f"{label} {level:.4g}, off the scale")


def _width(points: int) -> float:
    return 1.5 if points < 200 else 0.7


_PANELS = {"energy": _energy, "data": _data, "power": _power, "battery": _battery, "gain": _gain}
