"""Solve under the users' constraints, and hand what comes out to the proof."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np

from convexsched.errors import NumericalError, UnsupportedError
from convexsched.methods.convex.custom.program import (
    Aim,
    ConeRows,
    CustomProgram,
    Solution,
    Task,
)
from convexsched.methods.convex.custom.schedules import schedules
from convexsched.methods.convex.solvers import _STRETCHES as STRETCHES
from convexsched.methods.convex.solvers import _WEIGHTS as WEIGHTS
from convexsched.methods.convex.solvers import Program, run
from convexsched.methods.job import Job, Outcome
from convexsched.model.channels import PowerLaw
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array
from convexsched.proof.custom import cones
from convexsched.proof.custom.building import BATTERY, DUTY, POWER, QUEUE, RATE, Constraints, box
from convexsched.proof.custom.check import Means
from convexsched.proof.custom.evidence import Settled
from convexsched.proof.custom.scaling import Scaled, scaled
from convexsched.proof.goals import relative_gap
from convexsched.proof.padding import padding

ATTEMPTS = len(STRETCHES)
#: From this attempt on, a bound may rest on ranges that are assumed.
ASSUMING_FROM = 2
_LEANS = (3e-9, 0.0, 3e-8, 0.0, 3e-7, 0.0)
_ANSWERED = ("optimal", "user_limit")


class Solver:
    """One solver, with a record of how its solves ended."""

    def __init__(self, name: str) -> None:
        self.name, self.seconds = name, 0.0
        self.statuses: Counter[str] = Counter()
        self.hint = np.zeros(0)  #: the answer from which the schedule under test was made

    def run(self, program: Program, attempt: int, size: int) -> str:
        # SCS's first settings are too lax for a constraint that no repair can mend.
        status, seconds = run(program, self.name, attempt + 2 * (self.name == "SCS"), size)
        self.statuses[status] += 1
        self.seconds += seconds
        return status

    def require_cones(self, view: Scaled, power_cone: bool = False) -> None:
        exotic = any(isinstance(x, cones.Power | cones.Semidefinite) for x in view.form.cones)
        if self.name == "ECOS" and (exotic or power_cone):
            raise UnsupportedError(
                "with its custom constraints this problem needs a power cone or a semidefinite "
                "one, and ECOS has neither; use solver 'CLARABEL' or 'SCS'"
            )

    def find_values(self, view: Scaled, known: Array) -> Iterator[tuple[Array, Array]]:
        """Values of the users' variables that come nearest to their constraints on a schedule."""
        self.require_cones(view)
        if len(self.hint) == len(view.sizes):
            yield self.hint, np.zeros(len(view.form.offset))
        for attempt in range(3):
            rows = ConeRows(view, cp.Constant(known / view.sizes[: len(known)]), elastic=True)
            program = Program(cp.Minimize(10.0**attempt * rows.breach), rows.constraints)
            if self.run(program, attempt, len(known) // 5).startswith(_ANSWERED):
                yield rows.point(), rows.duals()


class CustomEngine:
    """One solver at work on a job with custom constraints."""

    def __init__(self, job: Job, solver: Solver) -> None:
        assert job.bracket.custom is not None
        self.job, self.solver = job, solver
        self.bracket, self.evidence = job.bracket, job.bracket.custom
        self.guide: Means | None = None  #: an earlier answer, by which to scale the next solve
        self.best: Solution | None = None  #: the answer behind the best schedule
        self._constraints: Constraints | None = None
        self._view: tuple[Array, Scaled] | None = None

    @property
    def settled(self) -> Settled:
        return self.evidence.settled(self.job.rtol)

    @property
    def gap(self) -> float:
        return relative_gap(self.settled.bound, self.bracket.value)

    def constraints(self, horizon: float) -> Constraints:
        if self._constraints is None or self._constraints.grid.end[-1] != horizon:
            self._constraints = Constraints(self.bracket.problem, self.evidence.grid_to(horizon))
            self._view = None
        return self._constraints

    def solve(
        self, horizon: float, aim: Aim, attempt: int, unsent: float | None = 0.0
    ) -> Solution | None:
        constraints = self.constraints(horizon)
        grid = constraints.grid
        # A guide can mislead, so some attempts go without.
        guide = _guess(grid) if self.guide is None or attempt in (3, 5) else self.guide
        typical = guide.typical
        if self._view is None or (np.abs(np.log(typical / self._view[0])) > 1).any():
            self._view = (
                typical,
                scaled(constraints.form, np.repeat(typical, len(grid)), *box(grid)),
            )
        view = self._view[1]
        self.solver.require_cones(view, grid.circuit > 0 and isinstance(grid.channel, PowerLaw))
        weight = WEIGHTS.get(self.solver.name, [1.0] * ATTEMPTS)[attempt]
        task = Task(aim, unsent, STRETCHES[attempt], weight, _LEANS[attempt])
        model = CustomProgram(grid, view, guide, task)
        status = self.solver.run(model.program, attempt, len(grid))
        found = model.solution(status == "optimal") if status.startswith(_ANSWERED) else None
        # Powers that are lost in the noise mean silence, and are nothing to scale by.
        if found is not None and aim != "elastic" and (found.accurate or self.guide is None):
            self.follow(found.means, 1e-8 * typical)
        return found

    def follow(self, means: Means, least: Array | float = 0.0) -> None:
        if (means.typical > least)[[POWER, RATE, DUTY]].all():
            self.guide = means

    def prove(self, found: Solution, attempt: int) -> bool:
        """Whether an answer's multipliers tell anything new."""
        grid, cuts = found.means.grid, found.cuts
        if self.bracket.tariff and grid.mains:
            cuts = [replace(cut, most_energy=2 * max(found.optimum, 0.0)) for cut in cuts]
        for point in [None] + [found.point] * (attempt >= ASSUMING_FROM):
            for cut in cuts:
                if self.evidence.prove(cut, found.view, point) and self.evidence.timed:
                    return True
        return False

    def offer(self, found: Solution, noise: float = 0.0, within: float = 0.0) -> bool:
        """Whether an answer gives a schedule that passes the check and is the best so far."""
        self.solver.hint = found.point
        for schedule in schedules(found.means, self.evidence, noise):
            try:
                if self.bracket.offer(schedule, within):
                    self.best = found
                    return True
            except NumericalError:  # it could not be checked, so it does not count
                continue
        return False

    def tidy(self) -> None:
        """Swap the best schedule for one with less padding and less noise, if little is lost."""
        bracket, rtol, run = self.bracket, self.job.rtol, self.bracket.run
        if self.best is None or run is None:
            return
        horizon, waits = float(run.schedule.times[-1]), run.schedule.powers[-1] == 0
        if not bracket.tariff and (padding(run) or (waits and self.evidence.timed)):
            spare = max(rtol - self.gap, 0.0) / 2
            unsent = 0.0 if self.evidence.timed else bracket.grid.total - bracket.value
            if unsent > spare * bracket.value:
                unsent += min(spare / 2, rtol / 10) * bracket.value
            if (found := self.solve(horizon, "energy", 1, unsent)) is not None:
                self.offer(found, within=spare)
        for noise in (1e-3, 1e-5):
            if self.offer(self.best, noise, max(min(rtol / 100, (rtol - self.gap) / 2), 0.0)):
                return

    def effort(self) -> Outcome:
        return {"solves": self.solver.statuses.total(), "solver_time": self.solver.seconds}

    def failure(self) -> NumericalError:
        solver, settled = self.solver, self.settled
        said = ", ".join(f"{count} {status}" for status, count in solver.statuses.most_common())
        cause = f"{solver.name}'s solves ended: {said}. Try another solver or a larger rtol"
        if settled.assumptions:
            assumed = "; ".join(settled.assumptions)
            cause = f"The bound would be {settled.bound:.15g} by assumption: {assumed}. {cause}"
        return self.job.failure(cause)


def _guess(grid: Grid) -> Means:
    """A steady power that spends the harvest or sends the bits, whichever takes less."""
    duration, gain = float(grid.end[-1]), float(grid.gains.max()) or 1.0
    harvest = (grid.harvested[-1] + grid.spared @ grid.length) / duration
    with np.errstate(all="ignore"):
        needed = grid.channel.power(grid.total / duration) / gain
    options = [x for x in (harvest, grid.peak, needed) if 0 < x < 1e100]
    power = min(options, default=1.0)
    duty = min(power / (float(grid.efficient_power.max()) or power), 1.0)
    values = np.zeros((5, len(grid)))
    values[POWER], values[DUTY] = power, duty
    values[RATE] = duty * grid.channel.rate(gain * power / duty)
    values[BATTERY], values[QUEUE] = min(power * duration, grid.capacity) / 4, grid.total / 4
    return Means(grid, values)
