"""Branch and bound on the open points of one situation. The region of the lowest bound is next."""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.relaxations.trees.arrays import OPEN
from pypsa_upgrade.relaxations.trees.chains import Chains, Region
from pypsa_upgrade.relaxations.trees.model import TreeModel
from pypsa_upgrade.relaxations.trees.program import TreeProgram

OVERHEAD = 3000  # the time that Python takes for one region, in labels
TRIED = 3  # of the chains whose splits promise most
MEMORY = 0.9  # of a chain's record, at each of its splits
DEAR = 5e6  # labels: half a second
Topology = frozenset[int]  # the open ones among the corridors that can be closed


class Node(NamedTuple):
    bound: float
    number: int  # falling, so that of equal bounds the latest is next
    region: Region
    undecided: dict[int, float]  # see `Chains`; empty for one topology
    level: int  # of fineness
    rests_on_prices: bool


class Branching:
    """`budget` may only fall. The bound holds for every plan within it."""

    def __init__(self, model: TreeModel, budget: float, clock: Clock) -> None:
        self.model, self.program, self.budget = model, TreeProgram(model), budget
        self.clock = clock
        self.chains, self._numbers = Chains(self.program.forest), itertools.count(0, -1)
        self._gains = np.zeros((len(self.chains.chains), 2))  # summed for a unit of demand; count
        self._place_gains: dict[int, float] = {}  # by chain, a moving average
        self._regions, self._open = 0, list[Node]()
        self._handed_over = np.inf  # the least bound of the topologies that were popped
        self.floors: list[tuple[Floats, float]] = []  # for a single topology: prices, least cost
        if (region := self.chains.settled(self.chains.everything)) is not None:
            self._push(self._node(region, 0, 0.0))

    @property
    def bound(self) -> float:
        return self._open[0].bound if self._open and self._open[0].bound <= self.budget else np.inf

    @property
    def least_of_all(self) -> float:
        return min(self.bound, self._handed_over)

    @property
    def work(self) -> float:
        """In labels."""
        return self.program.labels_made + OVERHEAD * self._regions

    @property
    def is_stuck(self) -> bool:
        """The lowest bound is that of one topology, as fine as it gets; or there is none."""
        if self.bound == np.inf:
            return True
        return not self._open[0].undecided and self._open[0].level == len(self.program.levels) - 1

    def pop_topology(self) -> tuple[float, Topology]:
        """The one that it is stuck at, with its bound. The bound then holds for the others."""
        node = heapq.heappop(self._open)
        self._handed_over = min(self._handed_over, node.bound)
        is_open = (self.chains.status(node.region) == OPEN) & (self.chains.fixed != OPEN)
        return node.bound, frozenset(np.flatnonzero(is_open).tolist())

    def step(self) -> None:
        node = heapq.heappop(self._open)
        if node.undecided:
            for part in self._by_place(node) if node.rests_on_prices else self._best_split(node):
                self._push(part)
        else:
            self._push(self._finer(node))

    def _finer(self, node: Node) -> Node:
        """Each level takes ten times as long, so a dear one that gains little is the last."""
        before = self.work
        with self.clock.alarm(self.program.cut_short):
            finer = self._node(node.region, node.level + 1, node.bound)
        pays = finer.bound - node.bound > (self.budget - node.bound) / 2
        if self.work - before > DEAR and not pays:
            return finer._replace(level=len(self.program.levels) - 1)
        return finer

    def _push(self, node: Node) -> None:
        if node.bound <= self.budget and node.bound < np.inf:
            heapq.heappush(self._open, node)

    def _node(self, region: Region, level: int, inherited: float) -> Node:
        self._regions += 1
        bound = max(self.program.bound(self.chains.status(region), level, self.budget), inherited)
        undecided = self.chains.undecided(region, self.program.tree.feeder >= 0)
        if not (self.model.rings or self.model.loss_price.any()) and bound < np.inf:
            self.floors = list(self._subtree_floors())
        return Node(
            bound, next(self._numbers), region, undecided, level, self.program.rests_on_prices
        )

    def _best_split(self, node: Node) -> list[Node]:
        """By what each chain's splits have gained so far; one without a record is tried out."""
        gains, best, tried = self._gains, (-1.0, list[Node]()), 0
        mean = gains[:, 0].sum() / max(gains[:, 1].sum(), 1) or 1.0
        expected = {
            at: stake * (gains[at, 0] + mean) / (gains[at, 1] + 1)
            for at, stake in node.undecided.items()
        }
        for at in sorted(expected, key=expected.__getitem__, reverse=True):
            parts = [self._node(own, 0, node.bound) for own in self.chains.halves(node.region, at)]
            scale = self.budget if self.budget < np.inf else self.model.prices.max(initial=1)
            rises = [min(part.bound - node.bound, scale / 4) for part in parts] + [scale / 4] * 2
            gain = np.sqrt((rises[0] + 1e-3 * scale) * (rises[1] + 1e-3 * scale))
            gains[at] += gain / (node.undecided[at] or 1), 1
            best, tried = max(best, (gain, parts), key=lambda split: split[0]), tried + 1
            if tried >= TRIED:
                break
        return best[1]

    def _by_place(self, node: Node) -> list[Node]:
        """Nodal prices let power pass a chain until its open point has one place.

        The chain is one without a record, or else the one whose weakest parts have gained most.
        """
        gains, scale = self._place_gains, min(self.budget, 2 * node.bound) or 1.0
        at = max(node.undecided, key=lambda own: gains.get(own, np.inf))
        parts = [self._node(own, 0, node.bound) for own in self.chains.places(node.region, at)]
        rises = [part.bound - node.bound for part in parts if part.bound < self.budget]
        gain = 1 / sum(1 / (rise + 1e-4 * scale) for rise in [*rises, scale / 20])
        gains[at] = gain + MEMORY * (gains.get(at, gain) - gain)
        return parts

    def _subtree_floors(self) -> Iterator[tuple[Floats, float]]:
        """Of each subtree that starts at a slack or at a fork, and costs something."""
        tree, model = self.program.tree, self.model
        order = tree.order[tree.order >= 0]
        size = np.ones(len(tree.parent) + 1, int)
        for node in order[::-1].tolist():
            size[tree.parent[node]] += size[node]
        paying = np.bincount(tree.parent[order] + 1, tree.floor[order] > 0, len(size) + 1)[1:]
        for place, node in enumerate(order.tolist()):
            parent = tree.parent[node]
            if tree.floor[node] > 0 and (tree.depth[node] == 1 or paying[parent] > 1):
                inside = order[place : place + size[node]]
                nodes = np.isin(np.arange(len(tree.parent)), inside)
                yield (
                    model.prices * model.candidates_in(nodes, tree.feeder[inside] // 2),
                    tree.floor[node],
                )
