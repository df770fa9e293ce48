"""The rings of a grid as chains between junctions, and the ways to split a region along them."""

from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.relaxations.trees.arrays import CLOSED, OPEN, UNDECIDED, Forest
from pypsa_upgrade.relaxations.trees.model import SOURCE

# A chain has at most one open point, as the nodes between two would have no supply. A region says
# which of its places that may be, from the first to the last; or one of these.
THROUGH, EITHER = (-1, -1), (-2, -2)
Span = tuple[int, int]
Region = tuple[Span, ...]


class Chain(NamedTuple):
    junctions: tuple[int, int]
    places: Ints  # the corridors that can be open, in order
    demand: Floats  # summed from the first junction up to each place, and then up to the second


class Chains:
    def __init__(self, forest: Forest) -> None:
        self.forest, can_close = forest, forest.corridors["closing"] < np.inf
        self.fixed = np.where(can_close, CLOSED, OPEN)
        ends = np.where(np.isin(forest.ends, forest.roots), SOURCE, forest.ends)
        graph = nx.MultiGraph((*ends[at].tolist(), at) for at in np.flatnonzero(can_close).tolist())
        size = dict(enumerate(abs(forest.nodes["fixed"]).sum(axis=2).max(axis=0))) | {SOURCE: 0.0}
        leaves = [node for node, degree in graph.degree if degree == 1]
        while leaves:  # a spur's demand counts at its foot
            if (leaf := leaves.pop()) != SOURCE and graph.degree(leaf) == 1:
                size[foot := next(iter(graph[leaf]))] += size[leaf]
                graph.remove_node(leaf)
                leaves.append(foot)
        junctions = {node for node, degree in graph.degree if degree != 2 or node == SOURCE}
        self.chains, walked = list[Chain](), set[int]()
        for start, node, corridor in [
            e for own in sorted(junctions) for e in graph.edges(own, keys=True)
        ]:
            if corridor in walked:
                continue
            corridors, demand = [corridor], [0.0]
            while node not in junctions:
                demand.append(demand[-1] + size[node])
                _, node, corridor = next(
                    e for e in graph.edges(node, keys=True) if e[2] != corridors[-1]
                )
                corridors.append(corridor)
            walked.update(corridors)
            can_open = forest.corridors["opening"][corridors] < np.inf
            sums = np.append(np.array(demand)[can_open], demand[-1] + size[node] + size[start])
            self.chains.append(Chain((start, node), np.array(corridors)[can_open], sums))
        self.everything = tuple(EITHER if len(chain.places) else THROUGH for chain in self.chains)

    def settled(self, region: Region) -> Region | None:
        """With what follows from its being a tree; None if it cannot be one."""
        spans = list(region)
        while True:
            if (joined := self._joined(spans)) is None:
                return None
            for at, (span, chain) in enumerate(zip(spans, self.chains, strict=True)):
                if span == EITHER and joined[chain.junctions[0]] is joined[chain.junctions[1]]:
                    spans[at] = 0, len(chain.places) - 1
            ways_in: dict[int, list[int]] = {id(own): [] for own in joined.values()}
            for at in (at for at, span in enumerate(spans) if span == EITHER):
                for junction in self.chains[at].junctions:
                    ways_in[id(joined[junction])].append(at)
            fewest = min(ways_in.values(), key=len, default=[])
            if len(ways_in) < 2 or len(fewest) > 1:
                return tuple(spans)
            if not fewest:
                return None
            spans[fewest[0]] = THROUGH

    def _joined(self, spans: list[Span]) -> dict[int, list[int]] | None:
        """For each junction, those that closed chains join it to; None if they close a loop."""
        joined = {junction: [junction] for chain in self.chains for junction in chain.junctions}
        for span, chain in zip(spans, self.chains, strict=True):
            if span == THROUGH:
                one, other = (joined[junction] for junction in chain.junctions)
                if one is other:
                    return None
                one += other
                joined.update(dict.fromkeys(other, one))
        return joined

    def status(self, region: Region) -> Ints:
        status = self.fixed.copy()
        for (first, last), chain in zip(region, self.chains, strict=True):
            if first >= 0:
                status[chain.places[first : last + 1]] = OPEN if first == last else UNDECIDED
            elif (first, last) == EITHER:
                status[chain.places] = UNDECIDED
        return status

    def undecided(self, region: Region, in_tree: Bools) -> dict[int, float]:
        """The unsettled chains that start in the tree, with the demand that is at stake."""
        found = {}
        for at, ((first, last), chain) in enumerate(zip(region, self.chains, strict=True)):
            if first != last or (first, last) == EITHER:
                a, b = chain.junctions
                if a == SOURCE or b == SOURCE or in_tree[a] or in_tree[b]:
                    found[at] = (
                        chain.demand[-1] if first < 0 else chain.demand[last] - chain.demand[first]
                    )
        return found

    def halves(self, region: Region, at: int) -> list[Region]:
        (first, last), chain = region[at], self.chains[at]
        if first < 0:
            parts = (
                self.settled((*region[:at], span, *region[at + 1 :]))
                for span in (THROUGH, (0, len(chain.places) - 1))
            )
            return [part for part in parts if part is not None]
        middle = np.searchsorted(
            chain.demand[first:last], chain.demand[[first, last]].mean(), "right"
        )
        middle = min(max(first + int(middle) - 1, first), last - 1)
        return [
            (*region[:at], span, *region[at + 1 :])
            for span in ((first, middle), (middle + 1, last))
        ]

    def places(self, region: Region, at: int) -> Iterator[Region]:
        """A part for each place that the chain's open point may have, and one without any."""
        for part in self.halves(region, at) if region[at] == EITHER else [region]:
            first, last = part[at]
            yield from ((*part[:at], (own, own), *part[at + 1 :]) for own in range(first, last + 1))
