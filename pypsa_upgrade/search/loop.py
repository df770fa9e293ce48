"""The search behind `method="auto"`. Heuristics find plans, and bounding methods prove how good.

Each study gets the same two lists of methods, from `strategy`. A method says where it applies, and
`Schedule` gives it turns while it pays. Bound and incumbent meet at the optimum.
"""

import math
from contextlib import suppress

from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.search import proposals, strategy
from pypsa_upgrade.search.schedule import Schedule
from pypsa_upgrade.search.side_search import SideSearch
from pypsa_upgrade.search.state import Method, Search

GAIN = 0.02  # of the open gap; a turn that closes less has not paid


def run(search: Search, rounds: float = math.inf) -> bool:
    """Whether more rounds could help. A later call goes on from here."""
    search.run_nested, goes_on = run, True
    with suppress(OutOfTime):
        loop = search.kept(_Loop)
        with loop.side.running(may_run_ahead=rounds == math.inf), suppress(OutOfTime):
            goes_on = loop.iterate(rounds)
    search.prove_from_master()
    return goes_on


class _Loop:
    def __init__(self, search: Search) -> None:
        self.search, self.strategy, self.schedule = search, strategy.current(), Schedule()
        search.repair = self.strategy.repair
        with suppress(OutOfTime):  # a first plan is worth the grace after the limit
            proposals.start(search)
        for method in self.strategy.opening:
            if method.applies(search) and not search.progress.settled:
                self._give_turn(method)
        self.side = SideSearch(search, self.strategy.heuristics)

    def iterate(self, rounds: float) -> bool:
        search, schedule, side = self.search, self.schedule, self.side
        while rounds > 0 and not search.progress.done:
            method = schedule.next(self.strategy.bounds, search)
            if method is None or (method.uses_plan and schedule.is_due(side)):
                if method is None and side.is_exhausted:
                    return False
                before = search.progress.cutoff
                side.collect(1 + schedule.idle[side])
                schedule.record(side, search.progress.objective < before)
                method = (
                    None if search.progress.done else schedule.next(self.strategy.bounds, search)
                )
            if method is not None:
                self._give_turn(method)
            rounds -= not (method and method.once)
        return True

    def _give_turn(self, method: Method) -> None:
        progress = self.search.progress
        bound, objective = progress.bound, progress.objective
        method.run(self.search)
        self.search.prove_from_master()
        gap = objective - bound if objective < math.inf else abs(bound)
        gained = progress.objective < objective or progress.bound - bound > GAIN * gap
        self.schedule.record(method, gained or (bound == -math.inf < progress.bound))
        self.strategy.observe(self.search, method)
