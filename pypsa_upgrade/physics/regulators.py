"""Phase shifters and on-load taps that a free dispatch moves."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats


class Positions(NamedTuple):
    """Those of one variant; of one that shifts continuously, the two ends of its range."""

    attribute: str
    values: Floats  # of that attribute
    ratios: Complexes  # the bus's voltage over that which the variant sees
    is_continuous: bool = False

    def values_at(self, ratios: Complexes) -> Floats:
        if not self.is_continuous:
            return self.values[abs(ratios[:, None] - self.ratios).argmin(axis=1)]
        order = np.argsort(angles := np.angle(self.ratios))
        return np.interp(np.angle(ratios), angles[order], self.values[order])


@dataclass(frozen=True, eq=False)
class Regulator:
    """An ideal transformer at one end of a branch. At a ratio of 1 the branch is as stored."""

    element: tuple[str, Hashable]
    branch: int
    end: int
    positions: dict[int, Positions]  # by variant; any other cannot move

    def ratios(self, variant: int) -> Complexes:
        return self.positions[variant].ratios if variant in self.positions else np.ones(1, complex)

    def nearest(self, variant: int, ratio: complex) -> complex:
        """Of the ratios that it can have."""
        if variant in self.positions and self.positions[variant].is_continuous:
            return np.exp(1j * np.clip(np.angle(ratio), *self.box(variant)[1]))
        return min(self.ratios(variant), key=lambda own: abs(own - ratio))

    def box(self, variant: int) -> Floats:
        """[(magnitude, angle), (lowest, highest)]"""
        parts = abs(ratios := self.ratios(variant)).round(12), np.angle(ratios)
        return np.array([[part.min(), part.max()] for part in parts])


def behind(admittance: Complexes, end: int, ratio: Complexes) -> Complexes:
    """Two-ports [..., 2, 2], as seen through these ratios at one end."""
    scale = np.ones((*np.shape(ratio), 2), complex)
    scale[..., end] = 1 / ratio
    return admittance * scale.conj()[..., :, None] * scale[..., None, :]
