"""One plan under the AC equations: what a power flow alone cannot settle."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import Breach, Cases
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.relaxations.mesh.equations import define_equations
from pypsa_upgrade.search.checking.feasibility import count_cases
from pypsa_upgrade.search.dispatch.dispatching import Dispatching
from pypsa_upgrade.search.progress import Progress
from pypsa_upgrade.solvers.base import Request, Solver

logger = logging.getLogger(__name__)

ROW_TOLERANCE = 1e-7  # a tenth of that on limits, so that a solver's dispatch holds


@dataclass
class Subproblem:
    """A plan that the master no longer covers, with its own proven bound.

    The first look is by the cone relaxation. Each later one gives the global solver ten
    times the nodes.
    """

    problem: Problem
    built: Bools
    cases: Cases
    bound: float
    nodes: int = 0
    finished: bool = False

    def __post_init__(self) -> None:
        program = self.problem.program.copy()
        program.fix(self.problem.build, self.built)
        self.bound = max(self.bound, program.least_cost)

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
            dispatching = Dispatching(self.problem, self.built, point, {}, progress.clock)
            dispatching.ratios = {
                (situation, row): point[hull.ratios] @ [1, 1j]
                for situation, part in model.parts.items()
                for row, hull in part.hulls.items()
                if len(hull.ratios)
            }
            breaches = dispatching.offer(progress, self.cases) or []
        if lost := [breach for breach in breaches if breach.kind == SUPPLY]:
            self.bound, self.finished = np.inf, True
        elif count_cases(self.cases) > known:
            self.finished = False
            return self.pursue(progress, solver)
        logger.debug("%.1f s: one plan has the bound %.8g", progress.clock.elapsed, self.bound)
        self.nodes = max(10 * self.nodes, 10)
        return lost

    def _first_look(self, model: Relaxation, progress: Progress) -> Floats | None:
        point = None if model.impossible else model.solve_with_cones()
        self.bound = np.inf if model.impossible else max(self.bound, model.bound)
        self.finished = model.impossible
        return point

    def _global_look(self, model: Relaxation, progress: Progress, solver: Solver) -> Floats | None:
        if model.impossible:
            self.bound, self.finished = np.inf, True
            return None
        for hull in model.hulls:
            define_equations(hull)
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
