"""One plan under the AC equations: what a power flow alone cannot settle."""

from dataclasses import dataclass

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import Breach, Cases
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.equations import Equations
from pypsa_upgrade.relaxations.relaxation import Relaxation
from pypsa_upgrade.search.board import Board, Found
from pypsa_upgrade.search.descent import descend
from pypsa_upgrade.search.operation import Squares, operated
from pypsa_upgrade.search.referee import Referee
from pypsa_upgrade.solvers.base import Request, Solver

ROW_TOLERANCE = 1e-7


def squares_of(relaxation: Relaxation) -> Squares:
    return {
        situation: {row: hull.square for row, hull in part.hulls.items()}
        for situation, part in relaxation.parts.items()
    }


def offer_dispatch(
    problem: Problem, board: Board, solution: Floats, squares: Squares, watched: Cases
) -> list[Breach]:
    """Check a dispatch by power flow and offer it if it holds. Failing cases become watched."""
    built = problem.built(solution)
    referee = Referee(operated(problem, built, solution, squares), watched)
    if not (breaches := referee.breaches(built)):
        board.offer(Found.of(problem, solution, referee))
    return breaches


@dataclass
class Inquiry:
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

    def pursue(self, board: Board, solver: Solver) -> list[Breach]:
        """Take the next look. Returns any supply that the plan turns out to lose."""
        known, breaches = sum(map(len, self.cases.values())), []
        model = Relaxation(self.problem, margin=0, only=self.built)
        model.include(self.cases)
        point = (
            self._global_look(model, board, solver)
            if self.nodes
            else self._first_look(model, board)
        )
        if point is not None and self.problem.dispatch and board.value(point) < board.cutoff:
            # This also removes the rounding from a global solver's point.
            point = descend(model.program, point, board.target_gap, board.clock)
            if point is not None:
                breaches = offer_dispatch(self.problem, board, point, squares_of(model), self.cases)
        if lost := [breach for breach in breaches if breach.kind == SUPPLY]:
            self.bound, self.finished = np.inf, True
        elif sum(map(len, self.cases.values())) > known:
            self.finished = False
            return self.pursue(board, solver)
        self.nodes = max(10 * self.nodes, 10)
        return lost

    def _first_look(self, model: Relaxation, board: Board) -> Floats | None:
        point = None if model.impossible else model.strengthen(board.clock, depth=1e-5, rounds=25)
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

    def _global_look(self, model: Relaxation, board: Board, solver: Solver) -> Floats | None:
        if model.impossible:
            self.bound, self.finished = np.inf, True
            return None
        for hull in model.hulls:
            Equations(hull)
        request = Request(
            board.target_gap / 2, board.cutoff, self.nodes, None, ROW_TOLERANCE, board.settles
        )
        outcome = solver.solve(model.program, request)
        self.bound, self.finished = max(self.bound, outcome.bound), outcome.finished
        return outcome.solutions[0] if outcome.solutions else None
