"""Check a convexsched proof file, with nothing but Python's standard library.

    python -I -S checker.py proof.json [--gap 1e-6]

It needs Python 3.9 or later. It exits with 0 if the file's claims are proved, with a gap no wider
than any --gap; with 1 if they are not; and with 2 if the file is malformed, or there is no verdict.

A file holds a problem and two claims. A schedule reaches the *value*: `Replay` runs it against the
rules. No schedule betters the *bound*: `supply` and `demand` are the two sums of weak duality. The
order and the symbols are those of docs/theory/formulation.md. One link is read as a network of one,
and what only larger networks need is set apart, after the bound.
"""

# ruff: noqa: E402

import sys


def crashed(*error: object) -> None:
    """Python's own exit code after a crash is 1, which would pass for NOT PROVED."""
    print(f"NO VERDICT: the checker, which needs Python 3.9 or later, stopped on {error[1]!a}.")
    sys.exit(2)


if __name__ == "__main__":
    sys.excepthook = crashed

import argparse
import decimal
import json
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Context, Decimal
from itertools import accumulate, tee
from typing import Any, NamedTuple, TypeVar

#: The relative breach of a rule that a schedule may have. The bound has no tolerance.
TOLERANCE = Decimal("1e-11")
#: A deadline's tolerance is a share of all the bits so far, in which a small packet could vanish
#: after a huge one. So a schedule with rates higher by this share must also meet every deadline,
PACKET_TOLERANCE = Decimal("1e-5")
SUM_ROUNDING = Decimal("1e-3")  #: to this share of TOLERANCE, which is as finely as doubles add up


class Malformed(Exception):
    """The file does not state a problem and its proof."""


class NotProved(Exception):
    """A step of the proof fails."""


# ---- Arithmetic ----------------------------------------------------------------------------------
# Each double in the file stands for its exact value, and +, - and * are exact. A quotient or a
# logarithm has 50 digits, and is rounded UP or DOWN: whichever goes against the claim.

EXACT = Context(decimal.MAX_PREC)
UP = Context(50, decimal.ROUND_CEILING, -9999, 9999, traps=[decimal.InvalidOperation])
DOWN = Context(50, decimal.ROUND_FLOOR, -9999, 9999, traps=[decimal.InvalidOperation])
ZERO, ONE, INFINITY = Decimal(0), Decimal(1), Decimal("Infinity")


def outward(x: Decimal, side: Context) -> Decimal:
    """Python rounds ln and exp to the nearest, so the next number is on the side asked for."""
    return side.next_plus(x) if side is UP else side.next_minus(x)


def ln(x: Decimal, side: Context) -> Decimal:
    return ZERO if x == 1 else outward(side.ln(x), side)


def product(x: Decimal, y: Decimal) -> Decimal:
    """x * y, where zero times infinity is zero: a free joule, or no profit for ever."""
    return x * y if x and y else ZERO


def total(terms: Iterable[Decimal]) -> Decimal:
    return sum(terms, ZERO)


Item = TypeVar("Item")


def pairwise(items: Iterable[Item]) -> Iterator[tuple[Item, Item]]:
    """Each item with the next. Python 3.9's itertools lacks this."""
    earlier, later = tee(items)
    next(later, None)
    return zip(earlier, later)


# ---- The model -----------------------------------------------------------------------------------


class Steps(NamedTuple):
    """A function of time: zero at first, and then each value from its time on."""

    times: list[Decimal]
    values: list[Decimal]

    def at(self, time: Decimal) -> Decimal:
        passed = bisect_right(self.times, time)
        return self.values[passed - 1] if passed else ZERO

    def before(self, time: Decimal) -> Decimal:
        passed = bisect_left(self.times, time)
        return self.values[passed - 1] if passed else ZERO

    def until(self, time: Decimal, then: Decimal = ZERO) -> "Steps":
        passed = bisect_left(self.times, time)
        return Steps([*self.times[:passed], time], [*self.values[:passed], then])


class AWGN(NamedTuple):
    """g(p) = bandwidth * log2(1 + p / noise_power)."""

    bandwidth: Decimal
    noise_power: Decimal

    def rate(self, power: Decimal) -> Decimal:
        """g(p), from below."""
        nats = ln(1 + DOWN.divide(power, self.noise_power), DOWN)
        return DOWN.divide(self.bandwidth * nats, LN2_ABOVE)

    def tangent(self, power: Decimal) -> tuple[Decimal, Decimal]:
        """The intercept and the slope of a line that touches g here, from above."""
        per_nat = UP.divide(self.bandwidth, LN2_BELOW)
        y = 1 + UP.divide(power, self.noise_power)  # ln x ≤ ln y + x / y - 1, for any y > 0
        return per_nat * (ln(y, UP) + UP.divide(1, y) - 1), UP.divide(per_nat, y * self.noise_power)

    def power_with(self, slope: Decimal) -> Decimal:
        """About where g has this slope. It only chooses a tangent, and any tangent is sound."""
        return UP.divide(self.bandwidth, LN2_BELOW * slope) - self.noise_power


class PowerLaw(NamedTuple):
    """g(p) = coefficient * p ** exponent, with the same three methods."""

    coefficient: Decimal
    exponent: Decimal

    def rate(self, power: Decimal, side: Context = DOWN) -> Decimal:
        if not power:
            return ZERO
        return self.coefficient * outward(side.exp(self.exponent * ln(power, side)), side)

    def tangent(self, power: Decimal) -> tuple[Decimal, Decimal]:
        power = max(power, Decimal("1e-999"))  # g is upright at zero
        rate = self.rate(power, UP)
        return (1 - self.exponent) * rate, UP.divide(self.exponent * rate, power)

    def power_with(self, slope: Decimal) -> Decimal:
        ratio = UP.divide(self.coefficient * self.exponent, slope)
        return UP.exp(UP.divide(UP.ln(ratio), 1 - self.exponent))


class Modes(NamedTuple):
    """A power sends at the rate of the best mode that it reaches."""

    powers: list[Decimal]
    rates: list[Decimal]

    def rate(self, power: Decimal) -> Decimal:
        reach = power * (1 + TOLERANCE)  # a mode's power over a gain is seldom a double
        return max([ZERO, *(r for p, r in zip(self.powers, self.rates) if p <= reach)])


LN2_ABOVE, LN2_BELOW = ln(Decimal(2), UP), ln(Decimal(2), DOWN)


@dataclass(frozen=True, eq=False)
class Node:
    """A battery, and the radio that it feeds. Mains power is an infinite lump at time zero."""

    name: str
    lumps: dict[Decimal, Decimal]  # E, by time: what storage loss leaves of each
    flow: Steps
    load: Steps
    leaks: dict[Decimal, Decimal]  # κ, by time: the share that is left
    capacity: Decimal  # C
    efficiency: Decimal  # η
    peak: Decimal
    circuit: Decimal  # P_c
    neutral: bool  # whether the charge at T is carried round to time zero
    price: Steps  # λ: the proof's multiplier for a joule
    peak_price: Steps  # μ: the same for a watt under a peak that links share

    def harvest(self, start: Decimal, end: Decimal) -> Decimal:
        return self.lumps.get(start, ZERO) + product(end - start, self.flow.at(start))

    def net_flow(self, time: Decimal) -> Decimal:
        """h: the flow less the load."""
        return self.flow.at(time) - self.load.at(time)

    def charging(self, watts: Decimal) -> Decimal:
        """φ: how fast the battery changes with these watts to spare."""
        return self.efficiency * watts if watts > 0 else watts

    def inflow(self, start: Decimal, end: Decimal) -> Decimal:
        """l φ(h): what the battery gains between two epochs if the radio sleeps."""
        return product(end - start, self.charging(self.net_flow(start)))

    def opening(self, time: Decimal, level: Decimal) -> Decimal:
        """u: the battery's level after any leak and lump at this time."""
        return min(self.leaks.get(time, ONE) * level + self.lumps.get(time, ZERO), self.capacity)


@dataclass(frozen=True, eq=False)
class Link:
    """A queue and its channel. An endless backlog is an infinite packet at time zero."""

    name: str
    place: int  # in the file; of a broadcast's equal users, the first is the stronger
    node: Node
    channel: Any  # AWGN, PowerLaw or Modes; in a network, AWGN
    gain: Steps
    arrived: Steps  # A; for a relay, that of the first link in its chain
    dues: list[Steps]  # the bits due by each time, under deadlines and under a delay
    buffer: Decimal
    feeder: "Link | None"  # the link that this one relays
    weight: Decimal
    power: Steps  # the schedule's watts while on
    share: Steps  # of the time that it is on
    rate: "Steps | None"  # while on; one link alone sends at its channel's
    worth: Steps  # w: the proof's multiplier for a bit

    @property
    def bits(self) -> Decimal:
        return self.arrived.at(INFINITY)

    def due(self, time: Decimal) -> Decimal:
        return max([ZERO, *(curve.at(time) for curve in self.dues)])

    def overflow(self, time: Decimal) -> Decimal:
        """The bits that must have left for the buffer to hold the rest. D is this, or `due`."""
        return self.arrived.at(time) - self.buffer if self.buffer < INFINITY else ZERO


class Transfer(NamedTuple):
    giver: Node
    taker: Node
    efficiency: Decimal
    watts: Steps  # that the schedule gives


class Problem(NamedTuple):
    nodes: list[Node]
    links: list[Link]  # each after its feeder
    relays: dict[Link, Link]  # by feeder
    transfers: list[Transfer]
    sharing: str
    horizon: Decimal  # T: the radios are silent from then on, but a load goes on
    finishes: bool  # whether every bit is due at T

    def sources(self, node: Node) -> list[Node]:
        """The node, and all whose energy can reach it."""
        found = [node]
        for taker in found:
            found += {x.giver for x in self.transfers if x.taker is taker} - set(found)
        return found

    def epochs(self, curves: list[Steps]) -> list[Decimal]:
        """Every time at which the problem or these change, up to T or the end of the last load."""
        times = {ZERO, self.horizon}.union(*(curve.times for curve in curves))
        for node in self.nodes:
            times.update(node.lumps, node.leaks, node.flow.times, node.load.times)
        for link in self.links:
            times.update(link.gain.times, link.arrived.times, *(due.times for due in link.dues))
        end = max([self.horizon, *(time for node in self.nodes for time in node.load.times[-1:])])
        return sorted(time for time in times if time <= end)


# ---- The value: a schedule is replayed -----------------------------------------------------------


@dataclass
class Battery:
    """A node's joules: those that it holds, and sums from time zero."""

    level: Decimal = ZERO
    drawn: Decimal = ZERO  # by the radio, the load and the nodes that it gives to
    overdrawn: Decimal = ZERO  # what it could not pay of that
    loaded: Decimal = ZERO  # drawn by the load
    unserved: Decimal = ZERO  # what it could not have paid of that, even asleep


class Replay:
    """A schedule's run through the batteries and the queues.

    A rule may be broken within the tolerance, but bits do not count if they had not arrived, or if
    the battery could not pay for them, and a gift arrives only as far as its giver could pay. So a
    breach that is small beside a large sum gains nothing.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.breach = ZERO  # the largest, relatively
        self.energy = ZERO  # drawn by the radios, or lost in transfers
        self.sent = dict.fromkeys(problem.links, ZERO)  # S
        self.faster = dict.fromkeys(problem.links, ZERO)  # S at the higher rates

        epochs = problem.epochs([link.power for link in problem.links])  # the rest has these times
        self.batteries = {node: lap_before(problem, node, epochs) for node in problem.nodes}
        for start, end in pairwise(epochs):
            self.meet_deadlines(start)
            gifts = payable_gifts(self, start, end)
            paid = {node: self.run_battery(node, start, end, gifts) for node in problem.nodes}
            keep_rate_region(self, start)
            for link in problem.links:
                self.run_queue(link, start, end, paid[link.node])
        self.meet_deadlines(epochs[-1])

    def keep(self, excess: Decimal, scale: Decimal, time: Decimal, who: str, fault: str) -> None:
        """Note by how much a rule is broken. The words of the ``fault`` have a place for that."""
        if excess > 0:
            self.breach = max(self.breach, UP.divide(excess, scale))
        if self.breach > TOLERANCE:
            reason = f"{who} {fault.format(show(excess))}"
            raise NotProved(f"the schedule fails at {show(time)} s: {reason}")

    def run_battery(
        self, node: Node, start: Decimal, end: Decimal, gifts: list[Decimal]
    ) -> Decimal:
        """Run one interval, and return the share of the radio's energy that was there."""
        length, links = end - start, [link for link in self.problem.links if link.node is node]
        powers = [link.power.at(start) for link in links]
        radiated = total(power * link.share.at(start) for power, link in zip(powers, links))
        drawn = radiated + node.circuit if radiated else ZERO
        given, taken = transferred(self.problem, node, gifts)
        promised = total(x.watts.at(start) for x in self.problem.transfers if x.giver is node)
        self.energy += length * (drawn + given - taken)

        battery, net = self.batteries[node], node.net_flow(start) + taken - given
        opening = node.opening(start, battery.level)
        asleep = opening + length * node.charging(net)
        closing = opening + length * node.charging(net - drawn)  # y
        battery.level = DOWN.plus(min(max(closing, ZERO), node.capacity))
        battery.drawn += length * (drawn + node.load.at(start) + promised)
        battery.overdrawn += max(-closing, ZERO) + length * (promised - given)
        battery.loaded += length * node.load.at(start)
        battery.unserved += max(-asleep, ZERO)

        at_once = max([ZERO, *powers]) if self.problem.sharing == "time" else total(powers)
        self.keep(at_once - node.peak, node.peak, start, node.name, "is {} W over its peak")
        who = (
            node.name + ", which is energy-neutral and starts as a cycle leaves it," * node.neutral
        )
        self.keep(battery.unserved, battery.loaded, end, who, "leaves {} J unserved")
        self.keep(battery.overdrawn, battery.drawn, end, who, "overdraws by {} J")
        if closing >= 0:
            return ONE
        return DOWN.divide(asleep, asleep - closing) if asleep > 0 else ZERO

    def run_queue(self, link: Link, start: Decimal, end: Decimal, paid: Decimal) -> None:
        """Send for one interval. Only the share ``paid`` of the bits, which had energy, counts."""
        received = link.gain.at(start) * link.power.at(start)
        rate = link.channel.rate(received) if link.rate is None else link.rate.at(start)
        bits = (end - start) * link.share.at(start) * paid * rate
        ready = self.sent[link.feeder] if link.feeder else link.arrived.at(start)
        early = self.sent[link] + bits - ready
        if isinstance(link.channel, Modes):  # a burst lasts whole ticks of the clock
            early -= 2 * Decimal(math.ulp(self.problem.horizon)) * max([ZERO, *link.channel.rates])
        elif end == self.problem.horizon and early <= 2 * Decimal(math.ulp(end)) * rate:
            early = ZERO  # a completion time is rounded up to a tick
        self.keep(early, ready, end, link.name, "sends {} bit that it does not have")
        self.sent[link] = min(self.sent[link] + bits, ready)
        ready = self.faster[link.feeder] if link.feeder else ready
        self.faster[link] = min(self.faster[link] + bits * (1 + PACKET_TOLERANCE), ready)

    def meet_deadlines(self, time: Decimal) -> None:
        """Check the bits due at this time, at the true and the higher rates, and the buffer."""
        problem = self.problem
        for link in problem.links if time <= problem.horizon else ():
            due = link.bits if problem.finishes and time == problem.horizon else link.due(time)
            sent, arrived = self.sent[link], link.arrived.at(time)
            self.keep(due - sent, due, time, link.name, "is late with {} bit")
            lacking = min(due, link.bits if due == link.bits else arrived) - self.faster[link]
            self.keep(
                lacking,
                due * SUM_ROUNDING,
                time,
                link.name,
                "is late with {} bit of a small packet",
            )
            self.keep(link.overflow(time) - sent, arrived, time, link.name, "overflows by {} bit")


# ---- The bound: weak duality ---------------------------------------------------------------------


class Interval(NamedTuple):
    """An interval of the grid, and what holds in it for one node under any schedule."""

    start: Decimal
    length: Decimal  # l
    max_charge: Decimal  # M_{k-1}: the highest state of charge just before
    reserve: Decimal  # R_{k-1}: the least, if the load is to be served
    ceiling: Decimal  # the most that can be radiated


def intervals(problem: Problem, node: Node, epochs: list[Decimal]) -> Iterator[Interval]:
    """A node's intervals, with the range in which any schedule keeps its state of charge.

    The most is M, which a silent radio has. The least is the reserve R, which the load needs.
    """
    sources = problem.sources(node)
    if len(sources) > 1:
        yield from taker_intervals(node, sources, epochs)
        return
    reserves, max_charge = reserves_back_from(ZERO, node, epochs), ZERO
    if node.neutral:  # the end must leave what the start needs
        reserves, max_charge = (
            reserves_back_from(reserves[-1], node, epochs),
            most_carried(node, epochs),
        )
    for (start, end), (reserve, left) in zip(pairwise(epochs), pairwise(reversed(reserves))):
        net = node.net_flow(start)
        closing = node.opening(start, max_charge) + node.inflow(start, end)
        stores = node.capacity or problem.sharing == "time"  # a turn can use the others' flow
        ceiling = node.peak if stores else min(node.peak, net - node.circuit)
        spare = closing > left and start < problem.horizon
        yield Interval(start, end - start, max_charge, reserve, ceiling if spare else ZERO)
        max_charge = UP.plus(min(max(closing, ZERO), node.capacity))


def reserves_back_from(last: Decimal, node: Node, epochs: list[Decimal]) -> list[Decimal]:
    """R_n to R_0, by R_{k-1} = (R_k - l_k φ(h_k) - E_k)⁺ / κ_k."""
    reserves = [last]
    for end, start in pairwise(reversed(epochs)):
        lacking = reserves[-1] - node.inflow(start, end) - node.lumps.get(start, ZERO)
        retention = node.leaks.get(start, 1)
        reserves.append(DOWN.divide(lacking, retention) if lacking > 0 and retention else ZERO)
    return reserves


def supply(problem: Problem, energy_weight: int) -> Decimal:
    """The most that the energy can earn. ``energy_weight`` is paid for each joule drawn."""
    epochs, terms = problem.epochs([link.worth for link in problem.links]), ZERO
    for parts in zip(*(intervals(problem, node, epochs) for node in problem.nodes)):
        by_node = dict(zip(problem.nodes, parts))
        terms += product(parts[0].length, profit(problem, parts[0].start, by_node, energy_weight))
        terms += total(battery_terms(node, by_node[node], problem.horizon) for node in by_node)
    return terms


def battery_terms(node: Node, interval: Interval, horizon: Decimal) -> Decimal:
    """λ_k E_k + carry_k. The grid goes on past T, or wraps round, so -λ_n R_n is a carry too."""
    time, retention = interval.start, node.leaks.get(interval.start, ONE)
    lump = min(node.lumps.get(time, ZERO), node.capacity)
    previous = horizon if node.neutral and not time else time
    rise = retention * node.price.at(time) - node.price.before(previous)
    carried = interval.max_charge if rise > 0 else interval.reserve
    if rise > 0 and node.capacity < INFINITY:
        carried = min(carried, UP.divide(node.capacity - lump, retention))
    return product(node.price.at(time), lump) + product(rise, carried)


def profit(
    problem: Problem, time: Decimal, by_node: dict[Node, Interval], energy_weight: int
) -> Decimal:
    """The most that a second can earn: what it does asleep, and what the radios add."""
    forbid_gainful_transfers(problem, time, energy_weight)
    asleep = ZERO
    for node in problem.nodes:
        asleep += node.price.at(time) * node.charging(node.net_flow(time))
        asleep += product(node.peak_price.at(time), node.peak)
    worths = {}  # of the links that can earn; a bit sent to a relay is still to be sent
    for link in problem.links:
        relay = problem.relays.get(link)
        worth = link.worth.at(time) - (relay.worth.at(time) if relay else ZERO)
        if worth > 0 and link.gain.at(time) and by_node[link.node].ceiling > 0:
            worths[link] = worth
    if problem.sharing in ("broadcast", "multiple-access"):
        return asleep + shared_profit(worths, time, energy_weight)
    added = [link_profit(link, by_node[link.node], worths[link], energy_weight) for link in worths]
    return asleep + (max([ZERO, *added]) if problem.sharing == "time" else total(added))


def link_profit(link: Link, interval: Interval, worth: Decimal, energy_weight: int) -> Decimal:
    """The most that being on can add to a second's profit."""
    node, channel, time, ceiling = link.node, link.channel, interval.start, interval.ceiling
    gain, net = link.gain.at(time), node.net_flow(time)
    price, extra_cost = node.price.at(time), node.peak_price.at(time) + energy_weight

    def earnings(power: Decimal, rate: Decimal) -> Decimal:
        drawn = power + node.circuit
        spent = node.charging(net) - node.charging(net - drawn)
        return worth * rate - price * spent - extra_cost * drawn

    if isinstance(channel, Modes):
        usable = [
            (p, rate) for p, rate in zip(channel.powers, channel.rates) if p <= gain * ceiling
        ]
        return max([ZERO, *(earnings(DOWN.divide(p, gain), rate) for p, rate in usable)])

    def best_power(cost: Decimal) -> Decimal:
        slope = DOWN.divide(cost * (1 - Decimal("1e-30")), worth * gain)  # err toward more power
        return UP.divide(channel.power_with(slope), gain)

    # g lies under any tangent. With that in its place the earnings are linear but for φ's kink, so
    # they are highest at a corner. The tangent at the best power loses nothing.
    kink, best = net - node.circuit, best_power(price + extra_cost)
    if best < kink:  # flow is cheaper than the battery, as storing it would lose some
        best = min(best_power(node.efficiency * price + extra_cost), kink)
    intercept, slope = channel.tangent(gain * min(max(best, ZERO), ceiling, Decimal("1e999")))
    if ceiling == INFINITY and worth * gain * slope > price + extra_cost:
        return INFINITY
    corners = [p for p in (ZERO, kink, ceiling) if 0 <= p <= ceiling and p < INFINITY]
    return max([ZERO, *(earnings(p, intercept + slope * gain * p) for p in corners)])


def demand(problem: Problem, link: Link, reward: int) -> Decimal:
    """The least that a link's bits must earn: the sum of (w's fall) * (bits sent by then).

    Where w falls, the bits sent are at least those due. Where it rises, they are at most those that
    have arrived. From T on a bit is worth the reward. A relay counts its bits less its feeder's,
    which lie from -A to 0.
    """
    last_hop = link
    while last_hop in problem.relays:
        last_hop = problem.relays[last_hop]
    worth, terms = link.worth.until(problem.horizon, reward * last_hop.weight), ZERO
    for time in worth.times:
        finished, arrived = problem.finishes and time == problem.horizon, link.arrived.before(time)
        if link.feeder:
            least, most = ZERO if finished else -arrived, ZERO
        else:
            due = max(link.due(time), link.overflow(time))
            least, most = link.bits if finished else due, arrived
        fall = worth.before(time) - worth.at(time)
        terms += product(fall, least if fall > 0 else most)
    return terms


def dual_function(problem: Problem, energy_weight: int = 0, reward: int = 0) -> Decimal:
    """The Lagrange dual function: supply less demand.

    No schedule has a larger reward * (bits sent) - energy_weight * (joules drawn).
    """
    return supply(problem, energy_weight) - total(demand(problem, x, reward) for x in problem.links)


def refute(problem: Problem) -> None:
    """Show that there is no schedule: a packet comes too late, or supply is less than demand."""
    too_late = any(link.arrived.before(problem.horizon) < link.bits for link in problem.links)
    excess = -ONE if problem.finishes and too_late else dual_function(problem)
    if excess >= 0:
        raise NotProved(f"the bound fails: supply less demand is {show(excess)}, not below zero")


# ---- What only an energy-neutral node needs ------------------------------------------------------


def lap_before(problem: Problem, node: Node, epochs: list[Decimal]) -> Battery:
    """The battery at time zero. It is empty, or else as one cycle from empty leaves it.

    That first lap may overdraw. The second is judged, and ends no lower, as it starts no lower. If
    any first charge lasts a cycle and comes round again, this one does.
    """
    battery = Battery()
    for start, end in pairwise(epochs) if node.neutral else ():
        power, length = problem.links[0].power.at(start), end - start
        drawn = power + node.circuit if power else ZERO
        change = length * node.charging(node.net_flow(start) - drawn)
        closing = node.opening(start, battery.level) + change
        battery.level = DOWN.plus(min(max(closing, ZERO), node.capacity))
        battery.drawn += length * (drawn + node.load.at(start))
        battery.loaded += length * node.load.at(start)
    return battery


def most_carried(node: Node, epochs: list[Decimal]) -> Decimal:
    """M_0: no schedule needs to carry more round the cycle, or could.

    The least charge that serves one runs empty at some time, so it is at most the harvest. And a
    silent radio's cycle takes a charge y to min(K y + B, top), which must be y or more.
    """
    harvest, surviving, gained, top = ZERO, ONE, ZERO, node.capacity
    for start, end in pairwise(epochs):
        retention, lump = (
            node.leaks.get(start, ONE),
            min(node.lumps.get(start, ZERO), node.capacity),
        )
        inflow = node.inflow(start, end)
        harvest += lump + max(inflow, ZERO)
        surviving = UP.multiply(surviving, retention)
        gained = UP.plus(retention * gained + lump + inflow)
        top = min(product(retention, top) + lump, node.capacity) + inflow
        top = UP.plus(min(top, node.capacity))
    if gained < 0:
        return ZERO
    steady = UP.divide(gained, 1 - surviving) if surviving < 1 else INFINITY
    return max(min(harvest, steady, top), ZERO)


# ---- What only networks need (docs/theory/networks.md) -------------------------------------------


def transferred(problem: Problem, node: Node, gifts: list[Decimal]) -> tuple[Decimal, Decimal]:
    """The watts that a node gives, and those that reach it, if each transfer has these."""
    pairs = list(zip(problem.transfers, gifts))
    given = total(watts for x, watts in pairs if x.giver is node)
    return given, total(x.efficiency * watts for x, watts in pairs if x.taker is node)


def payable_gifts(run: Replay, start: Decimal, end: Decimal) -> list[Decimal]:
    """Each transfer's watts, cut to what its giver can pay from what really reaches it.

    A cut passes along one transfer in each round, so a round for each node ends any chain of them.
    Cuts that go on after that come from a circle that gives energy which no node has. The watts are
    then left as promised, and the replay finds the overdraft.
    """
    problem = run.problem
    gifts = promised = [x.watts.at(start) for x in problem.transfers]
    for _ in range(len(problem.nodes) + 1) if any(promised) else ():
        before = gifts
        for node in problem.nodes:
            given, taken = transferred(problem, node, gifts)
            stored = DOWN.divide(node.opening(start, run.batteries[node].level), end - start)
            means = stored + node.net_flow(start) + taken
            if given > means:
                share, pairs = DOWN.divide(means, given), zip(problem.transfers, gifts)
                gifts = [watts * share if x.giver is node else watts for x, watts in pairs]
        if gifts is before:
            return gifts
    return promised


def keep_rate_region(run: Replay, time: Decimal) -> None:
    """The shares of time must fit in it, and the rates in the channel."""
    sharing = run.problem.sharing
    rates = {link: link.rate.at(time) for link in run.problem.links if link.rate is not None}
    shares = [link.share.at(time) for link in rates]
    busy = total(shares) if sharing == "time" else max([ZERO, *shares])
    run.keep(busy - 1, ONE, time, "it", "takes {} more than all of the time")
    q = {link: DOWN.divide(link.gain.at(time), link.channel.noise_power) for link in rates}
    snr = {link: q[link] * link.power.at(time) for link in rates}
    if sharing == "broadcast":
        stronger = ZERO  # watts for the stronger users, which this one hears as noise
        for link in sorted(q, key=lambda link: (-float(q[link]), link.place)):
            snr[link] = DOWN.divide(snr[link], 1 + q[link] * stronger)
            stronger += link.power.at(time)
    order = [link for link in rates if rates[link]]
    if sharing == "multiple-access":  # as log is concave, the worst set is one of these prefixes
        order.sort(key=lambda link: UP.divide(snr[link], rates[link]))
        rates, snr = (dict(zip(order, accumulate(x[link] for link in order))) for x in (rates, snr))
    for link in order:
        most = AWGN(link.channel.bandwidth, ONE).rate(snr[link])
        run.keep(rates[link] - most, most, time, link.name, "is {} bit/s too fast for the channel")


def taker_intervals(node: Node, sources: list[Node], epochs: list[Decimal]) -> Iterator[Interval]:
    """A node that takes energy can hold no more than its sources have harvested."""
    harvested = ZERO
    for start, end in pairwise(epochs):
        max_charge = min(harvested, node.capacity)
        harvested += total(source.harvest(start, end) for source in sources)
        yield Interval(start, end - start, max_charge, ZERO, node.peak if harvested else ZERO)


def forbid_gainful_transfers(problem: Problem, time: Decimal, energy_weight: int) -> None:
    """Dual feasibility: λ_giver + τ ≥ η (λ_taker + τ), or giving would earn without end."""
    for giver, taker, efficiency, _ in problem.transfers:
        if (
            efficiency * (taker.price.at(time) + energy_weight)
            > giver.price.at(time) + energy_weight
        ):
            raise NotProved(f"the bound fails at {show(time)} s: {giver.name} gains by giving")


def shared_profit(worths: dict[Link, Decimal], time: Decimal, energy_weight: int) -> Decimal:
    """The integral over z > 0 of the largest of zero and each link's a / (1 + z) - b.

    That largest is the sum of (Δa / (1 + z) - Δb)⁺ along the lower convex hull of the (a, b).
    """
    points = []
    for link, worth in worths.items():
        cost = link.node.price.at(time) + link.node.peak_price.at(time) + energy_weight
        a = UP.divide(worth * link.channel.bandwidth, LN2_BELOW)
        points.append((a, DOWN.divide(cost * link.channel.noise_power, link.gain.at(time))))
    hull = [(ZERO, ZERO)]
    for a, b in sorted(points):
        while len(hull) > 1:
            (a0, b0), (a1, b1) = hull[-2:]
            if (b1 - b0) * (a - a0) < (b - b0) * (a1 - a0):
                break
            hull.pop()
        hull.append((a, b))
    sides = [(a1 - a0, b1 - b0) for (a0, b0), (a1, b1) in pairwise(hull)]
    return total(a * ln(UP.divide(a, b), UP) - a + b for a, b in sides if a > b)


# ---- The claims ----------------------------------------------------------------------------------

Table = dict[str, Any]


def check(document: Any, widest: float = math.inf) -> list[str]:
    """What a parsed proof file proves, in sentences. Raises `Malformed` or `NotProved`.

    A relative gap above ``widest`` is not proved either.
    """
    with decimal.localcontext(EXACT):
        file = read_file(document)
        if "infeasible" in file:
            return check_infeasible(file)
        goal, value, bound = file["goal"], file["value"], file["bound"]
        run, sentences = CLAIMS[goal](file, value, bound)
        if value > bound if goal == "throughput" else value < bound:
            raise NotProved(f"the value {show(value)} is better than the bound {show(bound)}")
        origin = first_moment(run.problem) if goal == "time" else ZERO
        distance, smaller = abs(value - bound), max(min(value, bound) - origin, ZERO)
        gap = UP.divide(distance, smaller) if distance else ZERO
        if not float(gap) <= widest:
            raise NotProved(
                f"value and bound hold, but their gap of {float(gap):.3g} is above {widest:g}"
            )
        since = f", counted from {show(origin)} s, when a bit could first be sent" if origin else ""
        return [
            *sentences,
            f"The relative gap between the two is {float(gap):.2g}{since}.",
            f"The schedule's largest relative breach of a rule is {float(run.breach):.2g}, "
            f"where {TOLERANCE:g} is allowed.",
        ]


def check_time(file: Table, value: Decimal, bound: Decimal) -> tuple[Replay, list[str]]:
    run = Replay(problem_of(file, value))
    if bound > 0:
        refute(problem_of(file, bound))
    return run, [
        f"A schedule delivers every bit by {show(value)} s.",
        f"No schedule does so before {show(bound)} s.",
    ]


def check_throughput(file: Table, value: Decimal, bound: Decimal) -> tuple[Replay, list[str]]:
    problem = problem_of(file, file["deadline"])
    run = Replay(problem)
    bits = total(link.weight * run.sent[link] for link in run.sent if link not in problem.relays)
    run.keep(value - bits, value, problem.horizon, "it", "sends {} bit less than the value")
    most = dual_function(problem, reward=1)
    if most > bound:
        raise NotProved(f"the bound fails: the multipliers allow {show(most)} bit")
    return run, [
        f"A schedule sends {show(value)} bit by {show(problem.horizon)} s.",
        f"No schedule sends more than {show(bound)} bit.",
    ]


def check_energy(file: Table, value: Decimal, bound: Decimal) -> tuple[Replay, list[str]]:
    problem = problem_of(file, file["deadline"])
    run = Replay(problem)
    run.keep(run.energy - value, value, problem.horizon, "it", "draws {} J more than the value")
    least = -dual_function(problem, energy_weight=1)
    if least < bound:
        raise NotProved(f"the bound fails: the multipliers prove only {show(least)} J")
    return run, [
        f"A schedule delivers every bit by {show(problem.horizon)} s on {show(value)} J.",
        f"No schedule does so on less than {show(bound)} J.",
    ]


def check_size(file: Table, value: Decimal, bound: Decimal) -> tuple[Replay, list[str]]:
    """Feasibility is monotone in the size, so refuting the bound refutes every smaller size."""
    key, deadline = file["size"], file["deadline"]
    run = Replay(problem_of(file, deadline, **{key: value}))
    packets = [
        later - sooner for sooner, later in pairwise([ZERO, *run.problem.links[0].arrived.values])
    ]
    if bound > (max([ZERO, *packets]) if key == "buffer_size" else 0):  # else nothing less can do
        refute(problem_of(file, deadline, **{key: bound}))
    return run, [
        f"With {key} {show(value)}, a schedule delivers every bit by {show(deadline)} s.",
        f"With less than {show(bound)}, no schedule does.",
    ]


CLAIMS = {"time": check_time, "throughput": check_throughput, "energy": check_energy}
CLAIMS["size"] = check_size


def check_infeasible(file: Table) -> list[str]:
    goal, deadline = file["goal"], file["deadline"]
    refute(problem_of(file, INFINITY if goal == "time" else deadline))
    task = "" if goal == "throughput" else " and delivers every bit"
    when = "however long it takes" if goal == "time" else f"by {show(deadline)} s"
    return [f"No schedule keeps every rule{task}, {when}."]


def first_moment(problem: Problem) -> Decimal:
    """When a bit could first be sent. Times are compared from then, wherever the clock began."""
    epochs, moments = problem.epochs([]), []
    for link in problem.links:
        starts = (x.start for x in intervals(problem, link.node, epochs) if x.ceiling > 0)
        usable = (time for time in starts if link.arrived.at(time) and link.gain.at(time))
        moments += [] if link.feeder else [next(usable, problem.horizon)]
    return min(moments)


def show(x: Decimal) -> str:
    return repr(float(x) + 0.0).removesuffix(".0")


# ---- What the problem is -------------------------------------------------------------------------

UNITS = {"bandwidth": "Hz", "noise_power": "W", "powers": "W", "rates": "bit/s", "initial": "J"}
UNITS |= {"battery_capacity": "J", "peak_power": "W", "circuit_power": "W"}
UNITS |= {"max_delay": "s", "buffer_size": "bit"}
AMOUNT_WORDS = {"energy": ("harvest", "J"), "data": ("packet", "bit"), "deadlines": ("time", "bit")}


def describe(document: Any) -> list[str]:
    """The problem of a well-formed file, with a line for each part, as the proof reads it."""
    with decimal.localcontext(EXACT):
        problem = read_file(document)["problem"]
        if not has(document["problem"], "nodes"):
            return describe_parts({"data": None, **problem["nodes"][NODE]}, "")
        lines = [f"sharing: {problem['sharing']}"]
        for name, node in problem["nodes"].items():
            lines += describe_parts(node, f"node {name}, ")
        for name, link in problem["links"].items():
            lines += describe_parts({"data": None, **link}, f"link {name}, ")
        return lines + [f"transfer: {listed(x)}" for x in problem.get("transfers", [])]


def describe_parts(parts: Table, owner: str) -> list[str]:
    in_order = sorted(parts, key=lambda key: key not in ("node", "channel", "energy"))
    return [
        f"{owner}{key}: {describe_part(key, parts[key])}" for key in in_order if parts[key] != {}
    ]


def describe_part(key: str, part: Any) -> str:
    if key == "channel":
        return f"{type(channel_of(part)).__name__}, {listed(part)}"
    if key == "data" and not isinstance(part, dict):
        return "an endless backlog" if part is None else f"what link {part} delivers"
    if has(part, "unlimited"):
        return "mains power"
    if not has(part, "times"):
        return listed(part) if isinstance(part, dict) else words(key, part)
    times = part["times"]
    span = f" from {show(times[0])} s to {show(times[-1])} s" if times else ""
    span = f" at {show(times[0])} s" if len(times) == 1 else span
    if "amounts" in part:
        noun, unit = AMOUNT_WORDS[key]
        return (
            f"{count(times, noun)}{span}, {words(key, total(part['amounts'].values))} {unit} in all"
        )
    if "powers" in part:
        joules = total((end - start) * part["powers"].at(start) for start, end in pairwise(times))
        initial = f", initial {words('initial', part['initial'])}" if "initial" in part else ""
        return f"a flow in {count(times[1:], 'span')}{span}, {words(key, joules)} J in all{initial}"
    noun, values = ("gain", part["gains"].values) if "gains" in part else ("share", part["share"])
    values = values if isinstance(values, list) else [values]
    ends = sorted({min(values, default=ZERO), max(values, default=ZERO)})
    return (
        f"{count(times, 'time')}{span}, with a {noun} of {' to '.join(words(key, x) for x in ends)}"
    )


def listed(table: Table) -> str:
    return ", ".join(f"{key} {words(key, value)}" for key, value in table.items())


def words(key: str, value: Any) -> str:
    """A name, a switch, or numbers to 12 digits with the key's unit."""
    if isinstance(value, (str, bool)):
        return "true" if value is True else str(value)
    numbers = " / ".join(
        f"{float(x):.12g}" for x in (value if isinstance(value, list) else [value])
    )
    return f"{numbers} {UNITS.get(key, '')}".strip()


def count(items: list[Decimal], noun: str) -> str:
    return f"{len(items)} {noun}{'s' * (len(items) != 1)}"


# ---- The file ------------------------------------------------------------------------------------
# Its shape is written as data. A key with "?" may be left out, and "*" stands for any names. A list
# holds any number of its one shape, a tuple offers a choice of shapes, and a set one of words.

NUMBER, POSITIVE = "a finite number, not negative", "a finite number above 0"
SHARE, NAME, TIMES = "a number from 0 to 1", "a name", "rising times"
POINTS, SPANS = "a number for each time", "a number for each time but the last"

AMOUNTS, POWERS = {"times": TIMES, "amounts": POINTS}, {"times": TIMES, "powers": SPANS}
GAINS = {"times": TIMES, "gains": POINTS}
ENERGY = (AMOUNTS, {**POWERS, "initial?": NUMBER}, {"unlimited": {True}})
SHANNON = {"bandwidth": POSITIVE, "noise_power": POSITIVE}
POWER_LAW = {"coefficient": POSITIVE, "exponent": POSITIVE}
NODE_LIMITS = {"battery_capacity?": NUMBER, "peak_power?": NUMBER}
LINK_LIMITS = {"max_delay?": NUMBER}
OTHER_LIMITS: Table = {
    "buffer_size?": NUMBER,
    "circuit_power?": NUMBER,
    "storage_efficiency?": SHARE,
}
OTHER_LIMITS |= {"energy_neutral?": {True}}
SIZES = {"battery_capacity", "harvest", "peak_power", "buffer_size", "max_delay"}
ONE_LINK = {
    "problem": {
        "channel": (SHANNON, POWER_LAW, {"powers": [POSITIVE], "rates": [NUMBER]}),
        "energy": ENERGY,
        "data?": AMOUNTS,
        "fading?": GAINS,
        "deadlines?": AMOUNTS,
        "load?": POWERS,
        "leakage?": {"times": TIMES, "share": (SHARE, [SHARE])},
        "constraints?": NODE_LIMITS | LINK_LIMITS | OTHER_LIMITS,
    },
    "schedule": POWERS,
    "multipliers": {"times": TIMES, "energy_prices": POINTS, "bit_worths": POINTS},
}
HOP = {"node": NAME, "channel": SHANNON, "data?": (AMOUNTS, NAME), "fading?": GAINS}
NETWORK = {
    "problem": {
        "sharing": {"separate", "time", "broadcast", "multiple-access"},
        "nodes": {"*": {"energy": ENERGY, "constraints?": NODE_LIMITS}},
        "links": {"*": {**HOP, "weight?": NUMBER, "constraints?": LINK_LIMITS}},
        "transfers?": [{"giver": NAME, "taker": NAME, "efficiency": SHARE}],
    },
    "schedule": {"times": TIMES, "transfers": [SPANS]}
    | {key: {"*": SPANS} for key in ("powers", "shares", "rates")},
    "multipliers": {"times": TIMES}
    | {key: {"*": POINTS} for key in ("energy_prices", "peak_prices", "bit_worths")},
}
NODE, LINK = "the node", "the link"  # the names of one link's parts
NEVER, ALWAYS = Steps([], []), Steps([ZERO], [ONE])


def require(condition: object, message: str) -> None:
    if not condition:
        raise Malformed(message)


def has(given: Any, key: str) -> bool:
    return isinstance(given, dict) and key in given


def read(given: Any, shape: Any, where: str, times: Any = None) -> Any:
    """Part of the file in exact numbers, if it has this shape. Values by time become `Steps`."""
    if shape == (SHARE, [SHARE]):
        return read(given, shape[isinstance(given, list)], where)
    if isinstance(shape, tuple):
        closest = max(shape, key=lambda choice: sum(has(given, key) for key in choice))
        return read(given, NAME if NAME in shape and isinstance(given, str) else closest, where)
    if isinstance(shape, dict):
        return read_table(given, shape, where, times)
    if isinstance(shape, list):
        require(isinstance(given, list), f"{where} must be a list")
        return [read(item, shape[0], f"{where}[{i}]", times) for i, item in enumerate(given)]
    if isinstance(shape, set):
        known = any(given == word and (given is True) == (word is True) for word in shape)
        require(known, f"{where} must be {' or '.join(sorted(map(json.dumps, shape)))}")
        return given
    if shape == NAME:
        require(isinstance(given, str), f"{where} must be a name")
        return given
    if shape == TIMES:
        times = read(given, [NUMBER], where)
        for index, (earlier, later) in enumerate(pairwise(times), 1):
            require(earlier < later, f"{where}[{index}] is not after the time before it")
        return times
    if shape in (POINTS, SPANS):
        values = read(given, [NUMBER], where) + [ZERO] * (shape == SPANS)
        require(len(values) == len(times), f"{where} must have {shape}")
        return Steps(times, values)
    most = 1 if shape == SHARE else sys.float_info.max
    fits = type(given) in (int, float) and 0 <= given <= most and (given or shape != POSITIVE)
    require(fits, f"{where} must be {shape}")
    return Decimal.from_float(abs(float(given)))


def read_table(given: Any, shape: Table, where: str, times: Any = None) -> Table:
    require(isinstance(given, dict), f"{where} must be a table of keys")
    if "*" in shape:
        return {name: read(given[name], shape["*"], f"{where}.{name}", times) for name in given}
    known, table = {key.removesuffix("?"): part for key, part in shape.items()}, Table()
    for key in given:
        require(key in known, f"{where} has the unknown key {key!r}")
    for key, part in known.items():
        require(key in given or key not in shape, f"{where} lacks the key {key!r}")
        if key in given:
            place = f"{where}.{key}".removeprefix("the file.")
            table[key] = read(given[key], part, place, table.get("times", times))
    return table


def read_file(document: Any) -> Table:
    """The whole file, with one link written as a network of one."""
    network = has(document, "problem") and has(document["problem"], "nodes")
    goal = document["goal"] if has(document, "goal") else None
    shape: Table = {"format_version": {1}, "goal": {"time", "throughput", "energy"}}
    shape |= {"deadline": {None} if goal == "time" else NUMBER}
    shape |= NETWORK if network else ONE_LINK
    if has(document, "infeasible"):
        shape["infeasible"] = {True}
        del shape["schedule"]
    else:
        shape |= {"value": NUMBER, "bound": NUMBER}
        shape |= {"goal": {"size"}, "size": SIZES} if goal == "size" and not network else {}
    file = read_table(document, shape, "the file")
    if not network:
        problem, multipliers = file["problem"], file["multipliers"]
        neutral = "energy_neutral" in problem.get("constraints", {})
        require(file["deadline"] or not neutral, "energy_neutral needs a deadline above 0")
        links = {LINK: {**problem, "node": NODE}}
        file["problem"] = {"sharing": "separate", "nodes": {NODE: problem}, "links": links}
        for key, name in (("energy_prices", NODE), ("bit_worths", LINK)):
            multipliers[key] = {name: multipliers[key]}
        if "schedule" in file:
            file["schedule"]["powers"] = {LINK: file["schedule"]["powers"]}
    return file


def problem_of(file: Table, horizon: Decimal, **size: Decimal) -> Problem:
    """The file's problem up to a horizon, with the schedule and the multipliers on its parts."""
    given, schedule = file["problem"], file.get("schedule", {})
    curves = {**schedule, **file["multipliers"]}
    for key in curves.keys() - {"times", "transfers"}:
        names = given["nodes" if key.endswith("prices") else "links"]
        require(curves[key].keys() == names.keys(), f"{key} must have the names {list(names)}")
    nodes = {name: node_of(name, x, size, curves, horizon) for name, x in given["nodes"].items()}
    links: dict[str, Link] = {}
    parts = [(name, part | {"place": i}) for i, (name, part) in enumerate(given["links"].items())]
    for name, part in parts * len(parts):  # a relay awaits its feeder
        relays = isinstance(part.get("data"), str)
        if name not in links and (not relays or part["data"] in links):
            node, feeder = named(nodes, part["node"]), links[part["data"]] if relays else None
            links[name] = link_of(name, part, size, curves, horizon, node, feeder)
    require(len(links) == len(given["links"]) > 0, "every chain of links needs a first hop")
    hops = list(links.values())
    by_feeder = {link.feeder: link for link in hops if link.feeder}
    require(len(by_feeder) == sum(bool(link.feeder) for link in hops), "a link feeds two others")
    sharing, finishes = given["sharing"], file["goal"] != "throughput"
    require(not finishes or all(link.bits < INFINITY for link in hops), "a backlog never ends")
    if sharing in ("broadcast", "multiple-access"):
        require(len({link.channel.bandwidth for link in hops}) == 1, "the bandwidths differ")
    if sharing == "broadcast":
        require(len({link.node for link in hops}) == 1, "a broadcast comes from one node")
    offered, transfers = given.get("transfers", []), []
    plans = schedule.get("transfers", [NEVER] * len(offered))
    require(len(plans) == len(offered), "schedule.transfers must have a list for each transfer")
    for part, watts in zip(offered, plans):
        giver, taker = named(nodes, part["giver"]), named(nodes, part["taker"])
        transfers.append(Transfer(giver, taker, part["efficiency"], watts))
    return Problem([*nodes.values()], hops, by_feeder, transfers, sharing, horizon, finishes)


def named(nodes: dict[str, Node], name: str) -> Node:
    require(name in nodes, f"there is no node {name!r}")
    return nodes[name]


def node_of(name: str, given: Table, size: Table, curves: Table, horizon: Decimal) -> Node:
    limits, energy = given.get("constraints", {}) | size, given["energy"]
    efficiency, factor = limits.get("storage_efficiency", ONE), limits.get("harvest", ONE)
    capacity, flow = limits.get("battery_capacity", INFINITY), energy.get("powers", NEVER)
    neutral = "energy_neutral" in limits
    if "amounts" in energy:
        lumps = {time: factor * efficiency * joules for time, joules in zip(*energy["amounts"])}
    elif "powers" in energy:
        lumps = {ZERO: ZERO if neutral else energy.get("initial", ZERO)}
    else:
        stores = capacity < INFINITY or "leakage" in given or neutral
        require(not stores, "mains power has no battery")
        lumps = {ZERO: INFINITY}
    times, share = given.get("leakage", {"times": [], "share": []}).values()
    shares = share if isinstance(share, list) else [share] * len(times)
    require(len(shares) == len(times), "leakage.share must have a number for each time")
    leaks = {time: 1 - share for time, share in zip(times, shares)}
    load = given["load"]["powers"] if "load" in given else NEVER
    if neutral:  # the cycle starts again at T, so a leak there is one at time zero
        leaks[ZERO], load = leaks.get(ZERO, ONE) * leaks.get(horizon, ONE), load.until(horizon)
    return Node(
        name=name,
        lumps=lumps,
        flow=Steps(flow.times, [factor * watts for watts in flow.values]),
        load=load,
        leaks=leaks,
        capacity=capacity,
        efficiency=efficiency,
        peak=limits.get("peak_power", INFINITY),
        circuit=limits.get("circuit_power", ZERO),
        neutral=neutral,
        price=curves["energy_prices"][name],
        peak_price=curves.get("peak_prices", {}).get(name, NEVER),
    )


def link_of(
    name: str, given: Table, size: Table, curves: Table, horizon: Decimal, node: Node, feeder: Any
) -> Link:
    def summed(key: str) -> Steps:
        return Steps(given[key]["times"], list(accumulate(given[key]["amounts"].values)))

    limits = given.get("constraints", {}) | size
    if feeder or "data" not in given:
        require(not limits.keys() & {"max_delay", "buffer_size"}, f"{name} has no packets to limit")
        arrived = feeder.arrived if feeder else Steps([ZERO], [INFINITY])
    else:
        arrived = summed("data")
        if node.neutral:  # later packets belong to the next cycle
            arrived = Steps(*(values[: bisect_left(arrived.times, horizon)] for values in arrived))
    dues = [summed("deadlines")] if "deadlines" in given else []
    if "max_delay" in limits:  # a deadline is a time like any other: the nearest double
        times = [Decimal(float(time + limits["max_delay"])) for time in arrived.times]
        dues.append(Steps(times, arrived.values))
    gain = given["fading"]["gains"] if "fading" in given else ALWAYS
    require(gain.times[:1] == [0], "fading.times must begin with 0")
    return Link(
        name=name,
        place=given["place"],
        node=node,
        channel=channel_of(given["channel"]),
        gain=gain,
        arrived=arrived,
        dues=dues,
        buffer=limits.get("buffer_size", INFINITY),
        feeder=feeder,
        weight=given.get("weight", ONE),
        power=curves.get("powers", {}).get(name, NEVER).until(horizon),
        share=curves.get("shares", {}).get(name, ALWAYS),
        rate=curves.get("rates", {}).get(name),
        worth=curves["bit_worths"][name],
    )


def channel_of(given: Table) -> "AWGN | PowerLaw | Modes":
    if "rates" in given:
        require(len(given["rates"]) == len(given["powers"]), "each mode needs a power and a rate")
        return Modes(**given)
    require(given.get("exponent", 0) < 1, "the exponent must be below 1, for g to be concave")
    return PowerLaw(**given) if "exponent" in given else AWGN(**given)


def read_json(path: str) -> Any:
    def once(pairs: list[tuple[str, Any]]) -> Table:
        require(len(dict(pairs)) == len(pairs), "a key is given twice")
        return dict(pairs)

    try:
        with open(path, "rb") as file:
            return json.load(file, object_pairs_hook=once)
    except (OSError, ValueError, RecursionError) as error:
        raise Malformed(f"cannot read {path} as JSON: {error}") from None


def verdict(path: str, widest: float = math.inf) -> tuple[int, str]:
    """The exit code for a file, and the reason in words."""
    try:
        document = read_json(path)
        claims = check(document, widest)
        problem = [f"| {line}" for line in describe(document)]
        code, lines = 0, ["PROVED, for the problem in this file:", *problem, *claims]
    except NotProved as error:
        code, lines = 1, [f"NOT PROVED: {error}."]
    except Malformed as error:
        code, lines = 2, [f"MALFORMED: {error}."]
    # The file's own names must not be able to print a line of their own.
    return code, "\n  ".join(line.encode("unicode_escape").decode() for line in lines)


def main() -> int:
    parser = argparse.ArgumentParser(description="Check a convexsched proof file.")
    parser.add_argument("file", metavar="FILE")
    parser.add_argument(
        "--gap", type=float, default=math.inf, help="the widest relative gap to pass"
    )
    given = parser.parse_args()
    if not given.gap >= 0:
        parser.error("--gap must be a number, not negative")
    code, text = verdict(given.file, given.gap)
    print(text, flush=True)
    return code


if __name__ == "__main__":
    sys.exit(main())
