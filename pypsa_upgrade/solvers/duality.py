"""Bounds that rest on weak duality, and not on a solver's word (Neumaier and Shcherbina)."""

import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Floats

NOISE = 1e-7  # of the terms that cancel in a reduced cost


def dual_bound(
    cost: Floats,
    matrix: sparse.csr_array,
    sides: tuple[Floats, Floats],
    box: tuple[Floats, Floats],
    prices: Floats,
) -> float:
    """A lower bound on `cost @ x` over the rows and the box, for any prices on the rows.

    With a cost of zero, a bound above zero proves that there is no such `x`. A reduced cost
    within rounding of zero counts as zero on a column without a bound.
    """
    side = np.where(prices > 0, *sides)
    prices = np.where(np.isfinite(side), prices, 0)
    reduced, size = cost - prices @ matrix, np.abs(cost) + np.abs(prices) @ abs(matrix)
    corner = np.where(reduced > 0, *box)
    noise = np.abs(reduced) <= NOISE * (size + 1e-3 * size.max(initial=0))
    corner = np.where(noise & np.isinf(corner), 0, corner)
    terms = np.concatenate([prices * np.where(prices != 0, side, 0), reduced * corner])
    return float(terms.sum() - 1e-13 * np.abs(terms).sum())
