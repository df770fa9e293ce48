"""Parallel branches merged into corridors, in the variables of the branch-flow model.

A corridor runs from its parent, the end nearer a slack, to its child. Its state is
`u = (w, P, Q, l)`: the child's squared voltage, the power delivered to the child, and the
squared current that delivers it. Any voltage times a conjugate voltage or current is linear
in `u`, whatever the taps, shifts and shunts. All that is nonconvex is `P^2 + Q^2 = w l`.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.relaxations.branch_flow.tap_layouts import TapLayouts

MOST_LAYOUTS = 128  # of one corridor; further parallel branches form another


def product(left: Complexes, right: Complexes) -> Complexes:
    """The form in `u` of X conj(Z), each given as multiples of the child's V and I."""
    (a, b), (c, d) = np.moveaxis(left, -1, 0), np.moveaxis(np.conj(right), -1, 0)
    return np.stack([a * c, a * d + b * c, 1j * (a * d - b * c), b * d], axis=-1)


class Corridors:
    """Corridors in order of their distance from a slack.

    A layout is one choice of variant for each branch of a corridor, and a member is one
    variant in one layout. Layouts that differ only in their tap are one family.
    """

    def __init__(self, nodes: Nodes, usable: Bools) -> None:
        self.grid = grid = nodes.grid
        self.tap_layouts = TapLayouts(grid)
        branches = np.flatnonzero(nodes.closable)
        start, end = grid.ends[branches].T
        graph = sparse.csr_array((np.ones(len(start)), (start, end)), (grid.n_nodes,) * 2)
        roots = np.flatnonzero(nodes.slack)
        depth = (
            dijkstra(graph, False, roots, unweighted=True, min_only=True) if len(roots) else start
        )
        flipped = np.zeros(len(grid.branches), bool)
        flipped[branches] = (depth[start] > depth[end]) | (
            (depth[start] == depth[end]) & (start > end)
        )
        oriented = np.where(flipped[:, None], grid.ends[:, ::-1], grid.ends)
        branches = branches[np.argsort(depth[oriented[branches, 1]], kind="stable")]
        self._enumerate(branches, oriented, usable)
        self.ends = oriented[np.array([group[0] for group in self.branches], int)]
        self.first = np.searchsorted(self.corridor, np.arange(len(self.ends) + 1))
        cuts = np.flatnonzero(np.diff(depth[self.ends[:, 1]], prepend=-1, append=np.inf))
        self.levels = [slice(a, b) for a, b in itertools.pairwise(cuts.tolist())]
        self.is_tree = len(self.ends) == (nodes.reachable & ~nodes.slack).sum()
        self._derive_forms(flipped[grid.variants.branch[self.variant]])

    def _enumerate(self, branches: Ints, oriented: Ints, usable: Bools) -> None:
        choices = defaultdict(list)
        for variant in np.unique(self.grid.variants.originals(np.flatnonzero(usable))).tolist():
            choices[self.grid.variants.branch[variant]].append(variant)
        self.branches: list[list[int]] = []
        latest: dict[Hashable, list[int]] = {}
        regulated = {own.branch for own in self.grid.regulators}  # each is a corridor alone
        for branch, (parent, child) in zip(
            branches.tolist(), oriented[branches].tolist(), strict=True
        ):
            alike = branch if branch in regulated else self.tap_layouts.lockstep(branch)
            group = latest.get(key := (parent, child, alike))
            if group and np.prod([len(choices[b]) for b in [*group, branch]]) <= MOST_LAYOUTS:
                group.append(branch)
            else:
                latest[key] = [branch]
                self.branches.append(latest[key])
        families = [
            (at, variants)
            for at, group in enumerate(self.branches)
            for variants in itertools.product(*(choices[branch] for branch in group))
        ]
        taps = [
            (at, tap) for at, (_, own) in enumerate(families) for tap in self.tap_layouts.of(own)
        ]
        self.family = np.array([at for at, _ in taps], int)
        self.tappings = {at: tap for at, (_, tap) in enumerate(taps) if tap}
        layouts = [families[at] for at, _ in taps]
        self.corridor = np.array([at for at, _ in layouts], int)
        self.variant = np.array([v for _, variants in layouts for v in variants], int)
        self.size = np.array([len(variants) for _, variants in layouts], int)
        self.layout = np.repeat(np.arange(len(layouts)), self.size)

    def _derive_forms(self, flipped: Bools) -> None:
        variants = self.grid.variants
        self.closed = variants.active[self.variant]  # per member
        own = variants.admittance[self.variant] * self.closed[:, None, None]
        self._set_taps(own, flipped)
        total = np.zeros((len(self.corridor), 2, 2), complex)
        np.add.at(total, self.layout, np.where(flipped[:, None, None], own[:, ::-1, ::-1], own))
        self.open = np.bincount(self.layout, self.closed, len(total)) == 0
        across = np.where(self.open, np.inf, total[:, 1, 0])
        child = np.broadcast_to([1 + 0j, 0], (len(total), 2))
        self.parent_voltage = parent = np.column_stack([-total[:, 1, 1] / across, -1 / across])
        drawn = product(parent, total[:, 0, 0, None] * parent + total[:, 0, 1, None] * child)
        # [layout, (w, P, Q) at the parent, u]
        self.parent = np.stack([product(parent, parent).real, drawn.real, drawn.imag], axis=1)
        is_lossy = self.grid.is_lossy[variants.branch[self.variant]]
        counted = (np.bincount(self.layout, is_lossy, len(total)) > 0) & ~self.open
        self.lost = (self.parent[:, 1] - [0, 1, 0, 0]) * counted[:, None]  # [layout, u]
        self.cross = product(parent, child)
        self.child_end = 1 - flipped.astype(int)  # per member: which end of its branch
        voltage = np.stack([parent[self.layout], child[self.layout]], axis=1)
        voltage = np.where(flipped[:, None, None], voltage[:, ::-1], voltage)
        current = own @ voltage
        # [member, end of its branch, u]
        self.current = product(current, current).real
        self.power = product(voltage, current)
        turn = np.exp(-1j * variants.shift[self.variant])[:, None]
        self.angle = product(voltage[:, 0], voltage[:, 1]) * turn

    def _set_taps(self, admittance: Complexes, flipped: Bools) -> None:
        """Put each layout's tap in the middle of its range, in its members' admittance.

        A node's squared voltage is then the layout's own times a factor in `ratio_range`,
        [layout, (parent, child), (lowest, highest)].
        """
        self.ratio_range = np.ones((len(self.corridor), 2, 2))
        first = np.searchsorted(self.layout, np.arange(len(self.corridor)))
        for at, tap in self.tappings.items():
            for member in range(first[at], first[at] + self.size[at]):
                changer = self.tap_layouts.changer(self.variant[member])
                admittance[member] = changer.retapped(admittance[member], np.array([tap.middle]))[0]
            self.ratio_range[at, tap.changer.end ^ flipped[first[at]]] = tap.ratio_range
        self._set_regulators(flipped)
        self.loose = (
            np.bincount(self.corridor, (self.ratio_range != 1).any(axis=(1, 2)), len(self.ends)) > 0
        )

    def _set_regulators(self, flipped: Bools) -> None:
        """Their ratios join `ratio_range`, and their angles from parent to child `shift_range`."""
        self.shift_range = np.zeros((len(self.corridor), 2))
        self.regulated = np.zeros(len(self.ends), bool)
        branch = self.grid.variants.branch[self.variant]
        for own in self.grid.regulators:
            for member in np.flatnonzero((branch == own.branch) & self.closed):
                at, end = self.layout[member], own.end ^ flipped[member]
                magnitude, angle = own.box(self.variant[member])
                self.ratio_range[at, end] = magnitude**2
                self.shift_range[at] += -angle[::-1] if end else angle
                self.regulated[self.corridor[at]] = True

    def behind(self, counted: Bools) -> Ints:
        """In a tree, how many of these nodes each corridor feeds."""
        (parent, child), count = self.ends.T, counted * 1
        for level in reversed(self.levels):
            np.add.at(count, parent[level], count[child[level]])
        return count[child]

    def layouts_of(self, circuit: Circuit, row: int) -> Ints:
        """Each corridor's layout in a solved snapshot."""
        variants = self.grid.variants
        matches = variants.originals(circuit.chosen)[variants.branch[self.variant]] == self.variant
        miss = np.where(np.bincount(self.layout, matches, len(self.size)) == self.size, 0, np.inf)
        positions = circuit.positions(row)
        for at, tap in self.tappings.items():
            position = positions.get(tap.law.branch)
            off = 0 if position is None else np.nan_to_num(abs(position - tap.middle))
            miss[at] += off if tap.running == (position is not None) else np.inf
        return np.lexsort((miss, self.corridor))[self.first[:-1]]

    def tapped_like(self, layouts: Ints) -> Bools:
        """Of each family, the layout whose ratio is nearest to that of its corridor's given one."""
        ratio = abs(self.parent_voltage[:, 0])
        order = np.lexsort((abs(ratio - ratio[layouts[self.corridor]]), self.family))
        nearest = order[np.unique(self.family[order], return_index=True)[1]]
        return np.isin(np.arange(len(ratio)), nearest)

    def state(self, layouts: Ints, voltage: Complexes) -> Floats:
        """The state of closed corridors in a solved power flow, [corridor, u]."""
        parent, child = voltage[self.ends.T]
        a, b = self.parent_voltage[layouts].T
        current = np.divide(parent - a * child, b, out=np.zeros_like(b), where=b != 0)
        power = child * np.conj(current)
        return np.column_stack([abs(child) ** 2, power.real, power.imag, abs(current) ** 2])

    def angle_forms(self, members: Ints, margin: float) -> Floats:
        """Forms that are at most zero within the members' angle limits, [member, side, u]."""
        limits = self.grid.variants.angle[self.variant[members]] + [-margin, margin]
        turned = self.angle[members, None] * np.exp(-1j * limits)[:, :, None]
        return turned.imag * np.array([-1, 1])[:, None]
