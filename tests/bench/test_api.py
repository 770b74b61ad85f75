"""Whole runs, with real worker processes."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from typer.testing import CliRunner

import convexsched as cs
from convexsched.bench import report_rows, run_suite
from convexsched.bench.generators import poisson
from convexsched.bench.rows import read_rows
from convexsched.bench.running import supervisor
from convexsched.bench.running.store import locked
from convexsched.cli import app

FIG9 = {"methods": "sweep", "problems": {"file": "paper-fig9"}}
TROUBLE = """
import os, sys, time
import convexsched as cs

def good(problem):
    print("chatter", flush=True)
    os.write(1, b"more")
    sys.stdin.read()
    return cs.solve(problem).schedule

def lazy(problem):
    best = good(problem)
    return cs.Schedule(best.times + 1, best.powers)

def cheat(problem):
    object.__setattr__(problem, "energy", cs.Arrivals([0], [1]))
    return cs.solve(problem)

def denies(problem):
    raise cs.InfeasibleError("no")

def raises(problem):
    raise ValueError("two\\nlines")

def quits(problem):
    sys.exit(0)

def forgets(problem):
    good(problem)

def hangs(problem):
    time.sleep(600)

def crashes(problem):
    os._exit(7)

def picky(problem):
    return good(problem) if len(problem.energy) == 7 else crashes(problem)
"""
#: Random in every way that an algorithm can be. Seed 3 waits for as long as a file exists.
GATED = """
import os, pathlib, random, time
import numpy as np
import convexsched as cs

rng = np.random.default_rng(0)

def run(problem):
    gate = pathlib.Path(os.environ["GATE"])
    if problem.energy.total == cs.bench.generators.poisson(6, 3).energy.total and gate.exists():
        gate.with_name(f"waiting-{os.getppid()}").touch()
        while gate.exists():
            time.sleep(0.02)
    best = cs.solve(problem).schedule
    return cs.Schedule(best.times + rng.random() + random.random() + np.random.rand(), best.powers)
"""


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@pytest.fixture(scope="module")
def gated(tmp_path_factory):
    """A suite file that can be held up part-way, and its undisturbed results."""
    folder = tmp_path_factory.mktemp("gated")
    (folder / "gated.py").write_text(GATED)
    (folder / "suite.toml").write_text(
        'methods = ["sweep", "gated:run"]\nrepeats = 6\n'
        '[[problems]]\ngenerator = "poisson"\nsizes = 6\n'
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GATE", str(folder / "absent"))
        return folder / "suite.toml", run_suite(folder / "suite.toml", folder / "out")


@pytest.fixture
def gate(tmp_path, monkeypatch):
    monkeypatch.setenv("GATE", str(tmp_path / "gate"))
    (tmp_path / "gate").touch()
    yield tmp_path / "gate"
    (tmp_path / "gate").unlink(missing_ok=True)


@pytest.mark.usefixtures("blank_figures")  # in this process, and not in the command's
@pytest.mark.usefixtures("blank_figures")  # the command itself runs apart, and renders its own
def test_the_quick_suite_writes_everything(tmp_path):
    text = (Path(__file__).parents[2] / "benchmarks" / "quick.toml").read_text()
    for full, small in ("repeats = 2", "repeats = 1"), ("sizes = [10, 40]", "sizes = [4, 8]"):
        assert full in text
        text = text.replace(full, small)
    (quick := tmp_path / "quick.toml").write_text(text)
    command = [sys.executable, "-c", "from convexsched.cli import main; main()", "bench"]
    subprocess.run([*command, quick, "--out", tmp_path / "a"], check=True)
    again = ["bench", str(tmp_path / "a"), "--from-rows", "--out", str(tmp_path / "b")]
    assert CliRunner().invoke(app, again).exit_code == 0

    rows = read_rows(tmp_path / "a" / "rows.csv")
    ours = {row.status for row in rows if row.method != "textbook"}
    assert ours == {"optimal", "unsupported"}
    assert rows[0].value == pytest.approx(9.500117, rel=1e-6)
    (environment,) = json.loads((tmp_path / "a" / "run.json").read_text())["environments"].values()
    assert environment["cpu"] and environment["versions"]["convexsched"] == cs.__version__
    for pattern in (
        *(f"tables/{t}.{k}" for t in ("methods", "completion-time") for k in ("md", "csv", "tex")),
        *(f"figures/{f}*.{k}" for f in ("time", "profile", "completion") for k in ("pdf", "png")),
    ):
        assert list((tmp_path / "a").glob(pattern))
    for path in (tmp_path / "a").glob("*/*"):
        rebuilt = (tmp_path / "b" / path.parent.name / path.name).read_bytes()
        assert path.parent.name == "figures" or path.read_bytes() == rebuilt


@pytest.mark.usefixtures("blank_figures")
def test_every_kind_of_trouble_costs_one_row(tmp_path, monkeypatch):
    expected = {
        "hangs": "timeout",
        "good": "optimal",
        "crashes": "crashed",
        "lazy": "suboptimal",
        "cheat": "wrong",
        "denies": "wrong",
        "raises": "error",
        "quits": "error",
        "forgets": "error",
        "picky": "optimal",
    }
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(supervisor, "WARM_UP", 0)
    Path("trouble.py").write_text(TROUBLE)
    suite = {**FIG9, "methods": [f"trouble:{name}" for name in expected], "time_limit": 1}
    done = run_suite(suite, "out", workers=2)
    assert "(trouble:raises, error): ValueError: two lines" in str(done)
    rows = done.rows.set_axis(list(expected))
    assert rows["status"].to_dict() == expected
    assert "exit code 7" in rows.loc["crashes", "message"]
    assert rows.loc["raises", "message"] == "ValueError: two lines"
    assert rows.loc["lazy", "error"] == pytest.approx(1 / 9.500117)


@pytest.mark.usefixtures("blank_figures")
def test_infeasible_instances_are_rows(tmp_path):
    done = run_suite({**FIG9, "vary": {"load": [1, 1e6]}}, tmp_path)
    assert done.rows["status"].tolist() == ["optimal", "infeasible"]
    assert done.tables["completion-time"]["infeasible"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def rnu(problem): ...", "did you mean 'rnu'"),
        ("import not_a_module", "ModuleNotFoundError"),
        ("def run(", "cannot be imported"),
        ("import os; os._exit(3)", "exit code 3"),
    ],
)
def test_an_algorithm_that_cannot_load_stops_the_run_first(tmp_path, monkeypatch, source, message):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(source)
    with pytest.raises(cs.InvalidProblemError, match=message):
        run_suite({**FIG9, "methods": ["sweep", "mine:run"]}, "out")
    assert not Path("out").exists()


def test_a_seed_reproduces_its_row(gated):
    row = gated[1].rows.iloc[-2]
    assert row.completion_time == cs.solve(poisson(6, int(row.seed))).completion_time


@pytest.mark.usefixtures("blank_figures")
def test_a_killed_script_resumes_to_the_same_results(gated, gate, tmp_path, untimed):
    suite, undisturbed = gated
    out, script = tmp_path / "out", tmp_path / "script.py"
    script.write_text(
        f"from convexsched.bench import run_suite\nrun_suite({str(suite)!r}, {str(out)!r})\n"
    )
    with subprocess.Popen([sys.executable, script]) as run:
        try:
            until(lambda: run.poll() is not None or list(tmp_path.glob("waiting-*")))
        finally:
            run.kill()
    kept = read_rows(out / "rows.csv")
    assert len(kept) == 7
    assert "only 7 of the suite's 12 rows" in repr(report_rows(out, out))
    with open(out / "rows.csv", "ab") as file:
        file.write(b"2,8,12,pois")
    gate.unlink()
    assert untimed(run_suite(suite, out, workers=3)) == untimed(undisturbed)
    assert read_rows(out / "rows.csv")[:7] == kept


@pytest.mark.usefixtures("blank_figures")
def test_a_cluster_survives_losing_a_worker(gated, gate, tmp_path, untimed):
    distributed = pytest.importorskip("distributed")
    suite, undisturbed = gated
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:  # fmt: skip
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command += ["--nthreads", "1", "--no-nanny", "--local-directory", tmp_path]
        workers = [subprocess.Popen(command, cwd=tmp_path) for _ in range(2)]
        threads = ThreadPoolExecutor()
        try:
            cluster.wait_for_workers(2, timeout=120)
            run = threads.submit(
                run_suite, suite, tmp_path / "out", scheduler=cluster.scheduler_address
            )
            until(lambda: run.done() or list(tmp_path.glob("waiting-*")))
            assert not run.done(), run.result()
            (waiting,) = tmp_path.glob("waiting-*")
            (busy,) = (worker for worker in workers if waiting.name == f"waiting-{worker.pid}")
            busy.kill()
            busy.wait()
            gate.unlink()
            assert untimed(run.result(timeout=120)) == untimed(undisturbed)
        finally:
            threads.shutdown(wait=False)
            for worker in workers:
                worker.kill()
                worker.wait()


def test_an_absent_scheduler_is_named(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("convexsched.bench.running.pools.CONNECT_TIMEOUT", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, so that nothing else can be listening there
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(cs.InvalidProblemError, match=f"no Dask scheduler answers at {address}"):
            run_suite(FIG9, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("blank_figures")
def test_a_changed_suite_is_kept_apart(tmp_path):
    run_suite(FIG9, tmp_path)
    before = (tmp_path / "rows.csv").read_bytes()
    changed = {**FIG9, "repeats": 2, "vary": {"load": 2}}
    with pytest.raises(cs.InvalidProblemError, match="changed: repeats, problem 'paper-fig9'"):
        run_suite(changed, tmp_path)
    assert (tmp_path / "rows.csv").read_bytes() == before
    assert len(run_suite(changed, tmp_path, restart=True).rows) == 2
    assert (tmp_path / "previous-1" / "rows.csv").read_bytes() == before

    rows = tmp_path / "rows.csv"
    rows.write_bytes(rows.read_bytes().replace(b"\n", b",note\n"))
    with pytest.raises(cs.InvalidProblemError, match="a column added"):
        run_suite(changed, tmp_path)


@pytest.mark.parametrize("name", ["rows.csv", "run.json"])
def test_files_that_are_not_ours_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("[1]")
    with pytest.raises(cs.InvalidProblemError, match=name):
        run_suite(FIG9, tmp_path)
    assert (tmp_path / name).read_text() == "[1]"


def test_two_runs_cannot_share_a_folder(tmp_path):
    with locked(tmp_path), pytest.raises(cs.InvalidProblemError, match="another run"):
        run_suite(FIG9, tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"workers": 2, "scheduler": "never used"}, "workers or a scheduler"),
        ({"out": os.devnull}, "cannot write"),
    ],
)
def test_bad_options_are_named(tmp_path, options, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        run_suite(FIG9, **{"out": tmp_path, **options})


@pytest.mark.usefixtures("blank_figures")
def test_new_labels_reach_the_tables_and_run_nothing_again(tmp_path):
    suite = {"methods": "sweep", "problems": {"generator": "poisson", "sizes": 3}}
    first = run_suite(suite, tmp_path, progress=False)
    second = run_suite({**suite, "labels": {"sweep": "Ours"}}, tmp_path, progress=False)
    assert second.rows["run_time"].equals(first.rows["run_time"])
    assert "Ours" in str(second) and "Ours" in str(cs.bench.report_rows(tmp_path, tmp_path))
