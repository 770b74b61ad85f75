"""Long schedules, sizes and energy-neutral cycles."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from drawn import curves

import convexsched as cs
from convexsched.plots.spell import Spell, spell_of

HOUR, DAY, DAYS = 3600.0, 86400.0, 40
AIR, NOTHING = cs.AWGN(1, 1), cs.Arrivals([], [])


def names(figure):
    return [ax.get_ylabel().split(" (")[0] for ax in figure.axes]


def shaded(ax):
    return [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]


def sensor(dark, *limits, clock=0.0):
    """A load of 1 W, and 6 W of sun from 6 to 18 h but on the dark days. A packet takes 1 J."""
    hours = np.arange(24 * DAYS + 1)
    sun = 6.0 * (abs(hours[:-1] % 24 - 11.5) < 6) * ~np.isin(hours[:-1] // 24, dark)
    times = clock + HOUR * hours
    node = [cs.Load(times[[0, -1]], [1]), cs.MaxDelay(HOUR), *limits]
    packets = cs.Arrivals(times[:-1], np.ones(24 * DAYS))
    return cs.Problem(cs.Flow(times, sun, initial=1e9), packets, cs.Modes([1], [1]), node)


def test_a_long_size_shows_its_charge_and_its_spell_and_no_flat_panel():
    size = cs.smallest(sensor([20, 21]), "battery_capacity", deadline=DAYS * DAY)
    assert size.value == pytest.approx(60 * 3601, rel=2e-4)  # from 18 h on day 19 to 6 h on day 22
    figure = cs.plot_schedule(size)
    battery, power, close_up = figure.axes
    assert names(figure) == ["battery", "power", "battery"]
    assert figure.get_suptitle().endswith("set by the spell from 19.75 to 22.25 days")
    assert shaded(battery) == shaded(power) == [pytest.approx((19.75, 22.25))]
    assert close_up.get_xlim() == pytest.approx((19, 23))
    times, charge = curves(battery)["state of charge"].T
    assert (times[charge.argmin()], charge.max()) == pytest.approx((22.25, size.value / 1e3))
    assert curves(power)["flow"][18:23, 1] == pytest.approx([3, 3, 0, 0, 3])
    assert power.get_ylim()[0] < 1 / 3600 and power.get_yscale() == "log"  # the radio's mean

    _, axes = plt.subplots(5)
    released = ["energy", "data", "power", "battery", "time on"]
    assert names(cs.plot_schedule(size, axes=axes)) == released
    assert set(curves(axes[1])["queue empty"][:, 1]) == {0}  # on the axis, and not on the curve


def test_a_spell_wraps_round_the_end_of_a_cycle():
    node = sensor([0, DAYS - 1], cs.EnergyNeutral())
    size = cs.smallest(node, "battery_capacity", deadline=DAYS * DAY)
    figure = cs.plot_schedule(size)
    assert "from 38.75 to 1.25 days, round the cycle's end" in figure.get_suptitle()
    assert np.array(shaded(figure.axes[0])) == pytest.approx(np.array([[38.75, 40], [0, 1.25]]))
    assert curves(figure.axes[0])["first charge"][:, 1] == pytest.approx(30 * 3.601, rel=1e-3)
    times, charge = curves(figure.axes[-1])["close-up of the spell"].T
    ends = np.interp([38.75, 41.25], times, charge)
    assert ends == pytest.approx([size.value / 1e3, 0], abs=0.05)


def test_a_unix_clock_counts_from_its_start():
    clock = 1.7e9 + 0.3
    node = sensor([20, 21], clock=clock)
    size = cs.smallest(node, "battery_capacity", deadline=clock + DAYS * DAY)
    assert "from 19.75 to 22.25 days" in cs.plot_schedule(size).get_suptitle()


@pytest.mark.parametrize(
    ("key", "limits", "expected"),
    [
        ("battery_capacity", [cs.EnergyNeutral()], (18, 30)),
        ("harvest", [cs.EnergyNeutral()], (0, 24)),
        ("battery_capacity", [], (18, 31)),  # the load goes on after the deadline
    ],
)
def test_the_spell_of_a_load_alone(key, limits, expected):
    sun = cs.Flow(HOUR * np.array([0, 6, 18, 24]), [0, 3, 0], initial=1e9)
    node = cs.Problem(sun, NOTHING, AIR, [cs.Load([0, 31 * HOUR], [1]), *limits])
    size = cs.smallest(node, key, deadline=DAY)
    assert spell_of(size) == Spell(*(HOUR * hours for hours in expected))
    assert names(cs.plot_schedule(size)) == ["energy", "power", "battery"]


def test_a_spell_that_the_peak_sets_owes_nothing_to_the_battery():
    packets = cs.Arrivals([0, 4, 8], [1, 3, 1])
    node = cs.Problem(cs.Arrivals([0], [1e7]), packets, AIR, [cs.MaxDelay(1.5)])
    assert spell_of(cs.smallest(node, "peak_power", deadline=12)) == Spell(4, 5.5)


@pytest.mark.parametrize("seed", range(6))
def test_more_sun_outside_the_spell_makes_the_battery_no_smaller(seed):
    rng, times = np.random.default_rng(seed), np.arange(31.0)
    sun = cs.Flow(times, 4 * rng.random(30) * (rng.random(30) < 0.6), initial=1e3)
    limits = [cs.Load([0, 30], [0.3]), cs.MaxDelay(2), cs.Leakage(times[1:], 0.03 * rng.random(30))]
    packets = cs.Arrivals(times[:-2], 0.5 * rng.random(29))
    node = cs.Problem(sun, packets, AIR, limits + [cs.EnergyNeutral()] * (seed % 2))
    size = cs.smallest(node, "battery_capacity", deadline=30)
    spell = spell_of(size)
    outside = (times[:-1] - spell.start) % 30 >= spell.end - spell.start
    brighter = replace(node, energy=cs.Flow(times, sun.powers + 100 * outside, initial=1e3))
    assert outside.sum() >= 10
    again = cs.smallest(brighter, "battery_capacity", deadline=30)
    assert again.value == pytest.approx(size.value, rel=3e-4)


def test_a_long_schedule_shows_a_queue_and_modes_that_vary_and_each_day_at_its_worst():
    starts = DAY / 8 * np.arange(8 * DAYS * 2)
    late = starts >= DAYS * DAY
    node = cs.Problem(None, cs.Arrivals(starts, 60 * (1 + late)), cs.Modes([1, 4], [1, 2]))
    times = np.append(np.column_stack((starts, starts + 60)), 2 * DAYS * DAY)
    bursts = cs.Schedule(times, np.column_stack((1 + 3 * late, 0 * late)).ravel())
    figure = cs.plot_schedule(node, bursts)
    assert names(figure) == ["queue", "power", "time on"]
    highest = curves(figure.axes[0])["highest in 1 day"][:-1, 1]
    assert highest == pytest.approx([60] * DAYS + [120] * DAYS)


@pytest.mark.parametrize("times", [[0, 2], [0, 2, 9]])
def test_a_cycle_is_drawn_to_its_deadline_wherever_the_schedule_ends(times):
    limits = [cs.EnergyNeutral(), cs.Leakage([1, 4], [0.5, 0.2])]
    node = cs.Problem(cs.Arrivals([0, 3, 4], [1, 5, 7]), None, AIR, limits)
    schedule = cs.Schedule(times, [1, 0][: len(times) - 1])
    energy, _, _, battery = cs.plot_schedule(node, schedule, deadline=4).axes
    level = curves(battery)["level"]
    assert level[:, 1] == pytest.approx([2, 3, 2, 1, 0, 0, 0, 5, 5, 4])
    assert level[-1, 0] == 4 and curves(energy)["first charge + harvested"][-1, 1] == pytest.approx(
        8
    )
    with pytest.raises(cs.InvalidProblemError, match="pass its length as deadline"):
        cs.plot_schedule(node, schedule)


def test_a_neutral_result_starts_from_its_own_first_charge():
    node = cs.Problem(cs.Arrivals([3], [8]), None, AIR, [cs.EnergyNeutral()])
    best = cs.max_throughput(node, 4)
    water, battery = cs.plot_water_filling(best).axes
    assert curves(water)["water level"][:, 1] == pytest.approx(3, rel=1e-4)
    assert curves(battery)["level"][[0, -1], 1] == pytest.approx(6, rel=1e-4)
    with pytest.raises(cs.InvalidProblemError, match="its own deadline, 4 s"):
        cs.plot_schedule(best, deadline=5)

    size = cs.smallest(replace(node, data=cs.Arrivals([0], [1])), "harvest", deadline=4)
    fuller = cs.plot_schedule(replace(size, initial=50.0))  # as a custom constraint may ask
    assert curves(fuller.axes[-1])["level"][0, 1] == 50


def test_a_deadline_within_the_picture_is_marked():
    node = cs.Problem(cs.Arrivals([0], [8]), None, AIR)
    energy, *_ = cs.plot_schedule(node, cs.Schedule([0, 5], [1]), deadline=3).axes
    assert curves(energy)["deadline"][0, 0] == 3
    energy, *_ = cs.plot_schedule(node, cs.Schedule([0, 5], [1]), deadline=7).axes
    assert curves(energy)["used"][-1].tolist() == [7, 5]
