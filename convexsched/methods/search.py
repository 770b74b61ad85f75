"""The search on T: plain halving, or Newton steps from the duals."""

import math
from typing import Any

import numpy as np

from convexsched.methods.engine import BaseEngine
from convexsched.methods.job import Outcome, Probe

_MOST_PROBES = 150
_MOST_UNDECIDED = 3


class Search:
    """Closes a bracket on the completion time by solving the program at one horizon after another.

    ``low`` and ``high`` are where the search believes T to be. Only ``bracket`` is proved.
    """

    def __init__(self, engine: BaseEngine[Any, Any], newton: bool) -> None:
        self.engine, self.bracket = engine, engine.bracket
        self.newton, self.rtol = newton, engine.job.rtol
        self.floor = self.low = self.bracket.lower
        self.high = math.inf
        self.history: list[Probe] = []

    def run(self) -> Outcome:
        """Search until the bracket is within ``rtol``, or raise."""
        engine = self.engine
        # Halving starts above the guess, at a multiple that no halving can land on again.
        reach = (engine.first_guess() - self.floor) * (1.0 if self.newton else 1.5)
        reach = max(reach, self.bracket.slack(self.floor, self.rtol / 4))
        horizon = min(self.floor + reach, engine.latest)
        while True:
            self._record(horizon, verdict := self._probe(horizon))
            if self._done(horizon, verdict):
                break
            if verdict is False and self.bracket.upper == math.inf:
                engine.examine_endless()
            horizon = self._next(horizon, verdict)
            undecided = sum(probe.feasible is None for probe in self.history)
            stuck = undecided >= _MOST_UNDECIDED or len(self.history) >= _MOST_PROBES
            if stuck or not self.low <= horizon <= min(self.high, 1e100):
                break
        return engine.conclude() | {"history": tuple(self.history)}

    def _probe(self, horizon: float) -> bool | None:
        """Whether everything can be sent by the horizon, or None if the solver cannot show it."""
        bracket, engine, cut = self.bracket, self.engine, self.engine.cut(horizon)
        known = bracket.lower, bracket.upper
        # A Newton step lands on an end of the bracket, to move it. A stalled solve does not.
        retries = int(self.newton and horizon in known)
        for found, status in engine.attempts(cut, "finish"):
            if found is not None:
                engine.learn(found)
            stalled = status != "optimal" and (bracket.lower, bracket.upper) == known
            if retries and stalled and not engine.closed:
                retries -= 1
                continue
            if engine.verdict(horizon) is None and not engine.closed:
                engine.examine(cut)
            if engine.verdict(horizon) is not None or engine.closed:
                break
        return engine.verdict(horizon)

    def _record(self, horizon: float, verdict: bool | None) -> None:
        if verdict:
            self.high = min(self.high, horizon)
        elif verdict is not None:
            self.low = max(self.low, horizon)
        if self.newton or verdict is None:
            self.low = max(self.low, self.bracket.lower)
            self.high = min(self.high, self.bracket.upper)
        self.history.append(Probe(horizon, verdict, self.low, self.high))
        if (progress := self.engine.job.progress) is not None:
            progress(self.history[-1])

    def _done(self, horizon: float, verdict: bool | None) -> bool:
        if not self.engine.closed:
            return False
        if verdict is None:
            return True
        if self.newton:  # prices are only as good as the last horizon is close
            return self.bracket.distance(horizon, self.bracket.upper) <= 100 * self.rtol
        return self.bracket.distance(self.low, self.high) <= self.rtol

    def _next(self, horizon: float, verdict: bool | None) -> float:
        step = None
        if self.newton and verdict is not None and self._making_headway():
            step = self._newton_step(horizon)
        if step is not None:
            return min(step, self.engine.latest)
        if self.high < math.inf:  # off centre after a failure, or the same horizon would fail again
            share = 0.5 if verdict is not None else 0.3 + 0.07 * (len(self.history) % 3)
            return self.low + share * (self.high - self.low)
        reach = max(horizon, self.bracket.lower) - self.floor
        return min(self.floor + reach * 2.0 ** (1 + len(self.history) // 3), self.engine.latest)

    def _making_headway(self) -> bool:
        """The safeguard: three steps must halve the bracket, or find its top."""
        if len(self.history) < 4:
            return True
        if self.high == math.inf:
            return len(self.history) % 2 == 1
        before = self.history[-4]
        return self.engine.closed or self.high - self.low <= (before.upper - before.lower) / 2

    def _newton_step(self, horizon: float) -> float | None:
        """The duals bound the bits by a tangent, and the lower end is where that reaches them all.

        A tangent stops at a large harvest, whose joules it overprices. The best schedule then
        knows better.
        """
        tried = {probe.horizon for probe in self.history}
        on_epoch = self.engine.epochs[np.searchsorted(self.engine.epochs, self.low, "right") - 1]
        if self.low not in tried and self.low > on_epoch:
            return self.low
        if self.high < math.inf and self.bracket.distance(self.high, horizon) > self.rtol / 4:
            return None if self.high in tried else self.high
        if self.high == math.inf and self.low > horizon:  # as far again, past that harvest
            return 2 * self.low - horizon
        return None
