"""Energy-neutral operation: the battery must end no emptier than it began."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from neutral_instances import awkward_cycle, conic_optimum, neutral, repeated, slotted_cycle
from proofs import document, edited, overclaimed
from sweeps import seeds

import convexsched as cs
from convexsched import checker
from convexsched.files.proofs import proof_document
from convexsched.network import Node
from convexsched.tasks.solve import optimise

HOUR, DAY = 3600.0, 86400.0
UNIT = cs.AWGN(1, 1)
GOALS = ("throughput", "energy")
#: All of the harvest comes in the second half, so the first must live on the cycle before.
LATE = cs.Problem(cs.Flow([0, 2, 4], [0, 2], initial=50), None, UNIT, [cs.EnergyNeutral()])

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def day(sun=3.0, capacity=1e5, initial=0.0, *, for_ever=True):
    """A load of 1 W, and twelve hours of sun around noon."""
    energy = cs.Flow(np.array([0, 6, 18, 24]) * HOUR, [0, sun, 0], initial)
    limits = [cs.Load([0, 9 * DAY if for_ever else DAY], [1]), cs.BatteryCapacity(capacity)]
    problem = cs.Problem(energy, cs.Arrivals([], []), UNIT, limits)
    return neutral(problem) if for_ever else problem


def value_of(problem, goal, deadline, method):
    try:
        return optimise(problem, goal, deadline, method).value
    except cs.InfeasibleError:
        return math.inf


@pytest.mark.parametrize("method", ["banded", "newton", "bisection"])
def test_the_best_power_is_the_mean_harvest(method):
    result = cs.max_throughput(LATE, 4, method)
    assert result.bits == pytest.approx(4, rel=1e-6)
    assert result.initial == pytest.approx(2, rel=1e-4)
    assert result.to_dict()["initial"] == result.initial
    assert result.certificate.holds(LATE)
    assert not replace(result.certificate, upper_bound=3.999).holds(LATE)
    assert result.prices == pytest.approx([0.5 / math.log(2)] * 2 + [0], rel=1e-4)


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("seed", seeds(6))
def test_both_routes_match_a_plain_conic_model(seed, goal):
    problem, deadline = slotted_cycle(seed)
    expected = conic_optimum(problem, goal)
    for method in ("banded", "newton"):
        assert value_of(problem, goal, deadline, method) == pytest.approx(expected, rel=3e-6)


@pytest.mark.parametrize("seed", seeds(16))
def test_a_schedule_can_be_repeated(seed):
    problem, deadline = slotted_cycle(seed)
    result = cs.max_throughput(problem, deadline)
    tripled, schedule = repeated(result, 3)
    # Packets do not wrap round, and those that one cycle leaves would be late in the next.
    limits = [item for item in tripled.constraints if item.key != "max_delay"]
    report = cs.verify(replace(tripled, constraints=limits), schedule, deadline=3 * deadline)
    assert report.feasible
    assert report.bits == pytest.approx(3 * result.bits, rel=1e-9)


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("seed", [*seeds(20), 62, 174])  # these begin with decades of silence
def test_the_checker_accepts_each_proof_and_no_more(seed, goal):
    problem, deadline = awkward_cycle(seed, goal)
    proof = document(problem, goal, deadline)
    assert checker.check(proof)
    if proof.get("value"):
        with pytest.raises(checker.NotProved):
            checker.check(overclaimed(proof, 1e-5))


@pytest.mark.parametrize("seed", [84, 229, 238])
def test_a_cycle_may_begin_with_no_energy(seed):
    problem, deadline = awkward_cycle(seed, "throughput")
    values = [cs.max_throughput(problem, deadline, method).bits for method in ("banded", "newton")]
    assert values[0] == pytest.approx(values[1], rel=2e-6)


@pytest.mark.parametrize("capacity", [2.5, 1e3, 1e15])
def test_a_schedule_that_ends_emptier_is_refused(capacity):
    problem = replace(LATE, constraints=[*LATE.constraints, cs.BatteryCapacity(capacity)])
    assert cs.verify(problem, cs.Schedule([0, 4], [1]), deadline=4).optimal
    (breach,) = cs.verify(problem, cs.Schedule([0, 4], [1 + 1e-7]), deadline=4).violations
    assert (breach.rule, breach.time) == ("energy neutral", 4)
    assert breach.amount == pytest.approx(4e-7, rel=1e-6)
    greedy = {"schedule": {"times": [0, 4], "powers": [1 + 1e-9]}}
    with pytest.raises(checker.NotProved, match=r"energy-neutral.* overdraws"):
        checker.check(edited(document(problem, "throughput", 4), greedy))


def test_a_leak_at_the_deadline_counts_and_a_lump_there_does_not():
    limits = [cs.Leakage([2], 0.5), cs.EnergyNeutral(), cs.MaxDelay(1)]
    # The bit must leave on the lump at 1 s of the cycle before, of which half is left.
    problem = cs.Problem(cs.Arrivals([1, 2], [2.01, 9]), cs.Arrivals([0, 2], [1, 5]), UNIT, limits)
    result = cs.min_energy(problem, 2)
    assert (result.energy, result.initial) == pytest.approx((1, 1), rel=1e-6)
    assert cs.smallest(problem, "buffer_size", deadline=2).value == 1
    size = cs.smallest(problem, "harvest", deadline=2)
    assert size.value == pytest.approx(2 / 2.01, rel=1e-4)
    assert checker.check(proof_document(size))


@pytest.mark.parametrize("method", ["banded", "newton"])
@pytest.mark.parametrize(("key", "least"), [("battery_capacity", 43200), ("harvest", 2 / 3)])
def test_the_night_spans_midnight(key, least, method):
    size = cs.smallest(day(initial=1e5), key, deadline=DAY, method=method)
    assert size.lower_bound <= least <= size.value <= least * 1.0001
    assert size.initial == pytest.approx(6 * HOUR)
    assert not size.notes
    assert checker.check(proof_document(size))


@pytest.mark.parametrize("capacity", [1e5, 1e15])
def test_no_battery_makes_up_for_a_weak_sun(capacity):
    weak = day(2 - 1e-9, capacity, initial=1e15)
    for ask in (
        lambda: cs.smallest(weak, "battery_capacity", deadline=DAY),
        lambda: cs.max_throughput(weak, DAY),
    ):
        with pytest.raises(
            cs.InfeasibleError, match="the harvest cannot sustain the load"
        ) as error:
            ask()
        assert checker.check(proof_document(error.value))


@pytest.mark.parametrize("method", ["banded", "newton"])
@pytest.mark.parametrize("bits", [4.001, 99])
def test_traffic_beyond_the_harvest_is_proved_infeasible(bits, method):
    with pytest.raises(cs.InfeasibleError, match="the harvest cannot sustain the traffic") as error:
        cs.min_energy(replace(LATE, data=cs.Arrivals([0], [bits])), 4, method)
    assert checker.check(proof_document(error.value))


@pytest.mark.parametrize(
    ("seed", "key", "words"),
    [
        (22, "harvest", "with any harvest, given the leakage"),  # a leak takes all
        (205, "harvest", "with any harvest, given the leakage"),
        (165, "peak_power", "cannot be met.* fading"),  # the last packet meets an outage
    ],
)
def test_no_size_would_do(seed, key, words):
    problem, deadline = awkward_cycle(seed, "energy")
    with pytest.raises(cs.InfeasibleError, match=f"no {key} would do.*{words}") as error:
        cs.smallest(problem, key, deadline=deadline)
    assert checker.check(proof_document(error.value))


def test_a_load_after_the_deadline_needs_no_battery():
    limits = [cs.Load([5, 6], [1]), cs.EnergyNeutral()]
    problem = cs.Problem(cs.Arrivals([0], [1]), cs.Arrivals([], []), UNIT, limits)
    assert cs.smallest(problem, "battery_capacity", deadline=5).value == 0


def test_a_battery_that_has_run_out_is_empty_and_no_less():
    """A window must not open with a silent radio's overdraft, which the checker clips."""
    problem, deadline = awkward_cycle(103, "energy")
    assert checker.check(
        proof_document(cs.smallest(problem, "battery_capacity", deadline=deadline))
    )


def test_a_cycle_that_outlasts_its_flow_gets_a_note():
    assert not cs.max_throughput(LATE, 4).notes
    assert "the flow ends at 4 s, but the cycle lasts 9 s" in cs.max_throughput(LATE, 9).notes[0]
    size = cs.smallest(day(sun=9), "battery_capacity", deadline=2 * DAY)
    assert "the flow ends at" in size.notes[0]
    assert "with this battery" in size.reason
    assert size.reason.endswith("may do with a larger battery")


def test_a_size_that_rests_on_the_first_charge_says_so():
    charged = day(initial=1e5, for_ever=False)
    size = cs.smallest(charged, "harvest", deadline=DAY)
    (note,) = size.notes
    assert size.value == 0
    assert "86.4 kJ of its 100 kJ" in note and "--energy-neutral" in note
    curve = cs.sizing_curve(charged, [0.5, 1], deadline=DAY)
    assert sum("--energy-neutral" in note for note in curve.to_dict()["notes"]) == 1
    # This battery ends lower than it began, but the next night would do as well.
    fed = replace(charged, data=cs.Arrivals([0], [DAY / 10]))
    assert not cs.smallest(fed, "peak_power", deadline=DAY).notes


@pytest.mark.parametrize("seed", seeds(4))
def test_a_floor_on_the_battery_raises_the_first_charge(seed):
    problem, deadline = slotted_cycle(seed)
    floor = cs.Custom("floor", lambda m: m.battery >= 0.4)
    limits = [item for item in problem.constraints if item.key != "battery_capacity"]
    problem = replace(problem, constraints=[*limits, cs.BatteryCapacity(2)])
    expected = conic_optimum(problem, "throughput", floor=0.4)
    floored = replace(problem, constraints=[*problem.constraints, floor])
    assert value_of(floored, "throughput", deadline, "newton") == pytest.approx(expected, rel=3e-6)


def test_a_band_on_the_battery_fixes_the_first_charge():
    band = cs.Custom("band", lambda m: [m.battery >= 3, m.battery <= 4])
    problem = replace(LATE, constraints=[*LATE.constraints, cs.BatteryCapacity(10), band])
    result = cs.max_throughput(problem, 4)
    assert result.certified and result.certificate.holds(problem)
    assert result.bits == pytest.approx(2 * math.log2(1.5 * 2.5), rel=1e-6)
    assert result.initial == pytest.approx(4, rel=1e-5)
    assert cs.verify(problem, cs.Schedule([0, 2, 4], [0.5, 1.5]), deadline=4).optimal
    assert cs.verify(problem, cs.Schedule([0, 4], [1]), deadline=4).violations[0].rule == "band"
    with pytest.raises(cs.InvalidProblemError, match="energy_neutral; set battery_capacity"):
        cs.max_throughput(replace(LATE, constraints=[*LATE.constraints, band]), 4)


def test_the_program_and_the_comparison_take_it():
    program = cs.convex_program(LATE, 4)
    assert cp.Problem(
        program.objective, program.constraints
    ).solve() * program.bit == pytest.approx(4, rel=1e-6)
    assert cs.verify(LATE, program.schedule(), deadline=4).optimal
    comparison = cs.compare(LATE, deadline=4, solvers=["CLARABEL"])
    assert comparison.agree and len(comparison.results) == 3


@pytest.mark.parametrize(
    "ask",
    [
        lambda: cs.solve(replace(LATE, data=cs.Arrivals([0], [1]))),
        lambda: cs.max_throughput(LATE, 0),
        lambda: cs.max_throughput(LATE, 4, "sweep"),
        lambda: replace(LATE, energy=None),
        lambda: Node(LATE.energy, LATE.constraints),
        lambda: cs.simulate(LATE, lambda now: 1.0, deadline=4),
    ],
)
def test_what_cannot_take_it_refuses_by_name(ask):
    with pytest.raises((cs.InvalidProblemError, cs.UnsupportedError), match="energy_neutral"):
        ask()


def test_a_leak_may_have_a_share_for_each_time():
    leak = cs.Leakage([2, 1], [0.75, 0.5])
    assert leak.shares.tolist() == [0.5, 0.75]
    problem = cs.Problem(cs.Arrivals([0], [8]), cs.Arrivals([2], [9]), UNIT, [leak])
    assert cs.max_throughput(problem, 3).bits == pytest.approx(1, rel=1e-6)
    assert checker.check(document(problem, "throughput", 3))


@pytest.mark.parametrize(
    ("times", "share", "words"),
    [
        ([1, 2], [0.1], "2 times, but share has 1 value"),
        ([1, 2], [0.1, 2], r"share\[1\] is 2"),
        ([1, 1], [0.1, 0.2], "two different shares at 1 s"),
    ],
)
def test_shares_must_match_their_times(times, share, words):
    with pytest.raises(cs.InvalidProblemError, match=words):
        cs.Leakage(times, share)
