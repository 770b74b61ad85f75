"""What a proof that one size is too small says of other sizes, with no solve."""

import functools
import math
from dataclasses import replace

import numpy as np

from convexsched.errors import InfeasibleError
from convexsched.model.events import build_grid
from convexsched.model.problem import Problem, without_customs
from convexsched.model.validation import LARGEST
from convexsched.proof.duality import Multipliers
from convexsched.proof.goals import EnergyBracket
from convexsched.proof.infeasibility import rule_out_deadlines
from convexsched.proof.refutation import Refutation
from convexsched.tasks.sizing.parts import BOUNDLESS, Part, size_text

_NEGLIGIBLE = 1e-20  # of a part's typical size


def stretched(
    proof: Refutation, part: Part, deadline: float, span: tuple[float, float], precision: float
) -> tuple[float, Refutation] | None:
    """The largest size in a span that these multipliers rule out, and the proof at that size."""
    if part.key == "max_delay":
        return None
    # A proof names the first thing that fails. Its multipliers may tell of worse to come.
    whole = replace(proof, claim="all", horizon=deadline)
    if proof.claim == "load":
        whole = replace(proof, horizon=math.inf)
    for one in (whole, proof):
        if (size := _reach(one, part, *span, precision)) > span[0]:
            return size, replace(one, problem=part.at(size))
    return None


def _reach(proof: Refutation, part: Part, low: float, top: float, precision: float) -> float:
    """A size just below that at which the proof's margin reaches zero; or else zero."""
    from scipy.optimize import brentq

    @functools.cache
    def margin(size: float) -> float:
        return float(np.nan_to_num(proof.margin(part.at(size)), nan=LARGEST, posinf=LARGEST))

    top = min(top, part.most, LARGEST)
    low, high, growth = low or _NEGLIGIBLE * part.guess, min(3 * low or part.guess, top), 4.0
    if not margin(low) < 0:
        return 0.0
    while margin(high) < 0 and high < top:
        low, high, growth = high, min(growth * high, top), growth * growth
    if margin(high) >= 0:
        precision = max(precision, 4e-15)
        high = brentq(margin, low, high, xtol=precision / 4 * low, rtol=precision / 4, disp=False)
    size = high * (1 - precision)
    return size if size > low and margin(size) < 0 else 0.0


def rule_out_every_size(error: InfeasibleError, part: Part, deadline: float, size: float) -> None:
    """Raise InfeasibleError if the proof that this size is too small holds for all."""
    problem, proofs = part.unlimited(), [error.refutation]
    if part.key == "harvest" and error.refutation is not None:
        proofs.append(_harvest_unpriced(error.refutation, problem))
    for proof in proofs:
        if found := refusal(problem, deadline, proof) or (size >= part.most and error):
            why = f"even with no limit on it, {found}"
            if part.key == "harvest":
                why = f"at {size_text(part.key, size)}, {error}; and no larger factor helps"
            raise InfeasibleError(f"no {part.key} would do: {why}", found.refutation) from None


def refusal(problem: Problem, deadline: float, proof: Refutation | None) -> InfeasibleError | None:
    """The error that a closed form, or else these multipliers, prove for a problem."""
    try:
        bracket = EnergyBracket(without_customs(problem), deadline)
        bracket.rule_out()
        if proof is not None and not bracket.idle:
            grid, found = bracket.trimmed, Multipliers(proof.energy_prices, proof.bit_worths)
            rule_out_deadlines(bracket.problem, grid, found.at(proof.times, grid.start))
    except InfeasibleError as error:
        return error
    return None


def _harvest_unpriced(proof: Refutation, boundless: Problem) -> Refutation:
    """The proof with no price where a boundless harvest would make a solver's noise count."""
    grid = build_grid(without_customs(boundless))
    found = Multipliers(proof.energy_prices, proof.bit_worths).at(proof.times, grid.start)
    free = np.minimum(grid.harvested, grid.capacity + grid.inflow) > math.sqrt(BOUNDLESS)
    # Free energy sends any number of bits, unless the radio has a limit of its own.
    endless = free & (grid.gains > 0) & (grid.peak == math.inf) & (grid.mode_powers is None)
    price, worth = np.where(free, 0.0, found.price), np.where(endless, 0.0, found.worth)
    return replace(proof, times=grid.start, energy_prices=price, bit_worths=worth)
