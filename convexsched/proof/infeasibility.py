"""Proofs that no schedule exists, worded so as to name the limit that cannot be met."""

import math
from operator import attrgetter

import numpy as np

from convexsched.errors import InfeasibleError, InvalidProblemError
from convexsched.model.arrivals import joules_before
from convexsched.model.grid import Grid
from convexsched.model.limits import Limit
from convexsched.model.problem import Problem
from convexsched.proof.duality import Multipliers, missed_deadline, time_bound
from convexsched.proof.multipliers import admissible
from convexsched.text import si


def require_all_bits(problem: Problem, grid: Grid) -> None:
    """For a goal that delivers every bit: raise unless the grid holds them all."""
    if problem.data is None:
        raise InvalidProblemError(
            "the problem has no data, and an endless backlog never finishes; give it data, or ask "
            "for max_throughput (--deadline)"
        )
    for effect in grid.effects_on("arrived"):
        if (most := effect.levels[len(grid) - 1]) < problem.data.total * (1 - 1e-12):
            raise InfeasibleError(f"{effect.limit.label} lets only {si(most, 'bit')} be sent")


def rule_out(problem: Problem, grid: Grid) -> None:
    """Raise InfeasibleError if a closed-form bound shows that the bits can never be delivered."""
    if not grid.total:
        return
    best = 0 if grid.gain is None else int(np.argmax(grid.gain))
    per_joule = float(grid.part(best, best + 1).efficiency[0])
    if per_joule == 0:
        raise InfeasibleError("the channel's gain is zero throughout, so no bit can be sent")
    # Without circuit power the best bits per joule is a limit that is never reached.
    slack = 1 + 1e-12 if grid.circuit else 1.0
    needed, energy = grid.total / per_joule, _harvested(problem, grid.end[-1])
    if needed >= energy * slack:
        raise InfeasibleError(
            f"too little energy: {si(grid.total, 'bit')} take more than {_joules(needed)} however "
            f"slowly they are sent, and {_joules(energy)} is harvested{_by(grid)}"
        )
    if grid.flow is None and needed >= grid.kept * energy * slack:
        raise InfeasibleError(
            f"too little energy is kept: {si(grid.total, 'bit')} take more than {_joules(needed)}, "
            f"and with {_given(grid, 'kept')} the battery keeps {_joules(grid.kept * energy)}"
        )
    if grid.first_usable == len(grid):
        raise InfeasibleError("the channel's gain is zero from when energy and data have arrived")
    rule_out_early_deadline(problem, grid)
    if grid.capacity < math.inf and grid.flow is None:
        opens = np.flatnonzero(grid.packets[: grid.last_packet + 1])
        bits = np.cumsum(grid.packets[opens][::-1])[::-1]
        # Summed from the end, since a difference of running sums could lose a small remainder.
        after = np.add.reduceat(np.append(grid.harvest, 0.0), opens + 1)
        later = np.cumsum(after[::-1])[::-1]
        usable = np.minimum(grid.harvested[opens], grid.capacity) + later
        if (short := np.flatnonzero(bits / per_joule >= usable * slack)).size:
            k = short[-1]
            raise InfeasibleError(
                f"the battery is too small: the {si(bits[k], 'bit')} that arrive from "
                f"{si(grid.start[opens[k]], 's', 10)} on take more than "
                f"{_joules(bits[k] / per_joule)}, and with {_given(grid, 'capacity')} "
                f"at most {_joules(usable[k])} can be used from then"
            )


def rule_out_early_deadline(problem: Problem, grid: Grid) -> None:
    """Raise InfeasibleError if bits fall due before anything can be sent, or may be."""
    if grid.due is None:
        return
    silent = np.arange(len(grid)) < grid.first_usable
    if (missed := np.where(silent, grid.due > 0, grid.due > grid.arrived)).any():
        raise _deadline_error(problem, grid, int(np.argmax(missed)))


def rule_out_deadlines(problem: Problem, trimmed: Grid, multipliers: Multipliers) -> None:
    """Raise InfeasibleError if these multipliers prove that a deadline cannot be met."""
    if (interval := missed_deadline(trimmed, multipliers)) is not None:
        raise _deadline_error(problem, trimmed, interval)


def rule_out_forever(problem: Problem, trimmed: Grid, multipliers: Multipliers) -> None:
    """Raise InfeasibleError if these multipliers, adapted to an endless horizon, still hold."""
    multipliers = multipliers.padded(len(trimmed))
    rule_out_deadlines(problem, trimmed, multipliers)
    per_joule = float(trimmed.part(len(trimmed) - 1, len(trimmed)).efficiency[0])
    if per_joule == math.inf or (trimmed.mains and per_joule > 0):
        return
    price, worth = multipliers.price.copy(), multipliers.worth
    price[-1] = max(price[-1], worth[-1] * per_joule * (1 + 1e-12))  # endless time earns nothing
    if (
        max(time_bound(trimmed, x) for x in (multipliers, admissible(trimmed, price, worth)))
        < math.inf
    ):
        return
    energy, bits = _harvested(problem, math.inf), si(trimmed.total, "bit")
    cause, source = "too little energy", f"the {_joules(energy)} harvested"
    if trimmed.mains:
        cause, source = "the channel's gain is zero from some time on", "even mains power"
    elif trimmed.capacity < energy:
        cause = "the battery is too small or the energy too little"
    raise InfeasibleError(
        f"{cause}: {source} cannot carry {bits} however long it takes{_context(trimmed)}"
    )


def _deadline_error(problem: Problem, grid: Grid, interval: int) -> InfeasibleError:
    assert grid.due is not None
    deadline, bits = float(grid.end[interval]), float(grid.due[interval])
    limit = max(grid.effects_on("due"), key=lambda effect: effect.level_at(deadline)).limit
    source = f"with the {_joules(_harvested(problem, deadline))} harvested by then"
    return InfeasibleError(
        f"{limit.label} cannot be met: {limit.missed(problem, deadline, bits)} "
        f"{'on mains power' if grid.mains else source}{_context(grid, limit)}"
    )


def _harvested(problem: Problem, time: float) -> float:
    return math.inf if problem.energy is None else joules_before(problem.energy, time)


def _by(grid: Grid) -> str:
    return f" by the deadline {si(grid.end[-1], 's', 10)}" if grid.end[-1] < math.inf else ""


def _given(grid: Grid, field: str) -> str:
    return min((effect.limit for effect in grid.effects_on(field)), key=attrgetter("value")).label


def _context(grid: Grid, named: Limit | None = None) -> str:
    """The other limits that may have a part in it."""
    names = [effect.limit.label for effect in grid.effects if effect.limit is not named]
    names += ["the channel's fading"] * (grid.gain is not None)
    return f", given {' and '.join(dict.fromkeys(names))}" if names else ""


def _joules(value: float) -> str:
    return f"{value:.6g} J"
