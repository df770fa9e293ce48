"""The outputs of PyPSA's units and links, as its model has them."""

from collections.abc import Iterator

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.problem.outputs import CORRECTIVE, Port, Variable, reach_of
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.toolboxes.pypsa.components import PORTED, UNITS
from pypsa_upgrade.toolboxes.pypsa.injections import port_share

SIGNS = {"p": 1, "p_dispatch": 1, "p_store": -1}


def variables(
    n: pypsa.Network, model: linopy.Model, snapshots: pd.Index, buses: pd.Index
) -> Iterator[Variable]:
    """`buses` are those of the grid."""
    every = buses.append(n.c.buses.static.index.difference(buses, sort=False))
    held = linopy_bridge.rows_of(model, [c for c in model.constraints if "_set" in c]).terms.first
    for component in [*UNITS, *PORTED]:
        for power in [*SIGNS, "q"]:
            if (name := f"{component}-{power}") not in model.variables:
                continue
            own = model[name].labels.transpose("snapshot", "name")
            table, labels = n.c[component].static.loc[own.indexes["name"]], own.to_numpy()
            ports = list(_ports(n, component, table, snapshots, every))
            if power == "q":
                ports = [Port(ports[0].bus, 1j * np.asarray(ports[0].share))]
                yield Variable(component, table.index, labels, ports, is_reactive=True)
                continue
            ports = [port._replace(share=SIGNS[power] * np.asarray(port.share)) for port in ports]
            reach = _reach(n, component, table, buses) * np.ones(labels.shape)
            reach[np.isin(labels, held)] = 0
            yield Variable(component, table.index, labels, ports, reach, sign=SIGNS[power])


def _ports(
    n: pypsa.Network, component: str, table: pd.DataFrame, snapshots: pd.Index, buses: pd.Index
) -> Iterator[Port]:
    if component in UNITS:
        yield Port(buses.get_indexer(table.bus), table.sign.to_numpy(float))
        return
    every = n.c[component].static.index
    at: Ints = every.get_indexer(table.index)
    for port in n.c[component].ports:
        share = port_share(n, component, port, snapshots) * np.ones((len(snapshots), len(every)))
        yield Port(buses.get_indexer(table[f"bus{port}"]), np.nan_to_num(share[:, at]))


def _reach(n: pypsa.Network, component: str, table: pd.DataFrame, buses: pd.Index) -> Floats:
    """One does not move if its effect comes later or by a curve, or if no power rating binds it."""
    reach = reach_of(component, table)
    if component in UNITS:
        reach = reach / np.where(table.sign != 0, table.sign.abs(), 1)
    if component == "Store":
        unrated = table.reindex(columns=[CORRECTIVE])[CORRECTIVE].isna() & table.bus.isin(buses)
        return np.where(unrated, 0.0, reach)
    stays = (table.filter(regex=r"^delay\d*$") > 0).any(axis=1)
    for attribute, curves in getattr(n.c[component], "piecewise", {}).items():
        if component in PORTED and attribute.startswith(("efficiency", "rate")):
            stays |= table.index.isin(curves.dropna(axis=1, how="all").columns.unique(0))
    return np.where(stays, 0.0, reach)
