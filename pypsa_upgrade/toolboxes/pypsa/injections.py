"""What PyPSA's loads, units, links and shunts draw at each bus."""

import logging

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Complexes, Floats
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import sum_at
from pypsa_upgrade.toolboxes.pypsa.components import PORTED, UNITS, series

logger = logging.getLogger(__name__)


def demand(n: pypsa.Network, buses: pd.Index, snapshots: pd.Index, free: bool) -> Complexes:
    demand = np.zeros((len(snapshots), len(buses)), complex)
    for component in ["Load", *UNITS]:
        table = n.c[component].static
        p, q = (series(n, component, attribute, snapshots) for attribute in ("p_set", "q_set"))
        if component == "Load":
            blank = table.index[np.isnan(p + q).any(axis=0) & table.active]
            refuse("Cannot plan this network", (f"Load {b}: a set point is NaN" for b in blank))
        elif not free:
            _vet_set_points(n, component, p, snapshots)
        p, q = np.nan_to_num(p), np.nan_to_num(q)
        if free:
            p, q = 0 * p, q * (component != "Generator")
        sign = (table.sign * table.active).to_numpy(float)
        demand -= _at_buses((p + 1j * q) * sign, table.bus, buses)
    for component in [] if free else PORTED:
        table, p = n.c[component].static, series(n, component, "p_set", snapshots)
        _vet_set_points(n, component, p, snapshots)
        for port in n.c[component].ports if len(table) else []:
            share = port_share(n, component, port, snapshots)
            demand -= _at_buses(np.nan_to_num(p * share), table[f"bus{port}"], buses)
    return demand


def port_share(n: pypsa.Network, component: str, port: str, snapshots: pd.Index) -> Floats | float:
    if component == "Process":
        return series(n, component, f"rate{port}", snapshots)
    if port == "0":
        return -1.0
    return series(n, component, "efficiency" + ("" if port == "1" else port), snapshots)


def _vet_set_points(n: pypsa.Network, component: str, p_set: Floats, snapshots: pd.Index) -> None:
    table = n.c[component].static
    unset = np.isnan(p_set).all(axis=0) & table.active.to_numpy(bool)
    if component == "Generator":  # the slack needs no set point
        slack = (table.control == "Slack").to_numpy()
        unset &= ~slack if slack.any() else np.arange(len(table)) > 0
    if not unset.any():
        return
    result = "p0" if component == "Link" else "p"
    solved = n.c[component].dynamic[result].reindex(snapshots, columns=table.index[unset])
    running = solved.columns[(solved.abs() > 1e-9).any()]
    if len(running) and n.is_solved:
        tables = f"n.{n.c[component].list_name}_t"
        raise UpgradeError(
            f"{component} {listed(running)} has an optimised dispatch but no p_set, and a power "
            f"flow reads p_set alone. Carry it over with n.optimize.fix_optimal_dispatch() or "
            f"{tables}.p_set = {tables}.{result}, or plan with dispatch='free'."
        )
    logger.warning("%s %s has no p_set and is taken as 0.", component, listed(table.index[unset]))


def shunts(n: pypsa.Network, buses: pd.Index) -> Complexes:
    table = n.c.shunt_impedances.static
    demand = (table.g - 1j * table.b) * table.bus.map(n.c.buses.static.v_nom) ** 2
    return _at_buses(demand.to_numpy(complex)[None], table.bus, buses)


def _at_buses(values: Floats, bus: pd.Series, buses: pd.Index) -> Floats:
    at = buses.get_indexer(bus)
    return sum_at(values[:, at >= 0], at[at >= 0], len(buses))
