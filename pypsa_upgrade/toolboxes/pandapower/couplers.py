"""Where it matters that `runpp` fuses the buses at a closed coupler, which here stay two nodes.

It gives the whole demand of a fused node one voltage dependence, and its generators one pair of
reactive limits. Both then depend on the plan.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.physics.grid import Grid, Obstacle
from pypsa_upgrade.physics.switchgear import NOWHERE
from pypsa_upgrade.toolboxes.pandapower import options
from pypsa_upgrade.toolboxes.pandapower.devices import SHARES

SCALED = ["sgen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"]
CONSTANT_POWER = (0.0,) * len(SHARES)


def closable(grid: Grid) -> Ints:
    """The couplers without impedance that are branches, and closed in some plan or outage."""
    gear, variants = grid.switchgear, grid.variants
    if gear is None:
        return np.zeros(0, int)
    closes = np.bincount(variants.branch, variants.active | variants.tie, len(grid.branches)) > 0
    return np.flatnonzero(closes & gear.stiff & (gear.seat == NOWHERE))


def obstacles(net: Any, candidates: pd.DataFrame, grid: Grid) -> Iterator[Obstacle]:
    """`net` is in the state of this grid's snapshots."""
    couplers, shares = closable(grid), _shares(net, candidates, grid)
    links = np.ones(len(couplers)), tuple(grid.ends[couplers].T)
    _, group = connected_components(sparse.csr_array(links, (grid.n_nodes,) * 2), directed=False)
    holding, limited = _voltage_control(grid)
    sharing = np.zeros_like(holding) if grid.slack_share is None else grid.slack_share > 0
    for at in couplers.tolist():
        nodes = np.flatnonzero(group == group[grid.ends[at, 0]])
        drawing = [node for node in nodes.tolist() if node in shares]
        dependent = [node for node in drawing if shares[node] != {CONSTANT_POWER}]
        name = str(grid.branches[at])
        if len(drawing) > 1 and len(set().union(*(shares[node] for node in drawing))) > 1:
            yield Obstacle(name, "when closed it gives unlike loads one voltage dependence")
        if (sharing & ~holding)[nodes].any() and (sharing | holding)[nodes].sum() > 1:
            yield Obstacle(name, "when closed it joins an xward of the slack to another unit")
        bound = grid.reactive_limits and (holding & (limited | sharing))[nodes].any()
        if bound and len({*nodes[holding[nodes]].tolist(), *dependent}) > 1:
            yield Obstacle(name, "when closed it changes what enforce_q_lims does at its buses")


def _shares(net: Any, candidates: pd.DataFrame, grid: Grid) -> dict[int, set[tuple[float, ...]]]:
    """For each node with a demand, the voltage dependences that may count there."""

    def in_some_plan(element: str) -> pd.DataFrame:
        rows = net[element]
        if len(own := candidates[candidates.component == element]):
            rows = pd.concat([rows, options.rebuilt(net, element, own)])
        return rows[rows.in_service.to_numpy(bool)]

    def nodes(rows: pd.DataFrame) -> list[int]:
        return grid.node_of[net.bus.index.get_indexer(rows.bus)].tolist()

    if not net.user_pf_options.get("voltage_depend_loads", True):
        return {}
    found: dict[int, set[tuple[float, ...]]] = {}
    loads, offered = in_some_plan("load"), candidates["name"][candidates.component == "load"]
    for node, own in zip(nodes(loads), loads[SHARES].fillna(0).to_numpy(float), strict=True):
        found.setdefault(node, set()).add(tuple(own))
    loaded = nodes(net.load[net.load.in_service.to_numpy(bool) & ~net.load.index.isin(offered)])
    for node in {node for element in SCALED for node in nodes(in_some_plan(element))} - {*loaded}:
        found.setdefault(node, set()).add(CONSTANT_POWER)
    return found


def _voltage_control(grid: Grid) -> tuple[Bools, Bools]:
    """The nodes that may hold a voltage, and those that have a reactive limit."""
    holding, limited = grid.holds_voltage.copy(), np.zeros(grid.n_nodes, bool)
    if grid.set_points:
        holding[grid.set_points.node] = True
    if grid.reactive_limits:
        limited |= np.isfinite(grid.reactive_limits).any(axis=(0, 1))
    return holding, limited
