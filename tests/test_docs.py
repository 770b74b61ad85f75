"""Run the examples in the README and the manual."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OUTSIDE = re.compile(r"FILE|\.toml")  # a command that needs a file which is not bundled
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(arguments, folder):
    environment = {**os.environ, "MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_print_what_their_comments_say(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    (tmp_path / "example.py").write_text(code, encoding="utf-8")
    printed = run(["example.py"], tmp_path)
    for promised in re.findall(r"^print\(.*# (.*)$", code, re.M):
        assert promised.removesuffix("...") in printed


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "docs" / "reference.md"], ids=lambda p: p.name
)
def test_commands_on_the_bundled_examples_run(page, tmp_path):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        line for line in lines if line.startswith("convexsched") and not OUTSIDE.search(line)
    ]
    assert commands
    for command in commands:
        run(["-m", *shlex.split(command, comments=True)], tmp_path)


@pages
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text("utf-8"), re.M)
            anchors = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
            assert anchor in anchors, f"{name}#{anchor}"
