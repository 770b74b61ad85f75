import numpy as np
import pytest

import convexsched as cs
from convexsched.online import Chain, RandomProblem

UNIT, COIN = cs.AWGN(1, 1), Chain([0, 1], [0.5, 0.5])
MATRIX = np.array([[0.7, 0.2, 0.1], [0.5, 0, 0.5], [0, 0.4, 0.6]])


def test_a_draw_starts_in_the_stationary_law_and_a_fit_finds_the_chain_again():
    chain = Chain([0, 0.1, 0.3], MATRIX)
    assert chain.stationary @ MATRIX == pytest.approx(chain.stationary)
    firsts = [chain.draw(np.array([x]))[0] for x in (np.arange(200) + 0.5) / 200]
    assert np.mean(firsts) == pytest.approx(chain.mean, abs=2e-3)
    fitted = Chain.fit(RandomProblem(chain, UNIT).sample(30_000, seed=0).energy, 8)
    assert fitted.values.tolist() == [0, 0.1, 0.3]
    assert fitted.probabilities == pytest.approx(MATRIX, abs=0.015)


@pytest.mark.parametrize("levels", [1, 2, 5])
def test_a_fit_keeps_the_mean_and_the_nights(levels):
    sun = np.maximum(np.sin(np.arange(500) / 3.7), 0) * 1e-6
    chain = Chain.fit(np.append(sun, 9e-6), levels)  # the last sample is never followed
    assert len(chain) == levels and chain.mean == pytest.approx((sun.sum() + 9e-6) / 501, rel=1e-12)
    assert levels == 1 or chain.stationary[0] == pytest.approx((sun == 0).sum() / 501)


def test_a_seed_gives_one_draw_of_any_length():
    model = RandomProblem(COIN, cs.PowerLaw(1, 0.5), [cs.PeakPower(2)], COIN, slot=0.1)
    short, long = model.sample(20, seed=5), model.sample(30, seed=5)
    assert short.energy.times[-1] == pytest.approx(1.9) and short.constraints == model.constraints
    assert short.energy.amounts.tolist() == long.energy.amounts[:20].tolist()
    assert short.channel.gains.tolist() == long.channel.gains[:20].tolist()
    assert short.channel.gains.tolist() != short.energy.amounts.tolist()


@pytest.mark.parametrize("start", [0, 1.7e9 + 0.3])
def test_a_problem_is_fitted_slot_by_slot(start):
    times = start + np.arange(9) * 0.1
    lumps = cs.Arrivals(times[:-1], [1, 1, 0, 0] * 2)
    for energy in (lumps, cs.Flow(times, lumps.amounts * 10)):
        chain = RandomProblem.fit(cs.Problem(energy, None, UNIT), slot=0.2, levels=2).harvest
        assert chain.values == pytest.approx([0, 2], abs=1e-4) and chain.mean == pytest.approx(
            1, 1e-5
        )


@pytest.mark.parametrize(
    ("values", "probabilities", "message"),
    [
        ([0, 1], [0.5, 0.4], "probabilities add up to 0.9"),
        ([0, 1], [[0.5, 0.5], [0.7, 0.7]], r"probabilities\[1\] add up to 1.4"),
        ([0, 1], [1.5, -0.5], r"probabilities\[1\] is -0.5"),
        ([0, 1], [1], "1 number for 2 values"),
        ([0, 1], [[1, 0], [1]], r"probabilities\[1\] has 1 number"),
        ([0, 1], [[1, 0]], "1 row for 2 values"),
        ([0, 1], None, "flat list"),
        ([0, np.nan], [0.5, 0.5], r"values\[1\] is nan"),
        ([], [], "empty"),
        ([0, 1], np.eye(2), "no single stationary law"),
        ([0, 0, 1], np.roll(np.eye(3), 1, 1), "could not tell the two states apart"),
    ],
)
def test_a_bad_chain_is_named(values, probabilities, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        Chain(values, probabilities)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constraints": [cs.CircuitPower(1)]}, "cannot take circuit_power"),
        ({"constraints": [cs.MaxDelay(1)]}, "cannot take max_delay"),
        ({"constraints": [cs.Deadlines([1], [1])]}, "cannot take deadlines"),
        ({"constraints": [cs.Leakage([1], 0.1)]}, "cannot take leakage"),
        ({"constraints": [cs.Custom("mine", lambda m: m.power <= 1)]}, "constraint 'mine'"),
        ({"constraints": cs.PeakPower(1)}, "must be a list"),
        ({"channel": cs.Modes([1], [1])}, "cannot take Modes"),
        ({"channel": cs.Fading(1, 1, [0], [1])}, "gain=Chain"),
        ({"harvest": [0, 1]}, "harvest must be a Chain"),
        ({"slot": 0}, "slot is 0"),
    ],
)
def test_a_bad_model_is_named(change, message):
    with pytest.raises(cs.ConvexSchedError, match=message):
        RandomProblem(**{"harvest": COIN, "channel": UNIT, **change})
