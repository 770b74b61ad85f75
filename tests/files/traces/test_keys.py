"""Flows, totals, end stamps, chosen rows and combined columns."""

import numpy as np
import pytest

from convexsched import Flow, InvalidProblemError, read_trace


@pytest.fixture
def read(save):
    return lambda text, **keys: read_trace(save(text.replace("|", "\n") + "\n"), **keys)


def pairs(read):
    return read.times.tolist(), (read.powers if isinstance(read, Flow) else read.amounts).tolist()


GAP = "time,amount|0,1|1,1|2,1|3,1|4,1|5,2|50,3|51,4"
HOURS = "time,amount|2024-06-13 11:00,1|2024-06-13 12:00,2|2024-06-13 13:00,3"


@pytest.mark.parametrize(
    ("text", "keys", "times", "powers"),
    [
        ("time,amount|30,3|0,1|10,2", {}, [0, 10, 30, 50], [1, 2, 3]),
        ("time,amount|5,1|15,2", {}, [5, 15, 25], [1, 2]),
        ("amount|1|2", {"step": "1 min"}, [0, 60, 120], [1, 2]),
        ("amount|1|2", {"step": 60, "stamp": "end"}, [0, 60, 120], [1, 2]),
        ("time,amount|0,1|10,2|20,3", {"start": 5, "duration": 12}, [0, 5, 12], [1, 2]),
        ("time,amount|10,1|20,2|40,3", {"stamp": "end"}, [0, 10, 20, 40], [1, 2, 3]),
        (HOURS, {"stamp": "end", "start": "2024-06-13 11:30"}, [0, 1800, 5400], [2, 3]),
        (GAP, {"missing": "zero", "start": 4}, [0, 1, 2, 46, 47, 48], [1, 2, 0, 3, 4]),
        (GAP, {"missing": "zero", "start": 40}, [10, 11, 12], [3, 4]),
        (GAP, {"missing": "zero", "start": 4, "stamp": "end"}, [0, 1, 45, 46, 47], [2, 0, 3, 4]),
        (GAP, {"missing": "zero", "start": 4, "duration": 9, "stamp": "end"}, [0, 1], [2]),
        (GAP, {"max_gap": 45, "start": 5}, [0, 45, 46, 47], [2, 3, 4]),
        ("time,amount|0,1|10,|20,3|30,4", {"missing": "skip"}, [0, 20, 30, 40], [1, 3, 4]),
        ("amount|1|NaN|3", {"missing": "skip", "step": 10}, [0, 20, 30], [1, 3]),
        (
            "time,amount|0,-1|10,-9999|20,3",
            {"negative": "clip", "missing": "zero"},
            [0, 10, 20, 30],
            [0, 0, 3],
        ),
    ],
)
def test_flow_and_rate_cover_the_same_spans(read, text, keys, times, powers):
    flow, lumps = (read(text, kind=kind, **keys) for kind in ("flow", "rate"))
    assert pairs(flow) == (times, powers)
    harvested = np.cumsum([0, *(flow.powers * np.diff(flow.times))])
    assert np.cumsum(lumps.amounts).tolist() == np.interp(lumps.times, times, harvested).tolist()
    assert lumps.total == flow.total
    assert lumps.sampled


def test_flow_with_a_charged_battery(read):
    flow = read("time,amount|0,1|10,2", kind="flow", unit="mW", initial="5 mJ")
    assert (flow.initial, flow.total) == pytest.approx((0.005, 0.035), rel=1e-14)
    assert flow.source.endswith("2 rows, from 0 s to 20 s, total 30 mJ")
    assert not read("time,amount|0,1").sampled


@pytest.mark.parametrize(
    ("text", "keys", "times", "amounts"),
    [
        (HOURS, {"stamp": "end"}, [3600, 7200, 10800], [1, 2, 3]),
        (HOURS, {"stamp": "end", "start": "1 h", "duration": "1 h"}, [3600], [2]),
        ("amount|1|2|3", {"stamp": "end", "step": 5, "duration": 10}, [5, 10], [1, 2]),
        ("time,amount|20,17|0,10|10,12", {"kind": "total"}, [10, 20], [2, 5]),
        ("time,amount|0,1|1,1000|2,1001", {"kind": "total"}, [1, 2], [999, 1]),
        (
            "time,amount|0,5|1,9|2,0|3,2",
            {"kind": "total", "negative": "clip"},
            [1, 2, 3],
            [4, 0, 2],
        ),
        ("time,amount|0,5|1,|2,9", {"kind": "total", "missing": "zero"}, [1, 2], [0, 4]),
        ("time,amount|0,5|1,-9999|2,9", {"kind": "total", "missing": "skip"}, [2], [4]),
        ("amount|1|2|4|8", {"kind": "total", "step": 1, "start": 1, "duration": 2}, [1, 2], [2, 4]),
        ("time,amount|-2,1|-0.5,2", {"start": "first"}, [0, 1.5], [1, 2]),
        ("time,amount|500,1|502,2", {"start": "first"}, [0, 2], [1, 2]),
        ("time,amount|10:00,1|10:01,2", {"start": "first"}, [0, 60], [1, 2]),
        ("time,amount|-2,1|-0.5,2", {"start": "-1 s"}, [0.5], [2]),
        (HOURS, {"start": "-1 min", "duration": "1 h"}, [60], [1]),
        ("time,amount|0,1|5,unknown|9,2", {"missing": "skip"}, [0, 9], [1, 2]),
        ("time,n,amount|0,a,on|1,b,2|2,b,3", {"where": {"n": "b"}}, [1, 2], [2, 3]),
        ("time,n,m,amount|0,1,x,1|1,1.0,y,2|2,2,y,3", {"where": {"n": 1, "3": "y"}}, [1], [2]),
        (
            "time,a,b|0,1,2|1,3,",
            {"column": ["a", "b"], "combine": "sum", "missing": "zero"},
            [0, 1],
            [3, 3],
        ),
        (
            "time,I (A),U (V)|0,2,3|1,-1,-2",
            {"column": [2, 3], "combine": "product", "kind": "rate"},
            [1, 2],
            [6, 2],
        ),
        (
            "time,a,b|0,30,30|1,30,40",
            {"column": [2, 3], "combine": "sum", "kind": "rate", "unit": "dBm"},
            [1, 2],
            [2, 11],
        ),
    ],
)
def test_keys_give_these_arrivals(read, text, keys, times, amounts):
    assert pairs(read(text, **keys)) == (times, amounts)


SUM, PRODUCT = ({"column": [2, 3], "combine": how, "kind": "rate"} for how in ("sum", "product"))


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (GAP, {"kind": "flow"}, "row 8.*gap of 45 s"),
        (GAP, {"kind": "flow", "stamp": "end"}, "row 8.*gap of 45 s"),
        (GAP, {"kind": "flow", "unit": "kbps"}, "does not give power"),
        (GAP, {"initial": 1}, 'initial needs kind = "flow"'),
        (GAP, {"kind": "flow", "initial": -1}, "initial is -1"),
        (GAP, {"kind": "flow", "amount": 1}, "needs a column"),
        (GAP, {"where": {"amount": 7}}, "where finds no 7"),
        (GAP, {"where": {"node": "a"}}, "no column 'node'"),
        ("time,n,amount|0,roof,1|1,Roof.,2", {"where": {"n": "roof"}}, "spell each label one way"),
        (GAP, {"where": "a"}, "give each column one text or number"),
        (GAP, {"column": [1, 2]}, "goes with combine"),
        (GAP, {"combine": "sum"}, "goes with combine"),
        (GAP, {"format": "epw", "step": 1}, "cannot both be set"),
        ("time,amount|5,1", {"stamp": "end"}, "only time"),
        ("time,amount|5,1", {"kind": "total"}, "two readings"),
        ("time,amount|0,|5,", {"missing": "skip"}, "no row has a value"),
        ("time,amount|0,5|1,9|2,0|3,2", {"kind": "total"}, "row 4.*if the counter was reset"),
        ("time,amount|0,5|1,0|2,6", {"kind": "total"}, "row 3.*both sides of it; mend the cell$"),
        ("time,amount|0,5|1,|2,6", {"kind": "total"}, "row 3.*gives no value"),
        ("time,amount|-1,5", {}, 'start = "first"'),
        ("time,a,b|0,1,2|1,-9999,-9999", PRODUCT, "row 3.*marker"),
        ("time,a (mW),b (W)|0,1,2|1,1,2", SUM | {"unit": "mW"}, "mW and W cannot be added"),
        ("time,I (mA),U (V)|0,1,2|1,1,2", PRODUCT, r'set unit = "mA\*V"'),
        ("time,I (mA),U (mV)|0,1,2|1,1,2", PRODUCT | {"unit": "mA*V"}, "make them agree"),
        ("time,I (mA),U|0,1,2|1,1,2", PRODUCT, "that of the product"),
    ],
)
def test_doubt_is_refused(read, text, keys, message):
    with pytest.raises(InvalidProblemError, match=message):
        read(text, **keys)


def test_a_scale_of_zero_gives_nothing(read):
    assert read(GAP, scale=0).total == 0


def test_a_label_in_a_code_page(save):
    path = save("time,node,amount\n0,Крыша,1\n1,Стена,2\n".encode("cp1251"))
    assert read_trace(path, where={"node": "стена"}).source.endswith(
        "total 2, 1 other row left out"
    )


def test_an_array_is_no_time_unit(save):
    with pytest.raises(InvalidProblemError, match=r"time_unit is array.*must be a text"):
        read_trace(save("time,amount\n0,1\n"), time_unit=np.array([1, 2]))
