"""A plan that the toolbox has confirmed; or else one that it has judged itself, or a caution."""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.physics.limits import CONVERGENCE
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.data import Confirmation, Status, with_confirmation
from pypsa_upgrade.planning import results
from pypsa_upgrade.planning.assembling import Verdict, assemble
from pypsa_upgrade.planning.confirming import Findings, confirm
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.own_flows import OwnFlows
from pypsa_upgrade.planning.slack_ratings import warn_of_slacks
from pypsa_upgrade.search.checking.feasibility import count_cases
from pypsa_upgrade.search.progress import Progress
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)

SECONDS = 60  # of the second search, if the call has no limit and the first took less
PASSES = 3  # over all cases: for a plan, and for the grid before and after it

Search = Callable[[Planning], Progress]
Judge = Callable[[Planning, Progress], Verdict]


def confirmed(
    planning: Planning,
    toolbox: Toolbox,
    verdict: Verdict,
    before: results.Profiles | None,
    search: Search,
    judge: Judge,
) -> Plan:
    """`search` runs the search once more, and `judge` draws its verdict."""
    plan, name = assemble(planning, toolbox, verdict, before), toolbox.own_power_flow.name
    flows, word = OwnFlows(planning, toolbox, plan), None
    if plan.holds or (plan.status == "infeasible" and not planning.scope.free):
        found = confirm(flows, verdict, plan)
        if found.differs or (found.diverged and plan.holds):
            verdict, word = _fallen_back(flows, verdict, found, search, judge)
            plan = assemble(planning, toolbox, verdict, None)
        elif plan.holds:
            word = _in_words(found, name, count_cases(verdict.study.cases()))
    if plan.holds:
        warn_of_slacks(verdict.study, verdict.shown, verdict.progress.clock)
    if word and word.caution:
        logger.warning("%s", word.caution)
    plan = replace(with_confirmation(plan, word), seconds=verdict.progress.clock.elapsed)
    return planning.horizon.dated(plan, verdict.shown)


def _in_words(found: Findings, name: str, cases: int) -> Confirmation:
    if found.failure:
        return Confirmation("not confirmed", f"{name} {found.failure}.")
    if found.left_out:
        run = f"{found.binding - found.left_out:,} of the {found.binding:,} binding cases"
        return Confirmation("confirmed in part", f"There was time for {name} in {run}.")
    if not found.complete:
        rest = "but there was no time to see which other outages bind the plan"
        run = f"{found.agreeing:,} of {cases:,} cases"
        return Confirmation("confirmed in part", f"{name} agrees in {run}, {rest}.")
    if found.needs:
        return Confirmation("confirmed with a reservation", f"{name} needs {found.needs}.")
    run = f"{found.agreeing:,} of {cases:,} cases, with all that bind the plan"
    return Confirmation("confirmed", f"{name} agrees in {run}.")


def _fallen_back(
    flows: OwnFlows, first: Verdict, found: Findings, search: Search, judge: Judge
) -> tuple[Verdict, Confirmation]:
    name, own = flows.toolbox.own_power_flow.name, copy.copy(flows.planning)
    own.study = flows.as_study(first.study)
    which = "first plan found" if first.progress.incumbent else "closest plan"
    trouble = f"{name} {found.failure}"
    clock = first.progress.clock
    limit = clock.limit if clock.limit < np.inf else clock.elapsed + max(clock.elapsed, SECONDS)
    needed = PASSES * count_cases(own.study.cases()) * found.seconds
    # A dispatch and the rows of the QCQP rest on our model of the grid.
    if not own.scope.free and own.qcqp is None and clock.elapsed + needed < 1.1 * limit:
        logger.info("With the %s, %s. Now it judges every plan itself.", which, trouble)
        progress = _searched(own, first.progress, search, limit)
        if progress.incumbent or (found.differs and progress.bound == np.inf):
            if not found.differs:  # then the first bound stands
                progress.prove(first.progress.bound)
            text = f"{name} itself judged every case. With the {which}, it {found.failure}."
            return judge(own, progress), Confirmation("confirmed with a reservation", text)
    if not found.differs:
        return first, Confirmation("not confirmed", f"{trouble}.")
    breaches = own.study.breaches(first.shown, found.failed)
    broken = results.breach_table(own.study, (b for b in breaches if b.kind != CONVERGENCE))
    progress = Progress(first.progress.program, clock, first.progress.target_gap)
    word = Confirmation("not confirmed", f"{trouble}. Something in the network is not modelled.")
    if (best := first.progress.incumbent) and broken.empty:
        progress.offer(best)  # with no bound but the trivial one
        status: Status = "optimal" if progress.settled and not own.scope.free else "feasible"
        return first._replace(status=status, progress=progress), word
    own.model.status, own.model.termination_condition = "warning", "unknown"
    return first._replace(status="unknown", progress=progress, violations=broken), word


def _searched(planning: Planning, first: Progress, search: Search, limit: float) -> Progress:
    """Until this time, and the grace after it."""
    clock = first.clock
    given, clock.limit = clock.limit, limit
    clock.use_grace()
    try:
        return search(planning)
    except OutOfTime:
        return Progress(first.program, clock, first.relative_gap, first.absolute_gap)
    finally:
        clock.limit, clock.reserved = given, 0
