"""Where a dispatch puts the phase shifters and taps, as tables of set points."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.problem.dispatch import Series


def position_tables(grids: Iterable[Grid], built: Bools, snapshots: pd.Index) -> Series:
    """NaN in a period in which one does not move."""
    found: dict[tuple[str, str], dict[Hashable, Floats]] = {}
    for grid in grids:
        for own, ratios in zip(
            grid.regulators, [] if grid.ratios is None else grid.ratios.T, strict=False
        ):
            if positions := own.positions.get(grid.chosen(built)[own.branch]):
                component, name = own.element
                columns = found.setdefault((component, positions.attribute), {})
                values = columns.setdefault(name, np.full(len(snapshots), np.nan))
                values[grid.snapshots] = positions.values_at(ratios)
    return {key: pd.DataFrame(columns, snapshots) for key, columns in found.items()}
