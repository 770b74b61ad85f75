"""Weather files, on invented ones of three hours at 100, 200 and 300 W/m², and foreign files."""

import gzip
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from convexsched import InvalidProblemError, load_problem, read_trace
from convexsched.files.traces.options import FORMATS

WEATHER = Path(__file__).parents[1] / "weather"
COLUMNS = {"srml": "ghi_0", "pvgis": "poa_global"}
ZEROS = {
    "pvgis": "+00:00",
    "nsrdb": "-07:00",
    "cams": "+00:00",
    "srml": "-08:00",
    "surfrad": "+00:00",
}


@pytest.fixture
def weather(save):
    pytest.importorskip("pvlib")

    def read(name, edit=lambda text: text, **keys):
        path = save(edit((WEATHER / f"{name}.txt").read_text()))
        return read_trace(
            path, **{"format": name, "scale": "1 cm^2", "column": COLUMNS.get(name)} | keys
        )

    return read


@pytest.mark.parametrize("name", FORMATS)
def test_format_settles_the_times_and_the_unit(weather, name):
    lumps, flow = weather(name), weather(name, kind="flow")
    assert lumps.times.tolist() == flow.times[1:].tolist() == [3600, 7200, 10800]
    assert lumps.amounts == pytest.approx([36, 72, 108], rel=1e-14)
    assert flow.powers == pytest.approx([0.01, 0.02, 0.03], rel=1e-14)
    assert lumps.sampled
    assert weather(name, start="1 h", duration="90 min").total == pytest.approx(126, rel=1e-14)
    if name in ZEROS:
        assert f"after 2020-05-14 10:00:00{ZEROS[name]}" in lumps.source


@pytest.mark.parametrize("name", FORMATS)
def test_packed_and_saved_on_windows(weather, name):
    read = weather(
        name, lambda text: gzip.compress(f"{text},,,\n".replace("\n", "\r\n").encode("utf-16"))
    )
    assert read.total == pytest.approx(216, rel=1e-14)


@pytest.mark.parametrize("name", FORMATS)
def test_a_refusal_names_the_format(name):
    with pytest.raises(InvalidProblemError, match=f'set format = "{name}"'):
        read_trace(WEATHER / f"{name}.txt")


def test_true_solar_time_is_not_utc(weather):
    read = weather("cams", lambda text: "# Time reference: True solar time (TST)\n" + text)
    assert read.source.endswith("after 2020-05-14 10:00:00, total 216 J, in true solar time")
    read = weather("cams", lambda text: "# Time reference: Universal time (UT)\n" + text)
    assert read.source.endswith("after 2020-05-14 10:00:00+00:00, total 216 J")


def test_pvgis_as_json_and_its_panels_output(weather):
    rows = [{"time": f"20200514:1{hour}10", "P": 2.0, "Int": 0} for hour in range(2)]
    document = {"inputs": {"location": {}}, "outputs": {"hourly": rows}, "meta": {"inputs": {}}}
    assert weather("pvgis", lambda _: json.dumps(document), column="P", scale=None).total == 14400


@pytest.mark.parametrize(
    ("name", "old", "new", "keys", "message"),
    [
        ("epw", "300,200,", "300,9999,", {}, "2012-02-28 23:00.*marker"),
        ("srml", "200\t12", "200\t99", {}, "gives no value"),
        ("tmy3", "03/01/1990,01", "03/01/1990,05", {}, "gap of 18000 s"),
        ("tmy3", "03/01/1990", "March", {}, "pvlib cannot read it"),
        ("cams", "# Observation", "# Other", {}, "does not begin as"),
        ("epw", "", "", {"format": "tmy3"}, 'does not begin as.*format = "epw"'),
        ("pvgis", "", "", {"column": None}, "no 'ghi' values.*'poa_global'"),
        ("tmy3", "", "", {"column": "temp_air"}, "not an irradiance"),
        ("tmy3", "", "", {"scale": None}, "set scale to the area"),
        ("tmy3", "", "", {"unit": "kW/m^2"}, "make them agree"),
    ],
)
def test_doubtful_weather_is_refused(weather, name, old, new, keys, message):
    with pytest.raises(InvalidProblemError, match=message):
        weather(name, lambda text: text.replace(old, new), **keys)


@pytest.mark.parametrize("name", ["epw", "surfrad"])
def test_a_path_is_never_taken_for_a_url(weather, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(f"pvlib.iotools.{name}.urlopen", None)
    Path("http-copy.txt").write_bytes((WEATHER / f"{name}.txt").read_bytes())
    assert read_trace("http-copy.txt", format=name, scale=1).total == 600 * 3600


def test_without_pvlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib", None)
    with pytest.raises(InvalidProblemError, match=r"convexsched\[pvlib\]"):
        read_trace(WEATHER / "epw.txt", format="epw")


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("JSON", json.dumps([{"time": 0, "amount": 1}] * 3, indent=1)),
        ("JSON", '{"time": 0, "amount": 1}\n{"time": 1, "amount": 2}\n'),
        ("JSON", "[[0, 1], [1, 2]]"),
        ("Parquet", b"PAR1\x15\x04\x15\0\0PAR1"),
        (r"\.npy", saved(lambda stream: np.save(stream, np.arange(9.0)))),
        (r"\.npz", saved(lambda stream: np.savez(stream, time=np.arange(9.0)))),
        (r"\.mat", saved(lambda stream: savemat(stream, {"time": np.arange(9.0)}))),
    ],
    ids=lambda value: value[:7] if isinstance(value, str) else "",
)
def test_a_foreign_file_is_named(save, name, content):
    with pytest.raises(InvalidProblemError, match=f"this is .*{name}.*read_series.*Arrivals"):
        read_trace(save(content))


def test_a_typical_year_labelled_as_a_leap_year(weather):
    read = weather("epw", lambda text: text.replace("2007", "2012"))
    assert read.times.tolist() == [3600, 7200, 10800]


def test_a_problem_file_names_the_format_too(save):
    save((WEATHER / "tmy3.txt").read_text())
    keys = 'file = "trace.csv", time_column = [1, 2], column = "GHI", kind = "flow", scale = 1'
    path = save(f"channel = {{bandwidth = 1, noise_power = 1}}\nenergy = {{{keys}}}", "p.toml")
    with pytest.raises(InvalidProblemError, match=r'\[energy\].*between years.*format = "tmy3"'):
        load_problem(path)


@pytest.mark.parametrize(
    ("stamps", "edges"),
    [
        (["10,0", "11,0", "12,0"], [0, 1800, 5400, 9000]),
        (["10,0", "10,30", "11,0"], [0, 900, 2700, 4500]),
        (["10,15", "10,45", "11,15"], [0, 1800, 3600, 5400]),
    ],
)
def test_an_nsrdb_sample_holds_on_both_sides_of_its_stamp(weather, stamps, edges):
    def edit(text):
        rows = (f"2020,5,14,{stamp},{ghi},50,," for stamp, ghi in zip(stamps, (100, 200, 300)))
        return "\n".join([*text.split("\n")[:3], *rows])

    flow = weather("nsrdb", edit, kind="flow", start="2020-05-14 10:00")
    assert flow.times.tolist() == edges
    assert flow.powers == pytest.approx([0.01, 0.02, 0.03], rel=1e-14)


def test_pvgis_passes_on_nsrdb_samples(weather):
    def edit(text):
        return text.replace("Invented", "PVGIS-NSRDB").replace("10,", "00,")

    assert "after 2020-05-14 09:30:00" in weather("pvgis", edit).source
