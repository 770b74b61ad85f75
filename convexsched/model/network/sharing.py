"""The rate regions: what links can send at once, at given powers.

Arrays have a row for each link and a column for each moment. Rates are in nats per second and
hertz, and ``quality`` is the SNR that a watt buys.
"""

from functools import cache

import numpy as np

from convexsched.model.numerics import Array, Indices


def strongest_first(quality: Array) -> Indices:
    """The order of a broadcast's layers. Of equals, the first listed is the stronger."""
    return np.argsort(-quality, axis=0, kind="stable")


def in_order(values: Array, order: Indices) -> Array:
    return np.take_along_axis(values, order, axis=0)


def by_link(values: Array, order: Indices) -> Array:
    """The inverse of `in_order`."""
    return in_order(values, np.argsort(order, axis=0))


def broadcast_rates(quality: Array, powers: Array) -> Array:
    """Each user removes the weaker users' signals, and hears the stronger ones' as noise."""
    order = strongest_first(quality)
    stronger = np.zeros_like(powers)
    stronger[1:] = np.cumsum(in_order(powers, order), axis=0)[:-1]
    return np.log1p(quality * powers / (1 + quality * by_link(stronger, order)))


def broadcast_powers(quality: Array, rates: Array) -> Array:
    """The inverse of `broadcast_rates`."""
    order = strongest_first(quality)
    noise = in_order(1 / np.where(quality > 0, quality, 1.0), order)
    powers, stronger = np.expm1(in_order(rates, order)), np.zeros(rates.shape[1])
    for layer, floor in zip(powers, noise):
        layer *= floor + stronger
        stronger += layer
    return by_link(powers, order)


@cache
def subsets(size: int) -> Array:
    """A row of ones and zeros for each set of links that is not empty."""
    return (np.arange(1, 2**size)[:, None] >> np.arange(size) & 1).astype(float)


def access_prefixes(snr: Array, rates: Array) -> tuple[Indices, Array, Array]:
    """The links in falling order of rate over SNR, and each prefix's rate and capacity.

    The capacity is concave in the sum of the SNRs, so if any set of links exceeds it, one of these
    prefixes does.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        order = np.argsort(-np.where(rates > 0, rates / snr, 0.0), axis=0, kind="stable")
    sums, received = (np.cumsum(in_order(values, order), axis=0) for values in (rates, snr))
    return order, sums, np.log1p(received)
