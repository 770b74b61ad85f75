"""Whether a size rests on the battery's first charge, so that the node could not run for ever."""

from contextlib import suppress

import numpy as np

from convexsched.errors import ConvexSchedError
from convexsched.model.grid import Grid
from convexsched.model.limits import EnergyNeutral, is_neutral, with_limits
from convexsched.proof.replay import Replay
from convexsched.proof.windows import worst_window
from convexsched.tasks.results import first_charge
from convexsched.tasks.sizing.proofs import break_even_candidates
from convexsched.tasks.sizing.results import NEUTRAL_ADVICE
from convexsched.tasks.sizing.search import SizeSearch
from convexsched.text import si


def first_charge_spent(search: SizeSearch, run: Replay) -> float:
    """The joules of a flow's initial charge that a finished search's schedule does not put back.

    It is zero if the size does not rest on them, as it would also do for an energy-neutral node.
    """
    problem = search.part.at(search.high)
    if is_neutral(problem) or not (initial := first_charge(problem, run)):
        return 0.0
    if not (spent := initial - max(float(run.battery()[-1]), 0.0)) > 0 or not search.deadline:
        return 0.0
    # The schedule may only be wasteful, so another is sought if it cannot repeat.
    larger = search.part.at(search.high * (1 + search.rtol))
    neutral = with_limits(larger, {EnergyNeutral.key: True})
    with suppress(ConvexSchedError):  # infeasible, or undecided: either way the note is due
        bracket = search.bracket(neutral)
        bracket.rule_out()
        if bracket.custom is not None or not bracket.offer(run.schedule):
            if _falls_short(bracket.trimmed):
                return spent
            search.solve(bracket)
        return 0.0
    return spent


def _falls_short(grid: Grid) -> bool:
    """Whether some part of the cycle lacks the energy to send its bits at the least cost per bit.

    That settles the question for most sensors, and saves a solve.
    """
    with np.errstate(all="ignore"):
        return any(worst_window(grid, found)[0] < 0 for found in break_even_candidates(grid))


def first_charge_note(spent: float, initial: float) -> str:
    return (
        f"this size rests on the first charge: {si(spent, 'J')} of its {si(initial, 'J')} is spent "
        f"and not put back by the deadline. {NEUTRAL_ADVICE}"
    )
