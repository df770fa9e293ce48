"""Disturb the incumbent, settle it again, and go on from there if it is near the best."""

import numpy as np

from pypsa_upgrade.search.moves import DETOUR, SMALL_SAVING, LocalSearch
from pypsa_upgrade.search.state import Search

PATIENCE, MOST_PATIENCE = 3, 500  # estimates without a gain: a site, and in all


def run(search: Search) -> None:
    if search.progress.incumbent is None:
        return
    local, price = LocalSearch(search.check, search.rules, search.clock), search.rules.cost
    random, here = np.random.default_rng(0), search.progress.incumbent.built
    best, patience = float(price @ here), min(PATIENCE * local.sites, MOST_PATIENCE)
    while local.effort < patience and here.any() and not search.clock.expired:
        local.effort += 1
        upgraded = search.study.site[here]
        count = min(len(upgraded), int(random.integers(1, 5)))
        undone = random.choice(upgraded, count, replace=False)
        moves = len(here) + undone
        if random.random() < 0.5:
            moves = np.append(moves, random.choice(len(here), 2))
        barred = undone[: random.integers(0, len(undone) + 1)]
        found = local.settle(local.repair(local.moved(here, moves), barred, DETOUR * best), best)
        if found is None:
            continue
        cost = float(price @ found)
        if cost < best - SMALL_SAVING:
            best, local.effort = cost, 0
            search.offer(found)
        if cost < max(float(price @ here), best * (1 + 0.04 * random.random())):
            here = found
