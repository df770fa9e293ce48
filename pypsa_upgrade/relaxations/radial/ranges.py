"""Interval arithmetic on arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints


@dataclass(frozen=True)
class Range:
    middle: Floats
    radius: Floats

    @staticmethod
    def between(low: Floats, high: Floats) -> "Range":
        return Range((low + high) / 2, np.abs(high - low) / 2)

    @staticmethod
    def exactly(value: Floats) -> "Range":
        return Range(value, np.zeros_like(value))

    def __getitem__(self, index: Any) -> "Range":
        return Range(self.middle[index], self.radius[index])

    def __setitem__(self, index: Any, other: "Range") -> None:
        self.middle[index], self.radius[index] = other.middle, other.radius

    def __add__(self, other: "Range") -> "Range":
        return Range(self.middle + other.middle, self.radius + other.radius)

    def __neg__(self) -> "Range":
        return Range(-self.middle, self.radius)

    def __mul__(self, other: "Range") -> "Range":
        spread = self.radius * (np.abs(other.middle) + other.radius)
        return Range(self.middle * other.middle, np.abs(self.middle) * other.radius + spread)

    def sum(self, axis: int) -> "Range":
        return Range(self.middle.sum(axis), self.radius.sum(axis))

    def add_at(self, index: Ints, other: "Range") -> None:
        np.add.at(self.middle, index, other.middle)
        np.add.at(self.radius, index, other.radius)

    def inverse(self) -> "Range":
        """NaN where the range holds zero."""
        low = np.where(np.abs(self.middle) > self.radius, self.middle - self.radius, np.nan)
        return Range.between(1 / low, 1 / (self.middle + self.radius))
