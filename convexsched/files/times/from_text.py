"""A column of dates as a clock, in the one order of day and month that it allows."""

import datetime as dt
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convexsched.files.content import Fault
from convexsched.files.times.clock import Clock, index_clock
from convexsched.files.times.syntax import stamp_fields

#: The fields that hold the year, month and day.
ORDERS = {
    "day-first": ("last", "middle", "first"),
    "month-first": ("last", "first", "middle"),
    "year-first": ("first", "middle", "last"),
}

Fields = dict[str, NDArray[Any]]

_IN_HEADING = {
    "year-first": r"\b(yy|aa|jj){1,2}\W?mm\W?(dd|tt|jj)\b",
    "day-first": r"\b(dd?|tt|jj)\W?mm?\W?(yy|aa|jj)",
    "month-first": r"\bmm?\W?dd?\W?yy",
}


def stamp_clock(
    cells: NDArray[Any], order: str | None, heading: str, zone: dt.tzinfo | None, fault: Fault
) -> Clock:
    """Clock times without dates count from 00:00."""
    style, fields = stamp_fields(cells, fault)
    whole = _time_of_day(fields, style.dated, fault)
    if not style.dated:
        if style.zoned:
            raise fault(0, "has an offset from UTC but no date; add the date to time_column")
        return Clock(whole + fields["fraction"])
    hints = (name for name, hint in _IN_HEADING.items() if re.search(hint, heading, re.I))
    order = order or next(hints, None)
    if style.orders:
        whole += 86400 * _ordered_days(fields, order, style.orders, fault)
    elif fields["year"].max() < 100:  # as in 24-May-13
        fields |= {"first": fields["day"], "middle": fields["month"], "last": fields["year"]}
        order = "day-first" if order == "month-first" else order
        whole += 86400 * _ordered_days(fields, order, ("day-first",), fault)
    else:
        days, valid = _days(fields["year"], fields["month"], fields["day"])
        if not valid.all():
            raise fault(int(np.argmin(valid)), "is not a date in the calendar")
        whole += 86400 * days
    if "place" in fields:
        whole -= _named_offsets(fields["place"], whole, zone, fault)
    elif style.zoned:
        offsets = fields["sign"] * (fields["zone_hour"] * 3600 + fields["zone_minute"] * 60)
        if (wrong := (fields["zone_hour"] > 14) | (fields["zone_minute"] > 59)).any():
            raise fault(int(np.argmax(wrong)), "has an offset from UTC that no zone has")
        if zone is None and (offsets == offsets[0]).all():
            zone = dt.timezone(dt.timedelta(seconds=int(offsets[0])))
        whole -= offsets
    elif zone is not None:
        import pandas as pd

        local = index_clock(pd.DatetimeIndex(whole.astype("datetime64[s]")), zone, fault)
        return Clock(local.seconds + fields["fraction"], local.anchor, True, zone)
    anchor = int(whole.min())
    return Clock((whole - anchor) + fields["fraction"], anchor, style.zoned or bool(zone), zone)


def _named_offsets(
    places: NDArray[Any], local: NDArray[Any], zone: dt.tzinfo | None, fault: Fault
) -> NDArray[np.int64]:
    """Seconds ahead of UTC. A name such as IST stands for several zones, so ``zone`` says which."""
    names, firsts, codes = np.unique(places, return_index=True, return_inverse=True)
    offsets = []
    for name, row in zip((np.base_repr(name, 36) for name in names), firsts):
        moment = np.datetime64(min(int(local[row]), 2**37), "s").item().replace(tzinfo=zone)
        readings: dict[Any, Any] = {
            each.tzname(): each for each in (moment, moment.replace(fold=1))
        }
        if isinstance(zone, dt.timezone) and len(names) == 1:
            readings[name] = moment
        if name not in readings:
            raise fault(
                int(row),
                f"is in a zone that {zone or 'its name alone'} does not give; set timezone to the "
                'place, as "Europe/Paris", or set time_format to a pattern that spells the name',
            )
        offsets.append(readings[name].utcoffset().total_seconds())
    return np.array(offsets, np.int64)[codes]


def pattern_clock(cells: NDArray[Any], pattern: str, zone: dt.tzinfo | None, fault: Fault) -> Clock:
    """The clock of texts in a `strptime` pattern."""
    import pandas as pd

    texts = pd.Series(cells, dtype=object).str.strip()
    if re.search(r"(^|[ ,;_T])%H%M$", pattern):  # as a number, 01:30 is 130
        texts = texts.str.replace(r"(?<!\d)\d{1,3}$", lambda found: found[0].zfill(4), regex=True)
    try:
        with warnings.catch_warnings(action="error", category=FutureWarning):
            dates = _parsed(texts, pattern, utc=False)
    except (ValueError, FutureWarning):  # the offsets differ, so the rows share no zone but UTC
        dates, shared = _parsed(texts, pattern, utc=True), None
    else:
        shared = dates.dt.tz
    if (wrong := dates.isna() | texts.isin(["now", "today"])).any():
        raise fault(int(np.argmax(wrong)), f"does not fit time_format {pattern!r}")
    return replace(index_clock(pd.DatetimeIndex(dates), zone, fault), zone=zone or shared)


def _parsed(texts: Any, pattern: str, *, utc: bool) -> Any:
    """strptime has no hour 24, which ends the day."""
    import pandas as pd

    dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=utc)
    if "%H" in pattern and dates.hasnans:
        midnight = pattern.replace("%H", "24").replace("%M", "00").replace("%S", "00")
        days = pd.to_datetime(texts[dates.isna()], format=midnight, errors="coerce", utc=utc)
        if not days.isna().all():
            ends = days.reindex(dates.index) + pd.Timedelta(days=1)
            dates = ends if dates.isna().all() else dates.fillna(ends)
    return dates


def _time_of_day(fields: Fields, dated: bool, fault: Fault) -> NDArray[np.int64]:
    hour, half = fields["hour"].astype(np.int64), fields.get("half")
    wrong = (fields["minute"] > 59) | (fields["second"] > 60)  # 60 is a leap second
    if half is not None:
        wrong |= (half > 0) & (hour > 12)
        hour = np.where(half > 0, hour % 12 + 12 * (half - 1), hour)
    seconds = hour * 3600 + fields["minute"] * 60 + fields["second"]
    if dated:
        wrong |= seconds > 86400  # 24:00 ends the day
    if wrong.any():
        raise fault(int(np.argmax(wrong)), "is not a time of day")
    return seconds


def _days(year: NDArray[Any], month: NDArray[Any], day: NDArray[Any]) -> tuple[Any, Any]:
    """Days from 1970, and which rows are real dates."""
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)  # as POSIX has it
    months = (year - 1970) * 12 + month - 1
    low = int(months.min())
    firsts = np.arange(low, months.max() + 2).astype("datetime64[M]").astype("datetime64[D]")
    starts = firsts.astype(np.int64)
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= np.diff(starts)[months - low])
    return starts[months - low] + day - 1, valid & (year > 999)


def _ordered_days(
    fields: Fields, stated: str | None, likely: tuple[str, ...], fault: Fault
) -> NDArray[np.int64]:
    orders = (stated,) if stated else likely
    readings = {order: _days(*(fields[name] for name in ORDERS[order])) for order in orders}
    fitting = {order: days for order, (days, valid) in readings.items() if valid.all()}
    if not fitting:
        order = max(orders, key=lambda each: int(np.argmin(readings[each][1])))
        raise fault(
            int(np.argmin(readings[order][1])),
            f"is not a {order} date, as the header, time_format or rows above call for",
        )
    if not stated and fields["last"].max() < 100:
        # Few write 24.05.13 for 2024, so that order counts only if it puts the rows closer.
        days, valid = _days(*(fields[name] for name in ORDERS["year-first"]))
        travel = [np.abs(np.diff(each)).sum() for each in (days, *fitting.values())]
        if valid.all() and travel[0] < min(travel[1:]):
            fitting["year-first"] = days
    days, *others = fitting.values()
    for other in others:
        if (differ := days != other).any():
            choices = " or ".join(f'"{order}"' for order in fitting)
            cause = f"fits more than one order, as all the dates do; set time_format = {choices}"
            raise fault(int(np.argmax(differ)), cause)
    return days
