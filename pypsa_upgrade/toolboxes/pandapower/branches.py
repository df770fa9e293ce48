"""pandapower's branches, and their options, as variants."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.physics.grid import TODAY, Element, Variants, angle_range, over_time
from pypsa_upgrade.toolboxes.pandapower.conversion import admittances
from pypsa_upgrade.toolboxes.pandapower.topology import Topology

logger = logging.getLogger(__name__)

COMPONENTS = ["line", "trafo", "trafo3w", "impedance"]
# pandapower's contingency analysis reads the one, and its report the other.
OUTAGE_LIMITS = ["max_loading_percent_nminus1", "max_loading_nminus1_percent"]


def read(
    topology: Topology, tables: dict[str, pd.DataFrame], candidates: pd.DataFrame, limit_power: bool
) -> dict[str, Any]:
    """`tables` hold today's rows and then one for each option."""
    ppc, net = topology.ppc, topology.net
    _vet_star_losses(topology, candidates)
    size = len(ppc.branch)
    active, circuits = np.ones(size, bool), np.ones(size)
    limit, outage_limit = np.ones(size), np.full(size, np.nan)
    rating, angle = np.full((size, 2), np.inf), np.full((size, 2), np.nan)
    apparent, origin = np.full(size, limit_power), np.arange(size)
    candidate = np.full(size, TODAY)
    labels: list[Element] = []
    for element, (start, stop) in ppc.spans.items():
        span = slice(start, stop)
        names = ppc.switches if element == "switch" else net[element].index
        windings = 3 if element == "trafo3w" else 1
        labels += [Element(element, n) for n in names.tolist()] * windings
        if element in tables:
            table, mine = tables[element], np.flatnonzero(candidates.component == element)
            rows = np.arange(start, stop).reshape(windings, -1)
            candidate[rows[:, len(names) :]] = mine
            origin[rows[:, len(names) :]] = rows[
                :, names.get_indexer(candidates["name"].iloc[mine])
            ]
            active[rows] = table.in_service
        if element in ("line", "trafo"):
            circuits[span] = table.parallel
            angle[span] = table.reindex(columns=["v_ang_min", "v_ang_max"])
        if element in ("trafo", "trafo3w") and ppc.options["trafo_loading"] == "power":
            apparent[span] = True
        if element in ("line", "trafo", "trafo3w"):
            rating[span] = _ratings(topology, element, table, bool(apparent[start]))
            percent = table.reindex(columns=["max_loading_percent"]).astype(float).fillna(100)
            limit[span] = np.resize(percent.to_numpy() / 100, stop - start)
            percent = table.reindex(columns=OUTAGE_LIMITS).astype(float).bfill(axis=1).iloc[:, 0]
            outage_limit[span] = np.resize(percent.to_numpy() / 100, stop - start)
    today, order = np.flatnonzero(candidate == TODAY), np.argsort(candidate, kind="stable")
    branch = np.searchsorted(today, origin[order])
    ends = ppc.branch[today][:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int)
    dead = np.zeros(topology.n_nodes, bool)
    dead[ppc.node_of[net.bus.index[~net.bus.in_service.to_numpy(bool)]]] = True
    closable = (ppc.branch[today, idx_brch.BR_STATUS] > 0) & ~dead[ends].any(axis=1)
    active = active[order] & closable[branch]
    admittance = admittances(ppc.branch[order], closable[branch], net.sn_mva)

    def named(variants: Bools) -> list[str]:
        """An option by its row, as a new branch has no label yet."""
        variants = variants & ~(variants[branch] & (candidate[order] != TODAY))  # as it is today
        pairs = zip(branch[variants], candidate[order][variants], strict=True)
        rows = candidates.index.tolist()
        return [
            *dict.fromkeys(str(labels[b]) if c == TODAY else f"row {rows[c]!r}" for b, c in pairs)
        ]

    broken = named(np.isnan(admittance).any(axis=(1, 2)) & active)
    refuse("Cannot plan this network", (f"{name}: no valid impedance" for name in broken))
    if unrated := named(np.isnan(rating[order]).any(axis=1) & active):
        logger.warning("Without a rating, loading is not limited at %s.", listed(unrated))
    shift = np.radians(ppc.branch[order, idx_brch.SHIFT])
    variants = Variants(
        branch=branch,
        candidate=candidate[order],
        active=active,
        admittance=np.nan_to_num(admittance),
        rating=np.where(rating[order] > 0, rating[order], np.inf),
        limit=limit[order],
        shift=shift,
        angle=angle_range(angle[order, 0], angle[order, 1], shift),
        circuits=circuits[order],
    )
    series = _limit_series(topology, labels, "max_loading_percent")
    return {
        "branches": labels,
        "ends": ends,
        "apparent": apparent[today],
        "variants": variants,
        "limit_series": over_time(series, len(topology.rows)),
        "outage_loading": _outage_loading(topology, labels, variants, outage_limit[order], series),
    }


def _vet_star_losses(topology: Topology, candidates: pd.DataFrame) -> None:
    """pandapower puts those on the star point's node, where no variant can change them."""
    if topology.ppc.options["trafo3w_losses"].lower() == "star":
        names = candidates["name"][candidates.component == "trafo3w"].unique()
        cause = 'its options cannot be planned with trafo3w_losses="star"'
        refuse("Cannot plan this network", (f"trafo3w {name}: {cause}" for name in names))


def _ratings(topology: Topology, element: str, table: pd.DataFrame, apparent: bool) -> Floats:
    """The flow at each end that `runpp` reports as a loading of 100%."""

    def bus_kv(side: str) -> Floats:
        return topology.net.bus.vn_kv.loc[table[f"{side}_bus"]].to_numpy(float)

    def winding(side: str, mva: pd.Series) -> Floats:
        ratio = 1 if apparent else bus_kv(side) / table[f"vn_{side}_kv"].to_numpy(float)
        return mva.to_numpy(float) * ratio

    if element == "line":
        amps = (table.max_i_ka * table.df * table.parallel).to_numpy(float)
        return np.column_stack([3**0.5 * bus_kv(side) * amps for side in ("from", "to")])
    if element == "trafo":
        mva = table.sn_mva * table.df * table.parallel
        return np.column_stack([winding(side, mva) for side in ("hv", "lv")])
    star = np.full(len(table), np.inf)
    high, medium, low = (winding(side, table[f"sn_{side}_mva"]) for side in ("hv", "mv", "lv"))
    return np.column_stack([np.r_[high, star, star], np.r_[star, medium, low]])


def _outage_loading(
    topology: Topology,
    labels: list[Element],
    variants: Variants,
    limit: Floats,
    intact_series: Floats,
) -> tuple[Floats, Floats] | None:
    """An outage limit that is set replaces the intact grid's; None if none is."""
    refuse(
        "Bad limits",
        (
            f"{labels[at]}: {OUTAGE_LIMITS[0]} must be above zero"
            for at in variants.branch[limit <= 0]
        ),
    )
    series, unset = _limit_series(topology, labels, OUTAGE_LIMITS[0]), np.isnan(limit)
    if unset.all() and np.isnan(series).all():
        return None
    series = np.where(np.isnan(series) & unset[: len(labels)], intact_series, series)
    return np.where(unset, variants.limit, limit), over_time(series, len(topology.rows))


def _limit_series(topology: Topology, labels: list[Element], limit: str) -> Floats:
    given = {
        Element(element, name): values
        for (element, column), frame in topology.cases.series.items()
        if column == limit
        for name, values in zip(frame.columns, frame.to_numpy(float).T, strict=True)
    }
    refuse(
        "Bad snapshots",
        (f"{b}: {limit} must be above zero" for b in given if given[b].min() <= 0),
    )
    series = np.full((len(topology.rows) if given else 1, len(labels)), np.nan)
    for at, label in enumerate(labels):
        if label in given:
            series[:, at] = given[label][topology.rows] / 100
    return series
