"""The question that a solver is asked at a fixed horizon, and its answer."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from convexsched.methods.repair import Plan
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array
from convexsched.proof.duality import Multipliers

#: What a solve optimises. "finish" and "throughput" send the most bits; in "finish" the horizon is
#: no deadline, and more than all the bits may be sent. "endless" lets the last interval last for
#: ever. "energy" draws the least. "deadlines" asks only how nearly the deadlines can be met.
#: "elastic" breaks the users' rules by as little as it can.
Aim = Literal["finish", "throughput", "energy", "endless", "deadlines", "elastic"]


@dataclass(frozen=True, eq=False)
class Point:
    """A solver's answer in SI units, not yet believed."""

    grid: Grid
    drawn: Array  #: watts that the radio draws, averaged over each interval
    burst: Array  #: the least power worth switching on for
    unsent: float  #: bits left at the horizon; negative if more could have been sent
    multipliers: Multipliers
    #: Watts that it costs the battery. Given where that, and not the draw, is what must be kept.
    spent: Array | None = None
    #: With modes, the share of each interval (a row) that is spent in each mode (a column).
    shares: Array | None = None

    def plan(self) -> Plan:
        """The answer, brought within the limits."""
        plan = Plan(self.grid, self.drawn, self.burst)
        if self.spent is not None:
            every = slice(None)
            plan.set(every, np.where(self.grid.gains > 0, plan.afford(every, self.spent), 0.0))
        plan.settle()
        return plan
