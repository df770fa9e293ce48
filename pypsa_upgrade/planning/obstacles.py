"""Where no plan holds: whether the planner's own rules are what stands in the way."""

from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.candidates.rules import Rule, rule_number
from pypsa_upgrade.errors import listed
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search import closest
from pypsa_upgrade.solvers.base import Solver
from pypsa_upgrade.solvers.program import Rows

ROUNDING = 1e-12


def obstacle(limit: str, name: str = "", value: float = np.nan, allowed: float = np.nan) -> Any:
    """A row of `plan.violations` that is about no element."""
    return ["", name, limit, "", "", value, allowed, value - allowed]


def blamed_rules(planning: Planning, problem: Problem, solver: Solver) -> list[Any]:
    """If a plan is found that holds without them, a row for each stored rule that it breaks."""
    if not (rules := planning.own_rules) or solver.clock.expired:
        return []
    program, lifted = problem.program.copy(), []
    program.blocks = []
    for rows in problem.program.blocks:
        numbers = np.array(list(map(rule_number, rows.labels or [""] * rows.terms.size)))
        kept = ~np.isin(numbers, list(rules))
        program.blocks += [rows.select(kept)] if kept.any() else []
        lifted += [(own, rows.select(numbers == own)) for own in np.unique(numbers[~kept]).tolist()]
    study, built, breaches = closest.nearest(replace(problem, program=program), solver)
    undispatched = problem.dispatch is not None and study is problem.study
    if breaches or undispatched or solver.clock.expired:
        return []
    broken = dict.fromkeys(number for number, rows in lifted if _breaks(rows, problem, built))
    return [_row(planning, rules[number], built) for number in broken]


def _breaks(rows: Rows, problem: Problem, built: Bools) -> bool:
    values = rows.terms.linear(problem.program.width)[:, problem.build] @ built
    return bool(((values < rows.lower - ROUNDING) | (values > rows.upper + ROUNDING)).any())


def _row(planning: Planning, rule: Rule, built: Bools) -> Any:
    name, offers = rule.kind.replace("_", " "), planning.candidates
    if rule.limit is None:
        return obstacle("rules", f"{name} ({listed(rule.labels or ())})")
    counted = built & (rule.labels is None or offers.index.isin(rule.labels))
    if rule.period is not None:
        name += f" for {rule.period}"
        counted &= planning.horizon.year == rule.period
    used = offers.cost[counted].sum() if rule.kind == "budget" else counted.sum()
    return obstacle("rules", name, float(used), rule.limit)
