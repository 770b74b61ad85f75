"""The panels of a long schedule, such as a year's.

Over a year the running totals of energy or bits lie on top of each other, as a battery holds only
days of the harvest. So these panels show what is stored, what waits, and the mean powers.
"""

from typing import Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.arrivals import Flow
from convexsched.model.numerics import Array, from_zero
from convexsched.model.problem import customs, limit
from convexsched.model.schedule import integral
from convexsched.plots.scene import TIGHT, Scene
from convexsched.plots.style import LEAK, LIMIT, LOAD, OTHER, ceiling, label_in_units
from convexsched.proof.padding import with_real_bits
from convexsched.tasks.results import drained
from convexsched.text import si

_STEADY = 0.05  # a curve that moves by less than this share of its top does not vary
_DWARFED = 12  # a curve this many times lower than another would lie on zero
_DWARFED_WITH_PAUSES = 60  # the same if curves often drop to zero, which a logarithm cannot show
_MOST_DECADES = 6  # of a logarithmic axis
_ROOM_BELOW = 10  # the factor by which that axis reaches below the lowest curve's mean
_DRAINS = {"load": {"color": LOAD, "ls": "-."}, "leak": {"color": LEAK, "ls": ":"}}


def varies(scene: Scene, panel: str) -> bool:
    """Whether a panel would show more than flat lines, or a block of ink of one height."""
    if panel == "mode":  # with a steady mix of modes, it would only repeat the radiated power
        shares = np.array(list(scene.mode_shares.values()), ndmin=2)
        on = shares.sum(axis=0)
        mixes = shares[:, on > 0] / on[on > 0]
        return bool(on.any() and np.ptp(mixes, axis=1).max() > _STEADY)
    if panel == "power":
        curves = [_radiated(scene)[1], *_mean_powers(scene).values()]
    elif panel == "queue":
        curves = [scene.extremes(*queue_path(scene), np.maximum)]
    elif panel == "gain":
        curves = [scene.run.grid.gains]
    elif panel == "battery" and scene.run.grid.cycle is None:  # rounding is no charge
        return bool(np.ptp(scene.charge[1]) > TIGHT * min(scene.run.drawn, scene.run.grid.capacity))
    elif panel == "data":
        return bool(scene.run.sent[-1] or scene.run.grid.total)
    else:
        return True
    return any(np.ptp(levels) > _STEADY * np.abs(levels).max() for levels in curves)


def _radiated(scene: Scene) -> tuple[Array, Array]:
    """The times and the levels of the radio's power, or of its means."""
    schedule, edges = scene.run.schedule, scene.bins[0]
    if scene.averaged:
        return edges, scene.means(schedule.energy_used(edges))
    return schedule.times, schedule.powers


def _mean_powers(scene: Scene) -> dict[str, Array]:
    """Each bin's mean watts of the harvest, the load and the leak, where they are not all zero."""
    grid, edges = scene.run.grid, scene.bins[0]
    loaded, leaked = drained(scene.run)
    totals = {
        "flow" if isinstance(scene.problem.energy, Flow) else "harvest": scene.harvested(edges),
        "load": np.interp(edges, grid.edges, from_zero(loaded)),
        "leak": from_zero(leaked)[np.searchsorted(grid.start, edges)],
    }
    return {name: scene.means(joules) for name, joules in totals.items() if np.ptp(joules) > 0}


def _power(scene: Scene, ax: Any) -> None:
    (edges, width), means = scene.bins, _mean_powers(scene)
    times, radiated = _radiated(scene)
    top = max(float(watts.max()) for watts in (radiated, *means.values()))
    unit, peak = label_in_units(ax, "power", top, "W"), scene.run.grid.peak
    if hidden_peak := scene.averaged and scene.run.schedule.powers.max() >= (1 - _STEADY) * peak:
        top = max(top, peak)
    # The axis is logarithmic if the radio, the load or the harvest would lie on zero. A leak that
    # would is too small to matter, so it is only named.
    usual = [float(watts.mean()) for name, watts in means.items() if name != "leak"]
    usual.append(float(np.average(radiated, weights=np.diff(times))))
    least = min(filter(None, usual), default=top)
    pauses = any(np.median(watts) < watts.mean() / 2 for watts in (radiated, *means.values()))
    logarithmic = top > least * (_DWARFED_WITH_PAUSES if pauses else _DWARFED)
    bottom = max(least / _ROOM_BELOW, top / 10**_MOST_DECADES)

    label = f"radiated, mean over {width}" if scene.averaged else "radiated"
    scene.steps(ax, times, radiated / unit, lw=1.1, label=label, **scene.own)
    for name, watts in means.items():
        if name == "leak" and watts.mean() < (bottom if logarithmic else top / _DWARFED):
            ax.plot([], [], " ", label=f"mean leak {si(watts.mean(), 'W', 3)}")
        else:
            named = scene.averaged or name in _DRAINS
            label = name if named else f"{name}, mean over {width}"
            style = _DRAINS.get(name, {"color": LIMIT})
            scene.steps(ax, edges, watts / unit, lw=0.9, label=label, **style)
    ceiling(ax, peak / unit, top / unit, "peak, met in bursts" if hidden_peak else "peak")
    if logarithmic:
        ax.set(yscale="log", ylim=(bottom / unit, 1.5 * top / unit))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.get_major_locator().set_params(subs=(1, 3) if top < 300 * bottom else (1,))


def queue_path(scene: Scene) -> tuple[Array, Array]:
    """The path of the bits that wait. A custom constraint's padding takes none of them away."""
    run = with_real_bits(scene.run) if customs(scene.problem) else scene.run
    arrived, sent = scene.run.grid.arrived, from_zero(run.sent)
    return scene.path(arrived - sent[:-1], arrived - sent[1:])


def queue_panel(scene: Scene, ax: Any) -> None:
    if scene.problem.data is None:
        raise InvalidProblemError("the panel 'queue' needs packets, not an endless backlog")
    seconds, bits = queue_path(scene)
    unit = label_in_units(ax, "queue", float(np.abs(bits).max()), "bit")
    scene.swings(ax, seconds, bits / unit, "waiting", "highest")
    ceiling(ax, limit(scene.problem, "buffer_size") / unit, bits.max() / unit, "buffer")


def _gain(scene: Scene, ax: Any) -> None:
    grid, (edges, width) = scene.run.grid, scene.bins
    scene.steps(ax, grid.edges, grid.gains, color=OTHER, alpha=0.25, lw=0.7, label="gain")
    means = scene.means(integral(grid.edges, grid.gains, edges))
    scene.steps(ax, edges, means, color=OTHER, lw=1, label=f"mean over {width}")
    ax.set_ylabel("channel gain")


#: These take the place of the panels of the same name in a long picture.
AS_MEANS = {"power": _power, "gain": _gain}
