"""The best causal policy as the usual figure: power against the battery's charge."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from convexsched.errors import InvalidProblemError
from convexsched.model.numerics import Array
from convexsched.model.validation import vector
from convexsched.online import Chain, OptimalPolicy
from convexsched.plots.style import LEAK, LIMIT, LOAD, MARK, OTHER, USED, finish_axes, one_panel
from convexsched.text import count, si, si_prefix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 401  # on each curve
_COLOURS = (USED, MARK, OTHER, LOAD, LEAK)
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_GAINS_BESIDE_HARVESTS = 3  # drawn by default, when each has a curve for two harvests
_HEADROOM = 1.08  # the top of the axis, over the highest curve


def plot_policy(
    policy: OptimalPolicy,
    ax: "Axes | None" = None,
    *,
    harvest: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    slots_left: int | None = None,
) -> "Figure":
    """Draw a best causal policy's power against the state of charge. Return the figure.

    The figure has a curve for each chosen gain and harvest. The plotted numbers are in the units
    that the axis labels name, such as mJ and mW, so use those units for any curve that you add.

    Parameters
    ----------
    policy
        What `~convexsched.online.optimal_policy` returned.
    ax
        The Matplotlib axes to draw in. By default a new figure is made.
    harvest, gain
        The slot's harvest in joules, and the slot's gain, for which to draw curves. Each is one
        value or a list. By default a few of the model's values are taken, from the least to the
        largest. If the harvests are independent, the power does not depend on the slot's harvest,
        so one curve serves for all harvests.
    slots_left
        The slots that remain, including this one. By default the first slot is drawn.
    """
    if not isinstance(policy, OptimalPolicy):
        raise InvalidProblemError(
            f"plot_policy takes what optimal_policy returns, not {type(policy).__name__}"
        )
    model = policy.model
    is_markov = len(model.harvest.rows) > 1
    gains = _shown(
        gain, "gain", model.gains, _GAINS_BESIDE_HARVESTS if is_markov else len(_COLOURS)
    )
    # Beside several gains, the least and the largest harvest are all that can be told apart.
    most_lumps = (2 if len(gains) > 1 else len(_COLOURS)) if is_markov else 1
    lumps = _shown(harvest, "harvest", model.harvest, most_lumps)
    charges = np.linspace(0, policy.most_charge, _POINTS)
    curves = [
        [policy.power(charges, harvest=lump, gain=g, slots_left=slots_left) for lump in lumps]
        for g in gains
    ]

    panel, highest = one_panel(ax, 3.8), float(np.max(curves))
    (joule, joule_prefix), (watt, watt_prefix) = (
        si_prefix(charges[-1], "J"),
        si_prefix(highest, "W"),
    )
    x, colours = charges / joule, cycle(_COLOURS)
    panel.plot(x, charges / model.slot / watt, color=LIMIT, lw=0.8, label="all the charge")
    for g, by_lump in zip(gains, curves):
        colour = next(colours)
        for index, (lump, powers, dashes) in enumerate(zip(lumps, by_lump, cycle(_DASHES))):
            if index and len(gains) == 1:
                colour = next(colours)
            words = [f"gain {g:.3g}"] * (model.gain is not None or gain is not None)
            words += [f"harvest {si(lump, 'J', 3)}"] * is_markov
            label = ", ".join(words) or "best causal policy"
            panel.plot(x, powers / watt, color=colour, ls=dashes, label=label)

    panel.set_title(_title(policy, slots_left))
    panel.set_xlabel(f"charge of the battery, with the slot's harvest ({joule_prefix}J)")
    panel.set_ylabel(f"power ({watt_prefix}W)")
    panel.set(xlim=(0, x[-1] or 1), ylim=(0, _HEADROOM * highest / watt or 1))
    finish_axes(panel)
    # These labels are too long and too many for the usual row above the frame.
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return panel.figure.figure


def _title(policy: OptimalPolicy, slots_left: int | None) -> str:
    if policy.slots is not None:
        return f"with {count(int(slots_left or policy.slots), 'slot')} left"
    if 0 < policy.most_charge < policy.model.battery_capacity:
        return f"in the long run, using {si(policy.most_charge, 'J', 3)} of the battery"
    return "in the long run"


def _shown(given: ArrayLike | None, name: str, chain: Chain, most: int) -> Array:
    """The user's values, or at most so many of the chain's, from its least to its largest."""
    if given is not None:
        values = vector(given if np.iterable(given) else [given], name)
        if not len(values):
            raise InvalidProblemError(f"{name} is empty; give a value to draw, or leave it out")
        return values
    values = np.unique(chain.values[chain.stationary > 0])
    if name == "gain" and values.any():
        values = values[values > 0]  # nothing is ever sent in an outage
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
