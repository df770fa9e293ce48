"""The plan of upgrades that a user has chosen."""

import logging
from dataclasses import replace

import numpy as np

from pypsa_upgrade import cores
from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.data import Status
from pypsa_upgrade.planning import results
from pypsa_upgrade.planning.arguments import Effort
from pypsa_upgrade.planning.assembling import Verdict
from pypsa_upgrade.planning.checks import Checks
from pypsa_upgrade.planning.completing import completed, rows_where, without_qcqp
from pypsa_upgrade.planning.fallback import confirmed
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.obstacles import warn_of_broken_rules
from pypsa_upgrade.search.dispatch.least_excess import least_excess
from pypsa_upgrade.search.progress import Progress, Setback
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)

IDLE = r"^(no limit breaks without it): .*"  # no search has called for it


@cores.one_blas_thread()
def evaluate(planning: Planning, toolbox: Toolbox, built: Bools, effort: Effort) -> Plan:
    toolbox = planning.with_defaults(toolbox)
    checks = Checks(toolbox, planning.horizon)

    def search(own: Planning) -> Progress:
        return completed(own, built, effort, checks, prove=True)

    def judge(own: Planning, progress: Progress) -> Verdict:
        return _verdict(own, built, progress, effort, checks)

    plan = confirmed(planning, toolbox, judge(planning, search(planning)), None, search, judge)
    plan = checks.with_reasons(plan, effort.clock)
    reasons = plan.reasons.assign(reason=plan.reasons.reason.replace(IDLE, r"\1", regex=True))
    status: Status = "feasible" if plan.holds else plan.status
    if status == "unknown" and not (planning.scope.free or plan.violations.empty):
        status = "infeasible"  # in the toolbox's own power flow
    gap = np.inf if plan.holds else np.nan
    return replace(
        plan, status=status, bound=-np.inf, gap=gap, reasons=reasons, currency=effort.currency
    )


def _verdict(
    planning: Planning, built: Bools, progress: Progress, effort: Effort, checks: Checks
) -> Verdict:
    model = planning.model
    if best := progress.incumbent:
        linopy_bridge.write_solution(model, best.solution, progress.objective, False)
        judged = best.check.study
        return Verdict("feasible", progress, judged, built, results.breach_table(judged, []))
    status: Status = "infeasible" if progress.bound == np.inf else "unknown"
    model.status, model.termination_condition = "warning", status
    free = planning.scope.free
    study, broken = planning.study, results.breach_table(planning.study, [])
    if not free:
        broken = results.violations(study, built)
    elif found := _with_some_dispatch(planning, built, progress):
        # Only the outages that were looked at have their actions.
        study, shown = found.study, results.breach_table(found.study, found.breaches)
        broken = shown if study.corrective else results.violations(study, built)
    broken = checks.beside(broken, built)
    ruled = warn_of_broken_rules(planning, built, effort)
    if status == "infeasible" and (ruled or broken.empty):
        obstacle = "dispatch" if free and not ruled else "rules"
        broken = broken.astype({"name": object, "snapshot": object})
        broken.loc[len(broken)] = ["", "", obstacle, "", "", *[np.nan] * 3]
    if status == "unknown":
        logger.warning("These upgrades were neither found to hold nor ruled out in the time.")
    return Verdict(status, progress, study, built, broken)


def _with_some_dispatch(planning: Planning, built: Bools, progress: Progress) -> Setback | None:
    """The dispatch that leaves the least excess, whatever the rules say."""
    problem, clock = without_qcqp(planning, planning.problem()), progress.clock
    program = problem.program
    program.blocks = rows_where(program, np.setdiff1d(range(program.width), problem.build), True)
    clock.use_grace()
    cases = problem.study.cases(outages=False)
    return least_excess(problem, built, cases, clock) or progress.setback
