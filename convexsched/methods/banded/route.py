"""Run the banded method."""

import math
from collections.abc import Callable, Iterator
from time import perf_counter

from convexsched.methods.banded.attempts import refinements
from convexsched.methods.banded.thrift import save_energy
from convexsched.methods.deadline import close_at_deadline
from convexsched.methods.engine import Engine
from convexsched.methods.job import Job, Outcome
from convexsched.methods.point import Aim, Point
from convexsched.methods.search import Search
from convexsched.model.grid import Grid


class BandedEngine(Engine):
    quick = True
    tariff = 0.0  #: bits charged for a joule, while the most frugal optimum is sought

    def solves(self, cut: Grid, aim: Aim) -> Iterator[tuple[Point | None, str]]:
        started = perf_counter()
        for found in refinements(cut, aim, min(self.job.rtol / 100, 1e-8), self.tariff):
            self.solver_time += perf_counter() - started
            yield found
            started = perf_counter()

    def at_tariff(self, cut: Grid, tariff: float) -> Iterator[Point]:
        self.tariff = tariff
        found = self.attempts(cut, "throughput" if self.bracket.maximises else "finish")
        return (point for point, _ in found if point is not None)


def prepare(job: Job) -> Callable[[Job], Outcome]:
    return _run


def _run(job: Job) -> Outcome:
    engine = BandedEngine(job)
    open_ended = job.bracket.deadline == math.inf
    outcome = Search(engine, newton=True).run() if open_ended else close_at_deadline(engine)
    if not job.bracket.tariff:
        save_energy(engine, engine.at_tariff)
    return outcome | engine.outcome()
