"""A study together with everything that is not grid physics: costs, rules and dispatch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.grid import Grid, sum_at
from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.problem.dispatch import Dispatch
from pypsa_upgrade.problem.losses import Losses
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    program: Program
    build: Ints  # each candidate's binary
    dispatch: Dispatch | None = None
    losses: Losses | None = None

    @cached_property
    def column_bounds(self) -> tuple[Floats, Floats]:
        return self.program.implied_bounds()

    @cached_property
    def output_bounds(self) -> tuple[Floats, Floats]:
        """Of the dispatch's outputs during an outage, [snapshot, output]."""
        assert self.dispatch
        outputs, columns = self.dispatch.outputs, self.column_bounds
        # Voltage control keeps within what the model's own rows leave of its Mvar, too.
        implied = outputs.is_reactive & (not self.study.corrective)
        low, high = (
            np.where(implied, outputs.values(narrow), outputs.values(wide))
            for narrow, wide in zip(columns, (self.program.lower, self.program.upper), strict=True)
        )
        return outputs.within((low, high), columns)

    @cached_property
    def typical_power(self) -> float:
        """From the ratings, unless they are far above what the nodes draw and supply."""
        grid, first = self.study.grids[0], np.zeros(1, int)
        supply = [self.at_nodes(grid, first, side) for side in self.column_bounds]
        medians = [
            np.median(known)
            for sizes in (grid.variants.rating / 4, 10 * abs(np.append(grid.power[0], supply)))
            if len(known := sizes[np.isfinite(sizes) & (sizes > 0)])
        ]
        return float(min(medians, default=1))

    def built(self, solution: Floats) -> Bools:
        return solution[self.build] > 0.5

    def moving_supply(self, grid: Grid, rows: Ints) -> Ints:
        """The columns of the supply that moves, [snapshot, (P, Q), toolbox bus]; -1 for none."""
        if self.dispatch is None:
            return np.zeros((len(rows), 2, 0), int)
        snapshots = grid.snapshots[rows]
        return np.stack([self.dispatch.p[snapshots], self.dispatch.q[snapshots]], axis=1)

    def at_nodes(self, grid: Grid, rows: Ints, values: Floats) -> Floats:
        """Given a value for each column, the sums over the moving supply: [snapshot, 2, node]."""
        columns = self.moving_supply(grid, rows)
        picked = np.append(values, 0.0)[columns].reshape(2 * len(rows), columns.shape[-1])
        sums = sum_at(picked, grid.node_of[: columns.shape[-1]], grid.n_nodes)
        return sums.reshape(len(rows), 2, grid.n_nodes)

    def other_than(self, built: Bools) -> tuple[Terms, float]:
        """The row, and its upper side, that every plan but this one satisfies."""
        differs = np.where(built, 1.0, -1.0) * ~np.isin(self.study.site, self.study.site[built])
        return Terms.of(self.build[None], (differs + built)[None]), float(built.sum() - 1)
