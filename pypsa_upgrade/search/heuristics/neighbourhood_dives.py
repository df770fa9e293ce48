"""Cheaper plans: forbid one upgrade of the incumbent, free some near it, and dive again."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.search.diving import Dive, Rounded
from pypsa_upgrade.search.state import Search

GAIN = 1e-6  # of the objective; less is the local solver's noise
MOST_FREED = 8


def each_upgrade_once(search: Search) -> None:
    _improve(search, passes=1, seed=0)


def endlessly(search: Search) -> None:
    _improve(search, passes=1000, seed=1)


def _improve(search: Search, passes: int, seed: int) -> None:
    if search.progress.incumbent is None or not search.progress.incumbent.built.any():
        return
    dive, random, distance = Dive(search), np.random.default_rng(seed), _distances(search)
    sites, model, best = np.unique(dive.site), None, None
    # What the continuous optimum hardly uses is the likeliest to go.
    relaxed = dive.solve(dive.start, {})
    waste = search.rules.cost * (1 - (relaxed.values[dive.build] if relaxed else 0))
    for number in range(passes):
        for candidate in _in_order(search, -waste):
            built = search.progress.incumbent.built
            if dive.model is not model or best is None or (best.built != built).any():
                model, start = (
                    dive.model,
                    best.point if best and dive.model is model else dive.start,
                )
                if (point := dive.solve(start, dive.settled(built, sites))) is None:
                    return
                best = Rounded(built, point, model.program.value(point.values))
            others = np.setdiff1d(dive.site[built], dive.site[candidate])
            nearness = distance(candidate)[others] + 3 * random.random(len(others))
            freed = random.integers(1, MOST_FREED + 1) if number or seed else 0
            fixed = dive.settled(built, others[np.argsort(nearness)[freed:]])
            fixed[int(dive.build[candidate])] = 0.0
            ceiling = best.value - GAIN * abs(best.value)
            point = dive.solve(best.point, fixed)
            if point and (found := dive.rounded(point, fixed, ceiling)):
                dive.offer(found.built, found.point)
                best = found  # unless it is the incumbent now, it is solved for anew


def _in_order(search: Search, key: Floats) -> Iterator[int]:
    """The upgrades of the incumbent, as long as they stay in it."""
    for candidate in np.argsort(key, kind="stable").tolist():
        if search.progress.incumbent and search.progress.incumbent.built[candidate]:
            yield candidate


def _distances(search: Search) -> Callable[[int], Floats]:
    """From a candidate to each site, in branches."""
    grid, site = search.study.grids[0], search.study.site
    node, options = np.zeros(site.max() + 1, int), grid.variants.options
    node[site[grid.variants.candidate[options]]] = grid.ends[grid.variants.branch[options], 0]
    graph = sparse.csr_array((np.ones(len(grid.ends)), tuple(grid.ends.T)), (grid.n_nodes,) * 2)
    return lambda candidate: dijkstra(graph, False, node[site[candidate]], unweighted=True)[node]
