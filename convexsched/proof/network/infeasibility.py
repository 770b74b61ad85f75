"""Proofs that a network has no schedule, worded so as to name the links and nodes to blame."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from convexsched.errors import InfeasibleError
from convexsched.model.arrivals import joules_before
from convexsched.model.network.grid import NetworkGrid
from convexsched.model.network.parts import Network
from convexsched.model.numerics import Array, from_zero
from convexsched.proof.duality import earned, excused
from convexsched.proof.network.duality import (
    NetworkMultipliers,
    closing_sums,
    earnings,
    node_supply,
)
from convexsched.proof.network.multipliers import admissible, for_ever, of_worths
from convexsched.text import si

_FAINT = 1e-4  # a smaller share of a proof is a solver's noise


@dataclass(frozen=True, eq=False)
class NetworkRefutation:
    """That the bits "due" by ``horizon`` seconds, or "all" the bits, cannot be sent by then.

    The multipliers are step functions by node and by link, as in a `NetworkCertificate`.
    """

    problem: Network
    claim: Literal["due", "all"]
    horizon: float
    times: Array
    energy_prices: dict[str, Array]
    peak_prices: dict[str, Array]
    bit_worths: dict[str, Array]
    goal: str = "time"  #: like the deadline, as it was asked
    deadline: float | None = None


def by_name(network: Network, found: NetworkMultipliers) -> list[dict[str, Array]]:
    """The prices, the peak prices and the worths."""
    parts = network.nodes, network.nodes, network.links
    rows = found.price, found.peak_price, found.worth
    return [dict(zip(names, values)) for names, values in zip(parts, rows)]


def rule_out(grid: NetworkGrid, *, every_bit: bool) -> None:
    """Raise InfeasibleError if some link would fail even at its best bits per joule."""
    for chain in grid.chains:
        for hops in range(1, len(chain) + 1) if every_bit else [1]:
            if grid.links[chain[0]].due is not None or every_bit:
                worths = np.isin(np.arange(len(grid.links)), chain[:hops]).astype(float)
                refute(grid, of_worths(grid, worths), every_bit=every_bit)


def refute(grid: NetworkGrid, found: NetworkMultipliers, *, every_bit: bool) -> None:
    """Raise InfeasibleError if these multipliers prove a bit late, or that not all can be sent."""
    found = found.padded(len(grid))
    if dues := {j: link.due for j, link in enumerate(grid.links) if link.due is not None}:
        timed = np.isin(np.arange(len(grid.links)), list(dues))
        late = admissible(grid, replace(found, worth=found.worth * timed[:, None]))
        spare = closing_sums(grid, late) + sum(excused(grid.links[j], late.worth[j]) for j in dues)
        falls_due = np.any([due > from_zero(due[:-1]) for due in dues.values()], axis=0)
        if (missed := np.flatnonzero((spare < 0) & falls_due)).size:
            raise _late(grid, late, int(missed[0]))
    if every_bit:
        found = admissible(grid, found)
        if grid.end[-1] == math.inf:
            found = for_ever(grid, found)
        if closing_sums(grid, found)[-1] < 0:
            raise _short(grid, found)


def after_deadline(
    grid: NetworkGrid, link: str, arrival: float, deadline: float
) -> InfeasibleError:
    """The error for a packet that comes too late, which needs no multipliers."""
    none = of_worths(grid, np.zeros(len(grid.links))).padded(1)
    return InfeasibleError(
        f"the deadline {si(deadline, 's', 10)} cannot be met: the last packet of link {link!r} "
        f"arrives at {si(arrival, 's', 10)}",
        NetworkRefutation(grid.network, "all", deadline, np.zeros(1), *by_name(grid.network, none)),
    )


def _late(grid: NetworkGrid, found: NetworkMultipliers, interval: int) -> InfeasibleError:
    horizon = float(grid.end[interval])
    cut, found = grid.cut(horizon), found.padded(interval + 1)
    owed = [
        0.0 if x.due is None else w @ np.diff(x.due, prepend=0)
        for x, w in zip(cut.links, found.worth)
    ]
    blamed = np.flatnonzero(np.array(owed) > _FAINT * max(owed))
    # Name the link whose deadline came last, as it is the one that the others leave no room for.
    when = [int(np.argmax(x.due)) if x.due is not None else 0 for x in cut.links]
    j = max(blamed, key=lambda j: when[j])
    name, link = list(grid.network.links.items())[j]
    due, limit = cut.links[j].due, min(link.constraints, key=lambda item: item.value)
    assert due is not None
    missed = limit.missed(link.problem, float(cut.end[when[j]]), float(due[-1]))
    others = [i for i in blamed if i != j]
    beside = f" beside what is due on {_links(grid, others)}" if others else ""
    message = f"{limit.label} of link {name!r} cannot be met: {missed}{beside}{_given(cut, found)}"
    return _error(cut, found, "due", message)


def _short(grid: NetworkGrid, found: NetworkMultipliers) -> InfeasibleError:
    totals = np.array([link.total for link in grid.links])
    stakes = earnings(grid, found.worth).max(axis=1) * totals
    blamed = np.flatnonzero(stakes > _FAINT * stakes.max())
    bits = " and ".join(si(totals[j], "bit") for j in blamed)
    when = "however long it takes"
    if grid.end[-1] < math.inf:
        when = f"by the deadline {si(grid.end[-1], 's', 10)}"
    message = f"{_links(grid, list(blamed))} cannot carry {bits} {when}{_given(grid, found)}"
    return _error(grid, found, "all", message)


def _error(
    grid: NetworkGrid, found: NetworkMultipliers, claim: Literal["due", "all"], message: str
) -> InfeasibleError:
    network, horizon = grid.network, float(grid.end[-1])
    proof = NetworkRefutation(network, claim, horizon, grid.start, *by_name(network, found))
    return InfeasibleError(message, proof)


def _links(grid: NetworkGrid, chosen: list[int]) -> str:
    names = [repr(list(grid.network.links)[j]) for j in chosen]
    return f"link{'s' * (len(names) > 1)} {' and '.join(names)}"


def _given(grid: NetworkGrid, found: NetworkMultipliers) -> str:
    """The harvests and limits that the proof uses."""
    opening, rate = node_supply(grid, found)
    supply = (opening + earned(rate, grid.length)).sum(axis=1)
    wanted = grid.by_node(earnings(grid, found.worth) * grid.fed, grid.sender)
    active = wanted > _FAINT * wanted.max()
    parts = []
    for i, (name, node) in enumerate(grid.network.nodes.items()):
        priced = supply[i] > _FAINT * supply.sum() or (active[i] & ~grid.powered[i]).all()
        price, own = found.price[i], grid.nodes[i]
        limits = own.effects_on("peak") if active[i].any() else []
        if np.any(np.diff(price) > _FAINT * price[1:]) or np.any(own.harvest == own.capacity):
            limits += own.effects_on("capacity") * bool(priced)
        labels = [effect.limit.label for effect in limits]
        if node.energy is not None and (priced or (active[i].any() and not grid.powered[i, -1])):
            labels.insert(0, f"{si(joules_before(node.energy, grid.end[-1]), 'J')} harvested")
        if labels:
            parts.append(f"node {name!r} has {' and '.join(labels)}")
    fading = [j for j, link in enumerate(grid.links) if link.gain is not None]
    stakes = earnings(grid, found.worth).max(axis=1)
    if fading := [j for j in fading if stakes[j] > _FAINT * stakes.max()]:
        parts.append(f"the gain fades on {_links(grid, fading)}")
    return f", as {'; '.join(parts)}" if parts else ""
