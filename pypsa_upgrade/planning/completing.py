"""One given set of upgrades: whether it holds, and with which dispatch."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.clock import Clock, OutOfTime
from pypsa_upgrade.planning.arguments import Effort
from pypsa_upgrade.planning.checks import Checks
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search import loop
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.search.dispatch.dispatching import Dispatching
from pypsa_upgrade.search.miqcqp import QcqpSearch
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.search.state import Search, Solvers
from pypsa_upgrade.solvers.program import Program, Rows

ROUNDS, NODES = 4, 200  # of the search for better whole units, once there is a dispatch


def completed(
    planning: Planning, built: Bools, effort: Effort, checks: Checks, prove: bool
) -> Progress:
    """With these upgrades as the incumbent if they hold, and an infinite bound if they cannot.

    A free dispatch is the local solver's. Where that finds none, `prove` lets the search decide.
    """
    qcqp = planning.qcqp
    problem, formulation = qcqp.assemble() if qcqp else (planning.problem(), None)
    progress, rules = (
        effort.progress(problem.program),
        Rules(problem, effort.solver),
    )
    if not (rules.allow(built) and checks.hold(built)):
        progress.prove(np.inf)
        return progress
    only = replace(problem, program=problem.program.copy())
    only.program.fix(only.build, built)
    with suppress(OutOfTime):
        if qcqp and formulation and not qcqp.is_as_built(problem.program):
            search = QcqpSearch(only, formulation, progress, effort.solver, effort.cuts)
            search.run(qcqp.columns, as_built=False)
            return progress
        only = without_qcqp(planning, only)  # its rows say no more than the power flow
        if problem.dispatch is None:
            _check(only, built, progress, effort)
        else:
            _dispatch(only, built, progress, effort, prove)
    return progress


def without_qcqp(planning: Planning, problem: Problem) -> Problem:
    if planning.qcqp is None:
        return problem
    program, columns = problem.program.copy(), planning.qcqp.columns
    program.blocks = rows_where(program, columns, used=False)
    program.fix(columns, 0.0)
    return replace(problem, program=program)


def rows_where(program: Program, columns: Ints, used: bool) -> list[Rows]:
    """Those in which some of these columns is used, or those in which none is."""
    among, found = np.isin(np.arange(program.width), columns), []
    for rows in program.blocks:
        kept = (np.bincount(rows.terms.row, among[rows.terms.first], rows.terms.size) > 0) == used
        found += [rows.select(kept)] if kept.any() else []
    return found


def _check(problem: Problem, built: Bools, progress: Progress, effort: Effort) -> None:
    """Whatever the time limit, which is one for a search."""
    clock = Clock()
    check, solver = FeasibilityCheck(problem.study, clock), effort.solver
    rules = Rules(problem, type(solver)(solver.options, clock))
    if check.holds(built) and (solution := rules.complete(built)) is not None:
        progress.offer(Incumbent(built, solution, check, {}))
    else:
        progress.prove(np.inf)


def _dispatch(
    problem: Problem, built: Bools, progress: Progress, effort: Effort, prove: bool
) -> None:
    program, start = problem.program, np.zeros(problem.program.width)
    start[problem.build] = built
    cases = problem.study.cases(outages=False)
    Dispatching(problem, built, start, {}, effort.clock).offer(progress, cases)
    if not prove:
        return
    search = Search(
        problem, progress, Solvers(effort.solver, effort.mesh_solver, effort.exact_solver)
    )
    search.check.watch_also(cases)
    with progress.reporting():
        while progress.incumbent is None and not progress.done and loop.run(search, 1):
            pass
        if progress.incumbent and (program.integer & (program.lower < program.upper)).any():
            search.node_limit = NODES
            loop.run(search, ROUNDS)
