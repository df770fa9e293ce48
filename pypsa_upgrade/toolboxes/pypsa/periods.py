"""PyPSA's investment periods, and the assets that stand in each."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.toolboxes.editing import assign
from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES, PORTED, UNITS, copy_of, stands
from pypsa_upgrade.toolboxes.pypsa.dispatch import PyPSADispatch, Stage
from pypsa_upgrade.toolboxes.pypsa.reader import select_snapshots

logger = logging.getLogger(__name__)

AGEING = [*BRANCHES, *UNITS, *PORTED]
# n.pf() would still hold the voltage at an inactive generator.
ABSENT = {"active": False, "control": "PQ"}
NEW = {"active": True, "build_year": 0, "lifetime": np.inf}  # a branch that the network lacks


def own_periods(n: pypsa.Network, snapshots: Any) -> dict[int, pd.Index]:
    labels = select_snapshots(n, [snapshots] if isinstance(snapshots, tuple) else snapshots)
    years = labels.get_level_values(0)
    if years.dtype.kind not in "iu":
        raise UpgradeError(f"Investment periods must be years, not {listed(years.unique())}")
    return {year: labels[years == year] for year in sorted(set(years.tolist()))}


def warn_of_absent_assets(n: pypsa.Network, years: list[int]) -> None:
    for component in AGEING:
        table = n.c[component].static
        ever = pd.concat([stands(table, year) for year in years], axis=1).any(axis=1)
        if len(names := table.index[table.active & ~ever]):
            logger.warning(
                "%s %s stands in no period, by its build_year and lifetime.",
                component,
                listed(names),
            )


def network_in(n: pypsa.Network, year: int) -> pypsa.Network:
    """Without the assets that are not yet built, or retired. It may be the network itself."""
    standing = {component: stands(n.c[component].static, year) for component in AGEING}
    if all(own.all() for own in standing.values()):
        return n
    n = copy_of(n)
    for component, there in standing.items():
        table = n.c[component].static
        if there.all():
            continue
        if component in PORTED:  # n.pf() counts inactive ones
            n.remove(component, table.index[~there])
            continue
        for column in table.columns.intersection(list(ABSENT)):
            table.loc[~there, column] = ABSENT[column]
        if component == "Generator":  # an island's first one may be its slack
            n.c[component].static = pd.concat([table[there], table[~there]])
    return n


def with_build_years(options: pd.DataFrame, new: Bools, years: Ints) -> pd.DataFrame:
    """A new branch's life starts when it is built, unless its option says when."""
    if not new.any():
        return options
    given = options.reindex(columns=["build_year"]).build_year.to_numpy(float, na_value=np.nan)
    return options.assign(build_year=np.where(new & np.isnan(given), years, given))


def options_in(n: pypsa.Network, year: int, options: pd.DataFrame) -> pd.DataFrame:
    """For `network_in`. An option may set `build_year` and `lifetime` too."""
    options = options.reindex(columns=options.columns.union(list(ABSENT), sort=False))
    for component, own in options[options.component.isin(AGEING)].groupby("component"):
        table = n.c[component].static
        columns = table.columns.intersection([*ABSENT, "build_year", "lifetime"])
        today = table[columns].astype(object).reindex(own["name"]).set_axis(own.index)
        today, given = (
            today.where(today.notna(), pd.Series(NEW), axis=1),
            own.reindex(columns=columns),
        )
        built = given.astype(object).where(given.notna(), today)
        stood = stands(built, year)
        touched = own.index[~(stood & stands(today, year))]
        for column in columns.intersection(list(ABSENT)):
            values = built[column].where(stood, ABSENT[column])
            assign(options, touched, column, values[touched].to_numpy())
    return options.drop(columns=[c for c in ABSENT if options[c].isna().all()])


def dispatch_over(
    n: pypsa.Network,
    periods: dict[int, Any],
    grids: dict[int, Grid],
    discount: pd.Series,
    candidates: pd.DataFrame,
) -> PyPSADispatch:
    """On a network without investment periods, each is operated alone, at its discount."""
    labels = {year: select_snapshots(n, given) for year, given in periods.items()}
    pairs = [(year, at) for year, own in labels.items() for at in own.get_level_values(-1)]
    stages = [Stage(network_in(n, year), grids[year], labels[year]) for year in periods]
    if yearly := not n.has_periods:
        n = copy_of(n)
        n.set_investment_periods(list(periods))
        n.investment_period_weightings["objective"] = discount
    return PyPSADispatch(n, n.snapshots[n.snapshots.get_indexer(pairs)], stages, candidates, yearly)
