"""Lagrange multipliers from a schedule's KKT conditions, and the shadow prices that they imply.

Any λ, w ≥ 0 give a valid bound, so a mistake here can only weaken one. See "The certificate" in
docs/theory/formulation.md.
"""

import math

import numpy as np

from convexsched.model.arrivals import Arrivals, Flow
from convexsched.model.channels.modes import Modes
from convexsched.model.charge import surviving_shares
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array, Indices, Mask, capped_recursion
from convexsched.model.schedule import power_at
from convexsched.proof.duality import Multipliers, profit
from convexsched.proof.replay import Replay

LARGEST_MULTIPLIER = 1e100  #: a larger one is a solver's failure, and could overflow the bound
_ROUNDING_MARGIN = 1e-12  # a share that is safely above the rounding of a few operations
_FINISH_TICKS = 4  # of the clock, by which a schedule's end may have been rounded up
_NOISE_SHARE = 1e-9  # a smaller share of the highest price is a solver's noise
_LEAST_RETENTION = 1e-9  # guards a division by κ, which is zero if a leak takes everything


def from_schedule(run: Replay, grid: Grid, finish: float) -> Multipliers:
    """The multipliers under which a schedule is optimal, if it is, for ``grid.trimmed()``.

    They are read off the KKT conditions. Stationarity gives λ_k / w_k = g_k'(p_k) wherever the
    power is free to move. Complementary slackness says whether λ or w takes each change of that
    ratio.
    """
    first, stop = grid.first_usable, int(np.searchsorted(run.grid.start, finish))
    part = run.grid.part(first, stop)
    power = _interval_powers(run, part, finish)
    # A million intervals often have a few dozen powers. Working on runs of equal power, which
    # open at the intervals ``opens``, saves the sweep over a tenth of its time there.
    opens, changes = None, power[1:] != power[:-1]
    if part.gain is None and np.count_nonzero(changes) < len(part) / 2:
        opens = np.append(0, np.flatnonzero(changes) + 1)
        power = power[opens]

    # λ / w = g'(p)
    ratio = np.asarray(part.slope(power), dtype=float)
    if part.peak < math.inf or not power.all():
        ratio = _fill_pinned(part, ratio, power)
    price, worth = ratio, np.ones(len(ratio))
    if grid.last_packet > first or part.due is not None:  # otherwise the queue never binds
        turns = np.flatnonzero((ratio[1:] != ratio[:-1]) & (ratio[:-1] > 0))
        ending = first + (turns if opens is None else opens[turns + 1] - 1)
        turns = turns[_queue_is_tighter(run, ending, ratio[turns], ratio[turns + 1])]
        # There λ stays the same, so w_k = w_{k+1} · ratio_{k+1} / ratio_k, back from w_n = 1.
        with np.errstate(all="ignore"):  # far from an optimum, the product may overflow
            factors = np.append(ratio[turns + 1] / ratio[turns], 1.0)
            levels = np.cumprod(factors[::-1])[::-1]
            worth = np.repeat(levels, np.diff(turns + 1, prepend=0, append=len(ratio)))
            price = ratio * worth
    found = admissible(part, price, worth)
    if opens is None:
        return found
    sizes = np.diff(opens, append=len(part))
    return Multipliers(np.repeat(found.price, sizes), np.repeat(found.worth, sizes))


def _interval_powers(run: Replay, part: Grid, finish: float) -> Array:
    """The schedule's power as each interval opens, with the last segment's rounding undone.

    A completion time is rounded up to the clock's tick, so a last segment that belongs at the peak
    runs just below it. It is put back there, or it would pass for a power that is free to move.
    """
    power, times = power_at(run.schedule, part.start), run.schedule.times
    if part.peak < math.inf:
        last_start = times[np.searchsorted(times, part.start[-1], "right") - 1]
        slowed_by = _FINISH_TICKS * math.ulp(finish) / (finish - last_start)
        if part.channel.rate(power[-1]) >= part.channel.rate(part.peak) * (1 - slowed_by):
            power = np.where(part.start >= last_start, part.peak, power)
    return power


def _queue_is_tighter(run: Replay, k: Indices, old: Array, new: Array) -> Mask:
    """Whether w, and not λ, takes the change of λ / w from ``old`` to ``new`` as interval k ends.

    By complementary slackness only a tight constraint moves its multiplier. So the queue's slack
    is compared with the battery's, whose joules count as ``old`` bits each.
    """
    grid, battery, sent = run.grid, run.battery(k), run.sent[k]
    # The ratio falls if the queue is empty (w rises), or if the battery is (λ falls).
    tighter = (new < old) & (grid.arrived[k] - sent < old * battery)
    if grid.due is not None:
        # It rises if a deadline is just met (w falls), or if the battery is full (λ rises).
        headroom = np.full(len(k), np.inf)
        if grid.capacity < math.inf:
            headroom = np.maximum(grid.capacity - battery - grid.harvest[k + 1], 0.0)
        tighter |= (new > old) & (sent - grid.due[k] < old * headroom)
    return tighter


def _fill_pinned(grid: Grid, ratio: Array, power: Array) -> Array:
    """λ / w, filled in where the power is pinned at zero or at the peak.

    There the KKT conditions give only λ / w ≥ g'(0), or λ / w ≤ g'(peak). The next free interval's
    ratio is taken, as far as that allows.
    """
    silent, at_peak = power == 0, power >= grid.peak * (1 - _ROUNDING_MARGIN)
    following = _next_where(~silent & ~at_peak, ratio)
    ratio = np.where(silent, np.maximum(ratio, following), ratio)
    # A battery that overflows at the peak makes energy free there, whatever follows.
    capped = 0.0 if grid.capacity < math.inf else np.minimum(ratio, following)
    return np.nan_to_num(np.where(at_peak, capped, ratio), posinf=0.0)


def _next_where(chosen: Mask, values: Array) -> Array:
    """For each index, the value at the first chosen index from there on; zero if there is none."""
    index = np.where(chosen, np.arange(len(values)), len(values))
    return np.append(values, 0.0)[np.minimum.accumulate(index[::-1])[::-1]]


def _best_future_price(prices: Array, retention: Array | None) -> Array:
    """The most that a joule fetches in each interval or, after its leaks, in a later one.

    That is v_k = max(prices_k, κ_{k+1} v_{k+1}), backward from the end.
    """
    if retention is None:
        return np.maximum.accumulate(prices[::-1])[::-1]
    next_retention = np.append(retention[1 : len(prices)], 0.0)
    # `capped_recursion` runs forward and takes a minimum, so reverse the time and the sign.
    return 0.0 - capped_recursion(next_retention[::-1], np.zeros(len(prices)), -prices[::-1])[::-1]


def _finite_nonnegative(values: Array) -> Array:
    """The values, with zero in place of any that is negative, huge or NaN."""
    if values.min() >= 0 and values.max() < LARGEST_MULTIPLIER:
        return values
    return np.where((values > 0) & (values < LARGEST_MULTIPLIER), values, 0.0)


def admissible(grid: Grid, price: Array, worth: Array) -> Multipliers:
    """Any numbers made into multipliers that move only as the problem's constraints allow.

    λ may rise only where the battery is full, and w may fall only at a deadline. If the problem has
    no such constraint, a rise or a fall is noise that would weaken the bound, and is levelled.
    """
    price, worth = _finite_nonnegative(price), _finite_nonnegative(worth)
    if grid.cycle is not None:
        # The battery never needs room for more than a cycle brings. Two laps reach every interval.
        if grid.capacity >= grid.harvested[-1] - grid.harvest[0] + grid.cycle.lump:
            retention = None if grid.retention is None else np.tile(grid.retention, 2)
            price = _best_future_price(np.tile(price, 2), retention)[: len(price)]
    elif grid.capacity >= grid.harvested[-1] and np.any(price[1:] > price[:-1]):
        price = _best_future_price(price, grid.retention)
    if grid.due is None and np.any(worth[1:] < worth[:-1]):
        worth = np.minimum.accumulate(worth[::-1])[::-1]
    return Multipliers(price, worth)


def for_least_energy(grid: Grid, found: Multipliers) -> Multipliers:
    """The multipliers of `from_schedule`, rescaled for the goal of least energy.

    There a joule costs 1 + λ, so stationarity is (1 + λ) / w = g'(p). Both are divided by the least
    positive price, which makes λ = 0 where energy is cheapest.
    """
    cheapest = float(found.price[found.price > 0].min(initial=math.inf))
    with np.errstate(over="ignore"):
        return admissible(grid, found.price / cheapest - 1, found.worth / cheapest)


def at_break_even(grid: Grid) -> Multipliers:
    """Multipliers at which transmitting just fails to pay, in every interval.

    The price is constant but for the leak: λ_k = κ_{k+1} λ_{k+1}, with λ_n = 1. The worth w_k is
    λ_k times the fewest joules that a bit can cost the battery. Their bound is tight for a sensor
    whose radio is seldom on, as that sends every bit at this least cost.
    """
    price = surviving_shares(grid.retentions)
    with np.errstate(all="ignore"):
        if isinstance(grid.channel, Modes) and grid.mode_powers is not None:
            joules_per_bit = (
                grid.spend(grid.mode_powers.T + grid.circuit).T / grid.channel.rates
            ).min(1)
        elif grid.circuit:
            joules_per_bit = grid.spend(grid.least_cost_power + grid.circuit) / grid.rate(
                grid.least_cost_power
            )
        else:  # the cost is least as p → 0, where a joule of any flow costs the battery only η
            joules_per_bit = (
                np.where(grid.spared > 0, grid.charge_efficiency, 1.0) / grid.efficiency
            )
    # Where nothing can be sent, any worth will do. The radio must lose a little, beyond rounding.
    worth = price * joules_per_bit * (1 - _ROUNDING_MARGIN)
    return Multipliers(price, _next_where(grid.sendable & np.isfinite(worth), worth))


def harvest_prices(
    energy: Arrivals | Flow,
    grid: Grid,
    multipliers: Multipliers,
    finish: float,
    energy_weight: float,
) -> Array:
    """The shadow price of one more joule at each of ``energy.times``, in the multipliers' units.

    It is λ of that interval, except where the joule would spill, comes before the first usable
    interval, or frees the load's reserve. Under a flow the joule is put into the battery, as the
    initial ones are.
    """
    price = multipliers.price[: np.searchsorted(grid.start, finish) - grid.first_usable]
    if grid.cycle is None:
        marginal = _marginal(grid, price, float(multipliers.worth[0]), energy_weight)
    else:
        marginal = _marginal_in_cycle(grid, price)
    useful = energy.times < finish
    if grid.uncut is not None:  # with a load, even a joule after the finish can help
        grid = grid.uncut
        marginal = _with_reserve_relief(grid, marginal, finish, float(price[-1]))
        useful = np.ones(len(useful), dtype=bool)
    marginal = marginal.take(np.searchsorted(grid.start, energy.times), mode="clip")
    useful &= marginal > _NOISE_SHARE * price.max()
    if isinstance(energy, Arrivals):
        useful &= grid.charge_efficiency * energy.amounts < grid.capacity
        marginal *= grid.charge_efficiency
    return np.where(useful, marginal, 0.0)


def _marginal(grid: Grid, price: Array, first_worth: float, energy_weight: float) -> Array:
    """What one more joule fetches as each interval opens, given λ from the first usable one."""
    first = grid.first_usable
    # Where λ rises the battery is full, and a larger harvest only displaces what was stored.
    # So the joule fetches min(λ_k, λ_{k-1} / κ_k).
    retention = np.maximum(grid.retentions[first + 1 : first + len(price)], _LEAST_RETENTION)
    marginal = np.minimum(price, np.append(price[0], price[:-1] / retention))
    if grid.trimmed().harvest[0] >= grid.capacity:
        marginal[0] = 0.0
    # Before the first usable interval, a joule could send waiting bits at the best bits per joule,
    # or be kept for later.
    silent = grid.part(0, first + 1)
    with np.errstate(invalid="ignore"):
        early = np.where(silent.arrived > 0, silent.efficiency, 0.0) * first_worth
    early = np.fmax(early - energy_weight, 0.0)
    early[-1] = marginal[0]
    return np.append(_best_future_price(early, grid.retention)[:-1], marginal)


def _marginal_in_cycle(grid: Grid, price: Array) -> Array:
    """`_marginal` and `_with_reserve_relief` in a cycle, whose last interval leads to the first."""
    retention = np.maximum(grid.retentions, _LEAST_RETENTION)
    marginal = np.minimum(price, np.roll(price, 1) / retention)
    frees = (np.roll(grid.reserves, 1) > 0) / retention
    two_laps = capped_recursion(np.tile(frees, 2), np.zeros(2 * len(grid)), -np.tile(marginal, 2))
    return 0.0 - two_laps[len(grid) :]


def _with_reserve_relief(whole: Grid, marginal: Array, finish: float, last_price: float) -> Array:
    """The shadow prices of joules over the whole grid of a problem with a load.

    Where a reserve R_{k-1} > 0 is kept for the load, one more joule in interval k frees 1 / κ_k
    joules of it in the interval before. So m_k = max(marginal_k, m_{k-1} / κ_k) there, and that
    holds after the finish too.
    """
    size, retention = len(marginal), whole.retentions
    reserved_before = np.roll(whole.reserves, 1) > 0
    frees = np.divide(reserved_before, retention, out=np.zeros(len(whole)), where=retention > 0)
    direct = np.pad(marginal, (0, len(whole) - size))
    if size < len(whole):
        # The finish may lie inside an interval whose remainder charges the battery. The next
        # interval's joule then helps only if there is a reserve at the finish itself.
        direct[size] = last_price * frees[size] * _has_reserve(whole, finish)
        frees[size] = 0.0
    return 0.0 - capped_recursion(
        frees, np.zeros(len(whole)), -direct
    )  # `capped_recursion` takes a minimum


def _has_reserve(grid: Grid, time: float) -> bool:
    """Whether the load needs some of what the battery holds at this time."""
    reserve = None if grid.reserve is None else grid.cut(max(time, math.ulp(0.0))).reserve
    return reserve is not None and bool(reserve[-1] > 0)


def time_price(trimmed: Grid, multipliers: Multipliers, finish: float) -> float:
    """The shadow price of one more second: the dual function's slope in T at ``finish``.

    That is profit_n, less λ_n φ(h_n) if a reserve is kept then.
    """
    stop = min(int(np.searchsorted(trimmed.start, finish)), len(multipliers))
    last = slice(stop - 1, stop)
    part = trimmed.part(stop - 1, stop)
    price = multipliers.price[last]
    slope = profit(part, price, multipliers.worth[last])
    if finish > part.start[0] and _has_reserve(part, finish):
        slope -= price * part.charging  # R(T) has the slope φ(h)
    return float(slope[0])
