"""A schedule against its problem, in as many panels as the problem calls for."""

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.drains import Load
from convexsched.model.events import build_grid
from convexsched.model.limits import is_neutral
from convexsched.model.network.parts import Network
from convexsched.model.network.schedule import NetworkSchedule
from convexsched.model.problem import Problem
from convexsched.model.schedule import Schedule, until
from convexsched.model.validation import choice, positive
from convexsched.plots.long import AS_MEANS, queue_panel, varies
from convexsched.plots.network import network_panels
from convexsched.plots.panels import PANELS
from convexsched.plots.scene import Scene
from convexsched.plots.spell import Spell, spell_of
from convexsched.plots.style import RULE, finish_axes, new_axes
from convexsched.proof.replay import replay
from convexsched.tasks.arguments import explaining_slips
from convexsched.tasks.results import Answer
from convexsched.tasks.sizing.parts import size_text
from convexsched.tasks.sizing.results import Size

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The panels of a long picture, from the top down.
_LONG_ORDER = ("energy", "battery", "queue", "data", "power", "gain", "mode")
_SHORT_SPELL = 0.2  # a spell that takes up less of a long picture than this gets a close-up
_LONGEST_SILENCE = 3  # times what comes before it: a longer one at the end is not drawn
_TITLE_WIDTH = 80  # characters


@explaining_slips
def plot_schedule(
    source: Answer | Size | Problem | Network,
    schedule: Schedule | NetworkSchedule | None = None,
    *,
    axes: "Iterable[Axes] | Mapping[str, Axes] | None" = None,
    deadline: float | None = None,
) -> "Figure":
    """Draw the schedule of a result, or any schedule on a problem. Return the figure.

    The panels are "energy", "data" and "power". A "battery" panel with the state of charge follows
    if the problem has a capacity, a load or leakage, or is energy-neutral. Then come "gain" if the
    channel fades, and "mode" if the radio has modes. A network has a panel "node NAME" for each
    node's energy, and then "link NAME" for each link's bits.

    With 300 or more harvests or packets, the cumulative curves would be too close to tell apart.
    The figure then shows the state of charge, the "queue" and the mean powers, and leaves out
    panels that do not vary. For a `Size`, the stretch of time that determines the size is shaded.
    If that stretch is short, the panel "spell" shows it enlarged.

    Parameters
    ----------
    source
        A result or a `Size`. Or a problem or a network, followed by ``schedule``.
    schedule
        The schedule to draw, if ``source`` is a problem or a network.
    axes
        Your own Matplotlib axes. Give a dictionary from panel names to axes, or a list. A list is
        filled in the order "energy", "data", "power" and so on, however long the schedule is.
    deadline
        In seconds, if ``source`` is a problem; a result has its own deadline. An energy-neutral
        problem needs it. One cycle is then drawn, starting from the least charge with which the
        schedule is feasible.
    """
    size = source if isinstance(source, Size) else None
    spell = None if size is None else spell_of(size)
    problem, initial = source, None
    if deadline is not None:
        deadline = positive(deadline, "deadline", or_zero=True)
    if isinstance(source, Answer | Size):
        if deadline not in (None, own := getattr(source, "deadline", deadline)):
            raise InvalidProblemError(
                f"the result has its own deadline, {own:.10g} s; for another, pass its problem "
                "and its schedule"
            )
        problem, deadline = source.problem, own
        if schedule is None:
            schedule = source.schedule
            initial = source.initial if isinstance(problem, Problem) else None

    if isinstance(problem, Network) and isinstance(schedule, NetworkSchedule):
        scene, drawers = network_panels(problem, schedule)
        listed = names = list(drawers)
    elif isinstance(problem, Problem) and isinstance(schedule, Schedule):
        scene = scene_of(problem, schedule, deadline, initial, spell.end if spell else 0.0)
        drawers = drawers_of(scene)
        listed, names = _listed_names(scene), panel_names([scene], sized=size is not None)
    else:
        raise InvalidProblemError(
            "plot_schedule takes a result, or a Problem and a Schedule, or a Network and a "
            "NetworkSchedule"
        )
    if spell is not None:
        drawers["spell"] = partial(spell.close_up, scene)

    panels = _new_panels(scene, names, size, spell) if axes is None else _own(axes, listed, drawers)
    for index, (name, ax) in enumerate(panels.items()):
        drawers[name](ax)
        if name != "spell":
            if spell is not None:
                spell.shade(scene, ax, named=not index)
            if deadline is not None and deadline < scene.end:
                at, label = scene.on_axis(np.array(deadline)), None if index else "deadline"
                ax.axvline(at, color=RULE, ls="--", lw=1, label=label)
        frame_panel(scene, ax, whole=name != "spell")
    return ax.figure.figure


def _own(axes: Any, names: list[str], drawers: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's axes, by panel."""
    if isinstance(axes, Mapping):
        panels = {choice(name, "panel", drawers): ax for name, ax in axes.items()}
    else:
        panels = dict(zip(names, np.ravel(np.array(axes, dtype=object))))
    if not panels or not all(hasattr(ax, "set_xlabel") for ax in panels.values()):
        raise InvalidProblemError("axes must be a list or a dict of Matplotlib axes")
    return panels


def _new_panels(
    scene: Scene, names: list[str], size: Size | None, spell: Spell | None
) -> dict[str, Any]:
    """A new figure's axes, by panel. A size gets a title, and a short spell a close-up."""
    close_up = scene.long and spell is not None and spell.covers(scene) < _SHORT_SPELL
    rows = len(names) + close_up
    axes = new_axes(rows, 1.65 * rows + 0.4 + 0.5 * (size is not None), last_apart=close_up)
    if size is not None:
        lines = [f"least {size.key.replace('_', ' ')}: {size_text(size.key, size.value)}"]
        lines[0] += "" if size.certified else " (NOT certified)"
        if spell is not None:
            lines.append(f"set by {spell.words(scene)}")
        elif size.reason:
            lines += textwrap.wrap(f"with less, {size.reason}", _TITLE_WIDTH, max_lines=2)
        axes[0].figure.suptitle("\n".join(lines), size="medium", parse_math=False)
    return dict(zip([*names, "spell"], axes))


def scene_of(
    problem: Problem,
    schedule: Schedule,
    deadline: float | None = None,
    initial: float | None = None,
    at_least: float = 0.0,
) -> Scene:
    """A schedule's scene, which lasts ``at_least`` so many seconds, or else one cycle.

    A cycle starts from the charge ``initial``, or from the least that carries the schedule through.
    """
    if not is_neutral(problem):
        end = max(_end(problem, schedule, deadline or 0.0), at_least)
    elif deadline:
        end = deadline
    else:
        raise InvalidProblemError(
            "an energy-neutral problem is drawn over one cycle; pass its length as deadline"
        )
    schedule = until(schedule, end)
    grid = build_grid(problem, schedule.times[:-1], deadline=end)
    run = replay(grid, problem.channel, schedule)
    if initial is not None and grid.cycle is not None and grid.cycle.closing:
        run = replace(run, carried=initial / grid.cycle.closing)  # before the leak at the deadline
    return Scene(problem, run)


def drawers_of(scene: Scene) -> dict[str, Callable[[Any], None]]:
    """For each panel's name, what draws it on given axes."""
    panels = PANELS | {"queue": queue_panel} | (AS_MEANS if scene.long else {})
    return {name: partial(draw, scene) for name, draw in panels.items()}


def frame_panel(scene: Scene, ax: Any, *, whole: bool = True) -> None:
    """Limits, labels and the legend. Only a battery that ran out reaches below zero."""
    if whole:
        ax.set_xlim(0, 1.02 * scene.times[-1])
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=min(0.0, ax.dataLim.ymin) - 0.04 * ax.get_ylim()[1])
    elif ax.get_yscale() == "symlog":
        ax.set_ylim(bottom=0)
    if ax.xaxis.get_major_ticks()[0].label1.get_visible():  # not on a shared, inner axis
        ax.set_xlabel(scene.time_label)
    finish_axes(ax)


def panel_names(scenes: list[Scene], *, sized: bool = False) -> list[str]:
    """The panels of a new figure for schedules of one problem, a part of which may be ``sized``."""
    scene, grid = scenes[0], scenes[0].run.grid
    names = _listed_names(scene, with_battery=sized or scene.long)
    if not (scene.long or sized):
        return names
    if not scene.long:  # the power of a silent radio is flat, but its panel has the flow and load
        silent = ("data", "mode") * (not varies(scene, "data"))
        return [name for name in names if name not in silent]
    # Where the battery keeps all that it is given, the running totals are the papers' taut string.
    if sized or "battery" in _listed_names(scene) or grid.mains or not grid.capacity:
        names.remove("energy")
    if scene.problem.data is not None:
        names[names.index("data")] = "queue"
    shown = {name for name in names if any(varies(each, name) for each in scenes)}
    return [name for name in _LONG_ORDER if name in shown] or ["power"]


def _listed_names(scene: Scene, *, with_battery: bool = False) -> list[str]:
    """The panels that a list of axes is filled with."""
    grid = scene.run.grid
    drained = grid.load is not None or grid.retention is not None
    stores = not grid.mains and grid.capacity > 0 and (drained or with_battery)
    needed = {
        "battery": stores or 0 < grid.capacity < math.inf or grid.cycle is not None,
        "gain": grid.gain is not None,
        "mode": grid.mode_powers is not None,
    }
    return [name for name in PANELS if needed.get(name, True)]


def _end(problem: Problem, schedule: Schedule, deadline: float) -> float:
    """Where the picture ends. A load that goes on a while longer explains a charge left over."""
    end = float(schedule.times[-1])
    if not end or 0 < deadline - end < _LONGEST_SILENCE * end:
        end = deadline
    if not end:  # nothing was sent: show the silence
        end = (0.0 if problem.energy is None else problem.energy.times.max(initial=0)) or 1.0
    for load in (item for item in problem.constraints if isinstance(item, Load)):
        if 0 < load.times[-1] - end < _LONGEST_SILENCE * (end - load.times[0]):
            return float(load.times[-1])
    return end
