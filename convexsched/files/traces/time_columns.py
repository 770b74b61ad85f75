"""Which columns of a table hold its times, and what kind of times they are."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convexsched.errors import InvalidProblemError
from convexsched.files.content import Fault
from convexsched.files.tables.cells import is_empty, is_numeral, is_value, split
from convexsched.files.tables.table import Table
from convexsched.files.tables.words import says, words
from convexsched.files.times.clock import Clock
from convexsched.files.times.from_numbers import compact_pattern
from convexsched.files.times.from_text import ORDERS, pattern_clock, stamp_clock
from convexsched.files.times.syntax import is_stamp
from convexsched.files.traces.options import NUMBER_FORMATS, Options
from convexsched.model.numerics import Array

_MIDNIGHT = " 00:00:00"  # how spreadsheets write a date alone
_HALVES = ["clock", "date"]
_UNIX_1900 = -2208988800  # where a pattern with no year starts
_PARTS = (
    "year|yr|yyyy",
    "month|mon?|mm",
    "day|dy|dd",
    "hour|hr|hh",
    "minute|min?|mn",
    "sec(ond)?|ss",
)


def with_partner(table: Table, columns: list[int], options: Options) -> list[int]:
    """A date and a clock in two columns go together, so one alone is doubtful."""
    if len(columns) > 1 or options.time_format not in (None, *ORDERS):
        return columns
    kinds = time_kinds(table)
    other = {"date": "clock", "clock": "date"}.get(kinds[columns[0]])
    partners = [index for index, kind in enumerate(kinds) if kind == other]
    if not partners:
        return columns
    pair, dates = sorted([*columns, partners[0]]), table.layout.cells(columns[0])
    counted = any(cell.isdecimal() for i in pair for cell in table.layout.cells(i)[:1])
    if counted and (other == "date" or len(set(dates)) == len(dates)):
        return columns  # whole numbers are a clock only where the dates need one
    if options.time_column is None and len(partners) == 1:
        return pair
    if other == "clock" and abs(partners[0] - columns[0]) > 1:
        return columns  # a daily table with a column such as sunrise
    names = ", ".join(f'"{table.heading(i)}"' if table.heading(i) else str(i + 1) for i in pair)
    cause = f"has its {other} in {table.name(partners[0])}; set time_column = [{names}]"
    raise table.fault(columns, 0, cause)


def time_kinds(table: Table) -> list[str]:
    """For each column "date" or "clock", if it holds only that half of a timestamp."""
    columns = (table.layout.cells(index)[:50] or [""] for index in range(table.layout.width))
    return [_time_kind(cells, table.heading(index)) for index, cells in enumerate(columns)]


def _time_kind(cells: Sequence[str], heading: str) -> str:
    cell = cells[0]
    if all(re.fullmatch(r"\d{1,8}", other) for other in cells):
        if compact_pattern(np.array(cells, float)):
            return "date"
        return "clock" if _is_clock(cells, heading) else ""
    if all(other.endswith(_MIDNIGHT) for other in cells[:3]):
        cell = cell.removesuffix(_MIDNIGHT)
    changing = cell.count(".") == 2 and len(set(cells)) > 1  # 13.06.2024 passes for a number
    if (is_numeral(cell) and not changing) or not is_stamp(cell):
        return ""
    if not re.search(r"\d:\d|\dT\d", cell):
        return "date"
    return "clock" if re.fullmatch(r"[\d:.,]+ ?([ap]m)?", cell, re.I) else ""


def _is_clock(cells: Sequence[str], heading: str) -> bool:
    """Whether whole numbers are hours, HHMM or HHMMSS. Small ones under "time" may be seconds."""
    named = says(heading, "hour") or (says(heading, "clock") and max(map(len, cells)) > 2)
    clocks = _with_colons(np.array(cells, object))
    return named and all(re.fullmatch(r"([01]\d|2[0-4])(:[0-5]\d){1,2}", each) for each in clocks)


def calendar_part(heading: str) -> int:
    """0 for a column of years, 1 for months, and so on to seconds; otherwise -1."""
    return next(
        (
            i
            for i, part in enumerate(_PARTS)
            if re.fullmatch(f"({part})( utc| lst)?", words(heading))
        ),
        -1,
    )


def are_numbers(table: Table, columns: list[int], options: Options) -> bool:
    if len(columns) > 1 or options.time_format not in (None, *NUMBER_FORMATS):
        return False
    cells = table.layout.cells(columns[0])
    stamps = [is_stamp(cell) and not re.fullmatch(r"\d+", cell) for cell in cells[:5]]
    return not any(stamps) and any(map(is_numeral, cells))


def text_clock(
    table: Table, columns: list[int], texts: Sequence[NDArray[Any]], options: Options
) -> Clock:
    """The clock of one column of timestamps, or of several joined."""
    fault = functools.partial(table.fault, columns)
    for column, text in zip(columns, texts):
        if (empty := text == "").any():
            cause = "gives no time; mend the row, or start it with #"
            raise table.fault([column], int(np.argmax(empty)), cause)
    if options.time_format and "%" in options.time_format:
        return _by_pattern(_joined(texts), options.time_format, options, fault)
    if options.time_format in ("unix", "spreadsheet"):
        raise fault(0, f'is not a number, as time_format = "{options.time_format}" calls for')
    headings = [table.heading(column) for column in columns]
    parts = [part for part in map(calendar_part, headings) if part >= 0]
    if len(parts) == len(columns) > 2:
        texts = [texts[i] for i in np.argsort(parts)]
        calendar = sorted(parts) == list(range(len(columns)))
    else:
        calendar = len(columns) in (5, 6) and not any(headings)
    if calendar and re.fullmatch(r"\d{4}", texts[0][0].strip()):
        cells = _from_parts(texts)
    elif len(texts) == 2 and sorted(kinds := [time_kinds(table)[i] for i in columns]) == _HALVES:
        date, hour = (texts[kinds.index(half)] for half in ("date", "clock"))
        cells = _joined([_without_midnight(date), _with_colons(hour)])
    else:
        cells = _joined([_without_midnight(text) for text in texts] if len(texts) > 1 else texts)
    order = options.time_format if options.time_format in ORDERS else None
    hints = " ".join([*headings, *map(table.unit, columns)])
    if re.match(r"\s*\d{4}-\d\d-\d\d[^/]*/\d{4}-", cells[0]):
        return _interval_clock(cells, options, fault)
    clock = stamp_clock(cells, order, hints, options.timezone, fault)
    if clock.anchor is None and options.time_format is None:
        _check_one_day(clock.seconds, fault)
        minutes = re.search(r"(?<!h:)\bm(m|in):s", hints, re.I) or clock.seconds.max() > 86400
        if minutes and cells[0].count(":") == 1:
            cause = 'may be minutes and seconds; set time_format = "%M:%S", or "elapsed" for hours'
            raise fault(int(np.argmax(clock.seconds)), cause)
    return clock


def _interval_clock(cells: NDArray[Any], options: Options, fault: Fault) -> Clock:
    """ISO 8601 intervals, as start/end. A row's time is its end."""
    halves = np.array([cell.partition("/")[::2] for cell in cells], object).ravel()
    clock = stamp_clock(halves, None, "", options.timezone, lambda i, cause: fault(i // 2, cause))
    lengths = clock.seconds[1::2] - clock.seconds[::2]
    if lengths.min() <= 0:
        raise fault(int(np.argmin(lengths)), "does not end after it starts")
    return replace(clock, seconds=clock.seconds[1::2]).spanning(lengths)


def _by_pattern(cells: NDArray[Any], pattern: str, options: Options, fault: Fault) -> Clock:
    clock = pattern_clock(cells, pattern, options.timezone, fault)
    if re.search("%[YyG]", pattern):
        return clock
    # With no year these are no dates, and they start again at the end of the day or year.
    _check_one_day(clock.seconds, fault)
    return Clock(clock.seconds + ((clock.anchor or 0) - _UNIX_1900))


def _joined(texts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return functools.reduce(lambda left, right: left + " " + right, texts)


def _from_parts(texts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Year, month, day and so on as ISO 8601."""
    parts = [np.array([cell.strip().zfill(2) for cell in text], object) for text in texts]
    parts += [np.array(["00"], object)] * (5 - len(parts))
    stamps = parts[0]
    for mark, part in zip("-- ::", parts[1:]):
        stamps = stamps + mark + part
    return stamps


def _with_colons(text: NDArray[Any]) -> NDArray[Any]:
    """A clock that is written as a whole number: hours, HHMM or HHMMSS."""
    if not text[0].strip().isdecimal():
        return text
    cells = [cell.strip() for cell in text]
    size = max(map(len, cells))
    digits = (cell.zfill(size + size % 2).ljust(4, "0") for cell in cells)
    return np.array([":".join(re.findall("..", cell)) for cell in digits], object)


def _without_midnight(text: NDArray[Any]) -> NDArray[Any]:
    if not text[0].endswith(_MIDNIGHT):
        return text
    return np.array([cell.removesuffix(_MIDNIGHT) for cell in text], object)


def _check_one_day(seconds: Array, fault: Fault) -> None:
    steps = np.diff(seconds)
    if (steps < 0).any() and ((steps > 0).any() or steps.min() < -43200):
        raise fault(
            int(np.argmax(steps < 0)) + 1,
            "is earlier than the row above, and may be on the next day; add the date to "
            'time_column, set step, or set time_format = "elapsed" if it is all one day',
        )


def check_countable(table: Table, text: bytes, options: Options, *, guessed: bool) -> None:
    """With ``step`` no times are read, so nothing else would show a row too many or too few.

    ``guessed`` is whether the delimiter was found rather than given.
    """
    layout = table.layout
    if layout.width == 1:
        _check_no_holes(table, text)
        return
    if guessed and layout.delimiter == "," and not layout.header:
        rows = table.body.open().read()
        decimals = table.body.widths.max() == 2 and not re.search(rb"[^-\d,\n]", rows)
        ungrouped = rb"(?m)^(?!-?\d{1,3}(,\d{3})*(\.\d+)?$)."
        if decimals or (options.column == (1,) and not re.search(ungrouped, rows)):
            raise InvalidProblemError(
                f"{table.path}, row {table.rows[0]}: the comma may part two columns or be within "
                'a number, as a decimal mark is; set delimiter = "," or "none"'
            )
    last = table.body.data[table.body.data.rfind(b"\n", 0, -1) + 1 : -1].decode()
    for index, cells, what in (
        (0, layout.sample[0], "a header"),
        (len(table.rows) - 1, split(last, layout.delimiter), "a row of totals"),
    ):
        if 0 in layout.valued and not any(map(is_value, cells[:1])):
            raise table.fault([0], index, f"starts what may be {what}; if so, start it with #")


def _check_no_holes(table: Table, text: bytes) -> None:
    """In a single column, an empty row is also an empty cell."""
    if len(breaks := np.flatnonzero(np.diff(table.rows) > 1)):
        lines = text.decode().split("\n")
        for index in breaks:
            for row in range(table.rows[index] + 1, table.rows[index + 1]):
                if is_empty(lines[row - 1]):
                    raise InvalidProblemError(
                        f"{table.path}, row {row}: an empty row may be a missing value, and with "
                        "step it decides all later times; remove it, or write 0"
                    )
