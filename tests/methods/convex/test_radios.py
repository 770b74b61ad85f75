"""Modes, a load, leakage and own rates by the convex methods, with and without a user's rule."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from instances import INSTALLED, assert_certified, constrained, make

import convexsched as cs
from convexsched.tasks.solve import optimise

FIG9 = cs.load_problem("paper-fig9")
MODES = cs.Modes([1, 3, 2], [1, 2, 1.2])
FLOW = cs.Flow([0, 2, 5, 9], [3, 0.2, 4], 1)
PACKETS = cs.Arrivals([0, 4], [2, 3])
LOSSY = [cs.StorageEfficiency(0.6), cs.BatteryCapacity(3), cs.CircuitPower(0.3)]
DRAINS = [cs.Load([0, 4, 9], [0.1, 0.3]), cs.Leakage([1, 3, 6], 0.2)]
GOALS = [("time", None), ("throughput", 6.5), ("energy", 8.5)]


class Root(cs.RateFunction):
    def rate(self, power):
        return 2 * power / (np.sqrt(1 + power) + 1)

    def expression(self, power):
        return 2 * cp.sqrt(1 + power) - 2


def faded(channel):
    return cs.Fading.over(channel, [0, 1, 3, 3.5], [1, 2, 0, 1.5])


NODES = {
    "modes": cs.Problem(FLOW, PACKETS, faded(MODES), LOSSY + DRAINS),
    "power law": cs.Problem(FLOW, PACKETS, faded(cs.PowerLaw(1, 0.3183)), LOSSY + DRAINS),
    "own rate": cs.Problem(FLOW, PACKETS, faded(Root()), LOSSY),
    "no battery": cs.Problem(FLOW, PACKETS, cs.AWGN(1, 1), [cs.BatteryCapacity(0), LOSSY[2]]),
    "lumps": make({0: 4, 2: 6, 5: 6}, {0: 2, 4: 3}, cs.BatteryCapacity(6), *DRAINS),
}


@pytest.mark.parametrize(("goal", "deadline"), GOALS)
@pytest.mark.parametrize("name", NODES)
def test_newton_agrees_with_banded(name, goal, deadline):
    result = optimise(NODES[name], goal, deadline, "newton")
    assert result.certified and result.certificate.holds(NODES[name])
    assert result.value == pytest.approx(optimise(NODES[name], goal, deadline).value, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "goal", "deadline"),
    [
        ("power law", "throughput", 6.5),
        ("own rate", "throughput", 6.5),
        ("own rate", "energy", 8.5),
        ("no battery", "time", None),
        ("lumps", "time", None),
    ],
)
def test_a_cap_while_on_equals_a_peak(name, goal, deadline):
    problem = NODES[name]
    cap = 0.9 * optimise(problem, goal, deadline).schedule.powers.max()
    ruled = constrained(problem, cs.Custom("cap", lambda m: m.energy <= cap * m.on_time))
    right = optimise(constrained(problem, cs.PeakPower(cap)), goal, deadline)
    result = optimise(ruled, goal, deadline)
    assert result.certified and result.certificate.holds(ruled)
    assert result.value == pytest.approx(right.value, rel=2e-6)


@pytest.mark.parametrize(
    ("goal", "deadline", "build", "right"),
    [
        ("time", None, lambda m: cp.sum(m.energy) <= 5, 3),  # 2 s at 1 W, and 1 s at 3 W
        ("throughput", 2, lambda m: m.power <= 2, 3),  # half of the time in each of those
        ("energy", 3, lambda m: m.bits[m.start < 1] >= 2, 5),
    ],
)
def test_modes_under_a_rule_have_their_closed_form(goal, deadline, build, right):
    problem = make({0: 9}, {0: 4}, cs.Custom("mine", build, [1]), channel=MODES)
    result = optimise(problem, goal, deadline)
    assert result.certified and result.value == pytest.approx(right, rel=1e-6)
    assert set(result.schedule.powers) <= {0, 1, 3}


def test_a_cap_of_zero_by_night_equals_an_outage_on_a_whole_sensor():
    sensor = NODES["modes"]
    rule = cs.Custom("night", lambda m: cp.multiply(m.start < 1, m.power) == 0, [1])
    outage = cs.Fading.over(MODES, [0, 1, 3, 3.5], [0, 2, 0, 1.5])
    right = cs.max_throughput(dataclasses.replace(sensor, data=None, channel=outage), 8).bits
    ruled = constrained(dataclasses.replace(sensor, data=None), rule)
    assert cs.max_throughput(ruled, 8).bits == pytest.approx(right, rel=2e-6)


@pytest.mark.parametrize("solver", INSTALLED)
def test_a_power_law_whose_exponent_is_no_simple_fraction(solver):
    problem = make({0: 4}, None, channel=cs.PowerLaw(2, 1 / np.pi))
    bits = cs.max_throughput(problem, 9, solver=solver).bits
    assert bits == pytest.approx(18 * (4 / 9) ** (1 / np.pi), rel=1e-6)


@pytest.mark.parametrize(
    ("method", "build"), [("bisection", None), ("newton", lambda m: cp.sum(m.energy) <= 0.045)]
)
def test_a_unix_clock_changes_neither_the_time_nor_the_gap(method, build):
    problem = constrained(FIG9, *[cs.Custom("mine", build)] if build else [])
    energy, data = (cs.Arrivals(x.times + 1.7e9, x.amounts) for x in (FIG9.energy, FIG9.data))
    result = cs.solve(dataclasses.replace(problem, energy=energy, data=data), method)
    right = cs.solve(problem).completion_time
    assert result.certified and result.gap <= 1e-6
    assert (result.value - 1.7e9, result.bound - 1.7e9) == pytest.approx((right, right), rel=2e-6)


def test_a_slow_mode_that_the_flow_alone_feeds_may_be_on_throughout():
    # The fast mode is the efficient one, but storing for it loses nine tenths.
    limits = [cs.StorageEfficiency(0.1)]
    problem = cs.Problem(cs.Flow([0, 1], [1]), None, cs.Modes([1, 50], [1, 100]), limits)
    assert cs.max_throughput(problem, 1, "newton").bits == pytest.approx(1, rel=1e-6)


def test_a_kinked_rate_under_a_cap_with_circuit_power():
    class Kinked(cs.RateFunction):
        def rate(self, power):
            return np.interp(power, [0, 1, 3], [0, 2, 3])

        def expression(self, power):
            return cp.minimum(2 * power, 1.5 + 0.5 * power, 3)

    cap = cs.Custom("cap", lambda m: m.energy <= 0.5 * m.on_time)
    problem = make({0: 10}, {0: 4}, cs.CircuitPower(0.005), cap, channel=Kinked())
    assert cs.min_energy(problem, 100).energy == pytest.approx(4 * 0.505, rel=1e-6)  # 4 s on


def test_a_glimmer_before_dawn_does_not_upset_the_scaling():
    energy = cs.Flow([0, 21600, 25200, 43200], [0, 1e-17, 1e-3])
    problem = cs.Problem(energy, None, cs.AWGN(125e3, 1e-4), [cs.CircuitPower(0.02)])
    assert cs.max_throughput(problem, 43200, "newton").bits == pytest.approx(513316896.5, rel=1e-6)


def test_a_deadline_may_ask_for_far_more_than_the_steady_power():
    problem = make({0: 1e9}, {0: 24}, cs.MaxDelay(1))
    assert cs.min_energy(problem, 1000, "newton").energy == pytest.approx(2**24 - 1, rel=1e-6)


def test_twelve_bytes_in_a_day_are_not_lost_beside_the_circuit_power():
    problem = make(None, {0: 96}, cs.CircuitPower(0.02), channel=cs.AWGN(2e6, 1e-6))
    result = cs.min_energy(problem, 86400, "newton")
    assert result.energy == pytest.approx(9.556261197e-8, rel=1e-6)


def test_least_energy_just_after_the_soonest_finish():
    limits = [cs.BatteryCapacity(4), cs.StorageEfficiency(0.5)]
    energy, data = cs.Flow([0, 3, 9, 11], [1, 0, 3]), cs.Arrivals([0, 6], [1.5, 2])
    problem = cs.Problem(energy, data, cs.PowerLaw(1, 1 / 3), limits)
    result = cs.min_energy(problem, 8.361, "newton")
    assert_certified(problem, result)
    assert result.energy == pytest.approx(1.533033176, rel=1e-6)
