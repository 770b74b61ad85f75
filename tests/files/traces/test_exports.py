"""Separators, closing sums, spellings and hours, as loggers and services write them."""

import json
from pathlib import Path

import pytest

import convexsched as cs

SHARED = Path(__file__).parents[4] / "shared" / "exports"
EXPECTED = json.loads((SHARED / "expected.json").read_text()) if SHARED.exists() else {}
READ = [name for name, case in EXPECTED.items() if case.get("table") != "inspect"]


@pytest.fixture
def read(save):
    return lambda text, **keys: cs.read_trace(save(text.replace("~", "\n") + "\n"), **keys)


@pytest.mark.skipif(not EXPECTED, reason="the reference exports are not beside the checkout")
@pytest.mark.parametrize("name", READ)
def test_reference_export(save, name):
    case = EXPECTED[name]
    document = {"channel": {"bandwidth": 1, "noise_power": 1}, "energy": {"unlimited": True}}
    table = "data" if case["keys"].get("unit") == "B" else case.get("table", "energy")
    document[table] = {"file": str(SHARED / case["file"]), **case["keys"]}
    path = save(json.dumps(document), "p.json")
    if "refused" in case and "or_source" not in case:
        with pytest.raises(cs.InvalidProblemError) as caught:
            cs.load_problem(path)
        assert case["refused"] in str(caught.value).rpartition(case["file"])[2]
        return
    problem = cs.load_problem(path)
    got = problem.energy or problem.channel
    if "or_source" in case:
        assert case["or_source"] in got.source
    elif "gains" in case:
        assert got.gains == pytest.approx(case["gains"], rel=1e-12, abs=0)
    else:
        found = [got.total, got.times[0], got.times[-1]]
        assert found == pytest.approx([case["total"], case["first"], case["last"]], rel=1e-12)


@pytest.mark.parametrize("header", ["", "Uplink, by hour~", "name;n;sent~"])
@pytest.mark.parametrize("mark", [";", "\t", "|", " "])
def test_thousands_commas_are_no_delimiter(read, mark, header):
    text = (header + "up;a;1,250,300,100~up;b;999~up;c;2,000,000.5").replace(";", mark)
    assert read(text, step=1, column=3).amounts.tolist() == [1250300100, 999, 2000000.5]


def test_a_list_in_a_cell_is_no_row(read):
    text = "t,n,rssi~0,50,-100;-95;-90~1,60,-101;-96;-91"
    assert read(text, time_column=1, column=2).total == 110


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,bytes~0,1,250~1,2,300", {"time_column": 1, "column": 2}, "3 cells"),
        ("bytes~1,250,300~2,410,620", {"step": 1, "column": 1}, "set delimiter"),
    ],
)
def test_thousands_commas_between_commas_are_refused(read, text, keys, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        read(text, **keys)


@pytest.mark.parametrize(
    ("rows", "keys", "closing"),
    [
        ("1,131072~2,262144~3,131072~4,524288", {}, 1),
        ("1,131072~2,262144~3,131072~3,524288", {"step": 1}, 1),
        ("1,1500~2,3000~2,4500", {}, 1),
        ("0,1.12~1,1.25~2,1.12~0,3.50~0,3.48", {}, 2),
        ("0,1~1,2~2,0~3,4~4,1~5,1~6,3~7,12", {}, 1),
    ],
)
def test_a_closing_sum_is_no_sample(read, rows, keys, closing):
    text, values = f"time,amount~{rows}", [float(row.split(",")[1]) for row in rows.split("~")]
    with pytest.raises(cs.InvalidProblemError, match=f"row {len(values) + 2 - closing}.*sum of"):
        read(text, **keys)
    assert read(text, missing="skip", **keys).total == pytest.approx(sum(values[:-closing]))
    assert read(text, missing="keep", **keys).total == pytest.approx(sum(values))


@pytest.mark.parametrize(
    "values", [[100, 200, 300], [1, 1, 1, 3], [0, 0, 0, 500, 500], [2**k for k in range(12)]]
)
def test_values_may_add_up_by_chance(read, values):
    assert read("amount~" + "~".join(map(str, values)), step=1).total == sum(values)


@pytest.mark.parametrize(
    ("header", "values", "kind", "reminder"),
    [
        *(
            (f"{name},x", [2, 1], "rate", 'stamp = "end"')
            for name in ("intervalEnd", "TIMESTAMP_END", "ENDTIME", "tEnd", "valid.to", "StopTime")
        ),
        ("sendtime,x", [2, 1], "rate", None),
        ("weekend,x", [2, 1], "rate", None),
        ("t,SolarPower", [2, 1], "amount", '"flow"'),
        ("t,pv.power.avg", [2, 1], "amount", '"flow"'),
        ("t,pktSize", [2, 1], "amount", '"byte"'),
        ("t,EnergyAcc", [1, 2], "amount", '"total"'),
        ("t,rx", [7001, 7004, 7004, 7010, 7011], "amount", '"total"'),
        ("t,yield", [0, 1, 3, 6, 8, 0, 2, 3, 5, 9], "amount", '"total"'),
        ("t,yield", [0, 1, 3, 6, 8, 7, 4, 2, 0], "amount", None),
        ("t,x", [1, 2, 4, 6, 9], "rate", None),
        ("t,x", [5001, 5003, 5008], "amount", '"total"'),
        ("t,x", [51, 53, 58, 0, 65, 69], "amount", '"total"'),
        ("t,x", [9437184, 11534336, 10485761, 10485760], "rate", "the mean of those above"),
        ("t,x", [5000, 5000, 5000, 5000], "rate", None),
    ],
)
def test_reminders_do_not_depend_on_spelling(read, header, values, kind, reminder):
    text = header + "".join(f"~{time},{value}" for time, value in enumerate(values))
    source = read(text, time_column=1, column=2, kind=kind).source
    assert reminder in source if reminder else "(" not in source


@pytest.mark.parametrize(
    ("heading", "cells", "pattern"),
    [
        ("t", "2024123123~2024123124~2025010101", "%Y%m%d%H"),
        ("t", "31.12.2024 23:00~31.12.2024 24:00~01.01.2025 01:00", "%d.%m.%Y %H:%M"),
        ("t", "2024-12-31T23+0100~2024-12-31T24+0100~2025-01-01T01+0100", "%Y-%m-%dT%H%z"),
        ("year,doy,hm", "2024,366,2300~2024,366,2400~2025,1,100", "%Y %j %H%M"),
        ("Date,HourEnding", "12/31/2024,23~12/31/2024,24~01/01/2025,1", None),
        ("hhmm,date", "2300,20241231~0,20250101~100,20250101", None),
        ("YYYY,MM,DD,HH (UTC)", "2024,12,31,23~2024,12,31,24~2025,1,1,1", None),
    ],
)
def test_hour_24_ends_the_day(read, heading, cells, pattern):
    text = f"{heading},amount~{cells.replace('~', ',1~')},1"
    got = read(text, time_column=heading.split(","), time_format=pattern)
    assert got.times.tolist() == [0, 3600, 7200]
    assert "after 2024-12-31 23:00" in got.source


def test_no_time_follows_24_00(read):
    with pytest.raises(cs.InvalidProblemError, match=r"row 3.*does not fit"):
        read("time,amount~20240101 23:30,1~20240101 24:30,1", time_format="%Y%m%d %H:%M")


def test_a_repeated_date_needs_its_hour(read):
    text = "date,hour,amount~2024-06-13,10,1~2024-06-13,11,2"
    with pytest.raises(cs.InvalidProblemError, match=r'\["date", "hour"\]'):
        read(text, time_column="date")


@pytest.mark.parametrize(
    ("heading", "cells", "pattern", "reminded"),
    [
        ("t", "2024061323~2024061324", "%Y%m%d%H", True),
        ("t", "2024-06-13 23:00~2024-06-13 24:00", None, True),
        ("date,hour", "2024-06-13,23~2024-06-13,24", None, True),
        ("t", "2024-06-13 00:00~2024-06-13 24:00", None, False),
        ("t", "2024-06-13 10:23~2024-06-13 10:24", None, False),
        ("t", "23~24", None, False),
    ],
)
def test_hours_to_24_may_end_their_spans(read, heading, cells, pattern, reminded):
    text = f"{heading},amount~{cells.replace('~', ',1~')},1"
    source = read(text, time_column=heading.split(","), time_format=pattern, kind="flow").source
    assert ('stamp = "end"' in source) == reminded


def test_a_serial_date_beside_a_clock(read):
    text = "Date,Time,amount~45456,23:30,1~45457,00:15,2"
    with pytest.raises(cs.InvalidProblemError, match='time_format = "spreadsheet"'):
        read(text, time_column=[1, 2])
    got = read(text, time_column=[1, 2], time_format="spreadsheet")
    assert got.times.tolist() == [0, 2700]
    assert "after 2024-06-13 23:30" in got.source


def test_rows_that_sum_parallel_streams(read):
    text = "time,id,amount~1,5,30~1,7,20~1,[SUM],50~2,5,10~2,7,30~2,[SUM],40"
    assert "'id' marks as sums" in read(text).source
    assert read(text, where={"id": "[SUM]"}).total == 90


@pytest.mark.parametrize("values", [[1000, 2000, 3000, 6000], [0.5, 0.5, 0.5, 1.5]])
def test_round_values_on_a_running_clock_may_add_up(read, values):
    text = "time,amount" + "".join(f"~{time},{value}" for time, value in enumerate(values))
    assert read(text).total == sum(values)
