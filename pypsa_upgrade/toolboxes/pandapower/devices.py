"""Options of pandapower's elements at a bus that cannot be planned."""

from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.toolboxes.base import DISPATCHED, TWO_VOLTAGES
from pypsa_upgrade.toolboxes.editing import KEYS, changing, meeting
from pypsa_upgrade.toolboxes.pandapower.topology import controllable, in_use

SHARES = [f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"]
SCALED = ["load", "sgen", "storage"]  # by the shares of the loads at their node


def faults(net: Any, options: pd.DataFrame, node: Ints, free: bool) -> Iterator[tuple[Bools, str]]:
    def sets(component: str, *columns: str) -> Bools:
        return changing(options, component, net[component], columns)

    holding = sets("gen", "vm_pu", "in_service") | sets("ext_grid", "vm_pu")
    yield meeting(options, node, holding, holding), TWO_VOLTAGES
    loads = options.component.isin(["load"]).to_numpy()
    dependent = net.load.bus[net.load.filter(SHARES).astype(float).fillna(0).any(axis=1)]
    varies = sets("load", *SHARES)
    varies[loads] |= net.load.bus[options["name"][loads]].isin(dependent).to_numpy()
    resharing = sets("load", "in_service", *SHARES) & np.isin(node, node[varies])
    yield (
        meeting(options, node, resharing, options.component.isin(SCALED).to_numpy()),
        "it changes the voltage dependence that runpp gives all loads and units at its bus, so no "
        "other of them may have options",
    )
    if free:
        for component in ("gen", "ext_grid"):
            moves = net[component].index[controllable(net, component)]
            own = (options.component == component) & options["name"].isin(moves)
            others = options.columns.difference([*KEYS, "vm_pu"])
            yield own.to_numpy() | sets(component, *others), f"{DISPATCHED}; offer only limits"
        buses = [net[c].bus[n] for c, n in zip(options.component, options["name"], strict=True)]
        yield holding & np.isin(buses, _with_free_voltage(net)), DISPATCHED


def _with_free_voltage(net: Any) -> list[int]:
    """The buses whose voltage a free dispatch sets, with those that are coupled to them."""
    held = [net[e].bus[controllable(net, e) & in_use(net, e)] for e in ("gen", "ext_grid")]
    held += [net.dcline[end][net.dcline.in_service.astype(bool)] for end in ("from_bus", "to_bus")]
    couplers = net.switch[(net.switch.et == "b") & net.switch.closed & ~(net.switch.z_ohm > 0)]
    graph = nx.Graph(zip(couplers.bus, couplers.element, strict=True))
    graph.add_edges_from(("free", bus) for buses in held for bus in buses)
    return list(nx.descendants(graph, "free")) if "free" in graph else []
