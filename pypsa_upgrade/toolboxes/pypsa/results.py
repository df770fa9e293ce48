"""What PyPSA keeps of earlier calculations, brought in line with a plan that is applied."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.toolboxes.editing import appended, unused
from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES, CAPACITIES, PORTED, UNITS, series
from pypsa_upgrade.toolboxes.pypsa.extendable import is_solved
from pypsa_upgrade.toolboxes.pypsa.injections import port_share
from pypsa_upgrade.toolboxes.pypsa.options import Resolver
from pypsa_upgrade.toolboxes.pypsa.reader import electrical_buses

SEEDS = ["v_mag_pu", "v_ang"]


def renewed(n: pypsa.Network, dispatch: Series, capacities: pd.DataFrame) -> dict[Any, Any]:
    """New tables, for a network that has the upgrades."""
    tables: dict[Any, pd.DataFrame] = {}
    if dispatch or is_solved(n):
        tables |= _capacities(n, capacities)
    for component in [*BRANCHES, "Bus", "ShuntImpedance", *[*UNITS, *PORTED] * bool(dispatch)]:
        known = n.c[component].defaults
        outputs = known.index[known.status.str.startswith("Output")].difference(SEEDS)
        for attribute, frame in n.c[component].dynamic.items():
            if attribute in outputs and len(frame.columns):
                tables[component, attribute] = frame.iloc[:, :0]
    for key, planned in _operation(n, dispatch).items():
        old = n.c[key[0]].dynamic[key[1]]  # other snapshots keep theirs
        table = old.reindex(n.snapshots, columns=n.c[key[0]].static.index).astype(float)
        table.loc[planned.index] = planned.reindex(columns=table.columns, fill_value=0.0)
        tables[key] = table.fillna(0.0)
    if dispatch and len(limits := n.c.global_constraints.static):
        tables["GlobalConstraint"] = limits.assign(mu=np.nan)  # the linear study's
    if len(slacks := _missing_slacks(n)):
        tables["Generator"] = appended(tables.get("Generator", n.c.generators.static), slacks)
    return tables


def of_the_grid(
    n: pypsa.Network,
    voltages: pd.DataFrame,
    degrees: pd.DataFrame,
    prices: pd.DataFrame,
    flows: Series,
) -> dict[Any, pd.DataFrame]:
    """Other snapshots and elements keep their values, or get those of a flat start."""
    results = {("Bus", "v_mag_pu"): (voltages, 1.0), ("Bus", "v_ang"): (np.radians(degrees), 0.0)}
    results |= {key: (frame, 0.0) for key, frame in flows.items()}
    results |= {("Bus", "marginal_price"): (prices, 0.0)} if prices.size else {}
    tables = {}
    for (component, attribute), (planned, blank) in results.items():
        own = n.c[component]
        table = own.dynamic[attribute].reindex(n.snapshots, columns=own.static.index).astype(float)
        planned = planned.filter(table.columns)  # a new one may be due later
        table.loc[planned.index, planned.columns] = planned
        tables[component, attribute] = table.where(np.isfinite(table), blank)
    return tables


def _capacities(n: pypsa.Network, planned: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """An extendable unit keeps its own unless the plan has one; no branch is extendable."""
    tables = {}
    for component in BRANCHES:
        table = n.c[component].static
        tables[component] = table.assign(s_nom_opt=Resolver(n).resolved(component, table).s_nom)
    for component, size in CAPACITIES.items():
        table, own = n.c[component].static.copy(), planned[planned.component == component]
        table[f"{size}_opt"] = table[f"{size}_opt"].where(table[f"{size}_extendable"], table[size])
        table.loc[own["name"], f"{size}_opt"] = own["value"].to_numpy(float)
        tables[component] = table
    return {component: table for component, table in tables.items() if len(table)}


def _operation(n: pypsa.Network, dispatch: Series) -> Series:
    """The results that `n.statistics` reads, from the set points."""
    found: Series = {}
    for (component, attribute), frame in dispatch.items():
        if component in UNITS:
            found[component, attribute.removesuffix("_set")] = frame
        if component == "StorageUnit":
            found[component, "p_dispatch"] = frame.clip(lower=0)
            found[component, "p_store"] = -frame.clip(upper=0)
        if component in PORTED:
            names = n.c[component].static.index
            found[component, "p"] = p = frame.reindex(columns=names, fill_value=0.0)
            for port in n.c[component].ports:
                found[component, f"p{port}"] = -p * port_share(n, component, port, frame.index)
    for frame in list(dispatch.values())[:1]:
        loads = n.c.loads.static
        drawn = series(n, "Load", "p_set", frame.index) * loads.active.to_numpy(float)
        found["Load", "p"] = pd.DataFrame(np.nan_to_num(drawn), frame.index, loads.index)
        found["Load", "p"].update(dispatch.get(("Load", "p_set"), pd.DataFrame()))
    return {key: frame for key, frame in found.items() if key[1] in n.c[key[0]].dynamic}


def _missing_slacks(n: pypsa.Network) -> pd.DataFrame:
    """`n.pf()` crashes at a bus that has neither branch nor generator, be it for heat or gas.

    An inactive one will do. At an AC bus it would hold the voltage once a line gets there.
    """
    units = n.c.generators
    buses = n.c.buses.static.index.difference(electrical_buses(n), sort=False)
    buses = buses.difference(units.static.bus, sort=False)
    names = [unused(f"slack of {bus}", units.static.index) for bus in buses]
    own = {"bus": buses.tolist(), "active": False, "p_set": 0.0}
    return pd.DataFrame(units.defaults.default.to_dict() | own, names)
