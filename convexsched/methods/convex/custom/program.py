"""The convex program at a fixed horizon with the users' constraints, scaled to numbers near one.

Unlike the plain program it starts at time zero, tells the bits sent from those that the power could
carry, and throws energy away only where the battery can overflow. A constraint may turn on any of
these.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from scipy import sparse

from convexsched.errors import UnsupportedError
from convexsched.methods.convex.formulation import rate_above
from convexsched.methods.convex.rules import ConeRows as ConeRows
from convexsched.methods.convex.solvers import Program
from convexsched.model.channels import AWGN, PowerLaw
from convexsched.model.custom import Cut
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array, Mask
from convexsched.proof.custom.building import BATTERY, DUTY, POWER, QUEUE, RATE, box
from convexsched.proof.custom.check import Means
from convexsched.proof.custom.scaling import Scaled

#: "throughput" sends the most bits, and "finish" may send more than there are. "energy" draws the
#: least. "elastic" breaks the users' constraints by as little as it can.
Aim = Literal["finish", "throughput", "energy", "elastic"]


@dataclass(frozen=True)
class Task:
    aim: Aim
    unsent: float | None = 0.0  #: for the last two aims, the bits to leave; None for any number
    stretch: float = 1.0  #: multiplies the unit of time
    weight: float = 1.0  #: multiplies the objective
    lean: float = 0.0  #: see `ConeRows`


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer in SI units, not yet believed."""

    means: Means
    view: Scaled
    point: Array  #: every variable of the conic form
    optimum: float  #: bits left unsent, joules drawn, or the breach, by the aim
    cuts: list[Cut]  #: the multipliers as they came, and with the faint ones set to zero
    harvest_prices: Array  #: by how much one more joule in each interval would lower the optimum
    accurate: bool  #: by the solver's word, which only ever steers the search


class CustomProgram:
    """The program on a cut grid, in units taken from an earlier answer or a guess."""

    def __init__(self, grid: Grid, view: Scaled, guide: Means, task: Task) -> None:
        self.grid, self.task, self.top = grid, task, box(grid)[1]
        self.watt, self.bit_rate, self.usual_duty = guide.typical[[POWER, RATE, DUTY]]
        second = task.stretch * float(grid.length.mean())
        self.joule = (self.watt + self.usual_duty * grid.circuit) * second
        self.bit = self.bit_rate * second
        self.constraints: list[Any] = []
        self.energy_rows: list[tuple[Any, Any]] = []  # where and what; the first are balances

        power, rate, duty = self._radio(guide)
        drawn = power + grid.circuit * duty
        battery = cp.Constant(np.zeros(len(grid))) if grid.mains else self._battery(drawn, duty)
        queue, unsent = self._queue(rate)
        known = cp.hstack([power, rate, duty, battery, queue]) / view.sizes[: view.form.known]
        self.rows = ConeRows(view, known, task.aim == "elastic", task.lean)

        # The unit is what one of the objective is worth in SI.
        objective, self.unit = unsent / self.bit, self.bit
        if task.aim == "energy":
            objective, self.unit = (grid.length / self.joule) @ drawn, self.joule
        elif task.aim == "elastic":
            short = 0.0 if task.unsent is None else unsent / max(grid.total, self.bit)
            objective, self.unit = len(grid) * (self.rows.breach + short), 1 / len(grid)
        self.objective = objective
        self.program = Program(
            cp.Minimize(task.weight * (objective + self.rows.cost)),
            self.constraints + self.rows.constraints,
        )

    def _radio(self, guide: Means) -> tuple[Any, Any, Any]:
        """Each interval's mean power, mean rate and share of time on."""
        grid, size = self.grid, len(self.grid)
        live, sends = self.top[POWER] > 0, self.top[RATE] > 0
        index = np.searchsorted(guide.grid.start, grid.start, side="right") - 1
        seen = guide.values[:, index]
        share = np.ones(size)
        if grid.circuit:
            share = np.clip(seen[DUTY], 0.1 * self.usual_duty, 1.0)
        mean = np.minimum(np.maximum(seen[POWER], 0.02 * self.watt), self.top[POWER])
        typical = np.minimum(mean / share, grid.peak)  # while on

        level, on = _nonnegative(live), _nonnegative(live) if grid.circuit else np.ones(size)
        duty = cp.multiply(share, on)
        if grid.circuit:
            self.constraints.append(duty <= 1)
        # A burst can reach any peak, but a steady power only one that the battery affords.
        reachable = grid.peak < (np.inf if grid.circuit else grid.affordable)
        if (rows := np.flatnonzero(live & reachable)).size:
            self.constraints.append(cp.multiply(typical[rows] / grid.peak, level[rows]) <= on[rows])
        rate = self.bit_rate * _nonnegative(sends)
        if (rows := np.flatnonzero(sends)).size:
            # Of this grid only the length, the gains and the channel are read.
            part = replace(grid, harvest=grid.harvest[rows], gain=grid.gains[rows])
            unit = typical[rows]
            if grid.circuit:
                most = self._bursts(part, unit, level[rows], on[rows])
            else:
                most = rate_above(part, 0 * unit, unit, level[rows], self.bit_rate)
            self.constraints.append(rate[rows] / self.bit_rate <= cp.multiply(share[rows], most))
        return cp.multiply(share * typical, level), rate, duty

    def _bursts(self, part: Grid, typical: Array, level: Any, on: Any) -> Any:
        """on * g(typical * level / on), in units of the usual rate: the perspective of g."""
        g = part.channel
        if isinstance(g, AWGN):
            snr = part.gains * typical / g.noise_power
            inner = cp.multiply(1 / (1 + snr), on) + cp.multiply(snr / (1 + snr), level)
            nats = cp.multiply(np.log1p(snr), on) - cp.rel_entr(on, inner)
            return nats * (g.bits_per_nat / self.bit_rate)
        if not isinstance(g, PowerLaw):
            raise UnsupportedError(
                "no method takes a custom constraint that binds together with circuit power on a "
                "rate function of your own"
            )
        mean = cp.Variable(len(typical))
        self.constraints.append(cp.PowCone3D(level, on, mean, g.exponent))
        return cp.multiply(g.rate(typical) / self.bit_rate, mean)

    def _battery(self, drawn: Any, duty: Any) -> Any:
        """Add the energy balance, and return the level at each interval's end."""
        grid, joule, top = self.grid, self.joule, self.top[BATTERY]
        level = self._state(top, joule)
        full = grid.harvested > grid.capacity
        spends = [drawn]
        if grid.lossy:
            spends = [grid.kept * drawn, drawn - cp.multiply(grid.spared, duty)]
        leaks = (full & (grid.harvest + grid.inflow > 0)) | (grid.spared > 0)
        for spend in spends:
            after = level + cp.multiply(grid.length, spend)
            excess = (after - _previous(level) - (grid.harvest + grid.inflow)) / joule
            if (rows := np.flatnonzero(leaks)).size:
                self.energy_rows.append((rows, excess[rows] <= 0))
        if (rows := np.flatnonzero(~leaks & (top > 0))).size:
            self.energy_rows.append((rows, excess[rows] == 0))
        self.balances = len(self.energy_rows)
        if (rows := np.flatnonzero(full & leaks)).size:
            held = after if grid.flow is None else level
            rule = (held[rows] - grid.capacity) / joule <= 0
            if grid.flow is None:
                self.energy_rows.append((rows, rule))
            else:
                self.constraints.append(rule)
        self.constraints += [rule for _, rule in self.energy_rows]
        return level

    def _queue(self, rate: Any) -> tuple[Any, Any]:
        """Add the data balance. Returns the bits waiting at each end, and those at the last."""
        grid, task, top = self.grid, self.task, self.top[QUEUE].copy()
        floor = np.zeros(len(grid))
        capped = (top > 0) & (top < grid.arrived)
        if task.aim == "finish" or (task.aim == "elastic" and task.unsent is not None):
            top[-1], capped[-1] = grid.total, False
            floor[-1] = -grid.total * (task.aim == "finish")
        elif task.aim == "energy":
            top[-1], capped[-1] = 0.0, False
        queue = self._state(top, self.bit, floor)
        if task.aim == "energy" and task.unsent:
            queue += task.unsent * (np.arange(len(grid)) == len(grid) - 1)
        if (rows := np.flatnonzero(capped)).size:
            self.constraints.append(
                (queue[rows] - top[rows]) / np.maximum(top[rows], self.bit) <= 0
            )
        left = _previous(queue) + grid.packets - cp.multiply(grid.length, rate)
        self.data_rows = (left - queue) / self.bit == 0
        self.constraints.append(self.data_rows)
        return queue, queue[-1]

    def _state(self, top: Array, unit: float, floor: Array | float = 0.0) -> Any:
        """A level from ``floor`` up, and zero where ``top`` is.

        It is counted from near the top, so that a store far larger than what is drawn from it does
        not drown the draws.
        """
        base = np.maximum(top - 4 * unit * len(top), 0.0)
        if not (rows := np.flatnonzero(top > 0)).size:
            return cp.Constant(base)
        level = base + unit * (_placing(top > 0) @ cp.Variable(len(rows)))
        self.constraints.append(((level - floor) / np.maximum(base - floor, unit))[rows] >= 0)
        return level

    def solution(self, accurate: bool) -> Solution | None:
        """What the solver left in the variables, if it left numbers."""
        grid, rules = self.grid, self.program.constraints
        with np.errstate(all="ignore"):
            if self.objective.value is None or any(rule.dual_value is None for rule in rules):
                return None
            point, optimum = self.rows.point(), self.unit * numbers(self.objective.value)[0]
            prices = np.zeros((len(self.energy_rows), len(grid)))
            for price, (rows, rule) in zip(prices, self.energy_rows):
                price[rows] = numbers(rule.dual_value)
            price, worth = prices.sum(axis=0), numbers(self.data_rows.dual_value)
            factor = self.unit / self.task.weight
            cuts = [
                Cut(
                    float(grid.end[-1]),
                    price * (np.abs(price) > faint) * (factor / self.joule),
                    worth * (np.abs(worth) > faint) * (factor / self.bit),
                    self.rows.duals(faint) * factor,
                )
                for faint in (0.0, 1e-8 * self.task.weight)
            ]
        values = np.clip(point[: 5 * len(grid)].reshape(5, -1), 0.0, self.top)
        gains = prices[: 0 if grid.mains else self.balances].sum(axis=0) * (factor / self.joule)
        return Solution(Means(grid, values), self.rows.view, point, optimum, cuts, gains, accurate)


def numbers(values: Any) -> Array:
    return np.nan_to_num(np.ravel(values).astype(float), posinf=0.0, neginf=0.0)


def _placing(where: Mask) -> Any:
    return sparse.eye_array(len(where), format="csc")[:, np.flatnonzero(where)]


def _nonnegative(where: Mask) -> Any:
    """Variables where the mask holds, and zeros elsewhere. A solver needs room on both sides."""
    if not where.any():
        return cp.Constant(np.zeros(len(where)))
    return _placing(where) @ cp.Variable(int(where.sum()), nonneg=True)


def _previous(values: Any) -> Any:
    """Each interval's predecessor, with zero for the first."""
    return sparse.eye_array(values.size, k=-1, format="csc") @ values
