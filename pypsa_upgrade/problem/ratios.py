"""A regulator's ratio in rectangular form, for the exact models."""

from collections.abc import Callable

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.physics.regulators import Regulator
from pypsa_upgrade.solvers.terms import Terms

Columns = Callable[[str, Floats, Floats, bool], Ints]  # name, bounds, integer
Equations = Callable[[str, Terms, Floats | float, Floats | float], None]


def ratio_ranges(grid: Grid) -> Floats:
    """Of the bus's voltage over that which a variant sees, [variant, end, (lowest, highest)]."""
    ranges = np.ones((len(grid.variants.branch), 2, 2))
    for own in grid.regulators:
        boxes = [own.box(variant)[0] for variant in own.positions]
        ranges[grid.variants.branch == own.branch, own.end] = (
            min(1, np.min(boxes)),
            max(1, np.max(boxes)),
        )
    return ranges


def define_ratio(
    regulator: Regulator, shares: dict[int, tuple[Terms, float]], columns: Columns, rows: Equations
) -> Ints:
    """The columns (real, imaginary). `shares` has, by variant, what is 1 while that is in use."""
    most = np.full(2, max(abs(regulator.ratios(variant)).max() for variant in shares))
    ratio = columns("ratio", -most, most, False)
    rest, constant = Terms.of(ratio[None], [1, 1j]), 0.0
    for variant, (share, always) in shares.items():
        if (own := regulator.positions.get(variant)) is None:
            rest, constant = rest - share, constant + always
        elif own.is_continuous:  # on the unit circle, and beyond the chord between its two ends
            at, (low, high) = (
                columns(f"turn{variant}", -np.ones(2), np.ones(2), False),
                np.angle(own.ratios),
            )
            turn = Terms.of(at[None], [1, 1j])
            rows("turn", Terms.of(at[None], times=at[None]) - share, always, always)
            middle, chord = np.exp(-0.5j * (low + high)), np.cos((high - low) / 2)
            rows("turn_range", (turn * middle).real - share * chord, always * chord, np.inf)
            rest -= turn
        else:
            at = columns(
                f"position{variant}", np.zeros(len(own.ratios)), np.ones(len(own.ratios)), True
            )
            rows("one_position", Terms.of(at[None]) - share, always, always)
            rest -= Terms.of(at[None], own.ratios[None])
    sides = np.array([constant, 0.0])
    rows("ratio", Terms.stack(rest.real, rest.imag), sides, sides)
    return ratio


def define_inner(ratio: Ints, bus: Ints, most: float, columns: Columns, rows: Equations) -> Ints:
    """The voltage behind a regulator: that of its bus is the ratio times this."""
    inner = columns("inner", np.full(2, -most), np.full(2, most), False)
    product = Terms.of(ratio[None, [0, 1, 0, 1]], [1, -1, 1j, 1j], times=inner[None, [0, 1, 1, 0]])
    error = product - Terms.of(bus[None], [1, 1j])
    rows("inner", Terms.stack(error.real, error.imag), 0.0, 0.0)
    return inner
