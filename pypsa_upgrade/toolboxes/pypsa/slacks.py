"""Which bus `n.pf()` balances each island at, and which islands have nothing to supply."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.errors import listed
from pypsa_upgrade.physics.grid import NO_SLACK, Element, Grid, SlackUnit, sum_at
from pypsa_upgrade.toolboxes.pypsa.components import PORTED, UNITS, series

logger = logging.getLogger(__name__)


def ranks(n: pypsa.Network, grid: Grid, buses: pd.Index, free: bool) -> Ints:
    """`n.pf()` takes each island's first Slack generator, or else its first generator."""
    island, _ = grid.islands(grid.closed_today)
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


def units(n: pypsa.Network, rank: Ints, buses: pd.Index, snapshots: pd.Index) -> list[SlackUnit]:
    """One without a `p_nom` has no rating."""
    table = n.c.generators.static
    there = table[table.bus.isin(buses[rank != NO_SLACK])]
    there = pd.concat([there[there.control == "Slack"], there]).drop_duplicates("bus")
    at = table.index.get_indexer(there.index)
    given, most = (series(n, "Generator", key, snapshots)[:, at].T for key in ("p_set", "p_max_pu"))
    size = np.fmax(there.p_nom, there.p_nom_opt * there.p_nom_extendable).to_numpy(float)
    size = (size * there.sign.abs().to_numpy())[:, None]
    rated = np.broadcast_to((size > 0) & (size < np.inf), most.shape)
    high = np.multiply(most, size, out=np.full(most.shape, np.inf), where=rated)
    given = np.nan_to_num(given) * (there.sign * there.active).to_numpy(float)[:, None]
    rows = zip(there.bus.items(), given, np.where(rated, -size, -np.inf), high, strict=True)
    return [SlackUnit(Element("Generator", u), buses.get_loc(bus), *own) for (u, bus), *own in rows]


def _islands_without_generator(
    n: pypsa.Network, grid: Grid, buses: pd.Index, island: Ints, free: bool
) -> Ints:
    """Those that links or storage can feed; `n.pf()` would balance any at its first bus."""
    reached = np.unique(island[_with_active(n, [*UNITS[1:], *PORTED], buses)])
    if free:
        return reached
    covered: Any = (sum_at(grid.power.real, island, island.max(initial=0) + 1) <= 1e-9).all(axis=0)
    return reached[covered[reached]]


def stranded_buses(n: pypsa.Network, grid: Grid, buses: pd.Index, snapshots: pd.Index) -> Bools:
    """The islands with units, but no load, link or generator that could take their power."""
    island = grid.islands(grid.closed_today)[0][: len(buses)]  # new buses come after these
    generators = n.c.generators.static
    takes = (generators.sign < 0) | (series(n, "Generator", "p_min_pu", snapshots) < 0).any(axis=0)
    taken = _with_active(n, ["Load", *PORTED], buses) | buses.isin(
        generators.bus[generators.active & takes]
    )
    with_units = np.isin(island, island[_with_active(n, UNITS, buses)])
    return with_units & ~np.isin(island, island[taken]) & taken.any()


def _with_active(n: pypsa.Network, components: list[str], buses: pd.Index) -> Bools:
    tables = [n.c[component].static for component in components]
    ports = [t[column][t.active] for t in tables for column in t.filter(regex=r"^bus\d*$")]
    return buses.isin(pd.concat(ports))
