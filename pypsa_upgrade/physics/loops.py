"""The loops that `radial=True` forbids: those through two buses that are not joined today."""

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.physics.grid import NO_SLACK, Grid
from pypsa_upgrade.physics.switchgear import NOWHERE, UPPER_GRID, Links


class Loops:
    """Links between the same two buses are one pair, as parallel branches are no loop."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.links = links = grid.switchgear.links if grid.switchgear else _plain_links(grid)
        self.ends = np.sort(links.buses, axis=1) - UPPER_GRID  # [link, end]
        self.size = self.ends.max(initial=0) + 1
        self.pair = self.ends @ [self.size, 1]
        may_close, may_open = grid.may_close_and_open(np.ones(len(grid.variants.branch), bool))
        self.possible, self.certain = links.closed(may_close), links.closed(~may_open)
        self.new = self.possible & ~np.isin(self.pair, self.pair[links.closed(grid.closed_today)])

    def islands(self, links: Bools) -> Ints:
        start, end = self.ends[links].T
        graph = sparse.csr_array((np.ones(len(start)), (start, end)), (self.size,) * 2)
        return connected_components(graph, directed=False)[1]

    def closed_by(self, built: Bools) -> Ints | None:
        """The branches of one forbidden loop in this plan, if it has any."""
        closed = self.links.closed(self.grid.variants.active[self.grid.chosen(built)])
        if not (added := closed & self.new).any():
            return None
        joined = self.islands(closed & ~self.new).max() - self.islands(closed).max()
        if joined == len(np.unique(self.pair[added])):
            return None
        graph = nx.Graph()
        graph.add_edges_from((*self.ends[at], {"link": at}) for at in np.flatnonzero(closed))
        bridges = set(map(frozenset, nx.bridges(graph)))
        link = next(at for at in np.flatnonzero(added) if frozenset(self.ends[at]) not in bridges)
        graph.remove_edge(*self.ends[link])
        path = nx.utils.pairwise(nx.shortest_path(graph, *self.ends[link]))
        return np.unique(self.links.needs[[link, *(graph[a][b]["link"] for a, b in path)]].indices)


def _plain_links(grid: Grid) -> Links:
    """Without switches, each branch is a link."""
    named = True if grid.named_slack is None else grid.named_slack
    slacks = np.flatnonzero((grid.slack_rank != NO_SLACK) & named)
    buses = np.vstack([grid.ends, np.column_stack([np.full(len(slacks), UPPER_GRID), slacks])])
    return Links(buses, sparse.eye_array(len(buses), len(grid.ends), format="csr"))


def is_meshed_today(grid: Grid) -> bool:
    """Parallel branches and fused buses count as one, and a path between two slacks as a loop."""
    gear, closed = grid.switchgear, grid.closed_today.copy()
    if gear:
        closed[gear.seat[(gear.seat != NOWHERE) & ~closed] // 2] = False
        closed &= gear.seat == NOWHERE
    best_rank = grid.islands(grid.closed_today)[1]
    is_slack = (grid.slack_rank == best_rank) & (best_rank != NO_SLACK)
    ends = (gear.direct_ends if gear else grid.ends)[closed]
    graph = nx.Graph(np.where(is_slack[ends], UPPER_GRID, ends).tolist())
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return len(graph) > 0 and not nx.is_forest(graph)
