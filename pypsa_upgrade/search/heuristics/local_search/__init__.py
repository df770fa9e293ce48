"""Iterated local search for every measure: kick the plan, and let a descent mend its copper."""

from contextlib import suppress

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.search.heuristics.local_search.descent import Descent, Point
from pypsa_upgrade.search.heuristics.local_search.kicks import Kick, Kicks
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_free_dispatch

TURN = 3e6  # solved nodes: about a second
FIRST_KICKS = 6  # in a turn, which then doubles; an easy study is proven before many are needed
PATIENCE = 2  # kicks without a gain for each pair of sites, after which it has nothing new to try
QUICK, THOROUGH = 12, 30  # rounds of ruin and repair: after a kick, and for each upgrade of a find
DETOUR = 0.01  # of the cost: a step uphill is about so high


class LocalSearch:
    def __init__(self, search: Search) -> None:
        self.search, self.descent = search, Descent(search.check, search.rules)
        self.options, self.kicks = self.descent.options, Kicks(self.descent)
        self.here: Point | None = None
        self._queue: list[Kick] = []
        self.idle, self._kicks_a_turn = 0, FIRST_KICKS

    def turn(self) -> None:
        descent, progress = self.descent, self.search.progress
        progress.tried["local searches"] += 1
        if self.here is None:
            self._start()
            return
        if progress.incumbent and self.cost_to_beat < self.here.cost and self._is_stale():
            self.here = descent.point(self.options.choice(progress.incumbent.built))
        stop, kicks = descent.work + TURN, self._kicks_a_turn
        self._kicks_a_turn = min(2 * kicks, 4 * len(self.options.today))
        for _ in range(kicks):
            if descent.work > stop or progress.done:
                break
            self.idle += 1
            self._try(self._queue.pop() if self._queue else self.kicks.any(self.here.choice))

    def _is_stale(self) -> bool:
        return self.descent.random.random() < 0.3

    @property
    def cost_to_beat(self) -> float:
        """In the candidates' prices alone."""
        progress = self.search.progress
        if progress.incumbent is None:
            return progress.cutoff
        paid = float(self.search.rules.cost @ progress.incumbent.built)
        return paid - (progress.objective - progress.cutoff)

    def _start(self) -> None:
        """With today's switches and controllers, so that offering others costs no plan."""
        start = self.options.choice(self.search.rules.least)
        self.search.check.holds(self.search.rules.least)
        self.here = self.settled(start)
        if self.here.strain:
            self.here = min(self.here, self.settled(self.descent.strongest(start)))

    def _try(self, kick: Kick) -> None:
        assert self.here
        descent, here = self.descent, self.here
        ceiling = here.cost + DETOUR * abs(here.cost) * descent.random.exponential()
        found = descent.descend(kick.choice, QUICK, np.inf if here.strain else ceiling, kick.held)
        if not (found.strain or found.cost > self.cost_to_beat):
            if self.search.rules.allow(self.options.built(found.choice)):
                watched = self.search.check.watched_count
                found = self.settled(found.choice)
                if self.search.check.watched_count > watched:
                    self.here = here = descent.descend(here.choice, QUICK)
        elif not self.search.rules.allow(self.options.built(found.choice)):
            return
        if found < here or (found.strain <= here.strain and found.cost <= ceiling):
            self.here = found

    def settled(self, choice: Ints) -> Point:
        """The end of a thorough descent. It is offered, or shows further cases to watch."""
        descent, search, rounds = self.descent, self.search, QUICK
        while True:
            found = descent.descend(choice, rounds)
            choice, built = found.choice, self.options.built(found.choice)
            watched = search.check.watched_count
            if found.strain or (rounds > QUICK and found.cost >= self.cost_to_beat):
                return found
            if found.cost < self.cost_to_beat and search.check.holds(built):
                search.offer(built)
                self._queue, self.idle = list(self.kicks.refunds(choice)), 0
            if search.check.watched_count == watched:
                if rounds > QUICK:
                    return found
                rounds = QUICK + THOROUGH * (1 + int(built.sum()))


def run(search: Search) -> None:
    search.kept(LocalSearch).turn()


def _applies(search: Search) -> bool:
    if has_free_dispatch(search) or not len(search.study.site):
        return False
    local = search.kept(LocalSearch)
    return local.idle < PATIENCE * len(local.options.today) ** 2 and not search.progress.settled


METHOD = Method(run, _applies)


def repair(search: Search, solution: Floats) -> None:
    if not has_free_dispatch(search):
        local, built = search.kept(LocalSearch), search.problem.built(solution)
        with suppress(OutOfTime):  # a solver may be calling
            found = local.descent.descend(local.options.choice(built), QUICK, local.cost_to_beat)
            if not found.strain and found.cost < local.cost_to_beat:
                local.settled(found.choice)
