"""Run the convex program, and again in other units if the solver fails."""

from collections.abc import Iterator

from convexsched.methods.convex.formulation import Formulation
from convexsched.methods.convex.solvers import Attempt, Solver
from convexsched.methods.engine import Engine
from convexsched.methods.job import Job
from convexsched.methods.point import Aim, Point
from convexsched.model.grid import Grid


class ConvexEngine(Engine):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.solver = Solver(str(job.solver))

    def solves(self, cut: Grid, aim: Aim) -> Iterator[tuple[Point | None, str]]:
        def formulate(attempt: Attempt) -> Formulation:
            guide = self.last if attempt.guided else None
            return Formulation(cut, aim, attempt.stretch, attempt.weight, guide)

        for found in self.solver.solves(formulate, len(cut)):
            self.solver_time = self.solver.seconds
            yield found
