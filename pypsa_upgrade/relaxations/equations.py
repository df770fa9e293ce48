"""The quadratic rows that turn the hull of one plan into its AC equations."""

import networkx as nx
import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.relaxations.hull import Hull, L, W
from pypsa_upgrade.solvers.terms import Terms, cross_product


def define_cones(hull: Hull) -> None:
    """P^2 + Q^2 = w l"""
    u = hull.u[hull.closed]
    cone = Terms.of(u[:, 1:3], times=u[:, 1:3]) - Terms.of(u[:, W], times=u[:, L])
    hull.program.add("Corridor-cone", cone, 0, 0)


class Equations:
    def __init__(self, hull: Hull) -> None:
        """The cone as an equation, and rectangular voltages wherever corridors close a cycle."""
        self.hull = hull
        self._shares: list[tuple[Ints, Terms]] = []
        program, corridors = hull.program, hull.corridors
        define_cones(hull)
        members, layouts = self.hull.members(self.hull.boxes.apparent)
        for end in (0, 1):
            allowed = self.hull.boxes.allowed[members, end, self.hull.at]
            at = np.flatnonzero(np.isfinite(allowed))
            share = self.hull.form(
                corridors.power[members[at], end] / allowed[at, None], layouts[at]
            )
            parts = program.add_columns(np.full((len(at), 2), -1.0), 1.0)
            program.add(
                "Corridor-share",
                Terms.stack(share.real, share.imag) - Terms.of(parts.T.ravel()),
                0,
                0,
            )
            self._shares.append((parts, share))
            program.add("Corridor-apparent", Terms.of(parts, times=parts), upper=1)
        self._define_exact_angles()

    def _define_exact_angles(self) -> None:
        program, corridors, nodes = self.hull.program, self.hull.corridors, self.hull.nodes
        meshed = np.unique(self.hull.cycles.indices)
        at = np.unique(corridors.ends[meshed])
        reach = np.sqrt(self.hull.w_high[at])[:, None] * [1, 1]
        v = np.full((nodes.grid.n_nodes, 2), -1)
        v[at] = program.add_columns(-reach, reach)
        program.add("Bus-square", Terms.of(v[at], times=v[at]) - Terms.of(self.hull.w[at]), 0, 0)
        parent, child = corridors.ends[meshed].T
        cross = self.hull.per_corridor(self.hull.form(corridors.cross))[meshed]
        cross -= cross_product(v[parent], v[child])
        program.add("Corridor-cross", Terms.stack(cross.real, cross.imag), 0, 0)
        # A mesh behind a single feeder may be turned as a whole, so one node fixes its angle.
        in_mesh = np.isin(
            np.arange(len(nodes.grid.branches)), [corridors.branches[k][0] for k in meshed]
        )
        island, _ = nodes.grid.islands(in_mesh)
        first = at[np.unique(island[at], return_index=True)[1]]
        slacks = at[nodes.slack[at]]
        held = np.concatenate([slacks, first[~np.isin(island[first], island[slacks])]])
        turn = np.exp(-1j * np.angle(nodes.grid.v_set[self.hull.boxes.rows[self.hull.at], held]))
        self._v, self._held = v, dict(zip(held.tolist(), 1 / turn, strict=True))
        turned = Terms.of(v[held], turn[:, None] * [1, 1j])
        program.add("Bus-reference", turned.imag, 0, 0)
        program.add("Bus-reference", turned.real, lower=np.sqrt(self.hull.w_low[held]))

    def complete(self, point: Floats) -> None:
        """Fill in the added columns from a point of the relaxation."""
        for parts, share in self._shares:
            point[parts] = np.column_stack([share.real.at(point), share.imag.at(point)])
        cross = self.hull.per_corridor(self.hull.form(self.hull.corridors.cross))
        turn = np.exp(1j * np.arctan2(cross.imag.at(point), cross.real.at(point)))
        direction, graph = dict(self._held), nx.Graph()
        for k in np.unique(self.hull.cycles.indices).tolist():
            graph.add_edge(*self.hull.corridors.ends[k].tolist(), corridor=k)
        for root in self._held:
            for start, end in nx.bfs_edges(graph, root):
                k = graph.edges[start, end]["corridor"]
                forward = self.hull.corridors.ends[k, 0] == start
                direction.setdefault(end, direction[start] * turn[k] ** (-1 if forward else 1))
        at = list(direction)
        voltage = np.sqrt(abs(point[self.hull.w[at]])) * np.array(list(direction.values()))
        point[self._v[at]] = np.column_stack([voltage.real, voltage.imag])
