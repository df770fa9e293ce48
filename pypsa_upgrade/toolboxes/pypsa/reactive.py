"""The reactive limits of PyPSA's generators: the added attributes `q_min` and `q_max`, in Mvar."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.physics.grid import NO_SLACK, Grid, sum_at
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.toolboxes.pypsa.components import series

logger = logging.getLogger(__name__)


def limits(n: pypsa.Network, snapshots: pd.Index) -> tuple[Floats, Floats]:
    """[snapshot, generator]; infinite where there is none. A series overrides the column."""
    low, high = (_limit(n, name, snapshots) for name in ("q_min", "q_max"))
    crossed = n.c.generators.static.index[(low > high).any(axis=0)]
    refuse("Bad limits", (f"Generator {name}: q_min is above q_max" for name in crossed))
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _limit(n: pypsa.Network, name: str, snapshots: pd.Index) -> Floats:
    table, varying = n.c.generators.static, n.c.generators.dynamic.get(name, pd.DataFrame())
    static = table.reindex(columns=[name]).T
    if varying.columns.empty:
        return np.broadcast_to(_numbers(static, name), (len(snapshots), len(table)))
    own = _numbers(varying.reindex(snapshots, columns=table.index), name)
    return np.where(np.isnan(own), _numbers(static, name), own)


def _numbers(cells: pd.DataFrame, name: str) -> Floats:
    flat = pd.Series(cells.to_numpy(object).ravel())
    numbers = pd.to_numeric(flat, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = (np.isnan(numbers) & flat.notna() & (flat != "")).to_numpy().reshape(cells.shape)
    names = cells.columns[bad.any(axis=0)]
    refuse("Bad limits", (f"Generator {unit}: {name} is no number" for unit in names))
    return numbers.reshape(cells.shape)


def with_limits(n: pypsa.Network, grid: Grid, buses: pd.Index, snapshots: pd.Index) -> Grid:
    """For fixed dispatch. `n.pf()` holds a voltage whatever it takes, so that must be within them.

    The generators that hold a bus's voltage add up.
    """
    table, (low, high) = n.c.generators.static, limits(n, snapshots)
    if not (np.isfinite(low) | np.isfinite(high)).any():
        return grid
    node, active = buses.get_indexer(table.bus), table.active.to_numpy(bool)
    implied = table.bus.isin(buses[(grid.slack_rank != NO_SLACK) & ~grid.holds_voltage])
    holding = table.control.isin(["PV", "Slack"]) | (implied & ~table.bus.duplicated())
    holds = holding.to_numpy() & (node >= 0)
    q_set = np.nan_to_num(series(n, "Generator", "q_set", snapshots)) * active
    beyond = (np.maximum(low - q_set, q_set - high) > TOLERANCE).any(axis=0)
    refuse(
        "Bad limits",
        (
            f"Generator {name}: n.pf() keeps its q_set, which is not within q_min and q_max"
            for name in table.index[beyond & active & ~holds & (node >= 0)]
        ),
    )
    low, high, given = (sum_at(v[:, holds], node[holds], len(buses)) for v in (low, high, q_set))
    held = np.isin(np.arange(len(buses)), node[holds])
    room = np.where(held, low - given, -np.inf), np.where(held, high - given, np.inf)
    return replace(grid, reactive_range=room, power_without_units=grid.power + 1j * given)


def output_range(
    n: pypsa.Network, units: pd.DataFrame, slacks: pd.DataFrame, node: Ints, grids: list[Grid]
) -> tuple[Floats, Floats]:
    """For free dispatch: of these generators while they run, [snapshot, unit].

    That of a committable one is finite, so that its status can scale it.
    """
    own, snapshots = n.c.generators.static.index.isin(units.index), slacks.index
    low, high = (side[:, own] for side in limits(n, snapshots))
    unset = np.isinf(low) & np.isinf(high)
    notes = {
        "has no q_min or q_max: as in n.pf(), a slack or PV generator gives any reactive power and "
        "a PQ generator keeps its q_set": unset.any(axis=0),
        "is extendable, but has the same q_min and q_max at any size, even at none": (
            units.p_nom_extendable & ~unset.all(axis=0)
        ),
    }
    for note, mask in notes.items():
        if mask.any():
            logger.warning("Generator %s %s.", listed(units.index[mask]), note)
    held = unset & (units.control == "PQ").to_numpy() & ~slacks.to_numpy()
    q_set = np.nan_to_num(series(n, "Generator", "q_set", snapshots)[:, own])
    low, high = np.where(held, q_set, low), np.where(held, q_set, high)
    if not (committable := units.committable.to_numpy(bool)).any():
        return low, high
    sign = np.abs(units.sign.to_numpy(float))
    sizes = np.nan_to_num(np.abs([low, high]), posinf=0).max(axis=(0, 1)) * sign
    reach = np.max(list(map(_reach, grids)), axis=0) + np.bincount(node, sizes, grids[0].n_nodes)
    most = np.where(committable, reach[node] / np.where(sign > 0, sign, 1), np.inf)
    low, high = np.maximum(low, -most), np.minimum(high, most)
    modular = committable & (units.p_nom_mod > 0).to_numpy()  # its status counts modules
    return np.where(modular, low.clip(max=0), low), np.where(modular, high.clip(min=0), high)


def _reach(grid: Grid) -> Floats:
    """More Mvar than each node's branches and demand can take in any plan that holds."""
    variants, volts = grid.variants, max(grid.v_max.max(), 1.0)
    share = np.fmax(variants.limit, np.fmax.reduce(grid.limit_series)[variants.branch])
    driven = np.abs(variants.admittance).sum(axis=2) * volts**2
    carried = np.minimum(driven, variants.rating * share[:, None] * volts)
    total = np.bincount(grid.ends[variants.branch].ravel(), carried.ravel(), grid.n_nodes)
    total = total + (abs(grid.power) + abs(grid.shunt) * volts**2).max(axis=0)
    if devices := grid.devices:
        added = (abs(devices.power) + abs(devices.shunt) * volts**2).max(axis=0)
        total += np.bincount(devices.node, added, grid.n_nodes)
    return 1.01 * total


def held_by_inactive(n: pypsa.Network, buses: pd.Index, grids: list[Grid]) -> pd.Index:
    """The buses at which `n.pf()` holds the voltage, although no generator there is active."""
    units = n.c.generators.static
    held = np.any([grid.holds_voltage for grid in grids], axis=0)[: len(buses)]
    return buses[held & ~buses.isin(units.bus[units.active])]
