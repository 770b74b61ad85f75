"""Quantities such as "10 mJ" and "-90 dBm", as floats in SI units."""

import datetime as dt
import functools
import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.model.validation import is_number

#: Each dimension's SI unit, and what to offer in a message.
DIMENSIONS = {
    "time": ("s", "s, ms, min, h or d"),
    "energy": ("J", "J, mJ, µJ or Wh"),
    "power": ("W", "W, mW or dBm"),
    "data": ("bit", "bit, kbit, Mbit, byte or KiB"),
    "data rate": ("bit/s", "bit/s, kbps or byte/s"),
    "frequency": ("Hz", "Hz, kHz or MHz"),
    "power density": ("W/Hz", "W/Hz or dBm/Hz"),
    "ratio": ("", "dB, or a plain ratio"),
}

# Pint's own list has no dimension for bits, and reads "Mb" as megabarns.
_DEFINITIONS = """
femto- = 1e-15 = f-
pico- = 1e-12 = p-
nano- = 1e-9 = n-
micro- = 1e-6 = μ- = u-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
kilo- = 1e3 = k-
mega- = 1e6 = M-
giga- = 1e9 = G-
tera- = 1e12 = T-
kibi- = 2**10 = Ki-
mebi- = 2**20 = Mi-
gibi- = 2**30 = Gi-
second = [time] = s = sec
joule = [energy] = J = Ws
bit = [data] = b
meter = [length] = m = metre
volt = [voltage] = V
minute = 60 * second = min
hour = 3600 * second = h = hr
day = 86400 * second = d
week = 7 * day
hertz = 1 / second = Hz
watt = joule / second = W
watt_hour = watt * hour = Wh = Whr
ampere = watt / volt = A
ampere_hour = ampere * hour = Ah
byte = 8 * bit = B = octet
bps = bit / second
percent = 0.01
"""
_DECIBELS = {"dB": "1", "dBm": "mW", "dBmW": "mW", "dBW": "W"}
_QUANTITY = re.compile(r"([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?))\s*(.*)", re.I)
_TERM = r"[^\W\d]+(?:\^-?\d)?"
_PRODUCT = re.compile(rf"(?:1|{_TERM})(?:(?: ?[*/] ?| ){_TERM}){{0,8}}")


@dataclass(frozen=True)
class Unit:
    """A factor to SI, and the powers of the base dimensions."""

    factor: float = 1.0
    powers: frozenset[tuple[str, int]] = frozenset()
    decibels: bool = False

    def to_si(self, values: Any) -> Any:
        with np.errstate(over="ignore"):
            linear = np.power(10.0, values / 10) if self.decibels else values
            inverse = float(f"{1 / self.factor:.15g}") if self.factor else math.inf
            # 9 / 1000 is the float 0.009, and 9 * 0.001 is not.
            return linear / inverse if inverse.is_integer() else linear * self.factor

    def times(self, other: "Unit") -> "Unit":
        powers = dict(self.powers)
        for base, power in other.powers:
            powers[base] = powers.get(base, 0) + power
        kept = frozenset(item for item in powers.items() if item[1])
        return Unit(self.factor * other.factor, kept, self.decibels)


def parse_quantity(value: object, dimension: str, where: str) -> float:
    """A number, or a text such as ``"10 mJ"``, in SI units.

    Parameters
    ----------
    value
        A plain number is in SI units already. Its sign and size are for the caller to check.
    dimension
        "time", "energy", "power", "data", "data rate", "frequency", "power density" or "ratio".
    where
        The flag or key, for messages.
    """
    number, unit = split_quantity(value, where)
    return float(parse_unit(unit, dimension, where).to_si(number)) if unit else number


def split_quantity(value: Any, where: str) -> tuple[float, str]:
    """The number and the unit's text, which may be empty."""
    if isinstance(value, dt.timedelta | np.timedelta64):
        return float(np.timedelta64(value) / np.timedelta64(1, "s")), "s"
    if is_number(value) and value == value:
        try:
            return float(value), ""
        except OverflowError:
            raise InvalidProblemError(f"{where} is too large a number") from None
    found = _QUANTITY.fullmatch(value.replace("−", "-").strip()) if isinstance(value, str) else None
    if not found:
        raise InvalidProblemError(
            f"{where} is {value!r:.60}; expected a number, or a number and its unit in one text"
        )
    if re.match(r"[\d,.':]", found[2]):
        advice = "with a decimal point and no separators"
        if found[2].startswith(":"):
            advice = 'not a clock time: a duration such as "90 min" or "8.5 h"'
        raise InvalidProblemError(f"{where} is {value!r}; write one number, {advice}")
    return float(found[1]), found[2]


def parse_unit(text: object, dimension: str, where: str) -> Unit:
    """The unit that ``text`` names, which must have this dimension."""
    examples = DIMENSIONS[dimension][1]
    unit = any_unit(text, where, examples)
    if unit.powers != si_unit(dimension).powers:
        if "Ah" in str(text):
            examples += '; for a charge give the voltage too: 2 mAh at 3.3 V is "6.6 mAh*V"'
        elif dimension == "power" and unit.powers == any_unit("A", where, examples).powers:
            examples += '; multiply a current by the supply voltage: 2 mA at 3.3 V is "6.6 mW"'
        raise InvalidProblemError(f"{where}: {text!r} is not a unit of {dimension}; use {examples}")
    return unit


def any_unit(text: object, where: str, examples: str) -> Unit:
    unit = lookup(text) if isinstance(text, str) else None
    if unit is None:
        raise InvalidProblemError(
            f"{where}: unknown unit {text!r}; use {examples} (upper and lower case differ)"
        )
    return unit


def si_unit(dimension: str) -> Unit:
    return any_unit(DIMENSIONS[dimension][0] or "1", dimension, "")


@functools.lru_cache(maxsize=256)
def lookup(text: str) -> Unit | None:
    """The unit that ``text`` names, if there is one."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("**", "^")
    text = re.sub(r"\s+", " ", text).replace("·", "*").replace("%", "percent")
    text = re.sub(r"(?<=[a-zA-Z])(-?\d)\b", r"^\1", text)  # W/m2, W m-2
    text = re.sub(r"/(c?m)\*\1$", r"/\1^2", text)  # MJ/m*m
    first = re.split(r"[ */]", text)[0]
    if decibels := first in _DECIBELS:
        text = _DECIBELS[first] + text[len(first) :]
    if not _PRODUCT.fullmatch(text):  # Pint would evaluate any arithmetic
        return None
    registry = _registry()
    try:
        named = registry.parse_units(text)
        factor = float(registry.Quantity(1.0, named).to_root_units().magnitude)
    except Exception:  # Pint's parser raises errors of many unrelated types
        return None
    if re.search(r"(femto|pico|nano|micro|milli|centi)(bit|byte|bps)", f"{named:D}"):
        return None  # "mb" is a slip for "Mb" or "MB"
    if not 0 < factor < math.inf:
        return None
    return Unit(float(f"{factor:.15g}"), frozenset(named.dimensionality.items()), decibels)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(_DEFINITIONS.splitlines())
