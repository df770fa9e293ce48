"""The toolbox itself runs every case, as some controller or candidate is not modelled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import lsqr

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.control.loop import Controls, uncontrolled
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.physics.powerflow import Circuit, Demand, Settings


class Run(NamedTuple):
    """The toolbox's results for one case."""

    voltage: Complexes  # of its own buses
    loading: Floats  # per branch; NaN where it has none
    current: Complexes  # per branch: drawn at the second end of a transformer, else NaN
    settings: dict[tuple[Element, str], float]
    restless: list[Element]
    losses: float = np.nan  # MW, in all branches


@dataclass(frozen=True, eq=False)
class ForeignControls(Controls):
    run: Callable[[Grid, Bools, int], Run]

    @property
    def modelled(self) -> bool:
        return False

    @property
    def intricate(self) -> list[int]:
        return [candidate for gate in self.gates.values() for candidate in gate.flips]

    def circuit(self, grid: Grid, built: Bools) -> "ForeignCircuit":
        return ForeignCircuit(grid, built, self)


class ForeignCircuit(Circuit):
    def __init__(self, grid: Grid, built: Bools, controls: ForeignControls) -> None:
        super().__init__(grid, built)
        self.controls, self.runs = controls, dict[int, Run]()

    def solve(self, rows: Ints) -> Complexes:
        self.runs |= {row: self.controls.run(self.grid, self.built, row) for row in rows.tolist()}
        return np.array([self._at_nodes(self.runs[row].voltage) for row in rows.tolist()])

    def _at_nodes(self, at_buses: Complexes) -> Complexes:
        """Internal nodes draw nothing. The toolbox does not limit them, so they keep their band."""
        voltage, nodes = np.zeros(self.grid.n_nodes, complex), self.grid.node_of[: len(at_buses)]
        voltage[nodes] = np.where(self.supplied[nodes], at_buses, 0)
        inner = np.setdiff1d(np.flatnonzero(self.supplied), nodes)
        if len(inner) and not np.isnan(voltage).any():
            y = self.ybus.tocsr()[inner]
            found = lsqr(y[:, inner], -(y @ voltage))[0]
            voltage[inner] = abs(found).clip(0.5, 1.5) * np.exp(1j * np.angle(found))
        return voltage

    def loading(self, rows: Ints, voltage: Complexes) -> Floats:
        return np.array([self.runs[row].loading for row in rows.tolist()])

    def unsettled(self, rows: Ints) -> Bools:
        runs = (self.runs[row] for row in rows.tolist())
        return np.array([[own in run.restless for own in self.controls.gates] for run in runs])

    def settings(self, rows: Ints) -> Settings:
        each = [self.runs[row].settings for row in rows.tolist()]
        keys = dict.fromkeys(key for own in each for key in own)
        return {key: np.array([own.get(key, np.nan) for own in each]) for key in keys}

    def held(self, row: int, voltage: Complexes) -> Circuit:
        """With the ratios and the demand that explain these voltages."""
        variants, (start, end) = self.grid.variants, voltage[self.grid.ends.T]
        with np.errstate(all="ignore"):
            y = self.admittance[:, 1]
            inverse = abs((self.runs[row].current - y[:, 1] * end) / (y[:, 0] * start))
        scale = np.column_stack([np.where(np.isfinite(inverse), inverse, 1), np.ones(len(y))])
        admittance = variants.admittance * (scale[:, :, None] * scale[:, None, :])[variants.branch]
        none = np.zeros((1, len(voltage)), complex)
        idle = uncontrolled(self, Demand(none, none, none), admittance)
        power = -idle.supply(np.array([row]), voltage[None])
        return uncontrolled(self, Demand(power, none, none), admittance)
