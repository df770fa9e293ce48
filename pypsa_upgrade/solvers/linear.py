"""Linear programs in HiGHS, with bounds that are checked by duality."""

from typing import Any

import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.solvers.duality import dual_bound
from pypsa_upgrade.solvers.highs import Status, accepted, add_rows, load, run
from pypsa_upgrade.solvers.program import Program, stacked
from pypsa_upgrade.solvers.scaling import ObjectiveScale

PRIMAL = 4


class LinearRelaxation:
    """A program without its integers, kept loaded so that each solve starts from the last."""

    def __init__(self, program: Program, clock: Clock) -> None:
        self.program, self.clock = program, clock
        self.scale = ObjectiveScale(program)
        self.cost, self._constant = self.scale.cost(program), program.constant
        self.bound = -np.inf  # of the last solve; infinite if the program has no solution
        empty = program.copy()
        empty.cost, empty.constant, empty.blocks = self.cost, 0.0, []
        self.highs = load(empty, integer=False)
        self.highs.cbSimplexInterrupt.subscribe(self._watch)
        self._matrix = sparse.csr_array((0, program.width))
        self._sides, self._blocks = (np.zeros(0), np.zeros(0)), 0

    def _watch(self, event: Any) -> None:
        if self.clock.expired:
            event.interrupt()

    def minimise(self, cutoff: float = np.inf) -> Floats | None:
        """An optimal point below the cutoff, with the program's rows and bounds as they now stand.

        A cutoff also spares the dual simplex a long chase after an infeasible program.
        """
        program, highs = self.program, self.highs
        self._load_changes()
        highs.setOptionValue("objective_bound", (cutoff - self._constant) / self.scale.unit)
        highs.setOptionValue(
            "simplex_iteration_limit", 1000 + 2 * (highs.getNumRow() + program.width)
        )
        for presolve in ("choose", "off"):
            highs.setOptionValue("presolve", presolve)
            highs.setOptionValue("time_limit", highs.getRunTime() + self.clock.remaining)
            status = run(highs)
            self.bound = self._checked_bound(status)
            if self.bound > -np.inf or status not in (Status.kInfeasible, Status.kSolveError):
                break
            highs.clearSolver()
        return np.array(highs.getSolution().col_value) if status == Status.kOptimal else None

    def least(self, cost: Floats) -> tuple[float, Floats | None]:
        """A checked bound on another objective, and the point that reaches it."""
        self.cost, self.scale.unit, self._constant = cost, 1.0, 0.0
        columns = np.arange(len(cost), dtype=np.int32)
        accepted(self.highs.changeColsCost(len(cost), columns, cost))
        point = self.minimise()
        self.highs.setOptionValue("simplex_strategy", PRIMAL)  # the last basis stays feasible
        return self.bound, point

    @property
    def iterations(self) -> int:
        """Of the last solve."""
        return max(self.highs.getInfo().simplex_iteration_count, 0)

    @property
    def prices(self) -> Floats:
        return np.array(self.highs.getSolution().row_dual) * self.scale.unit

    def _load_changes(self) -> None:
        program, highs = self.program, self.highs
        if blocks := [block for block in program.blocks[self._blocks :] if block.is_linear]:
            rows, (lower, upper) = stacked("", blocks), self._sides
            add_rows(highs, rows, program.width)
            self._matrix = sparse.vstack([self._matrix, rows.terms.linear(program.width)], "csr")
            self._sides = np.append(lower, rows.lower), np.append(upper, rows.upper)
        self._blocks = len(program.blocks)
        columns = np.arange(program.width, dtype=np.int32)
        accepted(highs.changeColsBounds(program.width, columns, program.lower, program.upper))

    def _checked_bound(self, status: Any) -> float:
        program, box = self.program, (self.program.lower, self.program.upper)
        if (program.lower > program.upper).any():
            return np.inf
        if status == Status.kInfeasible:
            _, found, ray = self.highs.getDualRay()
            proven = found and dual_bound(0 * self.cost, self._matrix, self._sides, box, ray) > 0
            return np.inf if proven else -np.inf
        if status not in (Status.kOptimal, Status.kObjectiveBound):
            return -np.inf
        prices = np.array(self.highs.getSolution().row_dual)
        bound = dual_bound(self.cost, self._matrix, self._sides, box, prices)
        return bound * self.scale.unit + self._constant
