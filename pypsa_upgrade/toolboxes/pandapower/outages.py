"""What outages need to know of a pandapower network."""

import copy
from typing import Any

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.grid import Element, sum_at
from pypsa_upgrade.toolboxes.pandapower.names import Finder
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots


def load(net: Any, cases: Snapshots) -> Floats:
    rows, total = np.arange(len(cases.labels)), np.zeros((len(cases.labels), len(net.bus)))

    def of(element: str, column: str) -> Floats:
        return cases.values(net, element, column, rows)

    used = of("motor", "loading_percent") / of("motor", "efficiency_percent")
    for element, power in (
        ("load", of("load", "p_mw")),
        ("asymmetric_load", sum(of("asymmetric_load", f"p_{phase}_mw") for phase in "abc")),
        ("motor", of("motor", "pn_mech_mw") * used),
    ):
        drawn = np.where(of(element, "in_service"), power * of(element, "scaling"), 0)
        total += sum_at(drawn, net.bus.index.get_indexer(net[element].bus), len(net.bus))
    return total


def struck(net: Any, outage: Element | None, tie: Element | None) -> Any:
    """A network during an outage, with the tie closed. It shares all other tables."""
    net = copy.copy(net)
    lost = list(outage.members) if outage else []
    if buses := [name for component, name in lost if component == "bus"]:  # a DC line needs both
        hit = net.dcline[["from_bus", "to_bus"]].isin(buses).any(axis=1)
        lost += [Element("dcline", name) for name in net.dcline.index[hit]]
    for element, closed in [(own, False) for own in lost] + ([(tie, True)] if tie else []):
        table = net[element.component] = net[element.component].copy()
        label = Finder(element.component, table)(element.name)  # a new branch goes by its name
        if label not in table.index:  # and may not be built
            continue
        if not closed and "parallel" in table and table.parallel[label] > 1:
            table.loc[label, "parallel"] -= 1
        else:
            table.loc[label, "closed" if element.component == "switch" else "in_service"] = closed
    return net
