"""Extend a proof that one size is too small to larger sizes, with no solve.

Lagrange multipliers (λ, w) prove a problem infeasible if the dual function, supply less demand, is
negative at them. That value is the proof's *margin*. With the multipliers held fixed, the margin is
a function of the size s, and every s with margin(s) < 0 is too small. So the root of margin(s) is a
lower bound on the least size. See "How it searches" in docs/theory/sizing.md.
"""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

import numpy as np

from convexsched.errors import InfeasibleError
from convexsched.model.events import build_grid
from convexsched.model.grid import Grid
from convexsched.model.limits import is_neutral
from convexsched.model.numerics import suffix_minimum
from convexsched.model.problem import Problem, without_customs
from convexsched.model.validation import LARGEST
from convexsched.proof.duality import Multipliers
from convexsched.proof.goals import EnergyBracket
from convexsched.proof.infeasibility import rule_out_deadlines
from convexsched.proof.multipliers import at_break_even
from convexsched.proof.refutation import Refutation
from convexsched.proof.windows import worst_window
from convexsched.tasks.sizing.parts import BOUNDLESS, Part

Span = tuple[float, float]  #: the lowest and the highest size to consider
RuledOut = tuple[float, Refutation]  #: a size that is too small, and the proof at that size

#: With no lower bound yet, the secant method starts from these shares of the part's typical size.
#: The first stands for zero, which most parts cannot take.
_NEGLIGIBLE, _SECOND_SIZE = 1e-20, 1e-6
#: From a lower bound, its second size is higher by this many times the precision that is asked for.
_FIRST_STEP = 8
#: The finest relative precision: a quarter of it is just above the least that `brentq` accepts.
_FINEST_PRECISION = 4e-15
#: A cap on the secant steps. Stopping early only gives a weaker bound.
_MOST_STEPS = 30
#: In a message, the joules of a harvest that was scaled up to `BOUNDLESS`.
_BOUNDLESS_JOULES = re.compile(r"the \S+e\+[3-9]\d J (harvested by then|that a cycle harvests)")


def extend_proof(
    proof: Refutation, part: Part, deadline: float, span: Span, precision: float
) -> RuledOut | None:
    """The largest size in a span that a proof can be made to rule out, and the proof at that size.

    It is None if no size above the span's lower end is ruled out. ``precision`` is relative.
    """
    if part.key == "max_delay":  # it moves the epochs, to which the multipliers are tied
        return None
    if proof.claim == "load":
        # First the load alone, over all time. Then add each bit at the least that it can cost.
        horizon = deadline if is_neutral(part.problem) else math.inf
        extended = _extend_unchanged(replace(proof, horizon=horizon), part, span, precision)
        span = (extended[0] if extended else span[0], span[1])
        return (
            _extend_worst_window(break_even_candidates, part, deadline, span, precision) or extended
        )

    def own_multipliers(grid: Grid) -> list[Multipliers]:
        return [proof.multipliers_on(grid)]

    # A proof stops at the first deadline that is missed. Its multipliers may rule out larger sizes
    # in a later window, so look over the whole grid first.
    extended = _extend_worst_window(own_multipliers, part, deadline, span, precision)
    return extended or _extend_unchanged(proof, part, span, precision)


def _extend_unchanged(
    proof: Refutation, part: Part, span: Span, precision: float, start: float = 0.0
) -> RuledOut | None:
    """`extend_proof` with the proof's claim and multipliers as they are.

    The search for the root begins at ``start`` if that is given, and else at the span's lower end.
    """
    size = _largest_ruled_out(
        lambda size: proof.margin(part.at(size)), part, start or span[0], span[1], precision
    )
    return (size, replace(proof, problem=part.at(size))) if size > span[0] else None


def _extend_worst_window(
    candidates: Callable[[Grid], list[Multipliers]],
    part: Part,
    deadline: float,
    span: Span,
    precision: float,
) -> RuledOut | None:
    """`extend_proof` with multipliers set to zero outside the window where they prove the most.

    A window is a run of consecutive intervals. At a size that is far too small, the multipliers are
    positive in every window that falls short, and the margin adds up all those shortfalls. Its root
    is then a kind of mean of the sizes that the windows need. The least size is the largest of
    those, so the worst window alone gives a better bound.

    ``candidates`` gives the multipliers to try on a grid.
    """

    @functools.cache
    def windowed(size: float) -> tuple[float, Refutation]:
        """The least margin at this size, over candidates and windows, and the proof that has it."""
        no_multipliers = Refutation(problem := part.at(size), "all", deadline)
        try:
            bracket = EnergyBracket(without_customs(problem), deadline)
        except InfeasibleError:  # a packet comes too late, whatever the size
            return math.inf, no_multipliers
        if bracket.idle:
            return math.inf, no_multipliers
        grid = bracket.trimmed
        with np.errstate(all="ignore"):
            tried = [worst_window(grid, multipliers) for multipliers in candidates(grid)]
        margin, found = min(tried, key=itemgetter(0))
        return margin, Refutation(problem, "all", deadline, grid.start, found.price, found.worth)

    if (
        not (size := _largest_ruled_out(lambda size: windowed(size)[0], part, *span, precision))
        > span[0]
    ):
        return None
    # The margins above only choose the window. The bound itself comes from `Refutation.margin`.
    return _extend_unchanged(windowed(size)[1], part, span, precision, size)


def break_even_candidates(grid: Grid) -> list[Multipliers]:
    """Multipliers under which a bit is worth the least energy that sending it can take.

    The first prices a bit in its own interval, which suits bits that must leave at once. The second
    prices it in the cheapest interval from then on, which suits bits that can wait.
    """
    multipliers = at_break_even(grid)
    return [multipliers, replace(multipliers, worth=suffix_minimum(multipliers.worth))]


def _largest_ruled_out(
    margin_at: Callable[[float], float], part: Part, low: float, high: float, precision: float
) -> float:
    """A size with a negative margin, just below the margin's root if that is under ``high``.

    It is zero if the margin is not negative at ``low``. The root is found by the secant method from
    below. The margin is concave in the size, so an extrapolated secant lies above it, and a step
    does not pass the root. Values are cached, as each one builds a grid.
    """

    @functools.cache
    def margin(size: float) -> float:
        return float(np.nan_to_num(margin_at(size), nan=LARGEST, posinf=LARGEST))

    high, precision = min(high, part.most, LARGEST), max(precision, _FINEST_PRECISION)
    previous = low or _NEGLIGIBLE * part.guess
    if not margin(previous) < 0:
        return 0.0
    size = min(low * (1 + _FIRST_STEP * precision) or _SECOND_SIZE * part.guess, high)
    growth = 2.0  # the factor for a step where the margin does not rise; it is squared each step
    for _ in range(_MOST_STEPS):
        if margin(size) >= 0:
            # The root was passed after all, as by rounding or where the modes make the margin jump.
            # It now lies between the last two sizes.
            from scipy.optimize import brentq

            root_rtol = precision / 4
            root = brentq(
                margin, previous, size, xtol=root_rtol * previous, rtol=root_rtol, disp=False
            )
            size = max(root * (1 - precision), previous)
            return size if margin(size) < 0 else previous
        slope = (margin(size) - margin(previous)) / (size - previous) if size > previous else 0.0
        root = size - margin(size) / slope if slope > 0 else growth * size
        if size >= high or root <= size * (1 + 2 * precision):
            return size
        previous, size = size, min(root * (1 - precision), high)
        growth = min(growth**2, LARGEST)
    return previous


def rule_out_every_size(error: InfeasibleError, part: Part, deadline: float, size: float) -> None:
    """Raise InfeasibleError if the proof that this size is too small holds for all."""
    problem, proofs = part.unlimited(), [error.refutation]
    if part.key == "harvest" and error.refutation is not None:
        proofs.append(_harvest_unpriced(error.refutation, problem))
    for proof in proofs:
        unlimited_error = infeasibility_error(problem, deadline, proof)
        if unlimited_error is None and size >= part.most:  # the size that failed limits nothing
            unlimited_error = error
        if unlimited_error is None:
            continue
        refutation = unlimited_error.refutation
        why = _BOUNDLESS_JOULES.sub("any harvest", str(unlimited_error))
        message = f"no {part.key} would do: however large it is, {why}"
        if part.key == "harvest" and _prices_the_harvest(refutation, part):
            message = f"no harvest would do up to {part.most:.3g} times, at which {unlimited_error}"
        raise InfeasibleError(message, refutation, certified=unlimited_error.certified) from None


def _prices_the_harvest(proof: Refutation | None, part: Part) -> bool:
    """Whether a proof fails for a harvest far beyond the largest that is tried.

    Then it does not show that no harvest would do. That happens if a rate takes, say, 2^1000 watts.
    """
    beyond = part.most * math.sqrt(BOUNDLESS)
    return proof is not None and beyond < LARGEST and not proof.margin(part.at(beyond)) < 0


def infeasibility_error(
    problem: Problem, deadline: float, proof: Refutation | None
) -> InfeasibleError | None:
    """Why a problem's bits cannot all be sent by the deadline, or None if that is not proved here.

    The closed-form tests are tried first, and then the multipliers of ``proof``. Nothing is solved.
    """
    try:
        bracket = EnergyBracket(without_customs(problem), deadline)
        bracket.rule_out()
        if proof is not None and not bracket.idle:
            grid = bracket.trimmed
            rule_out_deadlines(bracket.problem, grid, proof.multipliers_on(grid))
    except InfeasibleError as error:
        return error
    return None


def _harvest_unpriced(proof: Refutation, boundless: Problem) -> Refutation:
    """The proof with λ = 0 wherever a boundless harvest leaves the node energy to spare.

    A solver leaves a tiny λ there. Times `BOUNDLESS` joules, that would swamp the margin.
    """
    grid = build_grid(without_customs(boundless), deadline=proof.horizon)
    multipliers = proof.multipliers_on(grid)
    free_energy = np.minimum(grid.harvested, grid.capacity + grid.inflow) > math.sqrt(BOUNDLESS)
    # With λ = 0 and no bound on the rate, the profit is infinite unless w = 0 too.
    free_bits = (
        free_energy & (grid.gains > 0) & (grid.peak == math.inf) & (grid.mode_powers is None)
    )
    price, worth = (
        np.where(free_energy, 0.0, multipliers.price),
        np.where(free_bits, 0.0, multipliers.worth),
    )
    return replace(proof, times=grid.start, energy_prices=price, bit_worths=worth)
