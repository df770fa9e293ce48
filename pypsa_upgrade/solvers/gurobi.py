"""Gurobi, for those with a licence."""

from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.solvers.base import UNBOUNDED, Outcome, Request, Solver
from pypsa_upgrade.solvers.program import Program

KEPT_SOLUTIONS = 5
UNSURE = (GRB.NUMERIC, GRB.SUBOPTIMAL, GRB.INF_OR_UNBD)


class Gurobi(Solver):
    def _solve(self, program: Program, request: Request) -> Outcome:
        try:
            with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
                return self._run(model, program, request)
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise UpgradeError(
                    f"The model has {program.width} variables, too many for this Gurobi licence. "
                    'Install a full licence, or use solver_name="scip", which has no limit.'
                ) from error
            raise UpgradeError(f'Gurobi: {error} (solver_name="scip" needs no licence)') from error

    def _run(self, model: Any, program: Program, request: Request) -> Outcome:
        kinds = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
        x = model.addMVar(program.width, program.lower, program.upper, program.cost, kinds)
        model.ObjCon = program.constant
        _add_rows(model, x, program)
        settings = {
            "MIPGap": request.gap,
            "MIPGapAbs": 0.0,
            "TimeLimit": min(self.clock.remaining, GRB.INFINITY),
            "Cutoff": min(request.cutoff, GRB.INFINITY),
            "NodeLimit": request.nodes or GRB.INFINITY,
            "NonConvex": 2,
            "FeasibilityTol": request.tolerance,
            "DualReductions": 0,  # tells infeasible from unbounded
        }
        for key, value in (settings | self.options).items():
            if model.getParamInfo(key) is None:
                raise UpgradeError(f"solver_options: Gurobi does not accept {key}={value!r}")
            model.setParam(key, value)
        if not request.presolve:
            model.setParam("Presolve", 0)
        # The user's own Cutoff hides what lies above it, and so limits what is proven.
        cutoff = min(request.cutoff, _finite(model.Params.Cutoff, np.inf))
        if request.start is not None:
            x[: len(request.start)].Start = request.start

        stopped = False

        def watch(running: Any, where: int) -> None:
            nonlocal stopped
            if where == GRB.Callback.MIPSOL and request.on_solution is not None:
                request.on_solution(np.array(running.cbGetSolution(x)))
            if where == GRB.Callback.MIP:
                bound = _finite(running.cbGet(GRB.Callback.MIP_OBJBND), -np.inf)
                stopped |= request.enough(min(bound, cutoff))
            if stopped := stopped or self.clock.expired:
                running.terminate()

        model.optimize(watch)
        if model.Status == GRB.INTERRUPTED and not stopped:
            self.clock.interrupt()  # Gurobi takes Ctrl-C for itself
        if model.Status == GRB.UNBOUNDED:
            raise UpgradeError(UNBOUNDED)
        if model.Status in (GRB.INFEASIBLE, GRB.CUTOFF):
            return Outcome(cutoff, cutoff == request.cutoff)
        optimal = model.Status == GRB.OPTIMAL
        found = [x.X] if model.SolCount else []
        if not (model.IsMIP or model.IsQCP):
            return Outcome(min(model.ObjVal, cutoff) if optimal else -np.inf, optimal, found)
        for number in range(1, min(model.SolCount, KEPT_SOLUTIONS) if model.IsMIP else 0):
            model.setParam("SolutionNumber", number)
            found.append(x.Xn)
        # Nonconvex rows are branched on even without integers, so "optimal" leaves a gap.
        bound = getattr(model, "ObjBound", -np.inf) if model.Status not in UNSURE else -np.inf
        return Outcome(min(_finite(bound, -np.inf), cutoff), optimal, found)


def _finite(value: float, otherwise: float) -> float:
    return value if abs(value) < GRB.INFINITY else otherwise


def _add_rows(model: Any, x: Any, program: Program) -> None:
    rows, width, variables = program.rows(), program.width, x.tolist()
    linear, quadratic = rows.terms.linear(width), rows.terms.quadratic(width)
    curved, equal = np.diff(quadratic.indptr) > 0, rows.lower == rows.upper
    for sense, side, used in (
        ("=", rows.lower, equal),
        (">", rows.lower, ~equal & np.isfinite(rows.lower)),
        ("<", rows.upper, ~equal & np.isfinite(rows.upper)),
    ):
        if (straight := used & ~curved).any():
            model.addMConstr(linear[straight], x, sense, side[straight])
        for at in np.flatnonzero(used & curved):
            own, pairs = linear[[at]], quadratic[[at]]
            row = gurobipy.QuadExpr(gurobipy.LinExpr(own.data, [variables[i] for i in own.indices]))
            factors = ([variables[i] for i in part] for part in np.divmod(pairs.indices, width))
            row.addTerms(pairs.data.tolist(), *factors)
            model.addQConstr(row, sense, side[at])


SOLVER = Gurobi
