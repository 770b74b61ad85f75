"""What a policy is told. It leads to no harvest, packet or gain of the future."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from convexsched.errors import InvalidProblemError
from convexsched.model.channels.rates import RateFunction
from convexsched.model.drains import Leakage, Load
from convexsched.model.schedule import Schedule
from convexsched.online.simulator.slots import slot_end

Pair = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Now:
    """What a policy knows when it is called: the node's present state and its limits.

    Every number is in SI units. Nothing here depends on a future harvest, packet or gain.
    """

    time: float  #: The present time in seconds.
    #: The state of charge in joules, including a harvest that has just arrived. It is infinite on
    #: mains power.
    battery: float
    queue: float  #: The bits that wait to be sent. It is infinite for an endless backlog.
    gain: float  #: The channel's present power gain, which is 1 without fading.
    flow: float  #: The watts that are being harvested, if the energy is a `~convexsched.Flow`.
    #: A pair (time, bits) for each deadline of the waiting bits, soonest first. A time in the past
    #: is overdue. The pairs cover `~convexsched.MaxDelay`, `~convexsched.Deadlines` and the
    #: deadline of the goal "energy".
    due: Sequence[Pair]
    #: The joules harvested so far. A harvest that arrives at an instant counts after the storage
    #: loss, and at most as the battery's capacity. A flow counts in full.
    harvested: float
    #: The power that sends the most bits per joule at the present gain. It is 0 without circuit
    #: power.
    efficient_power: float
    #: The joules of the harvest that has just arrived, before any loss or overflow.
    harvest: float = 0.0
    recent: float = 0.0  #: The joules of all such harvests in the last ``slot`` seconds.
    load: float = 0.0  #: The watts that the rest of the node is drawing.

    goal: str  #: The goal: "time", "throughput" or "energy".
    deadline: float | None  #: The goal's deadline in seconds, or None.
    slot: float | None  #: The seconds between the regular calls of the policy, or None.
    channel: RateFunction  #: The rate function at a gain of 1.
    battery_capacity: float  #: In joules; infinite if there is no limit.
    peak_power: float  #: In watts; infinite if there is no limit.
    circuit_power: float  #: In watts; zero if there is none.
    storage_efficiency: float  #: The share of the stored energy that the battery keeps.
    buffer_size: float  #: In bits; infinite if there is no limit.
    start: float = 0.0  #: The time at which the first slot starts.
    #: The node's `~convexsched.Load` and `~convexsched.Leakage`, including their future. The node's
    #: designer is assumed to know them.
    drains: tuple[Load | Leakage, ...] = ()

    def rate(self, power: float) -> float:
        """The bits per second that this radiated power sends at the present gain."""
        return float(self.channel.rate(power * self.gain))

    def power(self, rate: float) -> float:
        """The watts that are needed for this rate at the present gain."""
        if rate == 0:
            return 0.0
        if rate == math.inf or self.gain == 0:
            return math.inf
        return float(self.channel.power(rate)) / self.gain


Policy = Callable[[Now], float | Schedule]


def require_now(now: object) -> None:
    """Raise InvalidProblemError if a policy was called with anything but a `Now`."""
    if not isinstance(now, Now):
        raise InvalidProblemError(
            f"a policy is called with a Now, not {type(now).__name__}; "
            "to run one, use simulate(problem, policy)"
        )


def rest_of_slot(now: Now) -> float:
    """Seconds to the end of the present slot. It is an error if the run has no slots."""
    if now.slot is None:
        raise InvalidProblemError("it works in slots; give their length as slot")
    return slot_end(now.time, now.slot, now.start) - now.time


def time_left(now: Now) -> float:
    """Seconds to the goal's deadline."""
    return math.inf if now.deadline is None else now.deadline - now.time


class PendingDeadlines(Sequence[Pair]):
    """`Now.due`: a read-only sequence of (time, bits), for each deadline of the waiting bits.

    They can be very many, so this is a view of the announcer's list, from its ``first`` unmet
    deadline, and no call copies them.
    """

    def __init__(self, announced: list[Pair], first: int, sent: float) -> None:
        # Each pair is a time and the bits in all due by then. The list grows as bits arrive, and
        # only its last pair can change, so that one is kept here.
        self._announced, self._first, self._sent = announced, first, sent
        self._stop, self._last = len(announced), announced[-1]

    def __len__(self) -> int:
        return self._stop - self._first

    def __getitem__(self, index: Any) -> Any:
        place = range(self._first, self._stop)[index]
        return tuple(map(self._pair, place)) if isinstance(place, range) else self._pair(place)

    def __iter__(self) -> Iterator[Pair]:
        return map(self._pair, range(self._first, self._stop))

    def _pair(self, place: int) -> Pair:
        """A deadline's time, and its own unsent bits, from the list's running totals."""
        time, bits = self._last if place == self._stop - 1 else self._announced[place]
        before = self._announced[place - 1][1] if place > self._first else self._sent
        return time, bits - before

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return repr(tuple(self))
