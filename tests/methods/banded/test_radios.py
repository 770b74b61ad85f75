"""Real sensors: modes, kinks, and a least energy that is tiny or has no time to spare."""

import math

import numpy as np
import pytest
from instances import assert_certified, equipped, for_goal, make, random_node
from scipy.optimize import minimize_scalar

import convexsched as cs
from convexsched.tasks.solve import optimise

DAY = 86400.0


def own(rate):
    return type("Own", (cs.RateFunction,), {"rate": staticmethod(rate)})()


@pytest.mark.parametrize("goal", ["time", "throughput", "energy"])
@pytest.mark.parametrize("seed", range(5))
def test_it_agrees_with_the_convex_route_on_modes_a_load_and_a_leak(seed, goal):
    problem, deadline = for_goal(*equipped(*random_node(seed), seed), goal, seed)

    def value(method):
        try:
            result = optimise(problem, goal, deadline, method)
        except cs.InfeasibleError:
            return math.inf
        assert_certified(problem, result)
        return result.value

    assert value("banded") == pytest.approx(value("newton"), rel=2e-6)


def test_a_mode_under_the_hull_is_used_where_storage_is_dear():
    # The slow mode lives on the flow and sends 1 bit/s. The fast one sends more bits per joule, but
    # 3 of its 4 W must first be stored at a loss of nine tenths.
    limits = [cs.StorageEfficiency(0.1)]
    problem = cs.Problem(cs.Flow([0, 10], [1]), None, cs.Modes([1, 4], [1, 5]), limits)
    result = cs.max_throughput(problem, 10, "banded")
    assert result.bits == pytest.approx(10, rel=1e-6)


@pytest.mark.parametrize("sun", [None, 1e-5, 0.1])
@pytest.mark.parametrize("best_gain", [1.0, 1.7])
def test_a_least_energy_that_is_tiny_beside_the_harvest(sun, best_gain):
    # With a better gain for one hour, every reading waits for it. The last one cannot.
    energy = None if sun is None else cs.Flow([0, 21600, 25200, DAY], [0, 1e-17, sun])
    channel = cs.Fading(2e6, 1e-6, [0, 72000, 75600], [1, best_gain, 1])
    data = cs.Arrivals([0, 3600, 80000], [96] * 3)
    problem = cs.Problem(energy, data, channel, [cs.CircuitPower(0.02)])

    def per_reading(gain):
        def joules(power):
            return 96 * (power + 0.02) / (2e6 * math.log2(1 + gain * power / 1e-6))

        return minimize_scalar(joules, bounds=(1e-4, 0.1), options={"xatol": 1e-10}).fun

    result = cs.min_energy(problem, DAY, "banded")
    assert_certified(problem, result)
    assert result.energy == pytest.approx(2 * per_reading(best_gain) + per_reading(1), rel=1e-6)
    assert result.solves <= 2


def test_a_battery_too_small_for_the_single_pass_is_left_to_the_solver():
    # The battery cannot keep the efficient mode on for long enough. The other lives on the flow.
    energy = cs.Flow([0, 1, 3], [0, 1], 0.5)
    limits = [cs.StorageEfficiency(0.1), cs.Deadlines([3], [4])]
    problem = cs.Problem(energy, cs.Arrivals([0], [4]), cs.Modes([1, 2], [1.5, 4]), limits)
    result, other = (cs.min_energy(problem, 3, method) for method in ("banded", "newton"))
    assert 2.01 < result.energy == pytest.approx(other.energy, rel=1e-6)


@pytest.mark.parametrize("seed", [12, 24, 39, 52, 69, 83, 92])
def test_least_energy_at_the_soonest_deadline(seed):
    problem, _ = random_node(seed, 40)
    soonest = cs.solve(problem, "banded")
    result = cs.min_energy(problem, soonest.completion_time, "banded")
    assert_certified(problem, result)
    assert result.energy >= cs.min_energy(problem, 1.001 * soonest.completion_time).bound


@pytest.mark.parametrize("goal", ["time", "throughput", "energy"])
@pytest.mark.parametrize("corners", [3, 200])
def test_a_table_of_rates_gives_what_the_same_modes_do(corners, goal):
    powers = np.geomspace(0.37, 11.3, corners)
    rates = np.log2(1 + powers)
    table = own(lambda power: np.interp(power, np.append(0, powers), np.append(0, rates)))
    deadline = {"time": None, "throughput": 5.3, "energy": 9.1}[goal]

    def value(channel):
        faded = cs.Fading.over(channel, [0, 1.1, 3.2, 4.4], [0.6, 1.9, 0, 1.2])
        limits = cs.BatteryCapacity(9.7), cs.CircuitPower(0.31)
        problem = make({0: 4.3, 3: 9.1, 7: 20}, {0: 2.2, 4: 6.9}, *limits, channel=faded)
        result = optimise(problem, goal, deadline, "banded")
        assert_certified(problem, result)
        return result.value

    assert value(table) == pytest.approx(value(cs.Modes(powers, rates)), rel=2e-6)


def test_a_linear_tail_with_no_efficient_power():
    # Ever shorter bursts approach the tail's 3 bits a joule, and no power reaches it.
    channel = own(lambda power: 3 * power + np.minimum(power, 0.1))
    result = cs.min_energy(make({0: 9}, {0: 6}, cs.CircuitPower(1), channel=channel), 5, "banded")
    assert result.energy == pytest.approx(2, rel=1e-6)


def test_a_power_law_sends_nothing_in_an_outage():
    channel = cs.Fading.over(cs.PowerLaw(1, 0.2), [0, 1, 2], [1, 0, 1])
    result = cs.max_throughput(make({0: 64}, None, channel=channel), 3, "banded")
    assert result.bits == pytest.approx(4, rel=1e-6)
