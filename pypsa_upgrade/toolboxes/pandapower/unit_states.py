"""Options of the pandapower units that a free dispatch moves, be it only with such an option."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.physics.grid import TODAY
from pypsa_upgrade.problem.outputs import CORRECTIVE
from pypsa_upgrade.problem.unit_states import UnitStates
from pypsa_upgrade.toolboxes import unit_states
from pypsa_upgrade.toolboxes.editing import KEYS, assign, changing
from pypsa_upgrade.toolboxes.pandapower import options
from pypsa_upgrade.toolboxes.pandapower.devices import SCALED, SHARES
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots
from pypsa_upgrade.toolboxes.pandapower.topology import controllable

HOLDING = ("gen", "ext_grid")
# What an option may set of a unit that holds a voltage.
OF_THE_DISPATCH = [*options.OPF_LIMITS, *options.CURTAILMENT, CORRECTIVE]
COSTS = ("poly_cost", "pwl_cost")


def dispatched(net: Any, candidates: pd.DataFrame) -> Bools:
    def sets(component: str, columns: Any) -> Bools:
        own = changing(candidates, component, net[component], columns)
        return unit_states.of_the_same_unit(candidates, own)

    found = np.zeros(len(candidates), bool)
    for component in SCALED:
        moving = net[component].index[controllable(net, component)]
        own = (candidates.component == component) & candidates["name"].isin(moving)
        offered = (candidates.component == component) & (
            candidates.reindex(columns=["controllable"]).controllable.isin([True])
        )
        found |= unit_states.of_the_same_unit(candidates, (own | offered).to_numpy())
    for component in HOLDING:
        table, others = net[component], candidates.columns.difference([*KEYS, *OF_THE_DISPATCH])
        found |= sets(component, OF_THE_DISPATCH) & ~sets(component, others)
        idle = table.index[~table.in_service.astype(bool) & controllable(net, component)]
        starts = sets(component, ["in_service"]) & candidates["name"].isin(idle).to_numpy()
        found |= starts & ~sets(component, others.difference(["in_service", "p_mw", "vm_pu"]))
    return found | sets("dcline", candidates.columns.difference(KEYS))


def released(net: Any, own: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The tables in which the dispatch sets the units of these options in every plan."""
    tables = {}
    for component in set(SCALED) & set(own.component):
        table = net[component]
        offered = table.index.isin(own["name"][own.component == component])
        tables[component] = table.assign(controllable=controllable(net, component) | offered)
    return tables


class Units:
    """The network of a dispatch model, with a unit for each state of those that have options."""

    def __init__(self, net: Any, candidates: pd.DataFrame) -> None:
        self.net, self.candidates = copy.copy(net), candidates.index
        self.states: dict[str, UnitStates] = {}
        self.pinned: dict[str, pd.Index] = {}  # the states that keep their set points
        moved = dispatched(net, candidates)
        self.released = copy.copy(net)
        self.released.update(released(net, candidates[moved]))
        for component in candidates.component[moved].unique():
            at = np.flatnonzero(moved & (candidates.component == component))
            own, table = candidates.iloc[at], net[component]
            labels = table.index.max() + 1 + np.arange(len(at))
            states = self.states[component] = unit_states.states_of(own, at, labels.tolist())
            rebuilt = options.rebuilt(net, component, own)
            self.net[component] = unit_states.with_rows(table, rebuilt, states)
            self.refuse(component, self._faults(states))
            self._copy_costs(states)
            if component in SCALED:
                self._pin(states)

    def cases(self, cases: Snapshots) -> Snapshots:
        own, cases = cases.series, copy.copy(cases)
        cases.series = {
            key: unit_states.with_columns(frame, self.states[key[0]])
            if key[0] in self.states
            else frame
            for key, frame in own.items()
        }
        return cases

    def refuse(self, component: str, faults: Any) -> None:
        unit_states.refuse_states(self.states[component], self.candidates, faults)

    def _faults(self, states: UnitStates) -> Iterator[tuple[Bools, str]]:
        rows = self.net[states.component].loc[states.labels]
        dependent = rows.filter(SHARES).astype(float).fillna(0).any(axis=1).to_numpy()
        yield dependent, "a free dispatch moves no voltage-dependent load"
        if states.component == "dcline":
            today = self.net.dcline.in_service[states.unit].to_numpy(bool)
            cause = "it ends the voltage control of a dcline, which a free dispatch relies on"
            yield today & ~rows.in_service.to_numpy(bool), cause
        if states.component == "gen" and self.net.user_pf_options.get("enforce_q_lims"):
            limits = rows.reindex(columns=["min_q_mvar", "max_q_mvar"]).astype(float)
            differ = limits.groupby(states.unit).transform("nunique", dropna=False).max(axis=1) > 1
            yield differ.to_numpy(), "it changes the reactive limits that enforce_q_lims applies"

    def _copy_costs(self, states: UnitStates) -> None:
        new = states.candidate != TODAY
        copies = pd.DataFrame({"element": states.unit[new], "state": states.labels[new]})
        for name in COSTS:
            table = self.net[name]
            rows = table[table.et == states.component].astype({"element": int}).merge(copies)
            if len(rows):
                rows = rows.assign(element=rows.pop("state"))
                rows.index += table.index.max() + 1
                self.net[name] = pd.concat([table, rows])

    def _pin(self, states: UnitStates) -> None:
        """One that is not controllable has no price and no other limit than its set point."""
        component = states.component
        table, moves = self.net[component], controllable(self.net, component)
        pinned = self.pinned[component] = table.index[~moves].intersection(states.labels)
        table["controllable"] = moves | table.index.isin(pinned)
        for column in table.columns.intersection(options.CURTAILMENT):
            assign(table, pinned, column, np.full(len(pinned), np.nan))
        for name in COSTS:
            costs = self.net[name]
            self.net[name] = costs[~((costs.et == component) & costs.element.isin(pinned))]
