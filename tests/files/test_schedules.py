import json

import numpy as np
import pytest
from typer.testing import CliRunner

from convexsched import InvalidProblemError, Schedule
from convexsched.cli import app
from convexsched.files import read_schedule, write_schedule

TIMES, POWERS = [0, 5, 8, 9.5], [0.003, 0, 0.02]


def pairs(schedule):
    return schedule.times.tolist(), schedule.powers.tolist()


@pytest.mark.parametrize("suffix", ["csv", "JSON"])
@pytest.mark.parametrize("size", [0, 1, 2000])
def test_round_trip_is_exact(tmp_path, suffix, size):
    times, powers = 10 ** np.random.default_rng(size).uniform(-30, 30, (2, size))
    schedule = Schedule([0, *np.sort(times)], powers)
    write_schedule(schedule, path := tmp_path / f"schedule.{suffix}")
    assert pairs(read_schedule(path)) == pairs(schedule)
    assert "format_version" in path.read_text()


def test_data_frame_reads_back(tmp_path):
    Schedule(TIMES, POWERS).to_frame().to_csv(tmp_path / "frame.csv")
    assert pairs(read_schedule(tmp_path / "frame.csv")) == (TIMES, POWERS)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps({"times": TIMES, "powers": POWERS}),
        json.dumps({"format_version": 1, "gap": 0, "schedule": {"times": TIMES, "powers": POWERS}}),
        json.dumps({"times": TIMES, "powers": [3, 0, 20], "unit": "mW"}).encode("utf-16"),
        "start,end,power\n0,5,0.003\n5,8,0\n8,9.5,0.02\n",
        "start,end,power\n8,9.5,0.02\n0,5,0.003\n",
        "My plan\r\nFrom (s);To (s);Power [mW]\r\n0;5;3\r\n8;9,5;20\r\n".encode("utf-16"),
        "start,duration,power\n0,5,0.003\n8,1.5,0.02\n",
        "time,power\n0,0.003\n5,0\n8,0.02\n9.5,0\n",
        "time,power\n0,0.003\n5,0\n8,0.02\n9.5,\n",
        "time power\n0 0.003\n5 0\n8 0.02\n9.5\n",
        "t_ms,p_mW\n0,3\n5000,0\n8000,20\n9500,0\n",
        "duration,power\n5,0.003\n3,0\n1.5,0.02\n",
        "0,0.003\n5,0\n8,0.02\n9.5,0\n",
        "0,5,0.003\n5,8,0\n8,9.5,0.02\n",
    ],
)
def test_peoples_own_schedules(save, content):
    assert pairs(read_schedule(save(content))) == (TIMES, POWERS)


def test_rounding_makes_no_gap_or_overlap(save):
    schedule = read_schedule(save("start,duration,power\n0.1,0.2,1\n0.3,0.6,2\n0.9,1,3\n"))
    assert schedule.powers.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,power\n0,1\n5,2\n", "row 3.*nothing says when it ends"),
        ("time,power\n0,\n5,0\n", "row 2.*empty cell"),
        ("time,power\n0,1\n5,1\n5,2\n8,0\n", "row 4.*comes twice"),
        ("start,end,power\n0,5,1\n4,8,1\n", "row 3.*overlaps row 2"),
        ("start,end,power\n5,0,1\n", "row 2.*ends before it starts"),
        ("start,end,power\n0,5,-1\n", "row 2, column 'power'"),
        ("start,end,duration,power\n0,5,4,1\n", "row 2.*not end minus start"),
        ("time,duration,power\n5,5,1\n", "may be a start or an end"),
        ("start,end,power\n0,5,1\n5,8\n", "row 3: 2 cells"),
        ("start;end;power\n0;1,234;1\n", "row 2.*1.234 or 1234"),
        ("start,end,power (mJ)\n0,5,1\n", "not clearly a unit of power"),
        ("START,END,POWER_MW\n0,5,1\n", "not clearly a unit of power"),
        ("start,end,energy\n0,5,1\n", "name the columns"),
        ("5,1\n8,2\n", "no header"),
        ("start,end,power,format_version\n0,5,1,2\n", "format_version is 2.*upgrade"),
        ('{"format_version": 2, "schedule": {}}', "format_version is 2"),
        ('{"times": [0, 1], "power": [1]}', "did you mean 'powers'"),
        ('{"times": [0, 1], "powers": [1, 2]}', "one more time than powers"),
        ('{"schedule": null}', "expected a table"),
    ],
)
def test_doubtful_schedule_is_refused(save, content, message):
    with pytest.raises(InvalidProblemError, match=r"plan\.txt.*" + message):
        read_schedule(save(content, "plan.txt"))


def test_unknown_suffix_writes_nothing(tmp_path):
    with pytest.raises(InvalidProblemError, match=r"\.csv or \.json"):
        write_schedule(Schedule(TIMES, POWERS), tmp_path / "plan.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("goal", ["time", "throughput", "energy"])
def test_the_json_of_any_goal_opens(save, goal):
    flags = ["--goal", goal, "--json"] + ["--deadline", "11"] * (goal != "time")
    printed = CliRunner().invoke(app, ["solve", "paper-fig9", *flags]).stdout
    powers = read_schedule(save(printed, "result.json")).powers.tolist()
    assert powers == json.loads(printed)["schedule"]["powers"] != []


@pytest.mark.parametrize("name", ["plan.csv", "plan.json"])
def test_modes_are_written_and_read_back(tmp_path, name):
    write_schedule(Schedule([1, 2, 3.1], [0.3, 0.1], modes=[2, 1]), tmp_path / name)
    assert "mode" in (tmp_path / name).read_text()
    found = read_schedule(tmp_path / name)
    assert (found.powers.tolist(), found.modes.tolist()) == ([0, 0.3, 0.1], [0, 2, 1])


@pytest.mark.parametrize(
    ("content", "modes"),
    [
        ("start,end,power,mode\n2,3,5,1\n0,1,7,2\n", [2, 0, 1]),
        ("time,power,mode\n0,7,2\n1,0,0\n2,5,1\n3,0,0\n", [2, 0, 1]),
        ("start,end,power,mode\n0,1,7,fast\n2,3,5,slow\n", None),
        ("start,end,power,mode\n0,1,7,2\n2,3,5,\n", None),
    ],
)
def test_a_column_of_modes_is_a_remark_unless_it_holds_their_numbers(save, content, modes):
    found = read_schedule(save(content, "plan.csv"))
    assert found.powers.tolist() == [7, 0, 5]
    assert (found.modes if modes is None else found.modes.tolist()) == modes
