"""The search for the copper on one switching. It runs a round at a time."""

import logging

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search.progress import Progress
from pypsa_upgrade.search.state import Search

logger = logging.getLogger(__name__)


class Subsearch:
    """Its plans go to the search around it."""

    def __init__(self, outer: Search, problem: Problem, switched: Bools) -> None:
        self.outer = outer
        self.progress = Progress(problem.program, outer.clock, outer.progress.target_gap)
        self.progress.tried = outer.progress.tried
        self.progress.tried["topologies"] += 1
        self.is_stuck = False  # no method is left that could raise its bound
        self.search = search = Search(problem, self.progress, outer.solvers)
        site, least = problem.study.site, search.rules.least
        least |= switched & ~np.isin(site, site[least])
        search.node_limit = outer.node_limit
        search.check.watch_also(outer.check.watched)

    @property
    def is_over(self) -> bool:
        return self.is_stuck or self.progress.settled

    def cap(self) -> None:
        """From now on, only plans that beat the best of all switchings count."""
        self.progress.cap(self.outer.progress.objective)

    def advance(self, share: float) -> None:
        """For at most this share of the time that is left."""
        outer, search, progress = self.outer, self.search, self.progress
        with outer.clock.share(share):
            goes_on = outer.run_nested(search, 1)
            if outer.clock.expired:
                goes_on, search.exhausted_at = True, None
        self.is_stuck = not goes_on
        logger.debug(
            "%.1f s: one switching has the bound %.8g", outer.clock.elapsed, progress.bound
        )
        if progress.incumbent is not None and progress.objective < outer.progress.cutoff:
            outer.check.watch_also(search.check.watched)
            outer.offer(progress.incumbent.built)
