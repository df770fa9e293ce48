"""A network that `n.optimize()` has sized: what it lacks for AC physics, and how a plan differs."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.errors import listed
from pypsa_upgrade.toolboxes.pypsa import reactive
from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES, CAPACITIES, series
from pypsa_upgrade.toolboxes.pypsa.extendable import circuits_of, is_solved
from pypsa_upgrade.toolboxes.pypsa.options import Resolver
from pypsa_upgrade.toolboxes.pypsa.reader import electrical_buses
from pypsa_upgrade.toolboxes.pypsa.size_limits import mva_of

LINEAR = "linear study"
DIGITS = 2  # of a MW
TRACE = 1e-6  # of the largest size; an interior-point solver leaves so much of every unit


def ac_defaults(n: pypsa.Network, free: bool) -> tuple[dict[Any, pd.DataFrame], list[str]]:
    """On a network that has these tables, there are none to add."""
    tables, notes, lines = {}, [], n.c.lines.static
    if (unbuilt := lines.active & lines.s_nom_extendable & (lines.s_nom == 0)).any():
        tables["Line"] = lines.assign(active=lines.active & ~unbuilt)
        notes.append(
            f"Line {listed(lines.index[unbuilt])} has no s_nom yet, and so is inactive unless the "
            "plan builds it."
        )
    if free and len(holding := _to_hold_voltages(n)):
        units = n.c.generators.static
        tables["Generator"] = units.assign(
            control=units.control.mask(units.index.isin(holding), "PV")
        )
        notes.append(
            "No generator has reactive data or holds a voltage, but for the slack. So the largest "
            f"at each bus gets control='PV', with no limit on its Mvar: {listed(holding, 3)}. Set "
            "control, q_min and q_max to say otherwise."
        )
    buses, loads = electrical_buses(n), n.c.loads.static
    drawn = series(n, "Load", "q_set", n.snapshots)[:, loads.bus.isin(buses)]
    if drawn.size and not drawn.any():
        notes.append("No load has a q_set, so all draw at unity power factor.")
    return tables, notes


def _to_hold_voltages(n: pypsa.Network) -> pd.Index:
    """None if the network says anything of its generators' reactive power."""
    units = n.c.generators.static
    wired = units.bus.isin(electrical_buses(n)).to_numpy()
    stated = np.isfinite(reactive.limits(n, n.snapshots)).any(axis=(0, 1))
    stated |= np.nan_to_num(series(n, "Generator", "q_set", n.snapshots)).any(axis=0)
    if (wired & (stated | (units.control == "PV"))).any():
        return units.index[:0]
    size = np.fmax(units.p_nom, units.p_nom_opt * units.p_nom_extendable) * units.sign
    taken = units.bus.isin(units.bus[units.control == "Slack"])
    able = units.assign(size=size)[wired & units.active & ~taken & (size > 0)]
    # One that may be off holds no voltage meanwhile.
    able = able.sort_values(["committable", "size"], ascending=[True, False], kind="stable")
    return units.index[units.index.isin(able.drop_duplicates("bus").index)]


def expansion(
    resolver: Resolver, upgrades: pd.DataFrame, capacities: pd.DataFrame, with_branches: bool
) -> pd.DataFrame | None:
    """Branches come first, and then the largest changes."""
    n, parts = resolver.n, []
    for component in BRANCHES if with_branches else ():
        table, own = circuits_of(n, component), upgrades[upgrades.component == component]
        own = own[own["name"].isin(table.index)]
        mva = table.mva.copy()
        mva[own["name"]] = mva_of(resolver, component, own).to_numpy()
        sizes = pd.DataFrame({"today": table.mva, LINEAR: table.planned, "plan": mva})
        added = sizes.sub(table.mva, axis=0).div(table.circuit_mva, axis=0)
        more = {f"more circuits, {which}": added[which] for which in (LINEAR, "plan")}
        parts.append(sizes.assign(component=component, unit="MVA", **more))
    others = []
    for component, own in capacities.groupby("component"):
        size, table = CAPACITIES[str(component)], n.c[component].static.loc[own["name"]]
        sizes = pd.DataFrame({"today": table[size], LINEAR: table[f"{size}_opt"]})
        unit = "MWh" if size == "e_nom" else "MW"
        others.append(sizes.assign(plan=own["value"].to_numpy(), component=component, unit=unit))
    if others:
        rest = pd.concat(others)
        parts.append(
            rest.iloc[np.argsort(-(rest.plan - rest.today).abs().to_numpy(), kind="stable")]
        )
    if not (parts := [part for part in parts if len(part)]):
        return None
    table = pd.concat(parts).rename_axis("name").reset_index()
    table["plan"] = table.plan.mask(
        (table.plan - table.today).abs() < TRACE * table.plan.max(), table.today
    )
    table = table.round(DIGITS)
    if not is_solved(n):
        table = table.drop(columns=table.filter(like=LINEAR).columns)
    differs = table.filter([LINEAR, "plan"]).ne(table.today, axis=0).any(axis=1)
    first = ["component", "name", "unit"]
    table = table.loc[differs, [*first, *table.columns.drop(first)]].reset_index(drop=True)
    return table.assign(**(table.select_dtypes("number") + 0.0))  # not -0
