"""Logs of meters and instruments: the energy of each interval, counters, and counted units."""

import json
import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import convexsched as cs
from convexsched.cli import app

SHARED = Path(__file__).parents[4] / "shared" / "meters"
EXPECTED = json.loads((SHARED / "expected.json").read_text()) if SHARED.exists() else {}
WEATHER = Path(__file__).parents[1] / "weather"
CHANNEL = {"bandwidth": 1, "noise_power": 1}
MOTES = "0 1 19.0 5~0 2 19.0 7~10 1 19.1 6~{}~20 1 19.2 4~20 2 19.2 9"


def quarters(heading, values):
    """A log with a row every quarter of an hour. None stands for a row that was never written."""
    times = pd.date_range("2024-06-21 10:00", periods=len(values), freq="15min")
    rows = (f"~{time},{value}" for time, value in zip(times, values) if value is not None)
    return f"time,{heading}" + "".join(rows)


@pytest.fixture
def table(save):
    return lambda text: save(text.replace("~", "\n") + "\n")


@pytest.fixture
def read(table):
    return lambda text, **keys: cs.read_trace(table(text), **{"column": 2} | keys)


def inspected(path, *flags):
    result = CliRunner().invoke(app, ["inspect", str(path), "--json", *flags])
    assert result.exit_code == 0, result.output
    report = json.loads(result.stdout)
    return tomllib.loads(report["table"])["energy"], " ".join(report["doubts"])


def assert_flow(flow, times, powers):
    assert flow.times == pytest.approx(times, rel=1e-12)
    assert flow.powers == pytest.approx(powers, rel=1e-12, abs=0)


@pytest.mark.skipif(not EXPECTED, reason="the reference meters are not beside the checkout")
@pytest.mark.parametrize("name", EXPECTED)
def test_reference_meter(save, name):
    case = EXPECTED[name]
    if case.get("table") == "inspect":
        assert case["has"].items() <= inspected(SHARED / case["file"])[0].items()
        return
    if "format" in case["keys"]:
        pytest.importorskip("pvlib")
    energy = {"file": str(SHARED / case["file"]), **case["keys"]}
    path = save(json.dumps({"channel": CHANNEL, "energy": energy}), "p.json")
    got = cs.load_problem(path).energy
    result = CliRunner().invoke(app, ["solve", str(path), "--deadline", "1 d"])
    assert result.exit_code == 0 and got.source in result.output
    if "or_source" in case:
        assert case["or_source"] in got.source
    else:
        found = [got.total, got.times[0], got.times[-1]]
        assert found == pytest.approx([case["total"], case["first"], case["last"]], rel=1e-9)


@pytest.mark.parametrize(
    ("rows", "keys", "times", "powers"),
    [
        ("0,1~900,3", {"unit": "kWh"}, [0, 900, 1800], [4000, 12000]),
        ("0,6~2,6~5,12", {}, [0, 2, 5, 8], [3, 2, 4]),
        ("5,12~2,6~0,6", {}, [0, 2, 5, 8], [3, 2, 4]),
        ("2,6~4,8~7,3", {"stamp": "end"}, [0, 2, 4, 7], [3, 4, 1]),
        ("0,8~4,4~8,12", {"start": 1, "duration": 8}, [0, 3, 7, 8], [2, 1, 3]),
        ("0,8~4,4", {"start": 1, "duration": 2}, [0, 2], [2]),
        ("0,2~2,4~100,6~102,2", {"missing": "zero"}, [0, 2, 4, 100, 102, 104], [1, 2, 0, 3, 1]),
        (
            "2,2~4,4~100,6~102,2",
            {"missing": "zero", "stamp": "end"},
            [0, 2, 4, 98, 100, 102],
            [1, 2, 0, 3, 1],
        ),
        ("0,2~2,49~100,6~102,2", {"max_gap": 99}, [0, 2, 100, 102, 104], [1, 0.5, 3, 1]),
        ("0,2~2,~4,6", {"missing": "zero"}, [0, 2, 4, 6], [1, 0, 3]),
        ("0,1~0,3", {"step": "1 h", "unit": "mAh", "scale": "2 V"}, [0, 3600, 7200], [2e-3, 6e-3]),
        ("0,1~3600,3", {"unit": "kWh/m^2", "scale": 1e-3}, [0, 3600, 7200], [1, 3]),
        ("0,1~2,3", {"unit": None, "scale": "4 J"}, [0, 2, 4], [2, 6]),
    ],
)
def test_each_rows_energy_flows_over_its_span(read, rows, keys, times, powers):
    assert_flow(read(f"time,x~{rows}", **{"kind": "flow", "unit": "J"} | keys), times, powers)


@pytest.mark.parametrize(
    ("rows", "keys", "times", "powers"),
    [
        ("0,50~2,56~5,59", {}, [0, 2, 5], [3, 1]),
        ("5,59~2,56~0,50", {"stamp": "end"}, [0, 2, 5], [3, 1]),
        ("0,50~1,52~2,53~1002,153", {}, [0, 1, 2, 1002], [2, 1, 0.1]),
        ("0,50~2,~4,58~5,59", {"missing": "skip"}, [0, 4, 5], [2, 1]),
        ("0,50~2,56~4,0~6,8", {"negative": "clip"}, [0, 2, 4, 6], [3, 0, 4]),
        ("0,50~4,58~8,62", {"start": 1, "duration": 5}, [0, 3, 5], [2, 1]),
        ("0,50~0,56~0,58", {"step": 2}, [0, 2, 4], [3, 1]),
    ],
)
def test_a_counters_rises_flow_between_its_readings(read, rows, keys, times, powers):
    assert_flow(read(f"time,x~{rows}", kind="total-flow", **keys), times, powers)


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("0,5~0,6~1,7", {}, "row 2.*comes twice"),
        ("0,5~1,6~1,7", {}, "row 4.*comes twice"),
        ("0,5~1,6~2,1~3,2", {}, "row 4.*reset"),
        ("0,5~1,~2,7", {}, 'row 3.*missing = "skip"'),
        ("0,5", {}, "two readings"),
        ("0,5~1,6", {"unit": "W"}, "does not give energy"),
    ],
)
def test_a_doubtful_counter_is_refused(read, rows, keys, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        read(f"time,x~{rows}", kind="total-flow", **keys)


@pytest.mark.parametrize(
    ("values", "keys"),
    [([2, 1], {}), ([2, 1], {"kind": "flow"}), ([7, 9, 10], {"kind": "total-flow"})],
)
def test_a_load_from_a_meter(table, save, values, keys):
    load = {"file": str(table(quarters("used (Wh)", values))), "column": 2, "unit": "Wh", **keys}
    document = {"channel": CHANNEL, "energy": {"times": [0], "amounts": [1e5]}, "load": load}
    (got,) = cs.load_problem(save(json.dumps(document), "p.json")).constraints
    assert_flow(got, [0, 900, 1800], [8, 4])


def test_a_series_of_energies():
    series = pd.Series([2.0, 1], pd.date_range("2024-06-21", periods=2, freq="30min"))
    assert_flow(cs.read_series(series, kind="flow", unit="Wh"), [0, 1800, 3600], [4, 2])


def test_energy_cannot_be_spent_before_it_is_harvested(read):
    """3 W flow in, which send 2 bit/s."""
    flow = read(quarters("E (J)", [2700, 2700]), kind="flow")
    problem = cs.Problem(flow, cs.Arrivals([0], [1800]), cs.AWGN(1, 1))
    assert cs.solve(problem).completion_time == pytest.approx(900, rel=1e-6)


def test_the_advice_on_a_missing_row_works(read):
    text = quarters("E (J)", [900, 1800, None, 900, 450])
    advice = re.search('max_gap = "(.*?)" and missing = "zero"', read(text, kind="flow").source)
    flow = read(text, kind="flow", max_gap=advice[1], missing="zero")
    assert_flow(flow, [0, 900, 1800, 2700, 3600, 4500], [1, 2, 0, 1, 0.5])


@pytest.mark.parametrize(
    ("text", "keys", "reminder"),
    [
        ("time,x~0,2~60,1", {"unit": "kWh"}, 'before it was harvested .*kind = "flow"'),
        ("time,x~0,2~60,1", {"unit": "mAh", "scale": "3 V"}, 'kind = "flow"'),
        ("time,x~60,2~120,1", {"unit": "Wh", "stamp": "end"}, 'end of its span .*kind = "flow"'),
        ("time,x~0,2~60,1~120,3", {"unit": "MJ/m^2", "scale": 1}, 'kind = "flow"'),
        (quarters("E (J)", [2, 1, 3, 1]), {}, 'kind = "flow"'),
        (quarters("energy", [2, 1, 3, 1]), {}, '"flow" and a unit of energy'),
        (quarters("energy", [2, 1]), {"kind": "flow"}, "taken as a power"),
        (quarters("E (J)", [2, 1]), {"kind": "flow", "unit": "W"}, "taken as a power"),
        (quarters("P (W)", [2, 1]), {"kind": "flow", "unit": "J"}, "taken as an energy"),
        (quarters("E (J)", [1, 3, 4, 9]), {"kind": "flow"}, 'only rise.*"total-flow"'),
        (quarters("Total power (W)", [1, 3, 4, 9]), {"kind": "flow"}, None),
        ("time,E (J)~0,2~1,1~2,3~3,1", {}, None),
        (quarters("size (bits)", [2, 1, 3, 1]), {"unit": "bit"}, None),
        ("time,I [10pA]~0,2~1,1", {"kind": "flow", "unit": "pA", "scale": "2 V"}, '"10 pA"'),
        ("time,E (0.1 kWh)~0,2~1,1", {"kind": "flow", "unit": "kWh"}, '"0.1 kWh"'),
        ("time,E (0.1 kWh)~0,2~1,1", {"kind": "flow", "unit": "kWh", "scale": 0.1}, None),
        ("time,Power (5V)~0,2~1,1", {"kind": "flow", "unit": "mW"}, None),
    ],
)
def test_reminders(read, text, keys, reminder):
    source = read(text, **keys).source.partition(": ")[2]
    assert re.search(reminder, source) if reminder else "(" not in source


@pytest.mark.parametrize(
    ("text", "times", "powers"),
    [
        (quarters("Generation (kWh)", [0.2, 0.1]), [0, 900, 1800], [800, 400]),
        ("Interval End,Wh~2024-06-21 10:15,2~2024-06-21 10:30,1", [0, 900, 1800], [8, 4]),
        ("Zeit;Ertrag [Wh]~21.06.2024 10:00;0,5~21.06.2024 10:05;0,25", [0, 300, 600], [6, 3]),
        (quarters("Energy (0.1 Wh)", [20, 10]), [0, 900, 1800], [8, 4]),
        (
            "Date,Time,Fractional Seconds,P (W)~6/21/2024,10:00:00,.5,2~6/21/2024,10:00:00,.75,1",
            [0, 0.25, 0.5],
            [2, 1],
        ),
    ],
)
def test_what_inspect_proposes_reads_a_flow(table, text, times, powers):
    keys = inspected(table(text))[0]
    assert_flow(cs.read_trace(keys.pop("file"), **keys), times, powers)


def test_a_pause_too_short_for_a_gap_is_noted_if_gaps_should_be_zero(read, table):
    text = quarters("P (W)", [1, 2, None, None, 3, 4, 5])
    keys = {"kind": "flow", "unit": "W", "missing": "zero"}
    advice = re.search('max_gap = "(.*?)"', read(text, **keys).source)
    assert read(text, max_gap=advice[1], **keys).total == pytest.approx(15 * 900)
    assert advice[0] in inspected(table(text), "--set", "missing=zero")[1]


def test_the_empty_cell_of_a_product_is_named(read):
    keys = {"column": [2, 3], "combine": "product", "unit": "V*mA", "kind": "flow"}
    with pytest.raises(cs.InvalidProblemError, match="row 3, column 'I': an empty cell"):
        read("time,U,I~0,3,2~10,3,~20,3,2", **keys)


def test_inspect_proposes_the_unit_of_a_product(table):
    path = table("time (s),U (mV),I (mA)~0,500,4~10,250,4")
    keys, doubts = inspected(path, "--column", "U", "--column", "I", "--set", "combine=product")
    assert not doubts
    assert_flow(cs.read_trace(keys.pop("file"), **keys), [0, 10, 20], [2e-3, 1e-3])


@pytest.mark.parametrize("flags", [(), ("--set", "kind=flow")])
def test_a_doubt_about_a_running_total_says_what_was_seen(table, flags):
    keys, doubts = inspected(table(quarters("E (Wh)", [1, 3, 4, 9])), *flags)
    assert keys["kind"] == ("flow" if flags else "?")
    assert re.search("the values only rise.*for a running total", doubts)


def test_a_unit_may_be_an_instruments_step(read):
    flow = read("time,I [10pA]~0,3e8~1,1e8", kind="flow", unit="10 pA", scale="2 V")
    assert_flow(flow, [0, 1, 2], [6e-3, 2e-3])
    for unit, message in (("0 pA", "unit"), ("10 dBm", "decibels"), ("10 furlongs", "furlongs")):
        with pytest.raises(cs.InvalidProblemError, match=message):
            read("time,I~0,3~1,1", kind="flow", unit=unit)


@pytest.mark.parametrize(
    "text",
    [
        "a,b,x~2024-06-21 10:00:00,.75,1~2024-06-21 10:00:01,.0,1~2024-06-21 10:00:01,.5,1",
        "t,ms,x~2024-06-21 10:00:00,750,1~2024-06-21 10:00:01,0,1~2024-06-21 10:00:01,500,1",
        "date,hh:mm:ss.ms,x~2024-06-21,10:00:00.75,1~2024-06-21,10:00:01,1~2024-06-21,10:00:01.5,1",
        "tv_sec,tv_usec,x~1700000000,750000,1~1700000001,0,1~1700000001,500000,1",
    ],
)
def test_parts_of_a_second_in_a_column_of_their_own(read, text):
    assert read(text, time_column=[1, 2], column=3).times == pytest.approx([0, 0.25, 0.75])


@pytest.mark.parametrize(
    ("rows", "times", "message"),
    [
        ("10:00:00,250,1~10:00:01,500,1", [1, 2], "row 2.*is not a part of a second"),
        ("10:00:00.5,.5,1~10:00:01.5,.5,1", [1, 2], "the time has its own"),
        ("10:00:00,.0,1~10:00:00,.5,2~10:00:01,.0,1~10:00:01,.5,2", 1, "end of time_column"),
    ],
)
def test_doubtful_parts_of_a_second(read, rows, times, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        read(f"time,subsecond,x~{rows}", time_column=times, column=3, kind="flow")


def test_a_short_row_of_another_series_is_passed_over(read):
    assert read(MOTES.format("10 2"), time_column=1, column=4, where={2: 1}).total == 15


@pytest.mark.parametrize(
    ("row", "mote"), [("10 2", 2), ("15 19.1 6", 1), ("15", 1), ("9 2 1 1 1", 1)]
)
def test_a_damaged_row_that_may_be_wanted_is_refused(read, row, mote):
    with pytest.raises(cs.InvalidProblemError, match=r"row 4: \d cells? where"):
        read(MOTES.format(row), time_column=1, column=4, where={2: mote})


def test_the_advice_for_json_lines_works(save):
    rows = [{"time": time, "tags": [1, 2, 3], "amount": 0.25} for time in range(3)]
    path = save("\ufeff" + "".join(json.dumps(row) + "\r\n" for row in rows), "log.jsonl")
    with pytest.raises(cs.InvalidProblemError, match="this is JSON Lines") as caught:
        cs.read_trace(path)
    call = re.search(r"load it with (.*\)), and save it as CSV", str(caught.value))[1]
    eval(call, {"pandas": pd, "path": path}).to_csv(saved := path.with_suffix(".csv"))
    assert cs.read_trace(saved).amounts.tolist() == [0.25] * 3
    assert call in CliRunner().invoke(app, ["inspect", str(path)]).output


def test_an_epw_file_with_several_rows_an_hour(save):
    pytest.importorskip("pvlib")
    lines = (WEATHER / "epw.txt").read_text().replace("PERIODS,1,1", "PERIODS,1,2").splitlines()
    rows = [row.replace(",0,?", f",{minute},?") for row in lines[8:] for minute in (30, 60)]
    text = "\n".join([*lines[:8], *rows])
    for years in (text, text.replace("2007", "2012")):
        flow = cs.read_trace(save(years), format="epw", kind="flow", scale=1)
        assert_flow(flow, range(0, 10801, 1800), [100, 100, 200, 200, 300, 300])
    with pytest.raises(cs.InvalidProblemError, match=r"row 10.*minute must end a span"):
        cs.read_trace(save(text.replace(",60,?", ",0,?")), format="epw", scale=1)
    with pytest.raises(cs.InvalidProblemError, match=r"keep only one row for each time$"):
        cs.read_trace(save(text.replace("PERIODS,1,2", "PERIODS,1,1")), format="epw", scale=1)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("epw", "opens on 28 Feb at 22:00 local standard time (UTC+01:00)"),
        ("tmy3", "opens on 28 Feb at 22:00 local standard time (UTC-05:00)"),
        ("nsrdb", "in local standard time (UTC-07:00)"),
        ("surfrad", "in UTC"),
    ],
)
def test_a_weather_file_says_whether_its_times_are_local(name, words):
    pytest.importorskip("pvlib")
    assert words in cs.read_trace(WEATHER / f"{name}.txt", format=name, scale=1).source
