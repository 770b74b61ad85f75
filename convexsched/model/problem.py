"""The scheduling problem."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.arrivals import Arrivals, Flow
from convexsched.model.channels import Channel, RateFunction, check_rate_function
from convexsched.model.custom import Custom
from convexsched.model.limits import LIMITS, Limit, make_limits
from convexsched.model.numerics import Array
from convexsched.model.validation import is_number, settle
from convexsched.text import UNITS, count, si

Constraint = Limit | Custom
_SPREAD = np.geomspace(1e-4, 1e4, 161)


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """Harvests, packets and a channel, with any further constraints.

    Parameters
    ----------
    energy
        `Arrivals` of joules, a `Flow` of watts, or None for mains power. With arrivals the battery
        starts empty, and its first charge is a harvest at zero.
    data
        The packets, in bits. None is an endless backlog, for `max_throughput`.
    channel
        `AWGN`, `PowerLaw`, `Fading`, or your own `RateFunction`.
    constraints
        Of a limit given twice, the tighter one holds.
    """

    energy: Arrivals | Flow | None
    data: Arrivals | None
    channel: Channel
    constraints: tuple[Constraint, ...]

    def __init__(
        self,
        energy: Arrivals | Flow | None,
        data: Arrivals | None = None,
        channel: Channel | None = None,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        if not isinstance(energy, Arrivals | Flow | None):
            raise InvalidProblemError(
                f"energy must be Arrivals, a Flow or None, not {type(energy).__name__}"
            )
        if not isinstance(data, Arrivals | None):
            raise InvalidProblemError(f"data must be Arrivals or None, not {type(data).__name__}")
        if not isinstance(channel, Channel):
            raise InvalidProblemError(
                f"channel must be AWGN, PowerLaw, Fading or a RateFunction, not {channel!r}"
            )
        if not isinstance(constraints, Iterable):
            raise InvalidProblemError("constraints must be a list, even of one constraint")
        constraints = tuple(constraints)
        for index, item in enumerate(constraints):
            if not isinstance(item, Constraint):
                raise InvalidProblemError(f"constraints[{index}] is not a constraint: {item!r}")
            if isinstance(item, Limit) and not item.declared:
                raise InvalidProblemError(
                    f"the limit {type(item).__name__} needs a key, a field for its value, and a "
                    f"quantity out of {', '.join(UNITS)}"
                )
        if isinstance(channel, RateFunction):
            check_rate_function(channel, _sample_powers(energy))
        settle(self, energy=energy, data=data, channel=channel, constraints=constraints)
        for item in limits(self):
            item.check(self)

    def __repr__(self) -> str:
        data = "an endless backlog"
        if self.data is not None:
            data = f"{si(self.data.total, 'bit')} in {count(len(self.data), 'packet')}"
        energy = "mains power"
        if self.energy is not None:
            noun = "span" if isinstance(self.energy, Flow) else "harvest"
            energy = f"{si(self.energy.total, 'J')} in {count(len(self.energy), noun)}"
        parts = [
            energy,
            data,
            type(self.channel).__name__,
            *(repr(c.name if isinstance(c, Custom) else c) for c in self.constraints),
        ]
        return f"Problem({', '.join(parts)})"


def _sample_powers(energy: Arrivals | Flow | None) -> Array:
    """Eight decades around the mean harvest. Mains power gives no such scale."""
    if energy is None:
        return _SPREAD**2
    return _SPREAD * (energy.total / (energy.times.max(initial=0) or 1.0) or 1.0)


def limits(problem: Problem) -> list[Limit]:
    """The limits, less any whose value limits nothing."""
    found = [item for item in problem.constraints if isinstance(item, Limit)]
    return [item for item in found if not (is_number(item.value) and item.value == item.absent)]


def limit(problem: Problem, key: str, default: float = math.inf) -> float:
    """The value of the limit with this key."""
    return min((item.value for item in limits(problem) if item.key == key), default=default)


def customs(problem: Problem) -> list[Custom]:
    return [item for item in problem.constraints if isinstance(item, Custom)]


def without_customs(problem: Problem) -> Problem:
    kept = tuple(item for item in problem.constraints if not isinstance(item, Custom))
    return replace(problem, constraints=kept)


def with_limits(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The problem with these built-in limits replaced. An infinite value removes one."""
    replaced = tuple(LIMITS[key] for key in values)
    kept = [item for item in problem.constraints if not isinstance(item, replaced)]
    return replace(problem, constraints=(*kept, *make_limits(values)))


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InvalidProblemError(
            f"expected a Problem, not {type(problem).__name__}; load_problem reads one from a file"
        )
