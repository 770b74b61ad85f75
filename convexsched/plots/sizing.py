"""The designer's picture: the least battery against the size of the panel."""

from typing import TYPE_CHECKING, Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.problem import Problem
from convexsched.plots.style import LIMIT, MARK, USED, finish_axes, one_panel
from convexsched.tasks.sizing.api import sizing_curve
from convexsched.tasks.sizing.results import SizingCurve
from convexsched.text import si_prefix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_sizing(source: SizingCurve | Problem, ax: "Axes | None" = None, **asked: Any) -> "Figure":
    """Draw the least battery against the factor on the harvest. Returns the figure.

    ``source`` is what `sizing_curve` returned, or a problem followed by that function's keywords.
    """
    curve = sizing_curve(source, **asked) if isinstance(source, Problem) else source
    if not isinstance(curve, SizingCurve) or (asked and curve is source):
        raise InvalidProblemError(
            "plot_sizing takes a Problem and deadline=..., or what sizing_curve returns"
        )
    panel = one_panel(ax, 3.8)
    found = [(factor, size) for factor, size in zip(curve.factors, curve.sizes) if size is not None]
    factors, capacities, bounds = np.array(
        [(factor, size.value, size.lower_bound) for factor, size in found]
    ).T
    # The first batteries can be a season's store, and the last a night's.
    logarithmic = capacities.min() > 0 and capacities.max() > 20 * capacities.min()
    unit, prefix = si_prefix(capacities.min() if logarithmic else capacities.max(), "J")
    panel.plot(factors, capacities / unit, "o-", color=USED, ms=4, label="least battery")
    if logarithmic:
        panel.set_yscale("log")
    bottom, top = panel.get_ylim() if logarithmic else (0.0, 1.12 * (capacities.max() / unit or 1))
    right = 1.04 * (factors[-1] or 1.0)

    # Only what the points prove is shaded: more of either part is never worse.
    style = {"lw": 0, "alpha": 0.13}
    enough = np.append(capacities, capacities[-1]) / unit
    panel.fill_between(
        [*factors, right], enough, top, step="post", color=USED, label="will do", **style
    )
    short = np.append(bounds[0], bounds) / unit
    panel.fill_between(
        [0, *factors], bottom, short, step="pre", color=MARK, label="too small", **style
    )
    hopeless = [factor for factor, size in zip(curve.factors, curve.sizes) if size is None]
    if curve.least_harvest is not None:
        hopeless.append(curve.least_harvest.lower_bound)
    if edge := max(hopeless, default=0.0):
        panel.axvspan(0, edge, fc="white", ec=LIMIT, hatch="///", lw=0, label="no battery will do")
    panel.fill_between([], [], fc="white", ec=LIMIT, lw=0.6, label="not proved")
    panel.set(xlim=(0, right), ylim=(bottom, top), ylabel=f"battery capacity ({prefix}J)")
    panel.set_xlabel("size of the panel (factor on the harvest)")
    finish_axes(panel)
    return panel.figure.figure
