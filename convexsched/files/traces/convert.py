"""A window of a trace as arrivals, a flow or gains, with a summary of what was read."""

from dataclasses import replace

import numpy as np

from convexsched.errors import InvalidProblemError
from convexsched.files.tables.boundaries import Indices
from convexsched.files.traces.doubts import doubts
from convexsched.files.traces.options import Options
from convexsched.files.traces.samples import rises, screened
from convexsched.files.traces.spans import (
    Spans,
    Window,
    between_readings,
    held_spans,
    instants,
    spacing,
)
from convexsched.model.arrivals import Arrivals, Flow
from convexsched.model.numerics import Array
from convexsched.model.validation import LARGEST
from convexsched.text import UNITS, count, seconds, si

_LONG = 1.5  # usual spans. One that hides a missing row is 2, give or take the clock's jitter


def to_arrivals(window: Window) -> Arrivals | Flow:
    """Amounts, rises of a total or lumps of a rate; or a flow, if that is the trace's kind."""
    options = window.samples.options
    if options.kind == "flow":
        times, powers, source = to_steps(window)
        return Flow(times, powers, options.initial or 0.0, source=source)
    if options.held:
        rows, _, times, lengths, gaps, _ = held_spans(window)
        amounts, notes = _values(window, rows, lengths, gaps)
        del lengths  # before Arrivals copies the rest
    else:
        rows, times = instants(window)
        if options.kind == "total":
            samples, first = rises(window.samples)
            window = replace(window, samples=samples)
            rows, times = rows[rows != first], times[rows != first]
        amounts, notes = _values(window, rows)
    source = _summary(window, rows, times, float(amounts.sum()), notes)
    return Arrivals(times, amounts, source=source, sampled=options.held)


def to_steps(window: Window) -> tuple[Array, Array, str]:
    """n + 1 times, the n values that hold between them, and the summary. A gap holds zero."""
    if window.samples.options.cumulative:
        window = between_readings(window)
    rows, starts, ends, lengths, gaps, uncut = spans = held_spans(window)
    values, notes = _values(window, rows, 1.0 if uncut is None else 1 / uncut, gaps)
    notes = on_pauses(window.samples.options, spans) + notes
    if window.samples.options.cumulative:
        notes.insert(0, "each rise spread over the time since the reading before")
    elif uncut is not None:
        notes.insert(0, "each row's energy spread over its span")
    holes = np.flatnonzero(starts[1:] > ends[:-1]) + 1
    times = np.append(np.insert(starts, holes, ends[holes - 1]), ends[-1])
    total = None if window.samples.quantity == "gain" else float(values @ lengths)
    return times, np.insert(values, holes, 0.0), _summary(window, rows, times, total, notes)


def on_pauses(options: Options, spans: Spans) -> list[str]:
    """A note on spans that are long but too short to count as gaps. They may hide lost rows.

    That matters for metered energy, and whenever gaps are meant to count as zero.
    """
    matters = spans.uncut is not None or options.missing == "zero"
    if not matters or options.max_gap or options.cumulative:
        return []
    lengths = spans.lengths if spans.uncut is None else spans.uncut
    usual = spacing(lengths)[0]
    if not (long := int(np.sum(lengths > _LONG * usual))):
        return []
    return [
        f"{count(long, 'span')} longer than the usual {seconds(usual)} (if rows are missing, "
        f'set max_gap = "{_LONG * usual:.6g} s" and missing = "zero")'
    ]


def _values(
    window: Window, rows: Indices, factors: Array | float = 1.0, gaps: int = 0
) -> tuple[Array, list[str]]:
    samples, clock = window.samples, window.samples.clock
    if not len(rows):
        ends = (float(clock.seconds.min()), float(clock.seconds.max()))
        first, last = (seconds(end) if clock.anchor is None else clock.date(end) for end in ends)
        raise InvalidProblemError(
            f"{samples.label}: no rows in the window that start and duration give; "
            f"the trace runs from {first} to {last}"
        )
    values, notes = screened(samples, rows)
    notes += samples.notes
    for doubt in doubts(samples):
        if not doubt.grave:
            notes.append(str(doubt))
        elif doubt.row is None or doubt.row in rows:
            raise doubt.error(samples)
    with np.errstate(over="ignore"):
        values *= factors
    if not (fits := values <= LARGEST).all():
        cause = f"gives more than {LARGEST:g}; check unit and scale"
        raise samples.value_fault(int(rows[np.argmin(fits)]), cause)
    return values, [f"{count(gaps, 'gap')} taken as zero"] * bool(gaps) + notes


def _summary(
    window: Window, rows: Indices, times: Array, total: float | None, notes: list[str]
) -> str:
    samples, clock = window.samples, window.samples.clock
    size = count(len(clock.seconds), "row")
    if len(rows) + (samples.options.kind == "total") < len(clock.seconds):
        size = f"{len(rows):,} of {size}"
    size += f" {samples.timescale}" * bool(samples.timescale)
    span = f"from {si(times.min(), 's', 10)} to {si(times.max(), 's', 10)}"
    if clock.anchor is not None or window.zero:
        span += (
            f" after {seconds(window.zero) if clock.anchor is None else clock.date(window.zero)}"
        )
    parts, symbol = [size, span], UNITS.get(samples.quantity)
    if total is not None:
        parts.append(f"total {si(total, symbol) if symbol else f'{total:g}'}")
    if samples.skipped:
        parts.append(f"{count(samples.skipped, 'row')} with no value skipped")
    return f"{samples.label}: " + ", ".join(parts + notes)
