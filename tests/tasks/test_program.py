import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from instances import constrained, equipped, for_goal, make, random_node, simulate

import convexsched as cs
from convexsched.tasks.program import convex_program

FIG9 = cs.load_problem("paper-fig9")


def solved(problem, horizon, objective=None, rules=lambda m: [], solver="CLARABEL"):
    program = convex_program(problem, horizon)
    m = program.intervals
    goal = program.objective if objective is None else objective(m)
    value = cp.Problem(goal, program.constraints + rules(m)).solve(solver)
    return program, value * (program.bit if objective is None else 1)


@pytest.mark.parametrize("seed", range(12))
def test_its_optimum_is_the_throughput(seed):
    problem, finish = random_node(seed, most=8)
    if seed % 3 == 2:
        problem, finish = equipped(problem, finish, seed)
    problem, horizon = for_goal(problem, finish, "throughput", seed)
    try:
        right = cs.max_throughput(problem, horizon, "banded").bits
    except cs.InfeasibleError:
        program = convex_program(problem, horizon)
        assert cp.Problem(program.objective, program.constraints).solve("CLARABEL") == -np.inf
        return
    program, bits = solved(problem, horizon)
    assert bits == pytest.approx(right, rel=1e-5)
    assert simulate(problem, program.schedule()) == pytest.approx(right, rel=1e-5)


def test_figure_9_in_si_units_is_verified():
    program, bits = solved(FIG9, 9.0)
    m, schedule = program.intervals, program.schedule()
    assert bits == pytest.approx(cs.max_throughput(FIG9, 9.0).bits, rel=1e-6)
    assert cs.verify(FIG9, schedule, deadline=9.0).optimal
    assert m.start.tolist() == [0, 2, 5, 6, 8]
    assert m.power.value == pytest.approx([3e-3, 3e-3, 5e-3, 5e-3, 10e-3], rel=1e-3)
    assert m.battery.value == pytest.approx(np.cumsum(m.harvest - m.energy.value), abs=1e-9)
    assert m.queue.value == pytest.approx(FIG9.data.total - np.cumsum(m.bits.value), abs=1)


def test_discounted_bits_have_their_closed_form():
    # With a second worth 1 and one worth 1/2, the water levels 1 + p are as 2 to 1.
    problem = make({0: 7, 1: 0}, None, cs.Custom("none", lambda m: [], [1]))
    program, _ = solved(problem, 2, lambda m: cp.Maximize(m.bits @ [1, 0.5]))
    assert program.schedule().powers == pytest.approx([5, 2], rel=1e-3)


def test_a_max_min_rate_sends_only_bits_that_have_arrived():
    problem = make({0: 99}, {0: 1, 2: 9})
    program, rate = solved(problem, 3, lambda m: cp.Maximize(cp.min(m.rate)))
    assert rate == pytest.approx(0.5)
    assert cs.verify(problem, program.schedule(), deadline=3).feasible


def test_a_schedule_keeps_the_bits_or_the_power():
    program, _ = solved(make({0: 9}, None), 2, rules=lambda m: [m.rate <= 1, m.power >= 3])
    assert program.schedule().powers == pytest.approx([1])
    assert program.schedule("power").powers == pytest.approx(program.intervals.power.value)


def test_least_energy_on_mains_power():
    problem = make(None, {0: 4})
    program, joules = solved(
        problem, 2, lambda m: cp.Minimize(cp.sum(m.energy)), lambda m: [m.queue[-1] == 0]
    )
    assert joules == pytest.approx(6)
    assert program.schedule().powers == pytest.approx([3])


def test_integer_variables_on_a_radio_with_modes():
    problem = make({0: 1, 1: 1, 2: 1}, None, channel=cs.Modes([1, 3], [1, 2]))
    used = cp.Variable(3, boolean=True)
    program, bits = solved(
        problem, 3, rules=lambda m: [m.power <= 3 * used, cp.sum(used) <= 1], solver="HIGHS"
    )
    assert bits == pytest.approx(2)
    assert program.schedule().modes.tolist() == [0, 2]


def test_a_custom_constraint_is_kept_and_shares_its_variable():
    top = cp.Variable()
    problem = constrained(FIG9, cs.Custom("cap", lambda m: [m.power <= top, top <= 0.008]))
    _, bits = solved(problem, 9.4)
    assert bits == pytest.approx(cs.max_throughput(problem, 9.4).bits, rel=1e-6)
    _, bits = solved(problem, 9.4, rules=lambda m: [top <= 0.002])
    assert bits == pytest.approx(9.4 * FIG9.channel.rate(0.002), rel=1e-6)


def test_a_unix_clock_changes_nothing():
    energy, data = (cs.Arrivals(x.times + 1.7e9, x.amounts) for x in (FIG9.energy, FIG9.data))
    problem = dataclasses.replace(FIG9, energy=energy, data=data)
    assert solved(problem, 1.7e9 + 9)[1] == pytest.approx(solved(FIG9, 9)[1], rel=1e-6)


def test_before_anything_arrives_the_schedule_is_silence():
    program, bits = solved(make({5: 1}, {0: 1}), 2)
    assert bits == 0 and program.schedule().powers.tolist() == [0]


def test_slips_are_explained():
    class Own(cs.RateFunction):
        def rate(self, power):
            return np.sqrt(power)

    with pytest.raises(cs.InvalidProblemError, match="no values"):
        convex_program(FIG9, 9).schedule()
    with pytest.raises(cs.InvalidProblemError, match="horizon"):
        convex_program(FIG9, 0)
    with pytest.raises(cs.UnsupportedError, match="Own without an expression"):
        convex_program(make({0: 1}, None, channel=Own()), 1)
    with pytest.raises(cs.InfeasibleError, match="load"):
        convex_program(make({0: 1}, None, cs.Load([0, 5], [1])), 1)
