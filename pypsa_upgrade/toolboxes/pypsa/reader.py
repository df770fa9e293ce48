"""A PyPSA network as a Grid."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import NO_SLACK, Element, Grid, over_time
from pypsa_upgrade.toolboxes.pypsa import (
    batteries,
    branches,
    injections,
    options,
    reactive,
    regulators,
    slacks,
    voltage_limits,
)
from pypsa_upgrade.toolboxes.pypsa.components import (
    BRANCHES,
    PORTED,
    UNITS,
    piecewise_ports,
    series,
)

logger = logging.getLogger(__name__)


def select_snapshots(n: pypsa.Network, given: Any) -> pd.Index:
    if given is None:
        return n.snapshots
    if isinstance(given, dict):
        raise UpgradeError("On a PyPSA network, snapshots are labels from n.snapshots")
    labels = pd.Index(given if pd.api.types.is_list_like(given) else [given])
    if labels.empty:
        raise UpgradeError("Bad snapshots: none are given")
    if isinstance(n.snapshots, pd.DatetimeIndex):
        positions = n.snapshots.get_indexer(pd.to_datetime(labels, errors="coerce", format="mixed"))
    else:
        positions = n.snapshots.get_indexer(labels)
    refuse("Bad snapshots", (f"{label!r} is not in n.snapshots" for label in labels[positions < 0]))
    return n.snapshots[np.unique(positions)]


def electrical_buses(n: pypsa.Network) -> pd.Index:
    """AC buses and whatever a line ties to them; heat or gas buses have no voltage."""
    buses = n.c.buses.static
    wired = pd.concat([n.c[c].static[end] for c in BRANCHES for end in ("bus0", "bus1")])
    return buses.index[buses.carrier.isin(["AC", ""]) | buses.index.isin(wired)]


def read(
    resolver: options.Resolver,
    candidates: pd.DataFrame,
    snapshots: pd.Index,
    apparent: bool,
    free: bool,
) -> Grid:
    n = resolver.n
    _vet(n, free)
    if not free:
        batteries.warn_of_set_points(n, candidates, snapshots)
    names, count = electrical_buses(n), len(snapshots)
    buses = [Element("Bus", name) for name in names]
    loads, generators = n.c.loads.static, n.c.generators.static
    v_set = series(n, "Bus", "v_mag_pu_set", snapshots)[:, n.c.buses.static.index.isin(names)]
    grid = Grid(
        snapshots=np.arange(count),
        buses=buses,
        node_of=np.arange(len(names)),
        needs_supply=names.isin(loads.bus[loads.active]),
        **voltage_limits.read(n, buses, snapshots),
        **branches.read(resolver, candidates, names, snapshots, apparent),
        power=injections.demand(n, names, snapshots, free),
        current=over_time(np.zeros(len(names), complex), count),
        shunt=over_time(injections.shunts(n, names), count),
        v_set=v_set.astype(complex),
        holds_voltage=names.isin(generators.bus[generators.control.isin(["PV", "Slack"])]),
        slack_rank=np.full(len(names), NO_SLACK),
        named_slack=names.isin(generators.bus[generators.control == "Slack"]),
    )
    rank = slacks.ranks(n, grid, names, free)
    unset = (grid.holds_voltage | (rank != NO_SLACK)) & ~(v_set > 0).all(axis=0)
    refuse("Cannot plan this network", (f"Bus {b}: v_mag_pu_set is not set" for b in names[unset]))
    grid = replace(grid, slack_rank=rank, slack_units=slacks.units(n, rank, names, snapshots))
    if free:
        return replace(grid, regulators=regulators.read(resolver, candidates, grid))
    return reactive.with_limits(n, grid, names, snapshots)


def _vet(n: pypsa.Network, free: bool) -> None:
    buses = n.c.buses.static
    problems = [
        f"{component} {name}: its {column} does not exist"
        for component in [*BRANCHES, *UNITS, "Load", "ShuntImpedance"]
        for table in [n.c[component].static]
        for column in table.columns.intersection(["bus", "bus0", "bus1"])
        for name in table.index[~table[column].isin(buses.index)]
    ]
    if electrical_buses(n).empty:
        problems.append("it has no AC bus, which is one of carrier 'AC' or at the end of a branch")
    lines = n.c.lines.static
    problems += [
        f"Line {name} joins DC buses, which n.pf() does not solve; model it as a Link"
        for name in lines.index[lines.bus0.map(buses.carrier) == "DC"]
    ]
    refuse("Cannot plan this network", problems)
    for component in ["ShuntImpedance", *([] if free else PORTED)]:
        table = n.c[component].static
        if len(idle := table.index[~table.active.astype(bool)]):
            logger.warning(
                "%s %s is inactive, but n.pf() still counts it.", component, listed(idle)
            )
    units = n.c.generators.static
    holding = units.control.isin(["PV", "Slack"]) & units.bus.isin(electrical_buses(n))
    if len(idle := units.index[holding & ~units.active.astype(bool)]):
        logger.warning(
            "Generator %s is inactive, but n.pf() still holds its voltage; set its control to PQ.",
            listed(idle),
        )
    if not free and (curved := piecewise_ports(n, electrical_buses(n))):
        logger.warning(
            "%s has a piecewise efficiency or rate, which n.pf() ignores.", listed(curved)
        )
    transformers = n.c.transformers
    moving = regulators.shifting(transformers.static)
    varying = transformers.dynamic.get("phase_shift", pd.DataFrame()).columns
    if len(varying.difference(moving.index[moving])) or (moving.any() and not free):
        logger.warning("Phase shifts are held at their static value, as in n.pf().")
