"""What outages need to know of a PyPSA network."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.grid import Element, sum_at
from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES, series
from pypsa_upgrade.toolboxes.pypsa.reader import electrical_buses

OUT: dict[str, dict[str, Any]] = {
    "Generator": {"active": False, "control": "PQ"},
    "StorageUnit": {"active": False},
    "ShuntImpedance": {"g": 0.0, "b": 0.0},
    "Link": {"active": False, "p_set": 0.0},
}


def load(n: pypsa.Network, snapshots: pd.Index) -> Floats:
    table, buses = n.c.loads.static, electrical_buses(n)
    drawn = series(n, "Load", "p_set", snapshots) * -table.sign.to_numpy(float)
    at = buses.get_indexer(table.bus)
    used = table.active.to_numpy(bool) & (at >= 0)
    return sum_at(drawn[:, used], at[used], len(buses))


def without_units(n: pypsa.Network, units: list[Element]) -> dict[Any, pd.DataFrame]:
    """The tables that change. `n.pf()` still counts an inactive shunt or link. It holds the voltage
    at an inactive generator too, and the first one may be the slack.
    """
    tables: dict[Any, pd.DataFrame] = {}
    for component in {unit.component for unit in units}:
        table = n.c[component].static
        out = table.index.isin([name for own, name in units if own == component])
        table = table.assign(
            **{key: table[key].mask(out, value) for key, value in OUT[component].items()}
        )
        tables[component] = table.iloc[np.argsort(out, kind="stable")]
        if component == "Link":
            p_set = n.c.links.dynamic["p_set"]
            tables[component, "p_set"] = p_set.drop(columns=table.index[out], errors="ignore")
    return tables


def strike(n: pypsa.Network, outage: Element) -> None:
    """Changes the network."""
    buses = [name for component, name in outage.members if component == "Bus"]
    units = [m for m in outage.members if m.component in OUT and m.name in n.c[m[0]].static.index]
    for component in ("Generator", "Link", *BRANCHES):
        table = n.c[component].static
        names = table.index[table.filter(regex=r"^bus\d*$").isin(buses).any(axis=1)]
        if component in BRANCHES:
            table.loc[names, "active"] = False
        else:
            units += [Element(component, name) for name in names]
    for key, table in without_units(n, units).items():
        if isinstance(key, tuple):
            n.c[key[0]].dynamic[key[1]] = table
        else:
            n.c[key].static = table
    for component, name in outage.members:
        if component in BRANCHES and name in n.c[component].static.index:
            _take_circuit(n, component, name)


def _take_circuit(n: pypsa.Network, component: str, name: Hashable) -> None:
    if (circuits := n.c[component].static.num_parallel[name]) <= 1:
        n.c[component].static.loc[name, "active"] = False
        return
    # PyPSA ignores num_parallel without a type, and never applies it to a rating.
    n.calculate_dependent_values()
    table, left = n.c[component].static, 1 - 1 / circuits
    table.loc[name, "type"] = ""
    table.loc[name, "num_parallel"] -= 1
    table.loc[name, "s_nom"] *= left  # a transformer's impedance is per unit of it
    if component == "Line":
        table.loc[name, ["r", "x"]] /= left
        table.loc[name, ["g", "b"]] *= left
