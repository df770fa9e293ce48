"""The reactive limits of PyPSA's generators: the added attributes `q_min` and `q_max`, in Mvar."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.errors import refuse
from pypsa_upgrade.physics.grid import NO_SLACK, Grid, sum_at
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.toolboxes.pypsa.components import series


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
