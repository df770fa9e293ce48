"""Iterated local search for every measure: kick the plan, and let a descent mend its copper."""

from contextlib import suppress

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.search.heuristics.local_search.annealing import annealed
from pypsa_upgrade.search.heuristics.local_search.covering import Effort
from pypsa_upgrade.search.heuristics.local_search.descent import ENTRIES_A_NODE, Descent, Point
from pypsa_upgrade.search.heuristics.local_search.kicks import Kick, Kicks
from pypsa_upgrade.search.progress import Incumbent
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_free_dispatch

TURN = 2e6  # solved nodes: about half a second
FIRST_KICKS = 6  # in a turn, which then doubles; an easy study is proven before many are needed
PATIENCE = 2  # kicks without a gain for each pair of sites, after which it has nothing new to try
QUICK = Effort(rounds=12, entries=0.02 * TURN * ENTRIES_A_NODE)  # after a kick
THOROUGH = 30  # rounds for each upgrade, when a plan is polished
RETURN = 0.15  # the chance that a turn starts again from the best plan
ANNEALINGS = 40  # of the open points; more seldom end anywhere new
DETOUR = 0.01  # of the cost: a step uphill is about so high


class LocalSearch:
    def __init__(self, search: Search) -> None:
        self.search, self.descent = search, Descent(search.check, search.rules)
        self.options, self.kicks = self.descent.options, Kicks(self.descent)
        self.here: Point | None = None
        self._queue: list[Kick] = []
        self._best: tuple[Incumbent, float] | None = None
        self._solved_at: tuple[float, int] | None = None
        self.idle, self.annealings, self._kicks_a_turn = 0, 0, FIRST_KICKS

    @property
    def has_ideas(self) -> bool:
        return self.idle < PATIENCE * len(self.options.today) ** 2

    @property
    def is_too_slow(self) -> bool:
        """One step outlasts a turn, and copper is all that a kick could change."""
        has_plan = self.here is not None and not self.here.strain
        return has_plan and self.descent.work_of_a_step > TURN and not len(self.kicks.abrupt)

    @property
    def state(self) -> tuple[float, int]:
        return self.search.progress.objective, self.search.check.watched_count

    @property
    def has_news(self) -> bool:
        """For the solver, which would else give the same answer again."""
        return self._solved_at != self.state

    @property
    def cost_to_beat(self) -> float:
        """As a descent counts it: the candidates' prices, and an estimate of the losses."""
        progress = self.search.progress
        if progress.incumbent is None:
            return progress.cutoff
        if self._best is None or self._best[0] is not progress.incumbent:
            choice = self.options.choice(progress.incumbent.built)
            self._best = progress.incumbent, self.descent.priced(choice)[0]
        return self._best[1] - (progress.objective - progress.cutoff)

    def start(self) -> None:
        """With today's switches and controllers, so that offering others costs no plan."""
        start = self.options.choice(self.search.rules.least)
        self.search.check.holds(self.search.rules.least)
        self.here = self.settled(self.descent.descend(start, QUICK))
        if self.here.strain:
            strongest = self.descent.descend(self.descent.strongest(start), QUICK)
            self.here = min(self.here, self.settled(strongest))

    def mend(self, built: Bools) -> None:
        """For the plan of another heuristic. It goes on from there if that is better."""
        found = self.settled(self.descent.descend(self.options.choice(built), QUICK))
        if not found.strain and (self.here is None or found < self.here):
            self.here = found

    def polish(self) -> None:
        """A long look at the copper of the plan that it stands at."""
        assert self.here
        upgrades = int((self.here.choice != self.options.today).sum())
        effort = Effort(THOROUGH * (1 + upgrades), TURN * ENTRIES_A_NODE / 3)
        self._go_to(self.descent.descend(self.here.choice, effort), self.here.cost)

    def polish_exactly(self) -> None:
        assert self.here
        self._solved_at = self.state
        best = self.search.progress.incumbent
        choice = self.options.choice(best.built) if best else self.here.choice
        self._go_to(self.descent.descend(choice, self.search.solvers.radial), self.here.cost)

    def kick(self) -> None:
        assert self.here
        descent, progress = self.descent, self.search.progress
        strays = progress.incumbent and self.cost_to_beat < self.here.cost
        if progress.incumbent and strays and descent.random.random() < RETURN:
            self.here = descent.point(self.options.choice(progress.incumbent.built))
        stop, kicks = descent.work + TURN, self._kicks_a_turn
        self._kicks_a_turn = min(2 * kicks, 4 * len(self.options.today))
        for _ in range(kicks):
            if descent.work > stop or progress.done:
                break
            self.idle += 1
            kick, cost = (self._queue or [self.kicks.any(self.here.choice)]).pop(), self.here.cost
            ceiling = cost + DETOUR * abs(cost) * descent.random.exponential()
            limit = np.inf if self.here.strain else ceiling
            self._go_to(descent.descend(kick.choice, QUICK, limit, kick.held), ceiling)

    def anneal(self) -> None:
        assert self.here
        self.annealings += 1
        if (choice := annealed(self.kicks, self.here.choice)) is None:
            self.annealings += ANNEALINGS
        else:
            self._go_to(self.descent.descend(choice, QUICK), self.here.cost)

    def _go_to(self, found: Point, ceiling: float) -> None:
        assert self.here
        search = self.search
        if found.strain > self.here.strain or not search.rules.allow(
            self.options.built(found.choice)
        ):
            return
        watched, found = search.check.watched_count, self.settled(found)
        if search.check.watched_count > watched:
            self.here = self.descent.descend(self.here.choice, QUICK)
        if found < self.here or (found.strain <= self.here.strain and found.cost <= ceiling):
            self.here = found

    def settled(self, found: Point) -> Point:
        """A plan that beats the best is offered, or shows further cases to watch and is mended."""
        search = self.search
        while not found.strain and found.cost < self.cost_to_beat:
            built, watched = self.options.built(found.choice), search.check.watched_count
            if search.check.holds(built):
                before = search.progress.objective
                search.offer(built, is_lean=True)
                if search.progress.objective < before:
                    self._queue, self.idle = list(self.kicks.refunds(found.choice)), 0
            if search.check.watched_count == watched:
                break
            found = self.descent.descend(found.choice, QUICK)
        return found


def _kick(search: Search) -> None:
    local = search.kept(LocalSearch)
    search.progress.tried["local searches"] += 1
    local.start() if local.here is None else local.kick()


def _applies(search: Search) -> bool:
    if has_free_dispatch(search) or not len(search.study.site):
        return False
    return search.kept(LocalSearch).has_ideas and not search.progress.settled


def _can_polish(search: Search) -> bool:
    return _applies(search) and search.kept(LocalSearch).here is not None


def _can_anneal(search: Search) -> bool:
    if not (search.problem.losses and _can_polish(search)):
        return False
    local = search.kept(LocalSearch)
    return bool(local.kicks.switches) and local.annealings < ANNEALINGS


ANNEAL = Method(lambda search: search.kept(LocalSearch).anneal(), _can_anneal)
KICKS = Method(_kick, lambda search: _applies(search) and not search.kept(LocalSearch).is_too_slow)
POLISH = Method(lambda search: search.kept(LocalSearch).polish(), _can_polish)
EXACT = Method(
    lambda search: search.kept(LocalSearch).polish_exactly(),
    lambda search: _can_polish(search) and search.kept(LocalSearch).has_news,
)


def repair(search: Search, solution: Floats) -> None:
    if not has_free_dispatch(search):
        local, built = search.kept(LocalSearch), search.problem.built(solution)
        with suppress(OutOfTime):  # a solver may be calling
            choice = local.options.choice(built)
            local.settled(local.descent.descend(choice, QUICK, local.cost_to_beat))
