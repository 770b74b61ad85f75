"""The policy that follows the offline optimum as if nothing more would arrive or change.

With all energy and bits at hand and a fixed gain, that optimum has a closed form. The bits sent
follow the least concave curve above the deadlines, for as long as that is steeper than the one
power which is best for the rest; then they go on at that power.
"""

import contextlib
import itertools
import math
from dataclasses import dataclass

from convexsched.errors import InfeasibleError, NumericalError
from convexsched.model.arrivals import Arrivals, Flow
from convexsched.model.channels import AWGN, Channel, Fading
from convexsched.model.limits import (
    BatteryCapacity,
    CircuitPower,
    Deadlines,
    PeakPower,
    StorageEfficiency,
)
from convexsched.model.numerics import first_true
from convexsched.model.problem import Limit, Problem
from convexsched.model.schedule import Schedule
from convexsched.online.now import Now, Pair
from convexsched.tasks.solve import optimise


@dataclass(frozen=True)
class Replan:
    """Follow the offline optimum as if nothing more would arrive or change.

    If no schedule could then deliver everything, it meets the nearest deadlines while energy
    lasts. With the rest it sends what it can by the goal's deadline, or else waits for more.
    """

    def __call__(self, now: Now) -> float | Schedule:
        if not (now.queue and now.gain and (now.battery or now.flow)):
            return 0.0
        if now.flow and now.circuit_power:  # the radio may have to cycle, and no formula is short
            # A state that is only just feasible, as the last plan can leave, may fail either way.
            with contextlib.suppress(InfeasibleError, NumericalError):
                return _solved(now)
        times, powers = [0.0], []
        battery, queue = now.battery, now.queue
        rest = _power_for_the_rest(now, 0.0, battery, queue)
        for end, bits in _corners(now):
            if (power := _pace(now, bits, end - times[-1])) <= rest:
                break
            seconds = bits / now.rate(power)
            times.append(max(times[-1] + seconds, math.nextafter(times[-1], math.inf)))
            powers.append(power)
            battery = max(battery - (power + now.circuit_power - now.flow) * seconds, 0.0)
            queue = max(queue - bits, 0.0)
            rest = _power_for_the_rest(now, times[-1], battery, queue)
        if not powers:
            return rest
        if rest > 0:  # the empty queue or the deadline will end it
            end = times[-1] + queue / now.rate(rest) if now.deadline is None else now.deadline
            times.append(2 * max(end, times[-1]))
            powers.append(rest)
        return Schedule(times, powers)


def _corners(now: Now) -> list[Pair]:
    """The least concave curve above the deadlines: each piece's end from now, and its bits."""
    hull, total = [(0.0, 0.0)], 0.0
    for time, bits in now.due:
        total += bits  # so overdue bits are due with the next
        if now.time < time and (now.deadline is None or time < now.deadline):
            end = time - now.time
            while len(hull) > 1:
                (t0, b0), (t1, b1) = hull[-2:]
                if (b1 - b0) * (end - t0) > (total - b0) * (t1 - t0):
                    break
                hull.pop()
            hull.append((end, total))
    return [
        (end, bits - before)
        for (_, before), (end, bits) in itertools.pairwise(hull)
        if bits > before
    ]


def _pace(now: Now, bits: float, seconds: float) -> float:
    """The cheapest power that sends these bits in time, or the peak."""
    return _allowed(now, now.power(bits / seconds) if seconds > 0 else math.inf)


def _allowed(now: Now, power: float) -> float:
    return min(max(power, now.efficient_power), now.peak_power)


def _power_for_the_rest(now: Now, elapsed: float, battery: float, queue: float) -> float:
    """The best constant power from ``elapsed`` seconds on, if no bits were due on the way."""
    if queue == 0 or not (battery or now.flow):
        return 0.0
    if now.deadline is None:
        return _fastest(now, battery, queue)
    if (seconds := now.deadline - now.time - elapsed) <= 0:
        return 0.0
    affordable = battery / seconds + now.flow - now.circuit_power
    return min(_allowed(now, affordable), _pace(now, queue, seconds))


def _fastest(now: Now, battery: float, queue: float) -> float:
    """The most power at which the battery outlasts the queue; zero, to wait, if there is none."""
    if battery == math.inf:
        return now.peak_power
    efficiency = _efficiency(now)
    if now.flow or battery * efficiency > queue:

        def runs_out(power: float) -> bool:
            return (power + now.circuit_power - now.flow) * queue > battery * now.rate(power)

        return first_true(runs_out, now.efficient_power, now.peak_power)
    if now.battery_capacity * efficiency <= queue and now.time > 0:
        # Not even a full battery would do, so waiting cannot help: spend as it has come in.
        return _allowed(now, now.harvested / now.time - now.circuit_power)
    return 0.0


def _efficiency(now: Now) -> float:
    """The most bits that a joule can carry."""
    if now.circuit_power:
        return now.rate(now.efficient_power) / (now.efficient_power + now.circuit_power)
    return now.gain * float(now.channel.slope(0.0))


def _solved(now: Now) -> Schedule:
    """The optimum of the present state, by the package's general methods."""
    limits: list[Limit] = [
        BatteryCapacity(now.battery_capacity),
        PeakPower(now.peak_power),
        CircuitPower(now.circuit_power),
        StorageEfficiency(now.storage_efficiency),
    ]
    due = _corners(now)
    if now.deadline is None:
        # Time enough to store all the energy first, and then to send at the efficient power.
        charging = now.queue / (_efficiency(now) * now.storage_efficiency * now.flow)
        seconds, horizon = None, 2 * (charging + now.queue / now.rate(now.efficient_power))
    else:
        seconds = horizon = now.deadline - now.time
    if due:
        limits.append(Deadlines(*zip(*due)))
    channel: Channel = now.channel
    if isinstance(now.channel, AWGN):
        channel = Fading(now.channel.bandwidth, now.channel.noise_power, [0.0], [now.gain])
    problem = Problem(
        Flow([0.0, horizon], [now.flow], now.battery),
        Arrivals([0.0], [now.queue]) if now.queue < math.inf else None,
        channel,
        limits,
    )
    return optimise(problem, now.goal, seconds).schedule
