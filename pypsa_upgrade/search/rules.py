"""The planner's rules, checked for one plan at a time."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.solvers.base import Request, Solver

RULE_TOLERANCE = 1e-9


class Rules:
    """The planner's linear rows and the objective, for one plan at a time."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver = problem, solver
        program = problem.program
        rows = program.rows(linear=True)
        matrix = rows.terms.linear(program.width)
        others = np.ones(program.width)
        others[problem.build] = 0
        pure = abs(matrix) @ others == 0
        self.matrix = matrix[pure][:, problem.build]
        play = RULE_TOLERANCE * (1 + abs(self.matrix).sum(axis=1))
        self.lower, self.upper = rows.lower[pure] - play, rows.upper[pure] + play
        self.cost = program.cost[problem.build]
        self.only_binaries = pure.all() and not (program.cost * others).any()

    def allow(self, built: Bools) -> bool:
        """Whether the rows that hold nothing but candidates are satisfied."""
        program, build, values = self.problem.program, self.problem.build, self.matrix @ built
        inside = (built >= program.lower[build]) & (built <= program.upper[build])
        return bool(inside.all() and ((values >= self.lower) & (values <= self.upper)).all())

    def complete(self, built: Bools) -> Floats | None:
        """The cheapest values of all columns with this plan; None if the rules forbid it."""
        if not self.allow(built):
            return None
        if self.only_binaries:
            solution = np.zeros(self.problem.program.width)
            solution[self.problem.build] = built
            return solution
        program = self.problem.program.copy()
        program.fix(self.problem.build, built)
        solutions = self.solver.solve(program, Request(gap=0)).solutions
        return solutions[0] if solutions else None
