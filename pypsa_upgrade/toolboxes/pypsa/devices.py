"""Options of PyPSA's components at a bus that cannot be planned."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.physics.grid import Grid, sum_at
from pypsa_upgrade.toolboxes.base import TWO_VOLTAGES
from pypsa_upgrade.toolboxes.editing import KEYS, changing, meeting
from pypsa_upgrade.toolboxes.pypsa.components import series
from pypsa_upgrade.toolboxes.pypsa.reader import electrical_buses


def faults(
    n: pypsa.Network, options: pd.DataFrame, node: Ints, free: bool
) -> Iterator[tuple[Bools, str]]:
    def sets(component: str, *columns: str) -> Bools:
        return changing(options, component, n.c[component].static, columns)

    holding = sets("Generator", "control")
    yield meeting(options, node, holding, holding), TWO_VOLTAGES
    if free:
        attributes = options.columns.drop(KEYS)
        yield sets("Load", *attributes) & (node < 0), "its bus is no part of the AC grid"


def with_loads(n: pypsa.Network, grid: Grid, snapshots: pd.Index) -> Grid:
    """To compare options. A free dispatch keeps the loads in its own model, as they are today."""
    loads, buses = n.c.loads.static, electrical_buses(n)
    drawn = -series(n, "Load", "p_set", snapshots) * (loads.sign * loads.active).to_numpy(float)
    at = buses.get_indexer(loads.bus)
    return replace(grid, power=grid.power + sum_at(drawn[:, at >= 0], at[at >= 0], len(buses)))
