"""Judge anyone's schedule."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from convexsched.errors import (
    InfeasibleError,
    InvalidProblemError,
    NumericalError,
    UnsupportedError,
)
from convexsched.methods.table import tolerance
from convexsched.model.channels.modes import modes_of
from convexsched.model.network.parts import Network
from convexsched.model.network.schedule import NetworkSchedule
from convexsched.model.numerics import union
from convexsched.model.problem import Problem
from convexsched.model.schedule import Schedule, until, with_modes
from convexsched.proof.feasibility import REPLAY_TOLERANCE, Violation
from convexsched.proof.goals import GOALS, Bracket
from convexsched.proof.lemmas import broken_lemmas
from convexsched.proof.network.goals import open_bracket
from convexsched.proof.padding import padding
from convexsched.tasks.arguments import explaining_slips
from convexsched.tasks.precision import crossed, digits, false_proof, value_text
from convexsched.tasks.results import finite_or_none, value_names
from convexsched.tasks.solve import optimise
from convexsched.text import Printable, si
from convexsched.version import FORMAT_VERSION

#: The optimum is sought this many times more finely than ``rtol``, so that its own gap seldom
#: leaves the verdict open. Custom constraints hold only to 1e-7, so they allow less.
_FINER, _FINER_WITH_CUSTOM = 100, 10
#: The finest tolerance to ask for: a few roundings of a double.
_FINEST_RTOL = 1e-15

#: The relative breach of a limit that is taken for rounding, in a schedule that is not our own.
FEASIBILITY_RTOL = 1e-9


@dataclass(frozen=True, repr=False)
class Report(Printable):
    """What `verify` returns: whether a schedule is feasible, and whether it is optimal.

    ``value``, ``bound`` and ``loss`` serve for every goal. The same numbers also appear under the
    names that the goal's result uses, such as ``completion_time`` and ``lower_bound``. The
    attributes of the other goals are None. For an infeasible schedule, the bound and the loss are
    None. A report prints as a table.
    """

    _after_name = ": "

    #: A `~convexsched.proof.feasibility.Violation` for each constraint that the schedule breaks.
    #: It describes the first breach of a built-in limit, and the worst breach of a custom one.
    violations: tuple[Violation, ...]
    #: For the goal "time", when the schedule sends its last bit. It is infinite if some bits are
    #: never sent.
    completion_time: float | None = None
    #: Whether the value is within ``rtol`` of the optimum. It is None if no method could locate the
    #: optimum well enough to tell.
    optimal: bool | None = False
    lower_bound: float | None = None  #: The bound, for the goals "time" and "energy".
    time_lost: float | None = None  #: The ``loss`` in seconds, for the goal "time".
    certified: bool = True  #: Whether the verdict in ``optimal`` is proved.
    #: For a schedule that is not optimal on Yang and Ulukus's own problem, the necessary conditions
    #: that it breaks: their Lemmas 1 to 3, or Lemmas 4 to 6 if packets arrive over time.
    broken_lemmas: tuple[Violation, ...] = ()
    goal: str = "time"  #: The goal: "time", "throughput" or "energy".
    deadline: float | None = None  #: The goal's deadline in seconds, if it has one.
    bits: float | None = None  #: For the goal "throughput", the bits sent by the deadline.
    energy: float | None = None  #: For the goal "energy", the joules that the radio draws.
    upper_bound: float | None = None  #: The bound, for the goal "throughput".
    #: How much worse the schedule is than the best known schedule, in seconds, bits or joules.
    loss: float | None = None
    #: The bits' worth of transmission that carries no data, where a custom constraint allows that.
    padding: float = 0.0
    #: Under a custom constraint, sentences that state what the bound assumes without proof.
    assumptions: tuple[str, ...] = ()
    #: The point from which ``rtol`` is measured. For a completion time, it is the first moment at
    #: which a bit could be sent. For the other goals it is zero.
    origin: float = 0.0
    _schedule: Any = field(default=None, compare=False)
    _bracket: Bracket | None = field(default=None, compare=False)

    @property
    def feasible(self) -> bool:
        """Whether the schedule meets every constraint."""
        return not self.violations

    @property
    def value(self) -> float:
        """The schedule's objective value, in seconds, bits or joules according to the goal."""
        return getattr(self, value_names(self.goal)[0])

    @property
    def bound(self) -> float | None:
        """A bound on the objective: no feasible schedule has a better value."""
        return getattr(self, value_names(self.goal)[1])

    def _rows(self) -> list[list[str]]:
        rows = [["feasible", "yes" if self.feasible else "NO"]]
        rows += [[item.rule, item.message] for item in self.violations]
        if self.feasible:
            unit = GOALS[self.goal].unit
            value, bound = (name.replace("_", " ") for name in value_names(self.goal))
            verdict = "yes" if self.certified else "yes, on the assumptions below: not certified"
            if self.optimal is None:
                verdict = "unknown: no method could pin the optimum down"
            elif not self.optimal:
                verdict = f"NO: it loses {si(self.loss or 0.0, unit)}"
            rows += [
                ["optimal", verdict],
                [value, value_text(self.value, unit, self.origin)],
                [bound, si(self.bound or 0.0, unit, digits(self.value, self.origin))],
                *[["padding", si(self.padding, "bit")]] * bool(self.padding),
                *(["assumes", text] for text in self.assumptions),
            ]
        return rows + [[item.rule, item.message] for item in self.broken_lemmas]

    def __getstate__(self) -> dict[str, Any]:
        """A pickled report leaves out the problem, which may hold functions."""
        return {**vars(self), "_bracket": None}

    def to_dict(self) -> dict[str, Any]:
        """The report as a dictionary, which is what ``convexsched verify --json`` prints."""
        return {
            "format_version": FORMAT_VERSION,
            "feasible": self.feasible,
            **{name: value for name, value in vars(self).items() if not name.startswith("_")},
            value_names(self.goal)[0]: finite_or_none(self.value),
            "assumptions": list(self.assumptions),
            "violations": [vars(item) for item in self.violations],
            "broken_lemmas": [vars(item) for item in self.broken_lemmas],
        }


def judged(report: Report) -> tuple[Any, Bracket | None]:
    """The feasible schedule that a report is about, and the bracket that holds its bound."""
    return report._schedule, report._bracket


@explaining_slips
def verify(
    problem: Problem | Network,
    schedule: Any,
    rtol: float = 1e-6,
    *,
    feasibility_rtol: float = FEASIBILITY_RTOL,
    goal: str | None = None,
    deadline: float | None = None,
) -> Report:
    """Check whether any schedule is feasible and optimal, and if it is not, say where it fails.

    Feasibility is checked by simulating the battery and the queue under the schedule. For
    optimality, Lagrange multipliers are first derived from the schedule itself. Only if they do not
    prove it optimal is the problem solved, to measure how much the schedule loses. A network is
    always solved for its bound.

    Parameters
    ----------
    problem
        A `Problem` or a `~convexsched.network.Network`.
    schedule
        A `Schedule`, or for a network a `~convexsched.network.NetworkSchedule`. End the schedule at
        its last bit, because any power after that still draws on the battery.
    rtol
        The relative distance from the bound within which a schedule counts as optimal. Times are
        measured from the first moment at which a bit could be sent.
    feasibility_rtol
        A relative violation below this tolerance is treated as rounding error.
    goal
        "time", "throughput" or "energy". The default is "time" without a deadline, and "throughput"
        with one.
    deadline
        In seconds. The goals "throughput" and "energy" need it. The part of the schedule after the
        deadline is ignored.

    Returns
    -------
    Report
        The verdict. An infeasible schedule raises no error.
    """
    bracket = open_bracket(problem, goal, deadline)
    _require_schedule(problem, schedule)
    rtol, slack = tolerance(rtol), tolerance(feasibility_rtol, "feasibility_rtol")
    run = bracket.replay(schedule)
    value, violations = bracket.score(run, slack)
    if isinstance(problem, Problem):
        violations += _mode_violations(problem, schedule)
    padding_bits = 0.0
    if bracket.custom is not None:
        value, violations = _score_with_custom_constraints(
            bracket, run.schedule, value, violations, slack
        )
        early = deadline is None and value < schedule.times[-1]
        padding_bits = padding(bracket.replay(until(schedule, value)) if early else run, slack)
    value_name, bound_name = value_names(bracket.name)
    fields: dict[str, Any] = {"goal": bracket.name, value_name: value, "padding": padding_bits}
    fields["deadline"] = None if deadline is None else bracket.deadline
    fields["origin"] = bracket.origin
    if violations:
        return Report(tuple(violations), **fields)

    # Try the multipliers that the KKT conditions give for this schedule. Solve only if the bound
    # that they prove is not near enough.
    bracket.prove_from(run, value)
    bound, best, certified = bracket.bound, value, True
    if bracket.is_worse(value, bound, rtol):
        bound, best, certified, fields["assumptions"] = _optimum(bracket, value, rtol)
    elif bracket.custom is not None and (assumptions := bracket.custom.atom_assumptions(value)):
        certified, fields["assumptions"] = False, assumptions
    # A schedule may beat a true bound by breaches within ``feasibility_rtol``. The proof is false
    # only if the schedule is also feasible at the package's own tolerance.
    if crossed(bracket, bracket.bound, value) and bracket.custom is None:
        exact, breaches = bracket.score(run, REPLAY_TOLERANCE)
        if not breaches and crossed(bracket, bracket.bound, exact):
            raise false_proof(bracket, bracket.bound, exact)
    optimal: bool | None = not bracket.is_worse(value, bound, rtol)
    if not optimal and not bracket.is_worse(value, best, rtol):
        # It is as good as the best schedule known, yet not within rtol of the bound. It is optimal
        # if whole ticks of the clock account for the gap, and otherwise the verdict is open.
        optimal = (bracket.gap > rtol and bracket.within(rtol)) or None
    # The paper's lemmas say why a schedule is not optimal, but hold only for the paper's problem.
    lemmas, grid = [], bracket.grid
    no_limits = isinstance(problem, Problem) and not (problem.constraints or grid.mains)
    as_in_paper = no_limits and grid.gain is grid.flow is grid.mode_powers is None
    if not optimal and as_in_paper and deadline is None:
        lemmas = broken_lemmas(run, grid, value, rtol)
    certified = (certified and optimal is True) or optimal is False
    fields["loss"] = None if optimal is None else abs(value - best)
    fields["time_lost"] = fields["loss"] if deadline is None else None
    fields[bound_name] = bound if bracket.beats(bound, value) else value
    fields |= {"_schedule": run.schedule, "_bracket": bracket}
    return Report((), optimal=optimal, certified=certified, broken_lemmas=tuple(lemmas), **fields)


def _require_schedule(problem: Problem | Network, schedule: object) -> None:
    kind = NetworkSchedule if isinstance(problem, Network) else Schedule
    if isinstance(schedule, kind):
        return
    advice = "read_schedule reads one from a file"
    if hasattr(schedule, "schedule"):
        advice = "pass its .schedule"
    elif isinstance(schedule, Schedule | NetworkSchedule):
        advice = f"this is the schedule of {'a network' if kind is Schedule else 'one link'}"
    raise InvalidProblemError(
        f"expected a {kind.__name__}, not {type(schedule).__name__}; {advice}"
    )


def _mode_violations(problem: Problem, schedule: Schedule) -> list[Violation]:
    """The first time at which a segment's mode is not the one that its power gives, if any.

    The replay counts bits by the power, but firmware would go by the mode, so the two must agree.
    """
    if schedule.modes is None or modes_of(problem.channel) is None:
        return []
    relabelled = with_modes(schedule, problem.channel)
    assert relabelled.modes is not None
    times = union(schedule.times, relabelled.times)[:-1]
    labelled, actual = (
        modes[np.searchsorted(edges, times, side="right") - 1]
        for edges, modes in ((schedule.times, schedule.modes), (relabelled.times, relabelled.modes))
    )
    if (labelled == actual).all():
        return []
    k = int(np.argmax(labelled != actual))
    message = (
        f"from {si(times[k], 's', 10)} it names mode {labelled[k]}, "
        f"but its power gives mode {actual[k]}"
    )
    return [Violation("mode", float(times[k]), float(abs(labelled[k] - actual[k])), message)]


def _score_with_custom_constraints(
    bracket: Bracket, schedule: Schedule, value: float, violations: list[Violation], slack: float
) -> tuple[float, list[Violation]]:
    """The value and the violations once the custom constraints are counted."""
    from convexsched.methods.convex.custom.constraints import find_values

    assert bracket.custom is not None
    bracket.custom.finder = find_values
    try:
        if bracket.custom.seeks_time:
            value, breaches = bracket.custom.judge(schedule, value, slack)
        else:
            breaches = bracket.custom.breaches(schedule, math.inf, slack)
    except NumericalError:
        if not violations:  # with any, the verdict is clear all the same
            raise
        breaches = []
    return value, violations + breaches


def _optimum(
    bracket: Bracket, value: float, rtol: float
) -> tuple[float, float, bool, tuple[str, ...]]:
    """Solve the problem, to learn how far a schedule of this value is from the optimum.

    Return the tightest bound, the best value, whether the bound is certified, and what it assumes.
    The solve is to a finer tolerance than ``rtol``, or failing that to ``rtol``. If it succeeds,
    the bracket takes its schedule, and its bound if that is tighter.
    """
    better, tighter = (max, min) if bracket.maximises else (min, max)
    bound, deadline = bracket.bound, bracket.deadline if bracket.deadline < math.inf else None
    finer = _FINER if bracket.custom is None else _FINER_WITH_CUSTOM
    for target in (max(rtol / finer, _FINEST_RTOL), rtol):
        try:
            result = optimise(bracket.problem, bracket.name, deadline, rtol=target)
        except NumericalError as error:
            if error.false_proof:
                raise
            proved, reached = error.bracket[:: -1 if bracket.maximises else 1]
            bound, value = tighter(bound, proved), better(value, reached)
        except (InfeasibleError, UnsupportedError):  # feasible only within the slack, or too large
            break
        else:
            if result.assumptions and bracket.is_worse(result.bound, value, rtol):
                break  # the schedule beats the bound, so an assumption is false
            solved, best = result._bracket, better(value, result.value)
            bracket.run, bracket.value = solved.run, solved.value
            if bracket.beats(bracket.bound, solved.bound):
                bracket.bound, bracket.multipliers = solved.bound, solved.multipliers
            return tighter(bound, result.bound), best, result.certified, result.assumptions
    return bound, value, True, ()
