"""Regulators in polar form. A branch behind one ends on a further voltage of the case."""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.physics.regulators import Positions
from pypsa_upgrade.polar.blend import Blend
from pypsa_upgrade.solvers.phasors import ONE
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms


class Tap(NamedTuple):
    """One that is still to be put in one of its positions."""

    columns: Ints  # of its ratio's magnitude and angle
    ratios: Complexes

    def distances(self, values: Floats) -> Floats:
        return abs(self.ratios - ratios_in(values, self.columns))

    def at(self, position: int) -> dict[int, float]:
        parts = abs(self.ratios[position]).round(12), np.angle(self.ratios[position])
        return dict(zip(self.columns.tolist(), parts, strict=True))


def ratios_in(values: Floats, columns: Ints) -> Complexes:
    return values[columns[..., 0]] * np.exp(1j * values[columns[..., 1]])


def define_ratios(program: Program, blend: Blend) -> tuple[Ints, list[Tap]]:
    """The columns [regulator, (magnitude, angle)], within the blend of its variants' ranges."""
    regulators, taps = blend.nodes.grid.regulators, []
    columns = np.zeros((len(regulators), 2), int)
    for ratio, own in zip(columns, regulators, strict=True):
        members = np.flatnonzero(blend.branch == own.branch)
        variants = blend.variants[members].tolist()
        boxes = np.array([own.box(variant) for variant in variants] or [own.box(-1)])
        ratio[:] = program.add_columns(boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0))
        if (boxes != boxes[0]).any():  # today's variant comes first
            change = (boxes[1:] - boxes[0]).transpose(2, 1, 0)
            low, high = (
                Terms.of(ratio) - Terms.of(blend.share[None, members[1:]], c) for c in change
            )
            moves = np.ptp(boxes, axis=(0, 2)) > 0
            program.add("Regulator-range", low[moves], lower=boxes[0, moves, 0])
            program.add("Regulator-range", high[moves], upper=boxes[0, moves, 1])
        elif (
            variants
            and (positions := own.positions.get(variants[0]))
            and not positions.is_continuous
        ):
            _define_band(program, ratio, positions)
            taps += [Tap(ratio, positions.ratios)] * (blend.only is not None)
    return columns, taps


def _define_band(program: Program, ratio: Ints, positions: Positions) -> None:
    """Where a tap moves both magnitude and angle, its positions lie near a line."""
    parts = np.column_stack([abs(positions.ratios), np.angle(positions.ratios)])
    if (np.ptp(parts, axis=0) > 1e-9).all():
        normal = (parts[-1] - parts[0])[::-1] * [1, -1]
        offsets = parts @ normal
        program.add(
            "Regulator-curve",
            Terms.of(ratio[None], normal),
            offsets.min() - 1e-9,
            offsets.max() + 1e-9,
        )


def define_inner(
    program: Program, blend: Blend, ratios: Ints, v: Ints, t: Ints
) -> tuple[Ints, Ints]:
    """The columns of the nodes' voltages, followed by those behind the regulators."""
    if not len(ratios):
        return v, t
    at, count = blend.regulated_nodes, len(ratios)
    magnitude = program.add_columns(np.zeros(count), np.inf)
    angle = program.add_columns(np.full(count, -np.inf), np.inf)
    program.add("Regulator-ratio", Terms.of(magnitude, times=ratios[:, 0]) - Terms.of(v[at]), 0, 0)
    program.add(
        "Regulator-shift", Terms.of(np.column_stack([angle, ratios[:, 1], t[at]]), [1, 1, -1]), 0, 0
    )
    return np.append(v, magnitude), np.append(t, angle)


def magnitudes_at(blend: Blend, ratios: Ints, end: int) -> Ints:
    """For each variant, the column of the ratio at this end; ONE without a regulator."""
    return np.append(np.full(blend.nodes.grid.n_nodes, ONE), ratios[:, 0])[blend.ends[:, end]]
