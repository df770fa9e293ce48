"""What a network model shows of itself to the rows that all models share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.solvers.terms import Terms


class Case(NamedTuple):
    """One snapshot of one situation in a model, and how its columns and rows are named."""

    row: int
    square: Terms  # each node's squared voltage
    drawn: Terms  # the complex power that the branches draw at each node
    lost: Callable[[], Terms]  # the active power that all lossy branches take
    intact_square: Terms | None  # the same snapshot without the outage, under free dispatch
    closed: Callable[[], tuple[Terms, Floats]]  # terms and a constant: 1 for a closed branch
    columns: Callable[[str, Ints, Floats, Floats, bool], Ints]  # name, nodes, bounds, integer
    rows: Callable[[str, Ints, Terms, Floats | float, Floats | float], None]
    magnitudes: tuple[Floats, Floats] | None = None  # proven ranges, narrower than the bands
    leeway: Callable[[int], Terms] | None = None  # so many priced excesses of a squared voltage

    def many_columns(
        self, name: str, nodes: Ints, low: Floats, high: Floats, whole: bool = False
    ) -> Ints:
        """Columns are named by node, so a node's second one gets another name."""
        columns, turn = np.zeros(len(nodes), int), pd.Series(nodes).groupby(nodes).cumcount()
        for number in np.unique(turn):
            own = (turn == number).to_numpy()
            columns[own] = self.columns(f"{name}{number}", nodes[own], low[own], high[own], whole)
        return columns
