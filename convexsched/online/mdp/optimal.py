"""The best causal policy, with a proof of what it earns and of what no causal policy can pass.

The policy is greedy for the value function that `solve_mdp` finds.

See "The policy" in docs/reference/policies.md.
"""

import math
import sys
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexsched.errors import InvalidProblemError, UnsupportedError
from convexsched.methods.table import tolerance
from convexsched.model.numerics import Array
from convexsched.model.validation import positive, vector, whole
from convexsched.online.mdp.bellman import powers_at
from convexsched.online.mdp.random_problem import RandomProblem, require_model
from convexsched.online.mdp.value_iteration import Report, ValueFunction, solve_mdp
from convexsched.online.simulator.now import Now, require_now, rest_of_slot, time_left
from convexsched.online.simulator.remarks import current_remarks
from convexsched.online.simulator.slots import MOST_SLOTS, margin
from convexsched.proof.goals import relative_gap
from convexsched.tasks.arguments import explaining_slips
from convexsched.text import Printable, count, one_line, si

MOST_STATES = 4096  #: harvest levels times gain levels
MOST_STATE_SLOTS = 1_000_000  #: the same, times the slots
_PROGRESS_INTERVAL = 3.0  # seconds between lines of progress
_MOST_CACHED = 1024  # tables of powers; with gains from a real trace, each call may add one
_CHARGE_ROUNDING = 1e-9  # a charge that passes the capacity by a smaller share is a full battery
_SLOT_ROUNDING = 1e-6  # of a slot; a horizon that overruns a whole number by less gets no more


@dataclass(frozen=True, eq=False, repr=False)
class OptimalPolicy(Printable):
    """What `optimal_policy` returns: a policy, and bounds on its expected throughput.

    Pass it to `~convexsched.simulate` like any other policy. It keeps no state between calls. For a
    finite horizon, the bounds are expected bits over all the slots. For the long run, they are bits
    per second.
    """

    model: RandomProblem  #: The model for which the policy was computed.
    slots: int | None  #: The number of slots in the horizon, or None for the long run.
    value: float  #: A proved lower bound on this policy's expected throughput.
    upper_bound: float  #: A proved upper bound on the expected throughput of every causal policy.
    #: Whether the two bounds are within ``rtol`` of each other. Both bounds hold in either case.
    certified: bool
    _value_function: ValueFunction
    _cached_powers: dict[tuple[float, ...], Array] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        """The relative distance between ``value`` and ``upper_bound``."""
        return relative_gap(self.value, self.upper_bound)

    @property
    def own_slot(self) -> float:
        """The model's slot length in seconds, which `~convexsched.simulate` uses by default."""
        return self.model.slot

    @property
    def most_charge(self) -> float:
        """The highest state of charge for which the policy plans, in joules.

        The policy spends any charge above this at once. It is usually the capacity. It is less if
        the horizon is too short to fill the battery, or if a smaller battery already achieves the
        same throughput to within the tolerance.
        """
        return float(self._value_function.levels[-1])

    def power(
        self,
        battery: ArrayLike,
        harvest: float | None = None,
        gain: float | None = None,
        slots_left: int | None = None,
    ) -> Any:
        """The watts that the policy radiates during a slot, given the state at the slot's start.

        Parameters
        ----------
        battery
            The state of charge in joules, including the slot's harvest: one number or an array.
        harvest
            The slot's harvest in joules. It is needed only if the harvests are a Markov chain,
            because it then predicts the next harvest. The chain's nearest value is used.
        gain
            The slot's gain. It is needed only if the model has several gains.
        slots_left
            The slots that remain, including this one, so that 1 is the last slot. The default is
            the whole horizon. Do not give it for a long-run policy.

        Returns
        -------
        float or array
            Watts, in the shape of ``battery``.

        Raises
        ------
        InvalidProblemError
            If a value that is needed is missing, or the charge is above any that can occur.
        """
        model = self.model
        if harvest is None and len(model.harvest.rows) > 1:
            raise InvalidProblemError(
                "the harvest is a Markov chain, so the power depends on this slot's lump; "
                "give its joules as harvest="
            )
        if gain is None and np.ptp(model.gains.values):
            raise InvalidProblemError("the channel fades, so the power depends on gain=; give it")
        harvest = positive(0.0 if harvest is None else harvest, "harvest", or_zero=True)
        gain = positive(model.gains.values[0] if gain is None else gain, "gain", or_zero=True)
        later_slots = self._later_slots(slots_left)
        joules = self._powers(later_slots, harvest, gain) * model.slot
        watts = self._spending(self._charges(battery, later_slots), joules) / model.slot
        return watts if watts.ndim else float(watts)

    def _later_slots(self, slots_left: int | None) -> float:
        """How many slots follow the present one, from the user's ``slots_left``."""
        if self.slots is not None:
            return (
                whole(self.slots if slots_left is None else slots_left, "slots_left", 1, self.slots)
                - 1
            )
        if slots_left is not None:
            raise InvalidProblemError(
                "slots_left has no meaning for a policy for the long run; "
                "optimal_policy(model, slots) makes one that counts down"
            )
        return math.inf

    def _charges(self, battery: Any, later_slots: float) -> Array:
        """The user's ``battery`` as an array of charges that the model can reach."""
        if isinstance(battery, np.ndarray):
            charges = vector(battery.ravel(), "battery").reshape(battery.shape)
        elif np.iterable(battery):
            charges = vector(battery, "battery")
        else:
            charges = np.array(positive(battery, "battery", or_zero=True))
        model = self.model
        most, reason = model.battery_capacity, "the capacity is"
        # W was not computed above `most_charge`, which matters in every slot but the last. In the
        # long run the policy may keep that much, and then gets a lump.
        reach = self.most_charge + (model.harvest.values.max() if self.slots is None else 0.0)
        if later_slots and self.most_charge and reach < most:
            most, reason = reach, "on its model this policy never holds more than"
        if (highest := charges.max(initial=0.0)) > most * (1 + _CHARGE_ROUNDING):
            raise InvalidProblemError(
                f"battery is {si(highest, 'J', 10)}, but {reason} {si(most, 'J', 10)}; "
                "give the charge with the slot's lump, after any spill"
            )
        return charges

    def __call__(self, now: Now) -> float:
        """The watts to radiate until the next call. This is what `simulate` asks for."""
        require_now(now)
        current_remarks().model = self.model
        if now.battery == math.inf:
            return now.peak_power
        slot, seconds, later_slots = (
            self.model.slot,
            min(rest_of_slot(now), time_left(now)),
            math.inf,
        )
        if now.deadline is not None:
            later_slots = max(time_left(now) - margin(now.deadline, slot), 0.0) / slot
        joules = self._powers(later_slots, now.recent + now.flow * slot, now.gain) * seconds
        # The MDP has no flow or load, so their net joules in the rest of the slot count as a lump.
        held = max(now.battery + (now.flow - now.load) * seconds, 0.0)
        return float(self._spending(held, joules)) / seconds

    def _spending(self, held: Array | float, joules: Array) -> Array:
        """Spend down to the level at which a joule kept is worth as much as a joule sent.

        ``joules`` is the best spending at each level's price.
        """
        levels = self._value_function.levels
        # As in `Bellman.backup`: a = min(a_j, b - y_j), in the first cell with b ≤ y_{j+1} + a_j.
        cell = (levels[1:] + joules[:-1]).searchsorted(held)
        return np.minimum(joules[cell], held - levels[cell])

    def _powers(self, later_slots: float, harvest: float, gain: float) -> Array:
        """The best power at each level's price, for the present gain and the slots that remain.

        Each chain is taken to be in the state whose value is nearest to what was observed.
        """
        model, tables = self.model, self._value_function.prices
        table = int(min(later_slots, len(tables) - 1))
        rows = (model.harvest.row_after(harvest), model.gains.row_after(gain))
        key = (table, *rows, gain)
        powers = self._cached_powers.get(key)
        if powers is None:
            if len(self._cached_powers) >= _MOST_CACHED:
                self._cached_powers.clear()
            powers = powers_at(model.channel, tables[table][rows], gain, model.peak_power)
            self._cached_powers[key] = powers
        return powers

    def _rows(self) -> list[list[str]]:
        unit = "bit/s" if self.slots is None else "bit"
        return [
            ["horizon", "the long run" if self.slots is None else count(self.slots, "slot")],
            ["value", si(self.value, unit, 8)],
            ["upper bound", si(self.upper_bound, unit, 8)],
            ["gap", f"{self.gap:.2g}" + " (NOT certified)" * (not self.certified)],
        ]

    @property
    def summary(self) -> str:
        """The horizon, the two bounds and their gap, on one line."""
        return one_line(self._rows())


@explaining_slips
def optimal_policy(
    model: RandomProblem,
    slots: int | None = None,
    rtol: float = 1e-4,
    *,
    progress: Report | None = None,
) -> OptimalPolicy:
    """Solve the Markov decision process (MDP): find the causal policy with the most expected bits.

    A causal policy knows the model's statistics, and the past and present harvests and gains. The
    optimal expected throughput is bounded from both sides.

    Parameters
    ----------
    model
        A `RandomProblem`.
    slots
        The number of slots in a finite horizon. None asks for the long-run average throughput.
    rtol
        The largest relative gap allowed between the policy's ``value`` and its ``upper_bound``. If
        memory or rounding keeps them further apart, both bounds still hold, and ``certified`` is
        False.
    progress
        A function that is called with a line of text at each step. Without it, a long computation
        prints such a line now and then.

    Returns
    -------
    OptimalPolicy
        The policy and the two bounds.

    Raises
    ------
    InvalidProblemError
        If an argument is not valid.
    UnsupportedError
        If the model has too many states.
    """
    require_model(model)
    slots, rtol = None if slots is None else whole(slots, "slots", 1, MOST_SLOTS), tolerance(rtol)
    states = len(model.harvest) * len(model.gains)
    size = f"{count(len(model.harvest), 'harvest level')} by {count(len(model.gains), 'gain')}"
    if states > MOST_STATES:
        raise UnsupportedError(
            f"{size} make {states:,} states, and the limit is {MOST_STATES:,}; use fewer levels"
        )
    if slots is not None and slots * states > MOST_STATE_SLOTS:
        raise UnsupportedError(
            f"{slots:,} slots of {size} make {slots * states:,} states, and the limit is "
            f"{MOST_STATE_SLOTS:,}; use fewer levels, or the long run (slots=None)"
        )
    solution = solve_mdp(model, slots, rtol, progress or _progress_printer())
    seconds = model.slot if slots is None else 1.0
    value, bound = max(solution.lower, 0.0) / seconds, solution.upper / seconds
    return OptimalPolicy(model, slots, value, bound, solution.within(rtol), solution)


def horizon(model: RandomProblem, seconds: float) -> int | None:
    """The slots that cover so many seconds; or None, the long run, if they are past the limit."""
    slots = max(seconds / model.slot - _SLOT_ROUNDING, 1.0)
    fits = (slots + 1) * len(model.harvest) * len(model.gains) <= MOST_STATE_SLOTS
    return math.ceil(slots) if fits else None


def _progress_printer() -> Report:
    """The default ``progress``: it prints a line to stderr every few seconds of CPU time."""
    last = time.process_time()

    def report(text: str) -> None:
        nonlocal last
        if time.process_time() > last + _PROGRESS_INTERVAL:
            print(f"optimal_policy: {text}", file=sys.stderr, flush=True)
            last = time.process_time()

    return report
