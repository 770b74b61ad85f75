"""Proofs that no schedule exists, worded so as to name the limit that cannot be met.

Each error carries a `Refutation`: multipliers at which supply is below demand. The simple cases
have them in closed form, and the rest take a solver's. See "The certificate" in
docs/theory/formulation.md.
"""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from convexsched.errors import InfeasibleError, InvalidProblemError
from convexsched.model.arrivals import Arrivals, Flow, joules_before
from convexsched.model.channels.custom_rate import is_custom_rate
from convexsched.model.channels.rates import AWGN, Fading
from convexsched.model.grid import Grid
from convexsched.model.limits import EnergyNeutral, is_neutral
from convexsched.model.numerics import dot
from convexsched.model.problem import Problem, limits
from convexsched.model.tunnels import Cause
from convexsched.proof.duality import (
    ROUNDING,
    Multipliers,
    dual_function,
    missed_deadline,
    not_yet_due,
    profit,
    time_bound,
)
from convexsched.proof.multipliers import admissible
from convexsched.proof.refutation import Refutation
from convexsched.text import seconds, si

_ROUNDING_MARGIN = 1e-12  # a share that is safely above the rounding of a few operations
_SEARCH_MARGIN = 1e-9  # the same for a value that a numerical search has found
_STARTS_EMPTY = (
    " (it starts empty: give a flow initial, or a lump at 0 s; for a node that runs for ever, ask "
    "for energy_neutral)"
)


def require_all_bits(problem: Problem, grid: Grid) -> None:
    """For a goal that delivers every bit: raise unless the grid holds them all."""
    if problem.data is None:
        raise InvalidProblemError(
            "the problem has no data, and an endless backlog never finishes; give it data, or ask "
            "for max_throughput (--deadline)"
        )
    data = problem.data
    for effect in grid.effects_on("arrived"):
        total = data.amounts[data.times < grid.end[-1]].sum()
        if (most := effect.levels[len(grid) - 1]) < total * (1 - _ROUNDING_MARGIN):
            raise InfeasibleError(f"{effect.limit.label} lets only {si(most, 'bit')} be sent")


def rule_out(problem: Problem, grid: Grid) -> None:
    """Raise InfeasibleError if a closed-form bound shows that the bits can never be delivered.

    Even at the most bits per joule, the bits may take more energy than is harvested, than storage
    loss leaves, or than a small battery lets be used after some packet has arrived.
    """
    rule_out_load(problem, grid)
    if not grid.total:
        return
    no_multipliers = Refutation(problem, "all", float(grid.end[-1]))
    if not (per_joule := _most_bits_per_joule(grid)):
        raise InfeasibleError(
            f"{_no_channel(grid)} throughout, so no bit can be sent", no_multipliers
        )

    def constant_proof(start: float) -> Refutation:
        """Zero until ``start``. Then w = 1, and λ is just above the most bits per joule."""
        if grid.first_usable == len(grid):
            return no_multipliers
        on = np.array([0.0, 1.0] if start else [1.0])
        price = on * per_joule * (1 + 2 * ROUNDING)
        return replace(no_multipliers, times=on * start, energy_prices=price, bit_worths=on)

    # On a Shannon curve with no circuit power, the most bits per joule is only a limit as p → 0.
    # So there it is infeasible to need exactly the energy that there is.
    margin = 1.0 if isinstance(grid.channel, AWGN) and not grid.circuit else 1 + _ROUNDING_MARGIN
    needed, energy = grid.total / per_joule, _harvested(problem, grid.end[-1])
    if needed >= energy * margin:
        raise InfeasibleError(
            f"{_cause(grid, 'too little energy')}: {si(grid.total, 'bit')} take more than "
            f"{_joules(needed)} however slowly they are sent, and {_joules(energy)} is "
            f"harvested{_by(grid)}",
            constant_proof(0.0),
        )
    if isinstance(problem.energy, Arrivals) and needed >= grid.charge_efficiency * energy * margin:
        raise InfeasibleError(
            f"{_cause(grid, 'too little energy is kept')}: {si(grid.total, 'bit')} take more than "
            f"{_joules(needed)}, and with {_given(grid, 'charge_efficiency')} the battery keeps "
            f"{_joules(grid.charge_efficiency * energy)}",
            constant_proof(0.0),
        )
    if grid.first_usable == len(grid):
        cause = f"{_no_channel(grid)} from when energy and data have arrived"
        if grid.max_charge is not None:
            cause = (
                f"no energy is left when a bit could be sent{_limits_needed(no_multipliers, grid)}"
            )
        raise InfeasibleError(cause, no_multipliers)
    rule_out_early_deadline(problem, grid)
    if grid.capacity < math.inf and grid.flow is None:
        # The bits that arrive from each packet on have one battery, and the later harvests.
        opens = np.flatnonzero(grid.packets[: grid.last_packet + 1])
        bits = np.cumsum(grid.packets[opens][::-1])[::-1]
        # Summed from the end, since a difference of running sums could lose a small remainder.
        after = np.add.reduceat(np.append(grid.harvest, 0.0), opens + 1)
        later = np.cumsum(after[::-1])[::-1]
        usable = np.minimum(grid.harvested[opens], grid.capacity) + later
        if (short := np.flatnonzero(bits / per_joule >= usable * margin)).size:
            k = short[-1]
            raise InfeasibleError(
                f"the battery is too small: the {si(bits[k], 'bit')} that arrive from "
                f"{si(grid.start[opens[k]], 's', 10)} on take more than "
                f"{_joules(bits[k] / per_joule)}, and with {_given(grid, 'capacity')} "
                f"at most {_joules(usable[k])} can be used from then",
                constant_proof(float(grid.start[opens[k]])),
            )


def _most_bits_per_joule(grid: Grid) -> float:
    """An upper bound on the bits that a joule drawn can carry, at any time."""
    if not grid.sendable.any():
        return 0.0
    if not grid.capacity:  # the flow caps the power, so the best gain need not be the best time
        return math.inf if is_custom_rate(grid.channel) else float(grid.efficiency.max())
    best = 0 if grid.gain is None else int(np.argmax(grid.gain))
    part = replace(grid.part(best, best + 1), flow=None)
    if not (is_custom_rate(grid.channel) and grid.circuit):
        return float(part.efficiency[0])
    # For a custom rate the efficiency comes from a search. It is an upper bound if, as a price
    # with w = 1, it leaves no profit.
    found = part.efficiency * (1 + _SEARCH_MARGIN)
    return math.inf if profit(part, found, np.ones(1))[0] else float(found[0])


def _no_channel(grid: Grid) -> str:
    """Why the radio cannot send even with energy and data, in words for a message."""
    # With no battery the flow caps the power too, but it is not to blame if the peak alone would.
    if not grid.capacity and replace(grid, capacity=math.inf).sendable.any():
        return "with no battery, the flow is too weak for the radio"
    if grid.mode_powers is not None and grid.peak < math.inf:
        return f"no mode can be used within {_given(grid, 'peak')}"
    return "the channel's gain is zero"


def rule_out_load(problem: Problem, grid: Grid) -> None:
    """Raise InfeasibleError if the load cannot be served even with the radio silent."""
    whole = grid.uncut if grid.cycle is None else grid
    if whole is None or whole.max_charge is None or whole.rounding_bound is None:
        return
    if not (empty := whole.max_charge + whole.rounding_bound < 0).any():
        return
    load = whole.effects_on("load")[0].limit
    if grid.cycle is not None:
        proof = Refutation(problem, "load", period := float(grid.end[-1]))
        shortfall = (
            f", even if nothing is sent: the {_joules(dot(grid.loads, grid.length))} that it draws "
            f"in each cycle of {seconds(period)} cannot be served with the "
            f"{_joules(_harvested(problem, period))} that a cycle harvests"
        )
        raise InfeasibleError(
            f"the harvest cannot sustain {load.label}",
            proof,
            lambda: _shortfall_in_cycle(proof, grid, shortfall, load),
        )
    k = int(np.argmax(empty))
    found = Refutation(problem, "load", float(whole.end[k]))
    time = whole.start[k]  # to which is added how long the opening charge lasts
    if whole.charging[k] < 0:
        time += max(whole.opening(k), 0.0) / -whole.charging[k]
    raise InfeasibleError(
        f"the battery runs out under {load.label} at {seconds(time)}, even if nothing is sent"
        + ("" if time else _STARTS_EMPTY),
        found,
        lambda: _limits_needed(found, whole, load),
    )


def rule_out_early_deadline(problem: Problem, grid: Grid) -> None:
    """Raise InfeasibleError if bits fall due before anything can be sent, or before they arrive."""
    if grid.due is None:
        return
    silent = np.arange(len(grid)) < grid.first_sending
    if (missed := np.where(silent, grid.due > 0, grid.due > grid.arrived)).any():
        raise _deadline_error(problem, grid, int(np.argmax(missed)))


def rule_out_deadlines(problem: Problem, trimmed: Grid, multipliers: Multipliers) -> None:
    """Raise InfeasibleError if these multipliers prove that a deadline cannot be met."""
    if trimmed.cycle is not None and trimmed.due is not None:
        waived = not_yet_due(trimmed, multipliers.worth)[-1]
        if dual_function(trimmed, multipliers) + waived < 0:
            raise _cycle_error(problem, trimmed, multipliers)
    if (interval := missed_deadline(trimmed, multipliers)) is not None:
        raise _deadline_error(problem, trimmed, interval, multipliers)


def rule_out_forever(problem: Problem, trimmed: Grid, multipliers: Multipliers) -> None:
    """Raise InfeasibleError if a finite horizon's multipliers prove that no horizon is enough.

    They are extended to the endless last interval, where the price is raised until the profit is
    zero. If supply is then still below demand, it stays so for ever.
    """
    multipliers = multipliers.padded(len(trimmed))
    rule_out_deadlines(problem, trimmed, multipliers)
    last = trimmed.part(len(trimmed) - 1, len(trimmed))
    per_joule = float(last.efficiency[0]) if last.sendable[0] else 0.0
    if per_joule == math.inf or (trimmed.mains and per_joule > 0):
        return
    price, worth = multipliers.price.copy(), multipliers.worth
    price[-1] = max(price[-1], worth[-1] * per_joule * (1 + _ROUNDING_MARGIN))
    for found in (multipliers, admissible(trimmed, price, worth)):
        if time_bound(trimmed, found) == math.inf:
            break
    else:
        return
    proof = Refutation(problem, "all", math.inf, trimmed.start, found.price, found.worth)
    energy, bits = _harvested(problem, math.inf), si(trimmed.total, "bit")
    cause, source = "too little energy", f"the {_joules(energy)} harvested"
    context = _limits_needed(proof, trimmed)
    if trimmed.mains:
        cause, source = f"{_no_channel(trimmed)} from some time on", "even mains power"
    elif trimmed.capacity < energy and _given(trimmed, "capacity") in context:
        cause = "the battery is too small or the energy too little"
    raise InfeasibleError(
        f"{cause}: {source} cannot carry {bits} however long it takes{context}", proof
    )


def _deadline_error(
    problem: Problem, grid: Grid, interval: int, multipliers: Multipliers | None = None
) -> InfeasibleError:
    """The error for the bits due as this interval ends, in the name of the limit that asks most."""
    assert grid.due is not None
    deadline, bits = float(grid.end[interval]), float(grid.due[interval])
    limit = max(grid.effects_on("due"), key=lambda effect: effect.level_at(deadline)).limit
    proof = Refutation(problem, "all" if _of_goal(problem, limit) else "due", deadline)
    if multipliers is not None:
        times, price, worth = grid.start[: len(multipliers)], multipliers.price, multipliers.worth
        proof = replace(proof, times=times, energy_prices=price, bit_worths=worth)
    source = f"with the {_joules(_harvested(problem, deadline))} harvested by then"
    if grid.cycle is not None:
        source = "on any charge that a cycle can sustain"
        proof = _over_the_cycle(proof, grid, interval, multipliers)
    return InfeasibleError(
        f"{limit.label} cannot be met: {limit.missed(problem, deadline, bits)} "
        f"{'on mains power' if grid.mains else source}",
        proof,
        lambda: _limits_needed(proof, grid, limit),
    )


def _over_the_cycle(
    proof: Refutation, grid: Grid, interval: int, multipliers: Multipliers | None
) -> Refutation:
    """A proof that ends with this interval, with zero multipliers from there to the cycle's end.

    Without multipliers, bits are due before any can be sent. A worth of 1 up to then shows that.
    """
    within = np.arange(len(grid)) <= interval
    found = multipliers or Multipliers(np.zeros(len(grid)), np.ones(len(grid)))
    return replace(
        proof,
        horizon=float(grid.end[-1]),
        times=grid.start,
        energy_prices=found.price * within,
        bit_worths=found.worth * within,
    )


def _cycle_error(problem: Problem, grid: Grid, multipliers: Multipliers) -> InfeasibleError:
    """The error for multipliers that rule out a cycle as a whole."""
    period, price, worth = float(grid.end[-1]), multipliers.price, multipliers.worth
    all_due = any(_of_goal(problem, effect.limit) for effect in grid.effects_on("due"))
    proof = Refutation(problem, "all" if all_due else "due", period, grid.start, price, worth)
    # If bits would be late with joules for free, the harvest is not to blame. Free joules would
    # earn without end on a solver's noise in w, where nothing else limits the rate.
    free = np.zeros(len(grid))
    for_free = Multipliers(free, np.where(profit(grid, free, worth) < math.inf, worth, 0.0))
    if (interval := missed_deadline(grid, for_free)) is not None:
        error = _deadline_error(problem, grid, interval, for_free)
        error.refutation = proof  # it holds for more problems, which a search for a size needs
        return error
    shortfall = (
        f": the {si(grid.dues[-1], 'bit')} due in each cycle of {seconds(period)} cannot be sent "
        f"with the {_joules(_harvested(problem, period))} that a cycle harvests"
    )
    return InfeasibleError(
        "the harvest cannot sustain the traffic",
        proof,
        lambda: _shortfall_in_cycle(proof, grid, shortfall),
    )


def _shortfall_in_cycle(
    proof: Refutation, grid: Grid, shortfall: str, named: Cause | None = None
) -> str:
    """What follows "the harvest cannot sustain ...": the shortfall, and the limits in the proof.

    If the proof needs the battery's capacity, the battery may be to blame and not the harvest.
    """
    needed = _limits_needed(proof, grid, named)
    if grid.capacity < math.inf and _given(grid, "capacity") in needed:
        advice = "The same harvest may do with a larger battery"
        return f" with this battery{shortfall}{needed}. {advice}"
    return shortfall + needed


def _of_goal(problem: Problem, limit: Cause) -> bool:
    """Whether a limit is the goal's own deadline, and none of the problem's."""
    return not any(limit is item for item in problem.constraints)


def _cause(grid: Grid, words: str) -> str:
    """How a message about a lack of energy begins: with these words, unless there is a cycle."""
    return words if grid.cycle is None else "the harvest cannot sustain the traffic"


def _harvested(problem: Problem, time: float) -> float:
    """The joules that arrive before a time, with no loss taken off; inf on mains power."""
    if isinstance(energy := problem.energy, Flow) and is_neutral(problem):
        energy = Flow(energy.times, energy.powers)  # without its initial charge
    return math.inf if energy is None else joules_before(energy, time)


def _by(grid: Grid) -> str:
    """The words " by the deadline ...", if the grid has one."""
    return f" by the deadline {si(grid.end[-1], 's', 10)}" if grid.end[-1] < math.inf else ""


def _given(grid: Grid, field: str) -> str:
    """The label of the limit that sets the least value for this field of the grid."""
    return min((effect.limit for effect in grid.effects_on(field)), key=attrgetter("value")).label


def _limits_needed(proof: Refutation, grid: Grid, named: Cause | None = None) -> str:
    """The end of a message: the limits that a proof needs, beside the one already ``named``.

    This is a deletion filter. Each limit is taken out in turn, and stays out if the same
    multipliers still prove infeasibility. Fading is needed if the proof fails at a constant best
    gain.
    """
    problem, names = proof.problem, []
    for limit in limits(problem):
        if limit is named or not any(effect.limit is limit for effect in grid.effects):
            continue
        if isinstance(limit, EnergyNeutral):  # without it the problem is another, and no easier
            continue
        others = tuple(item for item in problem.constraints if item is not limit)
        relaxed = replace(problem, constraints=others)
        if proof.margin(relaxed) < 0:
            problem = relaxed
        else:
            names.append(limit.label)
    if isinstance(fading := problem.channel, Fading):
        steady = Fading.over(fading.channel, [0.0], [fading.gains.max()])
        if not proof.margin(replace(problem, channel=steady)) < 0:
            names.append("the channel's fading")
    return f", given {' and '.join(dict.fromkeys(names))}" if names else ""


def _joules(value: float) -> str:
    return f"{value:.6g} J"
