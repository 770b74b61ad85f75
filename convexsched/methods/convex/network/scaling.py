"""The powers and rates to expect of a network, by which its program is scaled."""

import numpy as np

from convexsched.methods.convex.network.air import Scale
from convexsched.methods.convex.network.point import NetworkPoint
from convexsched.model.network.grid import NetworkGrid
from convexsched.model.numerics import Array, Mask


def expected(grid: NetworkGrid, thrifty: bool, guide: NetworkPoint | None) -> Scale:
    """The scale from an earlier answer, or else from the harvests or, if ``thrifty``, the bits."""
    most = np.minimum(grid.affordable, grid.peaks)[grid.sender]
    live = grid.usable & (most > 0)
    seconds = np.maximum(live @ grid.length, 1e-300)[:, None]
    quality = grid.quality * live
    mean = np.minimum(available(grid)[grid.sender, None] / seconds, grid.peaks[grid.sender])
    if thrifty:  # the bits, and not the harvest, set the scale
        steady = np.array([[link.total] for link in grid.links]) / seconds / grid.bits_per_nat
        best = np.maximum(quality.max(axis=1, keepdims=True), 1e-300)
        if grid.network.sharing == "time":
            steady[:] = steady.sum()
        mean = np.minimum(mean, np.expm1(np.minimum(steady, 230)) / best)
    if grid.network.sharing == "time":  # a link that is seldom on can afford more
        most = np.minimum(most * 1e6, grid.peaks[grid.sender])
    power = near = np.minimum(mean, most) * live
    nats = near_nats = np.log1p(quality * power)
    if guide is not None:
        index = np.searchsorted(guide.grid.start, grid.start, side="right") - 1
        on = np.maximum(guide.shares, 1e-100)
        near, near_nats = ((x / on)[:, index] * live for x in (guide.powers, guide.nats))
        near = np.minimum(near, most)
        near_nats = np.minimum(near_nats, np.log1p(quality * near))
        used = _mean(guide.powers[:, index], grid, live)
        power = np.minimum(np.maximum(near, 1e-2 * np.clip(used, 1e-6 * mean, mean)), most) * live
        nats = np.log1p(quality * power)
    if grid.network.sharing == "broadcast":  # the users divide one capacity
        sent = 1e-2 * _mean(near_nats, grid, live) + 1e-4 * nats
        nats = nats / len(nats) if guide is None else np.minimum(np.maximum(near_nats, sent), nats)
        near_nats = nats if guide is None else near_nats
    return Scale(live, power, nats, near, near_nats)


def available(grid: NetworkGrid) -> Array:
    """The joules that could reach each node in all, by the end of a cut grid."""
    return grid.reach @ np.minimum([node.harvested[-1] for node in grid.nodes], 1e100)


def joule_units(grid: NetworkGrid, scale: Scale) -> Array:
    """For each node, the joules that pass through its battery in an average interval."""
    radiated = grid.by_node(scale.power * grid.length, grid.sender).sum(axis=1)
    wanted = radiated @ np.divide(
        1, grid.reach, out=np.zeros_like(grid.reach), where=grid.reach > 0
    )
    return np.minimum(wanted, available(grid)) / len(grid)


def _mean(values: Array, grid: NetworkGrid, live: Mask) -> Array:
    """Each link's mean over the time in which it can send, as a column."""
    return (((values * live) @ grid.length) / np.maximum(live @ grid.length, 1e-300))[:, None]
