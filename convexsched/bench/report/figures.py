"""The three kinds of figure."""

import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from convexsched.bench.report import statistics
from convexsched.bench.report.canvas import STYLES, canvas, finish, marked_line, style
from convexsched.bench.report.tables import VALUE_TABLES
from convexsched.bench.report.wording import Wording
from convexsched.bench.rows import OPTIMUM, PARAMETERS
from convexsched.online import POLICIES
from convexsched.proof.goals import GOALS
from convexsched.text import si_prefix

#: The offline optimum is drawn last, thin and with small markers, and the other lines heavier.
#: So a line that coincides with it shows on both sides of it, and neither hides the other.
_ON_TOP = {"zorder": 3, "linewidth": 0.7, "markersize": 3}
_BENEATH = {"zorder": 2, "linewidth": 1.5, "markersize": 5.5}
_AXIS_CHARACTERS = 40  # that fit along the horizontal axis


def make_figures(frame: pd.DataFrame, values: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    """Each figure that these rows can fill, with a name that is safe as a file's.

    ``values`` is their table of values.
    """
    taken: set[str] = set()
    note = "" if len(frame) == frame["rows"].iloc[0] else "incomplete run"
    for title, figure in itertools.chain(
        _time_figures(frame), _profile_figure(frame), _value_figures(frame, values)
    ):
        spelt = title.replace("∞", "inf").replace("µ", "u")
        plain = unicodedata.normalize("NFKD", spelt).encode("ascii", "ignore").decode()
        stem = re.sub("[^a-z0-9]+", "-", plain.lower())[:100].strip("-")
        names = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
        taken.add(name := next(name for name in names if name not in taken))
        if note:
            figure.suptitle(note)
        yield name, figure


def _style_indices(frame: pd.DataFrame) -> dict[str, int]:
    """Each line's place among the styles. A standard policy has the same one in every suite."""
    methods = list(frame["method"].unique())
    places = {name: index for index, name in enumerate(POLICIES, 1) if name in methods}
    places[OPTIMUM] = 0
    free = (index for index in itertools.count() if index not in places.values())
    for name in methods:
        if name not in places:
            places[name] = next(free)
    return places


def _time_figures(frame: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    """A figure for each problem that has several sizes; failing that, one for all together."""
    places, wording = _style_indices(frame), Wording.of(frame)
    frame = frame[frame["size"] > 0]  # a file may have no harvests, and the axis has no zero
    parts = {
        f"time-by-size {name['problem']}": part
        for name, part in statistics.groups(frame, ["problem"])
        if part["size"].nunique() > 1
    }
    for title, part in (parts or {"time-by-size": frame}).items():
        tried = part[part["status"] != "unsupported"]
        # Times as measured: the time limit is a penalty, and would draw a false plateau.
        answered = tried["status"].isin(statistics.ANSWERED)
        if tried.loc[answered, "size"].nunique() < 2:
            continue
        points = (
            tried.assign(time=tried["run_time"].where(answered))
            .groupby(["method", "size"])["time"]
            .agg([lambda times: statistics.shifted_mean(times.dropna()), "count", "size"])
            .set_axis(["time", "answers", "runs"], axis=1)
        )
        figure, axes = canvas()
        entries = []
        for method in frame["method"].unique():
            if method in points.index and (line := points.loc[method])["answers"].any():
                short = line["answers"] < line["runs"]
                drawn = marked_line(axes, line.index, line["time"], short, style(places[method]))
                entries.append((drawn, wording.method(method)))
        axes.set(xscale="log", yscale="log", xlabel="harvests", ylabel="run time (s)")
        if (sizes := np.unique(part["size"]).astype(float))[-1] < 100 * sizes[0]:
            _label_values(axes, {size: f"{size:.9g}" for size in sizes})
        some_short = points["answers"].between(1, points["runs"] - 1).any()
        finish(figure, entries, "some runs failed" if some_short else "")
        yield title, figure


def _profile_figure(frame: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    """Dolan and Moré's performance profile."""
    ratios = statistics.time_ratios(frame)
    if ratios.empty:
        return
    methods, places = list(frame["method"].unique()), _style_indices(frame)
    wording = Wording.of(frame)
    finite = ratios.to_numpy()[np.isfinite(ratios.to_numpy())]
    end = 2 * max(finite.max(initial=1.0), 5.0)
    figure, axes = canvas()
    entries = []
    for method in sorted(ratios, key=methods.index):
        index, own = methods.index(method), np.sort(ratios[method].to_numpy())
        # Markers are staggered, so that lines which coincide can still be told apart.
        marks = end ** ((np.arange(4) + (index + 0.5) / len(methods)) / 4)
        steps = np.union1d(own[np.isfinite(own)], [1.0, *marks, end])
        shares = np.searchsorted(own, steps, side="right") / len(own)
        marked = np.searchsorted(steps, marks).tolist()
        look = style(places[method])
        line = axes.plot(steps, shares, drawstyle="steps-post", markevery=marked, **look)
        entries.append((line[0], wording.method(method)))
    axes.set(xscale="log", xlim=(1, end), ylim=(-0.04, 1.04))
    axes.set(xlabel="run time relative to the fastest method", ylabel="share of cases solved")
    finish(figure, entries)
    yield "profile", figure


def _value_figures(frame: pd.DataFrame, table: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    """The value against each parameter, with a line for each method and value of a second one."""
    goal, given = (
        frame["goal"].iloc[0],
        [key for key in statistics.parameters(frame) if key in table],
    )
    table = table.assign(row=range(len(table)), value=table[statistics.MEANS[goal]])
    # How many lines a figure has room for, if it shows a second parameter. With policies it shows
    # none: a policy at one setting could lie above the optimum at another, and seem to beat it.
    room = 0 if (frame["kind"] == "policy").any() else len(STYLES)
    wording = Wording.of(frame)
    noted = set(frame.loc[statistics.policy_notes(frame).index, "method"])
    looks = _Looks(goal, _style_indices(frame), wording, noted)
    # Papers refer to a figure by its file's name, so labels and decibels must not change that.
    plain = Wording(units={k: unit for k, unit in wording.units.items() if k not in PARAMETERS})
    for setting, part in statistics.groups(table, ["problem", "size"]):
        keys = statistics.varied(part, given)
        for key in keys:
            others = [other for other in keys if other != key]
            fits = others and part[others[0]].nunique() * part["method"].nunique() <= room
            second, rest = (others[:1], others[1:]) if fits else ([], others)
            for fixed, panel in statistics.groups(part, rest):
                if panel["value"].notna().any():
                    title = f"{VALUE_TABLES[goal]}-by-{key} {setting['problem']} {setting['size']}"
                    yield (
                        " ".join([title, *_named(fixed, plain)]),
                        _curves(panel, key, second, looks),
                    )


def _named(values: dict[str, Any], wording: Wording) -> list[str]:
    """Parameters and their values, as words for a title or a legend."""
    return [
        f"{wording.parameter(key)}{':' * wording.is_category(key)} {wording.value(key, value)}"
        for key, value in values.items()
    ]


@dataclass(frozen=True)
class _Looks:
    """What all of a suite's figures of values share."""

    goal: str
    places: dict[str, int]  #: each method's place among the styles
    wording: Wording
    noted: set[str]  #: the policies whose simulations left a note


def _parameter_axis(axes: Axes, key: str, values: list[Any], wording: Wording) -> dict[Any, float]:
    """Scale and label the horizontal axis, and return the place of each value on it."""
    unit = ""
    if wording.is_category(key):
        places = {value: float(place) for place, value in enumerate(values)}
        width = max(_AXIS_CHARACTERS // len(values), 4)
        names = [textwrap.fill(wording.value(key, x), width, max_lines=3) for x in values]
        axes.set_xticks(list(places.values()), names, parse_math=False)
        axes.set_xlim(-0.5, len(values) - 0.5)
    else:
        finite = sorted(value for value in values if value < math.inf)
        shown, unit = wording.axis(key, finite)
        places, low, high = dict(zip(finite, shown)), shown[0], shown[-1]
        ticks = {place: f"{place:.9g}" for place in shown}
        # No limit at all is drawn a step beyond the largest one.
        beyond = high + (high - low or abs(high) or 1) / 4
        if low > 0 and high >= 8 * low and not unit.startswith("dB"):
            axes.set_xscale("log")
            beyond = high * (high / low) ** 0.25
        if math.inf in values:
            places[math.inf], ticks[beyond] = beyond, "∞"
        _label_values(axes, ticks)
    name = wording.parameter(key)
    axes.set_xlabel(f"{name} ({unit})" if unit else name, parse_math=False)
    return places


def _lines(
    panel: pd.DataFrame, key: str, second: list[str]
) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """A line for each method and value of ``second``, with the setting that names it.

    The optimum does not depend on an argument of a user's method. It then gets a single line.
    """
    for name, own in statistics.groups(panel, ["method"]):
        same = (own.groupby(key)["value"].nunique(dropna=False) == 1).all()
        if same and name["method"] == OPTIMUM and len(own) < len(panel):
            yield name, own.drop_duplicates(key)
        else:
            yield from statistics.groups(own, ["method", *second])


def _curves(panel: pd.DataFrame, key: str, second: list[str], looks: _Looks) -> Figure:
    """One figure: the mean value against ``key``, with a line for each method and ``second``."""
    goal, wording = looks.goal, looks.wording
    y_factor, y_prefix = si_prefix(panel["value"].max(), GOALS[goal].unit)
    figure, axes = canvas()
    places = _parameter_axis(axes, key, list(panel[key].unique()), wording)
    entries = []
    several = panel.loc[panel["value"].notna(), "method"].nunique() > 1
    levels = pd.Index(panel[second[0]].unique() if second else [])
    for setting, line in _lines(panel, key, second):
        if line["value"].isna().all():
            continue
        line, method = line.sort_values(key, key=lambda x: x.map(places)), setting.pop("method")
        # The colour tells the method. With a second parameter, marker and dash tell its value, and
        # are the same for every method, so that a reader compares lines of the same setting.
        look = style(looks.places[method])
        if setting:
            look = {**style(levels.get_loc(setting[second[0]])), "color": look["color"]}
        if several:
            look |= _ON_TOP if method == OPTIMUM else _BENEATH
        if wording.is_category(key):
            look["linestyle"] = "none"
        x = line[key].map(places).to_numpy(float)
        y, width = line["value"].to_numpy() / y_factor, line["half_width"].to_numpy() / y_factor
        incomplete = (line["paired"] < line["instances"]).to_numpy()
        bars = {"ecolor": look["color"], "zorder": look.get("zorder", 2) - 0.1}
        axes.errorbar(x, y, width, fmt="none", lw=0.6, capsize=1.5, **bars)
        unlimited = x == places.get(math.inf)  # which is joined to nothing
        for span in (unlimited, ~unlimited):
            drawn = marked_line(axes, x[span], y[span], incomplete[span], look)
        name = wording.method(method) + " (see the table)" * (method in looks.noted)
        entries.append((drawn, ", ".join([name, *_named(setting, wording)])))

    noun = GOALS[goal].noun + " $T$" * (goal == "time")
    axes.set_ylabel(f"{noun} ({y_prefix}{GOALS[goal].unit})")
    means = panel["value"].dropna()
    if means.max() > 20 * means.min() > 0:
        axes.set_yscale("log")
    elif axes.get_ylim()[0] < 0:  # an interval on few instances reaches past zero, but no value can
        axes.set_ylim(bottom=0)
    partial = panel["value"].notna() & (panel["paired"] < panel["instances"])
    gaps = (
        "some infeasible, missed or unsolved"
        if panel["missed"].any()
        else "some infeasible or unsolved"
    )
    finish(figure, entries, gaps if partial.any() else "")
    return figure


def _label_values(axes: Axes, labelled: dict[float, str]) -> None:
    """Ticks at the values that were run, in rising order, less any that would touch a neighbour."""
    places = axes.xaxis.get_transform().transform(np.array(list(labelled)))
    per_character, reached, kept = (places[-1] - places[0]) / _AXIS_CHARACTERS, -math.inf, {}
    for place, (tick, label) in zip(places, labelled.items()):
        half = per_character * (len(label) + 1) / 2
        if place - half >= reached:
            kept[tick], reached = label, place + half
    axes.set_xticks(list(kept), list(kept.values()))
    axes.set_xticks([], minor=True)
