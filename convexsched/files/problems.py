"""Problem files."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from convexsched.errors import InvalidProblemError, suggest
from convexsched.files.content import FilePath, as_path
from convexsched.files.documents import (
    check_keys,
    check_version,
    located,
    read_document,
)
from convexsched.files.inline import Table, inline_keys, read_channel, read_inline
from convexsched.files.times.clock import parse_start
from convexsched.files.traces.convert import to_arrivals, to_steps
from convexsched.files.traces.formats import naming_format
from convexsched.files.traces.options import GAIN_KEYS, KEYS, parse_options, parse_span
from convexsched.files.traces.read import read_samples
from convexsched.files.traces.samples import Samples
from convexsched.files.traces.spans import Window, windows
from convexsched.files.units import parse_quantity
from convexsched.model.channels import Fading, RateFunction
from convexsched.model.drains import Load
from convexsched.model.limits import LIMITS, Deadlines, make_limits
from convexsched.model.problem import Limit, Problem
from convexsched.tasks.arguments import explaining_slips
from convexsched.text import seconds
from convexsched.version import FORMAT_VERSION

EXAMPLES = ("paper-fig9", "paper-fig10", "solar-sensor")

#: The tables that hold values over time, and what those are. The energy comes first.
_TIMED = {
    "energy": "energy",
    "data": "data",
    "deadlines": "data",
    "fading": "gain",
    "load": "energy",
    "leakage": "ratio",
}
#: The keys with which each reads a trace.
_TRACE_KEYS = dict.fromkeys(_TIMED, ("file", *KEYS)) | {
    "fading": ("file", *GAIN_KEYS),
    "load": ("file", *(key for key in KEYS if key not in ("amount", "format", "initial"))),
    "leakage": (),
}
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".epw"}
#: Keys that tell another kind of file.
_OTHER_FILES = {
    "multipliers": "a proof for `convexsched check`",
    "schedule": "a result",
    "powers": "a schedule",
    "problems": "a suite for `convexsched bench`",
}


@explaining_slips
def load_problem(source: FilePath) -> Problem:
    """Read a problem file.

    Parameters
    ----------
    source
        A TOML or JSON file, or the name of a bundled example: ``"paper-fig9"``, ``"paper-fig10"``
        or ``"solar-sensor"``.

    Returns
    -------
    Problem
        In SI units. The ``source`` of each part that came from a table says what was read.
    """
    path = _find(source)
    document = _document(path)
    with located(path):
        check_version(document.get("format_version", FORMAT_VERSION))
        for key in ("goal", "deadline"):
            if key in document:
                raise InvalidProblemError(
                    f"{key} is no key of a problem file; give --{key} on the command line, or call "
                    "max_throughput or min_energy"
                )
    check_keys(
        document,
        ("format_version", "start", "duration", "channel", *_TIMED, "constraints"),
        str(path),
    )
    with located(path):
        for name in ("channel", "energy"):
            if name not in document:
                raise InvalidProblemError(f"[{name}] is missing")
        channel = read_channel(document["channel"])
        constraints = _constraints(document.get("constraints", {}))
        parts = _timed_parts(document, channel, path.parent)
        if due := parts.get("deadlines"):
            constraints.append(Deadlines(due.times, due.amounts, source=due.source))
        constraints += [parts[name] for name in ("load", "leakage") if name in parts]
        return Problem(
            parts["energy"], parts.get("data"), parts.get("fading", channel), constraints
        )


def input_files(source: FilePath) -> list[Path]:
    """A problem file that has loaded, and the tables that it reads."""
    if not (path := as_path(source)).is_file():  # a bundled example, or a pipe
        return []
    tables = [table for table in read_document(path).values() if isinstance(table, dict)]
    return [path, *(_table_path(table["file"], path.parent) for table in tables if "file" in table)]


def _find(source: FilePath) -> Path:
    path = as_path(source)
    if str(path) in EXAMPLES and not path.is_file():
        return Path(__file__).parent / "examples" / f"{path}.toml"
    if str(path) == path.stem and len(path.stem) < 100 and not path.exists():
        raise InvalidProblemError(f"no file or example {str(path)!r}; {suggest(path, EXAMPLES)}")
    return path


def _document(path: Path) -> dict[str, Any]:
    """The file's keys. Another kind of file, given by mistake, is named for what it is."""
    try:
        document = read_document(path)
    except InvalidProblemError as error:
        if not _TABLE_SUFFIXES & {suffix.lower() for suffix in path.suffixes} or not path.is_file():
            raise
        raise InvalidProblemError(
            f"{path}: this is a table, where a problem file (TOML or JSON) should be. A problem "
            "file names its traces, and a schedule comes after the problem"
        ) from error
    for key, kind in _OTHER_FILES.items():
        if key in document and "channel" not in document:
            raise InvalidProblemError(f"{path}: this is {kind}, where a problem file should be")
    return document


def _constraints(table: Any) -> list[Limit]:
    check_keys(table, LIMITS, "[constraints]")
    with located("[constraints]"):
        return make_limits(
            {key: parse_quantity(table[key], LIMITS[key].quantity, key) for key in table}
        )


def _timed_parts(document: Table, channel: RateFunction, folder: Path) -> dict[str, Any]:
    """The arrivals, flow, fading or limit that each table gives. Mains power is None."""
    names = [name for name in _TIMED if document.get(name) is not None or name == "energy"]
    for name in names:
        check_keys(document.get(name), (*inline_keys(name), *_TRACE_KEYS[name]), f"[{name}]")
    parts = _from_files(
        document, [name for name in names if "file" in document[name]], channel, folder
    )
    for name in names:
        if name not in parts:
            with located(f"[{name}]"):
                energy = parts.get("energy")
                parts[name] = read_inline(document[name], name, _TIMED[name], channel, energy)
    return parts


def _from_files(
    document: Table, names: list[str], channel: RateFunction, folder: Path
) -> dict[str, Any]:
    """The parts that these tables read from traces, on one time axis."""
    traces = {}
    for name in names:
        with located(f"[{name}]"):
            traces[name] = _trace(document[name], name, folder)
    shared = [trace for _, trace in traces.values() if trace.options.start is None]
    for key, users in (("start", shared), ("duration", traces)):
        if key in document and not users:
            raise InvalidProblemError(f"{key} is set, but applies to no table read from a file")
    duration = parse_span(document["duration"], "duration") if "duration" in document else None
    found = windows(
        [trace for _, trace in traces.values()], parse_start(document.get("start")), duration
    )
    parts: dict[str, Any] = {}
    for (name, (path, trace)), window in zip(traces.items(), found):
        with located(f"[{name}]"), naming_format(path, trace.options.format):
            if name == "fading":
                parts[name] = _fading(window, channel)
            elif name == "load":
                times, powers, source = to_steps(window)
                parts[name] = Load(times, powers, source=source)
            else:
                parts[name] = to_arrivals(window)
    return parts


def _trace(table: Table, name: str, folder: Path) -> tuple[Path, Samples]:
    if inline := [key for key in table if key not in _TRACE_KEYS[name]]:
        lists = " and ".join(inline_keys(name)[:2])
        raise InvalidProblemError(f"give either file, or {lists}; remove {inline[0]}")
    path = _table_path(table["file"], folder)
    keys = {key: value for key, value in table.items() if key != "file"}
    options = parse_options(keys, gains=name == "fading")
    if name == "load":
        if "kind" in table and not options.held:
            raise InvalidProblemError(
                f"kind is {options.kind!r}, but a load is a power; remove kind"
            )
        options = replace(options, kind="flow")
    with naming_format(path, options.format):
        return path, read_samples(path, options, [_TIMED[name]])


def _fading(window: Window, channel: RateFunction) -> Fading:
    times, gains, source = to_steps(window)
    if times[0] > 0:
        raise InvalidProblemError(
            f"{window.samples.label} begins {seconds(times[0])} after time zero, so the first gain "
            "is unknown; set the top-level start to its first time, or add a row"
        )
    return Fading.over(channel, times[:-1], gains, source=source)


def _table_path(name: str, folder: Path) -> Path:
    with located("file"):
        path = folder / as_path(name)
    if "\\" in name and not os.path.exists(path):  # written on Windows
        return folder / name.replace("\\", "/")
    return path
