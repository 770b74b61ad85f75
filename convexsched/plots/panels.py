"""The panels of a schedule's picture, as the papers draw them. long.py has those for a year."""

import math
from typing import Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.arrivals import Flow, level_at
from convexsched.model.channels.modes import modes_of
from convexsched.model.numerics import Array, from_zero
from convexsched.model.schedule import with_modes
from convexsched.plots.scene import TIGHT, Scene
from convexsched.plots.style import (
    LEAK,
    LIMIT,
    LOAD,
    MARK,
    OTHER,
    USED,
    ceiling,
    label_in_units,
    line_width,
)
from convexsched.tasks.results import drained


def _energy(scene: Scene, ax: Any) -> None:
    run, energy, grid = scene.run, scene.problem.energy, scene.run.grid
    initial = getattr(energy, "initial", 0.0) if grid.cycle is None else run.initial
    harvested = initial + scene.harvested(grid.end)
    loaded, leaked = drained(run)
    unit = label_in_units(ax, "energy", max(harvested[-1], run.used[-1]), "J")

    def curve(levels: Array, opening: float, **style: Any) -> None:
        if isinstance(energy, Flow):
            ax.plot(scene.times, np.append(opening, levels) / unit, lw=1.2, **style)
        else:
            scene.staircase(ax, levels / unit, **style)

    if energy is not None:
        label = "harvested" if grid.cycle is None else "first charge + harvested"
        curve(harvested, initial, color=LIMIT, label=label)
        seconds, battery = scene.charge
        losses = ["spill"] * bool(len(scene.lost)) + ["storage loss"] * (grid.charge_efficiency < 1)
        if loaded[-1] or leaked[-1]:
            times = scene.on_axis(seconds)
            left = (battery + np.repeat(from_zero(run.used), 2)[1:-1]) / unit
            ax.plot(times, left, lw=1.2, color=OTHER, ls="--", label="left for the radio")
        elif losses:
            label = " − ".join(["harvested", *losses])
            curve(run.used + run.battery(), battery[0], color=OTHER, ls="--", label=label)
    ax.plot(scene.times, from_zero(run.used) / unit, label="used", **scene.own)
    if loaded[-1]:
        ax.plot(scene.times, from_zero(loaded) / unit, lw=1.2, color=LOAD, ls="-.", label="load")
    if leaked[-1]:
        scene.staircase(ax, leaked / unit, color=LEAK, ls=":", label="leaked")
    if energy is not None and grid.capacity:
        empty = scene.tight(run.battery(), np.minimum(grid.harvested, grid.capacity))
        scene.mark(ax, scene.times[1:][empty], run.used[empty] / unit, "o", "battery empty")


def _data(scene: Scene, ax: Any) -> None:
    run, grid = scene.run, scene.run.grid
    unit = label_in_units(ax, "data", max(grid.total, run.sent[-1]), "bit")
    if scene.problem.data is not None:
        scene.staircase(ax, grid.arrived / unit, color=LIMIT, label="arrived")
    if grid.due is not None:
        due = from_zero(grid.due) / unit
        ax.step(scene.times, due, where="post", lw=1.2, color=OTHER, ls="--", label="due")
    ax.plot(scene.times, from_zero(run.sent) / unit, label="sent", **scene.own)
    empty = scene.tight(grid.arrived - run.sent, grid.arrived)
    scene.mark(ax, scene.times[1:][empty], run.sent[empty] / unit, "s", "queue empty")
    if grid.due is not None:
        met = (np.diff(grid.due, prepend=0) > 0) & scene.tight(grid.due - run.sent, grid.due)
        scene.mark(ax, scene.times[1:][met], run.sent[met] / unit, "D", "just in time", row=1)


def _power(scene: Scene, ax: Any) -> None:
    schedule, peak = scene.run.schedule, scene.run.grid.peak
    edges, powers, label = schedule.times, schedule.powers, "radiated"
    if scene.averaged:
        edges, width = scene.bins
        powers = scene.means(schedule.energy_used(edges))
        label = f"radiated, mean over {width}"
    highest = float(powers.max())
    energy, start, load = scene.problem.energy, scene.run.grid.start, scene.run.grid.load
    flow = level_at(energy.times, energy.powers, start) if isinstance(energy, Flow) else None
    others = [float(levels.max()) for levels in (flow, load) if levels is not None]
    unit = label_in_units(ax, "power", max([highest, *others]), "W")
    if flow is not None:
        flowing = np.append(flow, flow[-1]) / unit
        ax.fill_between(
            scene.times, flowing, step="post", color=LIMIT, alpha=0.3, lw=0, label="flow"
        )
    times, levels = scene.on_axis(edges), np.append(powers, 0.0) / unit
    ax.step(times, levels, where="post", lw=line_width(len(levels)), label=label, **scene.own)
    if load is not None:
        drawn = np.append(load, load[-1]) / unit
        ax.step(scene.times, drawn, where="post", color=LOAD, ls="-.", lw=1.2, label="load")
    ceiling(ax, peak / unit, highest / unit, "peak")
    if highest and not scene.averaged:  # a final burst would flatten all before it
        on = schedule.powers > 0
        usual = np.exp(np.average(np.log(schedule.powers[on]), weights=schedule.durations[on]))
        if highest > 30 * usual:
            ax.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(usual / unit)))
            ax.set_ylim(top=2 * highest / unit)


def _battery(scene: Scene, ax: Any) -> None:
    run, grid = scene.run, scene.run.grid
    seconds, joules = scene.charge
    if grid.cycle is not None:  # from before a lump at time zero, to after a leak at the deadline
        seconds = np.concatenate(([0.0], seconds, seconds[-1:]))
        joules = np.concatenate(([run.initial], joules, grid.cycle.closing * joules[-1:]))
    unit = label_in_units(ax, "battery", float(np.abs(joules).max()), "J")
    times, levels = scene.on_axis(seconds), joules / unit
    scene.swings(ax, seconds, levels, "state of charge" if scene.long else "level", "lowest")
    ceiling(ax, grid.capacity / unit, float(levels.max()), "capacity")
    if grid.cycle is not None:  # at both ends, to show whether it comes round
        style = {"color": OTHER, "ms": 5, "zorder": 3, "clip_on": False}
        ax.plot(times[[0, -1]], levels[[0, 0]], "o", label="first charge", **style)
    if (short := levels < -TIGHT * np.abs(levels).max()).any():
        ax.fill_between(
            times, levels, where=short, interpolate=True, color=MARK, zorder=3, label="ran out"
        )
    if scene.long or not len(lost := scene.lost):  # marks of spill would only cover the capacity
        return
    if isinstance(scene.problem.energy, Flow):
        spilling = np.searchsorted(grid.start, lost.times)
        scene.mark(ax, scene.times[1:][spilling], run.battery()[spilling] / unit, "^", "spilling")
    else:
        times, full = scene.on_axis(lost.times), np.full(len(lost), grid.capacity / unit)
        width = line_width(len(grid))
        ax.vlines(times, full, full + lost.amounts / unit, MARK, lw=width, label="spill")


def _gain(scene: Scene, ax: Any) -> None:
    scene.steps(ax, scene.run.grid.edges, scene.run.grid.gains, color=OTHER)
    ax.set_ylabel("channel gain")


def _mode(scene: Scene, ax: Any) -> None:
    """Each segment's mode or, where they crowd, the share of the time in each."""
    from matplotlib import colormaps

    if (modes := modes_of(scene.problem.channel)) is None:
        raise InvalidProblemError("the panel 'mode' needs a radio with modes")
    schedule = with_modes(scene.run.schedule, scene.problem.channel)
    assert schedule.modes is not None
    numbers = np.argsort(modes.rates, kind="stable") + 1  # the slowest first
    if not scene.averaged:
        heights = np.argsort(np.append(0, numbers))[np.append(schedule.modes, 0)]
        ax.step(scene.on_axis(schedule.times), heights, where="post", **scene.own)
        ax.set_yticks(range(len(numbers) + 1), ["sleep", *map(str, numbers)])
        ax.set(ylabel="mode", ylim=(None, len(numbers) + 0.3))
        return
    edges, width = scene.bins
    shades = colormaps["Blues" if scene.color == USED else "Greys"]
    colors = dict(zip(numbers, shades(np.linspace(0.35, 1.0, len(numbers)))))
    below = np.zeros(len(edges) - 1)
    for number, share in scene.mode_shares.items():
        style = {"fill": True, "color": colors[number], "lw": 0, "label": f"mode {number}"}
        ax.stairs(below + 100 * share, scene.on_axis(edges), baseline=below, **style)
        below = below + 100 * share
    ax.plot([], [], " ", label=f"in bins of {width}")
    ax.set_ylabel("time on (%)")


PANELS = {
    "energy": _energy,
    "data": _data,
    "power": _power,
    "battery": _battery,
    "gain": _gain,
    "mode": _mode,
}
