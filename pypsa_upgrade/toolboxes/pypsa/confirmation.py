"""The `n.pf()` that confirms a plan. It starts from the planned voltages, as after `apply`."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.toolboxes.confirmation import DIVERGED, Case, Flow, NoFlow, OwnPowerFlow
from pypsa_upgrade.toolboxes.pypsa import regulators
from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES
from pypsa_upgrade.toolboxes.pypsa.dispatch import copy_of
from pypsa_upgrade.toolboxes.pypsa.outages import strike
from pypsa_upgrade.toolboxes.pypsa.reader import select_snapshots


class Pf(OwnPowerFlow):
    name, batch = "n.pf()", 16

    def _run(self, cases: list[Case]) -> list[Flow | NoFlow]:
        if cases[1:] and any(component == "Transformer" for component, _ in self.dispatch):
            return [flow for case in cases for flow in self._run([case])]  # those are static
        n, positions = copy_of(self.network), [case.position for case in cases]
        labels = select_snapshots(n, self.snapshots)[positions]
        planned = pd.DataFrame([case.planned for case in cases]).set_axis(labels)
        with _quiet():
            for (component, attribute), frame in self.dispatch.items():
                own = frame.iloc[positions].set_axis(labels).filter(n.c[component].static.index)
                if component == "Transformer":
                    n.c[component].static = regulators.set_to(
                        n.c[component].static, attribute, own.iloc[0]
                    )
                    continue
                table = n.get_switchable_as_dense(component, attribute).copy()
                table.loc[labels, own.columns] = own.to_numpy()
                n.c[component].dynamic[attribute] = table
            if tie := cases[0].tie:
                n.c[tie.component].static.loc[tie.name, "active"] = True
            if outage := cases[0].outage:
                strike(n, outage)
            _keep_supplied(n, planned.columns[(planned != 0).any()])
            _seed(n, planned)
            converged = n.pf(labels, use_seed=True).converged.all(axis=1)
        results = n.c.buses.dynamic
        voltage = results.v_mag_pu.loc[labels] * np.exp(1j * results.v_ang.loc[labels])
        loading = self._loadings(n, labels)
        flows = (n.c[component].dynamic[end] for component in BRANCHES for end in ("p0", "p1"))
        lost = np.sum([flow.reindex(labels).sum(axis=1) for flow in flows], axis=0)
        return [
            Flow(voltage.iloc[at], {b: own[at] for b, own in loading.items()}, losses=lost[at])
            if solved
            else DIVERGED
            for at, solved in enumerate(converged)
        ]

    def _loadings(self, n: pypsa.Network, labels: pd.Index) -> dict[Element, np.ndarray]:
        found: dict[Element, np.ndarray] = {}
        magnitude = n.c.buses.dynamic.v_mag_pu.loc[labels]
        for component in BRANCHES:
            table, flows = n.c[component].static, n.c[component].dynamic
            rated, ends = table[table.active & (table.s_nom > 0)], []
            for end in "01":
                p, q = (flows[f"{x}{end}"].reindex(labels, columns=rated.index) for x in "pq")
                at_bus = 1 if self.apparent else magnitude[rated[f"bus{end}"]].to_numpy()
                ends.append(np.hypot(p.to_numpy(), q.to_numpy()) / at_bus)
            shares = np.maximum(*ends) / rated.s_nom.to_numpy()
            names = (Element(component, name) for name in rated.index)
            found.update(zip(names, shares.T, strict=True))
        return found


@contextmanager
def _quiet() -> Iterator[None]:
    """PyPSA would tell the user of every power flow, none of which they have asked for."""
    logger = logging.getLogger("pypsa.network.power_flow")

    def never(record: logging.LogRecord) -> bool:
        return False

    logger.addFilter(never)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeFilter(never)


def _keep_supplied(n: pypsa.Network, supplied: pd.Index) -> None:
    """`n.pf()` would balance every island, even of hydrogen, and fails on one without generator."""
    buses, graph = n.c.buses.static.index, nx.Graph()
    graph.add_nodes_from(supplied)
    for table in (n.c[component].static for component in BRANCHES):
        graph.add_edges_from(table.loc[table.active, ["bus0", "bus1"]].to_numpy())
    known, fed = set(supplied), set(n.c.generators.static.bus)
    islands = [own for own in nx.connected_components(graph) if own & known]
    if len(dead := buses.difference(list(set().union(*islands)))):
        for component in BRANCHES:
            table = n.c[component].static
            if len(idle := table.index[table.bus0.isin(dead) | table.bus1.isin(dead)]):
                n.remove(component, idle)
        n.remove("Bus", dead)
    for island in islands:
        if not island & fed:  # links or storage feed it
            first = buses[buses.isin(island)][0]
            n.add("Generator", f"balance at {first}", bus=first, control="Slack")


def _seed(n: pypsa.Network, planned: pd.DataFrame) -> None:
    buses = n.c.buses.static.index
    start = planned.reindex(n.snapshots, columns=buses).to_numpy(complex)
    start = np.where(abs(start) > 0, start, 1)
    for attribute, values in (("v_mag_pu", abs(start)), ("v_ang", np.angle(start))):
        n.c.buses.dynamic[attribute] = pd.DataFrame(values, n.snapshots, buses)
