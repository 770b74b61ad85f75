"""A column of numbers as a clock."""

import datetime as dt

import numpy as np

from convexsched.files.content import Fault
from convexsched.files.times.clock import UNIX_RANGE, Clock, index_clock
from convexsched.files.units import Unit
from convexsched.model.numerics import Array

_SERIAL_1970 = 25569
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def number_clock(
    numbers: Array, unit: Unit | None, form: str | None, zone: dt.tzinfo | None, fault: Fault
) -> Clock:
    """Seconds from time zero, Unix time, or a spreadsheet's dates. ``form`` is time_format."""
    if not (finite := np.isfinite(numbers)).all():
        raise fault(int(np.argmin(finite)), "gives no time; mend the row, or start it with #")
    seconds = (unit or Unit()).to_si(numbers)
    if (far := np.abs(seconds) > (2e11 if form == "unix" else 1e100)).any():
        raise fault(int(np.argmax(far)), "is too late a time; check time_unit")
    if _is_serial(numbers, unit, form, fault):
        import pandas as pd

        ticks = np.round((numbers - _SERIAL_1970) * 86400e3).astype(np.int64).view("datetime64[ms]")
        return index_clock(pd.DatetimeIndex(ticks), zone, fault)
    if not _is_unix(numbers, seconds, form, fault):
        return Clock(seconds)
    anchor = int(seconds.min())
    # A float this large is off by up to 0.2 µs, which rounding takes out again.
    return Clock(np.round(seconds - anchor, 6), anchor, True, zone)


def _is_serial(numbers: Array, unit: Unit | None, form: str | None, fault: Fault) -> bool:
    """Whether these are a spreadsheet's days since 1899, as a date shows without its format."""
    if form == "spreadsheet" and (wrong := (numbers < 0) | (numbers > 1e5)).any():
        raise fault(int(np.argmax(wrong)), "is out of range for a spreadsheet's date")
    unstated = not form and not unit
    if unstated and len(numbers) > 1 and numbers.min() > 32000 and numbers.max() < 55000:
        steps = np.abs(np.diff(numbers))
        if (steps % 1).any() or np.median(steps) <= 1:
            cause = (
                'may be a date that lost its format; set time_format = "spreadsheet" or "elapsed"'
            )
            raise fault(0, cause)
    return form == "spreadsheet"


def _is_unix(numbers: Array, seconds: Array, form: str | None, fault: Fault) -> bool:
    if form:
        return form == "unix"
    low, high = seconds.min(), seconds.max()
    settle = 'set time_format = "unix", or "elapsed" for seconds from time zero'
    if pattern := compact_pattern(numbers):
        raise fault(0, f'may be a date; set time_format = "{pattern}", or "unix" or "elapsed"')
    if UNIX_RANGE[0] <= low and high < UNIX_RANGE[1]:
        return True
    for symbol, ticks in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if UNIX_RANGE[0] <= numbers.max() / ticks < UNIX_RANGE[1] and high >= UNIX_RANGE[1]:
            cause = f'looks like Unix time in {symbol}; set time_unit = "{symbol}", or else '
            raise fault(int(np.argmax(numbers)), cause + 'time_format = "elapsed"')
    if low >= 1e8 or UNIX_RANGE[0] <= high < UNIX_RANGE[1]:
        cause = f"may be Unix time, but the earliest time is before 2001 or after 2128; {settle}"
        raise fault(int(np.argmax(seconds)), cause)
    return False


def compact_pattern(numbers: Array) -> str | None:
    """The pattern of numbers such as 202406011200, if all are of that kind."""
    digits = len(f"{numbers[0]:.0f}")
    if digits not in _COMPACT or (numbers != np.round(numbers)).any():
        return None
    rest, day = np.divmod(numbers // 10 ** (digits - 8), 100)
    year, month = np.divmod(rest, 100)
    fits = (year >= 1980) & (year < 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return _COMPACT[digits] if fits.all() else None
