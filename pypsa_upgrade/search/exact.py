"""One plan under the AC equations, solved globally: what a power flow alone cannot settle."""

from dataclasses import dataclass

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.model.problem import Problem
from pypsa_upgrade.model.relaxation import Relaxation
from pypsa_upgrade.model.solvers.base import Outcome, Request, Solver
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import Breach, Cases
from pypsa_upgrade.search.board import Board, Found
from pypsa_upgrade.search.operation import Squares, operated
from pypsa_upgrade.search.referee import Referee

# The limits as they stand; then a little tighter, if the solver's rounding breaks them.
MARGINS = (0.0, -3e-6, -1e-4)
ROW_TOLERANCE = 1e-7


@dataclass
class Inquiry:
    """A plan that the master no longer covers, with its own proven bound."""

    built: Bools
    cases: Cases
    bound: float
    nodes: int = 1
    finished: bool = False


def squares_of(relaxation: Relaxation) -> Squares:
    return {
        situation: {row: hull.square for row, hull in part.hulls.items()}
        for situation, part in relaxation.parts.items()
    }


def solve_exactly(
    problem: Problem, built: Bools, cases: Cases, margin: float, solver: Solver, request: Request
) -> tuple[Outcome, Squares]:
    model = Relaxation(problem, margin, only=built)
    model.include(cases)
    if model.impossible:
        return Outcome(np.inf, True), {}
    for hull in model.hulls:
        hull.define_exact()
    return solver.solve(model.program, request), squares_of(model)


def offer_dispatch(
    problem: Problem, board: Board, solution: Floats, squares: Squares, watched: Cases
) -> list[Breach]:
    """Check a dispatch by power flow and offer it if it holds. Failing cases become watched."""
    built = problem.built(solution)
    referee = Referee(operated(problem, built, solution, squares), watched)
    if not (breaches := referee.breaches(built)):
        board.offer(Found.of(problem, solution, referee))
    return breaches


def pursue(inquiry: Inquiry, problem: Problem, board: Board, solver: Solver) -> list[Breach]:
    """Spend the inquiry's nodes on it, and allow it more next time. Returns lost supply."""
    margins = list(MARGINS)
    while margins and not board.clock.expired:
        margin, known = margins.pop(0), sum(map(len, inquiry.cases.values()))
        request = Request(
            board.target_gap / 2, board.cutoff, inquiry.nodes, tolerance=ROW_TOLERANCE
        )
        outcome, squares = solve_exactly(
            problem, inquiry.built, inquiry.cases, margin, solver, request
        )
        if margin == 0:
            inquiry.bound, inquiry.finished = max(inquiry.bound, outcome.bound), outcome.finished
        if problem.dispatch is None or not outcome.solutions:
            break
        if board.value(outcome.solutions[0]) >= board.cutoff:
            break
        if not (
            breaches := offer_dispatch(problem, board, outcome.solutions[0], squares, inquiry.cases)
        ):
            break
        if lost := [breach for breach in breaches if breach.kind == SUPPLY]:
            inquiry.bound, inquiry.finished = np.inf, True
            return lost
        if sum(map(len, inquiry.cases.values())) > known:
            margins, inquiry.finished = list(MARGINS), False
    inquiry.nodes *= 10
    return []
