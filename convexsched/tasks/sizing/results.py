"""What `smallest` and `sizing_curve` return."""

import math
import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from convexsched.errors import InfeasibleError
from convexsched.methods.job import Probe
from convexsched.model.limits import is_neutral
from convexsched.model.problem import Problem
from convexsched.model.schedule import Schedule
from convexsched.proof.goals import relative_gap
from convexsched.proof.refutation import Refutation
from convexsched.tasks.results import finite_or_none, first_charge_text, schedule_lists
from convexsched.tasks.sizing.parts import size_text
from convexsched.tasks.sizing.proofs import infeasibility_error
from convexsched.text import Printable, count, html_table, seconds, si
from convexsched.version import FORMAT_VERSION

NEUTRAL_ADVICE = (
    "To size a node that runs for ever, pass --energy-neutral, or add EnergyNeutral() to the "
    "constraints"
)
_WIDTH = 76  # of a reason or a note, so that a line with its name stays within 100 columns


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Size(Printable):
    """What `smallest` returns: a size that is large enough, and a lower bound that is too small.

    A size prints as a table.
    """

    key: str  #: What was sized, such as "battery_capacity".
    deadline: float  #: The time in seconds by which every bit must be sent.
    value: float  #: The size that is large enough: in SI units, or for "harvest" as a factor.
    #: A size at which no schedule is feasible. A lower bound of zero needs no proof.
    lower_bound: float
    #: Whether the value and the bound were both checked without trusting a solver, and are within
    #: ``rtol`` of each other.
    certified: bool
    problem: Problem  #: The problem with the size set to ``value``.
    schedule: Schedule  #: A schedule that sends every bit by the deadline at that size.
    given: Problem  #: The problem as it was passed to `smallest`.
    #: The proof of infeasibility at ``lower_bound``, which `write_proof` saves. It is None if no
    #: multipliers are needed to show that.
    refutation: Refutation | None
    method: str  #: The name of the method that was used.
    solver: str | None  #: The cvxpy solver's name, or None if no solver was used.
    #: A `~convexsched.methods.job.Probe` for each size that was tried. Its ``horizon`` is the size.
    history: tuple[Probe, ...]
    run_time: float  #: The seconds that the search took.
    #: Under a custom constraint, sentences that state what the bound assumes without proof.
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  #: Warnings about the model, as sentences.
    initial: float = 0.0  #: The state of charge just before time zero, in joules.
    _error: InfeasibleError | None = None
    _spent: float = 0.0  # of the first charge, if the size rests on that

    @cached_property
    def reason(self) -> str:
        """A sentence that says why ``lower_bound`` is too small. It is empty if zero is enough."""
        if self._error is not None:
            return str(self._error)
        if (proof := self.refutation) is not None:
            return str(
                infeasibility_error(proof.problem, self.deadline, proof) or "its proof says so"
            )
        return "a packet does not fit" if self.lower_bound else ""

    @property
    def gap(self) -> float:
        """The distance from the value to the lower bound, divided by the lower bound."""
        return relative_gap(self.lower_bound, self.value)

    def _rows(self) -> list[list[str]]:
        bound = size_text(self.key, self.lower_bound, 8)
        method = f"{self.method} with {self.solver}" if self.solver else self.method
        return [
            ["deadline", seconds(self.deadline)],
            [f"least {self.key.replace('_', ' ')}", size_text(self.key, self.value, 8)],
            ["lower bound", f"{bound} (relative gap {self.gap:.1e})"],
            *[["too small because", self.reason]] * bool(self.reason),
            *[["first charge", first_charge_text(self.initial)]] * is_neutral(self.problem),
            ["certified", "yes" if self.certified else "NO: the least size is not proved"],
            ["method", f"{method}, {count(len(self.history), 'size')} tried"],
            *(["assumes", text] for text in self.assumptions),
            ["run time", si(self.run_time, "s", 3)],
            *(["note", note] for note in self.notes),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The size as a dictionary, which is what ``convexsched size --json`` prints."""
        names = ("key", "deadline", "value", "lower_bound", "certified", "reason")
        return {
            "format_version": FORMAT_VERSION,
            **{name: getattr(self, name) for name in (*names, "method", "solver", "run_time")},
            "gap": finite_or_none(self.gap),
            "initial": self.initial,
            "schedule": schedule_lists(self.schedule),
            "assumptions": list(self.assumptions),
            "notes": list(self.notes),
        }

    def _text_rows(self) -> list[list[str]]:
        return [
            ["" if index else name, line]
            for name, text in self._rows()
            for index, line in enumerate(textwrap.wrap(text, _WIDTH, break_on_hyphens=False))
        ]

    def _appendix(self) -> Schedule:
        return self.schedule


@dataclass(frozen=True)
class SizeUnit:
    """A unit in which a datasheet gives a size, such as the farads of one kind of capacitor."""

    symbol: str  #: in ASCII, as JSON has it
    worth: float  #: one of it, in usable joules or as a factor on the harvest

    @property
    def label(self) -> str:
        return self.symbol.replace("^2", "²")

    def text(self, size: float, digits: int = 6) -> str:
        return f"{size / self.worth:.{digits}g} {self.label}"

    def entry(self, sizes: Any) -> dict[str, Any]:
        """For JSON: a size or a list of them, in this unit. None stays None."""

        def converted(size: float | None) -> float | None:
            return None if size is None else size / self.worth

        value = list(map(converted, sizes)) if isinstance(sizes, list) else converted(sizes)
        return {"value": value, "unit": self.symbol}


@dataclass(frozen=True, eq=False, repr=False)
class SizingCurve(Printable):
    """What `sizing_curve` returns: the smallest battery for each size of the panel.

    A curve prints as a table.
    """

    _has_header = True
    _between_notes = "\n\n"

    deadline: float  #: The time in seconds by which every bit must be sent.
    factors: tuple[float, ...]  #: The factors that multiply the harvest, in increasing order.
    #: The battery's `Size` at each factor, or None where it is proved that no battery is large
    #: enough.
    sizes: tuple[Size | None, ...]
    #: The `Size` of the smallest panel with an unlimited battery. It is None if you gave the
    #: factors.
    least_harvest: Size | None
    #: The unit, such as farads, in which the table and the picture show the battery. None means
    #: joules. The command line takes it from the problem file.
    battery_unit: SizeUnit | None = None
    #: The unit of area in which the table and the picture show the panel. None means a factor.
    panel_unit: SizeUnit | None = None

    @property
    def capacities(self) -> list[float]:
        """The smallest battery at each factor, in joules; infinite where none is large enough."""
        return [math.inf if size is None else size.value for size in self.sizes]

    @property
    def certified(self) -> bool:
        """Whether every size on the curve is certified."""
        return all(size.certified for size in (*self.sizes, self.least_harvest) if size is not None)

    def _rows(self) -> list[list[str]]:
        rows = [
            ["panel" if self.panel_unit else "harvest", "least battery", "lower bound", "certified"]
        ]
        for factor, size in zip(self.factors, self.sizes):
            cells = ["panel too small", "", "yes"]
            if size is not None:
                ends = map(self._battery_text, (size.value, size.lower_bound))
                cells = [*ends, "yes" if size.certified else "NO"]
            rows.append([self._panel_text(factor), *cells])
        return rows

    def _battery_text(self, joules: float) -> str:
        return self.battery_unit.text(joules) if self.battery_unit else si(joules, "J")

    def _panel_text(self, factor: float) -> str:
        return self.panel_unit.text(factor) if self.panel_unit else size_text("harvest", factor)

    def _notes(self) -> list[str]:
        sizes = [size for size in self.sizes if size is not None]
        notes = [note for size in sizes for note in size.notes if NEUTRAL_ADVICE not in note]
        if spent := max(size._spent for size in (*sizes, self.least_harvest) if size is not None):
            notes.append(
                f"Some of these sizes rest on the first charge: up to {si(spent, 'J')} of it is "
                f"spent and not put back by the deadline. {NEUTRAL_ADVICE}."
            )
        if (edge := self.too_small) is not None:
            panel = self._panel_text(edge) + " the harvest" * (self.panel_unit is None)
            notes.insert(
                0,
                f"At {panel} or less the node runs out of energy: however large the battery, none "
                "would do.",
            )
        return list(dict.fromkeys(notes))

    @property
    def too_small(self) -> float | None:
        """The largest factor that is proved too small for any battery, or None."""
        proved = [factor for factor, size in zip(self.factors, self.sizes) if size is None]
        if (least := self.least_harvest) is not None and least.value:
            proved.append(least.lower_bound)
        return max(proved, default=None)

    def to_dict(self) -> dict[str, Any]:
        """The curve as a dictionary, which is what ``convexsched size --curve --json`` prints."""
        found = {
            "format_version": FORMAT_VERSION,
            "deadline": self.deadline,
            "factors": list(self.factors),
            "capacities": [size and size.value for size in self.sizes],
            "lower_bounds": [size and size.lower_bound for size in self.sizes],
            "least_harvest": self.least_harvest and self.least_harvest.value,
            "certified": self.certified,
            "notes": self._notes(),
        }
        units = dict.fromkeys(("capacities", "lower_bounds"), self.battery_unit)
        units |= dict.fromkeys(("factors", "least_harvest"), self.panel_unit)
        if in_units := {key: unit.entry(found[key]) for key, unit in units.items() if unit}:
            found["in_units"] = in_units
        return found

    def _repr_html_(self) -> str:
        # The table of notes is there even when it is empty.
        return super()._repr_html_() + ("" if self._notes() else html_table([]))
