"""The planner's rules, checked for one plan at a time."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.losses import Meter
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.radiality import forbidden_loops, one_open
from pypsa_upgrade.solvers.base import Request, Solver
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

ROUNDING = 1e-13  # of the terms in a row that the plan itself builds


class Rules:
    """The planner's linear rows, `radial` and the objective, for one plan at a time."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver = problem, solver
        program = problem.program
        rows = program.rows(linear=True)
        matrix = rows.terms.linear(program.width)
        others = np.ones(program.width)
        others[problem.build] = 0
        pure = abs(matrix) @ others == 0
        self.matrix = matrix[pure][:, problem.build]
        self._sizes = abs(self.matrix)
        self.lower, self.upper = rows.lower[pure], rows.upper[pure]
        self.cost = program.cost[problem.build]
        self.only_binaries = bool(pure.all() and not (program.cost * others).any())
        self._meter, self._known = None, problem.build
        if problem.losses and problem.dispatch is None:
            self._meter = Meter(problem.study, problem.losses.cases(problem.study))
            self._known = np.append(problem.build, problem.losses.columns)
        self._needs_solver = not pure.all() or np.delete(program.cost, self._known).any()
        self.least = program.lower[problem.build] > 0  # a plan with just what must be built
        cheapest = np.where(self.cost > 0, self.least, program.upper[problem.build])
        self.rest = program.least_cost - float(self.cost @ cheapest)  # beside the candidates
        self.loops = forbidden_loops(problem.study)

    def allow(self, built: Bools) -> bool:
        """Whether the rows on candidates alone are satisfied, and no forbidden loop is closed."""
        program, build = self.problem.program, self.problem.build
        inside = (built >= program.lower[build]) & (built <= program.upper[build])
        if not inside.all() or any(side.any() for side in self._broken(built)):
            return False
        return all(loops.closed_by(built) is None for loops in self.loops)

    def _broken(self, built: Bools) -> tuple[Bools, Bools]:
        values, rounding = self.matrix @ built, ROUNDING * (self._sizes @ built)
        return values < self.lower - rounding, values > self.upper + rounding

    def cut_off(self, built: Bools, program: Program) -> bool:
        """Whether a solver's plan breaks a rule within its tolerance; if so, it is cut off."""
        if not (allowed := self.allow(built)):
            terms, upper = self._cover(built)
            program.add("Upgrade-cover", terms, upper=upper)
        return not allowed

    def _cover(self, built: Bools) -> tuple[Terms, float]:
        """A row that the plan clearly breaks.

        Of the dearest upgrades that together overrun a budget, one must go.
        """
        for loops in self.loops:
            if (loop := loops.closed_by(built)) is not None:
                return one_open(self.problem, loops.grid, loop)
        for row in np.flatnonzero(self._broken(built)[1]):
            if ((weights := self.matrix[[row]].toarray()[0]) >= 0).all():
                order = np.argsort(-weights * built, kind="stable")[: built.sum()]
                count = (np.cumsum(weights[order]) <= self.upper[row] * (1 + ROUNDING)).sum()
                cover = self.problem.build[order[built[order]][: count + 1]]
                return Terms.of(cover[None]), len(cover) - 1.0
        return self.problem.other_than(built)

    def complete(self, built: Bools) -> Floats | None:
        """The cheapest values of all columns with this plan; None if the rules forbid it."""
        if not self.allow(built):
            return None
        problem, solution = self.problem, np.zeros(self.problem.program.width)
        solution[problem.build] = built
        solution = self.metered(solution)
        if not self._needs_solver:
            return solution
        program = problem.program.copy()
        program.fix(self._known, solution[self._known])
        solutions = self.solver.solve(program, Request(gap=0)).solutions
        return solutions[0] if solutions else None

    def metered(self, solution: Floats) -> Floats:
        """With the losses that the power flow gives its plan, if the dispatch is fixed."""
        problem, solution = self.problem, solution.copy()
        if (losses := problem.losses) and self._meter:
            lost = self._meter.of(problem.built(solution)) / losses.unit  # NaN if it fails anyway
            solution[losses.columns] = np.fmax(lost, problem.program.lower[losses.columns])
        return solution
