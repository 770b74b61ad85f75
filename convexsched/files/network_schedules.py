"""A network's schedule as JSON's lists, and as a table with columns for each link."""

import csv
import io
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.files.documents import check_keys, check_version, inline_array
from convexsched.model.network.schedule import NetworkSchedule
from convexsched.model.numerics import Array
from convexsched.version import FORMAT_VERSION

_TABLES = {"powers": "power", "rates": "ratio", "shares": "ratio"}
_HEADINGS = "start, end, and for each link power NAME, rate NAME and any share NAME"


def from_lists(table: Mapping[str, Any]) -> NetworkSchedule:
    """The schedule of a document whose ``powers`` go by link. All is in SI units."""
    check_keys(table, ("times", *_TABLES, "transfers", "format_version"), "schedule")
    check_version(table.get("format_version", FORMAT_VERSION))
    found: dict[str, Any] = {}
    for key, dimension in _TABLES.items():
        if isinstance(lists := table.get(key), Mapping):
            named = {f"{key}.{name}": values for name, values in lists.items()}
            found[key] = {x: inline_array(named, f"{key}.{x}", dimension, "") for x in lists}
        elif key != "shares" or lists is not None:
            raise InvalidProblemError(f"{key} must hold a list for each link, by name")
    times = inline_array(table, "times", "time", "")
    return NetworkSchedule(times, **found, transfers=table.get("transfers", ()))


def as_csv(schedule: NetworkSchedule) -> str:
    """An empty schedule carries the version in a segment of no length, as one link's does."""
    columns, text = schedule.columns(), io.StringIO()
    rows = np.column_stack(list(columns.values())).tolist() or [[0.0] * len(columns)]
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*columns, "format_version"])
    writer.writerows([*row, FORMAT_VERSION] for row in rows)
    return text.getvalue().removesuffix("\n")


def is_network_csv(text: bytes) -> bool:
    """Whether the header has a power and a rate for the same link."""
    return bool(re.match(rb'[^\n]*?\bpower ([^,"\n]+)[^\n]*?\brate \1(?![^,"\r\n])', text[:10_000]))


def from_csv(text: str) -> NetworkSchedule:
    columns = _columns(text)
    for version in columns.pop("format_version", []):
        check_version(int(version) if version.is_integer() else float(version))
    if "start" not in columns or "end" not in columns:
        raise InvalidProblemError(f"name the columns {_HEADINGS}")
    start, end = columns.pop("start"), columns.pop("end")
    if (wrong := (end < start) | np.append(False, start[1:] != end[:-1])[: len(end)]).any():
        raise InvalidProblemError(
            f"row {np.argmax(wrong) + 2} must start where the row before it ends, and end no sooner"
        )
    kept = end > start
    tables: dict[str, dict[str, Array]] = {
        key: {} for key in ("power", "rate", "share", "transfer")
    }
    for heading, values in columns.items():
        kind, _, name = heading.partition(" ")
        if kind not in tables or not name:
            raise InvalidProblemError(f"unknown column {heading!r}; name the columns {_HEADINGS}")
        tables[kind][name] = values[kept]
    given, numbers = tables["transfer"], [str(k + 1) for k in range(len(tables["transfer"]))]
    if set(given) != set(numbers):
        raise InvalidProblemError("number the transfers' columns: transfer 1, transfer 2 and so on")
    times = np.append(start[0] if kept.any() else 0.0, end[kept])
    transfers = [given[number] for number in numbers]
    return NetworkSchedule(
        times, tables["power"], tables["rate"], tables["share"] or None, transfers
    )


def _columns(text: str) -> dict[str, Array]:
    try:
        header, *rows = (row for row in csv.reader(io.StringIO(text, newline="")) if any(row))
    except csv.Error as error:
        raise InvalidProblemError(f"not valid CSV: {error}") from error
    header = [heading.lstrip() for heading in header]
    if twice := [heading for heading in header if header.count(heading) > 1]:
        raise InvalidProblemError(f"the column {twice[0]!r} comes twice; keep one")
    values = np.empty((len(header), len(rows)))
    for k, row in enumerate(rows):
        if len(row) != len(header):
            raise InvalidProblemError(
                f"row {k + 2} has {len(row)} cells, and the header has {len(header)}"
            )
        values[:, k] = [_number(cell, heading, k + 2) for cell, heading in zip(row, header)]
    return dict(zip(header, values))


def _number(cell: str, heading: str, row: int) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InvalidProblemError(
            f"row {row}, {heading}: {cell!r:.60} is not a number from zero up"
        )
    return value
