"""Proof files as a user meets them: written by a command, and checked by the printed script."""

import ast
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from instances import constrained, make
from proofs import GOALS, awkward, document
from typer.testing import CliRunner

import convexsched as cs
from convexsched import checker
from convexsched.cli import app
from convexsched.files.proofs import proof_document

SHARED = Path(__file__).parents[3] / "shared"
FIG9 = cs.load_problem("paper-fig9")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_the_printed_script_needs_only_python(tmp_path):
    proof = tmp_path / "proof.json"
    assert run("solve", "paper-fig9", "--proof", proof).exit_code == 0
    (tmp_path / "checker.py").write_bytes(run("check", "--script").stdout_bytes)
    (tmp_path / "better.json").write_text(json.dumps(json.loads(proof.read_text()) | {"value": 9}))
    for name, code, words in [
        ("proof.json", 0, "A schedule delivers every bit by 9.5"),
        ("better.json", 1, "NOT PROVED: the schedule fails at 9 s"),
        ("absent.json", 2, "MALFORMED: cannot read absent.json"),
    ]:
        command = [sys.executable, "-I", "-S", "checker.py", name]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (code, "") and words in done.stdout
        ours = run("check", tmp_path / name)
        assert ours.exit_code == code and words.split(" absent")[0] in ours.stdout


def test_the_checker_imports_only_the_standard_library():
    nodes = list(ast.walk(ast.parse(Path(checker.__file__).read_text(encoding="utf-8"))))
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert {name.split(".")[0] for name in names} <= sys.stdlib_module_names


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["solve", "--deadline", "8 s"], 0, "No schedule sends more than 3647445."),
        (["solve", "--goal", "energy", "--deadline", "12"], 0, "on less than 0.0444"),
        (["solve", "--goal", "energy", "--deadline", "9"], 3, "delivers every bit, by 9 s."),
        (["solve", "--battery-capacity", "1 uJ"], 3, "however long it takes"),
        (["size", "--deadline", "10"], 0, "With less than 0.009415"),
        (["size", "--deadline", "9"], 3, "delivers every bit, by 9 s."),
    ],
)
def test_a_command_saves_its_proof_whatever_the_outcome(tmp_path, arguments, code, words):
    proof = tmp_path / "proof.json"
    assert run(*arguments, "paper-fig9", "--proof", proof).exit_code == code
    checked = run("check", proof)
    assert checked.exit_code == 0 and words in checked.stdout


def test_bad_arguments_are_refused_and_nothing_is_lost(tmp_path):
    file = tmp_path / "problem.json"
    file.write_text(text := json.dumps(document(FIG9)["problem"]))
    plan = tmp_path / "plan.json"
    for arguments, words in [
        (["check"], "give either"),
        (["check", file, "--script"], "give either"),
        (["check", file], "MALFORMED: the file has the unknown key 'channel'"),
        (["solve", file, "--proof", file], "would overwrite"),
        (["solve", file, "--proof", plan, "--schedule", plan], "would overwrite"),
        (["solve", file, "--proof", tmp_path / "proof.txt"], "suffix"),
        (["size", file, "--deadline", 10, "--curve", "--proof", plan], "many schedules"),
    ]:
        done = run(*arguments)
        assert done.exit_code == 2 and words in done.output
    assert file.read_text() == text and list(tmp_path.iterdir()) == [file]
    with pytest.raises(cs.InvalidProblemError, match="takes a result"):
        cs.write_proof(FIG9, plan)


@pytest.mark.parametrize("seed", range(6))
def test_the_problem_and_the_schedule_load_as_files_of_their_own(tmp_path, seed):
    goal = GOALS[seed % 3]
    problem, deadline = awkward(seed, goal)
    proof = document(problem, goal, deadline, "banded")
    (tmp_path / "problem.json").write_text(json.dumps(proof["problem"]))
    assert document(cs.load_problem(tmp_path / "problem.json"), goal, deadline, "banded") == proof
    if "schedule" in proof:
        (tmp_path / "proof.json").write_text(json.dumps(proof))
        powers = cs.read_schedule(tmp_path / "proof.json").powers
        assert powers.tolist() == proof["schedule"]["powers"]


@pytest.mark.parametrize("method", ["paper", "sweep", "banded", "bisection", "newton"])
def test_the_claims_are_the_results_own(tmp_path, method):
    result = cs.solve(cs.load_problem("paper-fig10"), method)
    cs.write_proof(result, tmp_path / "proof.json")
    proof = json.loads((tmp_path / "proof.json").read_text())
    assert (proof["value"], proof["bound"]) == (result.value, result.bound)
    assert checker.verdict(tmp_path / "proof.json")[0] == 0


def test_of_a_limit_given_twice_the_file_holds_the_tighter():
    dues = [cs.Deadlines([1, 3], [1, 1]), cs.Deadlines([2], [1.5])]
    proof = document(make({0: 9}, {0: 4}, *dues, cs.PeakPower(3), cs.PeakPower(2)))
    assert proof["problem"]["deadlines"] == {"times": [1, 2, 3], "amounts": [1, 0.5, 0.5]}
    assert proof["problem"]["constraints"] == {"peak_power": 2}
    assert checker.check(proof)


def test_a_buffer_that_is_full_to_the_last_bit_is_no_breach():
    # As doubles, 0.6 and 0.3 add up to a little more than the buffer.
    problem = make({2: 9}, {0: 0.6, 1: 0.3}, cs.BufferSize(0.6 + 0.3))
    assert checker.check(document(problem))


@pytest.mark.parametrize("seed", range(5))
def test_both_ends_of_a_size_are_proved_or_that_none_would_do(seed):
    problem, deadline = awkward(seed, "energy")
    key = sorted(checker.SIZES)[seed % 5]
    try:
        size = cs.smallest(problem, key, deadline=deadline)
    except cs.InfeasibleError as error:
        assert "No schedule" in checker.check(proof_document(error))[0]
    else:
        assert checker.check(proof := proof_document(size))[0].startswith(f"With {key}")
        assert (proof["value"], proof["bound"]) == (size.value, size.lower_bound)


def test_a_load_that_takes_the_whole_battery_but_for_rounding():
    # As doubles, 0.1 * 3 J is a little more than 0.1 W take in 3 s.
    energy, load = cs.Flow([0, 3, 6], [0, 3], initial=0.1 * 3), cs.Load([0, 3], [0.1])
    proof = document(cs.Problem(energy, None, cs.AWGN(1, 1), [load]), "throughput", 6)
    assert checker.check(proof) and proof["value"] == pytest.approx(6)


class Root(cs.RateFunction):
    def rate(self, power):
        return 1e7 * np.sqrt(power)


@dataclass(frozen=True)
class Gentle(cs.PeakPower): ...


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (cs.Problem(FIG9.energy, FIG9.data, Root()), "RateFunction 'Root'"),
        (cs.Problem(FIG9.energy, FIG9.data, cs.Fading.over(Root(), [0], [1])), "'Root'"),
        (constrained(FIG9, Gentle(1)), "Limit 'Gentle'"),
        (constrained(FIG9, Gentle(1), cs.BatteryCapacity(1e-6)), "Limit 'Gentle'"),
        (constrained(FIG9, cs.Custom("cool", lambda x: [x.energy <= 1])), "Custom 'cool'"),
    ],
)
def test_a_users_code_is_refused_by_name(problem, words):
    with pytest.raises(cs.UnsupportedError, match=words):
        document(problem)


def small_cases():
    """The long ones are left to benchmarks/checking.py."""
    for folder in ("cases", "goals", "radios", "networks"):
        if (listing := SHARED / folder / "expected.json").exists():
            for name, asked in json.loads(listing.read_text()).items():
                if not any(word in name for word in ("file-", "solar", "year")):
                    yield pytest.param(SHARED / folder / f"{name}.toml", asked, id=name)


@pytest.mark.parametrize(("path", "asked"), list(small_cases()))
def test_a_reference_case_is_proved(path, asked):
    problem, deadline = cs.load_problem(path), asked.get("deadline")
    if "size" in asked:
        proof = proof_document(cs.smallest(problem, asked["size"], deadline=deadline))
    else:
        proof = document(problem, asked.get("goal", "time"), deadline)
    assert checker.check(proof)
    assert proof.get("infeasible") == asked.get("infeasible")
