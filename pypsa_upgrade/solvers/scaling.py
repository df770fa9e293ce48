"""Prices of any size, brought to where a solver's absolute tolerances do no harm."""

from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.solvers.program import Program, Rows

COMFORTABLE = (10.0, 1e6)  # an objective of this size is left as it is
DEAREST = 1e9  # a scaled price is cut to this, which only relaxes the program
BLUR = 1e-4  # what a solver may have lost of a scaled objective below 1


def scaled_knapsacks(program: Program, rows: Rows) -> Rows:
    """The same choices, with each row of binaries alone, such as a budget, scaled to about 1."""
    terms = rows.terms
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    pure = np.bincount(terms.row, ~binary[terms.first], terms.size) == 0
    budget = pure & (np.bincount(terms.row, terms.value < 0, terms.size) == 0)
    budget &= np.isinf(rows.lower) & (rows.upper >= 0)
    # Whatever overruns a budget on its own may as well do so by a factor of two.
    most = np.where(budget, np.where(rows.upper > 0, 2 * rows.upper, 1), np.inf)[terms.row]
    forbidden = (budget & (rows.upper == 0))[terms.row] & (terms.value > 0)
    terms = replace(terms, value=np.where(forbidden, most, np.minimum(terms.value, most)))
    largest = np.zeros(terms.size)
    np.maximum.at(largest, terms.row, np.abs(terms.value))
    factor = 2.0 ** -np.round(np.log2(np.where(pure & (largest > 0), largest, 1)))  # exact
    return rows._replace(terms=terms * factor, lower=rows.lower * factor, upper=rows.upper * factor)


class ObjectiveScale:
    """The objective in units that suit the cutoff or, without one, the median price."""

    def __init__(self, program: Program, cutoff: float = np.inf) -> None:
        self.constant, self.cutoff = program.constant, cutoff
        size = abs(cutoff - program.constant)
        if not 0 < size < np.inf:
            prices = np.abs(program.cost[(program.cost != 0) & (program.lower < program.upper)])
            size = float(np.quantile(prices, 0.5, method="lower")) if len(prices) else 1e3
        comfortable = COMFORTABLE[0] <= size <= COMFORTABLE[1]
        self.unit = 1.0 if comfortable else 2.0 ** round(np.log2(size / 1e3))

    def cost(self, program: Program) -> Floats:
        cost = program.cost / self.unit
        return np.where(program.lower >= 0, np.minimum(cost, DEAREST), cost)

    def scaled(self, program: Program) -> Program:
        """A copy, in which a binary that alone costs more than the cutoff is off."""
        scaled = program.copy()
        binary = program.integer & (program.lower == 0) & (program.upper == 1)
        scaled.upper[binary & (program.cost > 2 * abs(self.cutoff - program.least_cost))] = 0
        scaled.cost = self.cost(scaled) * ((scaled.lower != 0) | (scaled.upper != 0))
        scaled.constant = program.constant / self.unit
        return scaled

    def bound(self, scaled: float) -> float:
        """A solver's bound in the program's own units."""
        bound = scaled * self.unit
        return bound - BLUR * self.unit * (abs(bound - self.constant) < self.unit)
