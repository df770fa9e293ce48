"""One plan under the AC equations: what a power flow alone cannot settle."""

from dataclasses import dataclass, replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import Breach, Cases
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.equations import Equations
from pypsa_upgrade.relaxations.relaxation import Relaxation
from pypsa_upgrade.search.descent import descend
from pypsa_upgrade.search.feasibility import FeasibilityCheck, count_cases
from pypsa_upgrade.search.operation import Squares, operated
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.solvers.base import Request, Solver

ROW_TOLERANCE = 1e-7


def squares_of(relaxation: Relaxation) -> Squares:
    return {
        situation: {row: hull.square for row, hull in part.hulls.items()}
        for situation, part in relaxation.parts.items()
    }


def offer_dispatch(
    problem: Problem, progress: Progress, solution: Floats, squares: Squares, watched: Cases
) -> list[Breach]:
    """Check a dispatch by power flow and offer it if it holds. Failing cases become watched."""
    built = problem.built(solution)
    check = FeasibilityCheck(operated(problem, built, solution, squares), progress.clock, watched)
    if not (breaches := check.breaches(built)):
        progress.offer(Incumbent.of(problem, solution, check))
    return breaches


@dataclass
class Subproblem:
    """A plan that the master no longer covers, with its own proven bound.

    The first look is by linear programs alone. Each later one gives the global solver ten
    times the nodes.
    """

    problem: Problem
    built: Bools
    cases: Cases
    bound: float
    nodes: int = 0
    finished: bool = False

    def pursue(self, progress: Progress, solver: Solver) -> list[Breach]:
        """Take the next look. Returns any supply that the plan turns out to lose."""
        known, breaches = count_cases(self.cases), []
        model = Relaxation(self.problem, progress.clock, margin=0, only=self.built)
        model.include(self.cases)
        point = (
            self._global_look(model, progress, solver)
            if self.nodes
            else self._first_look(model, progress)
        )
        if point is not None and self.problem.dispatch and progress.improves(point):
            # This also removes the rounding from a global solver's point.
            point = descend(model.program, point, progress.target_gap, progress.clock)
            if point is not None:
                breaches = offer_dispatch(
                    self.problem, progress, point, squares_of(model), self.cases
                )
        if lost := [breach for breach in breaches if breach.kind == SUPPLY]:
            self.bound, self.finished = np.inf, True
        elif count_cases(self.cases) > known:
            self.finished = False
            return self.pursue(progress, solver)
        self.nodes = max(10 * self.nodes, 10)
        return lost

    def _first_look(self, model: Relaxation, progress: Progress) -> Floats | None:
        point = None if model.impossible else model.strengthen(depth=1e-5, rounds=25)
        if model.impossible:
            self.bound, self.finished = np.inf, True
        if point is None:
            return None
        self.bound = max(self.bound, model.bound)
        equations = [Equations(hull) for hull in model.hulls]
        point = np.append(point, np.zeros(model.program.width - len(point)))
        for added in equations:
            added.complete(point)
        return point

    def _global_look(self, model: Relaxation, progress: Progress, solver: Solver) -> Floats | None:
        if model.impossible:
            self.bound, self.finished = np.inf, True
            return None
        for hull in model.hulls:
            Equations(hull)
        request = Request(
            progress.target_gap / 2,
            progress.cutoff,
            self.nodes,
            None,
            ROW_TOLERANCE,
            progress.settles,
        )
        outcomes = [first := solver.solve(model.program, request)]
        if first.bound > self.bound:  # it counts only as far as a run without presolve agrees
            again = replace(request, presolve=False)
            outcomes.append(solver.solve(model.program, again))
        self.bound = max(self.bound, min(outcome.bound for outcome in outcomes))
        self.finished = all(outcome.finished for outcome in outcomes)
        found = [solution for outcome in outcomes for solution in outcome.solutions[:1]]
        return min(found, key=model.program.value, default=None)
