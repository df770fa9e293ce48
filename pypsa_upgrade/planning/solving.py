"""Runs the search that the method names, and draws the verdict."""

import logging
from dataclasses import replace

import numpy as np

from pypsa_upgrade import cores
from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.data import Status
from pypsa_upgrade.plan.reports.text import headline
from pypsa_upgrade.planning import results
from pypsa_upgrade.planning.arguments import Effort
from pypsa_upgrade.planning.assembling import Verdict, assemble
from pypsa_upgrade.planning.checks import Checks
from pypsa_upgrade.planning.checks.searching import CheckedSearch
from pypsa_upgrade.planning.completing import completed, without_qcqp
from pypsa_upgrade.planning.fallback import confirmed
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.obstacles import warn_of_rules
from pypsa_upgrade.planning.postponing import postpone
from pypsa_upgrade.planning.prices import find_prices
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search import closest, loop
from pypsa_upgrade.search.miqcqp import QcqpSearch
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.search.state import Search, Solvers
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)


@cores.one_blas_thread()
def solve(planning: Planning, toolbox: Toolbox, effort: Effort, start: Bools | None = None) -> Plan:
    clock, study, toolbox = effort.clock, planning.study, planning.with_defaults(toolbox)
    checks = Checks(toolbox, planning.horizon)
    checks.hold(study.nothing)  # one that cannot be run says so before the search
    started = clock.elapsed
    before = None if planning.scope.free else results.profiles(toolbox, study, study.nothing)
    clock.reserve(2 * (clock.elapsed - started))
    problem, progress = _search(planning, effort, start, checks)
    clock.reserved = 0
    plan = confirmed(
        planning,
        toolbox,
        _verdict(planning, problem, progress, effort, checks),
        before,
        search=lambda own: _search(own, effort, start, checks)[1],
        judge=lambda own, found: _verdict(own, own.problem(), found, effort, checks),
    )
    plan = replace(checks.with_reasons(plan, clock), currency=effort.currency)
    logger.info("%s (%.1f s)", headline(plan), plan.seconds)
    return plan


def unsolved(planning: Planning, toolbox: Toolbox, effort: Effort) -> Plan:
    """For when the time ran out before the model stood."""
    toolbox = planning.with_defaults(toolbox)
    problem, checks = planning.problem(), Checks(toolbox, planning.horizon)
    progress = effort.progress(problem.program)
    verdict = _verdict(planning, problem, progress, effort, checks)
    plan = planning.horizon.dated(assemble(planning, toolbox, verdict, None), verdict.shown)
    return replace(plan, currency=effort.currency)


def _search(
    planning: Planning, effort: Effort, start: Bools | None, checks: Checks
) -> tuple[Problem, Progress]:
    first = None if start is None else _first_plan(planning, start, effort, checks)
    solvers, qcqp = Solvers(effort.solver, effort.mesh_solver, effort.exact_solver), planning.qcqp
    problem, formulation = qcqp.assemble() if qcqp else (planning.problem(), None)
    is_as_built = qcqp is not None and qcqp.is_as_built(problem.program)
    progress = effort.progress(problem.program)

    def run(problem: Problem, progress: Progress) -> None:
        if qcqp is None or formulation is None:
            loop.run(_starting_from(first, Search(problem, progress, solvers)))
            return
        if first:
            progress.offer(first)
        search = QcqpSearch(problem, formulation.copy(), progress, effort.solver, effort.cuts)
        search.run(qcqp.columns, is_as_built)

    if checks:
        if first:
            progress.offer(first)
        CheckedSearch(problem, progress, checks, run, effort.solver).run()
    with progress.reporting():
        if not checks:
            run(problem, progress)
        postpone(planning.horizon, problem, progress, solvers, checks)
    if is_as_built:
        find_prices(without_qcqp(planning, problem), progress)
    return qcqp.problem if qcqp else problem, progress


def _first_plan(
    planning: Planning, start: Bools, effort: Effort, checks: Checks
) -> Incumbent | None:
    with effort.clock.share(1 / 2):
        first = completed(planning, start, effort, checks, prove=False).incumbent
    if first is None:
        logger.warning("The plan given as start is not used: it was not found to hold here.")
    return first


def _starting_from(first: Incumbent | None, search: Search) -> Search:
    if first:
        search.check.watch_also(first.check.watched)
        if search.problem.dispatch is None:
            search.offer(first.built)  # without its idle upgrades
        search.progress.offer(first)
    return search


def _verdict(
    planning: Planning, problem: Problem, progress: Progress, effort: Effort, checks: Checks
) -> Verdict:
    """It is written to the linopy model too."""
    best, model = progress.incumbent, planning.model
    if best is not None:
        proven = progress.settled
        linopy_bridge.write_solution(model, best.solution, progress.objective, proven)
        status: Status = "optimal" if proven else "feasible"
        study = best.check.study
        return Verdict(status, progress, study, best.built, results.breach_table(study, []))
    status = "infeasible" if progress.bound == np.inf else "unknown"
    finished = not effort.clock.expired
    effort.clock.use_grace()
    last = progress.setback or (progress.side.setback if progress.side else None)
    study, nearest, breaches = closest.nearest(problem, effort.solver, last)
    broken = checks.beside(results.breach_table(study, breaches), nearest)
    if broken.empty and finished and not effort.clock.expired:  # then the grid is no obstacle
        obstacle = "dispatch" if planning.scope.free else "rules"
        broken.loc[0] = ["", "", obstacle, "", "", *[np.nan] * 3]
    if status == "infeasible":
        warn_of_rules(planning, problem, effort, checks)
    if status == "unknown":
        tried = ", ".join(f"{what}: {count}" for what, count in progress.tried.items())
        logger.warning(
            "No sound plan was found (%s).%s%s",
            tried or "there was no time to try one",
            "" if finished else " The time ran out: raise time_limit.",
            "" if broken.empty else " plan.violations has the limits that stand in the way.",
        )
    model.status, model.termination_condition = "warning", status
    return Verdict(status, progress, study, nearest, broken)
