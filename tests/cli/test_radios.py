"""Sensors whose answers were computed without this package, from the command line."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from convexsched.cli import app

RADIOS = Path(__file__).parents[3] / "shared" / "radios"
if not (RADIOS / "expected.json").exists():
    pytest.skip("the reference radios are not beside the checkout", allow_module_level=True)
EXPECTED = json.loads((RADIOS / "expected.json").read_text())
VALUES = {"time": "completion_time", "throughput": "bits", "energy": "energy"}


def run(*arguments, code=0):
    result = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "banded") for name in EXPECTED]
    + [(name, "newton") for name in EXPECTED if not name.startswith("year")],
)
def test_radio(name, method, tmp_path):
    expected, plan = EXPECTED[name], tmp_path / "plan.csv"
    file = RADIOS / expected.get("file", f"{name}.toml")
    asked = ["--deadline", expected["deadline"]] if "deadline" in expected else []
    if "size" in expected:
        found = run("size", file, "--for", expected["size"], *asked, "--method", method)
        assert found["certified"]
        assert found["lower_bound"] <= expected["value"] * (1 + 1e-6)
        assert found["value"] == pytest.approx(expected["value"], rel=1e-4)
        return
    asked += ["--goal", expected["goal"]]
    if expected.get("infeasible"):
        found = run("solve", file, *asked, "--method", method, code=3)
        assert "the battery runs out under the load at 8 s" in found["message"]
        return
    found = run("solve", file, *asked, "--method", method, "-o", plan)
    assert found["certified"]
    assert found[VALUES[expected["goal"]]] == pytest.approx(expected["value"], rel=1e-6)
    assert ("mode" in plan.read_text()) == ("rates" in file.read_text())
    assert run("verify", file, plan, *asked)["optimal"]
