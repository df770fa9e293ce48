"""The marginal prices of a plan's dispatch, with its upgrades fixed."""

from contextlib import suppress

import numpy as np
import pandas as pd

from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search.dispatch.dispatching import Dispatching
from pypsa_upgrade.search.dispatch.operation import Operation
from pypsa_upgrade.search.progress import Progress


def find_prices(problem: Problem, progress: Progress) -> None:
    """A global solver gives none, so the local one goes over its dispatch."""
    best = progress.incumbent
    if best and isinstance(own := best.check.study.operation, Operation) and not own.prices:
        progress.clock.use_grace()
        dispatching = Dispatching(problem, best.built, best.solution, {}, progress.clock)
        with suppress(OutOfTime):
            dispatching.solve(best.check.watched)
        own.prices = dispatching.prices


def price_table(study: Study, snapshots: pd.Index, buses: pd.Index) -> pd.DataFrame:
    """Of a MWh, by snapshot and bus. `buses` are the toolbox's, as the grids have them."""
    operation = study.operation
    if not (isinstance(operation, Operation) and (dispatch := operation.problem.dispatch)):
        return pd.DataFrame()
    others = dispatch.marginal_loads.columns
    wired, unwired = (np.full((len(snapshots), len(own)), np.nan) for own in (buses, others))
    for grid in study.grids:
        for at in set(grid.snapshots.tolist()) & operation.prices.keys():
            prices = operation.prices[at]
            wired[at], unwired[at] = prices[grid.node_of[: len(buses)]], prices[grid.n_nodes :]
    table = pd.DataFrame(wired, columns=buses)
    if len(others):
        table = table.reindex(columns=buses.union(others, sort=False))
        table = table.fillna(pd.DataFrame(unwired, columns=others))
    hours = np.where(dispatch.weights > 0, dispatch.weights, np.nan)
    return table.div(hours, axis=0).set_axis(snapshots)
