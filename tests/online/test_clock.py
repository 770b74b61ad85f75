"""Shifting every time by a constant changes no ratio."""

import numpy as np
import pytest

import convexsched as cs
from convexsched import online

TIMES, LUMPS = np.array([0.4, 1.3, 2.9, 4.1, 5.6, 7.7]), [2.1, 0.7, 3.3, 1.9, 2.6, 3]
LAW = online.RandomProblem(online.Chain([0, 2], [0.5, 0.5]), cs.AWGN(1, 1), slot=0.7)


def shifted(shift, packets=None):
    data = cs.Arrivals(packets or [shift + 0.4, shift + 2.2], [3.1, 2.4])
    return cs.Problem(
        cs.Arrivals(shift + TIMES, LUMPS), data, cs.AWGN(1, 1), [cs.BatteryCapacity(3.5)]
    )


@pytest.mark.parametrize(
    "policy",
    [
        online.Greedy(),
        online.FixedFraction(0.4),
        online.Replan(),
        online.Replan(online.Yesterday(2.1), window=2.8),
        online.optimal_policy(LAW, 5),
    ],
    ids=lambda policy: type(policy).__name__,
)
@pytest.mark.parametrize("deadline", [None, 3.8])
def test_a_run_is_the_same_on_any_clock(policy, deadline):
    first, *others = (
        online.simulate(shifted(shift), policy, deadline=deadline and shift + deadline, slot=0.7)
        for shift in (0, 1000.3, 1.7e9 + 0.1)
    )
    assert first.ratio > 1.001
    for done in others:
        assert done.ratio == pytest.approx(first.ratio, rel=2e-6) and done.calls <= first.calls


def test_bits_that_are_ready_at_zero_wait_for_a_unix_trace_without_calls():
    early, late = (
        online.simulate(shifted(shift - 0.4, [0, 0]), online.Greedy(), slot=0.7)
        for shift in (0, 1.7e9)
    )
    assert late.calls == early.calls and late.ratio == pytest.approx(early.ratio, rel=1e-6)


def test_a_first_charge_does_not_start_the_slots_of_a_unix_trace():
    for energy in (cs.Flow([1.7e9, 1.7e9 + 3], [1], 2), cs.Arrivals([0, 1.7e9], [2, 3])):
        problem = cs.Problem(energy, None, cs.AWGN(1, 1))
        assert online.simulate(problem, online.Greedy(), deadline=1.7e9 + 3, slot=1).calls == 4
