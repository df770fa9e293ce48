"""A PyPSA network as a Grid."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import (
    NO_SLACK,
    Element,
    Grid,
    Variants,
    angle_range,
    over_time,
    sum_at,
)
from pypsa_upgrade.toolboxes.base import with_default_band
from pypsa_upgrade.toolboxes.pypsa import options

logger = logging.getLogger(__name__)

BRANCHES = ["Line", "Transformer"]
UNITS = ["Generator", "StorageUnit", "Store"]
PORTED = ["Link", "Process"]


def select_snapshots(n: pypsa.Network, given: Any) -> pd.Index:
    if n.has_scenarios or n.has_investment_periods:
        raise UpgradeError(
            "Networks with scenarios or investment periods are not supported: plan one at a time"
        )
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


def series(n: pypsa.Network, component: str, attribute: str, snapshots: pd.Index) -> Floats:
    """A static or varying attribute as [snapshot, asset]."""
    static, varying = n.c[component].static, n.c[component].dynamic.get(attribute)
    values = np.repeat(static[attribute].to_numpy(float)[None], len(snapshots), axis=0)
    if varying is not None:
        names = varying.columns.intersection(static.index)
        values[:, static.index.get_indexer(names)] = varying.loc[snapshots, names]
    return values


def read(
    resolver: options.Resolver,
    candidates: pd.DataFrame,
    snapshots: pd.Index,
    apparent: bool,
    free: bool,
) -> Grid:
    n = resolver.n
    _vet(n)
    names, count = electrical_buses(n), len(snapshots)
    buses = [Element("Bus", name) for name in names]
    table = n.c.buses.static.loc[names]
    lowest = table.v_mag_pu_min.where(table.v_mag_pu_min > 0)
    low, high = with_default_band(
        lowest.to_numpy()[None], table.v_mag_pu_max.to_numpy()[None], buses
    )
    loads, generators = n.c.loads.static, n.c.generators.static
    v_set = series(n, "Bus", "v_mag_pu_set", snapshots)[:, n.c.buses.static.index.isin(names)]
    grid = Grid(
        snapshots=np.arange(count),
        buses=buses,
        node_of=np.arange(len(names)),
        needs_supply=names.isin(loads.bus[loads.active]),
        v_min=over_time(low, count),
        v_max=over_time(high, count),
        **_branches(resolver, candidates, names, snapshots, apparent),
        power=_demand(n, names, snapshots, free),
        current=over_time(np.zeros(len(names), complex), count),
        shunt=over_time(_shunts(n, names), count),
        v_set=v_set.astype(complex),
        holds_voltage=names.isin(generators.bus[generators.control.isin(["PV", "Slack"])]),
        slack_rank=np.full(len(names), NO_SLACK),
    )
    rank = _slack_ranks(n, grid, names, free)
    unset = (grid.holds_voltage | (rank != NO_SLACK)) & ~(v_set > 0).all(axis=0)
    refuse("Cannot plan this network", (f"Bus {b}: v_mag_pu_set is not set" for b in names[unset]))
    return replace(grid, slack_rank=rank)


def _vet(n: pypsa.Network) -> None:
    buses = n.c.buses.static
    problems = [
        f"{component} {name}: its {column} does not exist"
        for component in [*BRANCHES, *UNITS, "Load", "ShuntImpedance"]
        for table in [n.c[component].static]
        for column in table.columns.intersection(["bus", "bus0", "bus1"])
        for name in table.index[~table[column].isin(buses.index)]
    ]
    lines = n.c.lines.static
    problems += [
        f"Line {name} joins DC buses, which n.pf() does not solve; model it as a Link"
        for name in lines.index[lines.bus0.map(buses.carrier) == "DC"]
    ]
    refuse("Cannot plan this network", problems)
    for component in ["ShuntImpedance", *PORTED]:
        table = n.c[component].static
        if len(idle := table.index[~table.active.astype(bool)]):
            logger.warning(
                "%s %s is inactive, but n.pf() still counts it.", component, listed(idle)
            )
    transformers = n.c.transformers
    if len(transformers.dynamic.get("phase_shift", pd.DataFrame()).columns) or (
        "phase_shift_max" in transformers.static
        and (transformers.static.phase_shift_min < transformers.static.phase_shift_max).any()
    ):
        logger.warning("Phase shifts are held at their static value, as in n.pf().")


def _branches(
    resolver: options.Resolver,
    candidates: pd.DataFrame,
    buses: pd.Index,
    snapshots: pd.Index,
    apparent: bool,
) -> dict[str, Any]:
    n = resolver.n
    today = {c: resolver.resolved(c, n.c[c].static) for c in BRANCHES}
    refuse(
        "Cannot plan this network",
        (
            f"{component} {name}: {cause}"
            for component, table in today.items()
            for mask, cause in options.faults(component, table)
            for name in table.index[mask & table.active]
        ),
    )
    _describe_ratings(today)
    labels = [Element(component, name) for component in BRANCHES for name in today[component].index]
    position = {label: at for at, label in enumerate(labels)}
    rebuilt = [resolver.rebuilt(c, candidates[candidates.component == c]) for c in BRANCHES]
    parts = [*today.values(), _stack(rebuilt).loc[candidates.index]]
    rows = _stack(parts)
    sites = zip(candidates.component, candidates["name"], strict=True)
    branch = np.array([*range(len(labels)), *(position[Element(*site)] for site in sites)], int)
    active, shift = rows.active.to_numpy(bool), np.radians(rows.phase_shift.to_numpy(float))
    rating = rows.s_nom.where(rows.s_nom > 0, np.inf).to_numpy(float)
    variants = Variants(
        branch=branch,
        active=active,
        admittance=np.where(active[:, None, None], _admittances(rows), 0),
        rating=np.column_stack([rating, rating]),
        limit=rows.s_max_pu.to_numpy(float),
        shift=shift,
        angle=angle_range(rows.v_ang_min.to_numpy(float), rows.v_ang_max.to_numpy(float), shift),
        circuits=rows.num_parallel.to_numpy(float),
    )
    ends = [buses.get_indexer(rows[end].iloc[: len(labels)]) for end in ("bus0", "bus1")]
    return {
        "branches": labels,
        "ends": np.column_stack(ends),
        "apparent": np.full(len(labels), apparent),
        "variants": variants,
        "limit_series": _limit_series(n, position, snapshots),
    }


def _stack(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Lines and transformers in one table; a line has no tap and no shift."""
    neutral = {"tap_ratio": 1.0, "tap_side": 0, "phase_shift": 0.0}
    filled = [t.assign(**{k: v for k, v in neutral.items() if k not in t}) for t in tables]
    return pd.concat([table for table in filled if len(table)] or filled[:1])


def _describe_ratings(today: dict[str, pd.DataFrame]) -> None:
    for component, table in today.items():
        notes = {
            "has s_nom = 0, so its loading is not limited": table.active & (table.s_nom == 0),
            "is extendable, but only candidates change its s_nom": table.s_nom_extendable,
        }
        if component == "Transformer":
            several = (table.type != "") & (table.num_parallel != 1)
            notes["has several units of a type, but PyPSA rates it as one; see s_max_pu"] = several
        for note, mask in notes.items():
            if mask.any():
                logger.warning("%s %s %s.", component, listed(table.index[mask]), note)


def _admittances(rows: pd.DataFrame) -> Complexes:
    """As `SubNetwork.calculate_Y`, which only works on a whole connected network."""
    r, x, g, b, tap = rows[["r_pu", "x_pu", "g_pu", "b_pu", "tap_ratio"]].to_numpy(float).T
    tap = np.where(np.nan_to_num(tap) == 0, 1.0, tap)
    tap0, tap1 = (np.where(rows.tap_side == side, tap, 1.0) for side in (0, 1))
    turn = np.exp(1j * np.radians(rows.phase_shift.to_numpy(float)))
    with np.errstate(all="ignore"):  # an inactive branch may have no impedance yet
        through = 1 / (r + 1j * x)
        own, across = through + (g + 1j * b) / 2, -through / tap0 / tap1
        entries = [own / tap0**2, across * turn, across / turn, own / tap1**2]
    return np.column_stack(entries).reshape(-1, 2, 2)


def _limit_series(n: pypsa.Network, position: dict[Element, int], snapshots: pd.Index) -> Floats:
    given = {
        Element(component, name): values.to_numpy(float)
        for component in BRANCHES
        for name, values in n.c[component].dynamic["s_max_pu"].loc[snapshots].items()
    }
    refuse(
        "Cannot plan this network",
        (
            f"{b}: s_max_pu must be above zero in every snapshot"
            for b in given
            if not given[b].min() > 0
        ),
    )
    limits = np.full((len(snapshots) if given else 1, len(position)), np.nan)
    for branch, values in given.items():
        limits[:, position[branch]] = values
    return over_time(limits, len(snapshots))


def _at_buses(values: Floats, bus: pd.Series, buses: pd.Index) -> Floats:
    at = buses.get_indexer(bus)
    return sum_at(values[:, at >= 0], at[at >= 0], len(buses))


def _demand(n: pypsa.Network, buses: pd.Index, snapshots: pd.Index, free: bool) -> Complexes:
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
            share = _port_share(n, component, port, snapshots)
            demand -= _at_buses(np.nan_to_num(p * share), table[f"bus{port}"], buses)
    return demand


def _port_share(n: pypsa.Network, component: str, port: str, snapshots: pd.Index) -> Floats | float:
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


def _shunts(n: pypsa.Network, buses: pd.Index) -> Complexes:
    table = n.c.shunt_impedances.static
    demand = (table.g - 1j * table.b) * table.bus.map(n.c.buses.static.v_nom) ** 2
    return _at_buses(demand.to_numpy(complex)[None], table.bus, buses)


def _slack_ranks(n: pypsa.Network, grid: Grid, buses: pd.Index, free: bool) -> Ints:
    """`n.pf()` takes each island's first Slack generator, or else its first generator."""
    island, _ = grid.islands(grid.variants.active[: len(grid.branches)])
    generators = n.c.generators.static[n.c.generators.static.bus.isin(buses)]
    node = buses.get_indexer(generators.bus)
    running: Bools = np.isin(island[node], island[node][generators.active.to_numpy(bool)])
    named = (generators.control == "Slack").to_numpy() & running
    first = ~pd.Series(island[node]).duplicated().to_numpy() & running
    implied = first & ~np.isin(island[node], island[node][named])
    if not free and implied.any() and implied.sum() + named.sum() > 1:
        logger.warning(
            "Generator %s is the slack of its island, as in n.pf(), and supplies it without limit.",
            listed(generators.index[implied]),
        )
    fed = _islands_without_generator(n, grid, buses, island, free)
    fed = fed[~np.isin(fed, island[node][running])]
    sources = np.concatenate(
        [node[named], node[implied], np.unique(island, return_index=True)[1][fed]]
    )
    rank = np.full(len(buses), NO_SLACK)
    np.minimum.at(rank, sources, np.arange(len(sources)))
    return rank


def _islands_without_generator(
    n: pypsa.Network, grid: Grid, buses: pd.Index, island: Ints, free: bool
) -> Ints:
    """Those that links or storage can feed; `n.pf()` would balance any at its first bus."""
    tables = [n.c[component].static for component in [*UNITS[1:], *PORTED]]
    ports = [t[column][t.active] for t in tables for column in t.filter(regex=r"^bus\d*$")]
    reached = np.unique(island[buses.isin(pd.concat(ports))])
    if free:
        return reached
    covered: Any = (sum_at(grid.power.real, island, island.max(initial=0) + 1) <= 1e-9).all(axis=0)
    return reached[covered[reached]]
