"""Every plan of a small study, one by one."""

import math
from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.study import only_diverged
from pypsa_upgrade.search.state import Method, Search

PLANS_A_SOLVE, MOST_LISTED = 300, 100_000  # a solve takes as long as checking so many plans


def count_plans(site: Ints, possible: Bools) -> int:
    return math.prod((np.bincount(site[possible]) + 1).tolist())


def plans_by_cost(site: Ints, possible: Bools, cost: Floats) -> Iterator[Bools]:
    """Each choice of at most one possible candidate a site, the cheapest first."""
    plans = np.zeros((1, 0), int)
    for number in np.unique(site[possible]):
        options = [-1, *np.flatnonzero(possible & (site == number))]
        plans = np.column_stack([plans.repeat(len(options), axis=0), np.tile(options, len(plans))])
    for picks in plans[np.argsort(np.append(cost, 0)[plans].sum(axis=1), kind="stable")]:
        yield np.isin(np.arange(len(site)), picks)


def _possible(search: Search) -> Bools:
    return search.master.program.upper[search.problem.build] > 0


def _is_quicker(search: Search) -> bool:
    """Where the master keeps proposing plans that fail, and there are few plans at all."""
    plans, solves = count_plans(search.study.site, _possible(search)), len(search.solved_at)
    few = solves >= 3 and plans <= min(PLANS_A_SOLVE * solves, MOST_LISTED)
    # Only where all costs and rules are on candidates is a plan's cost known without a solver.
    return few and search.rules.only_binaries and not search.progress.master_settled


def _check_each(search: Search) -> None:
    rules, progress = search.rules, search.progress
    for built in plans_by_cost(search.study.site, _possible(search), rules.cost):
        if progress.prove(float(rules.cost @ built)) or search.clock.expired:
            return
        if not rules.allow(built):
            continue
        if not (breaches := search.check.breaches(built)):
            search.offer(built)
        elif unsolved := only_diverged(breaches):
            search.set_aside(built, unsolved)
    progress.prove(np.inf)


METHOD = Method(_check_each, _is_quicker)
