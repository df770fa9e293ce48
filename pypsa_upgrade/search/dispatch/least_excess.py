"""Where no dispatch meets all outages: the one that comes nearest, and so those in its way."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock, OutOfTime
from pypsa_upgrade.physics.study import Cases
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search.checking.feasibility import count_cases
from pypsa_upgrade.search.dispatch.dispatching import Dispatching, judged
from pypsa_upgrade.search.progress import Setback

ROUNDS = 8  # each with the outages in which the last dispatch failed


def least_excess(
    problem: Problem, plan: Bools | Callable[[Floats], Bools], cases: Cases, clock: Clock
) -> Setback | None:
    """Of this plan, or of the one that a function rounds the best blend of candidates to.

    It starts from these cases. A limit is shown as broken only where the dispatch knew of its case,
    unless there is no such limit.
    """
    cases = {situation: list(rows) for situation, rows in cases.items()}
    solution, found = np.zeros(problem.program.width), None
    blend = Dispatching(problem, None, solution, {}, clock)
    with suppress(OutOfTime):
        for _ in range(ROUNDS):
            if callable(plan) and not blend.solve(cases, elastic=True):
                break
            built = plan(blend.solution[problem.build]) if callable(plan) else plan
            exact = Dispatching(problem, built, blend.solution, blend.voltages, clock)
            exact.solution[problem.build] = built
            if not exact.solve(cases, elastic=True):
                break
            known = count_cases(cases)
            check, breaches = judged(exact.operation(), cases, clock)
            modelled = [own for own in breaches if (own.situation, own.row) in exact.solved]
            lost = [own for own in breaches if np.isinf(own.excess) and own not in modelled]
            found = Setback(check.study, built, lost + modelled if modelled else breaches)
            if not problem.study.corrective:
                check.shows_further_cases(built)
            if count_cases(cases) == known:
                break
    return found
