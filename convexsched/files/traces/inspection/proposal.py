"""The keys that a file's headings and first rows suggest.

The reader itself never guesses a column or a kind. Here a key with no safe guess is left open, so
that the table does not solve as it stands.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from convexsched.files.tables.headings import LIGHT, counted_unit, matches, spelled
from convexsched.files.tables.table import Table
from convexsched.files.tables.words import says
from convexsched.files.times.from_numbers import compact_pattern
from convexsched.files.traces.inspection.columns import Column, bases, likely_times, likely_values
from convexsched.files.traces.options import GAIN_KEYS, KEYS, OPEN
from convexsched.files.traces.samples import Samples
from convexsched.files.traces.time_columns import counts_to_24

STAND_IN = "scale is a stand-in; set it to your cell's area times its efficiency"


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


def choose_keys(found: Survey, given: dict[str, Any], data: bool, gains: bool) -> None:
    """Choose the section, and each key that was not ``given``."""
    if found.table and "step" not in given:
        _choose_times(found, found.table, given)
    if "column" not in given and "amount" not in given:
        best = _choose_values(found, data, gains)
    else:
        named = found.named("column")
        best = _product(named) if given.get("combine") == "product" else named[:1]
    chosen = best[:1] if "column" in found.keys else []
    column = chosen[0] if chosen else Column(0, "")
    stated = bases(given.get("unit") or column.unit)
    channel = bool(best) and all(each.is_channel for each in best)
    if gains or (channel and not data and set(given) <= set(GAIN_KEYS)):
        found.section = "fading"
        _choose_gain_keys(found, column)
    else:
        packets = "amount" in given or (bool(best) and all(each.is_data for each in best))
        if data or "[data]" in stated or (not stated and packets):
            found.section = "data"
        _choose_units(found, column)


def _product(factors: list[Column]) -> list[Column]:
    """A column that stands for the product of these, if each of them states its unit."""
    if not (factors and all(bases(column.unit) for column in factors)):
        return []
    unit = "*".join(spelled(column.unit) for column in factors)
    return [Column(0, "", "numbers", unit)]


def _choose_times(found: Survey, table: Table, given: dict[str, Any]) -> None:
    if "time_column" not in given:
        guess, doubt = likely_times(found.columns)
        if not guess:
            found.leave("time_column", doubt)
            return
        if guess[-1].holds == "times" or guess[-1].half:
            guess += [column for column in found.columns if says(column.name, "subsecond")][:1]
        found.choose("time_column", guess)
        found.doubts += [doubt] * bool(doubt)
    chosen = found.named("time_column")
    hours = len(chosen) > 1 and counts_to_24(table, [column.position - 1 for column in chosen])
    if any(says(column.name, "end") for column in chosen):
        found.keys.setdefault("stamp", "end")
    elif hours and "stamp" not in found.open:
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


def _choose_values(found: Survey, data: bool, gains: bool) -> list[Column]:
    """Returns the likeliest columns, even if none is chosen."""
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
    return best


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
    counted = (
        counted_unit(found.table.unit(column.position - 1)) if found.table and column.name else ""
    )
    if found.table and {"[energy]", "[data]"} & set(bases(column.unit)):
        keys.setdefault("unit", spelled(column.unit))
    elif "[energy]" in bases(counted):
        found.guess("unit", counted, f"the values are taken to count in steps of {counted}")
    elif says(column.name, "irradiance") and not bases(column.unit) and "scale" not in keys:
        why = "the values have no unit; W/m^2 is a guess for samples of power, and sums are Wh/m^2"
        found.guess("unit", "W/m^2", why)
    stated = bases(keys.get("unit", column.unit))
    light = re.fullmatch(LIGHT, column.unit, re.I)
    if stated.get("[time]") == -1 or light or (not stated and says(column.name, "power")):
        keys.setdefault("kind", "flow" if energy else "rate")
    if stated.get("[length]") == -2:
        found.guess("scale", "1 cm^2", STAND_IN)
    if "column" in keys and not stated and not light and "scale" not in keys:
        if column.name.lower() == "amount" or not column.name:  # as our own tables are written
            assumed = "joules or watts; for packets give --data" if energy else "bits"
            found.doubts.append(f"the values have no unit, so they are read as {assumed}")
        elif "unit" not in keys:
            found.leave("unit", f'the values have no unit; set one, as "{"mJ" if energy else "B"}"')
