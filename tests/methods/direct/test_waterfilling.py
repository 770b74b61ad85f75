"""Directional water-filling, against the banded method and against cases worked by hand."""

import numpy as np
import pytest
from fading import compare_with_banded

import convexsched as cs
from convexsched.methods.direct import heap


def faded(harvests, gains, *limits, bits=None):
    times = np.arange(len(gains))
    data = None if bits is None else cs.Arrivals([0], [bits])
    return cs.Problem(cs.Arrivals(times, harvests), data, cs.Fading(1, 1, times, gains), limits)


@pytest.mark.parametrize(
    ("problem", "powers"),
    [
        (faded([6, 0, 0], [1, 0.5, 1 / 3]), [3, 2, 1]),
        (faded([1, 0, 6], [1, 0, 1]), [1, 0, 6]),  # water does not flow back in time
        (faded([4, 3], [0.1, 1], cs.BatteryCapacity(4)), [3, 4]),  # nor past a full battery
        (faded([4, 4, 4], [0.01, 0, 1], cs.BatteryCapacity(4)), [4, 0, 4]),
        (faded([6, 0, 0], [1, 0.5, 1 / 3], cs.PeakPower(2.25)), [2.25, 2.25, 1.5]),
        (faded([4, 4], [1, 2], cs.BatteryCapacity(4), cs.PeakPower(1)), [1, 1]),
    ],
)
def test_worked_cases(problem, powers):
    result = cs.max_throughput(problem, len(powers))
    assert result.method == "sweep" and result.gap < 1e-12
    used = result.schedule.energy_used(np.arange(len(powers) + 1))
    assert np.diff(used) == pytest.approx(powers, abs=1e-12)


def test_a_finish_on_an_epoch_does_not_wait_out_the_outage():
    result = cs.solve(faded([4, 0, 0, 9], [1, 1, 0, 1], bits=2 * np.log2(3)), "sweep")
    assert result.completion_time == pytest.approx(2, rel=1e-12)


def test_an_outage_that_never_ends_is_proved_infeasible():
    with pytest.raises(cs.InfeasibleError, match="fading"):
        cs.solve(faded([3, 9], [1, 0], bits=2.01), "sweep")


@pytest.mark.parametrize("seed", [*range(12), 151, 206])
def test_it_agrees_with_the_banded_method(seed, tmp_path):
    assert max(compare_with_banded(seed, tmp_path)) < 1e-9


def test_the_compiled_loops_give_the_same_answers(monkeypatch):
    pytest.importorskip("numba")
    rng = np.random.default_rng(0)
    problem = faded(*rng.exponential(1, (2, 300)), cs.BatteryCapacity(3), bits=200)
    plain = cs.solve(problem, "sweep").completion_time
    monkeypatch.setattr("convexsched.methods.direct.running.COMPILE_FROM", 0)
    assert cs.solve(problem, "sweep").completion_time == pytest.approx(plain, rel=1e-14)


def test_the_picture_shows_the_level():
    figure = cs.plot_water_filling(cs.max_throughput(faded([6, 0, 0], [1, 0.5, 1 / 3]), 3))
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(4)
    with pytest.raises(cs.InvalidProblemError, match="AWGN"):
        cs.plot_water_filling(faded([1], [1]))


def test_the_heap_gives_up_either_end():
    rng, kept = np.random.default_rng(0), []
    keys, weights = np.empty((2, 3000))
    for key in rng.integers(0, 300, 3000):
        size = len(kept)
        if not size or rng.random() < 0.55:
            heap.place(keys, weights, size + 1, size, key, -key)
            kept.append(key)
            continue
        side = int(rng.integers(2))
        top, right = min(side, size - 1), (min, max)[side](kept)
        assert (keys[top], weights[top]) == (right, -right)
        heap.remove(keys, weights, size, side)
        kept.remove(right)
