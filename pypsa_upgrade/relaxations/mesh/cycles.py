"""Short cycles of corridors, around which the angle differences must cancel."""

import itertools

import networkx as nx
import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Ints


def cycle_matrix(ends: Ints, slacks: Ints, may_open: Bools) -> sparse.csr_array:
    """A row a cycle: +1 for a corridor passed from parent to child, -1 the other way.

    Slacks count as one node, so a path between two of them is a cycle too. The rows hold a
    basis that avoids corridors that may open where it can, and the shortest cycle through
    each of those.
    """
    ends = np.where(np.isin(ends, slacks), -1, ends)
    forest, joined = nx.Graph(), nx.utils.UnionFind()
    chords = []
    for corridor in np.argsort(may_open, kind="stable").tolist():
        parent, child = ends[corridor].tolist()
        if joined[parent] == joined[child]:
            chords.append(corridor)
        else:
            joined.union(parent, child)
            forest.add_edge(parent, child, corridor=corridor)
    graph = nx.MultiGraph()
    graph.add_edges_from((*ends[k].tolist(), k, {}) for k in range(len(ends)))
    cycles: dict[frozenset[int], dict[int, int]] = {}

    def add(corridor: int, way_back: list[tuple[int, int]]) -> None:
        signs = {corridor: 1} | {k: 1 if ends[k, 0] == start else -1 for start, k in way_back}
        cycles.setdefault(frozenset(signs), signs)

    for chord in chords:
        parent, child = ends[chord].tolist()
        path = nx.shortest_path(forest, child, parent) if child != parent else []
        add(chord, [(a, forest.edges[a, b]["corridor"]) for a, b in itertools.pairwise(path)])
        if not may_open[chord] and path and not forest.has_edge(parent, child):
            forest.add_edge(parent, child, corridor=chord)  # later cycles may take the short cut
    for corridor in np.flatnonzero(may_open).tolist():
        parent, child = ends[corridor].tolist()
        rest = nx.restricted_view(graph, [], [(parent, child, corridor)])
        if nx.has_path(rest, child, parent):
            for path in itertools.islice(nx.all_shortest_paths(rest, child, parent), 8):
                add(corridor, [(a, min(rest[a][b])) for a, b in itertools.pairwise(path)])
    matrix = sparse.lil_array((len(cycles), len(ends)))
    for row, signs in enumerate(cycles.values()):
        matrix[row, list(signs)] = list(signs.values())
    return matrix.tocsr()
