"""Priced losses. Each snapshot has a column, which every network model bounds from below."""

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.physics.losses import least_losses
from pypsa_upgrade.physics.study import Cases, Situation, Study
from pypsa_upgrade.problem.case import Case
from pypsa_upgrade.solvers.terms import Terms

LOSSES = "Grid-losses"
TYPICAL = 0.01  # of the demand; in that unit the columns are near 1, in a street as in a country


@dataclass(frozen=True, eq=False)
class Losses:
    """Each array is by snapshot of the study."""

    columns: Ints
    price: Floats  # of a MW, with the snapshot's hours and discount
    weight: Floats  # about in proportion to what its losses cost
    unit: float  # of the columns, in MW

    @staticmethod
    def defined(model: linopy.Model, study: Study, price: Floats) -> "Losses | None":
        if not price.any():
            return None
        least, demand = np.zeros((2, len(price)))
        for grid in study.grids:
            least[grid.snapshots] = least_losses(grid)
            demand[grid.snapshots] = abs(grid.power + grid.current + grid.shunt).sum(axis=1)
        unit = TYPICAL * float(demand.max() or 1)
        coords = [pd.RangeIndex(len(price), name=f"{LOSSES}-at")]
        variable = model.add_variables(xr.DataArray(least / unit, coords), name=LOSSES)
        paid, other = (variable * xr.DataArray(price * unit, coords)).sum(), model.objective
        model.add_objective(
            paid if other.expression.empty else other.expression + paid, overwrite=True
        )
        weight = price * (demand**2 + unit**2)
        return Losses(variable.labels.to_numpy().astype(int), price, weight, unit)

    def cases(self, study: Study, most: int | None = None, by: Floats | None = None) -> Cases:
        """Those with a price, or so many of them: the weightiest, or the highest `by`."""
        rank = np.where(self.price > 0, self.weight if by is None else by, 0)
        order = np.argsort(-rank, kind="stable")[: np.sum(rank > 0)][:most]
        found = {
            Situation(at): pd.Index(grid.snapshots).get_indexer(order)
            for at, grid in enumerate(study.grids)
        }
        return {own: rows[rows >= 0].tolist() for own, rows in found.items() if (rows >= 0).any()}

    def column_of(self, grid: Grid, row: int) -> Ints | None:
        """None during an outage, and where the snapshot has no price."""
        at = grid.snapshots[[row]]
        return self.columns[at] if grid.outage is None and self.price[at].any() else None

    def define(self, case: Case, grid: Grid) -> None:
        if (column := self.column_of(grid, case.row)) is not None:
            iron = case.square * (grid.shunt[case.row].real * grid.is_star)
            lost = case.lost() + iron.into(np.zeros(iron.size, int), 1)
            excess = lost * (1 / self.unit) - Terms.of(column)
            case.rows("losses", np.zeros(1, int), excess, -np.inf, 0.0)
