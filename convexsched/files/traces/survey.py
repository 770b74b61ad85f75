"""What the reader sees in a file, and the keys that would read it.

The reader itself never guesses a column or a kind. The guesses made here are read back and shown
as doubts. A key with no safe guess is left open, so that the table does not solve as it stands.
"""

import importlib.util
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.files.content import read_bytes
from convexsched.files.documents import check_keys
from convexsched.files.tables.headings import LIGHT, matches, spelled
from convexsched.files.tables.table import MAX_TABLE_BYTES, Table
from convexsched.files.tables.words import says
from convexsched.files.times.from_numbers import compact_pattern
from convexsched.files.traces import formats
from convexsched.files.traces.columns import Column, bases, describe, likely_times, likely_values
from convexsched.files.traces.convert import to_arrivals, to_steps
from convexsched.files.traces.doubts import doubts, is_running_total
from convexsched.files.traces.mixtures import check_one_series
from convexsched.files.traces.options import GAIN_KEYS, KEYS, OPEN, PLAIN_KEYS, parse_options
from convexsched.files.traces.read import open_table, read_samples
from convexsched.files.traces.samples import Samples
from convexsched.files.traces.spans import spacing, windows

_DELIMITERS = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons", "|": "bars"}
_STAND_IN = "scale is a stand-in; set it to your cell's area times its efficiency"


@dataclass
class Survey:
    layout: str
    columns: list[Column]
    keys: dict[str, Any]  #: those to try; an open one may have a stand-in here
    table: Table | None = None  #: a weather file has none
    section: str = "energy"
    doubts: list[str] = field(default_factory=list)
    open: list[str] = field(default_factory=list)  #: the keys that the user must fill in
    timing: Samples | None = None  #: the rows, if at least their times can be read
    samples: Samples | None = None  #: the rows, if their values can be read too
    read: str = ""  #: the summary of the trace, if the proposal reads it

    @property
    def proposal(self) -> dict[str, Any]:
        keys = self.keys | dict.fromkeys(self.open, OPEN)
        return {key: keys[key] for key in ("format", *KEYS, *GAIN_KEYS) if key in keys}

    def named(self, key: str) -> list[Column]:
        """The columns that a key names. The reader reports any that are not there."""
        asked, names = self.keys.get(key, []), [column.name for column in self.columns]
        found = (
            matches(names, name) if isinstance(name, str) else [name - 1]
            for name in (asked if isinstance(asked, list) else [asked])
        )
        return [column for indices in found if indices for column in self.columns[indices[0] :][:1]]

    def choose(self, key: str, columns: list[Column]) -> None:
        names = [column.name for column in self.columns]
        keys = [c.name if c.name and names.count(c.name) == 1 else c.position for c in columns]
        self.keys[key] = keys if len(keys) > 1 else keys[0]

    def guess(self, key: str, value: object, why: str) -> None:
        if key not in self.keys:
            self.keys[key] = value
            self.doubts.append(why)

    def leave(self, key: str, why: str) -> None:
        self.open.append(key)
        self.doubts.append(why)


def survey(path: Path, given: dict[str, Any], data: bool) -> Survey:
    """The ``given`` keys are kept as they are. With ``data`` the values are taken for bits."""
    gains = "sent_power" in given or given.get("kind") in ("gain", "loss")
    check_keys(given, GAIN_KEYS if gains else KEYS, "--set")
    name = parse_options(given, gains=gains).format
    if not name and path.is_file():  # a pipe can be read only once
        name = formats.weather_format(read_bytes(path, MAX_TABLE_BYTES))
    with formats.naming_format(path, name):
        found = _opened(path, name, given, gains)
    if "format" in found.keys and found.table:
        return found  # only pvlib could say more
    if found.table and "step" not in given:
        _choose_times(found, found.table, given)
    if "column" not in given and "amount" not in given:
        _choose_values(found, data, gains)
    chosen = [] if given.get("combine") == "product" else found.named("column")[:1]
    column = chosen[0] if chosen else Column(0, "")
    stated = bases(given.get("unit") or column.unit)
    if gains or (column.is_channel and not data and set(given) <= set(GAIN_KEYS)):
        found.section = "fading"
        _choose_gain_keys(found, column)
    else:
        if data or "[data]" in stated or (not stated and (column.is_data or "amount" in given)):
            found.section = "data"
        _choose_units(found, column)
    _read_back(path, found, given)
    return found


def _opened(path: Path, name: str | None, given: dict[str, Any], gains: bool) -> Survey:
    """A file that looks like the weather format ``name`` is read as that, if it can be."""
    wanted = name and not {*PLAIN_KEYS, "amount"} & set(given) and not gains
    pvlib = importlib.util.find_spec("pvlib")
    if name and wanted and (pvlib or "format" in given):
        try:
            return _weather(path, name, given)
        except InvalidProblemError:
            if "format" in given:
                raise
    found = _table(path, given, gains)
    if name and wanted and not pvlib:
        found.keys = {"format": name, "kind": "flow", **given}
        found.doubts.append(f"the file looks like {name.upper()}; install convexsched[pvlib]")
        found.guess("scale", "1 cm^2", _STAND_IN)
        if "column" not in given:
            found.leave("column", 'pvlib has its own names for the columns, such as "ghi"')
    elif name:
        found.doubts.append(
            f"the file looks like {name.upper()}, whose times and units a plain table may not "
            "show; the original file, with no key for times, is read as such"
        )
        if not {"stamp", "step"} & set(given):
            found.leave("stamp", 'say whether a time marks the "start" or the "end" of its span')
    return found


def _weather(path: Path, name: str, given: dict[str, Any]) -> Survey:
    frame = formats.weather_frame(path, name)
    powers = [label for label in frame if formats.weather_unit(label) and len(frame)]
    columns = [
        Column(
            index + 1, label, "numbers", formats.weather_unit(label), [str(frame[label].iloc[0])]
        )
        for index, label in enumerate(powers)
    ]
    layout = f"a weather file in {name.upper()} format, with these columns of power"
    return Survey(layout, columns, {"format": name, **given})


def _table(path: Path, given: dict[str, Any], gains: bool) -> Survey:
    options = parse_options(given, gains=gains)
    table = open_table(path, options, (*(options.time_column or ()), *(options.column or ())))
    if all(column.holds in ("text", "nothing") for column in describe(table)):
        raise InvalidProblemError(f"{path}: no table of numbers or times was found")
    table.check_widths([])
    marks = "a workbook" if table.workbook else _DELIMITERS.get(table.layout.delimiter)
    header = "a header" if table.layout.header else "no header"
    rows = f"data in rows {table.rows[0]:,} to {table.rows[-1]:,}"
    return Survey(f"{marks or 'one column'}, {header}, {rows}", describe(table), dict(given), table)


def _choose_times(found: Survey, table: Table, given: dict[str, Any]) -> None:
    if "time_column" not in given:
        guess, doubt = likely_times(found.columns)
        if not guess:
            found.leave("time_column", doubt)
            return
        found.choose("time_column", guess)
        found.doubts += [doubt] * bool(doubt)
    chosen = found.named("time_column")
    if any(says(column.name, "end") for column in chosen):
        found.keys.setdefault("stamp", "end")
    elif any(column.counts_to_24 for column in chosen[1:]) and "stamp" not in found.open:
        found.guess("stamp", "end", "the hours run to 24, so each is taken to end its span")
    if len(chosen) != 1 or not chosen[0].first.replace(".", "", 1).lstrip("-").isdecimal():
        return
    (column,) = chosen
    unit = column.unit or "h" * column.name.lower().startswith("hour")
    if column.holds == "times" and "time_unit" not in given:
        found.keys.setdefault("time_format", compact_pattern(np.array(column.cells[:1], float)))
    elif table.unclear_time_unit(column.position - 1):
        return  # the reader asks for the unit
    elif bases(unit) == {"[time]": 1}:
        found.keys.setdefault("time_unit", spelled(unit))
    elif not {"time_unit", "time_format"} & set(given) and not re.match(r"\d{10}", column.first):
        found.doubts.append("the times have no unit, so they are read as seconds; set time_unit")


def _choose_values(found: Survey, data: bool, gains: bool) -> None:
    taken = found.named("time_column")
    rivals = [c for c in found.columns if c.holds == "numbers" and c not in taken]
    best, parts = likely_values(rivals, data, gains)
    names = ", ".join(repr(column.name or column.position) for column in best[:8])
    if not rivals:
        found.leave("column", 'no column of values was found; for packets, --set amount="20 byte"')
    elif parts:
        found.choose("column", best)
        found.guess("combine", "sum", f"{names} are parts of the irradiance, so they are added")
    elif len(best) > 1 or best[0].is_part or not (best[0].varies or any(best[0].merits)):
        found.leave("column", f"no column clearly holds the values ({names}); give --column")
    else:
        found.choose("column", best)
        if len(rivals) > 1:
            found.doubts.append(f"column {names} is a guess among {len(rivals)}; --column sets it")


def _choose_gain_keys(found: Survey, column: Column) -> None:
    keys, name = found.keys, column.name
    power = bases(keys.get("unit", column.unit)) or "sent_power" in keys or says(name, "received")
    negative = any(cell.startswith("-") for cell in column.cells)
    if column.unit and (bases(column.unit) or not power):
        keys.setdefault("unit", spelled(column.unit))
    elif negative:
        unit = "dBm" if power else "dB"
        found.guess("unit", unit, f"some values are negative, so they are taken for {unit}")
    elif "unit" not in keys and "column" in keys and not says(name, "linear"):
        keys["unit"] = "dBm" if power else "dB"
        found.leave("unit", f'the values have no unit; set "{keys["unit"]}", or "1" for ratios')
    if power and "sent_power" not in keys:
        keys["sent_power"] = "1 W"
        found.leave("sent_power", 'these are received powers; give the power sent, as "14 dBm"')
    elif says(name, "loss") and not all(cell.startswith("-") for cell in column.cells):
        keys.setdefault("kind", "loss")
    elif says(name, "snr"):
        found.doubts.append("an SNR is the gain only if noise_power is set to the power sent")


def _choose_units(found: Survey, column: Column) -> None:
    keys, energy = found.keys, found.section == "energy"
    if found.table and {"[energy]", "[data]"} & set(bases(column.unit)):
        keys.setdefault("unit", spelled(column.unit))
    elif says(column.name, "irradiance") and not bases(column.unit) and "scale" not in keys:
        why = "the values have no unit; W/m^2 is a guess for samples of power, and sums are Wh/m^2"
        found.guess("unit", "W/m^2", why)
    stated = bases(keys.get("unit", column.unit))
    light = re.fullmatch(LIGHT, column.unit, re.I)
    if stated.get("[time]") == -1 or light or (not stated and says(column.name, "power")):
        keys.setdefault("kind", "flow" if energy else "rate")
    if stated.get("[length]") == -2:
        found.guess("scale", "1 cm^2", _STAND_IN)
    if "column" in keys and not stated and not light and "scale" not in keys:
        if column.name.lower() == "amount" or not column.name:  # as our own tables are written
            assumed = "joules or watts; for packets give --data" if energy else "bits"
            found.doubts.append(f"the values have no unit, so they are read as {assumed}")
        elif "unit" not in keys:
            found.leave("unit", f'the values have no unit; set one, as "{"mJ" if energy else "B"}"')


def _read_back(path: Path, found: Survey, given: dict[str, Any]) -> None:
    """Read the file with the keys so far, and test what comes back. A refusal becomes a doubt."""
    keys, gains = found.keys, found.section == "fading"

    def read() -> Samples:
        quantity = "gain" if gains else found.section
        return read_samples(path, parse_options(keys, gains=gains), [quantity])

    refusals = []
    try:
        if "time_column" in keys:
            clock = {key: keys[key] for key in PLAIN_KEYS if key in keys}
            found.timing = read_samples(path, parse_options({**clock, "amount": 1}), ["data"])
        if not {"time_column", "column"} & set(found.open):
            with formats.naming_format(path, keys.get("format")):
                found.timing = found.samples = read()
                if _settle(found, found.samples, given):
                    found.samples = read()
                (window,) = windows([found.samples])
                found.read = to_steps(window)[2] if gains else to_arrivals(window).source
    except InvalidProblemError as error:
        refusals.append(str(error))
    if found.table and found.timing:
        _test_times(found, found.table, found.timing, given)
    unsaid = (text for text in refusals if text not in found.doubts)
    found.doubts += [f"these keys do not read it yet: {text}" for text in unsaid]
    if found.open:
        found.read = ""


def _settle(found: Survey, samples: Samples, given: dict[str, Any]) -> bool:
    """Add the keys that the rows themselves call for, and say whether there were any."""
    before, clock = dict(found.keys), samples.clock
    values = samples.columns[0][np.isfinite(samples.columns[0])]
    low, high = values.min(initial=0), values.max(initial=0)
    if found.section != "fading" and -0.05 * high < low < 0 and not samples.unit.decibels:
        found.guess("negative", "clip", f"values down to {low:g} are taken for a sensor's offset")
    if clock.seconds.min() < 0:
        found.guess("start", "first", "the clock starts before zero")
    elif found.section == "fading" and clock.anchor is None and clock.opening > 0:
        found.guess("start", "first", "time zero is put at the first gain")
    if len(samples.columns) == 1 and says(samples.heading, "total") and is_running_total(samples):
        found.guess("kind", "total", "the values only rise, so they are taken for a running total")
    guessed = "unit" in found.keys.keys() - given and not bases(found.named("column")[0].unit)
    if guessed and found.section == "energy" and spacing(np.abs(np.diff(clock.seconds)))[0] > 8e4:
        found.leave("unit", "the rows are days apart, and may hold a day's sum or its mean")
    for doubt in doubts(samples):
        if doubt.key not in (*found.keys, *found.open) and not doubt.grave:
            found.leave(doubt.key, str(doubt))
    return found.keys != before


def _test_times(found: Survey, table: Table, timing: Samples, given: dict[str, Any]) -> None:
    """The rows must be one series, whose times advance. Packets may mix, and share a time."""
    seconds, packets = timing.clock.seconds, found.section == "data"
    chosen, guessed = found.named("time_column"), not {"time_column", "step"} & set(given)
    fields = set().union(*(column.fields for column in chosen))
    others = [c.name for c in found.columns if guessed and c.varies and c.fields - fields]
    fault = f"leave out {others[0]!r}" if others else ""
    if not fault and not packets and "where" not in given:
        used = [column.position - 1 for column in chosen + found.named("column")]
        try:
            check_one_series(table, used, None if "step" in given else seconds, timing.columns[0])
        except InvalidProblemError as error:
            found.leave("where", str(error))
            return
    if guessed and len(steps := np.diff(seconds)):
        repeats = len(np.unique(seconds)) < (2 if packets else 0.75 * len(seconds))
        erratic = min(np.mean(steps > 0), np.mean(steps < 0)) > 0.25
        if repeats or (erratic and timing.clock.anchor is None):
            fault = fault or "do not advance from row to row"
    if fault:
        advice = "name every column that holds a part of them, with a time_format if need be"
        found.leave("time_column", f"the times in {found.keys['time_column']!r} {fault}; {advice}")
        for key in {"time_unit", "time_format"} - set(given):
            found.keys.pop(key, None)
