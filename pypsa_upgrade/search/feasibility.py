"""The check of a plan with fixed injections, which learns the cases that matter."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import Breach, Cases, Study
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.solvers.base import Request, Solver

NEW_CASES = 6  # taken on at a time
RULE_TOLERANCE = 1e-9


class FeasibilityCheck:
    def __init__(self, study: Study, watched: Cases | None = None) -> None:
        self.study = study
        self.watched: Cases = watched if watched is not None else {}
        self._cases = study.cases()
        self._sound: set[bytes] = set()

    def breaches(self, built: Bools) -> list[Breach]:
        """Broken limits in the watched cases. None at all means that every case holds."""
        if built.tobytes() in self._sound:
            return []
        found = self.study.breaches(built, self.watched)
        if not found and sum(map(len, self.watched.values())) < sum(map(len, self._cases.values())):
            found = self.watch(self.study.breaches(built, self._cases))
        if not found:
            self._sound.add(built.tobytes())
        return found

    def watch(self, breaches: list[Breach]) -> list[Breach]:
        """Take on the worst of these cases. Returns the breaches in watched ones, and of supply."""
        cases = dict.fromkeys((breach.situation, breach.row) for breach in breaches)
        new = [(s, row) for s, row in cases if row not in self.watched.get(s, [])]
        for situation, row in new[:NEW_CASES]:
            self.watched.setdefault(situation, []).append(row)
        return [
            b for b in breaches if b.kind == SUPPLY or b.row in self.watched.get(b.situation, [])
        ]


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
