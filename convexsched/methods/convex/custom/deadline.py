"""The most bits or the least energy by a deadline, under the users' constraints."""

from convexsched.errors import InfeasibleError
from convexsched.methods.convex.custom.engine import ASSUMING_FROM, ATTEMPTS, CustomEngine
from convexsched.methods.convex.custom.prices import harvest_prices
from convexsched.methods.convex.custom.program import Solution
from convexsched.methods.job import Outcome
from convexsched.text import si


def close_at_deadline(engine: CustomEngine) -> Outcome:
    """Solve until the bracket is within ``rtol``, or raise."""
    bracket, rtol = engine.bracket, engine.job.rtol
    deadline, total = float(bracket.grid.end[-1]), bracket.grid.total
    last: Solution | None = None
    for attempt in range(ATTEMPTS):
        found = engine.solve(deadline, "energy" if bracket.tariff else "throughput", attempt)
        if found is not None:
            last = found
            engine.prove(found, attempt)
            if not engine.offer(found) and bracket.run is None and bracket.maximises:
                _offer_thriftiest(engine, found, attempt)
        if bracket.run is None:
            _examine_infeasibility(engine, attempt)
        elif engine.gap <= rtol and (engine.settled.certified or attempt > ASSUMING_FROM):
            break
    if last is None or bracket.run is None or engine.gap > rtol:
        raise engine.failure()
    engine.tidy()
    own = last.optimum if bracket.tariff else total - last.optimum
    error = abs(own / bracket.value - 1) if bracket.value else 0.0
    return {"solver_error": error, "custom_prices": harvest_prices(engine, last, 1.0)}


def _offer_thriftiest(engine: CustomEngine, found: Solution, attempt: int) -> None:
    """Of the schedules that send about as much, the one of least energy wastes no power."""
    grid = found.means.grid
    give = engine.job.rtol / 4 * (grid.total - found.optimum)
    unsent = found.optimum + give if found.optimum > give else 0.0
    if (thrifty := engine.solve(float(grid.end[-1]), "energy", attempt, unsent)) is not None:
        engine.offer(thrifty)


def _examine_infeasibility(engine: CustomEngine, attempt: int) -> None:
    """Raise InfeasibleError if multipliers show that the constraints cannot be met."""
    bracket, evidence = engine.bracket, engine.evidence
    deadline = float(bracket.grid.end[-1])
    if (
        found := engine.solve(deadline, "elastic", attempt, 0.0 if bracket.tariff else None)
    ) is None:
        return
    for point in [None] + [found.point] * (attempt >= ASSUMING_FROM):
        if any(evidence.rules_out(cut, found.view, point) for cut in found.cuts):
            doubt = "" if point is None else found.view.describe_assumed(point)
            raise InfeasibleError(
                f"the custom constraint {engine.constraints(deadline).names} cannot be met by any "
                f"schedule {'that delivers every bit by' if bracket.tariff else 'up to'} the "
                f"deadline {si(deadline, 's', 10)}"
                + f". That is not certified: {doubt}"
                * bool(doubt)
            )
