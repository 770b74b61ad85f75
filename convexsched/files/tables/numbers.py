"""A column's numbers, with a decimal point or comma."""

import functools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convexsched.files.tables.cells import MISSING_WORDS
from convexsched.files.tables.table import Table
from convexsched.model.numerics import Array

_OTHER = {".": ",", ",": "."}
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # a decimal, or a thousand
_MISSING = "|".join(map(re.escape, ("", *MISSING_WORDS)))


def _grouped(separator: str) -> str:
    return rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+"


@functools.cache
def _proof(mark: str) -> re.Pattern[str]:
    """Matches a line that is a number only with this decimal mark."""
    number = rf"(?:\d*|{_grouped(_OTHER[mark] + ' ' + chr(39))})[{mark}]\d+(?:[eE][+-]?\d+)?"
    return re.compile(rf"(?m)^(?!{_EITHER}$)[+-]?(?:{number}|{_grouped(_OTHER[mark])})$")


def _sample_marks(table: Table) -> set[str]:
    """The decimal marks that the first rows prove."""
    text = "\n".join(cell for row in table.layout.sample for cell in row)
    return {mark for mark in ".," if _proof(mark).search(text)}


def likely_decimal(table: Table, stated: str | None) -> str:
    """The mark to read with first. `column_numbers` confirms it."""
    return stated or ("," if _sample_marks(table) == {","} else ".")


def column_numbers(
    table: Table, column: int, parsed: NDArray[Any], stated: str | None, advice: str
) -> Array:
    """Floats, with NaN where a cell is empty or says so.

    ``parsed`` is what `Table.read` made of the column with `likely_decimal`. ``advice`` says how to
    settle which mark is the decimal one.
    """
    marks = _sample_marks(table)
    sure = stated or len(marks) == 1 or (not marks and table.layout.delimiter != ";")
    if parsed.dtype.kind in "iu" or (parsed.dtype.kind == "f" and sure):
        return parsed.astype(np.float64, copy=False)
    cells = [str(cell).strip().replace("\n", "?") for cell in table.text(column)]
    text = "\n".join(cells)
    mark = stated or _decimal(table, column, text, marks, advice)
    groups = f"{_OTHER[mark]} '"
    number = rf"[+-]?(?:(?:\d+|{_grouped(groups)})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    if wrong := re.search(rf"(?mia)^(?!(?:{number}|[+-]?inf|{_MISSING})$)", text):
        index = text.count("\n", 0, wrong.start())
        cause = "is not a number"
        if _OTHER[mark] in cells[index] and re.fullmatch(r"[-+\d.,]+", cells[index]):
            cause += f" when the decimal mark is {mark!r}; write all numbers one way"
        elif re.match(r"[-+\d.,]+ ?[^\W\d]", cells[index]):
            cause += "; a unit belongs to the whole column, not to its cells"
        else:
            cause += "; mend the cell, or start its row with # to skip the row"
        raise table.fault([column], index, cause)
    text = text.translate({ord(mark): ".", **dict.fromkeys(map(ord, groups))})
    return np.array(re.sub(rf"(?mi)^(?:{_MISSING})$", "nan", text).split("\n"), np.float64)


def _decimal(table: Table, column: int, text: str, elsewhere: set[str], advice: str) -> str:
    proofs = {mark: found for mark in ".," if (found := _proof(mark).search(text))}
    marks = set(proofs) or elsewhere
    mark = min(proofs, key=lambda each: proofs[each].start(), default=max(marks, default="."))
    for either in re.finditer(rf"(?m)^{_EITHER}$", text):
        # As a decimal it needs other decimals, and as a thousand other thousands.
        if either[0][-4] == mark and len(marks) == 1:
            continue
        if either[0][-4] == "." and not marks and table.layout.delimiter != ";":
            continue
        if not re.search(rf"(?m)^(?!{_EITHER}$)[+-]?{_grouped(_OTHER[mark])}(?:[{mark}]|$)", text):
            whole = re.sub("[.,]", "", either[0])
            cause = f"may be {either[0].replace(',', '.')} or {whole}; {advice}"
            raise table.fault([column], text.count("\n", 0, either.start()), cause)
        break
    return mark
