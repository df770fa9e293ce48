"""The bound of the dynamic program, where every plan is a tree.

Each period and each outage alone is an easier relative of the study, and gets a branch and bound of
its own. Their floors meet in one linear program, and go to the master as cuts. Where open points
move, each topology that the intact grid's bound cannot rule out gets a search of its own.
"""

import logging
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.physics.compiled.controllers import laws_of
from pypsa_upgrade.physics.control.inverters import Inverters
from pypsa_upgrade.physics.study import INTACT, Situation
from pypsa_upgrade.relaxations.trees.branching import Branching
from pypsa_upgrade.relaxations.trees.model import TreeModel
from pypsa_upgrade.search.bounding.switching.topologies import Topologies
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.terms import Terms

logger = logging.getLogger(__name__)

TURN = 1e7  # labels: about a second
MOST_ROWS = 4  # snapshots of one situation; each takes a sweep
OUTAGES_AHEAD = 2  # that are worked on in a turn: those with the highest bounds
PRICED_ROWS = 8  # further ones, for their losses


class Relative(NamedTuple):
    situation: Situation
    with_losses: bool = False


class Trees:
    def __init__(self, search: Search) -> None:
        self.search, program, rules = search, search.problem.program, search.rules
        self.rest = program.least_cost - float(rules.cost @ rules.least)  # beside the candidates
        self.branchings: dict[Relative, Branching | None] = {}
        self._floors: dict[Relative, float] = {}  # that are in the master
        self._program = program.copy()
        self._topologies: Topologies | None = None
        priced = (rules.cost >= 0).all() and self.rest > -np.inf
        self.applies = priced and search.study.modelled and search.problem.dispatch is None
        losses = search.problem.losses
        is_passive = losses and (program.lower[losses.columns] >= 0).all()  # labels only add up
        # Thin slices of voltage leave too few ranks of cost for losses, so the master takes those.
        laws = (law for grid in search.study.grids for law in laws_of(grid))
        is_sliced = any(isinstance(law, Inverters) for law in laws)
        self._priced = losses.cases(search.study) if losses and is_passive and not is_sliced else {}
        self._leading = Relative(last := Situation(grid=0), last in self._priced)  # over periods

    @property
    def leading(self) -> Branching | None:
        return self._branching(self._leading) if self.applies else None

    @property
    def covers_open_points(self) -> bool:
        """If so, the master has nothing to add: each topology has its own."""
        if not (self.leading and self.leading.model.rings):
            return False
        return self._topologies is None or self._topologies.is_open

    @property
    def _budget(self) -> float:
        return self.search.progress.cutoff - self.rest

    def _rows(self, relative: Relative) -> list[int]:
        situation = relative.situation
        load = self.search.study.grids[situation.grid].power.real.sum(axis=1)
        extremes = list(dict.fromkeys([int(load.argmax()), int(load.argmin())]))
        rows = self.search.check.watched.get(situation, extremes)[:MOST_ROWS]
        priced = self._priced[situation][:PRICED_ROWS] if relative.with_losses else []
        return list(dict.fromkeys(rows + priced))

    def _branching(self, relative: Relative) -> Branching | None:
        """It starts anew with further snapshots, unless that would lose much work."""
        search, known, situation = self.search, self.branchings.get(relative), relative.situation
        rows = self._rows(relative)
        outdated = known and known.work < 4 * TURN and set(rows) - set(known.model.rows.tolist())
        if relative not in self.branchings or (outdated and self._topologies is None):
            search.clock.require_time()
            model = TreeModel(search.problem, situation, rows, relative.with_losses)
            if situation.outage == INTACT:
                is_tree = model.makes_trees(search.clock)
            else:
                intact = Relative(own := Situation(situation.grid), own in self._priced)
                is_tree = bool(self._branching(intact) and model.corridors)
            self.branchings[relative] = (
                Branching(model, self._budget, search.clock) if is_tree else None
            )
        return self.branchings[relative]

    def _relatives(self) -> list[Relative]:
        """The master does better on the outages of a grid with neither open points nor curves."""
        assert self.leading
        hard = self.leading.model.rings or self.leading.program.follows_curves
        watched = (own for own in self.search.check.watched if own.outage == INTACT or hard)
        if self.leading.model.rings:  # a second branching on the same open points is too dear
            watched = (own for own in watched if own not in self._priced)
        priced = (Relative(own, with_losses=True) for own in self._priced)
        return list(dict.fromkeys([self._leading, *map(Relative, watched), *priced]))

    @property
    def is_open(self) -> bool:
        if self.leading is None:
            return False
        return self.covers_open_points or any(
            own not in self._floors or ((known := self.branchings[own]) and not known.is_stuck)
            for own in self._relatives()
        )

    def turn(self) -> None:
        search, ranked = self.search, list[tuple[float, Relative]]()
        for relative in self._relatives():
            if relative.situation.outage == INTACT or relative not in self._floors:
                self._advance(relative, TURN if relative == self._leading else TURN / 8)
            elif (own := self.branchings[relative]) and not own.is_stuck:
                ranked.append((-own.bound, relative))
            if search.progress.done:
                return
        for _, relative in sorted(ranked)[:OUTAGES_AHEAD]:
            self._advance(relative, TURN / 4)
        if len(self._floors) > 1 and not search.progress.done:
            relaxed = LinearRelaxation(self._program, search.clock)
            relaxed.minimise()
            search.progress.prove(relaxed.bound)
        if (leading := self.leading) and leading.model.rings:
            if leading.is_stuck and self._topologies is None:
                self._topologies = Topologies(search, leading, self.rest)
            if self._topologies and not search.progress.done:
                self._topologies.turn()
        logger.debug("%.1f s: the trees give %.8g", search.clock.elapsed, search.progress.bound)

    def _advance(self, relative: Relative, work: float) -> None:
        progress, known = self.search.progress, self._floors.setdefault(relative, 0.0)
        if (branching := self._branching(relative)) is None:
            return
        branching.budget, stop = min(branching.budget, self._budget), branching.work + work
        if (best := progress.incumbent) and not relative.with_losses:
            branching.goal = float(self.search.rules.cost @ best.built)
        while not (branching.is_stuck or branching.work > stop or self.search.clock.expired):
            if progress.settles(self.rest + branching.bound):
                break
            branching.step()
        least = min(branching.least_of_all, branching.budget)
        if not progress.prove(self.rest + least) and least > known:
            self._floors[relative] = least
            for prices, floor in [(branching.model.prices, least), *branching.floors]:
                # No candidate need count for more than the floor, and a solver is kept in scale.
                row = Terms.of(self.search.problem.build[None], np.minimum(prices / floor, 1))
                row += branching.model.cost_of_losses() * (1 / floor)
                for program in (self._program, self.search.master.program):
                    program.add("Upgrade-floor", row, lower=1 - 1e-5)


def _applies(search: Search) -> bool:
    return not search.progress.master_settled and search.kept(Trees).is_open


METHOD = Method(lambda search: search.kept(Trees).turn(), _applies)
