"""What moves under free dispatch, as the network models see it."""

from abc import ABC, abstractmethod
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_upgrade.arrays import Bools, Floats, Ints

Series = dict[tuple[str, str], pd.DataFrame]  # (component, attribute): [snapshot, element]


class Dispatch(ABC):
    """A linopy model of the units and their cost, which lacks only the grid."""

    model: linopy.Model
    constant: float = 0.0  # of the objective, which linopy cannot hold
    p: Ints  # [snapshot, bus]: the label of the supply that moves; -1 where there is none
    q: Ints
    moves_voltage: Bools  # per bus: a set point held here may move

    @abstractmethod
    def set_points(self, solution: Floats, voltage: Floats) -> Series:
        """The set points with which a power flow gives this solution and these bus voltages."""

    def capacities(self, solution: Floats) -> list[tuple[str, str, str, float]]:
        """Component, name, attribute and value of every capacity that was optimised."""
        return []


def values_of(labels: xr.DataArray, solution: Floats) -> Any:
    """A variable's values as a Series or a DataFrame; NaN where it is masked."""
    return labels.copy(data=np.where(labels >= 0, solution[labels], np.nan)).to_pandas()
