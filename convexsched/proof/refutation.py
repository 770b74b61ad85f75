"""A certificate of infeasibility, in a form that can be kept and checked again.

As in Farkas's lemma, it is multipliers at which the dual function is negative. See "The
certificate" in docs/theory/formulation.md.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from convexsched.model.events import build_grid, with_data_capped
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array
from convexsched.model.problem import Problem, without_customs
from convexsched.proof.duality import Multipliers, dual_function, not_yet_due


@dataclass(frozen=True, eq=False)
class Refutation:
    """What cannot be done by ``horizon`` seconds, which may be infinite, and why not.

    The ``claim`` is that the "load" cannot be served, that the bits then "due" cannot be sent, or
    that "all" the bits cannot. The multipliers are step functions, as in a `Certificate`. They are
    zero where none are needed: for the load, and where nothing can be sent or has arrived in time.
    For an energy-neutral problem the horizon is always the end of the cycle.
    """

    problem: Problem
    claim: Literal["load", "due", "all"]
    horizon: float
    times: Array = field(default_factory=lambda: np.zeros(1))
    energy_prices: Array = field(default_factory=lambda: np.zeros(1))
    bit_worths: Array = field(default_factory=lambda: np.zeros(1))
    goal: str = "time"  #: like the deadline, as it was asked
    deadline: float | None = None

    def multipliers_on(self, grid: Grid) -> Multipliers:
        """The multipliers in force as each interval of a grid opens."""
        return Multipliers(self.energy_prices, self.bit_worths).at(self.times, grid.start)

    def margin(self, problem: Problem) -> float:
        """The dual function of these multipliers on any problem. Below zero, that is infeasible.

        For the claim "load" it is the least charge that a silent radio leaves, in joules. Where the
        bits have not arrived, or nothing can be sent, it is minus the bits that are missing.
        """
        grid = build_grid(without_customs(problem), self.times, deadline=self.horizon)
        if self.claim == "load":
            if grid.max_charge is None or grid.rounding_bound is None:
                return math.inf
            charge = grid.max_charge + grid.rounding_bound
            return float(charge[grid.end <= self.horizon].min(initial=np.inf))
        total = grid.total
        if self.horizon < math.inf:
            grid = grid.cut(max(self.horizon, math.ulp(0.0)))
        owed = total if self.claim == "all" else float(grid.dues[-1])
        if problem.data is None:
            grid = with_data_capped(grid)
        if grid.first_usable == len(grid):
            return 0.0 - owed
        if owed > grid.total:
            return grid.total - owed
        grid = grid.trimmed()
        found = self.multipliers_on(grid)
        # supply - demand, + w_n (A_n - D_n) if only the bits that are due need be sent
        waived = not_yet_due(grid, found.worth)[-1] if self.claim == "due" else 0.0
        return dual_function(grid, found) + float(waived)
