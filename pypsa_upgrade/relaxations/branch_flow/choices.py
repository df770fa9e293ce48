"""A column for every variant and layout, tied to the candidates' binaries."""

import numpy as np

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.physics.grid import Grid, Variants
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.branch_flow.corridors import Corridors
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

NO_GROUP = -1


class Choices:
    def __init__(self, problem: Problem, program: Program) -> None:
        self.program, self.build, self.site = program, problem.build, problem.study.site
        sites = self.site.max(initial=-1) + 1
        self.one = int(program.add_columns(1.0, 1.0))
        self.keep = program.add_columns(np.zeros(sites), 1.0, integer=True)
        options = Terms.of(self.build).into(self.site, sites)
        program.add("Upgrade-keep", options + Terms.of(self.keep), 1, 1)
        self._merged: dict[bytes, Ints] = {}
        self._pooled: dict[bytes, Ints] = {}
        self._group = np.full(program.width, NO_GROUP)
        self._group[self.build], self._group[self.keep] = self.keep[self.site], self.keep

    def group_of(self, columns: Ints) -> Ints:
        """A number for the columns of a site, or of a corridor's layouts: one of them is 1."""
        return np.append(self._group, NO_GROUP)[np.minimum(columns, len(self._group))]

    def of_variants(self, grid: Grid) -> Ints:
        variants, options = grid.variants, grid.variants.options
        columns = np.full(len(variants.branch), self.one)
        columns[options] = self.build[variants.candidate[options]]
        columns[variants.branch[options]] = self.keep[self.site[variants.candidate[options]]]
        return columns if variants.original is None else self._pool(columns, variants)

    def _pool(self, columns: Ints, variants: Variants) -> Ints:
        """A variant and its copies share one column, the sum of their own."""
        original = variants.originals(np.arange(len(columns)))
        if (key := columns.tobytes() + original.tobytes()) not in self._pooled:
            program, members = self.program, np.flatnonzero(columns != self.one)
            first, pool = np.unique(original[members], return_inverse=True)
            lower, upper = (
                np.bincount(pool, side[columns[members]]).clip(max=1)
                for side in (program.lower, program.upper)
            )
            sums = program.add_columns(lower, upper, integer=True)
            copies = Terms.of(columns[members]).into(pool, len(sums))
            program.add("Upgrade-pool", copies - Terms.of(sums), 0, 0)
            self._group = self.group_of(np.arange(program.width))
            self._group[sums] = sums[np.searchsorted(first, variants.branch[first])]  # today's
            columns[members] = sums[pool]
            self._pooled[key] = columns
        return self._pooled[key]

    def of_layouts(self, corridors: Corridors) -> Ints:
        members = self.of_variants(corridors.grid)[corridors.variant]
        start = np.searchsorted(corridors.layout, np.arange(len(corridors.size) + 1))
        columns = members[start[:-1]]
        for at in np.unique(corridors.corridor[corridors.size > 1]):
            first, last = corridors.first[at : at + 2]
            columns[first:last] = self._merge(
                members[start[first] : start[last]].reshape(last - first, -1)
            )
        return columns

    def _merge(self, members: Ints) -> Ints:
        """Columns for the layouts of parallel branches, each the product of its members'."""
        members = members[:, (members != members[0]).any(axis=0)]
        if members.shape[1] <= 1:
            return members[:, 0] if members.size else np.array([self.one])
        # Layouts that differ only in their tap share a column.
        _, first, family = np.unique(members, True, True, axis=0)
        order = np.argsort(first)
        members, family = members[first[order]], np.argsort(order)[family.ravel()]
        if (key := members.tobytes()) not in self._merged:
            layouts = self.program.add_columns(np.zeros(len(members)), 1.0, integer=True)
            variants, position = np.unique(members, return_inverse=True)
            shares = Terms.of(np.repeat(layouts, members.shape[1])).into(
                position.ravel(), len(variants)
            )
            self.program.add("Upgrade-layout", shares - Terms.of(variants), 0, 0)
            self._merged[key] = layouts
            self._group = self.group_of(np.arange(self.program.width))
            self._group[layouts] = layouts[0]
        return self._merged[key][family]
