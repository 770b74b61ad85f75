"""The checks on a table whose rows are placed by ``step``, and not by their times."""

import re

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.files.tables.cells import is_empty, is_value, split
from convexsched.files.tables.table import Table
from convexsched.files.traces.options import Options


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
