import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

import convexsched as cs
from convexsched.cli import app

PROBLEM = """
[channel]
bandwidth = 1
noise_power = 1
[energy]
file = "harvests.csv"
[data]
times = [0]
amounts = [4]
[constraints]
peak_power = 1
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("problem.toml").write_text(PROBLEM)
    Path("harvests.csv").write_text("time,amount\n0,6\n")

    def invoke(line, code=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in line and code != 130 else result.output

    return invoke


@pytest.mark.parametrize("method", ["paper", "sweep", "bisection --solver scs", "newton"])
def test_solve_prints_one_json_object(run, method):
    answer = run(f"solve paper-fig9 --json --method {method}")
    assert answer["certified"] is True
    assert answer["completion_time"] == pytest.approx(9.500117368504641, rel=1e-6)
    assert answer["lower_bound"] <= answer["completion_time"] == answer["schedule"]["times"][-1]


def test_solve_says_what_it_read_and_lists_steps_and_prices(run):
    assert "harvests.csv" in run("solve problem.toml")
    text = run("solve paper-fig9 --method paper --steps --prices")
    assert "tightest constraint is energy at 5 s" in text
    assert "178.128" in text


@pytest.mark.parametrize(
    ("flag", "time"), [("", 4), ("--peak-power inf", 2), ("--peak-power 30dBm", 4)]
)
def test_flags_override_the_file(run, flag, time):
    assert run(f"solve problem.toml --json {flag}")["completion_time"] == pytest.approx(time)


def test_a_deadline_asks_for_throughput(run):
    answer = run("solve problem.toml --deadline 3000ms --json")
    assert (answer["bits"], answer["upper_bound"]) == pytest.approx((3, 3))


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_verify_reads_back_an_export(run, suffix):
    run(f"solve paper-fig10 --method newton --schedule out.{suffix}")
    assert run(f"verify paper-fig10 out.{suffix} --json")["optimal"] is True
    assert "peak power" in run(f"verify paper-fig10 out.{suffix} --peak-power 1mW", 1)


def test_files_in_the_wrong_place_are_named_for_what_they_are(run):
    run("solve problem.toml -o plan.csv")
    run("solve problem.toml -o plan.json")
    for plan in ("plan.csv", "plan.json"):
        assert f"swapped; write convexsched verify paper-fig9 {plan}" in run(
            f"verify {plan} paper-fig9", 2
        )
    assert "this is a table, where a problem file" in run("solve harvests.csv", 2)
    assert "this is a schedule, where a problem file" in run("compare plan.json", 2)
    assert "this is a problem file, where a schedule" in run("verify paper-fig9 problem.toml", 2)


def test_size(run):
    # Four bits in four seconds take 1 W, so 4 J of the 6 J.
    asked = "size problem.toml --deadline 4s --peak-power inf"
    found = run(f"{asked} --for battery-capacity --json -o plan.csv --proof proof.json")
    assert found["lower_bound"] < 4 <= found["value"] < 4.0004 and found["certified"]
    assert cs.read_schedule("plan.csv").powers == pytest.approx([1], rel=1e-3)
    run("check proof.json")
    assert "size takes one link" in run("size broadcast --deadline 4s", 2)
    assert "0.666" in run(f"{asked} --for harvest --plot plan.png")
    curve = run(f"{asked} --factors 50%,1,2 --json --plot curve.svg")
    assert curve["capacities"] == [None, pytest.approx(4, 1e-4), pytest.approx(4, 1e-4)]
    assert Path("curve.svg").exists() and Path("plan.png").exists()
    assert "no harvest would do" in run(
        "size problem.toml --deadline 3 --for harvest --proof no.json", 3
    )
    run("check no.json")
    assert "did you mean 'peak_power'" in run(f"{asked} --for peakpower", 2)
    assert "remove --schedule" in run(f"{asked} --curve -o plan.csv", 2)
    assert "remove --for" in run(f"{asked} --curve --for harvest", 2)


def test_a_slow_schedule_fails_verify(run):
    Path("slow.csv").write_text("start,end,power\n0,1,0\n1,5,1\n")
    assert "loses 1 s" in run("verify problem.toml slow.csv --plot slow.svg", 1)
    assert Path("slow.svg").stat().st_size > 1000


def test_plots_are_written(run):
    run("solve paper-fig9 --plot a.png --plot-convergence b.pdf")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert Path("b.pdf").read_bytes().startswith(b"%PDF")


def test_compare(run):
    answer = run("compare paper-fig9 --solver clarabel --json")
    assert answer["agree"] is True
    assert [row["method"] for row in answer["rows"]] == [
        "paper",
        "sweep",
        "banded",
        "bisection",
        "newton",
    ]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve absent.toml", 2, "absent.toml"),
        ("solve paper-fig9 --method fast", 2, "unknown method"),
        ("solve paper-fig9 --peak-power 3mJ", 2, "--peak-power"),
        ("solve problem.toml --method paper", 2, "'sweep'"),
        ("solve problem.toml --plot nowhere/a.png", 2, "no folder"),
        ("solve problem.toml --plot a.txt", 2, "suffix"),
        ("solve problem.toml --schedule harvests.csv", 2, "overwrite"),
        ("solve problem.toml --method sweep --plot a.png --plot-convergence b.png", 2, "no search"),
        ("verify problem.toml absent.csv", 2, "absent.csv"),
        ("solve problem.toml --battery-capacity 1", 3, "battery"),
        ("compare problem.toml --max-delay 1", 3, "deadline"),
        ("solve paper-fig9 --rtol 1e-15", 4, "not certified"),
    ],
)
def test_errors_have_a_code_and_a_message_and_write_nothing(run, line, code, message):
    assert message in run(line, code)
    assert message in run(f"{line} --json", code)["message"]
    assert sorted(path.name for path in Path().iterdir()) == ["harvests.csv", "problem.toml"]


@pytest.mark.parametrize("spelling", [".\\harvests.csv", "~/harvests.csv"])
def test_a_table_is_not_overwritten_however_its_path_is_written(run, monkeypatch, spelling):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    Path("problem.toml").write_text(PROBLEM.replace('"harvests.csv"', f"'{spelling}'"))
    assert "overwrite" in run("solve problem.toml --schedule harvests.csv", 2)
    assert Path("harvests.csv").read_text() == "time,amount\n0,6\n"


def test_ctrl_c(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("convexsched.cli.commands.optimise", interrupted)
    assert run("solve paper-fig9", 130).strip() == "interrupted"


@pytest.mark.parametrize(
    ("goal", "key", "value"), [("throughput", "bits", 3), ("energy", "energy", 4)]
)
def test_every_command_takes_every_goal(run, goal, key, value):
    asked = f"--goal {goal} --deadline {value}s --json"
    assert run(f"solve problem.toml {asked} -o plan.csv")[key] == pytest.approx(value)
    assert run(f"verify problem.toml plan.csv {asked}")["optimal"] is True
    assert run(f"compare problem.toml {asked} --solver clarabel")[key] == pytest.approx(value)
    assert run(f"verify problem.toml plan.csv --goal {goal} --deadline 5", 1).count("loses") == 1
    assert "needs a deadline" in run(f"solve problem.toml --goal {goal}", 2)


def test_each_limit_has_a_flag_and_no_switch_shows_a_type(run):
    assert run("solve problem.toml --storage-efficiency 50% --json")["storage_loss"] == 3
    assert "larger than the buffer" in run("solve problem.toml --buffer-size 3bit", 2)
    for command in ("", "solve", "compare", "verify", "simulate", "bench", "inspect"):
        assert "bool" not in run(f"{command} --help").lower()
