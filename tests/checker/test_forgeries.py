"""The package's own proofs are accepted, and seeded forgeries of them are not."""

import functools
import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from proofs import GOALS, awkward, document, edited, overclaimed

import convexsched as cs
from convexsched import checker

#: Seconds, watts and the clock's start.
SCALES = [(1, 1, 0), (3600, 1e-9, 0), (1e-3, 1e6, 0), (1, 1e-3, 1.7e9)]


@pytest.mark.parametrize("goal", GOALS)
def test_every_answer_to_an_awkward_problem_is_proved_and_no_more(goal):
    kinds = set()
    for seed in range(12):
        problem, deadline = awkward(seed, goal)
        proof = document(problem, goal, deadline, "banded")
        assert checker.check(proof), seed
        kinds.add("infeasible" in proof)
        if proof.get("value"):
            with pytest.raises(checker.NotProved, match="the bound fails"):
                checker.check(overclaimed(proof))
    assert kinds == {True, False}


@functools.cache
def genuine(seed, goal):
    """A proof in which the energy binds, and how far its value lies from the clock's start."""
    rng = np.random.default_rng([seed, 5])
    second, watt, origin = SCALES[seed % len(SCALES)]
    times = origin + second * np.append(0, np.sort(rng.uniform(0, 6, 4)))
    energy = cs.Arrivals(times, watt * second * rng.uniform(1, 3, 5))
    data = cs.Arrivals(times[[0, 2]], second * rng.uniform(2, 3, 2) * 1e3)
    channel = [cs.AWGN(1e3, watt), cs.PowerLaw(1e3 / watt**0.5, 0.5)][seed // 4 % 2]
    if goal == "energy":  # so little time that the first harvest is used up
        limits = [cs.Deadlines([times[1]], [0.999 * first_bits(energy, channel, data)])]
    else:
        limits = [cs.BatteryCapacity(4 * watt * second)]
    problem = cs.Problem(energy, None if goal == "throughput" else data, channel, limits)
    proof = document(problem, goal, None if goal == "time" else origin + 9 * second)
    assert checker.check(proof)
    return proof, proof["value"] - origin * (goal == "time")


def first_bits(energy, channel, data):
    length = energy.times[1] - energy.times[0]
    return min(length * channel.rate(energy.amounts[0] / length), data.amounts[0])


def each_proof(test):
    return pytest.mark.parametrize("goal", GOALS)(pytest.mark.parametrize("seed", range(8))(test))


@each_proof
def test_a_tightened_bound_fails_whatever_the_multipliers(seed, goal):
    proof, rng = overclaimed(genuine(seed, goal)[0], 1e-9), np.random.default_rng(seed)
    for noise in (0, 1e-9, 1e-3, 1):
        change = {}
        for key in ("energy_prices", "bit_worths"):
            values = np.array(proof["multipliers"][key])
            change[f"multipliers.{key}"] = list(values * rng.lognormal(0, noise, len(values)))
        with pytest.raises(checker.NotProved, match="the bound fails"):
            checker.check(edited(proof, change))


@each_proof
def test_a_better_value_fails_even_beside_a_weak_bound(seed, goal):
    proof, size = genuine(seed, goal)
    step = max(1e-9 * size, 2 * math.ulp(proof["value"]))
    weak, step = (2 * proof["bound"], step) if goal == "throughput" else (0, -step)
    assert checker.check(edited(proof, {"bound": weak}))
    with pytest.raises(checker.NotProved, match="the schedule fails"):
        checker.check(edited(proof, {"value": proof["value"] + step, "bound": weak}))


@each_proof
def test_less_energy_fails(seed, goal):
    proof, _ = genuine(seed, goal)
    share = 0.1 if goal == "energy" else 1 - 1e-5  # the least energy leaves some unused
    less = [share * joules for joules in proof["problem"]["energy"]["amounts"]]
    with pytest.raises(checker.NotProved, match="overdraws"):
        checker.check(edited(proof, {"problem.energy.amounts": less}))


@each_proof
@pytest.mark.parametrize("bad", [0, -1, math.nan, 1e300])
def test_other_multipliers_fail(seed, goal, bad):
    proof, _ = genuine(seed, goal)
    row = [bad] * len(proof["multipliers"]["times"])
    both = {"multipliers.bit_worths": row, "multipliers.energy_prices": row}
    for change in ({"multipliers.bit_worths": row}, both):
        with pytest.raises(checker.NotProved if bad >= 0 else checker.Malformed):
            checker.check(edited(proof, change))


def places(part, path=""):
    """The dotted path and the content of every key."""
    for key, value in part.items():
        yield path + key, value
        if isinstance(value, dict):
            yield from places(value, f"{path}{key}.")


@pytest.mark.parametrize("seed", range(4))
def test_a_new_key_unsorted_times_and_a_short_list_are_malformed_anywhere(seed):
    proof, _ = genuine(seed, GOALS[seed % 3])
    for path, value in places(proof):
        changes = [{f"{path}.note": 1}] if isinstance(value, dict) else []
        if isinstance(value, list):
            changes += [{path: value[:-1]}]
            changes += [{path: value[::-1]}] * (path.endswith("times") and len(value) > 1)
        for change in changes:
            with pytest.raises(checker.Malformed):
                checker.check(edited(proof, change))


def test_no_content_gives_a_traceback():
    rng = np.random.default_rng(0)
    extremes = [0, 5e-324, 1e-300, 1 - 2**-53, 1, 1e300, 1.7976931348623157e308]
    verdicts = set()
    for seed in range(4):
        problem, deadline = awkward(seed, GOALS[seed % 3])
        proof = document(problem, GOALS[seed % 3], deadline, "banded")
        for path, value in places(proof):
            others = [None, "x", [], {}, ..., *rng.choice(extremes, 2)]
            if isinstance(value, list):
                others.append(sorted(rng.choice(extremes, len(value))))
            for other in others:
                try:
                    verdicts.add(type(checker.check(edited(proof, {path: other}))))
                except (checker.Malformed, checker.NotProved) as error:
                    verdicts.add(type(error))
    assert verdicts == {list, checker.Malformed, checker.NotProved}


def test_a_time_gap_is_counted_from_when_a_bit_could_first_be_sent():
    proof, size = genuine(3, "time")
    sentence = checker.check(edited(proof, {"bound": proof["value"] - size / 5}))[2]
    assert "is 0.25, counted from 1700000000 s" in sentence


@pytest.mark.parametrize("seed", range(5))
def test_the_shared_profit_is_its_integral(seed):
    from scipy.integrate import quad

    rng = np.random.default_rng(seed)
    worth, price, gain = rng.uniform([[1], [0.05], [0.2]], [[3], [1], [2]], (3, 4))
    nodes, links, multipliers = {}, {}, {"energy_prices": {}, "peak_prices": {}, "bit_worths": {}}
    for name, *values, factor in zip("abcd", price, 0 * price, worth, gain):
        nodes[name] = {"energy": {"times": [0], "amounts": [1]}}
        links[name] = {"node": name, "channel": {"bandwidth": 1, "noise_power": 2}}
        links[name]["fading"] = {"times": [0], "gains": [factor]}
        for table, value in zip(multipliers.values(), values):
            table[name] = [value]
    proof = {
        "format_version": 1,
        "problem": {"sharing": "multiple-access", "nodes": nodes, "links": links},
        "goal": "throughput",
        "deadline": 1,
        "infeasible": True,
        "multipliers": {"times": [0], **multipliers},
    }

    def best(z):
        return max(0, *(worth / (math.log(2) * (1 + z)) - 2 * price / gain))

    with localcontext(checker.EXACT):
        problem = checker.problem_of(checker.read_file(edited(proof, {})), Decimal(1))
        found = float(checker.supply(problem, 0)) - price.sum()
    assert found == pytest.approx(quad(best, 0, 100, points=range(20), limit=500)[0], abs=1e-7)
