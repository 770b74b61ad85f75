"""A network's schedule, in one link's panels; and the departure region of two users."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.arrivals import joules_before
from convexsched.model.network.grid import network_grid
from convexsched.model.network.parts import Network
from convexsched.model.network.schedule import NetworkSchedule
from convexsched.model.numerics import Array, from_zero
from convexsched.plots.panels import PANELS
from convexsched.plots.scene import Scene, axis_zero
from convexsched.plots.style import (
    LEAK,
    LIMIT,
    LOAD,
    MARK,
    OTHER,
    USED,
    finish_axes,
    line_width,
    one_panel,
)
from convexsched.proof.network.replay import NetworkReplay, replay_network
from convexsched.tasks.arguments import explaining_slips
from convexsched.tasks.region import Region
from convexsched.text import seconds, si_prefix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[[Any], None]
_COLORS, _DASHES = (USED, MARK, OTHER, LOAD, LIMIT, LEAK), ("-", "--", "-.", ":")


@dataclass(frozen=True)
class _Part(Scene):
    """One node or link, on the network's time axis."""

    since: float

    @property
    def zero(self) -> float:
        return self.since


def network_panels(network: Network, schedule: NetworkSchedule) -> tuple[Scene, dict[str, Panel]]:
    """The time axis, and what draws "node NAME", "link NAME", "power" and any "share"."""
    grid = network_grid(network)
    end = float(schedule.times[-1] or grid.start[-1] or 1.0)  # if nothing was sent, the silence
    run = replay_network(grid, schedule, end)
    since = axis_zero(float(run.grid.end[0]), end)
    panels: dict[str, Panel] = {}
    for i, (name, node) in enumerate(network.nodes.items()):
        scene = _Part(node.problem, run.nodes[i], since)
        panels[f"node {name}"] = partial(_node, scene, run, i, name)
    for (name, link), own in zip(network.links.items(), run.links):
        if own.grid.total == math.inf:  # an endless backlog has no curve
            own = replace(own, grid=replace(own.grid, arrived=np.zeros(len(run.grid))))
        source = link.data if isinstance(link.data, str) else ""
        panels[f"link {name}"] = partial(_link, _Part(link.problem, own, since), name, source)
    table = run.table
    panels["power"] = partial(_by_link, scene, network, table.powers * table.shares, "W")
    if network.sharing == "time":
        panels["share"] = partial(_by_link, scene, network, table.shares, "")
    return scene, panels


def _node(scene: Scene, run: NetworkReplay, node: int, name: str, ax: Any) -> None:
    """What a node has used is what it has radiated and what it has given."""
    PANELS["energy"](scene, ax)
    grid, energy, own = run.grid, scene.problem.energy, scene.run
    harvested = 0.0 if energy is None else joules_before(energy, float(grid.end[-1]))
    unit = si_prefix(max(harvested, own.used[-1]), "J")[0]
    given = run.table.transfers * grid.length
    if energy is not None and given[grid.taker == node].any():
        closing = own.ledger.harvested[own.ledger.at_ends]
        opening = from_zero(closing[:-1]) + own.grid.harvest
        seconds, joules = scene.path(opening, closing)
        times, levels = scene.on_axis(seconds), joules / unit
        ax.plot(times, levels, lw=1.2, color=LIMIT, ls="--", label="harvested + transferred in")
    if (joules := (grid.giver == node) @ given).any():
        levels = from_zero(np.cumsum(joules)) / unit
        ax.plot(scene.times, levels, lw=1.2, color=LOAD, ls="-.", label="transferred out")
    _name(ax, f"node {name}")


def _link(scene: Scene, name: str, source: str, ax: Any) -> None:
    if source:
        run = scene.run
        unit = si_prefix(max(run.grid.total, run.sent[-1]), "bit")[0]
        ax.plot(
            scene.times, from_zero(run.grid.arrived) / unit, lw=1.2, color=LIMIT, label="received"
        )
    PANELS["data"](scene, ax)
    _name(ax, f"link {name}")


def _by_link(scene: Scene, network: Network, rows: Array, unit: str, ax: Any) -> None:
    """The links' mean powers, or with no unit their shares of the time.

    They are stacked only where their sum means something: all of the time, or one node's power.
    """
    stacked = not unit or len({link.node for link in network.links.values()}) == 1
    factor, prefix = si_prefix(float((rows.sum(axis=0) if stacked else rows).max()), unit)
    names = [f"link {name}".replace("$", r"\$") for name in network.links]
    levels = np.pad(rows, ((0, 0), (0, 1)), "edge") / factor
    if stacked:
        ax.stackplot(
            scene.times, levels, labels=names, colors=_COLORS, step="post", alpha=0.75, lw=0
        )
    else:  # the dashes let equal powers show through each other
        for row, name, color, dashes in zip(levels, names, cycle(_COLORS), cycle(_DASHES)):
            width = line_width(len(row))
            ax.step(scene.times, row, where="post", color=color, ls=dashes, lw=width, label=name)
    mean = "mean " * (network.sharing == "time")
    ax.set_ylabel(f"{mean}power ({prefix}{unit})" if unit else "share of time")


def _name(ax: Any, name: str) -> None:
    ax.set_ylabel(f"{name}\n{ax.get_ylabel()}", parse_math=False)


@explaining_slips
def plot_region(region: Region, ax: "Axes | None" = None, *, label: str | None = None) -> "Figure":
    """Draw a departure region. Return the figure.

    Parameters
    ----------
    region
        What `departure_region` returned.
    ax
        The Matplotlib axes to draw in. Regions drawn in the same axes share their units and a
        legend.
    label
        The region's name in the legend. By default it is the deadline.
    """
    if not isinstance(region, Region):
        raise InvalidProblemError(
            f"plot_region takes what departure_region returns, not {type(region).__name__}"
        )
    from matplotlib.ticker import FuncFormatter

    panel, points = one_panel(ax, 4.2), region.points
    x, y = np.vstack(([points[0, 0], 0.0], points, [0.0, points[-1, 1]])).T
    drawn = len(panel.lines)
    style = {"color": _COLORS[drawn % 4], "ls": _DASHES[drawn % 4]}
    panel.plot(x, y, label=label or f"by {seconds(region.deadline)}", **style)
    panel.fill(np.append(x, 0.0), np.append(y, 0.0), color=style["color"], alpha=0.08, lw=0)
    for axis, name, most in zip((panel.xaxis, panel.yaxis), region.links, panel.dataLim.max):
        factor, prefix = si_prefix(most, "bit")  # the data stay in bits, and only the ticks scale
        axis.set_major_formatter(FuncFormatter(lambda bits, _, unit=factor: f"{bits / unit:g}"))
        axis.set_label_text(f"delivered on link {name} ({prefix}bit)", parse_math=False)
    right, top = 1.05 * panel.dataLim.max
    panel.set(xlim=(0, right or 1.0), ylim=(0, top or 1.0))
    title = f"departure region by {seconds(region.deadline)}"
    if len(points) == 1 and len(region.emptied) == 2:
        title += "\na rectangle, as both links can deliver all their packets at once"
    panel.set_title("" if drawn else title, size="medium")
    finish_axes(panel)
    return panel.figure.figure
