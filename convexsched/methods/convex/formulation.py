"""The convex program at a fixed horizon, scaled so that its numbers are near one.

docs/formulation.md states it. The battery and the queue are variables at each interval's start,
tied by inequalities, which leaves the program an interior even when a harvest fills the battery or
a packet is due before the next arrives. The duals of those inequalities are λ and w.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from convexsched.errors import InvalidProblemError, UnsupportedError
from convexsched.methods.convex.balances import Balance, battery, numbers, queue
from convexsched.methods.convex.solvers import Program
from convexsched.methods.point import Aim, Point
from convexsched.model.channels import AWGN, PowerLaw
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array, Mask
from convexsched.proof.multipliers import admissible


class Formulation:
    """The program on a trimmed grid that is cut at the horizon.

    ``stretch`` multiplies the unit of time, ``weight`` the objective, and ``guide`` is an earlier
    answer to scale by.
    """

    def __init__(
        self, grid: Grid, aim: Aim, stretch: float, weight: float, guide: Point | None
    ) -> None:
        self.grid, self.aim, self.weight = grid, aim, weight
        # The best power for a burst is known beforehand, unless least energy must trade the joules
        # drawn against those that storing loses.
        self.trades = aim == "energy" and bool((grid.thrifty_power < grid.efficient_power).any())
        size, length = len(grid), grid.length
        typical = _typical_power(grid, aim, guide)
        self.second = stretch * float(length.mean())
        self.watt = float(np.average(typical + grid.circuit, weights=length))
        self.bit_rate = float(np.average(grid.rate(typical), weights=length))
        self.span = length / self.second
        self.constraints: list[Any] = []

        self.power, self.duty, rate = self._radio(typical, _mostly_asleep(grid, guide))
        self.drawn = self.power + self.duty * (grid.circuit / self.watt)
        if aim == "endless":
            last = np.arange(size) == size - 1
            per_joule = grid.efficiency[-1] * self.watt / self.bit_rate
            extra = cp.Variable(nonneg=True)
            self.drawn, rate = self.drawn + extra * last, rate + extra * (per_joule * last)
        self.rate = rate
        self.battery = None if grid.mains else self._battery()
        share = cp.Variable() if aim == "deadlines" else 1.0
        final = (-math.inf, math.inf if aim == "finish" else None)
        sent = cp.multiply(length * self.bit_rate, rate)
        self.queue = queue(grid, sent, self.bit_rate * self.second, final=final, share=share)
        objective = self.queue.final / self.queue.unit
        if aim == "energy":
            objective = self.span @ self.drawn
        elif aim == "deadlines":
            objective = -share * len(grid)
            self.constraints += [share <= 2, share >= 0]
        self.constraints += self.queue.constraints
        self.program = Program(cp.Minimize(weight * objective), self.constraints)

    def _radio(self, typical: Array, asleep: Mask) -> tuple[Any, Any, Any]:
        """Each interval's mean radiated power, share of time on, and mean rate."""
        grid, size = self.grid, len(self.grid)
        if self.trades:
            return self._radio_in_perspective(typical)
        # With circuit power the rate is linear in the time on, at the best power, and follows
        # g from there. So the cone never reaches its tip, where solvers stall.
        base = grid.thrifty_power
        room = grid.peak - base
        unit = np.where((room > 0) & (grid.gains > 0) & ~asleep, np.minimum(typical, room), 0.0)
        above = cp.Variable(size, nonneg=True)
        binding = room < grid.affordable
        if (rows := np.flatnonzero(binding | (unit == 0))).size:
            most = np.divide(room, unit, out=np.ones(size), where=unit > 0)
            self.constraints.append(above[rows] <= most[rows])
        power = cp.multiply(unit / self.watt, above)
        rate = cp.multiply(~asleep, rate_above(grid, base, unit, above, self.bit_rate))
        if not grid.circuit:
            return power, cp.Constant(np.ones(size)), rate
        usual = np.minimum(grid.affordable / (base + grid.circuit), 1.0)
        on = cp.Variable(size, nonneg=True)
        self.constraints.append(on <= 1 / usual)
        duty = cp.multiply(usual, on)
        power += cp.multiply(base / self.watt, duty)
        return power, duty, rate + cp.multiply(grid.rate(base) / self.bit_rate, duty)

    def _radio_in_perspective(self, typical: Array) -> tuple[Any, Any, Any]:
        """The same with the power of a burst left to the solver."""
        grid, g = self.grid, self.grid.channel
        if not isinstance(g, AWGN):
            raise UnsupportedError(
                "the convex methods take least energy with flow, storage loss and circuit power "
                "only on an AWGN or Fading channel; use method 'banded'"
            )
        level, duty = (cp.Variable(len(grid), nonneg=True) for _ in range(2))
        self.constraints.append(duty <= 1)
        if grid.peak < math.inf:
            self.constraints.append(cp.multiply(typical / grid.peak, level) <= duty)
        snr = grid.gains * typical / g.noise_power
        inner = cp.multiply(1 / (1 + snr), duty) + cp.multiply(snr / (1 + snr), level)
        nats = cp.multiply(np.log1p(snr), duty) - cp.rel_entr(duty, inner)
        return (
            cp.multiply(typical / self.watt, level),
            duty,
            nats * (g.bits_per_nat / self.bit_rate),
        )

    def _battery(self) -> Balance:
        grid, spent = self.grid, self.drawn
        most = 1e4 * self.watt if self.aim == "energy" else np.inf
        ample = 2 * min(grid.peak + grid.circuit, most) * (grid.end[-1] - grid.start[0])
        if grid.lossy:
            spent = cp.Variable(len(grid))
            self.constraints += [
                spent >= grid.kept * self.drawn,
                spent >= self.drawn - cp.multiply(grid.spared / self.watt, self.duty),
            ]
        spent = cp.multiply(grid.length * self.watt, spent)
        ample = math.inf if self.aim == "endless" else ample
        found = battery(grid, spent, self.watt * self.second, ample=ample)
        self.constraints += found.constraints
        return found

    def point(self) -> Point | None:
        """What the solver left in the variables, if it left numbers."""
        grid = self.grid
        with np.errstate(all="ignore"):
            found = [x.value for x in (self.power, self.duty, self.drawn, self.rate)]
            found.append(self.queue.final.value)
            if any(x is None for x in (*found, *(row.dual_value for row in self.constraints))):
                return None
            power, duty, drawn, rate, unsent = map(numbers, found)
            price = np.zeros(len(grid)) if self.battery is None else self.battery.prices()
            counts = self.aim not in ("deadlines", "energy")
            worth = self.queue.prices(counts * self.weight / self.queue.unit)
        burst, rate = grid.thrifty_power, np.maximum(rate, 0.0) * self.bit_rate
        if self.trades:
            burst = self._burst(power * self.watt, rate, np.maximum(duty, 1e-100))
        # The objective is in bits, or in joules for least energy.
        unit = self.second * (self.watt if self.aim == "energy" else self.bit_rate) / self.weight
        multipliers = admissible(grid, price * unit, worth * unit)
        drawn = np.maximum(drawn, 0.0) * self.watt
        spent = None
        if grid.lossy and self.aim != "energy":
            spared = grid.spared * np.clip(duty, 0.0, 1.0)
            spent = np.maximum(grid.kept * drawn, drawn - spared)
        return Point(grid, drawn, burst, float(unsent[0]), multipliers, spent)

    def _burst(self, power: Array, rate: Array, duty: Array) -> Array:
        """The least power that gives each mean rate in the solver's own time on."""
        grid = self.grid
        radiated = np.clip(power / duty, 0.0, grid.peak)
        needed = grid.power(np.minimum(rate / duty, grid.rate(radiated)))
        return np.clip(needed, 1e-9 * self.watt, grid.peak)


def _typical_power(grid: Grid, aim: Aim, guide: Point | None) -> Array:
    """The radiated power around which each interval's cone is centred."""
    duration = grid.end[-1] - grid.start[0]
    mean = min(grid.harvested[-1] / duration + grid.spared @ grid.length / duration, grid.peak)
    if aim == "energy" or mean == np.inf:  # the bits, and not the harvest, set the scale
        steady = grid.channel.power(grid.total / duration) / grid.gains.max()
        mean = min(mean, float(steady), 1e100)
    typical = np.full(len(grid), mean)
    if guide is not None:
        used = float(np.average(guide.drawn, weights=guide.grid.length))
        typical = np.maximum(_drawn_by(guide, grid), 1e-3 * max(min(used, mean), 1e-6 * mean))
    return np.minimum(np.minimum(typical, grid.affordable), grid.peak)


def _mostly_asleep(grid: Grid, guide: Point | None) -> Mask:
    """Where an earlier answer sent in brief bursts, so that the rate is linear in the energy.

    The cone would add only its noise there, which at a low SNR can outweigh the tolerance.
    """
    if guide is None or not grid.circuit:
        return np.zeros(len(grid), dtype=bool)
    return _drawn_by(guide, grid) < 0.3 * (grid.thrifty_power + grid.circuit)


def _drawn_by(guide: Point, grid: Grid) -> Array:
    return guide.drawn[np.searchsorted(guide.grid.start, grid.start, side="right") - 1]


def rate_above(grid: Grid, base: Array, unit: Array, above: Any, bit_rate: float) -> Any:
    """(g(base + unit * above) - g(base)) / bit_rate, as a concave expression."""
    g = grid.channel
    if isinstance(g, AWGN):
        snr = grid.gains * unit / (g.noise_power + grid.gains * base)
        nats = np.log1p(snr) + cp.log(1 / (1 + snr) + cp.multiply(snr / (1 + snr), above))
        return nats * (g.bits_per_nat / bit_rate)
    if isinstance(g, PowerLaw):
        top = base + unit
        share = cp.power(base / top + cp.multiply(unit / top, above), g.exponent, max_denom=1 << 16)
        return cp.multiply(g.rate(top) / bit_rate, share) - g.rate(base) / bit_rate
    rate = g.expression(base + cp.multiply(unit, above))
    name = f"{type(g).__name__}.expression"
    if not (isinstance(rate, cp.Expression) and rate.is_concave() and rate.shape == above.shape):
        raise InvalidProblemError(f"{name} must be elementwise and concave by cvxpy's rules (DCP)")
    above.value = np.ones(len(grid))
    wrong = ~np.isclose(rate.value, g.rate(base + unit), rtol=1e-4, atol=1e-9 * bit_rate)
    above.value = None
    if wrong.any():
        raise InvalidProblemError(f"{name} differs from rate at {(base + unit)[wrong][0]:.6g} W")
    return (rate - g.rate(base)) / bit_rate
