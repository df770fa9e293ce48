"""How much can connect at each bus."""

import logging
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_upgrade import cores
from pypsa_upgrade.arrays import Complexes, Ints
from pypsa_upgrade.candidates import store
from pypsa_upgrade.candidates.offers import on_offer
from pypsa_upgrade.candidates.rules import as_list
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.physics.hosting import Capacity, Connection, capacities
from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.planning import results
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.checks import has_fault_limits
from pypsa_upgrade.planning.declaration import one_of
from pypsa_upgrade.planning.given import built_by
from pypsa_upgrade.planning.horizon import Horizon
from pypsa_upgrade.planning.reading import each_warning_once
from pypsa_upgrade.planning.stages import PERIOD, SCENARIO
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.toolboxes import connections
from pypsa_upgrade.toolboxes.base import Toolbox

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

KINDS = {"generation": 1.0, "load": -1.0}  # what a MW of each feeds in
COLUMNS = ["mw", "limit", "component", "name", PERIOD, SCENARIO, "snapshot", "outage"]


@cores.one_blas_thread()
@each_warning_once()
def hosting_table(
    toolbox: Toolbox, scope: Scope, buses: Any, kind: str, upgrades: Any
) -> pd.DataFrame:
    one_of("kind", kind, *KINDS)
    if scope.checks:
        raise UpgradeError(
            "checks cannot be combined with hosting_capacity: a table of broken limits shows no "
            "trend, so it cannot tell that all smaller amounts hold"
        )
    if has_fault_limits(toolbox):
        logger.warning("Hosting capacity leaves out fault currents: those of the unit are unknown.")
    candidates = store.NOTHING.candidates
    if upgrades is not None:
        candidates, _ = on_offer(store.load(toolbox), toolbox)
    horizon = Horizon.of(toolbox, candidates, scope)
    study = horizon.study
    built = study.nothing if upgrades is None else built_by(horizon, upgrades, "upgrades")
    known = [bus.name for bus in study.grids[0].buses if bus.component == toolbox.bus]
    positions = _positions(toolbox, known, buses)

    def study_with(at: list[int], mw: float) -> Study:
        view = connections.with_units(toolbox, [known[bus] for bus in at], KINDS[kind] * mw)
        return Horizon.of(view, candidates, scope).study

    if FeasibilityCheck(study, Clock()).breaches(built):
        logger.warning("The grid breaks a limit with nothing added, so it can host nothing.")
        found = Capacity.up_to(np.zeros(len(positions)))
        found.stop.fill(study.breaches(built, study.cases())[0])
    else:
        per_mw = [np.tile([-KINDS[kind] + 0j, 0, 0], (grid.n_nodes, 1)) for grid in study.grids]
        if connections.may_scale_units(toolbox) and len(positions):
            more = study_with(positions.tolist(), 1.0).grids
            per_mw = [_added(*pair, positions) for pair in zip(study.grids, more, strict=True)]
        connection = Connection(kind == "load", per_mw, lambda bus, mw: study_with([bus], mw))
        found = capacities(study, built, positions, connection)
    labels = pd.Index(known, name="bus")[positions]
    return _table(horizon, found).set_axis(labels)


def hosting_figure(toolbox: Toolbox, before: Any, after: Any) -> "Figure":
    from matplotlib import pyplot

    from pypsa_upgrade.plan.reports import hosting_map

    tables = {"Hosting capacity": before} if after is None else {"Before": before, "After": after}
    for table in tables.values():
        if not (isinstance(table, pd.DataFrame) and "mw" in table):
            raise UpgradeError("plot_hosting_capacity takes the tables of hosting_capacity")
        unknown = table.index.difference(toolbox.table(toolbox.bus).index, sort=False)
        refuse("Bad table", (f"the network has no bus {label!r}" for label in unknown))
    figure = pyplot.figure(figsize=(1 + 5.5 * len(tables), 6), layout="constrained")
    return hosting_map.draw(toolbox, {title: own.mw for title, own in tables.items()}, figure)


def _positions(toolbox: Toolbox, known: list[Hashable], buses: Any) -> Ints:
    if buses is None:
        return np.arange(len(known))
    position, find = {label: at for at, label in enumerate(known)}, toolbox.finder(toolbox.bus)
    labels = [find(given) for given in as_list(buses)]
    unknown = (label for label in labels if label not in position)
    refuse("Bad buses", (f"the network has no AC bus {label!r}" for label in unknown))
    return np.array([position[label] for label in dict.fromkeys(labels)], int)


def _added(grid: Grid, with_units: Grid, buses: Ints) -> Complexes:
    """The demand of one unit at each node, where these buses have one each."""
    parts = [getattr(with_units, p)[0] - getattr(grid, p)[0] for p in ("power", "current", "shunt")]
    units = np.bincount(grid.node_of[buses], minlength=grid.n_nodes)
    return np.column_stack(parts) / np.maximum(units, 1)[:, None]


def _table(horizon: Horizon, found: Capacity) -> pd.DataFrame:
    """What stops each bus is blank where nothing does."""
    stopped = [at for at, stop in enumerate(found.stop) if stop is not None]
    table = horizon.dated_breaches(results.breach_table(horizon.study, found.stop[stopped]))
    table = table.astype(object).set_axis(stopped).reindex(range(len(found.mw)), fill_value="")
    if PERIOD in table:
        table[PERIOD] = pd.array([year or None for year in table[PERIOD]], "Int64")
    return table.assign(mw=found.mw).filter(COLUMNS)
