"""The keys of a problem file as a suite's parameters, each named by its dotted path."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from convexsched.bench.rows import Value
from convexsched.bench.suite.values import Sweep
from convexsched.errors import InvalidProblemError, UnsupportedError
from convexsched.files.datasheet import is_full
from convexsched.files.problems import read_problem, with_battery
from convexsched.model.limits import BatteryCapacity
from convexsched.model.validation import is_number

CAPACITY = BatteryCapacity.key
#: Each combination of the keys' values is a problem that is read before the run, and held.
MOST_VARIANTS = 10_000
#: The keys of a table that say what its plain numbers are in.
_UNIT_KEYS = ("unit", "time_unit")


def variants(
    document: dict[str, Any], path: Path, sweeps: Mapping[str, Sweep]
) -> Iterator[tuple[tuple[Value, ...], Any]]:
    """Each combination of these keys' values, and the problem that the file states with them."""
    if (total := math.prod(len(sweep.values) for sweep in sweeps.values())) > MOST_VARIANTS:
        raise InvalidProblemError(
            f"{' and '.join(sweeps)} make {total:,} problems, and the limit is {MOST_VARIANTS:,}"
        )
    for key, sweep in sweeps.items():
        _require_one_scale(document, key, sweep)
    values = itertools.product(*(sweep.values for sweep in sweeps.values()))
    typed = itertools.product(*(sweep.typed for sweep in sweeps.values()))
    for combination, items in zip(values, typed):
        yield combination, _read_with(document, path, dict(zip(sweeps, items)))


def may_start_full(document: dict[str, Any], sweeps: Mapping[str, Sweep]) -> bool:
    """Whether a first charge follows the capacity, so that each one needs the file read anew."""
    swept = [(key, item) for key, sweep in sweeps.items() for item in sweep.typed]
    charges = (item for key, item in (*_walk(document), *swept) if key.endswith("energy.initial"))
    return any(map(is_full, charges))


def dotted_keys(table: Any) -> list[str]:
    """The path of every value in a file."""
    return [key for key, item in _walk(table) if not _children(item) and key != "format_version"]


def keys_in_words(keys: Sequence[str], wrong: str = "", others: Iterable[str] = ()) -> str:
    """Sentences that list a file's keys, and guess which of them or of ``others`` was meant."""
    # A last word alone, such as noise_power, is nearer to its full path than difflib would think.
    near = [key for key in keys if key.endswith(f".{wrong}")]
    near = near or get_close_matches(wrong, [*keys, *others], n=1)
    guess = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
    return f"{guess}This problem has the keys {', '.join(keys)}"


def _read_with(document: dict[str, Any], path: Path, changes: Mapping[str, Any]) -> Any:
    """The problem with these values. A key may be one that the file leaves out but could have."""
    changed = document
    try:
        for key, item in changes.items():
            if key == CAPACITY:
                changed = with_battery(changed, item, key)
            else:
                changed = _with_value(changed, key, item)
        return read_problem(changed, path)
    except (InvalidProblemError, UnsupportedError) as error:
        if not changes:
            raise
        setting = ", ".join(f"{key} = {item!r:.60}" for key, item in changes.items())
        message = f"with {setting}: {error}"
        present = dict(_walk(document))
        if added := [key for key in changes if key not in (*present, CAPACITY)]:
            # Within a table that exists, the reader knows best which key was meant.
            wrong = "" if added[0].rpartition(".")[0] in present else added[0]
            keys = keys_in_words(dotted_keys(document), wrong)
            message += f"\n{path.name} does not set {added[0]!r}. {keys}"
        raise InvalidProblemError(message) from None


def _children(item: Any) -> dict[str, Any]:
    """What a table holds, by name. The tables of a list, such as transfers, count from 1."""
    if isinstance(item, Mapping):
        return dict(item)
    if isinstance(item, list) and item and isinstance(item[0], Mapping):
        return {str(number): table for number, table in enumerate(item, 1)}
    return {}


def _walk(table: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every table and value within this one, with its path."""
    for name, item in _children(table).items():
        yield prefix + name, item
        yield from _walk(item, f"{prefix}{name}.")


def _with_value(table: Any, key: str, value: Any) -> Any:
    """A copy of a table with one value set. The tables on its path are made if they are missing."""
    children = _children(table)
    # The name of a node or a link may itself hold a dot.
    names = [name for name in children if f"{key}.".startswith(f"{name}.")]
    name = max(names, key=len, default=key.partition(".")[0])
    if not names and not isinstance(table, Mapping):
        raise InvalidProblemError(f"there is no table to hold {key!r}")
    rest = key[len(name) + 1 :]
    children[name] = _with_value(children.get(name, {}), rest, value) if rest else value
    return children if isinstance(table, Mapping) else list(children.values())


def _require_one_scale(document: dict[str, Any], key: str, sweep: Sweep) -> None:
    """Refuse plain numbers beside quantities, where the file would not read them in SI units.

    The rows would then hold the two kinds on different scales.
    """
    table = _children(dict(_walk(document)).get(key.rpartition(".")[0]))
    plain = [item for item in sweep.typed if is_number(item) and item not in (0, math.inf)]
    if plain and sweep.has_units and any(name in table for name in _UNIT_KEYS):
        raise InvalidProblemError(
            f"{key} has {plain[0]!r} beside values with units, in a table that sets a unit of its "
            "own; give every value its unit"
        )
