"""SCIP, which solves nonconvex quadratic rows to global optimality."""

import logging
import operator
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.clock import Clock, OutOfTime
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.solvers.base import UNBOUNDED, Lazy, Outcome, Request, Solver
from pypsa_upgrade.solvers.program import Program

logger = logging.getLogger(__name__)

KEPT_SOLUTIONS = 5
# On the hull of a mesh, general cuts and strong branching cost more than they gain.
BRANCH_EARLY = {
    "separating/maxroundsroot": 5,
    "separating/maxrounds": 0,
    "branching/relpscost/maxreliable": 1,
    "presolving/maxrestarts": 0,
}


def _side(value: float) -> float | None:
    return value if np.isfinite(value) else None


def _loaded(
    program: Program,
    clock: Clock,
    columns: Sequence[str] | None = None,
    rows: Sequence[str] | None = None,
) -> tuple[Any, list[Any]]:
    model = pyscipopt.Model()
    model.hideOutput()
    described = zip(program.integer, program.lower, program.upper, program.cost, strict=True)
    x = [
        model.addVar(
            columns[at] if columns else "", "CI"[int(whole)], _side(low), _side(high), cost
        )
        for at, (whole, low, high, cost) in enumerate(described)
    ]
    model.addObjoffset(program.constant)
    alone = [Term(variable) for variable in x]
    block, width = program.rows(), program.width
    linear, quadratic = block.terms.linear(width), block.terms.quadratic(width)
    for at, (low, high) in enumerate(zip(block.lower.tolist(), block.upper.tolist(), strict=True)):
        clock.require_time()
        span = slice(linear.indptr[at], linear.indptr[at + 1])
        terms = dict(zip([alone[i] for i in linear.indices[span]], linear.data[span], strict=True))
        for entry in range(quadratic.indptr[at], quadratic.indptr[at + 1]):
            first, second = divmod(int(quadratic.indices[entry]), width)
            terms[Term(x[first], x[second])] = quadratic.data[entry]
        model.addCons(ExprCons(Expr(terms), _side(low), _side(high)), rows[at] if rows else "")
    return model, x


def write(program: Program, path: Path, columns: Sequence[str], rows: Sequence[str]) -> None:
    """In the format that the path's suffix names."""
    _loaded(program, Clock(), columns, rows)[0].writeProblem(str(path), verbose=False)
    if path.suffix == ".mps":  # SCIP writes a square as two halves, which Gurobi rejects
        halves = re.compile(r"^( +(\S+) +\2 +)(\S+) *\n\1\3 *$", re.MULTILINE)
        path.write_text(halves.sub(lambda m: f"{m[1]}{2 * float(m[3])!r}", path.read_text()))


class _Watch(pyscipopt.Eventhdlr):
    """Runs Python now and then, so that bounds are reported and Ctrl-C is seen."""

    def __init__(self, solver: Solver, request: Request, x: list[Any]) -> None:
        self.solver, self.request, self.x = solver, request, x

    def eventinit(self) -> None:
        events = pyscipopt.SCIP_EVENTTYPE
        for event in (events.NODESOLVED, events.ROWADDEDLP, events.BESTSOLFOUND):
            self.model.catchEvent(event, self)

    def eventexec(self, event: Any) -> None:
        model, request, events = self.model, self.request, pyscipopt.SCIP_EVENTTYPE
        if model.getStage() != pyscipopt.SCIP_STAGE.SOLVING:
            return
        if event.getType() & events.BESTSOLFOUND and request.on_solution is not None:
            request.on_solution(_values(model.getBestSol(), self.x))
        solved = event.getType() & events.NODESOLVED
        enough = solved and request.enough(min(_bound(model), request.cutoff))
        if enough or self.solver.clock.expired:
            model.interruptSolve()


class _LazyRows(pyscipopt.Conshdlr):
    def __init__(self, lazy: Lazy, x: list[Any]) -> None:
        self.lazy, self.x = lazy, [x[column] for column in lazy.columns]

    def _broken(self, solution: Any) -> tuple[Floats, float] | None:
        return self.lazy.broken(np.array([self.model.getSolVal(solution, x) for x in self.x]))

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        results = pyscipopt.SCIP_RESULT
        return {"result": results.INFEASIBLE if self._broken(solution) else results.FEASIBLE}

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        if (row := self._broken(None)) is None:
            return {"result": pyscipopt.SCIP_RESULT.FEASIBLE}
        self.model.addCons(pyscipopt.quicksum(map(operator.mul, row[0].tolist(), self.x)) <= row[1])
        return {"result": pyscipopt.SCIP_RESULT.CONSADDED}

    consenfops = consenfolp

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for x in self.x:
            self.model.addVarLocksType(self.model.getTransformedVar(x), kind, up + down, up + down)


def _values(solution: Any, x: list[Any]) -> Floats:
    return np.array([solution[variable] for variable in x])


def _bound(model: Any) -> float:
    bound = model.getDualbound()
    return -np.inf if model.isInfinity(abs(bound)) else bound


class Scip(Solver):
    def _solve(self, program: Program, request: Request) -> Outcome:
        try:
            model, x = _loaded(program, self.clock)
        except OutOfTime:
            return Outcome(-np.inf, False)
        settings = {
            "limits/gap": request.gap,
            "limits/time": min(self.clock.remaining, 1e20),
            "limits/totalnodes": request.nodes or -1,
            "misc/catchctrlc": False,
            "numerics/feastol": request.tolerance,
            "heuristics/multistart/freq": -1,  # takes seconds on the smallest model
            "constraints/components/maxprerounds": 0,  # aborts on a grid of several islands
        }
        if all(block.is_linear for block in program.blocks):
            model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
            settings |= BRANCH_EARLY
        for key, value in (settings | self.options).items():
            try:
                model.setParam(key, value)
            except (LookupError, ValueError, TypeError) as error:
                raise UpgradeError(
                    f"solver_options: SCIP does not accept {key}={value!r}"
                ) from error
        if not request.presolve:
            model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
            model.setParam("misc/usesymmetry", 0)  # it hangs on rows that are not presolved
        if np.isfinite(request.cutoff):
            model.setObjlimit(request.cutoff)
        if request.start is not None:
            whole = len(request.start) == len(x)
            start = model.createSol() if whole else model.createPartialSol()
            for variable, value in zip(x, request.start, strict=False):
                model.setSolVal(start, variable, value)
            model.addSol(start)
        if request.lazy is not None:
            last = {"enfopriority": -(10**7), "chckpriority": -(10**7), "needscons": False}
            model.includeConshdlr(_LazyRows(request.lazy, x), "lazy", "", **last)
            model.setParam("misc/usesymmetry", 0)  # the rows to come may tell columns apart
        model.includeEventhdlr(_Watch(self, request, x), "watch", "")
        try:
            model.optimizeNogil()
        except Exception as error:
            if not str(error).startswith("SCIP:"):  # it has no exception class of its own
                raise
            logger.warning("SCIP gave up, so this solve proves nothing: %s", error)
            return Outcome(-np.inf, False)
        status = model.getStatus()
        if status == "unbounded":
            raise UpgradeError(UNBOUNDED)
        found = [_values(solution, x) for solution in model.getSols()[:KEPT_SOLUTIONS]]
        bound = np.inf if status == "infeasible" else _bound(model)
        model.freeProb()
        finished = status in ("optimal", "gaplimit", "infeasible")
        return Outcome(min(bound, request.cutoff), finished, found)


SOLVER = Scip
