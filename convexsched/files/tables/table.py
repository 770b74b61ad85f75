"""A table as people save it: its columns by name or position, and messages about its cells."""

import io
import itertools
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convexsched.errors import InvalidProblemError, suggest
from convexsched.files.content import as_utf8, read_bytes, too_large
from convexsched.files.tables.body import Body, table_body
from convexsched.files.tables.boundaries import Indices
from convexsched.files.tables.cells import MISSING_WORDS, SINGLE, SPACES, is_empty, is_numeral
from convexsched.files.tables.headings import folded, heading_unit, matches, unclear_time_unit
from convexsched.files.tables.layout import Layout, find_layout, stranded_row
from convexsched.files.tables.workbook import sheet_text
from convexsched.text import count

MAX_TABLE_BYTES = 1_000_000_000

_HEAD = 1000  # lines in which the header must lie
_TYPOGRAPHY = {  # as word processors and some locales write numbers
    **dict.fromkeys("\u00a0\u202f\u2009", " "),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f", ""),
    "\u2212": "-",
    "\u2019": "'",
}
_MISSING = ["", "NaN", *MISSING_WORDS, *map(str.upper, MISSING_WORDS)]


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    layout: Layout
    body: Body
    chosen: Indices | slice = field(default_factory=lambda: slice(None))  #: of the body's rows
    workbook: bool = False

    @property
    def rows(self) -> Indices:
        """Each row's line number in an editor."""
        return self.body.rows[self.chosen]

    def where(self, wanted: Mapping[str | int, str | float]) -> "Table":
        """Only the rows that hold these values, as a text or as a number."""
        import pandas as pd

        columns = [self.find(name, "where") for name in wanted]
        chosen, misfits = np.arange(len(self.body.rows)), self._misfits(columns)
        unexplained = misfits.copy()
        for column, value in zip(columns, wanted.values()):
            if column >= self.body.widths.max():
                self.check_widths([column])
            codes, cells = pd.factorize(self.text(column)[chosen], use_na_sentinel=False)
            labels = pd.Series(cells, dtype=object).astype(str).str.strip()
            if isinstance(value, str):
                alike = labels.map(folded).str.rstrip(".") == folded(value).rstrip(".")
            else:
                alike = pd.to_numeric(labels, errors="coerce") == value
            spellings = labels[alike].unique().tolist()
            if not spellings or (len(spellings) > 1 and isinstance(value, str)):
                cause = f"{spellings[:5]}; spell each label one way, and clearly unlike the others"
                raise InvalidProblemError(
                    f"{self.path}, {self.name(column)}: where finds "
                    + (cause if spellings else f"no {value!r}; {suggest(value, labels[:30])}")
                )
            kept = alike.to_numpy()[codes]
            # A short row is another series' affair if its label is one that whole rows have too.
            # Any other label may be a cell that has shifted, in a row of the wanted series.
            labelled = np.isin(codes, codes[~misfits[chosen]]) & (labels != "").to_numpy()[codes]
            short = self.body.widths[chosen] < self.layout.width
            unexplained[chosen[labelled & short & ~kept]] = False
            chosen = chosen[kept]
        replace(self, chosen=np.flatnonzero(unexplained)).check_widths(columns)
        return replace(self, chosen=chosen)

    def find(self, column: str | int, key: str) -> int:
        """The index of a column, given its name or its position from 1."""
        header, width = self.layout.header, self.layout.width
        if isinstance(column, int):
            if column > width:
                raise InvalidProblemError(
                    f"{self.path}: {key} is {column}, but the table has {count(width, 'column')}"
                )
            return column - 1
        found = matches(header, column)
        if not found and key == "where" and re.fullmatch("[1-9][0-9]?", column):
            return self.find(int(column), key)  # a key in TOML is always a text
        if len(found) == 1:
            return found[0]
        if found:
            places = " and ".join(str(index + 1) for index in found)
            cause = f"columns {places} are both named {column!r}; set {key} to a position"
        elif header:
            names = [name[:60] for name in header[:30] if name]
            cause = f"no column {column!r}; set {key}: {suggest(column, names)}"
        else:
            cause = f"no header with a column {column!r}; set {key} to a position, counted from 1"
        raise InvalidProblemError(f"{self.path}: {cause}")

    def heading(self, column: int) -> str:
        return "".join(self.layout.header[column : column + 1])

    def name(self, column: int) -> str:
        return f"column {self.heading(column) or column + 1!r}"

    def below(self, column: int) -> str:
        """The cell under a column's name, in a row of units."""
        return "".join(self.layout.units[column : column + 1]).strip("-=_+: ")

    def unit(self, column: int) -> str:
        """What the file gives as a column's unit, in its name or under it. It may be no unit."""
        return heading_unit(self.heading(column), self.below(column))

    def unclear_time_unit(self, column: int) -> str:
        return unclear_time_unit(self.heading(column), self.below(column))

    def check_widths(self, columns: Collection[int], *, closing: bool = False) -> None:
        """Refuse a row whose cells may have shifted. Only trailing notes may be left out.

        With ``closing``, the last row may be a single cell.
        """
        layout, widths, wrong = self.layout, self.body.widths[self.chosen], self._misfits(columns)
        if closing and len(wrong):
            wrong[-1] &= widths[-1] != 1
        if wrong.any():
            index = int(np.argmax(wrong))
            advice = "fill in the row, or start it with # if it is no sample"
            if widths[index] > layout.width:
                advice = "quote any cell that holds the delimiter, as a decimal comma may"
            if self.rows[index] == self.body.rows[0] and not layout.header:
                advice = "if it is a title, start it with # or set skip_rows"
            others = "the header has" if layout.header else "other rows have"
            raise InvalidProblemError(
                f"{self.path}, row {self.rows[index]}: {count(widths[index], 'cell')} "
                f"where {others} {layout.width}; {advice}"
            )

    def _misfits(self, columns: Collection[int]) -> NDArray[np.bool_]:
        """Which rows have too many cells, or too few for these columns and the numeric ones."""
        layout, widths = self.layout, self.body.widths[self.chosen]
        numeric = (i for row in layout.sample for i, cell in enumerate(row) if is_numeral(cell))
        least = max({*columns, *layout.valued, *numeric}, default=0) + 1
        least = layout.width if layout.delimiter == SPACES else min(least, layout.width)
        return (widths < least) | (widths > layout.width)

    def read(
        self, numeric: Collection[int], textual: Collection[int] = (), decimal: str = "."
    ) -> dict[int, NDArray[Any]]:
        """Columns in one pass. A ``numeric`` one that is not all numbers comes back as objects."""
        dtype = dict.fromkeys(map(str, textual), object)
        frame = self.frame(numeric, textual, decimal=decimal, dtype=dtype)
        return {int(label): frame[label].to_numpy() for label in frame}

    def frame(self, numeric: Collection[int], others: Collection[int], **keywords: Any) -> Any:
        """Columns are labelled "0", "1" and so on: pandas takes a number for a position."""
        import pandas as pd

        if not is_recent_pandas():  # its default parser drops digits
            keywords["float_precision"] = "round_trip"
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                self.body.open(),
                sep=self.layout.delimiter,
                header=None,
                names=list(map(str, range(self.body.widths.max()))),
                usecols=list(map(str, {*numeric, *others})),
                keep_default_na=False,
                na_values=dict.fromkeys(map(str, numeric), _MISSING),
                skipinitialspace=True,
                skip_blank_lines=False,
                **keywords,
            ).iloc[self.chosen]

    def text(self, column: int) -> NDArray[Any]:
        return self.read((), [column])[column]

    def fault(self, columns: Sequence[int], index: int, cause: str) -> InvalidProblemError:
        """An error that names the file, row and cell. ``cause`` follows the cell's text."""
        cells = {column: str(self.text(column)[index]).strip() for column in columns}
        if empty := [column for column, text in cells.items() if not text]:
            columns = empty[:1]  # of several cells that make one value, this one is at fault
        cell = " ".join(cells[column] for column in columns)
        return InvalidProblemError(
            f"{self.path}, row {self.rows[index]}, {' and '.join(map(self.name, columns))}: "
            f"{f'{cell[:70]!r}' if cell else 'an empty cell'} {cause}"
        )


def is_recent_pandas() -> bool:
    """From 3.1, pandas reads every float exactly, and ISO 8601 without making strings."""
    import pandas as pd

    return tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def table_text(
    path: Path, names: Sequence[str], sheet: str | None = None, decimal: str = "."
) -> tuple[bytes, bool]:
    """A table's text in UTF-8, and whether it came from a workbook."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    workbook = data.startswith(b"PK\x03\x04")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidProblemError(f"{path}: an xls or encrypted workbook; save it as xlsx or CSV")
    if sheet is not None and not workbook:
        raise InvalidProblemError(f"{path}: sheet is set, but this is not an xlsx file")
    text = (
        sheet_text(data, path, sheet, decimal).encode() if workbook else as_utf8(data, path, names)
    )
    if not text.isascii():
        for fancy, plain in _TYPOGRAPHY.items():
            text = text.replace(fancy.encode(), plain.encode())
    if len(text) >= 2**31:  # offsets are 32-bit, and a code page can grow threefold
        raise too_large(path, MAX_TABLE_BYTES)
    return text, workbook


def parse_table(
    text: bytes, path: Path, names: Sequence[str], delimiter: str | None = None, skip_rows: int = 0
) -> Table:
    """Split a text into a table whose header, if it has one, should hold these ``names``."""
    numbered = enumerate((line.decode().rstrip("\n") for line in io.BytesIO(text)), start=1)
    opening = itertools.islice(numbered, skip_rows, skip_rows + 100 * _HEAD)
    lines = list(itertools.islice((line for line in opening if not is_empty(line[1])), _HEAD))
    if not lines:
        raise InvalidProblemError(f"{path}: the table is empty")
    if long := [number for number, line in lines if len(line) > 100_000]:
        raise InvalidProblemError(f"{path}, row {long[0]}: too long for a row of a table")
    layout = find_layout(lines, names, SINGLE if delimiter == "none" else delimiter)
    if row := stranded_row(lines, layout):
        raise InvalidProblemError(
            f"{path}, row {row}: looks like data, but is above the header; move it down, or if it "
            "is a title start it with # or set skip_rows"
        )
    return Table(path, layout, table_body(text, layout, path))
