import dataclasses
import json
import pickle

import numpy as np
import pytest
from instances import constrained, make, random_problem

import convexsched as cs
from convexsched.methods import table as methods
from convexsched.methods.convex import solvers
from convexsched.tasks.solve import optimise

FIG9 = cs.load_problem("paper-fig9")
every_method = pytest.mark.parametrize("method", methods.METHODS)


@every_method
@pytest.mark.parametrize(("second", "watt", "bit"), [(1e-6, 1e3, 1e-3), (3600, 1e-9, 1e6)])
def test_a_change_of_units_changes_nothing(method, second, watt, bit):
    old = random_problem(5)
    new = cs.Problem(
        cs.Arrivals(old.energy.times * second, old.energy.amounts * watt * second),
        cs.Arrivals(old.data.times * second, old.data.amounts * bit),
        cs.AWGN(old.channel.bandwidth * bit / second, old.channel.noise_power * watt),
    )
    rtol = 1e-12 if method in ("paper", "sweep") else 1e-6
    expected = cs.solve(old, "paper").completion_time * second
    assert cs.solve(new, method).completion_time == pytest.approx(expected, rel=rtol, abs=0)


@every_method
@pytest.mark.parametrize("data", [{}, {3: 0}])
def test_nothing_to_send(method, data):
    result = cs.solve(make({}, data), method)
    assert (result.completion_time, result.lower_bound, result.certified) == (0, 0, True)
    assert result.schedule.times.tolist() == [0]


@every_method
def test_no_energy_at_all(method):
    with pytest.raises(cs.InfeasibleError, match="too little energy"):
        cs.solve(make({}, {0: 1}), method)


@every_method
@pytest.mark.parametrize(
    ("data", "deadline", "bits"),
    [(None, 4, 5), ({0: 1e30}, 4, 5), ({0: 3}, 4, 3), ({3: 9}, 4, 3), (None, 1, 0), (None, 0, 0)],
)
def test_max_throughput(method, data, deadline, bits):
    result = cs.max_throughput(make({1: 1, 2: 6, 4: 50}, data), deadline, method)
    assert (result.bits, result.upper_bound) == pytest.approx((bits, bits), rel=1e-6)
    assert result.certified
    assert result.schedule.times[-1] == deadline


FADED = cs.Fading(1, 1, [0], [2])


@pytest.mark.parametrize(
    ("problem", "chosen", "refusing"),
    [
        (FIG9, "sweep", []),
        (constrained(FIG9, cs.PeakPower(1)), "sweep", ["paper"]),
        (constrained(FIG9, cs.BatteryCapacity(1)), "sweep", ["paper"]),
        (make({0: 9}, {0: 1, 1: 1}, cs.BatteryCapacity(9)), "banded", ["paper", "sweep"]),
        (constrained(FIG9, cs.MaxDelay(99)), "banded", ["paper", "sweep"]),
        (constrained(FIG9, cs.CircuitPower(1e-4)), "banded", ["paper", "sweep"]),
        (make({0: 9}, {0: 1}, channel=FADED), "sweep", ["paper"]),
        (make({0: 9}, {0: 1, 1: 1}, channel=FADED), "banded", ["paper", "sweep"]),
        (
            constrained(FIG9, cs.Custom("c", lambda m: m.power <= 1)),
            "newton",
            ["paper", "sweep", "banded"],
        ),
    ],
)
def test_no_method_ignores_a_constraint(problem, chosen, refusing):
    assert cs.solve(problem).method == chosen
    for method in refusing:
        with pytest.raises(cs.UnsupportedError, match=f"use method .*'{chosen}'"):
            cs.solve(problem, method)
        with pytest.raises(cs.UnsupportedError):
            cs.max_throughput(problem, 5, method)


def test_a_rate_function_without_an_expression_is_for_the_direct_methods():
    channel = type("Mine", (cs.RateFunction,), {"rate": lambda self, p: np.log1p(p) / np.log(2)})()
    problem = make({0: 10}, {0: 1, 10: 1}, channel=channel)
    assert cs.solve(problem, rtol=1e-9).completion_time == pytest.approx(10.17332071113737, 1e-12)
    with pytest.raises(cs.UnsupportedError, match=r"expression.*'sweep'"):
        cs.solve(problem, "newton")


@pytest.mark.parametrize("method", ["paper", "bisection", "newton"])
def test_past_its_size_limit_a_method_names_the_sweep(method):
    problem = cs.bench.generators.rising(methods.METHODS[method].size_limit + 1, 0)
    with pytest.raises(cs.UnsupportedError, match=r"limit.*use method 'sweep'"):
        cs.solve(problem, method)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "newtn"}, "'newton'"), ({"rtol": 0}, "rtol"), ({"rtol": float("nan")}, "rtol")],
)
def test_bad_options(options, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        cs.solve(FIG9, **options)


def test_results_and_errors_print_and_travel():
    result = cs.solve(FIG9, "newton")
    for outcome in (result, cs.compare(FIG9, methods=["sweep"]), cs.verify(FIG9, result.schedule)):
        for text in (str(outcome), repr(outcome), outcome._repr_html_()):
            assert "9.50011" in text
        assert json.loads(json.dumps(outcome.to_dict(), allow_nan=False))["format_version"] == 1
    assert pickle.loads(pickle.dumps(result)).prices == pytest.approx(result.prices)
    assert pickle.loads(pickle.dumps(cs.NumericalError("x", (1, 2)))).bracket == (1, 2)


def test_compare_skips_what_cannot_run(monkeypatch):
    monkeypatch.setitem(solvers.capable(), "ECOS", False)
    comparison = cs.compare(constrained(FIG9, cs.PeakPower(0.008)))
    skipped = [(row.method, row.solver) for row in comparison.rows if row.status == "skipped"]
    assert skipped == [("paper", None), ("bisection", "ECOS"), ("newton", "ECOS")]
    assert comparison.agree and len(comparison.results) == 6


@pytest.mark.parametrize("lie", [0.999, 1.001, cs.InfeasibleError("no")])
def test_compare_notices_a_disagreement(monkeypatch, lie):
    def lying(problem, goal, deadline, method, *options):
        result = optimise(problem, goal, deadline, method, *options)
        if method != "paper" or problem is not FIG9:
            return result
        if isinstance(lie, Exception):
            raise lie
        time = result.completion_time * lie
        return dataclasses.replace(result, completion_time=time, lower_bound=time)

    monkeypatch.setattr("convexsched.tasks.compare.optimise", lying)
    comparison = cs.compare(FIG9, methods=["paper", "sweep"])
    assert not comparison.agree
    assert "DISAGREE" in str(comparison)
