"""A node in a datasheet's terms: a battery in mAh or farads, and a panel by its area.

The model knows only joules and watts. These keys are rewritten into those that it has, and their
units are kept so that a size can be given back in them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from convexsched.errors import InvalidProblemError
from convexsched.files.documents import check_keys, inline_array, located
from convexsched.files.inline import Section
from convexsched.files.units import any_unit, dimension_of, parse_quantity, split_quantity
from convexsched.model.validation import positive, vector
from convexsched.tasks.sizing.results import SizeUnit

_CAPACITY = "battery_capacity"
_CAPACITIES = 'a charge as "100 mAh", a capacitance as "5 F", or an energy as "2 Wh"'
_COULOMBS_PER_MAH, _JOULES_PER_WH, _CM2_PER_M2 = 3.6, 3600.0, 1e4


@dataclass(frozen=True)
class Datasheet:
    """What a problem file says of its node, and its `Problem` does not keep."""

    battery: SizeUnit | None = None  #: that of [battery]
    area: float | None = None  #: that of [energy], in square metres
    starts_full: bool = False

    @property
    def panel(self) -> SizeUnit | None:
        return None if self.area is None else SizeUnit("cm^2", 1 / (self.area * _CM2_PER_M2))


def read_datasheet(node: Section) -> Datasheet:
    """From the tables of a problem file that has loaded."""
    energy = node.get("energy", {})
    return Datasheet(
        _battery(node["battery"])[1] if "battery" in node else None,
        _area(energy) if "area" in energy else None,
        is_full(energy.get("initial")),
    )


def in_model_terms(node: Section) -> dict[str, Any]:
    """The tables of a problem or a network's node, with no [battery], area or "full" left."""
    tables = dict(node)
    constraints, energy = node.get("constraints", {}), node.get("energy")
    if not isinstance(constraints, Mapping) or not isinstance(energy, Mapping):
        return tables  # their readers say what is wrong
    if "battery" in node:
        if _CAPACITY in constraints:
            raise InvalidProblemError(
                f"[battery] and {_CAPACITY} in [constraints] both give the capacity; remove one"
            )
        if energy.get("unlimited") is True:
            raise InvalidProblemError("[battery] does not go with unlimited mains power")
        constraints = {**constraints, _CAPACITY: _battery(tables.pop("battery"))[0]}
    energy = dict(energy)
    if is_full(energy.get("initial")):
        with located("[constraints]"):
            capacity = parse_quantity(constraints.get(_CAPACITY, math.inf), "energy", _CAPACITY)
        if capacity == math.inf:
            raise InvalidProblemError(
                f'[energy]: initial is "full", but the battery has no limit; give [battery] or a '
                f"finite {_CAPACITY}, or give initial in joules"
            )
        energy["initial"] = max(capacity, 0.0)  # a negative one is refused under its own key
    if "area" in energy:
        with located("[energy]"):
            energy["scale"] = _scale_with_area(energy)
        del energy["area"]
    return tables | {"constraints": constraints, "energy": energy}


def with_capacity(node: Section, capacity: object, where: str) -> dict[str, Any]:
    """The tables with another battery: so many usable joules, or a figure as [battery] has."""
    battery, constraints = node.get("battery"), node.get("constraints", {})
    if not isinstance(constraints, Mapping):
        return dict(node)  # its reader says what is wrong
    if battery is not None:
        in_model_terms(node)  # the flag must not hide a fault in the file
        if _dimension(capacity, where) == _dimension(battery["capacity"], "") != "energy":
            with located(where):
                capacity = _battery({**battery, "capacity": capacity})[0]
    tables = {key: table for key, table in node.items() if key != "battery"}
    joules = parse_quantity(capacity, "energy", where)
    return tables | {"constraints": {**constraints, _CAPACITY: joules}}


def is_full(initial: object) -> bool:
    """Whether the value of the key ``initial`` asks for a full battery."""
    return str(initial).strip().casefold() == "full"


def _area(energy: Section) -> float:
    """Square metres."""
    return positive(parse_quantity(energy["area"], "area", "area"), "area")


def _scale_with_area(energy: Section) -> str:
    """The one scale that does the work of the area and the efficiency."""
    area, given = _area(energy), energy.get("scale", 1)
    number, unit = split_quantity(given, "scale")
    if _dimension(given, "scale") == "area":
        raise InvalidProblemError(
            f'scale is {given!r}, but beside area it is the efficiency, as "18 %"; give one area'
        )
    if not unit and number > 1:
        raise InvalidProblemError(
            f"scale is {number:g}, but beside area it is the efficiency; for a percentage, write "
            f'"{number:g} %"'
        )
    positive(number, "scale", or_zero=True)
    return f"{area!r} m^2 * {number!r} {unit}".strip()


def _dimension(
    quantity: object, where: str, examples: str = "a unit such as mAh, F, J or %"
) -> str:
    """That of a quantity's own unit; empty for a plain number."""
    unit = split_quantity(quantity, where)[1]
    return dimension_of(any_unit(unit, where, examples)) if unit else ""


def _battery(table: Any) -> tuple[float, SizeUnit]:
    """The usable joules, and the unit in which the datasheet gives the capacity."""
    check_keys(table, ("capacity", "voltage", "usable"), "[battery]")
    with located("[battery]"):
        if "capacity" not in table:
            raise InvalidProblemError(f"capacity is missing; give {_CAPACITIES}")
        given = table["capacity"]
        kind = _dimension(given, "capacity", _CAPACITIES)
        if kind not in ("charge", "capacitance", "energy"):
            raise InvalidProblemError(f"capacity is {given!r}; give {_CAPACITIES}")
        size = positive(parse_quantity(given, kind, "capacity"), "capacity", or_zero=True)
        usable = parse_quantity(table.get("usable", 1), "ratio", "usable")
        if not 0 < usable <= 1:
            raise InvalidProblemError(
                f'usable is {table["usable"]!r}; it must be above 0 and at most 1, as "80 %" is'
            )
        if kind == "charge":
            joules = usable * _cell_voltage(table)  # for each coulomb
            return size * joules, SizeUnit("mAh", _COULOMBS_PER_MAH * joules)
        if kind == "capacitance":
            low, high = _capacitor_voltages(table)
            joules = usable * (high - low) * (high + low) / 2  # for each farad
            return size * joules, SizeUnit("F", joules)
        if "voltage" in table:
            raise InvalidProblemError(f"capacity is {given!r}, which is an energy; remove voltage")
        symbol, joules = ("Wh", _JOULES_PER_WH) if "Wh" in given else ("J", 1.0)
        return size * usable, SizeUnit(symbol, joules * usable)


def _cell_voltage(table: Section) -> float:
    if "voltage" not in table or isinstance(table["voltage"], list):
        raise InvalidProblemError(
            f"capacity is {table['capacity']!r}, a charge, which needs one voltage; give the "
            'nominal one, as voltage = "3.7 V"'
        )
    return positive(parse_quantity(table["voltage"], "voltage", "voltage"), "voltage")


def _capacitor_voltages(table: Section) -> tuple[float, float]:
    if not isinstance(given := table.get("voltage"), list) or len(given) != 2:
        raise InvalidProblemError(
            f"capacity is {table['capacity']!r}, a capacitor, which is used between two voltages; "
            'give the lowest and the highest, as voltage = ["1.8 V", "5 V"]'
        )
    low, high = vector(inline_array(table, "voltage", "voltage"), "voltage").tolist()
    if low >= high:
        raise InvalidProblemError(
            f"voltage is {given!r}; give the lowest voltage first, and then a higher one"
        )
    return low, high
