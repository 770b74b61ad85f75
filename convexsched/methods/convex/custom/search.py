"""The search on T under the users' constraints."""

import bisect
import math

import numpy as np

from convexsched.errors import InfeasibleError
from convexsched.methods.convex.custom import horizons
from convexsched.methods.convex.custom.engine import ATTEMPTS, CustomEngine
from convexsched.methods.convex.custom.horizons import Fate, Sample
from convexsched.methods.convex.custom.prices import harvest_prices
from convexsched.methods.convex.custom.program import Solution
from convexsched.methods.job import Outcome, Probe
from convexsched.text import count, si

_MOST_PROBES = 1000
_MOST_UNDECIDED = 5
#: Infeasibility is claimed only once horizons this many times the last event's are ruled out.
_FAR = 1000
_APART = 0.02  #: horizons that differ by less than this share of ``rtol`` count as one


class CustomSearch:
    """Closes a `TimeBracket` from below, starting at the optimum without the custom constraints."""

    def __init__(self, engine: CustomEngine, start: float) -> None:
        self.engine, self.bracket, self.rtol = engine, engine.bracket, engine.job.rtol
        self.grid, self.latest = engine.bracket.grid, engine.evidence.latest
        self.origin = origin = engine.bracket.bound
        first = max(start, origin) * (1 + self.rtol / 4)
        first = min(first or min(self.grid.end[0], 1.0), self.latest)  # mains power starts at zero
        self.stations = horizons.stations(self.grid, float(first), self.latest, self.rtol)
        self.samples: list[Sample] = []
        self.history: list[Probe] = []
        self.widths: list[float] = []  # of the gap around the optimum, step by step
        self.nearest: Solution | None = None  # the answer with the fewest bits over or short
        self.undecided = 0

    def run(self) -> Outcome:
        """Search until the bracket is within ``rtol``, or raise."""
        engine = self.engine
        while self.undecided < _MOST_UNDECIDED and len(self.history) < _MOST_PROBES:
            if (horizon := self._next()) is None:
                break
            horizon = float(horizon)
            sample = self._probe(horizon)
            if sample is None:  # the solver had nothing to say, so move a little
                self._record(horizon, None)
                earlier = [x.horizon for x in self.samples if x.horizon < horizon]
                horizon -= (horizon - max(earlier, default=self.origin)) / 16
                if (sample := self._probe(horizon)) is None:
                    self.undecided = _MOST_UNDECIDED
            if sample is not None:
                bisect.insort(self.samples, sample)
            self._record(horizon, sample)
        if not self._closes(self._top()):
            self._blame_constraints()
            raise engine.failure()
        engine.tidy()
        return {"history": tuple(self.history), **self._sensitivity()}

    def _record(self, horizon: float, sample: Sample | None) -> None:
        verdict = sample.fate == Fate.ENOUGH if sample is not None and sample.proved else None
        self.undecided += verdict is None
        self.history.append(Probe(horizon, verdict, self.engine.settled.bound, self.bracket.value))
        if (progress := self.engine.job.progress) is not None:
            progress(self.history[-1])

    def _top(self) -> float:
        """The earliest horizon that is enough, or that the solver says is."""
        enough = (x.horizon for x in self.samples if x.fate == Fate.ENOUGH)
        return min(next(enough, math.inf), self.bracket.value)

    def _closes(self, horizon: float) -> bool:
        """Whether the bracket is narrow, and would stay true if this horizon were enough."""
        engine = self.engine
        return engine.gap <= self.rtol and engine.settled.bound <= horizon * (1 + self.rtol)

    def _next(self) -> float | None:
        """The next horizon to try; None if the search is over, for better or worse."""
        top = self._top()
        chance = horizons.hidden_chance(self.samples, self.grid, self.rtol)
        if chance is not None and chance * (1 + self.rtol) < top and self._is_new(chance):
            return chance
        if top == math.inf:
            return None if self._is_hopeless() else next(self.stations, None)
        if self._closes(top):
            return None
        return next(filter(self._is_new, self._narrowing(top)), None)

    def _is_new(self, horizon: float) -> bool:
        tried = (probe.horizon for probe in self.history)
        fresh = all(abs(horizon - other) > horizon * self.rtol * _APART for other in tried)
        return fresh and self.origin < horizon <= self.latest

    def _narrowing(self, top: float) -> list[float]:
        """Horizons that would narrow the gap below ``top``, which seems enough; the best first."""
        grid, rtol = self.grid, self.rtol
        below = [x for x in self.samples if x.horizon < top]
        low, k = below[-1].horizon if below else self.origin, self._interval(top)
        # First find the interval, as the margin may jump at its opening.
        if (after := low * (1 + 2 * _APART * rtol)) < grid.start[k]:
            return [horizons.middle_epoch(grid, after, k)]
        void = bool(below) and below[-1].fate == Fate.VOID
        like = [x for x in self.samples if x.interval == k and (x.fate == Fate.VOID) == void]
        root = horizons.secant_root(like) if self.engine.job.method == "newton" else math.nan
        self.widths.append(top - low)
        if 0 < low <= grid.start[k] and not low < root < top:
            opening = horizons.opening(grid, k, rtol)
            first = opening if opening * (1 + rtol) < top else low * (1 + rtol / 2)
            if self._is_new(first) and first < top:
                return [first]
        slow = len(self.widths) > 3 and self.widths[-1] > self.widths[-4] / 2
        if slow or not low * (1 - rtol) < root < top * (1 + rtol):
            root = (low + top) / 2
        root, bound, value = min(max(root, low), top), self.engine.settled.bound, self.bracket.value
        # Each end needs a horizon of its own, a little to its side of the root.
        lower = [root * (1 - rtol / 4), value / (1 + 0.97 * rtol)]
        upper = [root * (1 + rtol / 8), root * (1 + rtol / 2), bound * (1 + 0.97 * rtol)]
        if value <= root * (1 + 0.7 * rtol):
            return [x for x in lower if x > bound]
        return [x for x in (*upper, *lower[:1]) if bound < x < value and x >= low * (1 - rtol)]

    def _interval(self, horizon: float) -> int:
        return int(np.searchsorted(self.grid.end, horizon))

    def _probe(self, horizon: float) -> Sample | None:
        """Solve at a horizon until a schedule or a cut decides it, or the attempts run out."""
        engine, total = self.engine, self.grid.total
        belief = None

        def sample(fate: Fate, margin: float, proved: bool) -> Sample:
            return Sample(horizon, self._interval(horizon), fate, margin, proved)

        for attempt in range(ATTEMPTS):
            found, margin = engine.solve(horizon, "finish", attempt), math.nan
            if found is not None and found.optimum < total * 1.001:
                margin = -found.optimum
                if self.nearest is None or abs(margin) < abs(self.nearest.optimum):
                    self.nearest = found
                if margin >= 0:  # with less, a schedule could pass only by the tolerance
                    engine.offer(found)
                if margin < 0 and self.bracket.value > horizon and engine.prove(found, attempt):
                    return sample(Fate.SHORT, margin, True)
                if margin >= 0 and self.bracket.value > horizon and not self._closes(horizon):
                    self._offer_thriftiest(horizon, attempt)
                if found.accurate or belief is None:
                    belief = sample(Fate.SHORT if margin < 0 else Fate.ENOUGH, margin, False)
            if self.bracket.value <= horizon:
                return sample(Fate.ENOUGH, margin, True)
            if self._closes(horizon) and belief is not None:
                break
            if not (margin < 0 and found is not None and found.accurate):
                elastic = engine.solve(horizon, "elastic", attempt)
                if elastic is not None and engine.prove(elastic, attempt):
                    return sample(Fate.VOID, -elastic.optimum, True)
        return belief

    def _offer_thriftiest(self, horizon: float, attempt: int) -> None:
        """The schedule of least energy sends just the bits that there are, and wastes no power."""
        if (found := self.engine.solve(horizon, "energy", attempt)) is not None:
            self.engine.offer(found)

    def _is_hopeless(self) -> bool:
        """Whether the horizons have gone far beyond the last event, and have stopped helping."""
        if not self.samples:
            return False
        far = self.samples[-1]
        if far.horizon < _FAR * max(float(self.grid.start[-1]), self.samples[0].horizon):
            return False
        if far.fate == Fate.VOID:
            return True
        short = [x for x in self.samples if x.fate == Fate.SHORT]
        times, margins = [x.horizon for x in short], [x.margin for x in short]
        gains = np.diff(np.interp(far.horizon / np.array([16, 4, 1]), times, margins))
        fading = gains[1] <= 0.6 * max(gains[0], 0.0) + 1e-8 * self.grid.total
        return bool(fading and -far.margin > 30 * gains[1])

    def _blame_constraints(self) -> None:
        """Raise InfeasibleError if every horizon tried is ruled out, and none is left to try."""
        samples = self.samples
        if not samples or self.undecided or any(x.fate == Fate.ENOUGH for x in samples):
            return
        if not (samples[-1].horizon >= self.latest or self._is_hopeless()):
            return
        doubts = self.engine.settled.assumptions[:-1]
        end = ", when the last bit is due" * (samples[-1].horizon >= self.latest)
        raise InfeasibleError(
            f"the custom constraint {self.engine.constraints(samples[-1].horizon).names} cannot be "
            f"met: no schedule finishes before {si(self.origin, 's', 10)} even without it, and "
            f"with it none can at {count(len(samples), 'horizon')} from there to "
            f"{si(samples[-1].horizon, 's')}{end}. That much is proved. That no other horizon "
            f"would do is assumed, and not certified{''.join('; ' + x for x in doubts)}"
        )

    def _sensitivity(self) -> Outcome:
        """The prices and the solver's own error, if the bits run out smoothly at the optimum."""
        engine, near, value = self.engine, self.nearest, self.bracket.value
        if near is None or abs((horizon := float(near.means.grid.end[-1])) / value - 1) > 1e-4:
            return {"custom_prices": None}
        earlier = horizon - 1e-4 * float(near.means.grid.length[-1])
        smooth = value - near.means.grid.start[-1] > 1e-3 * value
        before = engine.solve(earlier, "finish", 1) if smooth else None
        slope = 0.0 if before is None else (before.optimum - near.optimum) / (horizon - earlier)
        error = abs((horizon + near.optimum / slope) / value - 1) if slope > 0 else math.inf
        if error > 10 * self.rtol:
            return {"custom_prices": None}
        return {"custom_prices": harvest_prices(engine, near, slope), "solver_error": error}
