"""Where no plan holds: whether the planner's own rules are what stands in the way."""

import logging
from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.candidates.rules import Rule, rule_number
from pypsa_upgrade.errors import listed
from pypsa_upgrade.plan.reports.amounts import money
from pypsa_upgrade.plan.reports.claims import RULES_IN_THE_WAY
from pypsa_upgrade.planning.arguments import Effort
from pypsa_upgrade.planning.checks import Checks
from pypsa_upgrade.planning.horizon import Periods
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.radiality import forbidden_loops
from pypsa_upgrade.search import closest
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.solvers.program import Rows

logger = logging.getLogger(__name__)

ROUNDING = 1e-12


def warn_of_rules(planning: Planning, problem: Problem, effort: Effort, checks: Checks) -> None:
    """If a plan is found that holds without them, name each stored rule that it breaks."""
    solver = effort.solver
    if not (rules := planning.own_rules) or solver.clock.expired:
        return
    unruled, lifted = _lifted(problem, rules)
    study, built, breaches = closest.nearest(unruled, solver)
    undispatched = problem.dispatch is not None and study is problem.study
    if breaches or undispatched or solver.clock.expired or not checks.hold(built):
        return
    broken = dict.fromkeys(number for number, rows in lifted if _breaks(rows, problem, built))
    if broken and Rules(unruled, solver).complete(built) is not None:
        causes = (_in_words(planning, rules[number], built, effort.currency) for number in broken)
        logger.warning("%s a plan holds that %s.", RULES_IN_THE_WAY, " and ".join(causes))


def warn_of_broken_rules(planning: Planning, built: Bools, effort: Effort) -> bool:
    """Whether these upgrades break a stored rule, `radial`, or a row of the hook on them alone."""
    problem, rules = planning.problem(), dict(enumerate(planning.rules))
    broken = (
        number for number, rows in _lifted(problem, rules)[1] if _breaks(rows, problem, built)
    )
    causes = [
        _in_words(planning, rules[number], built, effort.currency)
        for number in dict.fromkeys(broken)
    ]
    if any(loops.closed_by(built) is not None for loops in forbidden_loops(problem.study)):
        causes.append("closes a loop")
    if not causes and not Rules(problem, effort.solver).allow(built):
        causes.append("breaks a constraint of extra_functionality")
    if causes:
        logger.warning("%s the plan %s.", RULES_IN_THE_WAY, " and ".join(causes))
    return bool(causes)


def _lifted(problem: Problem, rules: dict[int, Rule]) -> tuple[Problem, list[tuple[int, Rows]]]:
    """The problem without these rules, and their rows with each one's number."""
    program, lifted = problem.program.copy(), []
    program.blocks = []
    for rows in problem.program.blocks:
        numbers = np.array(list(map(rule_number, rows.labels or [""] * rows.terms.size)))
        kept = ~np.isin(numbers, list(rules))
        program.blocks += [rows.select(kept)] if kept.any() else []
        lifted += [(own, rows.select(numbers == own)) for own in np.unique(numbers[~kept]).tolist()]
    return replace(problem, program=program), lifted


def _breaks(rows: Rows, problem: Problem, built: Bools) -> bool:
    values = rows.terms.linear(problem.program.width)[:, problem.build] @ built
    return bool(((values < rows.lower - ROUNDING) | (values > rows.upper + ROUNDING)).any())


def _in_words(planning: Planning, rule: Rule, built: Bools, currency: str) -> str:
    offers = planning.candidates
    if rule.limit is None:
        return f"breaks the rule {rule.kind!r} on {listed(rule.labels or ())}"
    if isinstance(horizon := planning.horizon, Periods) and horizon.forks:
        return f"breaks the rule {rule.kind!r} of {rule.limit:g} in a scenario"
    counted = built & (rule.labels is None or offers.index.isin(rule.labels))
    if rule.kind == "at_least":
        if rule.period is not None and planning.horizon.year is not None:
            counted &= planning.horizon.year <= rule.period
        by_then = "" if rule.period is None else f" by {rule.period}"
        return f"builds {counted.sum()} where at least {rule.limit:g} must be built{by_then}"
    if rule.kind != "budget":
        return f"builds {counted.sum()} where at most {rule.limit:g} are allowed"
    if rule.period is not None:
        counted &= planning.horizon.year == rule.period
    when = "" if rule.period is None else f" for {rule.period}"
    spent, allowed = money(offers.cost[counted].sum(), currency), money(rule.limit, currency)
    return f"spends {spent} of a budget{when} of {allowed}"
