"""Check a schedule against the custom constraints, by evaluating them in NumPy.

See "The check" in docs/theory/constraints.md.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from convexsched.errors import NumericalError
from convexsched.model.channels.modes import modes_of
from convexsched.model.channels.rates import Fading, unfaded
from convexsched.model.events import build_grid
from convexsched.model.grid import Grid
from convexsched.model.numerics import Array, from_zero, union
from convexsched.model.problem import Problem
from convexsched.model.schedule import Schedule, merged, power_at, with_modes
from convexsched.proof.custom.atoms import inexact_assumption
from convexsched.proof.custom.building import BATTERY, DUTY, POWER, QUEUE, RATE, Constraints
from convexsched.proof.custom.comparisons import cap, sides, with_domain
from convexsched.proof.custom.scaling import ASSUMED_REACH, ScaledForm, scaled
from convexsched.proof.duality import ROUNDING
from convexsched.proof.feasibility import REPLAY_TOLERANCE, Violation
from convexsched.proof.padding import with_real_bits
from convexsched.proof.replay import Replay, replay
from convexsched.text import si

#: A cap that is small beside the quantities is held up to this many times closer than they are.
_MOST_TIGHTENING = 100
#: How many random perturbations measure a constraint's sensitivity, beside the two fixed ones.
_RANDOM_PERTURBATIONS = 4
#: The size to scale by, of a quantity that is zero throughout.
_SIZE_OF_ZERO = 1e-9
#: The share by which a power may exceed its mode's and still be that mode's, for rounding.
_MODE_TOLERANCE = 1e-11
#: A golden-section search keeps this share of its range in each step, and 1e-8 of it in so many.
_GOLDEN, _GOLDEN_STEPS = (5**0.5 - 1) / 2, 40

#: No repair knows a custom constraint, so it holds only as well as a solver can keep it.
CUSTOM_TOLERANCE = 1e-7

#: Given a conic form and the quantities x, yields candidates for v = (x, z), each with multipliers.
Finder = Callable[[ScaledForm, Array], Iterator[tuple[Array, Array]]]

_evaluating = threading.Lock()  # two threads may share a user's variable


class Breach(NamedTuple):
    violation: Violation
    multiple: float  #: its excess, over what is forgiven


@dataclass(frozen=True, eq=False)
class Means:
    """Each interval's mean power, rate and duty cycle, and its final battery and queue, as rows."""

    grid: Grid
    values: Array

    @property
    def typical(self) -> Array:
        """A size for each quantity: its time average, from the first usable interval on.

        The battery and the queue also get what one interval radiates or sends, as they may be empty
        at every end.
        """
        # On a Unix clock nearly all the time passes before anything can be sent.
        first = min(self.grid.first_sending, len(self.grid) - 1)
        length = self.grid.length[first:]
        sizes = np.average(self.values[:, first:], axis=1, weights=length)
        sizes[[BATTERY, QUEUE]] += sizes[[POWER, RATE]] * length.mean()
        return sizes


def means_on(
    grids: Sequence[Grid], problem: Problem, schedule: Schedule, carried: float | None = None
) -> list[Means]:
    """Replay a schedule, and return its five quantities on each of these grids.

    The grids start at zero and end where the schedule does, and the last has the epochs of all the
    others. Padding does not count in the rate. A cycle starts from the charge ``carried``.
    """
    epochs = union(grids[-1].start, schedule.times[:-1])
    fine = build_grid(problem, epochs, deadline=float(schedule.times[-1]))
    run = replace(replay(fine, problem.channel, schedule), carried=carried)
    length, power = run.grid.length, power_at(schedule, run.grid.start)
    bits = unfaded(problem.channel).rate(power * run.grid.gains) * length
    queue = np.zeros(len(power))
    if problem.data is not None:
        queue = np.maximum(run.grid.arrived - with_real_bits(run).sent, 0.0)
        bits = np.minimum(bits, from_zero(queue[:-1]) + run.grid.packets)
    on = length * (power > 0) if fine.circuit else length
    found = []
    for grid in grids:
        first = np.searchsorted(run.grid.start, grid.start)
        last = np.append(first[1:], len(power)) - 1
        values = np.zeros((5, len(grid)))
        amounts = np.add.reduceat([power * length, bits, on], first, axis=1)
        values[[POWER, RATE, DUTY]] = amounts / grid.length
        if not grid.mains:
            values[BATTERY] = np.maximum(run.battery(last), 0.0)
        if problem.data is not None:
            values[QUEUE] = np.maximum(queue[last] - (run.grid.arrived[last] - grid.arrived), 0.0)
        found.append(Means(grid, values))
    return found


def broken_customs(
    problem: Problem, run: Replay, finish: float, tolerance: float, finder: Finder
) -> tuple[list[Violation], float | None]:
    """The worst breach of each custom constraint, up to the end of a replayed schedule.

    The last bit leaves at ``finish``, if that is visibly before the end. A cycle may start from any
    charge that comes round again, so it also returns the one that suits the constraints best.
    """
    schedule = run.schedule
    if (end := float(schedule.times[-1])) == 0:
        return [], None
    grids = [build_grid(problem, deadline=end).cut(end)]
    # A spike must not hide in its interval's mean. With bursts or modes, the mean is what is meant.
    if not switches(grids[0]):
        changes = merged(schedule.times, schedule.powers).times[:-1]
        epochs = np.append(changes, finish if finish < end else 0.0)
        if len(fine := build_grid(problem, epochs, deadline=end).cut(end)) > len(grids[0]):
            grids.append(fine)
    built = [Constraints(problem, grid) for grid in grids]

    def breaches(carried: float | None) -> list[Breach]:
        return [
            breach
            for radiated in (schedule, *_in_listed_modes(problem, schedule))
            for constraints, means in zip(built, means_on(grids, problem, radiated, carried))
            for breach in find_breaches(
                constraints, means, max(tolerance, CUSTOM_TOLERANCE), finder
            )
        ]

    carried, found = None, breaches(None)
    if grids[0].cycle is not None and (pieces := run.ledger.pieces) is not None:
        carried = pieces.carried
        if found and built[0].read_battery:
            most = pieces.relaxed(REPLAY_TOLERANCE).most_charge()
            carried, found = _least_breached(breaches, carried, max(most, carried))
    first: dict[str, Violation] = {}
    for breach in found:
        first.setdefault(breach.violation.rule, breach.violation)
    return list(first.values()), carried


def _least_breached(
    breaches: Callable[[float], list[Breach]], low: float, high: float
) -> tuple[float, list[Breach]]:
    """A first charge in [low, high] with no breach, or else with the least; and its breaches.

    Until the battery spills, its levels are affine in the first charge, so the worst breach of
    convex constraints is convex in it. A golden-section search finds the least of that.
    """
    tried: dict[float, list[Breach]] = {}

    def worst(charge: float) -> float:
        if charge not in tried:
            tried[charge] = breaches(charge)
        return max((breach.multiple for breach in tried[charge]), default=0.0)

    inner = high
    for _ in range(_GOLDEN_STEPS):
        if not worst(inner):
            break
        if inner == high:
            inner = low + _GOLDEN * (high - low)
            continue
        # Try the mirror image of the inner point, and drop the end beyond the worse of the two.
        inner, worse = sorted((inner, low + high - inner), key=worst)
        low, high = (worse, high) if worse < inner else (low, worse)
    best = min(tried, key=worst)
    return best, tried[best]


def switches(grid: Grid) -> bool:
    """Whether a best schedule changes its power within an interval."""
    return grid.circuit > 0 or grid.mode_powers is not None


def _in_listed_modes(problem: Problem, schedule: Schedule) -> list[Schedule]:
    """The schedule at the powers of the modes that it reaches, if it radiates more than those.

    The bound is for listed modes, so no constraint may be met by a power between them.
    """
    if (modes := modes_of(problem.channel)) is None:
        return []
    labelled = with_modes(schedule, problem.channel)
    powers = from_zero(modes.powers)[labelled.modes]
    if isinstance(problem.channel, Fading):
        powers /= np.where(powers > 0, problem.channel.gain_at(labelled.times[:-1]), 1.0)
    listed = (labelled.powers <= powers * (1 + _MODE_TOLERANCE)).all()
    return [] if listed else [Schedule(labelled.times, powers)]


def find_breaches(
    constraints: Constraints, means: Means, tolerance: float, finder: Finder
) -> list[Breach]:
    """The worst breach of each custom constraint by these quantities; empty if all are met.

    If the constraints have variables of the user's, the question is whether any values of those
    meet them. ``finder`` proposes values, which are checked, and multipliers, which are tried as a
    Farkas certificate that there are none. If neither succeeds, this raises NumericalError.
    """
    grid, typical = means.grid, means.typical[:, None]
    # Each value may be off by a step: the tolerance times the sum of it and its typical size. In a
    # long wait before the first bit, the typical part is scaled down, so that the wait is not
    # forgiven more joules or bits than all the rest.
    share = np.ones(means.values.shape)
    active = grid.end[-1] - grid.start[min(grid.first_sending, len(grid) - 1)]
    share[[POWER, RATE, DUTY]] = np.minimum(active / grid.length, 1.0)
    steps = tolerance * (means.values + share * typical)
    if not grid.circuit:  # then the radio counts as on all through that wait
        steps[DUTY] = 2 * tolerance * share[DUTY]
    if not constraints.user_variables:
        return _breaches(constraints, [*means.values], [*steps], tolerance)
    known, typical = means.values.ravel(), share * np.where(typical > 0, typical, _SIZE_OF_ZERO)
    room = 2 * means.values + typical
    scaled_form = scaled(constraints.form, typical.ravel(), 0 * room, room)
    readout = scaled_form.form.readout
    user_steps = _split(constraints.user_variables, tolerance * (abs(readout) @ scaled_form.sizes))
    for proposal, duals in finder(scaled_form, known):
        user_values = [
            x.project(v)
            for x, v in zip(
                constraints.user_variables, _split(constraints.user_variables, readout @ proposal)
            )
        ]
        breaches = _breaches(
            constraints, [*means.values, *user_values], [*steps, *user_steps], tolerance
        )
        if not breaches:
            return []
        # With x fixed, no z is allowed if the cut's c + (Aᵀy)·x + max (Bᵀy)·z is below zero. The
        # proved ranges of z are tried first, and then the assumed ones.
        constant, least, most = scaled_form.form.cut(duals)
        constant += float(most[: len(known)] @ known)
        for low, high in (scaled_form.low, scaled_form.high), scaled_form.assumed_ranges(proposal):
            if constant + scaled_form.form.charge(least, most, low, high) < 0:
                note = ", and no values of its variables meet it"
                if low is not scaled_form.low:
                    note += f" (of those up to {ASSUMED_REACH} times their usual size)"
                if constraints.inexact:
                    note += f" ({inexact_assumption(constraints.inexact)})"
                return [Breach(replace(x, message=x.message + note), by) for x, by in breaches]
    raise NumericalError(
        f"the schedule could not be checked against the custom constraint {constraints.names}: no "
        "values were found for its variables, and no proof that there are none"
    )


def _split(variables: list[Any], values: Array) -> list[Array]:
    """Cut one flat vector into an array for each variable, in cvxpy's column-major order."""
    parts = np.split(values, np.cumsum([variable.size for variable in variables])[:-1])
    return [part.reshape(variable.shape, order="F") for variable, part in zip(variables, parts)]


def _breaches(
    constraints: Constraints, values: list[Array], steps: list[Array], tolerance: float
) -> list[Breach]:
    """Evaluate the constraints at ``values``, and return each custom constraint's worst breach.

    This is a test of backward error: an excess is forgiven if moving the values by ``steps``
    changes it by as much. That holds in any units. Where the tolerance times a constant cap is less
    than that change, only that is forgiven, but at least a hundredth of the change. The worst
    breach is the largest multiple of what is forgiven.
    """
    conditions = [
        (custom, condition) for custom, item in constraints.items for condition in with_domain(item)
    ]
    grid = constraints.grid
    worst: dict[str, tuple[float, float, float]] = {}
    samples = [values, *_neighbours(values, steps)]
    with np.errstate(all="ignore"):
        found = [
            _evaluate(constraints, [condition for _, condition in conditions], sample)
            for sample in samples
        ]
        for (custom, condition), *outcomes in zip(conditions, *found):
            for pairs in zip(*outcomes):
                # Row 0 of the excess is at the values themselves, and the others are a step away.
                (left, right), excess = pairs[0], np.array([a - b for a, b in pairs])
                moves = np.nan_to_num(np.abs(excess[1:] - excess[0]), posinf=0.0).max(axis=0)
                allowed = np.clip(tolerance * cap(condition), moves / _MOST_TIGHTENING, moves)
                allowed += ROUNDING * np.nan_to_num(np.abs(left) + np.abs(right), posinf=0.0)
                # At the edge of an atom's domain the excess may be infinite or NaN. It is then
                # enough that the constraint holds a step away.
                holds = np.where(
                    excess[0] < np.inf, excess[0] <= allowed, (excess <= 0).any(axis=0)
                )
                if holds.all():
                    continue
                share = np.where(holds, 0.0, np.nan_to_num(excess[0] / allowed, nan=np.inf)).ravel()
                k = int(np.argmax(share))
                time = grid.start[k] if holds.shape == (len(grid),) else grid.end[-1]
                breach = share[k], float(time), float(np.fmin(excess[0].ravel()[k], 1e300))
                worst[custom.name] = max(worst.get(custom.name, breach), breach)
    return [
        Breach(_violation(name, time, amount, grid), multiple)
        for name, (multiple, time, amount) in worst.items()
    ]


def _violation(name: str, time: float, amount: float, grid: Grid) -> Violation:
    """A breach by ``amount``. A ``time`` before the horizon is the start of its interval."""
    message = f"the custom constraint is exceeded by {amount:.6g} in its own units"
    if time < grid.end[-1]:  # it has an entry for each interval
        message += f", in the interval from {si(time, 's', 10)}"
    return Violation(name, time, amount, message)


def _neighbours(values: list[Array], steps: list[Array]) -> Iterator[list[Array]]:
    """Yield the values moved by their steps: all up, up and down in turn, and at random.

    A difference does not feel the first pattern, nor a sum the second, but a constraint is unlikely
    to miss them all. The five quantities stay nonnegative.
    """
    random = np.random.default_rng(0)
    patterns: list[Callable[[int], Any]] = [np.ones, lambda size: (-1.0) ** np.arange(size)]
    for pattern in patterns + [lambda size: random.uniform(-1, 1, size)] * _RANDOM_PERTURBATIONS:
        moved = [
            value + step * pattern(step.size).reshape(step.shape)
            for value, step in zip(values, steps)
        ]
        yield [np.maximum(value, 0.0) for value in moved[:5]] + moved[5:]


def _evaluate(constraints: Constraints, conditions: list[Any], values: list[Array]) -> list[Any]:
    """The `sides` of each condition at these values. The variables' old values are put back."""
    variables = constraints.quantities + constraints.user_variables
    with _evaluating:
        before = [variable.value for variable in variables]
        try:
            for variable, value in zip(variables, values):
                variable.save_value(value)
            return [list(sides(condition)) for condition in conditions]
        except (AssertionError, ArithmeticError, ValueError) as error:
            raise NumericalError(
                f"the schedule could not be checked against the custom constraint "
                f"{constraints.names}: cvxpy gives it no value there ({error})"
            ) from error
        finally:
            for variable, value in zip(variables, before):
                variable.save_value(value)
