import json
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from typer.testing import CliRunner

import convexsched as cs
from convexsched.bench import run_suite
from convexsched.cli import app
from convexsched.network import NetworkSchedule, departure_region, plot_region

USERS = """
sharing = "broadcast"
[nodes.base]
energy = { times = [0, 2], amounts = [3, 5000], unit = "mJ" }
[links.near]
node = "base"
channel = { bandwidth = 1, noise_power = 1 }
data = { times = [0], amounts = [2] }
[links.far]
node = "base"
channel = { bandwidth = 1, noise_power = 3 }
data = { times = [0], amounts = [0.5] }
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("users.toml").write_text(USERS)
    yield lambda line: CliRunner().invoke(app, line.split())
    plt.close("all")


def test_the_bundled_example_is_the_published_result():
    assert round(cs.solve(cs.load_problem("broadcast")).completion_time, 3) == 12.903


def test_the_commands_take_a_network(run):
    done = run("solve users.toml --json -o s.csv --plot s.png --proof p.json")
    found = json.loads(done.stdout)
    assert found["certified"] and found["delivered"] == pytest.approx({"near": 2, "far": 0.5})
    assert set(found["schedule"]) == {"times", "powers", "rates", "shares", "transfers"}
    assert set(json.loads(run("solve paper-fig9 --json").stdout)) <= set(found)
    Path("s.json").write_text(done.stdout)
    for line in ("verify users.toml s.csv", "verify users.toml s.json", "check p.json"):
        assert run(line).exit_code == 0
    slower = run("verify users.toml s.csv --peak-power 1")
    assert slower.exit_code == 1 and "node 'base'" in slower.stdout
    assert run("solve users.toml --battery-capacity 1").exit_code == 3
    for line in ("solve users.toml --circuit-power 1", "size users.toml --deadline 9"):
        assert run(line).exit_code == 2


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('node = "base"', 'node = "bass"', "link 'near': unknown node 'bass'; did you mean 'base'"),
        ('node = "base"', "", r"\[links.near\]: node is missing"),
        ("amounts = [2]", "amounts = [-2]", r"\[links.near.data\]: amounts\[0\]"),
        ("noise_power = 3", "noise = 3", r"\[links.far\]: \[channel\]: unknown key 'noise'"),
        ("[links.near]", "load = {}\n[links.near]", r"\[nodes.base\]: unknown key 'load'"),
        ("[links.far]", "constraints.buffer_size = 3\n[links.far]", r"near\]: .* not buffer_size"),
        ("[nodes.base]", "[[transfers]]\ngiver = 'base'\n[nodes.base]", "1: taker is missing"),
    ],
)
def test_a_fault_in_a_file_is_placed(tmp_path, old, new, words):
    (path := tmp_path / "bad.toml").write_text(USERS.replace(old, new, 1))
    with pytest.raises(cs.ConvexSchedError, match="bad.toml: .*" + words):
        cs.load_problem(path)


def test_the_traces_of_all_nodes_share_one_clock(run):
    for name, hour in (("a", 10), ("b", 11)):
        Path(f"{name}.csv").write_text(f"time,amount\n2024-01-01 {hour}:00,4\n2024-01-01 12:00,1\n")
    nodes = "".join(f'[nodes.{name}]\nenergy.file = "{name}.csv"\n' for name in "ab")
    link = '[links.l]\nnode = "b"\nchannel = { bandwidth = 1, noise_power = 1 }\n'
    Path("two.toml").write_text(f'start = "2024-01-01 10:00"\n{nodes}{link}')
    assert cs.load_problem("two.toml").nodes["b"].energy.times.tolist() == [3600, 7200]
    assert "nodes.a.energy: " in run("solve two.toml --deadline 9000").stdout
    assert "would overwrite" in run("solve two.toml --deadline 9000 -o b.csv").stderr


@pytest.mark.parametrize("suffix", [".csv", ".json"])
@pytest.mark.parametrize("size", [0, 3])
def test_a_schedule_comes_back_from_its_file(tmp_path, suffix, size):
    rng = np.random.default_rng(0)
    tables = [{name: rng.random(size) for name in ('a, "b"', "µ (dB)")} for _ in range(3)]
    schedule = NetworkSchedule(np.arange(size + 1) / 7, *tables, [rng.random(size)])
    cs.write_schedule(schedule, path := tmp_path / f"s{suffix}")
    assert cs.read_schedule(path).to_dict() == schedule.to_dict()


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("0,1,1,x", "row 2.*rate a.*'x'"),
        ("0,1,1,1\n2,3,1,1", "row 3: it must"),
        ("0,1,1,1\n1,2,1,-1", "row 3.*from zero up"),
    ],
)
def test_a_fault_in_a_table_is_placed(tmp_path, rows, words):
    (path := tmp_path / "s.csv").write_text(f"start,end,power a,rate a\n{rows}\n")
    with pytest.raises(cs.InvalidProblemError, match=words):
        cs.read_schedule(path)


def test_a_schedule_has_a_panel_for_each_node_and_link(relay):
    schedule = NetworkSchedule([0, 4], *[{"up": [1], "down": [1]}] * 2, transfers=[[1]])
    figure = cs.plot_schedule(relay(), schedule)
    names = [ax.get_ylabel().split("\n")[0] for ax in figure.axes]
    assert names == ["node source", "node relay", "link up", "link down", "power (W)"]
    ends = [{line.get_label(): line.get_ydata()[-1] for line in ax.lines} for ax in figure.axes]
    available = ends[1]["harvested + transferred in"]
    assert (ends[0]["used"], available, ends[3]["received"]) == (8, 4, 4)
    assert ends[4] == {"link up": 1, "link down": 1}  # two nodes' powers are not stacked
    plt.close(figure)


def test_the_departure_region_of_a_broadcast_is_its_capacity_region(pair):
    network = pair("broadcast", data=(None, None))
    region = departure_region(network, 1.3, rtol=1e-3)  # 4.1 J at one power
    near, far = region.points.T / 1.3
    power, strong = 4.1 / 1.3, 2**near - 1
    assert far == pytest.approx(np.log2((2 + power) / (2 + strong)), abs=1e-9)
    assert (near[0], near[-1]) == pytest.approx((math.log2(1 + power), 0))
    between = np.linspace(0, near[0], 200) / (1 + region.gap)
    edge = np.log2((2 + power) / (1 + 2 ** (between * (1 + region.gap)))) / (1 + region.gap)
    assert region.gap <= 1e-3 and (edge <= np.interp(between, near[::-1], far[::-1]) + 1e-12).all()
    assert region.notes == []
    assert plot_region(region).axes[0].get_xlabel() == "delivered on link a (bit)"
    plt.close("all")


def test_the_region_command(run):
    done = run("region users.toml --deadline 50 --json")
    assert json.loads(done.stdout)["points"] == [pytest.approx([2, 0.5])]
    assert "a rectangle because both links can deliver all" in json.loads(done.stdout)["notes"][0]
    assert "needs a Network" in run("region paper-fig9 --deadline 5").stderr


@pytest.mark.usefixtures("blank_figures")
def test_a_suite_takes_a_network(run):
    entry = '[vary]\nload = [0.5, 1]\n[[problems]]\nfile = "users.toml"\n'
    Path("suite.toml").write_text(f'methods = ["cutoff", "sweep"]\n{entry}')
    rows = run_suite("suite.toml", "out", workers=1).rows
    assert list(rows["status"]) == ["optimal", "unsupported"] * 2
    assert rows["value"][2] == cs.solve(cs.load_problem("users.toml")).value > rows["value"][0]
    Path("suite.toml").write_text(f'policies = ["greedy"]\n{entry}')
    with pytest.raises(cs.InvalidProblemError, match="policies run on one link"):
        run_suite("suite.toml", "other")
