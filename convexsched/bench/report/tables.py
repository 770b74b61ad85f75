"""Tables as Markdown, CSV and LaTeX."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from convexsched.bench.markup import csv_lines, latex_text, markdown_text
from convexsched.bench.report import statistics
from convexsched.bench.report.wording import Wording, heading
from convexsched.bench.rows import MODEL_NOTE, OPTIMUM, POLICY_NOTE
from convexsched.proof.goals import GOALS
from convexsched.text import count, si, si_prefix
from convexsched.version import FORMAT_VERSION

_TEXT = ("problem", "method")
#: The value table's name, for each goal.
VALUE_TABLES = {"time": "completion-time", "throughput": "throughput", "energy": "energy"}
_UNITS = {column: GOALS[goal].unit for goal, column in statistics.MEANS.items()}
#: Columns that print only where some line has an entry other than zero.
_RARE = (
    "suboptimal",
    "wrong",
    "failed",
    "unsupported",
    "infeasible",
    "unsolved",
    "missed",
    "solver_error",
)
#: The columns that came after the first release are last in a frame, and print after these.
_PRINTS_AFTER = {
    "missed": ("suboptimal", "infeasible"),
    "paired": ("unsolved",),
    "solver_error": ("worst_error",),
}
_LINES_PER_FLOAT = 36  # a LaTeX float cannot break across pages
_COLUMN, _PAGE = 48, 76  # the characters that fit across each, at worst
_SHRINK_TO_FIT = (  # where the document has graphicx
    r"\ifdim\wd0>\linewidth\ifdefined\resizebox\resizebox{\linewidth}{!}{\usebox0}"
    r"\else\usebox0\fi\else\usebox0\fi"
)


@dataclass(frozen=True)
class ResultTable:
    name: str
    caption: str
    frame: pd.DataFrame  #: in SI units, unrounded
    suite: str  #: makes its LaTeX label differ from those of other suites
    wording: Wording


def make_tables(frame: pd.DataFrame) -> list[ResultTable]:
    """The table of methods comes first, and the table of values last."""
    first, warning, wording = frame.iloc[0], caveats(frame), Wording.of(frame)
    suite = first["label"] or first["suite"]
    splits: dict[str, tuple[pd.DataFrame, list[str]]] = {"methods": (frame, [])}
    if len(frame[["problem", "size"]].drop_duplicates()) > 1:
        splits["methods-by-size"] = (frame, ["problem", "size"])
    for key in statistics.varied(frame, statistics.parameters(frame)):
        stem = f"methods-by-{re.sub('[^A-Za-z0-9]', '-', key)[:100]}"
        names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        splits[next(x for x in names if x not in splits)] = (frame[frame[key].notna()], [key])
    tables = []
    for name, (part, keys) in splits.items():
        scores = statistics.method_table(part, keys)
        caption = _method_caption(part, _printed(scores), wording) + warning
        tables.append(ResultTable(name, caption, scores, suite, wording))
    name, values = VALUE_TABLES[first["goal"]], statistics.value_table(frame)
    caption = _value_caption(frame, values, wording) + warning
    return [*tables, ResultTable(name, caption, values, suite, wording)]


def _method_caption(frame: pd.DataFrame, printed: list[str], wording: Wording) -> str:
    first, text = frame.iloc[0], "Methods compared. "
    mean = f"a geometric mean shifted by {si(statistics.SHIFT, 's')}"
    if frame["heuristic"].all():
        text += "Error is the distance from the offline optimum. "
        return f"{text}Time is as measured, as {mean}.{_notes_caption(frame, wording)}"
    text += (
        f"Success is a schedule verified optimal to {first['rtol']:g}, or a proved infeasibility. "
        f"Time is {mean}, in which a run without success counts as the time limit of "
        f"{si(first['time_limit'], 's')}."
    )
    if "speed_up" in printed:
        text += f" Speed-up is over {wording.method(first['method'])}."
    if ours := list(map(wording.method, frame.loc[frame["ours"], "method"].unique())):
        who = "Each time" if frame["ours"].all() else f"The time of {_joined(ours)}"
        text += f" {who} includes the certificate of optimality."
    if not (frame["ours"] | (frame["kind"] == "policy")).all():
        text += f" {'The other times' if ours else 'The times'} do not include verification."
    if (frame["status"] == "unsupported").any():
        text += " Instances that a method does not support are not counted as runs."
        if "speed_up" in printed:
            text += " A speed-up uses the instances that both methods support."
    if solvers := (frame["ours"] & (frame["solver"] != "")).any():
        text += " The worst errors of the convex methods are after their own repair and polish."
    if solvers and "solver_error" in printed:
        text += " The solver's error is the worst error of its optimal value before those steps."
    elif "solver_error" in printed:
        text += " The solver's error is the worst error of its optimal value, before any repair."
    if frame["heuristic"].any():
        text += " Policies and heuristics have no success rate, and their times are as measured."
    return text + _notes_caption(frame, wording)


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _value_caption(frame: pd.DataFrame, values: pd.DataFrame, wording: Wording) -> str:
    goal = frame["goal"].iloc[0]
    noun = GOALS[goal].noun + " T" * (goal == "time")
    interval = f", with its {statistics.CONFIDENCE:.0%} confidence interval,"
    text = f"Mean {noun}{interval * bool(values['half_width'].notna().any())} over the "
    if frame["ours"].all():
        return f"{text}instances that are neither infeasible nor unsolved."
    text += (
        "instances on which all the methods compared have a result (paired). A ratio is the "
        "factor by which a run is worse than the offline optimum of the same instance. Time is the "
        "measured run time."
    )
    return text + _model_caption(frame, wording) + _notes_caption(frame, wording)


def _model_caption(frame: pd.DataFrame, wording: Wording) -> str:
    """What the policy "optimal" is the best for, which its rows tell."""
    messages = frame.loc[frame["method"] == "optimal", "message"]
    models = (text.partition(MODEL_NOTE)[2] for text in messages if MODEL_NOTE in text)
    if not (notes := dict.fromkeys(text.partition(f". {POLICY_NOTE}")[0] for text in models)):
        return ""
    label = wording.labels.get("optimal")
    subject = (
        f"The policy {label} is the best causal one" if label else "The best causal policy is that"
    )
    return f" {subject} for {', or for '.join(notes)}."


def _notes_caption(frame: pd.DataFrame, wording: Wording) -> str:
    """For each policy whose simulations left notes, how many did, and the first note."""
    notes, text = statistics.policy_notes(frame), ""
    for method, own in notes.groupby(frame["method"], sort=False):
        runs = count(int((frame["method"] == method).sum()), "run")
        text += (
            f" The policy {wording.method(method)} has a note on {len(own):,} of {runs}"
            f"{', such as' * (own.nunique() > 1)}: {own.iloc[0].rstrip('.')}."
        )
    return text


def caveats(frame: pd.DataFrame) -> str:
    """What a reader must know of these rows, to follow a caption."""
    text = ""
    if len(frame) < (total := frame["rows"].iloc[0]):
        text += f" Incomplete: only {len(frame):,} of the suite's {total:,} rows."
    if (kinds := frame["environment"].nunique()) > 1:
        text += f" The rows come from {kinds} environments that differ in CPU or versions."
    return text


def cells(table: ResultTable) -> list[list[str]]:
    """The header and the lines, rounded for print."""
    keys, frame, wording = _printed(table.frame), table.frame, table.wording
    # Whatever stands before the method is the setting, which a parameter of the user's can be.
    given = set(frame.columns[: frame.columns.get_loc("method")]) - {"problem", "size"}

    def cell(key: str, line: dict[str, Any]) -> str:
        if key == "method":
            return wording.method(line[key])
        return wording.value(key, line[key]) if key in given else _cell(key, line)

    head = [wording.parameter(key) if key in given else heading(key) for key in keys]
    return [head, *([cell(key, line) for key in keys] for line in frame.to_dict("records"))]


def _text_columns(table: ResultTable) -> list[bool]:
    """For each printed column, whether it holds text and not numbers."""
    return [key in _TEXT or table.wording.is_category(key) for key in _printed(table.frame)]


def _printed(frame: pd.DataFrame) -> list[str]:
    """The columns to print, in order, without those that would tell nothing."""
    keys = [key for key in frame if key not in _PRINTS_AFTER]
    for key, places in _PRINTS_AFTER.items():
        if key in frame:
            keys.insert(next(keys.index(other) for other in places if other in keys) + 1, key)
    hidden = {"half_width", *(key for key in _RARE if key in frame and not frame[key].any())}
    hidden |= {key for key in frame if frame[key].isna().all()}
    if "speed_up" in frame and frame.loc[frame["speed_up"].notna(), "method"].nunique() < 2:
        hidden.add("speed_up")  # the first method's over itself
    if "paired" in frame:
        if (frame["paired"] == frame["instances"] - frame["infeasible"]).all():
            hidden.add("paired")
        if (frame["method"] == OPTIMUM).all():
            hidden.add("paired")
        if frame.loc[frame["method"] != OPTIMUM, "mean_ratio"].isna().all():
            hidden |= {"mean_ratio", "worst_ratio"}  # the optimum's over itself
    return [key for key in keys if key not in hidden]


def _cell(key: str, line: dict[str, Any]) -> str:
    value = line[key]
    if key in _TEXT:
        return value
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞"
    if key == "success_rate":  # 100% means all, and 0% none
        return f"{value:.0%}" if value in (0, 1) else f"{min(max(value, 0.001), 0.999):.1%}"
    if key in ("worst_error", "solver_error"):
        return f"{value:.1e}" if value else "0"
    if key in ("mean_ratio", "worst_ratio"):
        return f"{value:.3f}" if value < 1000 else f"{value:.1e}"
    if key == "time":
        return si(value, "s", 3) if value < 999 else f"{value:,.0f} s"
    if key == "speed_up":
        return f"{value:.3g}" if value < 999 else f"{float(f'{value:.3g}'):,.0f}"
    if key in _UNITS:
        return _interval(value, line["half_width"], _UNITS[key])
    return f"{value:,}"


def _interval(mean: float, width: float, unit: str) -> str:
    """The mean to the second digit of its uncertainty."""
    if not width > 1e-7 * mean:
        return si(mean, unit, 13 if unit == "s" and mean > 1e8 else 7)  # a calendar's clock
    factor, prefix = si_prefix(mean, unit)
    decimals = max(1 - math.floor(math.log10(width / factor)), 0)
    return f"{mean / factor:,.{decimals}f} ± {width / factor:,.{decimals}f} {prefix}{unit}"


def as_csv(table: ResultTable) -> str:
    frame = table.frame.assign(format_version=FORMAT_VERSION).astype(object)
    return csv_lines([frame.columns, *frame.where(frame.notna(), None).itertuples(index=False)])


def as_markdown(table: ResultTable) -> str:
    head, *body = ([markdown_text(cell) for cell in line] for line in cells(table))
    rule = [":--" if is_text else "--:" for is_text in _text_columns(table)]
    grid = "".join(f"| {' | '.join(line)} |\n" for line in (head, rule, *body))
    return f"<!-- format_version {FORMAT_VERSION} -->\n\n{grid}\n{markdown_text(table.caption)}\n"


def as_latex(table: ResultTable) -> str:
    lines = cells(table)
    head, *body = lines
    # Two words of a header go on two lines.
    width = sum(
        max(*map(len, name.split()), *map(len, column)) + 2 for name, *column in zip(*lines)
    )
    kind = "table" if width <= _COLUMN else "table*"
    label, floats = f"tab:{table.suite}:{table.name}", []
    for first in range(0, len(body), _LINES_PER_FLOAT):
        part = body[first : first + _LINES_PER_FLOAT]
        grid = "\n".join(_tabular(head, part, _text_columns(table)))
        caption = f"\\caption{{{_latex_number(table.caption)}}}\n\\label{{{label}}}"
        if first:
            caption = f"\\caption{{Table~\\ref{{{label}}}, continued.}}"
        size = "footnotesize" if width <= _PAGE else "scriptsize"
        floats.append(
            f"\\begin{{{kind}}}\n\\centering\n{caption}\n"
            f"\\smallskip\\{size}\\setlength{{\\tabcolsep}}{{3pt}}\n"
            f"\\sbox0{{%\n{grid}}}\n{_SHRINK_TO_FIT}\n\\end{{{kind}}}\n"
        )
    return f"% format_version {FORMAT_VERSION}; needs \\usepackage{{booktabs}}\n" + "\n".join(
        floats
    )


def _tabular(head: list[str], body: list[list[str]], is_text: list[bool]) -> Iterator[str]:
    def line(texts: Any) -> str:
        return " & ".join(texts) + r" \\"

    yield f"\\begin{{tabular}}{{@{{}}{''.join('l' if text else 'r' for text in is_text)}@{{}}}}"
    yield r"\toprule"
    upper, _, lower = zip(*(name.rpartition(" ") for name in head))
    if any(upper):
        yield line(map(latex_text, upper))
    yield line("$T$" if word == "T" else latex_text(word) for word in lower)
    yield r"\midrule"
    for texts in body:
        yield line((latex_text if x else _latex_number)(t) for x, t in zip(is_text, texts))
    yield r"\bottomrule"
    yield r"\end{tabular}"


def _latex_number(text: str) -> str:
    return re.sub(
        r"([\d.]+)e([+-]\d+)",
        lambda found: f"${found[1]} \\times 10^{{{int(found[2])}}}$".replace("$1 \\times ", "$"),
        latex_text(text),
    )


WRITERS: dict[str, Callable[[ResultTable], str]] = {
    "md": as_markdown,
    "csv": as_csv,
    "tex": as_latex,
}
