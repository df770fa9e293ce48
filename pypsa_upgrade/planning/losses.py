"""The active power that a grid loses in its branches."""

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.physics.control.foreign import ForeignCircuit
from pypsa_upgrade.physics.powerflow import Circuit

EQUIVALENT = "xward"  # what its inner impedance takes is demand
STAR = "trafo3w"  # its iron losses may be a shunt at its star point


def branch_losses(circuit: Circuit, rows: Ints, voltage: Complexes) -> Floats:
    """In MW for each solved snapshot, with the taps where they have come to rest."""
    if isinstance(circuit, ForeignCircuit):
        return np.array([circuit.runs[row].losses for row in rows.tolist()])
    grid, (retapped, admittance) = circuit.grid, circuit.retapped(rows)
    ends = voltage[:, grid.ends]
    lost = _taken(circuit.admittance, ends)
    lost[:, retapped] = _taken(admittance, ends[:, retapped])
    counted = circuit.live & np.array([b.component != EQUIVALENT for b in grid.branches], bool)
    if grid.switchgear is not None:  # these lose nothing, but with large rounding errors
        counted &= ~grid.switchgear.stiff
    stars = grid.node_of[[bus.component == STAR for bus in grid.buses]]
    iron = grid.shunt[np.ix_(rows, stars)].real * abs(voltage[:, stars]) ** 2
    total = lost[:, counted].sum(axis=1) + iron.sum(axis=1)
    return np.where(np.isnan(voltage).any(axis=1), np.nan, total)


def _taken(admittance: Complexes, ends: Complexes) -> Floats:
    """What flows into two-ports [..., 2, 2] at both ends together."""
    currents = admittance[..., 0] * ends[..., :1] + admittance[..., 1] * ends[..., 1:]
    return (ends * currents.conj()).real.sum(axis=-1)
