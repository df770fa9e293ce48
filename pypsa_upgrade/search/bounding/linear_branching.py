"""Branching on the dearest choices by linear programs alone.

On a grid of thousands of buses a MILP solver spends minutes on cuts for cheap choices, while
a few dear ones near the source decide most of the bound.
"""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.search.bounding.master import is_needed
from pypsa_upgrade.search.rounding import dearest_open, rounded
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import is_large
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.program import Program

OPENING_SPLITS = 8  # they settle the transformers, and so show where cuts should be exact
MOST_SPLITS = 300  # minutes; by then the master's own solver does better


def rising_bounds(
    program: Program, columns: Ints, cutoff: float, clock: Clock
) -> Iterator[tuple[float, Floats | None]]:
    """Ever better proven bounds, each with the optimum of the cheapest open node."""
    relaxed = LinearRelaxation(work := program.copy(), clock)
    open_nodes: list[tuple[float, int, int | None, dict[int, int], Floats | None]] = []
    numbers = itertools.count()

    def add(fixed: dict[int, int], inherited: float) -> None:
        work.lower[columns], work.upper[columns] = program.lower[columns], program.upper[columns]
        work.fix(np.array(list(fixed), int), list(fixed.values()))
        point = relaxed.minimise(cutoff)
        split = None if point is None else dearest_open(work, point, columns)
        bound = max(relaxed.bound, inherited)
        heapq.heappush(open_nodes, (bound, next(numbers), split, fixed, point))

    add({}, -np.inf)
    for _ in range(MOST_SPLITS):
        bound, _, split, fixed, point = heapq.heappop(open_nodes)
        yield bound, point
        if split is None or clock.expired:
            return
        for value in (0, 1):
            add(fixed | {split: value}, bound)


def run(search: Search) -> None:
    master, progress, build = search.master, search.progress, search.problem.build
    near = progress.incumbent.built if progress.incumbent else search.study.nothing
    # Cuts are sharpest near the plan they come from, and the bound lies below the best plan.
    for splits in (OPENING_SPLITS, None):
        if progress.done or master.impossible:
            return
        master.sharpen(near, master.cases)
        bounds = rising_bounds(master.program, build, progress.cutoff, search.clock)
        for bound, point in itertools.islice(bounds, splits):
            if progress.prove(bound) or point is None:
                return
            near = rounded(point[build], search.study.site)


def _applies(search: Search) -> bool:
    return is_large(search) and is_needed(search) and not search.master.hulls


METHOD = Method(run, _applies, once=True)
