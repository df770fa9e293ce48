"""Vectors of sparse linear and quadratic expressions."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pypsa_upgrade.arrays import Floats, Ints

LINEAR = -1


@dataclass(frozen=True, eq=False)
class Terms:
    """Expression `row` holds `value * x[first] * x[second]`, or `value * x[first]` if LINEAR.

    Values may be complex on the way to a real row.
    """

    size: int
    row: Ints
    first: Ints
    second: Ints
    value: Floats

    __array_ufunc__ = None  # so that `array * terms` comes here

    @staticmethod
    def of(columns: Ints, values: ArrayLike = 1.0, times: Ints | int = LINEAR) -> "Terms":
        """One expression a row of `columns`, summed over any further axis; -1 is skipped."""
        first, value, second = np.broadcast_arrays(columns, values, times)
        used = (first >= 0) & (value != 0)
        return Terms(len(first), np.nonzero(used)[0], first[used], second[used], value[used] * 1.0)

    @staticmethod
    def of_matrix(matrix: sparse.sparray) -> "Terms":
        entries = matrix.tocoo()
        linear = np.full(entries.nnz, LINEAR)
        return Terms(entries.shape[0], entries.row, entries.col, linear, entries.data)

    @staticmethod
    def stack(*parts: "Terms") -> "Terms":
        offsets = np.cumsum([0, *(part.size for part in parts)])
        return Terms(
            int(offsets[-1]),
            np.concatenate([part.row + at for part, at in zip(parts, offsets, strict=False)]),
            *(np.concatenate([getattr(p, f) for p in parts]) for f in ("first", "second", "value")),
        )

    def __add__(self, other: "Terms") -> "Terms":
        assert self.size == other.size
        both = Terms.stack(self, other)
        return replace(both, size=self.size, row=np.concatenate([self.row, other.row]))

    def __sub__(self, other: "Terms") -> "Terms":
        return self + other * -1

    def __mul__(self, factors: ArrayLike) -> "Terms":
        return replace(self, value=self.value * np.broadcast_to(factors, self.size)[self.row])

    __rmul__ = __mul__

    def __getitem__(self, rows: Ints) -> "Terms":
        count = len(self.row)
        by_row = sparse.csr_array(
            (np.ones(count), (self.row, np.arange(count))), (self.size, count)
        )
        picked = by_row[np.arange(self.size)[rows]]
        at, row = picked.indices, np.repeat(np.arange(picked.shape[0]), np.diff(picked.indptr))
        return Terms(picked.shape[0], row, self.first[at], self.second[at], self.value[at])

    def into(self, rows: Ints, size: int) -> "Terms":
        """Each expression added to its row of a new vector."""
        return replace(self, size=size, row=rows[self.row])

    @property
    def real(self) -> "Terms":
        return replace(self, value=self.value.real)

    @property
    def imag(self) -> "Terms":
        return replace(self, value=self.value.imag)

    def conj(self) -> "Terms":
        return replace(self, value=self.value.conj())

    def at(self, x: Floats) -> Floats:
        products = self.value * x[self.first] * np.where(self.second == LINEAR, 1, x[self.second])
        return np.bincount(self.row, products, self.size)

    def linear(self, width: int) -> sparse.csr_array:
        keep = (self.second == LINEAR) & (self.value != 0)
        entries = self.value[keep], (self.row[keep], self.first[keep])
        return sparse.csr_array(entries, shape=(self.size, width))

    def quadratic(self, width: int) -> sparse.csr_array:
        """A row an expression; the product of x[i] and x[j], i <= j, is column i * width + j."""
        keep = (self.second != LINEAR) & (self.value != 0)
        first, second = self.first[keep].astype(np.int64), self.second[keep].astype(np.int64)
        pair = np.minimum(first, second) * width + np.maximum(first, second)
        return sparse.csr_array((self.value[keep], (self.row[keep], pair)), (self.size, width**2))


def cross_product(first: Ints, second: Ints) -> Terms:
    """V conj(V') for voltages given as columns [..., (real, imaginary)]."""
    return Terms.of(first[:, [0, 1, 1, 0]], [1, 1, 1j, -1j], times=second[:, [0, 1, 0, 1]])
