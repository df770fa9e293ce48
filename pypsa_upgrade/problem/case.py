"""What a network model shows of itself to the rows that all models share."""

from collections.abc import Callable
from typing import NamedTuple

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.solvers.terms import Terms


class Case(NamedTuple):
    """One snapshot of one situation in a model, and how its columns and rows are named."""

    row: int
    square: Terms  # each node's squared voltage
    drawn: Terms  # the complex power that the branches draw at each node
    intact_square: Terms | None  # the same snapshot without the outage, under free dispatch
    closed: Callable[[], tuple[Terms, Floats]]  # terms and a constant: 1 for a closed branch
    columns: Callable[[str, Ints, Floats, Floats, bool], Ints]  # name, nodes, bounds, integer
    rows: Callable[[str, Ints, Terms, Floats | float, Floats | float], None]
