"""A limit defined outside the package, in one class, is proved and checked like a built-in one."""

from dataclasses import dataclass

import numpy as np
import pytest
from instances import constrained, make

import convexsched as cs


@dataclass(frozen=True)
class Embargo(cs.Limit):
    """Nothing may be sent before this time."""

    key, quantity = "embargo", "time"
    seconds: float

    def epochs(self, problem):
        return [self.seconds]

    def narrow(self, tunnels, problem):
        tunnels.send_at_most(np.where(tunnels.start < self.seconds, 0, np.inf))


@dataclass(frozen=True)
class FirstSecond(cs.Limit):
    """This many bits leave within a second."""

    key, quantity = "first_second", "data"
    bits: float

    def epochs(self, problem):
        return [1]

    def narrow(self, tunnels, problem):
        tunnels.send_at_least(np.where(tunnels.end >= 1, self.bits, 0))


@dataclass(frozen=True)
class Quota(cs.Limit):
    key, quantity = "quota", "data"
    bits: float

    def narrow(self, tunnels, problem):
        tunnels.send_at_most(self.bits)


@dataclass(frozen=True)
class Ration(cs.Limit):
    """No more than this is drawn in the first second."""

    key, quantity = "ration", "energy"
    joules: float

    def epochs(self, problem):
        return [1]

    def narrow(self, tunnels, problem):
        tunnels.use_at_most(np.where(tunnels.end <= 1, self.joules, np.inf))


PROBLEM = make({0: 6}, {0: 4})  # 3 W for 2 s


@pytest.mark.parametrize("method", ["auto", "paper", "sweep", "banded", "bisection", "newton"])
def test_a_lower_roof_is_certified_by_every_method(method):
    problem = constrained(PROBLEM, Embargo(1.5))
    result = cs.solve(problem, method)
    assert result.completion_time == pytest.approx(3.5, rel=1e-6)
    assert result.certificate.holds(problem) and not result.certificate.holds(PROBLEM)


def test_a_higher_floor_is_certified_and_refused_by_name():
    problem = constrained(make({0: 9}, {0: 5}), FirstSecond(3))  # 7 W for 1 s, then 1 W for 2 s
    result = cs.solve(problem)
    assert result.certified and result.completion_time == pytest.approx(3, rel=1e-6)
    with pytest.raises(cs.UnsupportedError, match="first_second"):
        cs.solve(problem, "sweep")
    with pytest.raises(cs.InfeasibleError, match="first_second 3 bit cannot be met"):
        cs.solve(constrained(PROBLEM, FirstSecond(3)))


@pytest.mark.parametrize(
    ("limit", "breach"),
    [
        (Ration(1), ("ration", 1, 2)),
        (Embargo(1.5), ("embargo", 1.5, 3)),
        (FirstSecond(2.5), ("first second", 1, 0.5)),
    ],
)
def test_verify_names_the_breach(limit, breach):
    report = cs.verify(constrained(PROBLEM, limit), cs.Schedule([0, 2], [3]))
    assert [(item.rule, item.time, round(item.amount, 9)) for item in report.violations[:1]] == [
        breach
    ]


def test_bits_that_may_never_be_sent_do_not_count_as_delivered():
    problem = constrained(PROBLEM, Quota(3))
    with pytest.raises(cs.InfeasibleError, match="quota 3 bit"):
        cs.solve(problem)
    with pytest.raises(cs.InfeasibleError, match="quota 3 bit"):
        cs.verify(problem, cs.Schedule([0, 1.5], [3]))
    for data in (None, {0: 4}):
        assert cs.max_throughput(make({0: 6}, data, Quota(3)), 2).bits == pytest.approx(3)


def test_energy_that_is_held_back():
    problem = make({0: 8}, {0: 4}, Ration(1))  # 1 W for 1 s, then 7 W for 1 s
    assert cs.compare(problem, solvers="CLARABEL").completion_time == pytest.approx(2, rel=1e-9)
    with pytest.raises(cs.UnsupportedError, match=r"ration .*Custom"):
        cs.solve(constrained(problem, cs.BatteryCapacity(9)))


def test_a_limit_without_its_declarations_is_refused():
    kind = dataclass(frozen=True)(type("Bare", (cs.Limit,), {"narrow": None}))
    with pytest.raises(cs.InvalidProblemError, match="Bare needs a key"):
        constrained(PROBLEM, kind())


def test_its_value_is_checked():
    with pytest.raises(cs.InvalidProblemError, match="embargo is -1"):
        Embargo(-1)


@dataclass(frozen=True)
class Keep(cs.Limit):
    """This much of the harvest is never used."""

    key, quantity = "keep", "energy"
    joules: float

    def narrow(self, tunnels, problem):
        tunnels.use_at_most(problem.energy.total - self.joules)


def test_a_negative_allowance_is_infeasible_and_not_zero():
    assert cs.max_throughput(constrained(PROBLEM, Keep(6)), 2).bits == 0
    with pytest.raises(cs.InfeasibleError, match=r"keep 7 J cannot be met.*-1 J"):
        cs.max_throughput(constrained(PROBLEM, Keep(7)), 2)
