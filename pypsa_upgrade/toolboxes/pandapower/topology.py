"""A pandapower network in the snapshots that share one state of switches and taps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph, unsupplied_buses

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.toolboxes.pandapower.conversion import Converted
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot


@dataclass(frozen=True, eq=False)
class Topology:
    net: Any
    ppc: Converted
    cases: Snapshots
    rows: Ints  # of the cases

    @property
    def n_nodes(self) -> int:
        return len(self.ppc.bus)

    def values(self, element: str, column: str) -> Floats:
        """A column as [snapshot, element]; a single row where it does not vary."""
        return self.cases.values(self.ppc.net, element, column, self.rows)


def in_use(net: Any, element: str, bus: str = "bus") -> Bools:
    table = net[element]
    return table.in_service.to_numpy(bool) & net.bus.in_service.loc[table[bus]].to_numpy(bool)


def controllable(net: Any, element: str) -> Bools:
    """As pandapower's OPF reads it: generators are, unless the column says otherwise."""
    table = net[element]
    flags = table.get("controllable", pd.Series(np.nan, table.index))
    return np.array([element == "gen" if pd.isna(flag) else bool(flag) for flag in flags], bool)


def unsupplied(net: Any, cases: Snapshots) -> Bools:
    """[snapshot, bus]: where `runpp` finds no way to a slack. A DC line is none."""
    found = np.zeros((len(cases.labels), len(net.bus)), bool)
    for rows in cases.groups():
        state = at_snapshot(net, cases.structural, rows[0])
        cut_off = unsupplied_buses(state, create_nxgraph(state, include_dclines=False))
        found[rows] = net.bus.index.isin(cut_off) | ~state.bus.in_service.to_numpy(bool)
    return found
