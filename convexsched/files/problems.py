"""Problem files."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from convexsched.errors import InvalidProblemError, suggest
from convexsched.files.content import FilePath, as_path
from convexsched.files.documents import (
    check_keys,
    check_version,
    inline_array,
    located,
    read_document,
)
from convexsched.files.times.clock import parse_start
from convexsched.files.traces.convert import to_arrivals, to_steps
from convexsched.files.traces.formats import naming_format
from convexsched.files.traces.options import KEYS, parse_options, parse_span
from convexsched.files.traces.read import read_samples
from convexsched.files.traces.samples import Samples
from convexsched.files.traces.spans import Window, windows
from convexsched.files.units import parse_quantity, split_quantity
from convexsched.model.arrivals import Arrivals, Flow
from convexsched.model.channels import AWGN, Channel, Fading, PowerLaw
from convexsched.model.limits import LIMITS, TIMED_LIMITS, make_limits
from convexsched.model.problem import Limit, Problem
from convexsched.model.validation import is_number, positive, vector
from convexsched.tasks.arguments import explaining_slips
from convexsched.text import seconds
from convexsched.version import FORMAT_VERSION

EXAMPLES = ("paper-fig9", "paper-fig10")

#: The tables that hold values over time, and what those are.
_TIMED = {"energy": "energy", "data": "data", "fading": "gain"} | {
    key: limit.quantity for key, limit in TIMED_LIMITS.items()
}
_CHANNELS = (
    ("bandwidth", "noise_power"),
    ("bandwidth", "noise_density", "path_loss"),
    ("coefficient", "exponent"),
)
_CHANNEL_KEYS = {
    "bandwidth": "frequency",
    "noise_power": "power",
    "noise_density": "power density",
    "path_loss": "ratio",
    "coefficient": "ratio",
    "exponent": "ratio",
}
_INLINE_KEYS = ("times", "scale", "unit", "time_unit")
_OWN_KEYS = {"energy": ("amounts", "powers", "initial", "unlimited"), "fading": ("gains",)}
_NOT_FOR_GAINS = ("amount", "kind", "format", "initial", "negative")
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
        A TOML or JSON file, or the name of a bundled example: ``"paper-fig9"``, ``"paper-fig10"``.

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
        channel = _channel(document["channel"])
        if "fading" in document and not isinstance(channel, AWGN):
            raise InvalidProblemError(
                "[fading]: fading needs a [channel] with a bandwidth and noise"
            )
        constraints = _constraints(document.get("constraints", {}))
        parts = _timed_parts(document, channel, path.parent)
        for key, limit in TIMED_LIMITS.items():
            if due := parts.get(key):
                constraints.append(limit(due.times, due.amounts, source=due.source))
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


def _channel(table: Any) -> Channel:
    check_keys(table, _CHANNEL_KEYS, "[channel]")
    with located("[channel]"):
        if set(table) not in map(set, _CHANNELS):
            forms = "; or ".join(", ".join(keys) for keys in _CHANNELS)
            raise InvalidProblemError(f"found {', '.join(table) or 'no keys'}; give {forms}")
        for key, unit in (("noise_power", "dBm"), ("noise_density", "dBm/Hz")):
            if is_number(level := table.get(key)) and level < 0:
                raise InvalidProblemError(
                    f'{key} is {level}, which may be in decibels; write "{level} {unit}"'
                )
        value = {
            key: positive(parse_quantity(given, _CHANNEL_KEYS[key], key), key)
            for key, given in table.items()
        }
        if "exponent" in value:
            return PowerLaw(**value)
        if "noise_power" in value:
            return AWGN(**value)
        if value["path_loss"] < 1:
            raise InvalidProblemError(
                f"path_loss is {table['path_loss']!r}, which would amplify the signal; "
                'give a loss, as in "110 dB" or 1e11'
            )
        if 1 < value["path_loss"] < 300 and not split_quantity(table["path_loss"], "path_loss")[1]:
            number = value["path_loss"]
            raise InvalidProblemError(
                f'path_loss is {number:g}, which may be in decibels; write "{number:g} dB", '
                f'or "{10 * math.log10(number):.10g} dB" for that ratio'
            )
        return AWGN(value["bandwidth"], math.prod(value[key] for key in _CHANNELS[1]))


def _constraints(table: Any) -> list[Limit]:
    check_keys(table, LIMITS, "[constraints]")
    with located("[constraints]"):
        return make_limits(
            {key: parse_quantity(table[key], LIMITS[key].quantity, key) for key in table}
        )


def _timed_parts(document: Mapping[str, Any], channel: Any, folder: Path) -> dict[str, Any]:
    """The Arrivals, Flow or Fading that each table gives. Mains power is None."""
    parts, traces = {}, {}
    for name in _TIMED:
        table: Any = document.get(name)
        if table is None and name != "energy":
            continue
        keys = [key for key in KEYS if name != "fading" or key not in _NOT_FOR_GAINS]
        check_keys(table, ("times", *_OWN_KEYS.get(name, ["amounts"]), "file", *keys), f"[{name}]")
        with located(f"[{name}]"):
            if "file" in table:
                traces[name] = _trace(table, name, folder)
            else:
                parts[name] = _inline(table, name, channel)
    shared = [trace for _, trace in traces.values() if trace.options.start is None]
    for key, users in (("start", shared), ("duration", traces)):
        if key in document and not users:
            raise InvalidProblemError(f"{key} is set, but applies to no table read from a file")
    duration = parse_span(document["duration"], "duration") if "duration" in document else None
    found = windows(
        [trace for _, trace in traces.values()], parse_start(document.get("start")), duration
    )
    for (name, (path, trace)), window in zip(traces.items(), found):
        with located(f"[{name}]"), naming_format(path, trace.options.format):
            parts[name] = _fading(window, channel) if name == "fading" else to_arrivals(window)
    return parts


def _inline(table: Mapping[str, Any], name: str, channel: AWGN) -> Arrivals | Flow | Fading | None:
    if table.get("unlimited", False) is not False:
        if table["unlimited"] is not True or len(table) > 1:
            raise InvalidProblemError("for mains power, write unlimited = true and no other key")
        return None
    allowed = (*_INLINE_KEYS, *_OWN_KEYS.get(name, ["amounts"]))
    if extra := [key for key in table if key not in allowed]:
        raise InvalidProblemError(f"{extra[0]} applies only to a table, but file is missing")
    if "amounts" in table and ("powers" in table or "initial" in table):
        raise InvalidProblemError("give either amounts, or powers with any initial energy")
    key = "gains" if name == "fading" else "powers" if "powers" in table else "amounts"
    dimension = {"gains": "ratio", "powers": "power"}.get(key, _TIMED[name])
    times = inline_array(table, "times", "time", "time_unit")
    scale = positive(parse_quantity(table.get("scale", 1), "ratio", "scale"), "scale", or_zero=True)
    values = vector(inline_array(table, key, dimension, "unit"), key) * scale
    if key == "powers":
        return Flow(times, values, parse_quantity(table.get("initial", 0), "energy", "initial"))
    if key == "gains":
        return Fading(channel.bandwidth, channel.noise_power, times, values)
    return Arrivals(times, values)


def _trace(table: Mapping[str, Any], name: str, folder: Path) -> tuple[Path, Samples]:
    if inline := [key for key in table if key not in ("file", *KEYS)]:
        raise InvalidProblemError(f"give either file, or times and amounts; remove {inline[0]}")
    path = _table_path(table["file"], folder)
    options = parse_options({key: value for key, value in table.items() if key != "file"})
    if name == "fading":  # a gain holds until the next row, as a rate does
        options = replace(options, kind="rate")
    with naming_format(path, options.format):
        return path, read_samples(path, options, [_TIMED[name]])


def _fading(window: Window, channel: AWGN) -> Fading:
    times, gains, source = to_steps(window)
    if times[0] > 0:
        raise InvalidProblemError(
            f"{window.samples.label} begins {seconds(times[0])} after time zero, so the first gain "
            "is unknown; set the top-level start to its first time, or add a row"
        )
    return Fading(channel.bandwidth, channel.noise_power, times[:-1], gains, source=source)


def _table_path(name: str, folder: Path) -> Path:
    with located("file"):
        path = folder / as_path(name)
    if "\\" in name and not os.path.exists(path):  # written on Windows
        return folder / name.replace("\\", "/")
    return path
