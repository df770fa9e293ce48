"""HiGHS, for linear programs with and without integers."""

from typing import Any

import highspy
import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.solvers.base import UNBOUNDED, Outcome, Request, Solver
from pypsa_upgrade.solvers.program import Program, Rows
from pypsa_upgrade.solvers.terms import Terms

Status = highspy.HighsModelStatus
STOPPED = (Status.kTimeLimit, Status.kInterrupt, Status.kSolutionLimit)


def _whole(program: Program) -> Bools:
    """With all of them fixed, the much quicker LP solver takes over."""
    return program.integer & (program.lower < program.upper)


def _loaded(program: Program, integer: bool, clock: Clock) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.addVars(program.width, program.lower, program.upper)
    columns = np.arange(program.width, dtype=np.int32)
    highs.changeColsCost(program.width, columns, program.cost)
    highs.changeObjectiveOffset(program.constant)
    if integer:
        highs.changeColsIntegrality(program.width, columns, _whole(program).astype(np.uint8))
    _add_rows(highs, program.rows(linear=True), program.width)
    highs.setOptionValue("time_limit", clock.remaining)
    return highs


def _add_rows(highs: Any, rows: Rows, width: int) -> None:
    a = rows.terms.linear(width)
    status = highs.addRows(a.shape[0], rows.lower, rows.upper, a.nnz, a.indptr, a.indices, a.data)
    if status == highspy.HighsStatus.kError:
        raise UpgradeError("HiGHS rejects the model: a coefficient is not a finite number")


class Highs(Solver):
    quadratic = False

    def solve(self, program: Program, request: Request) -> Outcome:
        if np.isfinite(request.cutoff):  # HiGHS has no MIP cutoff
            program = program.copy()
            objective = Terms.of(np.arange(program.width)[None], program.cost)
            program.add_scaled("cutoff", objective, upper=request.cutoff - program.constant)
        highs = _loaded(program, True, self.clock)
        settings = {
            "mip_rel_gap": request.gap,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": request.tolerance,
            "primal_feasibility_tolerance": min(request.tolerance, 1e-7),
            "mip_improving_solution_save": True,
        }
        if request.nodes is not None:
            settings["mip_max_nodes"] = request.nodes
        for key, value in (settings | self.options).items():
            if highs.setOptionValue(key, value) == highspy.HighsStatus.kError:
                raise UpgradeError(f"solver_options: HiGHS does not accept {key}={value!r}")
        if request.start is not None:
            columns = np.arange(len(request.start), dtype=np.int32)
            highs.setSolution(len(columns), columns, request.start)

        def watch(event: Any) -> None:
            bound = min(event.data_out.mip_dual_bound, request.cutoff)
            if request.enough(bound) or self.clock.expired:
                event.interrupt()

        if (report := request.on_solution) is not None:
            found = highs.cbMipImprovingSolution
            found.subscribe(lambda event: report(np.array(event.data_out.mip_solution)))
        highs.cbMipInterrupt.subscribe(watch)
        highs.run()
        if highs.getModelStatus() == Status.kUnboundedOrInfeasible:
            highs.setOptionValue("presolve", "off")
            highs.run()
        return self._outcome(highs, program, request)

    @staticmethod
    def _outcome(highs: Any, program: Program, request: Request) -> Outcome:
        status, info = highs.getModelStatus(), highs.getInfo()
        if status == Status.kUnbounded:
            raise UpgradeError(UNBOUNDED)
        if status == Status.kInfeasible:
            return Outcome(request.cutoff, True)
        optimal = status == Status.kOptimal
        if _whole(program).any():
            bound = info.mip_dual_bound if optimal or status in STOPPED else -np.inf
        else:
            bound = info.objective_function_value if optimal else -np.inf
        found = [saved.col_value for saved in highs.getSavedMipSolutions()][-2::-1]
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            found.insert(0, highs.getSolution().col_value)
        return Outcome(min(bound, request.cutoff), optimal, [np.array(x) for x in found])


class LinearRelaxation:
    """A program without its integers, kept loaded so that each solve starts from the last."""

    def __init__(self, program: Program, clock: Clock) -> None:
        self.program, self.clock = program, clock
        self.highs = _loaded(program, False, clock)
        self.highs.cbSimplexInterrupt.subscribe(self._watch)
        self._blocks = len(program.blocks)
        self.infeasible = False

    def _watch(self, event: Any) -> None:
        if self.clock.expired:
            event.interrupt()

    def minimise(self, cutoff: float = np.inf) -> Floats | None:
        """An optimal point, with the program's rows and bounds as they now stand.

        Without one, `infeasible` tells whether it is proven that none lies below the cutoff.
        A cutoff also spares the dual simplex a long chase after an infeasible program.
        """
        program, highs = self.program, self.highs
        for rows in program.blocks[self._blocks :]:
            _add_rows(highs, rows, program.width)
        self._blocks = len(program.blocks)
        columns = np.arange(program.width, dtype=np.int32)
        highs.changeColsBounds(program.width, columns, program.lower, program.upper)
        highs.setOptionValue("objective_bound", cutoff)
        highs.setOptionValue(
            "simplex_iteration_limit", 1000 + 2 * (highs.getNumRow() + program.width)
        )
        highs.run()
        status = highs.getModelStatus()
        self.infeasible = status in (Status.kInfeasible, Status.kObjectiveBound)
        return np.array(highs.getSolution().col_value) if status == Status.kOptimal else None

    @property
    def prices(self) -> Floats:
        return np.array(self.highs.getSolution().row_dual)


SOLVER = Highs
