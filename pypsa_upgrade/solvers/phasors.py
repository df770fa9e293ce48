"""Sums of products of two phasors, with their exact derivatives."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints

ONE = -1  # in place of a column: the constant 1
SLOTS = 5
PAIRS = np.array([(a, b) for a in range(SLOTS) for b in range(a + 1)])[1:]  # x is linear


class Phasors(NamedTuple):
    """Term `k` adds `Re(value exp(j (t - t'))) x v^a v'^b` to its `target`."""

    target: Ints
    value: Complexes
    columns: Ints  # [(x, v, v', t, t'), term]
    powers: Ints  # [(a, b), term]

    @staticmethod
    def of(target: Ints, value: ArrayLike, columns: list, powers: list) -> "Phasors":
        """Columns that are left out at the end are `ONE`. Terms of value zero are skipped."""
        padded = [*columns, *[ONE] * (SLOTS - len(columns))]
        target, values, *rest = np.broadcast_arrays(target, value, *padded, *powers)
        terms = Phasors(target, values + 0j, np.array(rest[:SLOTS]), np.array(rest[SLOTS:]))
        return terms.select((values != 0) & (target >= 0))

    @staticmethod
    def join(parts: list["Phasors"]) -> "Phasors":
        return Phasors(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    def select(self, keep: Bools | Ints) -> "Phasors":
        return Phasors(*(field[..., keep] for field in self))


class Derivatives:
    """Of every term at one point, by its five slots."""

    def __init__(self, terms: Phasors, point: Floats) -> None:
        self.powers = terms.powers
        self.x, near, far, t, other = np.append(point, 1.0)[terms.columns]
        self.v = np.array([near, far])
        self.v[self.v == 0] = 1e-30  # so that a derivative may be got by dividing
        factors = np.where(self.powers > 0, self.v, 1)
        for power in range(2, self.powers.max(initial=0) + 1):
            factors *= np.where(self.powers >= power, self.v, 1)
        size, angle = factors[0] * factors[1], t - other
        cos, sin = np.cos(angle) * size, np.sin(angle) * size
        self.level = terms.value.real * cos - terms.value.imag * sin  # at x = 1
        self.turn = -terms.value.real * sin - terms.value.imag * cos  # its slope by t

    def values(self) -> Floats:
        return self.x * self.level

    def first(self) -> Floats:
        """[slot, term]"""
        (a, b), whole, turn = self.powers / self.v, self.x * self.level, self.x * self.turn
        return np.array([self.level, a * whole, b * whole, turn, -turn])

    def second(self, weights: Floats) -> Floats:
        """[pair, term], in the order of `PAIRS`, each term times its weight."""
        (a, b), (aa, bb) = self.powers / self.v, (self.powers - 1) / self.v
        level, turn = self.level * weights, self.turn * weights
        whole, slope = self.x * level, self.x * turn
        a_whole, a_slope, b_slope = a * whole, a * slope, b * slope
        return np.array(
            [
                *(a * level, aa * a_whole),
                *(b * level, b * a_whole, bb * b * whole),
                *(turn, a_slope, b_slope, -whole),
                *(-turn, -a_slope, -b_slope, whole, -whole),
            ]
        )
