"""The bounds that cuts have proved under custom constraints, and what each of them assumes.

See "What is proved" and "Horizons" in docs/theory/constraints.md.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from convexsched.model.custom import Cut
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array
from convexsched.model.problem import Problem
from convexsched.model.schedule import Schedule, until
from convexsched.proof.custom.atoms import inexact_assumption
from convexsched.proof.custom.bound import Score, best_score
from convexsched.proof.custom.building import POWER, RATE, Constraints, box
from convexsched.proof.custom.check import Finder, broken_customs
from convexsched.proof.custom.conic import ConicForm
from convexsched.proof.custom.epochs import missing_epochs
from convexsched.proof.custom.ranges import ranges
from convexsched.proof.custom.scaling import ScaledForm
from convexsched.proof.feasibility import Violation
from convexsched.proof.replay import Replay
from convexsched.text import seconds

#: A last bit that leaves within this relative distance of the schedule's end leaves at the end.
_VISIBLY_EARLY = 1e-6
#: A bound on the bits below this share of the total may stand for zero, which is then tested.
_NEARLY_NO_BITS = 1e-6


class Goal(Protocol):
    """The bracket that holds the evidence, as far as it is needed. ``bound`` may be tightened."""

    maximises: ClassVar[bool]
    energy_weight: ClassVar[float]
    problem: Problem
    grid: Grid
    deadline: float
    value: float
    bound: float

    def distance(self, lower: float, upper: float) -> float: ...
    def slack(self, value: float, share: float) -> float: ...
    def beats(self, value: float, other: float) -> bool: ...
    def replay(self, schedule: Schedule) -> Replay: ...
    def score(self, run: Replay, tolerance: float) -> tuple[float, list[Violation]]: ...


@dataclass(frozen=True)
class Finding:
    """A bound on the value. For a completion time, it is a horizon at which nothing can finish."""

    bound: float
    cut: Cut
    assumption: str = ""  #: on the range of variables, if one could not be proved


@dataclass(frozen=True)
class ConditionalBound:
    """A bound on the optimum, with the cuts that prove it and the assumptions that it needs."""

    bound: float
    cuts: tuple[Cut, ...]  #: with the bracket's multipliers, they prove it
    #: Whether no variable's range and no atom's conic form had to be assumed.
    certified: bool
    assumptions: tuple[str, ...]


class Evidence:
    """The part of a bracket that knows the custom constraints.

    The bracket's own bound assumes nothing. The one here may, and says what.
    """

    #: Proposes values for the users' variables. Whoever checks a schedule must set it first.
    finder: Finder

    def __init__(self, bracket: Goal) -> None:
        self.bracket = bracket
        self.findings: list[Finding] = []
        self.plain_bound = bracket.bound  #: the bracket's, before any cut
        self._inexact: dict[float, tuple[str, ...]] = {}  # by horizon
        self.seeks_time = bracket.deadline == math.inf
        self.scoring = Score(float(bracket.maximises), bracket.energy_weight, not bracket.maximises)
        grid = bracket.grid
        self.latest = math.inf  #: when the last bit is due, if it ever is. No horizon lies later.
        if grid.due is not None and grid.due[-1] >= grid.total > 0:
            first = max(int(np.searchsorted(grid.due, grid.total)), grid.last_packet)
            self.latest = float(grid.end[first])

    def grid_to(self, horizon: float) -> Grid:
        """The grid cut at a horizon, for a completion time. A deadline has only one grid."""
        return self.bracket.grid.cut(horizon) if self.seeks_time else self.bracket.grid

    def checked(
        self, run: Replay, finish: float, tolerance: float
    ) -> tuple[Replay, list[Violation]]:
        """A replay, and the custom constraints that it breaks, with its end as the horizon.

        Its last bit leaves at ``finish``. A cycle's replay comes back with the first charge that
        suits the constraints.
        """
        end = float(run.schedule.times[-1])
        if not finish < end - self.bracket.slack(end, _VISIBLY_EARLY):
            finish = math.inf
        found, carried = broken_customs(self.bracket.problem, run, finish, tolerance, self.finder)
        return run if carried is None else replace(run, carried=carried), found

    def breaches(self, schedule: Schedule, finish: float, tolerance: float) -> list[Violation]:
        """The violations of `checked`, for a schedule."""
        return self.checked(self.bracket.replay(schedule), finish, tolerance)[1]

    def judge(
        self, schedule: Schedule, finish: float, tolerance: float
    ) -> tuple[float, list[Violation]]:
        """The completion time of anyone's schedule, and its breaches.

        It is complete once its last bit has left and the constraints hold up to that horizon. If
        they hold only at its end, as a final charge may, it completes there.
        """
        end = float(schedule.times[-1])
        whole = self.breaches(schedule, finish, tolerance)
        if not finish < end - self.bracket.slack(end, tolerance):
            return finish, whole
        early = self.breaches(until(schedule, finish), finish, tolerance)
        if early and not whole and end <= self.latest:
            return end, []
        after = schedule.times[1:] > finish + self.bracket.slack(finish, tolerance)
        silent = not schedule.powers[after].any()
        return finish, early if silent else whole or early

    def notes(self, run: Replay) -> list[str]:
        """What to say of an answer that keeps the constraints only on the grid."""
        return missing_epochs(self.bracket.problem, run, self.finder)

    def atom_assumptions(self, value: float) -> tuple[str, ...]:
        """What inexact atoms make the check of a schedule of this value assume, if anything."""
        horizon = value if self.seeks_time else self.bracket.deadline
        if not 0 < horizon < math.inf:
            return ()
        if horizon not in self._inexact:
            built = Constraints(self.bracket.problem, self.grid_to(horizon))
            self._inexact[horizon] = built.inexact
        return (inexact_assumption(self._inexact[horizon]),) if self._inexact[horizon] else ()

    def prove(self, cut: Cut, scaled_form: ScaledForm, solver_values: Array | None = None) -> bool:
        """Evaluate a cut, and keep it unless the bracket's bound is better. True if it is kept.

        With ``solver_values``, the hidden variables' ranges may be assumed near those. The
        bracket's own bound moves only for a goal with a deadline, and only if nothing was assumed.
        """
        bracket, assumption = self.bracket, ""
        if cut.most_energy < math.inf:
            low, high = self._ranges(cut, scaled_form.form)
            scaled_form = replace(scaled_form, low=low, high=high)
        low, high = scaled_form.low, scaled_form.high
        if solver_values is not None:
            (low, high), assumption = (
                scaled_form.assumed_ranges(solver_values),
                scaled_form.describe_assumed(solver_values),
            )
        elif scaled_form.form.inexact:
            return False
        bound = self._bound(cut, scaled_form.form, low, high)
        if bound is None or bracket.beats(bound, bracket.bound):
            return False
        if not self.findings:
            self.plain_bound = bracket.bound
        if not (self.seeks_time or assumption):
            bracket.bound = bound
        self.findings.append(Finding(bound, cut, assumption))
        return True

    def rules_out(
        self, cut: Cut, scaled_form: ScaledForm, solver_values: Array | None = None
    ) -> bool:
        """Whether a cut is a Farkas certificate that no schedule is allowed up to the deadline."""
        if solver_values is None and scaled_form.form.inexact:
            return False
        low, high = (
            (scaled_form.low, scaled_form.high)
            if solver_values is None
            else scaled_form.assumed_ranges(solver_values)
        )
        nothing = Score(delivers=self.scoring.delivers)
        return best_score(self.bracket.grid, scaled_form.form, low, high, cut, nothing) < 0

    def check(self, cut: Cut) -> float | None:
        """The bound that a stored cut proves, from the problem alone; None if it proves none."""
        grid = self.bracket.grid
        if self.seeks_time and not grid.start[grid.last_packet] < cut.horizon < math.inf:
            return None
        form = Constraints(self.bracket.problem, self.grid_to(cut.horizon)).form
        return None if form.inexact else self._bound(cut, form, *self._ranges(cut, form))

    def _ranges(self, cut: Cut, form: ConicForm) -> tuple[Array, Array]:
        """Proved ranges for the form's variables, given the cut's horizon and its most energy."""
        most_energy = cut.most_energy if self.bracket.energy_weight else math.inf
        return ranges(form, *(end.ravel() for end in box(self.grid_to(cut.horizon), most_energy)))

    def _bound(self, cut: Cut, form: ConicForm, low: Array, high: Array) -> float | None:
        """The bound on the goal's value that a cut gives, if the variables keep these ranges.

        For a completion time it is the cut's horizon if that is ruled out, and otherwise None. A
        lower bound on the energy is at most ``cut.most_energy``, as the ranges hold only up to
        that.
        """
        score = best_score(self.grid_to(cut.horizon), form, low, high, cut, self.scoring)
        if self.seeks_time:
            return cut.horizon if score < 0 else None
        bracket = self.bracket
        if not bracket.maximises:
            return min(-score, cut.most_energy)
        # Multipliers cannot prove an exact zero, and any positive bound is an infinite relative gap
        # above no bits. Bound propagation can prove it, by showing that no interval may send.
        if score < _NEARLY_NO_BITS * bracket.grid.total and not implied_peak(
            bracket.problem, bracket.grid
        ):
            return 0.0
        return max(score, 0.0)

    def tightest_bound(self, rtol: float) -> ConditionalBound:
        """The tightest bound so far, with its cuts and its assumptions.

        A finding that assumes ranges is used only if the proved ones leave a gap above ``rtol``.
        For a completion time the bound is the latest horizon that is ruled out, up to the best
        finish, and it assumes that nothing finishes between the horizons that were tried.
        """
        bracket = self.bracket
        found = sorted(self.findings, key=lambda item: item.bound, reverse=bracket.maximises)
        if self.seeks_time:  # a horizon that is ruled out says nothing against an earlier finish
            is_open = bracket.distance(bracket.bound, bracket.value) > rtol
            latest = bracket.value + bracket.slack(bracket.value, rtol) if is_open else 0.0
            found = [item for item in found if item.bound <= latest]
        proved = [item for item in found if not item.assumption]
        bound, assumptions = proved[-1].bound if proved else bracket.bound, []
        if found and found[-1].assumption and bracket.distance(bound, bracket.value) > rtol:
            bound, assumptions = found[-1].bound, [found[-1].assumption]
        assumptions += [
            text
            for text in self.atom_assumptions(bracket.value)
            if text not in "".join(assumptions)
        ]
        if not (self.seeks_time and found):
            return ConditionalBound(
                bound, tuple(item.cut for item in proved[-1:]), not assumptions, (*assumptions,)
            )
        premise = (
            "a transmission that can finish at some time can also finish later. Without this "
            f"assumption, the lower bound is {seconds(bracket.bound)}"
        )
        return ConditionalBound(
            bound, tuple(item.cut for item in proved), not assumptions, (*assumptions, premise)
        )


def implied_peak(problem: Problem, grid: Grid) -> float:
    """A peak power that the custom constraints imply, by bound propagation; inf if none is found.

    No interval that can send has a mean rate above what this power carries.
    """
    if (form := Constraints(problem, grid).form).inexact:
        return math.inf
    low, high = box(grid)
    sends = (high[POWER] > 0) & (grid.gains > 0) & ((grid.arrived > 0) | (problem.data is None))
    high[[POWER, RATE]] = np.inf
    top = ranges(form, low.ravel(), high.ravel())[1][: form.known].reshape(5, -1)
    with np.errstate(all="ignore"):
        return float(np.fmin(top[POWER], grid.power(top[RATE])).max(initial=0.0, where=sends))
