"""PyPSA's kinds of component, their attributes over time, and its model of them."""

import copy
import re

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.errors import UpgradeError

BRANCHES = ["Line", "Transformer"]
ONE_PORTS = ["ShuntImpedance", "Generator", "Load", "StorageUnit"]  # those that take options
UNITS = ["Generator", "StorageUnit", "Store"]
PORTED = ["Link", "Process"]
CAPACITIES = {"Store": "e_nom"} | dict.fromkeys(["Generator", "StorageUnit", *PORTED], "p_nom")


def series(n: pypsa.Network, component: str, attribute: str, snapshots: pd.Index) -> Floats:
    """A static or varying attribute as [snapshot, asset]."""
    static, varying = n.c[component].static, n.c[component].dynamic.get(attribute)
    values = np.repeat(static[attribute].to_numpy(float)[None], len(snapshots), axis=0)
    if varying is not None:
        names = varying.columns.intersection(static.index)
        values[:, static.index.get_indexer(names)] = varying.loc[snapshots, names]
    return values


def piecewise_ports(n: pypsa.Network, buses: pd.Index) -> list[str]:
    """The active links and processes that meet these buses through a curve (from PyPSA 1.4)."""
    return [
        f"{component} {name}"
        for component in PORTED
        for table in [n.c[component].static]
        for attribute, curves in getattr(n.c[component], "piecewise", {}).items()
        if (port := re.fullmatch(r"(?:efficiency|rate)(\d*)", attribute))
        for name in curves.dropna(axis=1, how="all").columns.unique(0)
        if table.active[name] and table.at[name, f"bus{port[1] or 1}"] in buses
    ]


def stands(rows: pd.DataFrame, year: int) -> pd.Series:
    first, lifetime = rows.build_year.astype(float), rows.lifetime.astype(float)
    return (first <= year) & (year < first + lifetime)


def copy_of(n: pypsa.Network) -> pypsa.Network:
    """Without its model."""
    return copy.deepcopy(n, {id(n._model): None} if n._model is not None else {})


def create_model(n: pypsa.Network, snapshots: pd.Index) -> linopy.Model:
    """Changes the network."""
    if n.has_periods:  # a copy's MultiIndex has lost the name that PyPSA 1.2 relies on
        n.set_snapshots(n.snapshots)
        snapshots.name = "snapshot"
    try:
        n.optimize.create_model(
            snapshots,
            multi_investment_periods=n.has_periods,
            consistency_check=False,
            include_objective_constant=False,
        )
    except ValueError as error:
        if "Objective function could not be created" not in str(error):  # nothing has a cost
            raise UpgradeError(f"PyPSA cannot build its model: {error}") from error
    return n.model
