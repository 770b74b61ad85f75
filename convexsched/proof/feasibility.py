"""Primal feasibility: does a replayed schedule keep every rule, and when is its last bit sent?

See "What a replay forgives" in docs/theory/formulation.md for the tolerances.
"""

import math
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from convexsched.model.grid import Grid
from convexsched.model.numerics import SUM_ROUNDING, Array, Indices, Mask, running_sum
from convexsched.proof.replay import Ledger, Replay
from convexsched.text import count, si

#: The relative slack in any built-in rule that our own schedules are allowed: rounding, no more.
REPLAY_TOLERANCE = 1e-12
#: A deadline's tolerance is a share of all the bits so far, in which a small packet could vanish
#: after a huge one. So the bits of each busy period of the queue must also leave to this share.
PACKET_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Violation:
    """The first point at which a schedule breaks one constraint."""

    rule: str  #: The name of the constraint.
    time: float  #: The time of the violation, in seconds.
    amount: float  #: The size of the violation, in the constraint's SI unit.
    message: str  #: A sentence that describes the violation.

    def __str__(self) -> str:
        return f"{self.rule}: {self.message}"


def first_breach(
    rule: str, times: Array, excess: Array, allowed: Array | float, unit: str, wording: str
) -> list[Violation]:
    """A list with a violation for the first excess beyond what is allowed, or else an empty one.

    ``wording`` is the message, with places for the {time} and the {amount}.
    """
    within = excess <= allowed  # a NaN is a breach
    if within.all():
        return []
    index = int(np.argmin(within))
    time, amount = float(times[index]), float(excess[index])
    message = wording.format(time=si(time, "s", 10), amount=si(amount, unit))
    if more := len(within) - int(within.sum()) - 1:
        message += f"; the same holds at {count(more, 'later time')}"
    return [Violation(rule, time, amount, message)]


def overdrafts(run: Replay, tolerance: float) -> list[Violation]:
    """Breaches of energy causality: times at which the state of charge is below zero."""
    grid = run.grid
    if grid.keeps_all and (run.used <= grid.harvested).all():
        return []
    # Few levels are negative, so the tolerance is worked out only for those.
    ledger = run.ledger
    overdrawn = np.flatnonzero(~(ledger.level >= 0))
    if not overdrawn.size:
        return []
    allowed = _allowed_overdraft(ledger, grid.capacity, tolerance, overdrawn)
    found, who = [], "it and the load have" if grid.has_load else "it has"
    for rule, chosen in _intervals_by_rule(
        grid, "harvested", overdrawn, "energy causality"
    ).items():
        what = "was available" if rule == "energy causality" else "it may"
        found += first_breach(
            rule,
            ledger.times[overdrawn[chosen]],
            -ledger.level[overdrawn[chosen]],
            allowed[chosen],
            "J",
            f"by {{time}} {who} used {{amount}} more than {what}",
        )
    return found


def _allowed_overdraft(ledger: Ledger, capacity: float, tolerance: float, at: Indices) -> Array:
    """The joules by which the battery may be below zero at some of the ledger's times."""
    if (pieces := ledger.pieces) is None:
        harvested = ledger.harvested[at]  # the grid has clipped each lump to the capacity
        return tolerance * np.minimum(harvested, capacity) + SUM_ROUNDING * harvested
    # A flow can be used without being stored, so a share of the capacity would mean nothing here.
    # Instead the battery is run again with the radio and the load drawing less by the tolerance,
    # and the charge that this gains is allowed. The gain leaks and spills like any other energy,
    # so a larger harvest cannot enlarge it.
    relaxed, rounding = pieces.relaxed(tolerance).levels()
    return (relaxed + rounding - ledger.level)[at]


def _ends_emptier(run: Replay, tolerance: float) -> list[Violation]:
    """The breach of energy neutrality: the least charge that lasts a cycle does not come round."""
    if (cycle := run.grid.cycle) is None or (pieces := run.ledger.pieces) is None:
        return []
    if (left := float(run.ledger.level[-1])) >= pieces.carried:
        return []
    relaxed = pieces.relaxed(tolerance).from_least_charge()
    level, rounding = relaxed.levels()
    if (level + rounding)[-1] >= relaxed.carried:
        return []
    lacking = cycle.closing * (pieces.carried - left)
    message = (
        f"the battery ends {si(lacking, 'J')} emptier than the {si(run.initial, 'J')} that it must "
        "begin with"
    )
    return [Violation("energy neutral", float(run.grid.end[-1]), lacking, message)]


def _intervals_by_rule(
    grid: Grid, field: str, intervals: Indices, causality: str
) -> dict[str, Mask]:
    """For each rule's name, a mask of those ``intervals`` in which it sets the curve ``field``.

    A limit may have lowered the curve "harvested" or "arrived". A breach there is that limit's, and
    any other goes by the name ``causality``.
    """
    rest = np.ones(len(intervals), dtype=bool)
    blamed: dict[str, Mask] = {}
    for effect in grid.effects_on(field):
        chosen = rest & (effect.levels[intervals] == getattr(grid, field)[intervals])
        blamed[effect.rule] = chosen | blamed.get(effect.rule, False)
        rest = rest & ~chosen
    return {causality: rest, **blamed}


def broken_rules(run: Replay, tolerance: float, causal: int) -> list[Violation]:
    """Breaches of energy causality or neutrality, data causality, the peak and the deadlines.

    Data causality is checked only in the first ``causal`` intervals. For a completion time it need
    not hold after the last packet, as a schedule that could carry more has simply finished.
    """
    return [
        *(overdrafts(run, tolerance) or _ends_emptier(run, tolerance)),
        *_early_bits(run, tolerance, causal),
        *_above_peak(run, tolerance),
        *_late_bits(run, tolerance),
    ]


def _early_bits(run: Replay, tolerance: float, causal: int) -> list[Violation]:
    """Breaches of data causality, S_k ≤ A_k, in the first ``causal`` intervals."""
    grid, found = run.grid, []
    early = np.flatnonzero(~(run.sent[:causal] <= grid.arrived[:causal]))
    for rule, chosen in _intervals_by_rule(grid, "arrived", early, "data causality").items():
        what = "has arrived" if rule == "data causality" else "it may"
        wording, k = "by {time} it has sent {amount} more than " + what, early[chosen]
        excess, allowed = run.sent[k] - grid.arrived[k], tolerance * grid.arrived[k]
        found += first_breach(rule, grid.end[k], excess, allowed, "bit", wording)
    return found


def _above_peak(run: Replay, tolerance: float) -> list[Violation]:
    """Breaches of p ≤ peak, in the name of the limit that sets the lowest peak."""
    grid, schedule = run.grid, run.schedule
    if not (peaks := grid.effects_on("peak")):
        return []
    return first_breach(
        min(peaks, key=lambda effect: effect.limit.value).rule,
        schedule.times,
        schedule.powers - grid.peak,
        tolerance * grid.peak,
        "W",
        "from {time} it radiates {amount} above the peak",
    )


def _late_bits(run: Replay, tolerance: float) -> list[Violation]:
    """Breaches of the deadlines, S_k ≥ D_k: the earliest one of each rule."""
    grid = run.grid
    if not (deadlines := grid.effects_on("due")):
        return []
    late: dict[str, Violation] = {}
    most = _most_sent(run.sent, grid.arrived, tolerance)
    wording = "at the deadline {time}, {amount} due is still unsent"
    for effect in deadlines:
        due = effect.levels[: np.searchsorted(effect.ends, grid.end[-1], side="right")]
        unsent, allowed = due - run.sent[: len(due)], tolerance * due
        # Bits that would be late even at slightly higher rates get no tolerance. Otherwise the
        # tolerance on a huge packet could hide that a small one after it is never sent.
        lacking = np.minimum(due, grid.arrived[: len(due)]) - most[: len(due)]
        unsent = np.where(lacking > 0, np.maximum(unsent, lacking), unsent)
        allowed[lacking > 0] = 0.0
        for breach in first_breach(effect.rule, grid.end, unsent, allowed, "bit", wording):
            late[breach.rule] = min(late.get(breach.rule, breach), breach, key=attrgetter("time"))
    return list(late.values())


def _most_sent(sent: Array, arrived: Array, tolerance: float) -> Array:
    """The bits sent by each interval's end if every rate were higher by `PACKET_TOLERANCE`.

    A queue that runs empty wastes the extra rate. So the tolerance that a huge packet earns cannot
    hide a small packet that is late afterwards.
    """
    faster = sent * (1 + max(tolerance, PACKET_TOLERANCE))
    unused = np.maximum.accumulate(np.maximum(faster - arrived, 0.0))
    return faster * (1 + SUM_ROUNDING) - unused


def completion(run: Replay, grid: Grid, tolerance: float) -> tuple[float, float]:
    """When the last bit of the whole ``grid`` leaves, and how many bits are left unsent.

    That is (the time, 0) if the schedule finishes, and (inf, the bits) if it does not.
    """
    if grid.total == 0:
        return 0.0, 0.0
    last = grid.last_packet
    times, rates = run.steps
    if last >= len(run.grid) or times[-1] == 0:
        return math.inf, max(grid.total - float(run.sent[-1]), float(grid.packets[last]))
    # Count from the last packet's arrival, or a small one would vanish in the total's tolerance.
    waiting = forgiven = 0.0
    if last:
        arrived, sent = float(grid.arrived[last - 1]), float(run.sent[last - 1])
        most = float(_most_sent(run.sent[:last], grid.arrived[:last], tolerance)[-1])
        waiting = max(arrived - min(sent, most), 0.0)
        forgiven = min(waiting, tolerance * grid.total, max(most - sent, 0.0))
    # From that arrival on, ``owed`` bits must leave, of which ``slack`` may be missing.
    owed = waiting + float(grid.packets[last])
    slack = tolerance * owed + forgiven
    # The bits that each segment of constant rate carries from then on.
    first = int(np.searchsorted(times, grid.start[last], side="right")) - 1
    bits = np.diff(times[first:])
    bits[0] = times[first + 1] - grid.start[last]
    bits *= rates[first:]
    excess = float(bits.sum()) - owed
    if not excess >= -slack:
        return math.inf, -excess
    # Find the segment in which the last bit leaves, and go back from its end by the excess.
    final = len(bits) - 1
    if excess - bits[final] >= -slack:  # the schedule goes on after that segment
        sums = running_sum(bits)
        final = min(int(np.searchsorted(sums, owed - slack)), final)
        excess = float(sums[final]) - owed
    end = float(times[first + final + 1])
    return end - excess / float(rates[first + final]) if excess > slack else end, 0.0


def check(run: Replay, grid: Grid, tolerance: float) -> tuple[float, list[Violation]]:
    """The completion time and the violations of a schedule that must deliver every bit."""
    # Data causality holds only before the last packet. To carry more after it is to have finished.
    found = broken_rules(run, tolerance, grid.last_packet if grid.total else 0)
    finish, unsent = unfinished(run, grid, tolerance)
    return finish, found + unsent


def unfinished(run: Replay, grid: Grid, tolerance: float) -> tuple[float, list[Violation]]:
    """(The completion time, no violations), or else (inf, the violation that bits are unsent)."""
    finish, unsent = completion(run, grid, tolerance)
    if finish < math.inf:
        return finish, []
    end = float(run.schedule.times[-1])
    message = f"it ends at {si(end, 's', 10)} with {si(unsent, 'bit')} unsent"
    return finish, [Violation("completion", end, unsent, message)]
