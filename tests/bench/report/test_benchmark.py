import csv
import math
import shutil
import subprocess

import matplotlib
import pytest

from convexsched import InvalidProblemError
from convexsched.bench import report_rows
from convexsched.bench.report import canvas, figures, statistics, tables
from convexsched.bench.rows import as_cell
from convexsched.plots.style import OFFLINE

NAME = r"=a_b 5% & $\x$ #{~^} <i>|[*] -- é λ 日 ../x"


@pytest.fixture
def awkward(rows_file):
    return rows_file(
        *(
            {"problem": NAME, "method": method, "peak_power": peak, "seed": seed, "repeat": seed}
            for peak in (1e-3, math.inf)
            for seed in range(2)
            for method in ("_mine:a_b", "[x")
        )
    )


def test_names_stay_text_in_every_format(awkward, tmp_path):
    done = report_rows(awkward, tmp_path / "out")
    assert {path.parent.name for path in done.files} == {"tables", "figures"}
    assert set(done.rows["problem"]) == {NAME}
    folder = done.folder / "tables"
    with open(folder / "completion-time.csv", encoding="utf-8") as file:
        line = next(csv.DictReader(file))
    assert (line["problem"], line["format_version"]) == (f"'{NAME}", "1")
    markdown = (folder / "completion-time.md").read_text(encoding="utf-8")
    assert r"| =a\_b 5% \& \$\\x\$ #{\~^} \<i\>\|\[\*\] --" in markdown
    latex = (folder / "completion-time.tex").read_text(encoding="ascii")
    assert r"=a\_b 5\% \& \$\textbackslash{}x\$ \#\{" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.usefixtures("blank_figures")
def test_latex_compiles_and_long_tables_fit_the_page(rows_file, tmp_path):
    given = ({"problem": "[" + NAME, "size": size, "error": 1e-9} for size in range(1, 81))
    done = report_rows(rows_file(*given), tmp_path / "out")
    inputs = "".join(f"\\input{{out/tables/{name}}}" for name in done.tables)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}" + inputs + r"\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Float too large" not in run.stdout


def test_the_same_rows_give_the_same_bytes_whatever_the_users_settings(awkward, tmp_path):
    first = report_rows(awkward, tmp_path / "a")
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        second = report_rows(first.folder, tmp_path / "b")
    assert [p.read_bytes() for p in first.files] == [p.read_bytes() for p in second.files]


def drawn(rows):
    frame = statistics.annotate(statistics.raw_frame(rows))
    with canvas.house_style():
        return dict(figures.make_figures(frame, statistics.value_table(frame)))


def test_figures_show_measured_values_and_mark_gaps(make_rows):
    lost = {"status": "timeout", "run_time": None, "value": None}
    made = drawn(
        make_rows(
            {"method": "_m:f", "load": 1.0, "run_time": 0.5, "value": 2.0},
            {"method": "_m:f", "load": 2.0, "run_time": 0.5, "value": 3.0},
            {"method": "_m:f", "load": 1.0, "size": 20, "run_time": 2.0},
            {"method": "_m:f", "load": 2.0, "size": 20, **lost},
        )
    )
    times = made["time-by-size-poisson"]
    line, hollow = times.axes[0].lines
    assert line.get_ydata() == pytest.approx([0.5, 2.0])
    assert list(hollow.get_xdata()) == [20]
    assert [t.get_text() for t in times.legends[0].get_texts()] == ["_m:f", "some runs failed"]
    assert made["profile"].axes[0].lines[0].get_ydata()[-1] == 0.75
    lines = made["completion-time-by-load-poisson-10"].axes[0].lines
    assert [[1, 2], [2, 3]] in [line.get_xydata().tolist() for line in lines]


def test_names_that_differ_only_in_case_get_their_own_files(make_rows):
    made = drawn(make_rows(*({"problem": p, "size": n} for p in "Aa" for n in (1, 2))))
    assert list(made) == ["time-by-size-a", "time-by-size-a-2", "profile"]


def test_a_problem_without_harvests_has_no_place_on_the_size_axis(make_rows):
    assert list(drawn(make_rows({"size": 0}))) == ["profile"]


@pytest.mark.parametrize("status", ["crashed", "unsupported"])
def test_rows_without_one_success_still_make_tables(rows_file, tmp_path, status):
    empty = dict.fromkeys(("run_time", "value", "bound", "error"))
    given = ({"status": status, "load": load, **empty} for load in (1.0, 2.0))
    done = report_rows(rows_file(*given), tmp_path / "out")
    assert done.tables["completion-time"]["unsolved"].tolist() == [1, 1]
    assert f"2 rows: 2 {status}" in repr(done)


@pytest.mark.usefixtures("blank_figures")
def test_captions_own_up_to_missing_rows_and_mixed_machines(rows_file, tmp_path):
    path = rows_file({"rows": 3}, {"rows": 3, "repeat": 1, "environment": "there"})
    text = repr(report_rows(path, tmp_path / "out"))
    assert "only 2 of the suite's 3 rows" in text and "2 environments" in text


def test_one_failure_in_thousands_is_not_rounded_away(make_rows):
    rows = make_rows(*({"repeat": n} for n in range(4000)), {"repeat": 4000, "status": "wrong"})
    table = tables.make_tables(statistics.annotate(statistics.raw_frame(rows)))[0]
    assert "99.9%" in tables.cells(table)[1]


def tables_of(rows):
    return tables.make_tables(statistics.annotate(statistics.raw_frame(rows)))


def test_the_solvers_own_error_stands_beside_ours(make_rows):
    given = {"method": "newton", "solver": "SCS", "error": 1e-13}
    errors = ({**given, "repeat": n, "solver_error": e} for n, e in enumerate((2e-5, 3e-7)))
    table = tables_of(make_rows(*errors))[0]
    head, line = tables.cells(table)
    assert (head[3:5], line[3:5]) == (["worst error", "solver's error"], ["1.0e-13", "2.0e-05"])
    assert "after their own repair and polish" in table.caption


def test_latex_labels_belong_to_their_suite(make_rows):
    for given, name in (({"suite": "z" * 12}, "z" * 12), ({"label": "mine"}, "mine")):
        assert f"\\label{{tab:{name}:methods}}" in tables.as_latex(tables_of(make_rows(given))[0])


def test_each_policy_has_a_line_under_the_optimum(make_rows):
    shared = {"goal": "throughput", "kind": "policy", "status": "suboptimal"}
    made = drawn(
        make_rows(
            *(
                {**shared, "method": name, "mean_harvest": x, "value": share * x, "optimum": x}
                for x in (1.0, 2.0)
                for name, share in (("greedy", 0.5), ("replan", 0.75))
            )
        )
    )
    assert "profile" not in made
    figure = made["throughput-by-mean-harvest-poisson-10"]
    assert [t.get_text() for t in figure.legends[0].get_texts()] == [
        "offline optimum",
        "greedy",
        "replan",
    ]
    lines = [line.get_ydata().tolist() for line in figure.axes[0].lines]
    assert all(line in lines for line in ([1, 2], [0.5, 1], [0.75, 1.5]))


@pytest.mark.parametrize(("slope", "optima"), [(0, 1), (1, 2)])
def test_the_optimum_is_drawn_once_if_the_second_parameter_does_not_move_it(
    make_rows, slope, optima
):
    rows = [
        {"method": method, "snr": snr, "load": load, "value": snr + rise * load}
        for snr in (1.0, 2.0)
        for load in (1.0, 2.0)
        for method, rise in (("sweep", slope), ("mine:rule", 3))
    ]
    figure = drawn(make_rows(*rows))["completion-time-by-snr-poisson-10"]
    names = [text.get_text().partition(",")[0] for text in figure.legends[0].get_texts()]
    assert names == ["offline optimum"] * optima + ["mine:rule"] * 2
    markers = [line.get_marker() for line in figure.legends[0].legend_handles]
    assert markers[-2] != markers[-1]
    assert optima == 1 or markers[:2] == markers[2:]  # the same load looks the same


@pytest.mark.usefixtures("blank_figures")
def test_a_report_replaces_only_its_own_files(rows_file, tmp_path):
    out = report_rows(rows_file({"size": 1}, {"size": 2}), tmp_path / "out").folder
    (out / "tables" / "methods-mine.tex").write_text("mine")
    with pytest.raises(InvalidProblemError, match="holds other rows"):
        report_rows(rows_file({}), out)
    shutil.copyfile(rows_file({}), out / "rows.csv")
    done = report_rows(out, out)
    assert set(out.glob("*/*")) == {*done.files, out / "tables" / "methods-mine.tex"}


def test_one_size_gets_no_figure_against_size(make_rows):
    assert list(drawn(make_rows({"problem": "a"}, {"problem": "b"}))) == ["profile"]


def test_a_policy_keeps_its_colour_in_every_figure(make_rows):
    def colours(*names):
        runs = [
            {"method": name, "kind": "policy", "size": size, "load": load, "optimum": 1.0}
            for name in names
            for size in (1, 2)
            for load in (1.0, 2.0)
        ]
        return {
            (text.get_text(), line.get_color())
            for figure in drawn(make_rows(*runs)).values()
            for text, line in zip(figure.legends[0].get_texts(), figure.legends[0].legend_handles)
        }

    found = colours("m:f", "replan", "greedy")
    assert len(found) == len(dict(found)) == len(set(dict(found).values())) == 4
    assert colours("replan") < found


def test_labels_and_units_are_printed_as_text_and_leave_the_files_names_alone(make_rows):
    labels = {"newton": "convex $x_1$", "m:f": "closed form", "a.b": "far_noise %"}
    shared = {
        "own_parameters": "a.b",
        "parameter_units": as_cell({"a.b": "dBm"}),
        "printed_labels": as_cell(labels),
    }
    rows = make_rows(
        *(
            {**shared, "a.b": watts, "method": method, "solver": solver}
            for watts in (1e-3, 10**-2.7)
            for method, solver in (("newton", "SCS"), ("m:f", ""))
        )
    )
    methods, split, values = tables_of(rows)
    assert [line[:2] for line in tables.cells(split)[::4]] == [
        ["far_noise %", "method"],
        ["3 dBm", "closed form"],
    ]
    assert r"far\_noise &" in tables.as_latex(values) and r"\% & method" in tables.as_latex(values)
    assert "over convex $x_1$. The time of convex $x_1$ includes the certif" in methods.caption
    assert values.frame["method"].tolist() == ["optimum", "m:f"] * 2
    axes = drawn(rows)["completion-time-by-a-b-poisson-10"].axes[0]
    assert (axes.get_xlabel(), list(axes.get_xticks())) == ("far_noise % (dBm)", [0, 3])


def test_no_printed_column_is_empty(make_rows):
    policy = {"kind": "policy", "status": "suboptimal", "optimum": 0.5}
    for given in ([{}], [{"method": name, **policy} for name in ("greedy", "replan")]):
        for table in tables_of(make_rows(*given)):
            assert "peed-up" not in table.caption and "interval" not in table.caption
            for head, *column in zip(*tables.cells(table)):
                assert head not in ("speed-up", "infeasible") and set(column) != {"–"}


def test_the_offline_optimum_lies_on_top_in_a_colour_of_its_own(make_rows):
    names = ["sweep", *(f"m:f{number}" for number in range(11))]
    made = drawn(make_rows(*({"method": name, "load": x} for x in (1.0, 2.0) for name in names)))
    lines = made["completion-time-by-load-poisson-10"].axes[0].lines
    heights = {True: set(), False: set()}
    for line in (line for line in lines if line.get_linestyle() != "None"):
        heights[line.get_color() == OFFLINE].add(line.get_zorder())
    assert min(heights[True]) > max(heights[False])
    assert OFFLINE not in {line.get_color() for line in made["profile"].axes[0].lines}
