"""What the reader sees in a file, and whether the keys proposed for it read it.

The proposal is read back and tested, and each guess or refusal is shown as a doubt.
"""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.files.content import read_bytes
from convexsched.files.documents import check_keys
from convexsched.files.tables.table import MAX_TABLE_BYTES, Table
from convexsched.files.tables.words import says
from convexsched.files.traces import formats
from convexsched.files.traces.convert import on_pauses, to_arrivals, to_steps
from convexsched.files.traces.doubts import doubts, is_running_total, seems_metered
from convexsched.files.traces.inspection.columns import Column, bases, describe
from convexsched.files.traces.inspection.proposal import STAND_IN, Survey, choose_keys
from convexsched.files.traces.mixtures import check_one_series
from convexsched.files.traces.options import GAIN_KEYS, KEYS, PLAIN_KEYS, parse_options
from convexsched.files.traces.read import open_table, read_samples
from convexsched.files.traces.samples import Samples
from convexsched.files.traces.spans import held_spans, spacing, windows

_DELIMITERS = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons", "|": "vertical bars"}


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
    choose_keys(found, given, data, gains)
    if "time_column" in found.open and path.is_file():  # the commas of JSON can pass for a table's
        formats.refuse_foreign(path, read_bytes(path, MAX_TABLE_BYTES))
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
        found.guess("scale", "1 cm^2", STAND_IN)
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
    columns = describe(table)
    if all(column.holds in ("text", "nothing") for column in columns):
        raise InvalidProblemError(f"{path}: no table of numbers or times was found")
    try:
        table.check_widths([])
    except InvalidProblemError:
        if not options.where:
            raise
        table.where(options.where).check_widths([])  # the fault may be in another series
    marks = "a workbook" if table.workbook else _DELIMITERS.get(table.layout.delimiter)
    header = "a header" if table.layout.header else "no header"
    rows = f"data in rows {table.rows[0]:,} to {table.rows[-1]:,}"
    return Survey(f"{marks or 'one column'}, {header}, {rows}", columns, dict(given), table)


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
                _leave_doubtful(found, found.samples)
                (window,) = windows([found.samples])
                found.read = to_steps(window)[2] if gains else to_arrivals(window).source
                if (options := window.samples.options).kind == "flow":
                    found.doubts += on_pauses(options, held_spans(window))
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
    rising = is_running_total(samples)
    if rising and len(samples.columns) == 1 and says(samples.heading, "total"):
        why = "the values only rise, so they are taken for a running total"
        if found.section == "energy":
            why += '; each rise is a lump, and kind = "total-flow" spreads it over its span'
        found.guess("kind", "total", why)
    guessed = "unit" in found.keys.keys() - given and not bases(found.named("column")[0].unit)
    if guessed and found.section == "energy" and spacing(np.abs(np.diff(clock.seconds)))[0] > 8e4:
        found.leave("unit", "the rows are days apart, and may hold a day's sum or its mean")
    if seems_metered(samples) and not rising and "kind" not in found.keys:
        _propose_flow(found, samples)
    if found.section == "energy" and says(samples.heading, "consumed"):
        found.doubts.append(
            "the column is named like a consumption; for one, change [energy] to [load]"
        )
    return found.keys != before


def _propose_flow(found: Survey, samples: Samples) -> None:
    if not samples.unit.powers:  # a flow with no unit would be read as watts
        found.keys["unit"] = "J"
    why = "each row is taken for the energy of an interval, which flows in evenly"
    if "stamp" not in found.keys and not samples.clock.lead:
        why += ' from its time on; if its time ends the interval, set stamp = "end"'
    found.guess("kind", "flow", why)


def _leave_doubtful(found: Survey, samples: Samples) -> None:
    """Show each of the reader's reminders, and leave its key open if nothing has set it."""
    for doubt in doubts(samples):
        if doubt.grave:
            continue
        if doubt.key not in (*found.keys, *found.open):
            found.leave(doubt.key, f"{samples.label}: {doubt}")
        else:
            found.doubts.append(f"{samples.label}: {doubt}")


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
