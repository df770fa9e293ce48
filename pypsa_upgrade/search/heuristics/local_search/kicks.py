"""Moves that no slope leads to: another open point, another controller, an upgrade undone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.physics.compiled.network import Topology
from pypsa_upgrade.physics.compiled.supply import feeders
from pypsa_upgrade.search.heuristics.local_search.descent import Descent

AIMLESS = 0.15  # the weight of a loop without an upgrade on it, against 1 for one with
NEARNESS = 0.7  # that of an open point against the one before it, on the way from today's


class Kick(NamedTuple):
    choice: Ints
    held: list[int]  # sites that the first repair must leave as they are


class Kicks:
    def __init__(self, descent: Descent) -> None:
        self.descent, self.options, self.random = descent, descent.options, descent.random
        study, options = descent.check.study, descent.options
        self.grid = grid = study.grids[0]
        self.topology = Topology.of(grid, grid)
        self.site_of = np.full(len(grid.branches), -1)
        self.site_of[grid.variants.branch[grid.variants.options]] = study.site[
            grid.variants.candidate[grid.variants.options]
        ]
        # For each option, a bit for each grid in which its branch is closed.
        self.closed_in = np.zeros(len(options.site), object)
        for number, own in enumerate(study.grids):
            option = options.of_variants(own)
            self.closed_in[option[(option >= 0) & own.variants.active]] |= 1 << number
        self.variant_of = np.full(len(options.site), -1)
        option = options.of_variants(grid)
        self.variant_of[option[option >= 0]] = np.flatnonzero(option >= 0)
        abrupt = descent.possible & ~descent.is_linear[options.site]
        self.abrupt = np.flatnonzero(abrupt)
        self.switches: dict[int, list[int]] = {}  # by branch, the options that may switch it
        for branch in np.flatnonzero(self.site_of >= 0).tolist():
            own_options = range(*options.first[self.site_of[branch] :][:2])
            usable = [option for option in own_options if descent.possible[option]]
            if len({self.closed_in[option] for option in usable}) > 1:
                self.switches[branch] = sorted(usable, key=descent.price.__getitem__)
        self._exchanges: tuple[bytes, list[list[int]], Ints] | None = None

    def any(self, choice: Ints) -> Kick:
        """An exchange of open points where there is one, mostly."""
        options, draw = self.options, self.random.random()
        if draw < 0.75 and (exchanged := self._exchanged(choice)) is not None:
            if draw < 0.25 and (twice := self._exchanged(exchanged, keep=False)) is not None:
                exchanged = twice
            return Kick(exchanged, [])
        others = self.abrupt[choice[options.site[self.abrupt]] != self.abrupt]
        if self.descent.rules.loops and self.descent.linearised(choice).rows is not None:
            switched = [self.site_of[branch] for branch in self.switches]
            others = others[~np.isin(options.site[others], switched)]
        if len(others) and self.random.random() < 0.5:
            return Kick(options.changed(choice, [self.random.choice(others)]), [])
        return self._undone(choice)

    def _undone(self, choice: Ints) -> Kick:
        """Without a few upgrades, and now and then with one other."""
        options, descent, random = self.options, self.descent, self.random
        paid = np.flatnonzero((choice != options.today) & descent.possible[options.today])
        paid = paid[descent.is_linear[paid]]
        sites = random.permutation(paid)[: random.integers(1, 4)]
        choice = options.changed(choice, options.today[sites])
        offered = np.flatnonzero(descent.possible & descent.is_linear[options.site])
        if len(offered) and (not len(paid) or random.random() < 0.3):
            choice = options.changed(choice, [extra := random.choice(offered)])
            sites = np.append(options.site[extra], sites)
        return Kick(choice, sites[: random.integers(1, 3)].tolist())

    def refunds(self, choice: Ints) -> Iterator[Kick]:
        """The exchanges that put a switch back as it is today."""
        for pair in self._listed(choice)[0]:
            if (self.options.candidate[pair] < 0).any():
                yield Kick(self.options.changed(choice, pair), [])

    def _exchanged(self, choice: Ints, keep: bool = True) -> Ints | None:
        pairs, weights = self._listed(choice, keep)
        if not pairs:
            return None
        at = np.searchsorted(weights, self.random.random() * weights[-1])
        return self.options.changed(choice, pairs[at])

    def _listed(self, choice: Ints, keep: bool = True) -> tuple[list[list[int]], Ints]:
        """Each way to close an open branch and open one on its loop, with the summed weights."""
        if not self.switches:
            return [], np.zeros(0)
        if self._exchanges and self._exchanges[0] == choice.tobytes():
            return self._exchanges[1:]
        grid, pairs, weights = self.grid, [], []
        closed = grid.variants.active[grid.chosen(self.options.built(choice))]
        feeder = feeders(self.topology, closed).tolist()
        paid = np.append(self.descent.is_linear & (choice != self.options.today), False)
        for branch in (at for at in self.switches if not closed[at]):
            paths = [self._path(feeder, node) for node in grid.ends[branch].tolist()]
            shared = set(paths[0]) & set(paths[1])
            aim = 1.0 if paid[self.site_of[paths[0] + paths[1]]].any() else AIMLESS
            for closing, periods in self._flips(choice, branch, closes=True):
                for path in paths:
                    weight = aim
                    for other in (at for at in path if at in self.switches and at not in shared):
                        for opening, its_periods in self._flips(choice, other, closes=False):
                            if its_periods == periods:
                                pairs.append([closing, opening])
                                weights.append(weight + aim / len(path))
                        weight *= NEARNESS
        self.descent.work += 10 * len(pairs)
        found = pairs, np.cumsum(weights)
        if keep:
            self._exchanges = choice.tobytes(), *found
        return found

    def lasting_flips(self, choice: Ints) -> dict[int, int]:
        """By branch: the cheapest option that switches it in every grid."""
        always, found = 2 ** len(self.descent.check.study.grids) - 1, dict[int, int]()
        for branch, offered in self.switches.items():
            now = self.closed_in[choice[self.site_of[branch]]]
            for option in (own for own in offered if self.closed_in[own] ^ now == always):
                found.setdefault(branch, option)
        return found

    def _flips(self, choice: Ints, branch: int, closes: bool) -> list[tuple[int, int]]:
        """The cheapest option for each set of grids in which the branch is switched this way."""
        now, found = self.closed_in[choice[self.site_of[branch]]], dict[int, int]()
        for option in self.switches[branch]:
            then = self.closed_in[option]
            if then != now and (then & now) == (now if closes else then):
                found.setdefault(then ^ now, option)
        return [(option, periods) for periods, option in found.items()]

    def _path(self, feeder: list[int], node: int) -> list[int]:
        """The branches from a node up to its slack."""
        path, ends = [], self.topology.ends
        while (end := feeder[node]) >= 0:
            path.append(end // 2)
            node = ends[end // 2, 1 - end % 2]
        return path
