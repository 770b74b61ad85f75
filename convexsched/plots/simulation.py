"""A policy's run beside the offline optimum."""

from typing import TYPE_CHECKING

from convexsched.errors import InvalidProblemError
from convexsched.model.schedule import until
from convexsched.online import Simulation
from convexsched.plots.schedule import panel_names, plot_schedule
from convexsched.proof.goals import GOALS
from convexsched.tasks.arguments import explaining_slips
from convexsched.text import si

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@explaining_slips
def plot_simulation(simulation: Simulation, name: str = "policy") -> "Figure":
    """Draw the panels of `plot_schedule` for the policy, and for the optimum on their right."""
    if not isinstance(simulation, Simulation):
        raise InvalidProblemError(
            f"plot_simulation takes what simulate returns, not {type(simulation).__name__}"
        )
    import matplotlib.pyplot as plt

    problem, unit = simulation.problem, GOALS[simulation.goal].unit
    digits = 13 if simulation.bracket.origin > 1e6 else 6  # a late clock hides the seconds
    verdict = ", missed" if simulation.missed else f", ratio {simulation.ratio:.4g}"
    columns = {f"{name}: {si(simulation.value, unit, digits)}{verdict}": simulation.schedule}
    if (best := simulation.offline) is not None:
        columns[f"offline optimum: {si(best.value, unit, digits)}"] = best.schedule
    end = max(float(schedule.times[-1]) for schedule in columns.values())

    rows = len(panel_names(problem))
    figure = plt.figure(figsize=(5.6 * len(columns), 1.65 * rows + 0.7), layout="constrained")
    halves = figure.subfigures(1, len(columns), squeeze=False)[0]
    for half, (title, schedule) in zip(halves, columns.items()):
        half.suptitle(title, parse_math=False)
        plot_schedule(problem, until(schedule, end), axes=half.subplots(rows, sharex=True))
    for pair in zip(*(half.axes for half in halves)):
        if len({(ax.get_ylabel(), ax.get_yscale()) for ax in pair}) == 1:  # in the same unit
            limits = max((ax.get_ylim() for ax in pair), key=max)
            for ax in pair:
                ax.set_ylim(limits)
    return figure
