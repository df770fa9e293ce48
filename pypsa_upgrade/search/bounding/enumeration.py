"""Every plan that is cheaper than the best one, in order of cost, where there are few enough.

On a mesh a fraction of a circuit steers the loop flows of a relaxation, so its bound is weak. A
plan of two or three circuits is proven sooner by trying all cheaper ones.
"""

import heapq
import itertools
import math
from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.study import only_diverged
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_few_sites, has_free_dispatch

PLANS_A_SOLVE = 300  # that are checked in the time of one solve of the master
MOST_PLANS = 200_000  # about a minute
TURN = 3000  # plans
COST_STEPS = 500  # up to the best plan's cost, in which plans are counted


def count_plans(site: Ints, possible: Bools) -> int:
    return math.prod((np.bincount(site[possible]) + 1).tolist())


def _by_site(site: Ints, possible: Bools, cost: Floats) -> list[list[tuple[float, int]]]:
    """Each site's prices and candidates, the cheapest first; -1 leaves it as it is."""
    sites: dict[int, list[tuple[float, int]]] = {}
    for at in np.flatnonzero(possible).tolist():
        sites.setdefault(site[at], [(0.0, -1)]).append((float(cost[at]), at))
    return sorted(map(sorted, sites.values()), key=lambda own: own[1][0] - own[0][0])


def count_below(site: Ints, possible: Bools, cost: Floats, most: float) -> float:
    """About how many plans cost less than this."""
    sites, counts = _by_site(site, possible, cost), np.eye(1, COST_STEPS + 1)[0]
    step = max(most - sum(own[0][0] for own in sites), 1e-300) / COST_STEPS
    for own in sites:
        before = counts.copy()
        for price, _ in own[1:]:
            if (steps := int(min((price - own[0][0]) / step, COST_STEPS + 1))) <= COST_STEPS:
                counts[steps:] += before[: len(counts) - steps]
        if counts.sum() > MOST_PLANS:
            break
    return counts.sum()


def plans_by_cost(site: Ints, possible: Bools, cost: Floats) -> Iterator[Bools]:
    """Each choice of at most one possible candidate a site, the cheapest first.

    A plan lists where it leaves a site's cheapest option. Each has one parent that is no dearer.
    """
    sites, numbers = _by_site(site, possible, cost), itertools.count()
    cheapest = np.zeros(len(site) + 1, bool)
    cheapest[[own[0][1] for own in sites]] = True
    waiting: list[tuple[float, int, tuple[tuple[int, int], ...]]] = [(0.0, next(numbers), ())]
    while waiting:
        picks, built = heapq.heappop(waiting)[2], cheapest.copy()
        for at, rank in picks:
            built[sites[at][0][1]], built[sites[at][rank][1]] = False, True
        yield built[:-1]
        (at, rank), children = picks[-1] if picks else (-1, 0), []
        if picks and rank + 1 < len(sites[at]):
            children.append((*picks[:-1], (at, rank + 1)))
        if at + 1 < len(sites):
            children += [(*picks, (at + 1, 1)), *[(*picks[:-1], (at + 1, 1))] * (rank == 1)]
        for child in children:
            extra = sum(sites[at][rank][0] - sites[at][0][0] for at, rank in child)
            heapq.heappush(waiting, (extra, next(numbers), child))


class _Enumeration:
    def __init__(self, search: Search) -> None:
        self.search = search
        self.plans: Iterator[Bools] | None = None
        self._counted = np.nan, np.inf  # below which cost, and how many

    @property
    def _offers(self) -> tuple[Ints, Bools, Floats]:
        search = self.search
        return (
            search.study.site,
            search.master.program.allows(search.problem.build),
            search.rules.cost,
        )

    @property
    def count(self) -> float:
        if (most := self.search.progress.objective) == np.inf:
            return count_plans(*self._offers[:2])
        if self._counted[0] != most:
            self._counted = most, count_below(*self._offers, most - self.search.rules.rest)
        return self._counted[1]

    def turn(self) -> None:
        search, rules, progress = self.search, self.search.rules, self.search.progress
        plans = self.plans = self.plans or plans_by_cost(*self._offers)
        for _ in range(TURN):
            search.clock.require_time()  # else the last plan may not have been priced
            if (built := next(plans, None)) is None:
                progress.prove(np.inf)
                return
            self.plans = itertools.chain([built], plans)  # in case time ends within this plan
            if progress.prove(rules.rest + float(rules.cost @ built)):
                return
            if rules.allow(built) and not search.check.fails_plainly(built):
                if not (breaches := search.check.breaches(built)):
                    search.offer(built)
                elif unsolved := only_diverged(breaches):
                    search.set_aside(built, unsolved)
            self.plans = plans


def _is_quicker(search: Search) -> bool:
    """On a mesh of many sites, or where the master keeps proposing plans that fail."""
    if has_free_dispatch(search) or search.rules.rest == -np.inf or search.progress.master_settled:
        return False
    if search.master.hulls and not has_few_sites(search):
        return search.kept(_Enumeration).count <= MOST_PLANS
    solves = len(search.solved_at) + 3 * bool(search.problem.losses)  # each sound plan takes one
    return solves >= 3 and search.kept(_Enumeration).count <= min(
        PLANS_A_SOLVE * solves, MOST_PLANS
    )


METHOD = Method(lambda search: search.kept(_Enumeration).turn(), _is_quicker)
