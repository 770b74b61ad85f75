"""Rules on a shifted clock, between their epochs, and on a radio with modes, a load and a leak."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from instances import UNIX, constrained, simulate

import convexsched as cs

FIG9 = cs.load_problem("paper-fig9")
MODES = cs.Modes([3e-3, 5e-3, 1e-2, 2e-2], [3.7e5, 5e5, 1e6, 1.5e6])


def under(build, problem=FIG9, epochs=()):
    return constrained(problem, cs.Custom("mine", build, epochs))


def shifted(problem, by):
    energy, data = (cs.Arrivals(x.times + by, x.amounts) for x in (problem.energy, problem.data))
    return dataclasses.replace(problem, energy=energy, data=data)


def budget(m):
    return cp.sum(m.energy) <= 0.045


def running_budget(m):
    used = cp.Variable(len(m.start))
    return [used[0] == m.energy[0], cp.diff(used) == m.energy[1:], used <= 0.045]


@pytest.mark.parametrize("rule", [budget, running_budget])
def test_the_wait_for_a_unix_time_forgives_no_joules(rule):
    problem = under(rule, shifted(FIG9, UNIX))
    free = cs.solve(shifted(FIG9, UNIX)).schedule
    assert [x.rule for x in cs.verify(problem, free).violations] == ["mine"]
    right = cs.solve(under(budget)).completion_time
    assert cs.solve(problem).completion_time - UNIX == pytest.approx(right, rel=2e-6)


def test_the_wait_for_a_unix_time_forgives_no_time_on():
    problem = under(lambda m: cp.sum(m.on_time) <= UNIX + 9.4, shifted(FIG9, UNIX))
    assert not cs.verify(problem, cs.solve(shifted(FIG9, UNIX)).schedule).feasible


def window(m):
    return cp.multiply((m.start >= 3) & (m.start < 4.5), m.power) == 0


@pytest.mark.parametrize("limits", [(), (cs.CircuitPower(1e-4),)])
@pytest.mark.parametrize("data", [FIG9.data, None])
def test_a_window_without_its_epochs_gets_a_note(limits, data):
    problem = constrained(dataclasses.replace(FIG9, data=data), *limits)
    (note,) = cs.max_throughput(under(window, problem), 9).notes
    assert "'mine'" in note and "epochs" in note and "from 3" in note
    assert not cs.max_throughput(under(window, problem, [3, 4.5]), 9).notes


@pytest.mark.parametrize(
    "problem",
    [
        under(lambda m: cp.sum(m.energy) <= 0.02),
        under(lambda m: m.on_time <= 0.2 * m.duration, constrained(FIG9, cs.CircuitPower(5e-3))),
        under(lambda m: m.power <= 4e-3, dataclasses.replace(FIG9, channel=MODES)),
        under(lambda m: m.power <= np.full(5, 4e-3)),  # it fits one grid only
    ],
)
def test_a_rule_that_does_not_depend_on_the_grid_gets_no_note(problem):
    assert not cs.max_throughput(problem, 9).notes


@pytest.mark.parametrize("channel", [FIG9.channel, MODES])
@pytest.mark.parametrize(
    "limits",
    [
        [cs.Load([0, 14], [5e-4]), cs.BatteryCapacity(0.012)],
        [cs.Leakage(np.arange(1, 12), 0.03), cs.StorageEfficiency(0.8), cs.CircuitPower(1e-3)],
        [cs.Load([1, 14], [1e-3]), cs.Leakage([2, 7, 12], 0.3), cs.StorageEfficiency(0.8)],
        [cs.BatteryCapacity(0), cs.CircuitPower(1e-3)],
    ],
)
def test_a_budget_buys_the_bits_that_take_that_least_energy(channel, limits):
    """The least energy comes from the banded route and the plain certificate."""
    sun = cs.Flow([0, 3, 6, 10], [4.5e-3, 5e-4, 1.3e-2], 0.004)
    problem = cs.Problem(sun, None, channel, limits)
    bits = 0.8 * cs.max_throughput(problem, 9, "banded").bits
    joules = cs.min_energy(dataclasses.replace(problem, data=cs.Arrivals([0], [bits])), 9).energy
    circuit = sum(x.watts for x in limits if isinstance(x, cs.CircuitPower))
    rule = under(lambda m: cp.sum(m.energy + circuit * m.on_time) <= joules, problem)
    result = cs.max_throughput(rule, 9)
    assert result.certified and result.certificate.holds(rule)
    assert simulate(problem, result.schedule) == pytest.approx(bits, rel=2e-6)
    assert result.upper_bound >= bits * (1 - 1e-9)


def test_a_power_between_two_modes_meets_no_rule_that_the_mode_does_not():
    problem = dataclasses.replace(FIG9, channel=MODES, data=None)
    schedule = cs.Schedule([0, 2], [4e-3])
    assert not cs.verify(under(lambda m: m.power >= 3.5e-3, problem), schedule, deadline=2).feasible
    assert cs.verify(under(lambda m: m.power <= 4.5e-3, problem), schedule, deadline=2).feasible


class Kinked(cs.RateFunction):
    def rate(self, power):
        return np.minimum(2 * power, 1.5 + 0.5 * power)

    def expression(self, power):
        return cp.minimum(2 * power, 1.5 + 0.5 * power)


@pytest.mark.parametrize("joules", [2.7, 4.0, 9.3])
def test_a_rule_binds_on_a_rate_with_a_kink_and_a_linear_tail(joules):
    problem = cs.Problem(cs.Arrivals([0, 1], [20, 1]), None, Kinked())
    result = cs.max_throughput(under(lambda m: cp.sum(m.energy) <= joules, problem), 4)
    right = 4 * Kinked().rate(joules / 4)
    assert result.certified and result.upper_bound >= right
    assert result.bits == pytest.approx(right, rel=1e-6)


def test_a_geometric_mean_is_not_rebuilt_on_a_grid_that_would_take_cvxpy_hours():
    sizes = []

    def rule(m):
        sizes.append(len(m.start))
        assert len(m.start) < 50
        return cp.geo_mean(2 - m.power, list(m.duration * 1.0001)) >= 1.1

    problem = cs.Problem(cs.Arrivals([0, 1.3, 2.9], [3.1, 2.2, 4.7]), None, cs.AWGN(1, 1))
    assert not cs.max_throughput(under(rule, problem), 5).notes
    assert 25 <= max(sizes) < 50
