"""The active power that a grid loses in its branches."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.blocks import Blocks
from pypsa_upgrade.physics.compiled.cases import LOST
from pypsa_upgrade.physics.control.foreign import ForeignCircuit
from pypsa_upgrade.physics.grid import INTERNAL_BAND, Grid
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import Cases, Study
from pypsa_upgrade.physics.switchgear import in_series

TAPPED = 4  # no tap doubles a winding's turns, and so none scales an impedance by more than this


def branch_losses(circuit: Circuit, rows: Ints, voltage: Complexes) -> Floats:
    """In MW for each solved snapshot, with the taps where they have come to rest."""
    if isinstance(circuit, ForeignCircuit):
        return np.array([circuit.runs[row].losses for row in rows.tolist()])
    grid, (retapped, admittance) = circuit.grid, circuit.retapped(rows)
    ends = voltage[:, grid.ends]
    lost = _taken(circuit.admittance, ends)
    lost[:, retapped] = _taken(admittance, ends[:, retapped])
    iron = grid.shunt[rows][:, grid.is_star].real * abs(voltage[:, grid.is_star]) ** 2
    total = lost[:, circuit.live & grid.is_lossy].sum(axis=1) + iron.sum(axis=1)
    return np.where(np.isnan(voltage).any(axis=1), np.nan, total)


def _taken(admittance: Complexes, ends: Complexes) -> Floats:
    """What flows into two-ports [..., 2, 2] at both ends together."""
    currents = admittance[..., 0] * ends[..., :1] + admittance[..., 1] * ends[..., 1:]
    return (ends * currents.conj()).real.sum(axis=-1)


def least_losses(grid: Grid) -> float:
    """A bound for every sound plan. It is 0 unless some resistance is negative.

    With the voltage v and current i at one end, a branch takes a |v|^2 + Re(b v conj(i)) + d |i|^2.
    """
    variants, gear = grid.variants, grid.switchgear
    y = in_series(variants.admittance, gear.lead[variants.branch]) if gear else variants.admittance
    lowest = np.linalg.eigvalsh(y + y.conj().swapaxes(1, 2))[:, 0]
    gains = (lowest < -1e-10 * abs(y).max(axis=(1, 2), initial=0)) & grid.is_lossy[variants.branch]
    if not gains.any():
        return 0.0
    y, low, high = y[gains], *INTERNAL_BAND
    voltages = np.tile([[1 + 0j, 0], [0, 0]], (len(y), 1, 1))  # at both ends, by (v, i)
    voltages[:, 1] = np.column_stack([-y[:, 0, 0], np.ones(len(y))]) / y[:, 0, 1, None]
    form = voltages.conj().swapaxes(1, 2) @ y @ voltages
    limit = np.fmax(variants.limit, np.fmax.reduce(grid.limit_series)[variants.branch])
    rated = variants.rating[:, 0] * limit / np.where(grid.apparent[variants.branch], low, 1)
    current = np.fmin(rated[gains], high * abs(y[:, 0]).sum(axis=1))
    a, d = form[:, 0, 0].real.clip(max=0), form[:, 1, 1].real.clip(max=0)
    b = abs(form[:, 0, 1] + form[:, 1, 0].conj())
    return TAPPED * float((a * high**2 - b * high * current + d * current**2).sum())


class Meter:
    """The losses of any plan in some intact cases. It serves one thread."""

    def __init__(self, study: Study, cases: Cases) -> None:
        self.study, self.blocks = study, Blocks(study, cases)
        self._last: tuple[bytes, Floats] | None = None

    def of(self, built: Bools) -> Floats:
        """In MW for each of the study's snapshots: 0 outside the cases, NaN without a solution."""
        if self._last is None or self._last[0] != built.tobytes():
            self._last = built.tobytes(), self._measured(built)
        return self._last[1]

    def _measured(self, built: Bools) -> Floats:
        lost, left = np.zeros(len(self.study.snapshots)), dict(self.blocks.rest)
        for batch in self.blocks:
            outcome, [situation] = batch.solve(built), batch.situations
            rows, own = batch.rows[outcome.cases[:, 0]], outcome.results[:, LOST]
            lost[batch.grid.snapshots[rows]] = own
            if np.isnan(own).any():
                left[situation] = left.get(situation, []) + rows[np.isnan(own)].tolist()
        for _, circuit, rows, voltage in self.study.flows(built, left):
            lost[circuit.grid.snapshots[rows]] = branch_losses(circuit, rows, voltage)
        return lost
