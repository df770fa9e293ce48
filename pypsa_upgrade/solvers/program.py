"""A mixed-integer program with quadratic rows, as arrays that any solver can take."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.solvers.terms import LINEAR, Terms

ROUNDING = 1e-12  # of a row's terms


class Rows(NamedTuple):
    name: str
    terms: Terms
    lower: Floats
    upper: Floats
    labels: Sequence[str] | None = None

    @property
    def is_linear(self) -> bool:
        return bool((self.terms.second == LINEAR).all())

    def select(self, keep: Bools) -> "Rows":
        labels = self.labels and [self.labels[at] for at in np.flatnonzero(keep).tolist()]
        return Rows(self.name, self.terms[keep], self.lower[keep], self.upper[keep], labels)


def stacked(name: str, blocks: list[Rows]) -> Rows:
    lower, upper = (
        np.concatenate(sides) for sides in zip(*((b.lower, b.upper) for b in blocks), strict=True)
    )
    return Rows(name, Terms.stack(*(block.terms for block in blocks)), lower, upper)


class Program:
    """Minimise `cost @ x + constant` within bounds on the columns and on the rows."""

    def __init__(self) -> None:
        self.lower, self.upper, self.cost = np.zeros(0), np.zeros(0), np.zeros(0)
        self.integer = np.zeros(0, bool)
        self.constant = 0.0
        self.blocks: list[Rows] = []

    @property
    def width(self) -> int:
        return len(self.cost)

    @property
    def least_cost(self) -> float:
        """What the bounds on the columns alone allow."""
        priced = np.flatnonzero(self.cost)
        cheapest = np.where(self.cost > 0, self.lower, self.upper)[priced]
        return float(self.cost[priced] @ cheapest + self.constant)

    def value(self, solution: Floats) -> float:
        """The objective; further columns of the solution are passed over."""
        return float(self.cost @ solution[: self.width] + self.constant)

    def copy(self) -> "Program":
        other = copy.copy(self)
        for name in ("lower", "upper", "cost", "integer", "blocks"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def add_columns(
        self, lower: ArrayLike, upper: ArrayLike, integer: bool = False, cost: ArrayLike = 0.0
    ) -> Ints:
        """New columns in the shape of their bounds."""
        low, high, price = np.broadcast_arrays(lower, upper, cost)
        columns = self.width + np.arange(low.size).reshape(low.shape)
        self.lower, self.upper = np.append(self.lower, low), np.append(self.upper, high)
        self.cost = np.append(self.cost, price)
        self.integer = np.append(self.integer, np.full(low.size, integer))
        return columns

    def add(
        self,
        name: str,
        terms: Terms,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        labels: Sequence[str] | None = None,
    ) -> None:
        """Rows `lower <= terms <= upper`; those without a finite side are left out."""
        low, high = (np.broadcast_to(side, terms.size).astype(float) for side in (lower, upper))
        if (
            low > high
        ).any():  # solvers reject crossed sides, where they should prove infeasibility
            self.add(f"{name}_lower", terms, lower=low, labels=labels)
            self.add(f"{name}_upper", terms, upper=high, labels=labels)
            return
        rows, binding = Rows(name, terms, low, high, labels), (low > -np.inf) | (high < np.inf)
        if binding.any():
            self.blocks.append(rows if binding.all() else rows.select(binding))

    def add_scaled(
        self, name: str, terms: Terms, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> None:
        """As `add`, with each row divided by its largest coefficient."""
        largest = np.zeros(terms.size)
        np.maximum.at(largest, terms.row, np.abs(terms.value))
        factor = 1 / np.where(largest > 0, largest, 1)
        self.add(name, terms * factor, np.multiply(lower, factor), np.multiply(upper, factor))

    def fix(self, columns: Ints, values: ArrayLike) -> None:
        self.lower[columns] = self.upper[columns] = values

    def allows(self, columns: Ints) -> Bools:
        """Whether each of these binaries may be 1."""
        return self.upper[columns] > 0

    def forbid(self, columns: Ints) -> None:
        self.upper[columns] = 0

    def rows(self, linear: bool = False) -> Rows:
        """Every row in one block; with `linear`, a relaxation without the quadratic blocks."""
        blocks = [block for block in self.blocks if block.is_linear or not linear]
        blocks = blocks or [Rows("", Terms.of(np.zeros(0, int)), np.zeros(0), np.zeros(0))]
        return stacked("", blocks)

    def implied_bounds(self, rounds: int = 4, widened: bool = False) -> tuple[Floats, Floats]:
        """Column bounds tightened by what each linear row allows.

        They are `widened` for rows of a relaxation, where a tiny coefficient would magnify the
        rounding into a false bound.
        """
        rows = self.rows(linear=True)
        matrix = rows.terms.linear(self.width).tocoo()
        matrix.eliminate_zeros()
        row, column, value = matrix.row, matrix.col, matrix.data
        lower, upper = self.lower.copy(), self.upper.copy()
        for _ in range(rounds):
            for signed, side in ((value, rows.upper), (-value, -rows.lower)):
                least = signed * np.where(signed > 0, lower[column], upper[column])
                endless = np.isinf(least)
                finite = np.where(endless, 0, least)
                others = np.bincount(row, finite, len(side))[row] - finite
                others[np.bincount(row, endless, len(side))[row] > endless] = -np.inf
                rounding = ROUNDING * np.bincount(row, abs(finite) + abs(value), len(side))[row]
                reach = (side[row] + widened * rounding - others) / signed
                np.minimum.at(upper, column[signed > 0], reach[signed > 0])
                np.maximum.at(lower, column[signed < 0], reach[signed < 0])
        return lower, np.maximum(lower, upper)
