"""PyPSA's model of each period alone, joined into one that shares only the capacities.

PyPSA runs storage, ramps, up-times, energy sums and caps across its investment periods. A network
without them states all of these for one year, so each period must keep them by itself.
"""

from collections.abc import Iterator
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.solvers.linopy_bridge import positions_along, width_of
from pypsa_upgrade.toolboxes.pypsa.components import PORTED, UNITS, copy_of, create_model, stands


def separate_periods(model: linopy.Model, n: pypsa.Network, snapshots: pd.Index) -> None:
    """The model of all periods keeps its variables, and its rows on capacities alone."""
    operating = np.append(positions_along(model, "snapshot", snapshots) >= 0, False)
    for name in list(model.constraints):
        rows = model.constraints[name]
        if "snapshot" in rows.labels.dims or operating[rows.vars.to_numpy()].any():
            model.remove_constraints(name)
    shared, costs = set(model.constraints), []
    for year, own in _models(n, snapshots):
        labels = _same_variables(own, model)
        for name in (name for name in own.constraints if name not in shared):
            rows = own.constraints[name]
            terms, used = _relabelled(rows.lhs, labels, model), rows.labels != -1
            model.add_constraints(terms, rows.sign, rows.rhs, name=f"{name}-{year}", mask=used)
        if not (cost := own.objective.expression).empty:
            discount = float(n.investment_period_weightings.objective[year])
            costs.append(_relabelled(cost, labels, model) * discount)
    if costs:
        model.add_objective(sum(costs[1:], costs[0]), overwrite=True)


def _models(n: pypsa.Network, snapshots: pd.Index) -> Iterator[tuple[int, linopy.Model]]:
    """With the other periods' snapshots gone, none starts from an earlier study's results."""
    years = snapshots.get_level_values(0)
    for year in years.unique().tolist():
        own = copy_of(n)
        own.set_snapshots(snapshots[years == year])
        own.investment_period_weightings["objective"] = 1.0
        for component in [*UNITS, *PORTED]:
            table = own.c[component].static
            if len(absent := table.index[~(table.active & stands(table, year))]):
                own.remove(component, absent)
        yield year, create_model(own, own.snapshots)


def _same_variables(own: linopy.Model, model: linopy.Model) -> Ints:
    """By its label in the own model, each variable's in the other. The last keeps -1 as it is."""
    found = np.full(width_of(own) + 1, -1)
    for name in own.variables:
        mine, theirs = own[name].labels, model[name].labels
        at = {dim: theirs.indexes[dim].get_indexer(mine.indexes[dim]) for dim in mine.dims}
        there, here = theirs.isel(at).transpose(*mine.dims).to_numpy(), mine.to_numpy()
        found[here[here >= 0]] = there[here >= 0]
    return found


def _relabelled(expression: Any, labels: Ints, model: linopy.Model) -> Any:
    data: xr.Dataset = expression.data
    return type(expression)(data.assign(vars=data.vars.copy(data=labels[data.vars])), model)
