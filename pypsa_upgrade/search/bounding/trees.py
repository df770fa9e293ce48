"""The bound of the dynamic program, where every plan is a tree.

Each period and each outage alone is an easier relative of the study, and gets a branch and bound of
its own. Their floors meet in one linear program, and go to the master as cuts. Where open points
move, each topology that the intact grid's bound cannot rule out gets a search of its own.

Losses join the dynamic program only where open points move. Elsewhere the master's rows for them
are stronger, and they join the linear program.
"""

import logging

import numpy as np

from pypsa_upgrade.physics.study import INTACT, Situation
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.relaxations.trees.branching import Branching
from pypsa_upgrade.relaxations.trees.model import TreeModel
from pypsa_upgrade.search import proposals
from pypsa_upgrade.search.bounding.switching.topologies import Topologies
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.terms import Terms

logger = logging.getLogger(__name__)

TURN = 1e7  # labels: about a second
MOST_ROWS = 4  # snapshots of one situation; each takes a sweep
OUTAGES_AHEAD = 2  # that are worked on in a turn: those with the highest bounds
PRICED_ROWS = 8  # further ones, for their losses
LEADING = Situation(grid=0)  # over periods, the last


class Trees:
    def __init__(self, search: Search) -> None:
        self.search, program, rules = search, search.problem.program, search.rules
        self.rest = rules.rest
        self.branchings: dict[Situation, Branching | None] = {}
        self._floors: dict[Situation, float] = {}  # that are in the master
        self._joined = Relaxation(search.problem, search.clock) if search.problem.losses else None
        self._program = self._joined.program if self._joined else program.copy()
        self._topologies: Topologies | None = None
        priced = (rules.cost >= 0).all() and self.rest > -np.inf
        self.applies = priced and search.study.modelled and search.problem.dispatch is None

    @property
    def leading(self) -> Branching | None:
        return self._branching(LEADING) if self.applies else None

    @property
    def covers_open_points(self) -> bool:
        """If so, the master has nothing to add: each topology has its own."""
        if not (self.leading and self.leading.model.rings):
            return False
        return self._topologies is None or self._topologies.is_open

    @property
    def _budget(self) -> float:
        return self.search.progress.cutoff - self.rest

    def _rows(self, situation: Situation) -> list[int]:
        load = self.search.study.grids[situation.grid].power.real.sum(axis=1)
        extremes = list(dict.fromkeys([int(load.argmax()), int(load.argmin())]))
        return self.search.check.watched.get(situation, extremes)[:MOST_ROWS]

    def _priced_rows(self, situation: Situation) -> list[int]:
        """None where a negative resistance may gain power: the cost of a label must only grow."""
        problem = self.search.problem
        if problem.losses is None or (problem.program.lower[problem.losses.columns] < 0).any():
            return []
        return problem.losses.cases(problem.study).get(situation, [])[:PRICED_ROWS]

    def _branching(self, situation: Situation) -> Branching | None:
        """It starts anew with further snapshots, unless that would lose much work."""
        search, known = self.search, self.branchings.get(situation)
        rows = self._rows(situation)
        outdated = known and known.work < 4 * TURN and set(rows) - set(known.model.rows.tolist())
        if situation not in self.branchings or (outdated and self._topologies is None):
            search.clock.require_time()
            model = TreeModel(search.problem, situation, rows)
            if situation.outage == INTACT:
                is_tree = model.makes_trees(search.clock)
                if is_tree and model.rings and (priced := self._priced_rows(situation)):
                    rows = list(dict.fromkeys(rows + priced))
                    model = TreeModel(search.problem, situation, rows, with_losses=True)
            else:
                is_tree = bool(self._branching(Situation(situation.grid)) and model.corridors)
            self.branchings[situation] = (
                Branching(model, self._budget, search.clock) if is_tree else None
            )
        return self.branchings[situation]

    def _situations(self) -> list[Situation]:
        """The master does better on the outages of a grid with neither open points nor curves."""
        assert self.leading
        hard = self.leading.model.rings or self.leading.program.follows_curves
        watched = (own for own in self.search.check.watched if own.outage == INTACT or hard)
        return list(dict.fromkeys([LEADING, *watched]))

    @property
    def is_open(self) -> bool:
        if self.leading is None:
            return False
        return self.covers_open_points or any(
            own not in self._floors or ((known := self.branchings[own]) and not known.is_stuck)
            for own in self._situations()
        )

    def turn(self) -> None:
        search, ranked = self.search, list[tuple[float, Situation]]()
        for situation in self._situations():
            if situation.outage == INTACT or situation not in self._floors:
                self._advance(situation, TURN if situation == LEADING else TURN / 8)
            elif (own := self.branchings[situation]) and not own.is_stuck:
                ranked.append((-own.bound, situation))
            if search.progress.done:
                return
        for _, situation in sorted(ranked)[:OUTAGES_AHEAD]:
            self._advance(situation, TURN / 4)
        has_losses = self._joined and self.leading and not self.leading.model.rings
        if has_losses and self._joined and not self._joined.parts and not search.progress.done:
            proposals.include_losses(search, self._joined)
            if best := search.progress.incumbent:
                self._joined.sharpen(best.built, self._joined.cases)
        if (has_losses or len(self._floors) > 1) and not search.progress.done:
            if self._joined and self._joined.hulls:
                self._joined.solve_with_cones()
                search.progress.prove(self._joined.bound)
            relaxed = LinearRelaxation(self._program, search.clock)
            relaxed.minimise()
            search.progress.prove(relaxed.bound)
        if (leading := self.leading) and leading.model.rings:
            if leading.is_stuck and self._topologies is None:
                self._topologies = Topologies(search, leading, self.rest)
            if self._topologies and not search.progress.done:
                self._topologies.turn()
        logger.debug("%.1f s: the trees give %.8g", search.clock.elapsed, search.progress.bound)

    def _advance(self, situation: Situation, work: float) -> None:
        progress, known = self.search.progress, self._floors.setdefault(situation, 0.0)
        if (branching := self._branching(situation)) is None:
            return
        branching.budget, stop = min(branching.budget, self._budget), branching.work + work
        if (best := progress.incumbent) and not branching.model.rings:
            # No floor lies above a sound plan's investment, and a tight budget saves labels.
            branching.budget = min(branching.budget, float(self.search.rules.cost @ best.built))
        while not (branching.is_stuck or branching.work > stop or self.search.clock.expired):
            if progress.settles(self.rest + branching.bound):
                break
            branching.step()
        least = min(branching.least_of_all, branching.budget)
        if not progress.prove(self.rest + least) and least > known:
            self._floors[situation] = least
            for prices, floor in [(branching.model.prices, least), *branching.floors]:
                # No candidate need count for more than the floor, and a solver is kept in scale.
                row = Terms.of(self.search.problem.build[None], np.minimum(prices / floor, 1))
                row += branching.model.cost_of_losses() * (1 / floor)
                for program in (self._program, self.search.master.program):
                    program.add("Upgrade-floor", row, lower=1 - 1e-5)


def _applies(search: Search) -> bool:
    return not search.progress.master_settled and search.kept(Trees).is_open


METHOD = Method(lambda search: search.kept(Trees).turn(), _applies)
