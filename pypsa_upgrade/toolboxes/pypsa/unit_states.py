"""Options of PyPSA's generators, storage units and links under free dispatch."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.problem.unit_states import UnitStates
from pypsa_upgrade.toolboxes import unit_states
from pypsa_upgrade.toolboxes.base import DISPATCHED
from pypsa_upgrade.toolboxes.editing import KEYS, changing, edited, unused
from pypsa_upgrade.toolboxes.pypsa.components import copy_of, series


def dispatched(n: pypsa.Network, candidates: pd.DataFrame) -> Bools:
    """A storage unit's `q_set` is no part of the dispatch."""
    attributes = candidates.columns.drop(KEYS)
    generators = changing(candidates, "Generator", n.c.generators.static, attributes)
    storing = attributes.difference(["q_set"])
    storage = changing(candidates, "StorageUnit", n.c.storage_units.static, storing)
    links = (candidates.component == "Link").to_numpy()
    return unit_states.of_the_same_unit(candidates, generators | storage | links)


def with_states(
    n: pypsa.Network, candidates: pd.DataFrame, dated: bool
) -> tuple[pypsa.Network, dict[str, UnitStates]]:
    """A network with a unit for each state. If `dated`, PyPSA's rows run across periods."""
    if not (moved := dispatched(n, candidates)).any():
        return n, {}
    n, found = copy_of(n), {}
    for component in candidates.component[moved].unique():
        at = np.flatnonzero(moved & (candidates.component == component))
        own, units = candidates.iloc[at], n.c[component]
        table, names = units.static, own["name"].items()
        labels = [unused(f"{name} with {label!r}", table.index) for label, name in names]
        states = found[component] = unit_states.states_of(own, at, [*labels])
        rebuilt = edited(table.loc[own["name"]].set_axis(own.index), own, {})
        units.static = unit_states.with_rows(table, rebuilt, states).rename_axis(table.index.name)
        for attribute, frame in list(units.dynamic.items()):
            units.dynamic[attribute] = unit_states.with_columns(frame, states)
        faults = ((mask, f"{DISPATCHED}: {cause}") for mask, cause in _faults(n, states, dated))
        unit_states.refuse_states(states, candidates.index, faults)
    return n, found


def _faults(n: pypsa.Network, states: UnitStates, dated: bool) -> Iterator[tuple[Bools, str]]:
    """The states that the model cannot turn off by scaling their rows."""
    table = n.c[states.component].static
    rows, today = table.loc[states.labels], table.loc[states.unit].set_axis(states.labels)
    yield rows.p_nom_extendable, "it is extendable"
    yield np.isinf(rows.p_nom), "its p_nom is infinite"
    for curves in getattr(n.c[states.component], "piecewise", {}).values():
        curved = curves.dropna(axis=1, how="all").columns.unique(0)
        yield states.unit.isin(curved), "it has a piecewise curve"
    if states.component != "StorageUnit":
        yield rows.committable, "it is committable"
        ramps = rows[["ramp_limit_up", "ramp_limit_down"]].notna().any(axis=1)
        yield ramps & dated, "its ramps run across investment periods"
    if states.component == "Generator":
        starts = (rows.control == "PV") & (today.control == "PQ")
        implied = not (table.control == "Slack").any()  # then the first one is the slack
        changes = ((rows.control != today.control) & ~starts) | (
            implied & (rows.active != today.active)
        )
        yield changes, "it may change where a voltage is held"
    if states.component == "StorageUnit":
        q_set = pd.DataFrame(series(n, "StorageUnit", "q_set", n.snapshots), columns=table.index)
        yield q_set[states.labels].fillna(0).any(), "it has a q_set"
        stores = today.active & (today.p_nom > 0)
        yield stores & dated, "its charge may run across investment periods"
