"""Run a policy, have the proof's replay score what it did, and set that beside the optimum."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from convexsched.errors import InfeasibleError, InvalidProblemError, NumericalError
from convexsched.model.arrivals import Arrivals
from convexsched.model.problem import Problem, require_problem
from convexsched.model.schedule import Schedule
from convexsched.model.validation import positive
from convexsched.online.now import Policy
from convexsched.online.run import PolicyError, run
from convexsched.proof.feasibility import Violation
from convexsched.proof.goals import GOALS, Bracket, choose_goal
from convexsched.proof.replay import Replay, spill, storage_loss
from convexsched.tasks.results import Answer, finite_or_none
from convexsched.tasks.solve import optimise
from convexsched.tasks.verify import verify
from convexsched.text import html_table, in_full, seconds, si, text_table
from convexsched.version import FORMAT_VERSION

_SLACK = 1e-9  # as `verify` allows
_RTOL = 1e-6  # of the optimum


def ratio(goal: type[Bracket], value: float, optimum: float) -> float:
    """How many times worse a value is than the optimum. Within its proved gap it is as good."""
    worse, better = (optimum, value) if goal.maximises else (value, optimum)
    if worse <= better:
        return 1.0
    return worse / better if better > 0 else math.inf


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """What a policy did. The optimum is solved for when it is first asked for."""

    problem: Problem
    goal: str
    deadline: float | None
    schedule: Schedule
    value: float  #: seconds, bits or joules, by the goal
    missed: tuple[Violation, ...]  #: the first breach of each deadline, buffer or custom constraint
    calls: int  #: of the policy
    _run: Replay = field(repr=False)

    @cached_property
    def offline(self) -> Answer | None:
        """The optimal result; None if no schedule could keep every rule."""
        try:
            best = optimise(self.problem, self.goal, self.deadline, rtol=_RTOL)
        except InfeasibleError:
            return None
        if not self.missed and ratio(GOALS[self.goal], best.bound, self.value) > 1 + _RTOL:
            raise NumericalError(
                f"the policy's {self.value:.10g} beats the bound {best.bound:.10g}, by breaches "
                "that pass for rounding: double precision cannot resolve this problem"
            )
        return best

    @property
    def optimum(self) -> float | None:
        """The value of `offline`."""
        return None if self.offline is None else self.offline.value

    @property
    def ratio(self) -> float:
        """At least 1, and larger is worse. It is infinite if anything was missed."""
        if self.missed or self.optimum is None:
            return math.inf
        return ratio(GOALS[self.goal], self.value, self.optimum)

    @cached_property
    def spill(self) -> Arrivals:
        """Joules lost to a full battery: at each harvest, or from each interval's start."""
        return spill(self.problem.energy, self._run)

    @cached_property
    def storage_loss(self) -> float:
        """Joules lost on their way into the battery."""
        return float(storage_loss(self.problem.energy, self._run)[-1])

    def _rows(self) -> list[list[str]]:
        goal, grid = GOALS[self.goal], self._run.grid
        best = "none: no schedule keeps every rule"
        if (offline := self.offline) is not None:
            best = in_full(offline.value, goal.unit) + " (NOT certified)" * (not offline.certified)
        return [
            *([] if self.deadline is None else [["deadline", seconds(self.deadline)]]),
            [goal.noun, in_full(self.value, goal.unit)],
            ["optimum", best],
            ["ratio", "none: it breaks a rule" if self.missed else f"{self.ratio:.6g}"],
            *(["MISSED", str(item)] for item in self.missed),
            *[["spill", si(self.spill.total, "J")]] * (grid.capacity < math.inf),
            *[["storage loss", si(self.storage_loss, "J")]] * (grid.kept < 1),
            ["calls", f"{self.calls:,}"],
        ]

    def to_dict(self) -> dict[str, Any]:
        """What ``convexsched simulate --json`` prints."""
        schedule, lost = self.schedule, self.spill
        return {
            "format_version": FORMAT_VERSION,
            **{name: getattr(self, name) for name in ("goal", "deadline", "value", "optimum")},
            "certified": self.offline is None or self.offline.certified,
            "ratio": finite_or_none(self.ratio),
            "missed": [vars(item) for item in self.missed],
            "calls": self.calls,
            "schedule": {"times": schedule.times.tolist(), "powers": schedule.powers.tolist()},
            "spill": {"times": lost.times.tolist(), "amounts": lost.amounts.tolist()},
            "storage_loss": self.storage_loss,
        }

    def __str__(self) -> str:
        return f"{text_table(self._rows())}\n\n{self.schedule}"

    def __repr__(self) -> str:
        return f"<Simulation: {'; '.join(f'{name} {text}' for name, text in self._rows())}>"

    def _repr_html_(self) -> str:
        return html_table(self._rows(), header=False)


def simulate(
    problem: Problem,
    policy: Policy,
    *,
    goal: str | None = None,
    deadline: float | None = None,
    slot: float | None = None,
) -> Simulation:
    """Run an online policy on a problem, exactly and without showing it the future.

    Parameters
    ----------
    policy
        Called with a `Now` at time zero, at each arrival or change of flow or gain, and every
        ``slot`` seconds. It returns watts, or a `Schedule` whose times count from that call. That
        holds, capped at the peak, until the next call or until the queue is empty. On an empty
        battery the radio gets no more than flows in.
    goal, deadline
        "time", "throughput" or "energy". The last two need a deadline in seconds. A deadline alone
        means throughput.

    Raises
    ------
    PolicyError
        If the policy raises, returns no power, or never finishes. The message gives the time.
    InfeasibleError
        If it is plain that no schedule could deliver every bit.
    """
    require_problem(problem)
    if isinstance(policy, type):
        raise InvalidProblemError(f"policy is a class; make one, as in {policy.__name__}(...)")
    if not callable(policy):
        raise InvalidProblemError(
            f"policy must be a function of now, such as online.Replan(), not {policy!r:.60}"
        )
    slot = None if slot is None else positive(slot, "slot")
    if slot is None and getattr(policy, "needs_slot", False):
        raise InvalidProblemError(f"{policy!r} works in slots; give their length as slot (--slot)")
    bracket = choose_goal(goal, deadline)(problem, deadline)
    try:
        schedule, calls = run(bracket, policy, slot)
    except PolicyError as error:
        if error.unsent:  # perhaps it is not the policy's fault
            bracket.rule_out()
        raise

    replay = bracket.replay(schedule)
    value, missed = bracket.score(replay, _SLACK)
    promises = {effect.rule for effect in bracket.grid.effects_on("due")}
    if physical := [item for item in missed if item.rule not in promises]:
        raise NumericalError(f"the simulation was lost in rounding: {physical[0]}")
    if bracket.custom is not None:  # judging those can take a solver
        report = verify(problem, schedule, goal=goal, deadline=deadline)
        value, missed = report.value, list(report.violations)
    return Simulation(
        problem=problem,
        goal=bracket.name,
        deadline=None if deadline is None else bracket.deadline,
        schedule=replay.schedule,
        value=value,
        missed=tuple(missed),
        calls=calls,
        _run=replay,
    )
