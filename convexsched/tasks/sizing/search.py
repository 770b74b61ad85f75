"""The search on a size. Solves give schedules and proofs, and each proof is stretched for free."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from convexsched.errors import InfeasibleError, NumericalError
from convexsched.methods.job import Probe
from convexsched.model.events import build_grid
from convexsched.model.problem import Problem, customs, without_customs
from convexsched.model.schedule import Schedule
from convexsched.model.validation import LARGEST
from convexsched.proof.duality import Multipliers
from convexsched.proof.goals import EnergyBracket
from convexsched.proof.infeasibility import rule_out_deadlines
from convexsched.proof.refutation import Refutation
from convexsched.tasks.results import CROSSING, PLEASE_REPORT
from convexsched.tasks.sizing.parts import BOUNDLESS, Part, size_text
from convexsched.tasks.sizing.results import Size
from convexsched.tasks.solve import close

_SOLVE_RTOL = 1e-6
_MOST_PROBES = 80
_MOST_UNDECIDED = 4
_NEWTON_STEPS = 8  # after these, every other step halves the bracket or widens the search
_NEGLIGIBLE = 1e-9  # of a part's typical size


class _InTime(EnergyBracket):
    """Any schedule that delivers every bit by the deadline, whatever it draws.

    Its solves ask how nearly the deadlines can be met. Unlike least energy, that has an optimum on
    both sides of the least size, and its multipliers are the tangent that Newton's method needs.
    """

    name = "deadlines"

    @property
    def gap(self) -> float:
        return math.inf if self.run is None else 0.0

    def prove(self, multipliers: Multipliers) -> None:
        """No bound on the energy is wanted."""


@dataclass
class Search:
    """``proof`` shows that ``low`` is too small, and ``schedule`` that ``high`` will do."""

    part: Part
    deadline: float
    rtol: float
    method: str
    solver: str | None
    progress: Callable[[Probe], object] | None = None

    low: float = 0.0
    high: float = math.inf
    proof: Refutation | None = None
    reason: str = ""  #: the proof in words
    schedule: Schedule | None = None
    history: list[Probe] = field(default_factory=list)
    found_by: tuple[str, str | None] = ("", None)  #: the method and solver of the schedule

    @property
    def closed(self) -> bool:
        return self.high - self.low <= self.rtol * self.low + self.part.rounding

    def run(self) -> None:
        """Probe until the ends are within ``rtol``, or raise."""
        failures: list[NumericalError] = []
        while not self.closed:
            if len(failures) >= _MOST_UNDECIDED or len(self.history) >= _MOST_PROBES:
                ends = (size_text(self.part.key, size, 10) for size in (self.low, self.high))
                raise NumericalError(
                    f"the least {self.part.key} was not certified to rtol {self.rtol:g}: it lies "
                    f"from {' to '.join(ends)}"
                    + (f". At one size between them, {failures[-1]}" if failures else ""),
                    (self.low, self.high),
                )
            size, verdict = self._next(), None
            try:
                verdict = self._probe(size)
            except NumericalError as error:
                if PLEASE_REPORT in str(error):
                    raise
                failures.append(error)
            self.history.append(Probe(size, verdict, self.low, self.high))
            if self.progress is not None:
                self.progress(self.history[-1])
        if self.low > self.high * (1 + CROSSING) + self.part.rounding:
            raise NumericalError(
                f"false proof: a verified schedule has {self.part.key} {self.high:.17g}, but "
                f"{self.low:.17g} was ruled out. {PLEASE_REPORT}",
                (self.low, self.high),
            )

    def _next(self) -> float:
        part, low, high = self.part, self.low, self.high
        tried = [probe.horizon for probe in self.history]
        if part.least is not None and low <= part.least and part.least not in tried:
            return part.least
        undecided = sum(probe.feasible is None for probe in self.history)
        # The lower end is where the last tangent reaches zero. Just above it lies the answer, or
        # else a better tangent. A delay moves the epochs, so its tangents tell nothing.
        newton = len(tried) < _NEWTON_STEPS or len(tried) % 2
        if low and newton and part.key != "max_delay" and not customs(part.problem):
            return min(low * (1 + self.rtol * (0.5, 0.95, 0.25, 0.75)[undecided]), part.most)
        if high == math.inf:
            if len(tried) >= 2 * _NEWTON_STEPS and part.key != "harvest" and part.most not in tried:
                return part.most
            growth = 2.0 ** (1 + undecided + len(tried) // 4)
            return min(low * growth if low else part.guess * (1 + undecided), part.most)
        # Off centre after a failure, or the same size would fail again.
        share = 0.5 + 0.1 * undecided
        return (low or high / 64) ** (1 - share) * high**share

    def _probe(self, size: float) -> bool:
        problem = self.part.at(size)
        # Custom constraints have no solve for the deadlines alone.
        goal = EnergyBracket if customs(problem) else _InTime
        try:
            bracket = goal(problem, self.deadline)
            job, *_ = close(bracket, self.method, self.solver, _SOLVE_RTOL)
        except InfeasibleError as error:
            self.low, self.proof, self.reason = size, error.refutation, str(error)
            if self.high == math.inf:
                self._rule_out_all(error)
            self._stretch(error.refutation)
            return False
        assert bracket.run is not None
        self.found_by = job.method, job.solver
        self._accept(size, bracket.run.schedule)
        return True

    def inherit(self, similar: Size) -> None:
        """Start from the answer to a similar problem, as far as it holds for this one."""
        if _InTime(self.part.at(similar.value), self.deadline).offer(similar.schedule):
            self.found_by = similar.method, similar.solver
            self._accept(similar.value, similar.schedule)
            self._stretch(similar.refutation)

    def _accept(self, size: float, schedule: Schedule) -> None:
        if self.part.key == "peak_power" and schedule.powers.any():
            size = float(schedule.powers.max())
        self.high, self.schedule = size, schedule
        if size and size == self.part.least:
            self.low, self.reason = size * (1 - min(self.rtol, 1e-9) / 2), "a packet does not fit"

    def _stretch(self, proof: Refutation | None) -> None:
        """Raise the lower end as far as a proof holds, with no solve."""
        from scipy.optimize import brentq

        part = self.part
        if proof is None or part.key == "max_delay":
            return
        # A proof names the first thing that fails. Its multipliers may tell of worse to come.
        whole = replace(proof, claim="all", horizon=self.deadline)
        if proof.claim == "load":
            whole = replace(proof, horizon=math.inf)
        for one in (whole, proof):

            @functools.cache
            def margin(size: float, one: Refutation = one) -> float:
                return float(np.nan_to_num(one.margin(part.at(size)), nan=1e100, posinf=1e100))

            low = self.low or _NEGLIGIBLE * part.guess
            if self.closed or not margin(low) < 0:
                continue
            top = min(self.high, part.most, LARGEST)
            high, growth = min(2 * self.low or part.guess, top), 4.0
            while margin(high) < 0 and high < top:
                low, high, growth = high, min(growth * high, top), growth * growth
            if margin(high) >= 0:
                precision = max(self.rtol / 64, 1e-15)
                high = brentq(margin, low, high, xtol=precision * low, rtol=precision, disp=False)
            if (size := high * (1 - self.rtol / 16)) > self.low and margin(size) < 0:
                self.low, self.proof, self.reason = size, replace(one, problem=part.at(size)), ""

    def explain(self) -> None:
        """Put a proof that was stretched into words."""
        if (
            self.proof
            and not self.reason
            and (error := self._refusal(self.proof.problem, self.proof))
        ):
            self.reason = str(error)

    def _rule_out_all(self, error: InfeasibleError) -> None:
        """Raise InfeasibleError if this error's proof holds for every size."""
        part, proofs = self.part, [error.refutation]
        problem = part.unlimited()
        if part.key == "harvest" and error.refutation is not None:
            proofs.append(_harvest_unpriced(error.refutation, problem))
        for proof in proofs:
            if found := self._refusal(problem, proof) or (self.low >= part.most and error):
                why = f"even with no limit on it, {found}"
                if part.key == "harvest":
                    size = size_text(part.key, self.low)
                    why = f"at {size}, {error}; and no larger factor helps"
                raise InfeasibleError(f"no {part.key} would do: {why}", found.refutation) from None

    def _refusal(self, problem: Problem, proof: Refutation | None) -> InfeasibleError | None:
        """The error that a closed form, or these multipliers, prove for a problem."""
        try:
            bracket = EnergyBracket(without_customs(problem), self.deadline)
            bracket.rule_out()
            if proof is not None and not bracket.idle:
                found = Multipliers(proof.energy_prices, proof.bit_worths)
                grid = bracket.trimmed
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
