"""Find a table's delimiter, header and first row among its opening lines."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from convexsched.files.tables.cells import (
    SINGLE,
    SPACES,
    filled,
    is_comment,
    is_numeral,
    is_value,
    split,
)
from convexsched.files.tables.headings import folded, heading_unit, is_unit, matches, spelled
from convexsched.files.tables.words import says
from convexsched.files.units import lookup

Line = tuple[int, str]  #: a line's number in an editor, and its text

_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # of two that do equally well, the earlier wins
_SAMPLE = 200
_RUN = re.compile(r"^0\d*,\d+[.,]|,(?!\d{3}\b)\d+[.,]|,\d+,(?!\d{3}\b)")  # of several numbers
_UNDER_HEADER = re.compile(
    r"-|[-=_+: ]{3,}|avg|smp|tot|min|max|std|ts|rn|utc|.*(yyyy|hh:mm).*|", re.I
)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]  #: empty if there is none
    units: list[str]  #: from a row under the header
    first: int  #: the line number of the first row of data
    sample: list[list[str]]  #: the first rows
    joined: bool = False  #: whether the spaces within timestamps part no cells

    def cells(self, column: int) -> list[str]:
        """The sample's cells in a column, but for empty ones."""
        return [cell for row in self.sample for cell in row[column:][:1] if cell]

    @functools.cached_property
    def width(self) -> int:
        usual = _commonest([filled(row) for row in self.sample])
        return len(self.header) or max(usual, _commonest([len(row) for row in self.sample]))

    @functools.cached_property
    def valued(self) -> set[int]:
        return _valued([row for row in self.sample if any(map(is_value, row))])


def find_layout(lines: list[Line], names: Sequence[str], delimiter: str | None) -> Layout:
    """The header is the line with these ``names``. Failing that, the rows' shape decides."""
    delimiters = (delimiter,) if delimiter else _DELIMITERS
    if names and (named := _by_name(lines, names, delimiters)):
        return named
    rows = [line for line in lines if not is_comment(line[1])]
    opening = rows[:-_SAMPLE][:20] + rows[-_SAMPLE:]  # any header, and rows that are data
    delimiter = delimiter or _likeliest_delimiter([text for _, text in opening])
    return _by_shape(lines, rows, delimiter)


def stranded_row(lines: list[Line], layout: Layout) -> int | None:
    """A line above the header that is just like the data, unless it is a station's details."""
    above = [line for line in lines if line[0] < layout.first and not is_comment(line[1])]
    rows = [split(text, layout.delimiter) for _, text in above]
    rows = list(map(_joined, rows)) if layout.joined else rows
    size = filled(layout.sample[0]) if layout.sample else 0
    for index, row in enumerate(rows):
        if layout.valued and filled(row) == size and _valued([row]) == layout.valued:
            captioned = index > 0 and filled(rows[index - 1]) == size
            if not (captioned and not _valued([rows[index - 1]])) and not _describes_columns(row):
                return above[index][0]
    return None


def opens_like_a_title(layout: Layout, used: Collection[int]) -> bool:
    """Whether the first row breaks two columns that run steadily, as a station's number does."""
    if layout.header or len(layout.sample) < 4 or layout.width < 3:
        return False
    broken = set()
    for index, cells in enumerate(zip(*layout.sample)):
        if all(re.fullmatch(r"-?\d{1,15}(\.\d*)?", cell) for cell in cells):
            first, *rest = map(float, cells)
            steps = {round(b - a, 6) for a, b in itertools.pairwise(rest[:5])}
            expected = round(rest[0] - first, 6) in steps or min(rest) <= first <= max(rest)
            if len(steps) == 1 and not expected:
                broken.add(index)
    return 0 in broken and len(broken) > 1 and not broken <= set(used)


def _by_name(lines: list[Line], names: Sequence[str], delimiters: Sequence[str]) -> Layout | None:
    needles = [folded(name).replace('"', "") for name in names]
    candidates = [
        index
        for index, (_, text) in enumerate(lines)
        if all(needle in folded(text).replace('"', "") for needle in needles)
    ]
    best, best_score = None, (False, 0, False, False)
    for index in candidates[:20]:
        if best and best_score[0] and best_score[2] and best.first < lines[index][0]:
            break  # a header repeated further down must not hide the rows above it
        for delimiter in (*delimiters, SINGLE) if len(delimiters) > 1 else delimiters:
            layout = _under(lines, index, delimiter)
            if not all(matches(layout.header, name) for name in names):
                continue
            if len(layout.header) == 1 and len(delimiters) > 1 and delimiter != SINGLE:
                continue
            if delimiter == SINGLE and not all(is_value(row[0]) for row in layout.sample[:1]):
                continue  # a title that happens to be the column's name
            # A title may hold the names too, so prefer a line with such data under it.
            columns = {matches(layout.header, name)[0] for name in names}
            score = (
                any(_valued([row]) & columns for row in layout.sample[:1]),
                sum(_fits(layout.header, row, delimiter) for row in layout.sample[:5]),
                not any(map(is_value, layout.header)),
                not is_comment(lines[index][1]),
            )
            if best is None or score > best_score:
                best, best_score = layout, score
    return best


def _fits(header: list[str], row: list[str], delimiter: str) -> bool:
    if delimiter == SPACES:
        return len(header) in (len(row), len(_joined(row)))
    return filled(row) <= len(header) and filled(header) <= len(row)


def _joined(row: list[str]) -> list[str]:
    return split(join_stamps(" ".join(f'"{c}"' if " " in c else c for c in row)), SPACES)


def join_stamps(text: str) -> str:
    """Take the spaces out of timestamps, in a table where a space parts the cells."""
    text = re.sub(r"(?<=:\d\d) (?=[AP]M\b)", "", text)
    return re.sub(r"(?:(?<=[-/.]\d\d)|(?<=[/.]\d{4})) (?=\d\d?:\d)", "T", text)


def _under(lines: list[Line], index: int, delimiter: str) -> Layout:
    """The layout if the header is ``lines[index]``."""
    plain = (line for line in lines[index + 1 :] if not is_comment(line[1]))
    below = list(itertools.islice(plain, _SAMPLE))
    rows = [split(text, delimiter) for _, text in below]
    skipped = 0
    while skipped < min(3, len(rows)) and (
        _describes_columns(rows[skipped]) or _sparse_words(rows[skipped])
    ):
        skipped += 1
    header = _header(lines[index][1], delimiter, rows[skipped:][:1])
    units = rows[0] if skipped and (delimiter != SPACES or len(rows[0]) == len(header)) else []
    first = below[skipped][0] if skipped < len(below) else lines[-1][0] + 1
    units, rows = [cell.strip("[]()") for cell in units], rows[skipped:]
    if delimiter == SPACES and rows and len(rows[0]) > len(header) == len(_joined(rows[0])):
        return Layout(delimiter, header, units, first, list(map(_joined, rows)), joined=True)
    return Layout(delimiter, header, units, first, rows)


def _header(text: str, delimiter: str, rows: list[list[str]]) -> list[str]:
    if is_comment(text):  # as numpy.savetxt writes it
        text = text.lstrip(" \t#%/")
    cells = split(text, delimiter)
    if delimiter != SPACES or not rows:
        return cells
    # Between spaces, a name may have a unit after it, or spaces of its own.
    with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text)
    aligned = re.split(r"\s{2,}|\t", text.strip())
    for names in (cells, with_units, aligned):
        if _fits(names, rows[0], SPACES) and not any(name.startswith(("(", "[")) for name in names):
            return names
    return cells


def _describes_columns(row: list[str]) -> bool:
    """Whether a row holds units, a logger's processing words or a rule, and no data."""
    if row == ["-"] or any(is_value(cell) and cell != "-" for cell in row):
        return False
    plain = all(_UNDER_HEADER.fullmatch(cell) for cell in row)
    words = [cell.strip("[]()") for cell in row if cell]
    return plain or any(map(lookup, words)) or 2 * sum(map(bool, map(spelled, words))) > len(words)


def _sparse_words(row: list[str]) -> bool:
    """Whether a row is a blank and then words, as units are where the time has none."""
    words = [cell for cell in row if cell not in ("", "-")]
    blanks = len(row) > 1 and row[0] in ("", "-")
    return blanks and not any(is_value(word) or re.search(r"^[\d#]|\d\d", word) for word in words)


def _by_shape(lines: list[Line], plain: list[Line], delimiter: str) -> Layout:
    """The data start at the first row that is like the later ones."""
    rows = [split(text, delimiter) for _, text in plain]
    data = [row for row in rows[-_SAMPLE:] if any(map(is_value, row))]
    if not data:
        return _under(lines, lines.index(plain[0]) if plain else 0, delimiter)
    width = _commonest([len(row) for row in data])
    data = [row for row in data if len(row) == width]
    valued = _valued(data) or _valued(data[:1])
    alike = (i for i, row in enumerate(rows) if len(row) == width and valued <= _valued([row]))
    first = next(alike, rows.index(data[0]))
    layout = None
    for index in reversed(range(first)):
        row, found = rows[index], _valued([rows[index]])
        shared = set(range(min(len(row), width)))
        if found & valued and not _describes_columns(row):
            if layout:
                break
            if len(row) == width or found & shared == valued & shared:
                first = index  # a damaged row, to be reported and not taken for a title
            continue
        above = _under(lines, lines.index(plain[index]), delimiter)
        # A header that fits but for commas within numbers is kept, so that the rows are refused.
        cut = delimiter == "," and 0 < width - len(above.header) <= _thousands(data)
        fits = cut or _fits(above.header, data[0], delimiter)
        if fits and filled(above.header) >= min(2, width):
            layout = above
        if layout and not _describes_columns(row):
            break
    unnamed = Layout(delimiter, [], [], plain[first][0], rows[first:][:_SAMPLE])
    return layout or _commented(lines, lines.index(plain[first]) - 1, unnamed) or unnamed


def _thousands(rows: list[list[str]]) -> int:
    """How many commas in every row could be thousands separators."""
    return min(len(re.findall(r"(?<![.\d])\d{1,3}(?=,\d{3}(?!\d))", ",".join(row))) for row in rows)


def _commented(lines: list[Line], index: int, unnamed: Layout) -> Layout | None:
    """A comment just above the rows is their header if it names a unit or a default column."""
    while index > 0 and not lines[index][1].strip("#% "):
        index -= 1
    if index < 0 or not is_comment(lines[index][1]):
        return None
    layout = _under(lines, index, unnamed.delimiter)
    header = layout.header
    if not _fits(header, unnamed.sample[0], unnamed.delimiter) or any(map(is_value, header)):
        return None
    numbered = header[:1] in (["#"], [""])  # the # heads a column of row numbers
    periods = len(header) > 2 and any(says(cell, "time") for cell in header)
    named = numbered or periods or matches(header, "time") or matches(header, "amount")
    return layout if named or any(is_unit(heading_unit(cell)) for cell in header) else None


def _valued(rows: list[list[str]]) -> set[int]:
    """The columns in which most of these rows have a value."""
    counts = Counter(index for row in rows for index, cell in enumerate(row) if is_value(cell))
    return {index for index, count in counts.items() if 2 * count > len(rows)}


def _commonest(sizes: list[int]) -> int:
    return Counter(reversed(sizes)).most_common(1)[0][0] if sizes else 0


def _likeliest_delimiter(lines: list[str]) -> str:
    """The one that gives the best table."""
    scores = {delimiter: _yield(lines, delimiter) for delimiter in _DELIMITERS}
    # Spaces also part a date from its clock, so they need more than a higher score.
    best = max(_DELIMITERS[:-1], key=lambda delimiter: scores[delimiter][1])
    spaced, rival = scores[SPACES][0], scores[best][0]
    if spaced > 2 * rival or (spaced >= rival and _is_incidental(best, lines[-20:])):
        best = SPACES
    # A comma between digits counts as a delimiter, unless quotes say otherwise.
    whole = [line for line in lines if best != "," or "," not in line or line[0] == '"']
    lone_values = sum(is_value(split(line, SINGLE)[0]) for line in whole)
    return SINGLE if lone_values >= scores[best][0] else best


def _yield(lines: list[str], delimiter: str) -> tuple[int, int]:
    """The lines that have values, and a score: how much of the text ends up in those values.

    Cutting a number at its commas gives more values, but no more text in them. A row of names that
    fits the table raises the score, unless it could be a title with one comma.
    """
    rows = [row for line in lines if len(row := split(line, delimiter)) > 1]
    values = ([cell for cell in row if is_value(cell) and not _RUN.search(cell)] for row in rows)
    sizes = [sum(len(cell) + 1 for cell in row) for row in values]
    width = _commonest([len(row) for row, size in zip(rows, sizes) if size])
    headed = any(len(row) == width and not size for row, size in zip(rows, sizes))
    return sum(map(bool, sizes)), sum(sizes) * (width if headed and width > 2 else 1)


def _is_incidental(delimiter: str, lines: list[str]) -> bool:
    """Whether the commas are all decimal ones, or the tabs only line the columns up."""
    words = [split(line, SPACES) for line in lines]
    if delimiter == ",":
        return all(is_numeral(word) for row in words[2:] or words for word in row if "," in word)
    ragged = len({len(split(line, delimiter)) for line in lines[1:]}) > 1
    return delimiter == "\t" and ragged and len({len(row) for row in words[1:]}) == 1
