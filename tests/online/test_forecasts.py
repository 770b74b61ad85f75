import numpy as np
import pytest
from instances import make

import convexsched as cs
from convexsched.online import MeanSoFar, PolicyError, Replan, Yesterday, simulate

DAY = [0.3, 2.9, 4.1, 0, 0, 0]
LUMPS, FLOW = cs.Arrivals(np.arange(12), DAY * 2), cs.Flow(np.arange(13), DAY * 2, 0.4)
DRAINS = [cs.Load([0, 3, 12], [0.1, 0.2]), cs.Leakage([2.5, 5, 9], 0.1)]


@pytest.mark.parametrize(
    ("energy", "channel", "limits"),
    [
        (LUMPS, cs.AWGN(1, 1), [cs.BatteryCapacity(4.4), cs.StorageEfficiency(0.8)]),
        (FLOW, cs.Fading(1, 1, [0], [0.7]), [cs.Deadlines([1.5, 4.5], [1.3, 2.2])]),
        (LUMPS, cs.Modes([0.5, 2], [0.7, 1.6]), DRAINS),
    ],
)
def test_with_a_perfect_forecast_the_ratio_is_one(energy, channel, limits):
    problem = cs.Problem(energy, cs.Arrivals([0], [7]), channel, limits)
    for goal, deadline in (("time", None), ("throughput", 5.5), ("energy", 9)):
        done = simulate(problem, Replan(energy), goal=goal, deadline=deadline)
        assert done.ratio == pytest.approx(1, abs=2e-6)


def test_a_window_is_all_that_is_planned():
    problem = make({0: 8, 6: 1}, None)
    for policy in (Replan(window=2), Replan(lambda now: problem.energy, window=2)):
        done = simulate(problem, policy, deadline=9, slot=1)
        assert done.schedule.powers[:3] == pytest.approx([4, 2, 1])
    problem = make({0: 8}, {0: 3})
    assert simulate(problem, Replan(window=2), goal="energy", deadline=6, slot=1).ratio < 1 + 1e-9
    assert simulate(problem, Replan(window=2), slot=1).ratio < 1 + 1e-9


def told(forecast, energy, time):
    """What a forecast says at a time, on its second run."""
    said, problem = {}, cs.Problem(energy, None, cs.AWGN(1, 1))
    for _ in range(2):
        simulate(
            problem, lambda now: said.update({now.time: forecast(now)}) or 0, deadline=12, slot=1
        )
    return said[time]


def test_the_mean_so_far_leaves_out_the_first_charge_of_a_flow():
    lumps, flow = told(MeanSoFar(), LUMPS, 3), told(MeanSoFar(), FLOW, 3)
    assert lumps.times.tolist() == list(range(4, 12)) and lumps.amounts == pytest.approx(7.3 / 4)
    assert flow.times.tolist() == [3, 12] and flow.powers == pytest.approx(7.3 / 3)


def test_yesterday_comes_again():
    lumps, flow = told(Yesterday(6), LUMPS, 7), told(Yesterday(6), FLOW, 7)
    assert (lumps.times[0], lumps.amounts[:5].tolist()) == (8, [4.1, 0, 0, 0, 0.3])
    assert (flow.times[0], flow.powers[:6].tolist()) == (7, [2.9, 4.1, 0, 0, 0, 0.3])
    assert told(Yesterday(6), LUMPS, 3).amounts == pytest.approx(7.3 / 4)


def test_on_days_that_repeat_yesterday_beats_the_mean_and_that_beats_no_forecast():
    problem = make(dict(enumerate(DAY * 6)), None, cs.BatteryCapacity(6))
    ratios = [
        simulate(problem, Replan(forecast), deadline=36, slot=1).ratio
        for forecast in (Yesterday(6), MeanSoFar(), None)
    ]
    assert ratios == sorted(ratios) and ratios[0] < 1.03


def test_a_forecast_without_a_deadline_reaches_far_enough():
    problem = make(dict(enumerate(DAY * 6)), {0: 20})
    for forecast in (MeanSoFar(), Yesterday(6)):
        assert simulate(problem, Replan(forecast), slot=1).ratio < 1.2


def test_slips_are_named():
    problem = make({0: 1}, None)
    for forecast, message in (
        (problem, "problem.energy"),
        (MeanSoFar, "is a class"),
        ([1], "list"),
    ):
        with pytest.raises(cs.InvalidProblemError, match=message):
            Replan(forecast)
    with pytest.raises(cs.InvalidProblemError, match="window is 0"):
        Replan(window=0)
    with pytest.raises(PolicyError, match="forecast returned float"):
        simulate(problem, Replan(lambda now: 1.0), deadline=1)
