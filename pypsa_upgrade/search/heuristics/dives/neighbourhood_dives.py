"""Cheaper plans: forbid one upgrade of the incumbent, free some near it, and dive again."""

from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.search.heuristics.dives import continuous_dive
from pypsa_upgrade.search.heuristics.dives.dive import PROBE, ROUGH, USED, Dive, Rounded
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.solvers.interior import Care

GAIN = 1e-6  # of the objective; less is the local solver's noise
MOST_FREED = 8  # upgrades; with more, a dive takes as long as the first one


def run(search: Search) -> None:
    """The first pass frees no other upgrade, and so is the quickest."""
    around = search.kept(_Neighbourhoods)
    if not around.passes and search.problem.dispatch is not None:  # else flows have pruned the plan
        around.leave_out_each()
    before = search.progress.cutoff
    around.replace_each(MOST_FREED if around.passes else 0)
    around.passes += 1
    around.idle = 0 if search.progress.objective < before else around.idle + 1


def _applies(search: Search) -> bool:
    best = search.progress.incumbent
    if best is None or not best.built.any() or not continuous_dive.applies(search):
        return False
    return search.kept(_Neighbourhoods).idle <= best.built.sum()


METHOD = Method(run, _applies)


class _Neighbourhoods:
    def __init__(self, search: Search) -> None:
        self.search, self.dive, self.random = search, Dive(search), np.random.default_rng(0)
        self.passes = self.idle = 0  # in all, and since the last gain
        relaxed = self.dive.solve(self.dive.start, {})
        self.shares = relaxed.values[self.dive.build] if relaxed else np.zeros(len(self.dive.build))
        self.model = self.dive.model
        self.best: Rounded | None = None  # the last plan that was solved in that model
        self.stuck = False  # the incumbent has no solution in the dive's model

    def leave_out_each(self) -> None:
        """With all other sites held, which mostly takes a single solve."""
        dive = self.dive
        for candidate, best in self._upgrades():
            if self.shares[candidate] < 1 - USED:
                others = np.setdiff1d(dive.site, dive.site[candidate])
                self._dive_without(candidate, best, others, PROBE)

    def replace_each(self, most_freed: int) -> None:
        """With the unused sites free, and up to so many of the nearest upgrades."""
        dive, random = self.dive, self.random
        for candidate, best in self._upgrades():
            others = np.setdiff1d(dive.site[best.built], dive.site[candidate])
            nearness = dive.effects.distances(candidate)[others] + 3 * random.random(len(others))
            freed = random.integers(1, most_freed + 1) if most_freed else 0
            self._dive_without(candidate, best, others[np.argsort(nearness)[freed:]], ROUGH)

    def _dive_without(self, candidate: int, best: Rounded, held: Ints, care: Care) -> None:
        dive = self.dive
        fixed = dive.settled(best.built, held) | {int(dive.build[candidate]): 0.0}
        point = dive.solve(best.point, fixed, care)
        if point and (found := dive.rounded(point, fixed, best.value - GAIN * abs(best.value))):
            dive.offer(found.built, found.point)
            self.best = found  # unless it is the incumbent now, that is solved for anew

    def _upgrades(self) -> Iterator[tuple[int, Rounded]]:
        """Those of the incumbent, as long as they stay in it, each with the incumbent solved.

        What the continuous optimum hardly uses is the likeliest to go.
        """
        waste = self.search.rules.cost * (1 - self.shares)
        for candidate in np.argsort(-waste, kind="stable").tolist():
            incumbent = self.search.progress.incumbent
            if incumbent and incumbent.built[candidate] and (best := self._solved(incumbent.built)):
                yield candidate, best

    def _solved(self, built: Bools) -> Rounded | None:
        dive, last = self.dive, self.best if self.dive.model is self.model else None
        if not self.stuck and (last is None or (last.built != built).any()):
            point = dive.solve(last.point if last else dive.start, dive.settled(built, dive.site))
            self.best = Rounded(built, point, dive.value(point)) if point else None
            self.model, self.stuck = dive.model, point is None
        return self.best
