import matplotlib.pyplot as plt
import numpy as np
import pytest
from drawn import curves
from instances import make

import convexsched as cs
from convexsched.plots.style import OFFLINE

FIG9 = cs.load_problem("paper-fig9")


def test_figure_9_marks_where_the_battery_is_empty():
    energy, data, power = cs.plot_schedule(cs.solve(FIG9)).axes
    assert curves(energy)["battery empty"][:3] == pytest.approx(
        np.array([[5, 15], [8, 30], [9, 40]])
    )
    assert curves(data)["sent"][-1] == pytest.approx([9.500117, 5.44])
    assert curves(power)["radiated"][:3, 1] == pytest.approx([3, 5, 10])
    assert [ax.get_ylabel() for ax in (energy, data)] == ["energy (mJ)", "data (Mbit)"]


def test_every_extension_shows():
    limits = cs.BatteryCapacity(7), cs.PeakPower(3), cs.MaxDelay(4.5), cs.CircuitPower(0.2)
    fading = cs.Fading(1, 1, [0, 2.5, 7], [1, 0.4, 2])
    problem = make({0: 9, 2: 6, 3: 2, 5: 7, 8: 5}, {0: 3, 3: 4, 6: 4}, *limits, channel=fading)
    axes = cs.plot_schedule(cs.solve(problem)).axes
    labels = {label for ax in axes for label in ax.get_legend_handles_labels()[1]}
    assert labels >= {"due", "peak", "level", "capacity", "spill"}
    assert set(axes[-1].lines[0].get_ydata()) == {1, 0.4, 2}


@pytest.mark.parametrize(("unused", "drawn"), [(1e-8, False), (1e-3, True)])
def test_a_trace_of_spill_is_not_drawn(unused, drawn):
    problem = make({0: 2, 1: 2}, {0: 2}, cs.BatteryCapacity(2))
    axes = cs.plot_schedule(problem, cs.Schedule([0, 1, 2], [2 - unused, 1])).axes
    assert ("spill" in axes[-1].get_legend_handles_labels()[1]) == drawn


def test_the_callers_axes_are_used_and_no_figure_is_made():
    figure, axes = plt.subplots(2, 2)
    result = cs.solve(FIG9, "bisection")
    assert cs.plot_schedule(result, axes=axes[0]) is figure
    cs.plot_schedule(FIG9, result.schedule, axes={"power": axes[1, 0]})
    cs.plot_convergence(result, axes[1, 1])
    assert plt.get_fignums() == [figure.number]
    assert "sent" in curves(axes[0, 1]) and "radiated" in curves(axes[1, 0])
    assert len(curves(axes[1, 1])["bracket width"]) == len(result.history)


def test_markers_are_thinned_on_a_long_trace():
    figure = cs.plot_schedule(cs.solve(cs.bench.generators.rising(1440, 0)))
    assert 20 < len(curves(figure.axes[0])["battery empty"]) < 100


def test_results_with_nothing_sent_or_no_packets_still_draw():
    for result in (cs.solve(make({0: 1}, {})), cs.max_throughput(make({0: 3}, None), 1)):
        sent = curves(cs.plot_schedule(result).axes[1])["sent"]
        assert sent[-1, 1] == pytest.approx(getattr(result, "bits", 0))


def test_a_direct_method_has_no_search_to_plot():
    with pytest.raises(cs.InvalidProblemError, match="bisection"):
        cs.plot_convergence(cs.solve(FIG9))


def test_the_node_shows_its_flow_its_losses_and_what_is_due():
    limits = [cs.StorageEfficiency(0.5), cs.BatteryCapacity(9), cs.Deadlines([1], [1.5])]
    problem = cs.Problem(cs.Flow([0, 1], [5]), None, cs.AWGN(1, 1), limits)
    energy, data, power, _ = cs.plot_schedule(cs.max_throughput(problem, 2)).axes
    assert curves(energy)["harvested"][-1] == pytest.approx([2, 5])
    assert curves(energy)["harvested − storage loss"][-1] == pytest.approx([2, 4], rel=1e-5)
    assert curves(data)["due"][-1] == pytest.approx([2, 1.5])
    assert "flow" in power.get_legend_handles_labels()[1]


def test_mains_power_has_no_harvest_to_show():
    result = cs.min_energy(cs.Problem(None, cs.Arrivals([0], [4]), cs.AWGN(1, 1)), 2)
    assert curves(cs.plot_schedule(result).axes[0]).keys() == {"used"}


def test_the_load_the_leak_and_the_modes_are_drawn():
    node = [cs.Load([0, 3], [0.5]), cs.Leakage([1], 0.25)]
    problem = cs.Problem(
        cs.Arrivals([0], [8.5]), cs.Arrivals([1], [2]), cs.Modes([4, 1], [2, 1]), node
    )
    energy, _, _, battery, mode = cs.plot_schedule(problem, cs.Schedule([1, 2], [4])).axes
    ends = {line.get_label(): line.get_ydata()[-1] for line in energy.lines}
    assert [ends[name] for name in ("load", "leaked", "used")] == [1.5, 2, 4]
    assert battery.lines[0].get_ydata().tolist() == [8.5, 8, 6, 1.5, 1.5, 1]
    assert [label.get_text() for label in mode.get_yticklabels()] == ["sleep", "2", "1"]
    assert mode.lines[0].get_ydata().tolist() == [0, 2, 0, 0]


def test_many_bursts_are_drawn_as_shares_of_the_time():
    problem = cs.Problem(None, None, cs.Modes([4, 1], [2, 1]))
    bursts = cs.Schedule(np.arange(73 * 4 + 1) / 4, [4, 1, 1, 0] * 73)
    shares = cs.plot_schedule(problem, bursts).axes[-1].patches
    assert [patch.get_data().values.max() for patch in shares] == pytest.approx([50, 75])


@pytest.mark.parametrize(("days", "width"), [(7, "30 min"), (14, "1 h"), (30, "2 h")])
def test_a_steady_duty_cycle_is_drawn_flat(days, width):
    opens = 1800.0 * np.arange(48 * days)
    times = np.append(np.column_stack((opens, opens + 18)), 86400 * days)
    bursts = cs.Schedule(times, [4, 0] * len(opens))
    *_, power, mode = cs.plot_schedule(cs.Problem(None, None, cs.Modes([4], [2])), bursts).axes
    assert curves(power)[f"radiated, mean over {width}"][:-1, 1] == pytest.approx(40)  # mW
    assert mode.patches[0].get_data().values == pytest.approx(1)
    assert f"in bins of {width}" in mode.get_legend_handles_labels()[1]


def test_a_simulation_has_one_style_and_shows_the_battery_running_out():
    hours = 3600 * np.arange(120)
    node = [cs.Load([0, 6 * 86400], [1e-3]), cs.BatteryCapacity(700)]
    packets = cs.Arrivals(hours, [1] * 120)
    problem = cs.Problem(cs.Arrivals([0], [700]), packets, cs.Modes([1, 4], [1, 2]), node)
    run = cs.simulate(problem, lambda now: 4 if now.time >= hours[-1] else 0)
    assert len(run.schedule.powers) < 100 < len(run.offline.schedule.powers)
    policy, best = cs.plot_simulation(run).subfigs
    assert [ax.get_ylabel() for ax in policy.axes] == [ax.get_ylabel() for ax in best.axes]
    assert best.get_suptitle() == "offline optimum: 4.95834 days"
    battery = policy.axes[3]
    assert battery.get_ylim()[0] < curves(battery)["level"][:, 1].min() < 0
    marked = ["ran out" in half.axes[3].get_legend_handles_labels()[1] for half in (policy, best)]
    assert marked == [True, False]
    assert all(line.get_color() != OFFLINE for ax in policy.axes for line in ax.lines)
    for ax in best.axes[:4]:  # the optimum's curve lies over every other
        top = max((line for line in ax.lines if line.get_ls() != "None"), key=lambda x: x.zorder)
        assert top.get_color() == OFFLINE
