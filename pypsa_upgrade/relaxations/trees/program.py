"""The dynamic program on one region of one situation, at one fineness."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.relaxations.branch_flow.tap_layouts import TapLayouts, Tapping, Walk, walks_of
from pypsa_upgrade.relaxations.trees.arrays import SLACK, UNDECIDED, Forest, Tree
from pypsa_upgrade.relaxations.trees.forest import forest_of
from pypsa_upgrade.relaxations.trees.labels import COUNT, FULL, MADE, Fineness, Work
from pypsa_upgrade.relaxations.trees.model import TreeModel
from pypsa_upgrade.relaxations.trees.nodal_prices import Prices, least_with_losses
from pypsa_upgrade.relaxations.trees.regions import commit
from pypsa_upgrade.relaxations.trees.sweep import least_cost

WHOLE = 100.0  # a width beyond any squared voltage
INTERVALS = Fineness(WHOLE, 1, np.inf)
# Each level makes about ten times the labels of the one before.
# Labels have whole windows of voltage, unless some demand follows a curve in it.
WINDOWS = Fineness(WHOLE, 24, 0.02), Fineness(WHOLE, 128, 0.005), Fineness(WHOLE, 768, 0.001)
SLICES = WINDOWS[0], *(Fineness(w, n, w) for w, n in ((2e-3, 12), (5e-4, 24), (1.25e-4, 32)))
# On the way to rest, the budget keeps the charging of more cables from lifting the voltage.
PASSING = *[INTERVALS] * 3, *[Fineness(WHOLE, 128, 0.0)] * 2
MOST_LABELS = 3_000_000  # some 450 MB; a sweep that needs more is left out


class TreeProgram:
    """`tree` and `rests_on_prices` have what the last call of `bound` has found."""

    def __init__(self, model: TreeModel) -> None:
        self.model, self.forest = model, forest_of(model)
        self.tree, self.work = Tree.blank(self.forest), Work.blank(MOST_LABELS)
        self.follows_curves = bool(self.forest.states["current"].any())
        self.levels = SLICES if self.follows_curves else WINDOWS
        self._prices = Prices.blank(self.forest) if model.loss_price.any() else None
        self.rests_on_prices, self._first_priced = False, np.inf
        self._walks = list(self._tap_walks())
        self._sweeps = [self._plan(level) for level in range(len(self.levels))]

    @property
    def labels_made(self) -> int:
        return int(self.work.counts[MADE])

    def cut_short(self) -> None:
        """From another thread: the sweeps so far are all that counts, as if memory were full."""
        self.work.counts[FULL] = 1

    def _plan(self, level: int) -> Floats:
        """Each row gives the others floors, so the first gets another turn after the last."""
        rows, own = list(range(len(self.model.rows))), self.levels[level]
        if level == 0:
            # Losses rest on the voltages, which each sweep narrows to about a tenth.
            rounds = *[INTERVALS] * (1 + self.model.loss_price.any()), own
            return np.array([(row, *fineness) for fineness in rounds for row in rows])
        return np.array([(row, *own) for row in rows + [0] * (len(rows) > 1)])

    def bound(self, status: Ints, level: int, budget: float) -> float:
        """On the plans of this region; inf if none within the budget holds."""
        forest, tree, least = self.forest, self.tree, 0.0
        switching = commit(forest, status, tree)
        if not switching <= budget or switching == np.inf:
            return np.inf
        tree.alive[:], tree.lost[:], self.work.counts[[COUNT, FULL]] = True, 0, 0
        budget -= switching * (1 - SLACK)
        for number, sweeps in enumerate(self._sweeps[: level + 1]):
            if number and self._walks:
                self._drop_unreached_taps(status, budget)
            if (least := max(least, least_cost(forest, tree, sweeps, budget, self.work))) == np.inf:
                break
        # Nodal prices know no limits. Where those decide the cost, they would only blur the splits.
        priced = (
            self._by_prices(status) if least < np.inf and self._first_priced >= budget / 2 else 0.0
        )
        self.rests_on_prices = priced > max(least, budget / 2)
        return switching + (priced if self.rests_on_prices else least)

    def _by_prices(self, status: Ints) -> float:
        if self._prices is None or not (status == UNDECIDED).any():
            return 0.0
        least = least_with_losses(self.forest, status, self.tree, self._prices)
        self._first_priced = least if self._first_priced == np.inf else self._first_priced
        return least

    def _tap_walks(self) -> Iterator[Walk]:
        steered, families = TapLayouts(self.model.grid).steering, dict[int, dict[int, Tapping]]()
        closed = (own for c in self.model.corridors or () for own in c.layouts if own.closed)
        for at, taps in enumerate(layout.taps for layout in closed):
            if len(taps) == 1 and taps[0].running and taps[0].law not in steered:
                families.setdefault(self.forest.layouts["family"][at], {})[at] = taps[0]
        for family in families.values():
            yield from walks_of(family)

    @cached_property
    def _passing(self) -> tuple[Forest, Tree]:
        forest = forest_of(self.model, on_the_way=True)
        return forest, Tree.blank(forest)

    def _drop_unreached_taps(self, status: Ints, budget: float) -> None:
        """A tap leaves a position only if the voltage there can lie outside its band.

        On the way to rest no limit need hold. Positions are added until no tap can leave the set.
        """
        (forest, passing), tree, family = self._passing, self.tree, self.forest.layouts["family"]
        fed = [walk for walk in self._walks if tree.feeder[walk.sensor] >= 0]
        feeding = [forest.corridors[tree.feeder[walk.sensor] // 2] for walk in fed]
        walks = [
            w for w, c in zip(fed, feeding, strict=True) if c["first"] <= w.layouts[0] < c["stop"]
        ]
        usable: Bools = np.isin(family, family[tree.alive[0]])
        for row in range(len(self.model.rows)):
            reached, sweeps = usable.copy(), np.array([(row, *own) for own in PASSING])
            for walk in walks:
                reached[walk.layouts[1:]] = False
            known = -1
            while known < (known := int(reached.sum())):
                commit(forest, status, passing)
                passing.alive[:], passing.floor[:], passing.lost[:] = reached, tree.floor, 0
                if least_cost(forest, passing, sweeps, budget, self.work) == np.inf:
                    break
                for layouts, _, side, edge in walks:
                    leaves = side * passing.passed[row, layouts[:-1], int(side > 0)] > edge
                    reached[layouts[1:]] |= passing.alive[row, layouts[:-1]] & leaves
            else:
                tree.alive[row] &= reached
