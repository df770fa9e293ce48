"""Slacks and voltage control in pandapower."""

from typing import Any

import numpy as np
from pandapower.pypower import idx_bus

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.errors import refuse
from pypsa_upgrade.physics.grid import NO_SLACK, Element, SlackUnit
from pypsa_upgrade.toolboxes.pandapower import distributed_slack, reactive_limits
from pypsa_upgrade.toolboxes.pandapower.topology import Topology, in_use


def read(topology: Topology, free: bool) -> dict[str, Any]:
    bus, net = topology.ppc.bus, topology.ppc.net
    controlled = np.isin(bus[:, idx_bus.BUS_TYPE], [idx_bus.PV, idx_bus.REF])
    magnitude = np.tile(bus[:, idx_bus.VM], (len(topology.rows), 1))
    angle = np.zeros_like(magnitude)
    held = []
    for element in ("ext_grid", "gen"):
        used = in_use(net, element)
        nodes, values = (
            topology.ppc.node_of[net[element].bus[used]],
            topology.values(element, "vm_pu"),
        )
        magnitude[:, nodes] = values[:, used]
        held.append((element, net[element].index[used], nodes, values[:, used]))
        if element == "ext_grid" and topology.ppc.options["calculate_voltage_angles"]:
            angle[:, nodes] = np.radians(topology.values(element, "va_degree")[:, used])
    refuse(
        "Cannot plan this network",
        (
            f"{element} {name}: vm_pu is missing, or differs from another unit's at its bus"
            for element, names, nodes, values in held
            for name in names[~np.isclose(magnitude[:, nodes], values).all(axis=0)]
        ),
    )
    slack, share = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF, distributed_slack.shares(topology)
    if share is not None:
        slack[np.flatnonzero(slack)[1:]] = False
    return {
        "v_set": magnitude * np.exp(1j * angle),
        "holds_voltage": controlled,
        "slack_rank": np.where(slack, 0, NO_SLACK),
        "slack_share": share,
        "slack_units": _units(topology),
        "reactive_limits": reactive_limits.of_nodes(topology, share, free),
    }


def _units(topology: Topology) -> list[SlackUnit]:
    """The first at each node."""
    net, count, found = topology.ppc.net, len(topology.rows), dict[int, SlackUnit]()

    def values(element: str, column: str, default: float) -> Floats:
        own = topology.values(element, column)
        return np.broadcast_to(np.where(np.isnan(own), default, own), (count, own.shape[1]))

    for element in ("ext_grid", "gen"):
        table = net[element]
        if (used := in_use(net, element) & np.array(table.get("slack", True), bool)).any():
            given = values(element, "p_mw", 0) * values(element, "scaling", 1)
            low, high = values(element, "min_p_mw", -np.inf), values(element, "max_p_mw", np.inf)
            for at in np.flatnonzero(used).tolist():
                unit = Element(element, table.index.tolist()[at])
                node = int(topology.ppc.node_of[table.bus.iloc[at]])
                found.setdefault(node, SlackUnit(unit, node, given[:, at], low[:, at], high[:, at]))
    return list(found.values())
