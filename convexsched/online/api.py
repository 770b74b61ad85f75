"""`simulate`: check the arguments, run the policy, and have the proof's replay score what it did.

See "The simulation" in docs/reference/policies.md.
"""

import math
from dataclasses import replace

import numpy as np

from convexsched.errors import InvalidProblemError, NumericalError, UnsupportedError
from convexsched.model.grid import Grid
from convexsched.model.limits import is_neutral
from convexsched.model.problem import Problem, require_problem
from convexsched.model.schedule import with_modes
from convexsched.model.validation import positive
from convexsched.online.mdp.mismatch import mismatch_notes
from convexsched.online.mdp.random_problem import RandomProblem
from convexsched.online.policies.standard import POLICIES
from convexsched.online.simulator.now import Policy
from convexsched.online.simulator.remarks import collecting_remarks
from convexsched.online.simulator.run import PolicyError, run
from convexsched.online.simulator.simulation import Simulation
from convexsched.proof.feasibility import Violation
from convexsched.proof.goals import choose_goal
from convexsched.proof.infeasibility import rule_out_load
from convexsched.tasks.arguments import explaining_slips
from convexsched.tasks.verify import FEASIBILITY_RTOL, verify
from convexsched.text import seconds, si


@explaining_slips
def simulate(
    problem: Problem,
    policy: Policy,
    *,
    goal: str | None = None,
    deadline: float | None = None,
    slot: float | None = None,
) -> Simulation:
    """Run an online policy on a problem, and compare it with the offline optimum.

    The policy sees only the past and the present. The simulation has no time step: it solves for
    the moments at which the battery and the queue become empty.

    Parameters
    ----------
    problem
        A `Problem`.
    policy
        A function that takes a `~convexsched.online.Now` and returns the watts to radiate. It may
        also return a `Schedule` whose times count from the call. It is called at time zero, at each
        harvest, packet or leak, and at each change of the harvested power, the node's load or the
        gain. Its answer holds until the next call, or until the queue is empty. The power is capped
        at the peak power. On an empty battery, the radio gets no more power than is being
        harvested.
    goal
        "time", "throughput" or "energy". The default is "time" without a deadline, and "throughput"
        with one.
    deadline
        In seconds. The goals "throughput" and "energy" need it.
    slot
        If this is given, the policy is also called every ``slot`` seconds.

    Returns
    -------
    Simulation
        The policy's schedule, its value and its ratio to the optimum.

    Raises
    ------
    PolicyError
        If the policy raises an exception, returns something that is not a power, or would never
        finish. The message gives the time.
    InfeasibleError
        If it is clear in advance that no schedule could send every bit.
    UnsupportedError
        If the problem is `EnergyNeutral`.
    """
    if isinstance(problem, RandomProblem):
        raise InvalidProblemError("simulate takes one draw of a RandomProblem: model.sample(slots)")
    require_problem(problem)
    refuse_neutral(problem)
    if isinstance(policy, type):
        raise InvalidProblemError(f"policy is a class; make one, as in {policy.__name__}(...)")
    if any(policy is maker for maker in POLICIES.values()):
        raise InvalidProblemError(f"{policy.__name__} makes a policy; call it, and pass the result")
    if not callable(policy):
        raise InvalidProblemError(
            f"policy must be a function of now, such as online.Replan(), not {policy!r:.60}"
        )
    slot = _choose_slot(policy, slot)
    bracket = choose_goal(goal, deadline)(problem, deadline)
    rule_out_load(problem, bracket.grid)
    try:
        with collecting_remarks() as remarks:
            schedule, calls = run(bracket, policy, slot)
    except PolicyError as error:
        if error.unsent:  # perhaps it is not the policy's fault
            bracket.rule_out()
        raise

    replay = bracket.replay(schedule)
    value, missed = bracket.score(replay, FEASIBILITY_RTOL)
    # The transmitter enforces every limit but these, so any other breach is a numerical fault.
    unenforced = {effect.rule for effect in bracket.grid.effects_on("due")}
    if bracket.grid.uncut is not None:  # nothing stops a policy from spending what the load needs
        unenforced.add("energy causality")
    if physical := [item for item in missed if item.rule not in unenforced]:
        raise NumericalError(f"the simulation was lost in rounding: {physical[0]}")
    if bracket.custom is not None:  # judging those can take a solver
        report = verify(problem, schedule, goal=goal, deadline=deadline)
        value, missed = report.value, list(report.violations)
    notes = sorted(remarks.notes)
    if remarks.model is not None:
        notes += mismatch_notes(remarks.model, problem, slot)
    return Simulation(
        problem=problem,
        goal=bracket.name,
        deadline=None if deadline is None else bracket.deadline,
        schedule=with_modes(replay.schedule, problem.channel),
        value=value,
        missed=tuple(_as_load_outage(item, bracket.grid.uncut) for item in missed),
        calls=calls,
        notes=notes,
        bracket=bracket,
        _run=replay,
    )


def refuse_neutral(problem: Problem) -> None:
    """Raise UnsupportedError if the problem is energy-neutral."""
    if is_neutral(problem):
        raise UnsupportedError(
            "simulate cannot take energy_neutral (EnergyNeutral): its first charge is chosen with "
            "the whole cycle in view, which no online policy has. Leave it out, and simulate "
            "several cycles to see whether the policy lasts"
        )


def _as_load_outage(missed: Violation, whole: Grid | None) -> Violation:
    """Reword a breach of energy causality as the load going unserved, with when that began.

    The simulated radio stops at an empty battery, so only the load can overdraw it. Any other
    violation is returned as it is.
    """
    if missed.rule != "energy causality" or whole is None or whole.flow is None:
        return missed
    k = min(int(np.searchsorted(whole.end, missed.time)), len(whole) - 1)
    drain = -float(whole.flow[k])
    empty = max(missed.time - missed.amount / drain, whole.start[k]) if drain > 0 else missed.time
    message = (
        f"the battery ran out under the load at {seconds(empty)}; "
        f"by {si(missed.time, 's', 10)} the load lacked {si(missed.amount, 'J')}"
    )
    return replace(missed, message=message)


def _choose_slot(policy: Policy, slot: float | None) -> float | None:
    """The slot that was given, or else the one for which the policy was made."""
    policy_slot: float | None = getattr(policy, "own_slot", None)
    if slot is None:
        if getattr(policy, "needs_slot", False):
            raise InvalidProblemError(
                f"{policy!r} works in slots; give their length as slot (--slot)"
            )
        return policy_slot
    slot = positive(slot, "slot")
    if policy_slot is not None and not math.isclose(slot, policy_slot):
        raise InvalidProblemError(
            f"slot is {si(slot, 's')}, but the policy was made for slots of {si(policy_slot, 's')}"
        )
    return slot
