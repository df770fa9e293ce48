"""Controllers as the local solver sees them: held where their loop has left them.

A tap or a step stays, and an inverter follows the piece of its curve that it rests on. Who solves
with these runs the loop again, until the two agree.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Ints
from pypsa_upgrade.physics.control.loop import ControlledCircuit
from pypsa_upgrade.physics.control.taps import DiscreteTap
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.physics.powerflow import Circuit, Demand
from pypsa_upgrade.physics.study import Cases, Situation, Study
from pypsa_upgrade.problem.problem import Problem

INSIDE = 1e-5  # p.u. within its band, so that a tap surely rests


class HeldControls:
    """With `in_band`, the voltage that a tap watches must stay in its band."""

    def __init__(self, operated: Study, built: Bools, cases: Cases, in_band: bool = False) -> None:
        self.in_band = in_band
        self.voltages: dict[tuple[Situation, int], Complexes] = {}
        self._circuits: dict[tuple[Situation, int], ControlledCircuit] = {}
        for situation, circuit, rows, voltages in operated.flows(built, cases):
            for row, voltage in zip(rows.tolist(), voltages, strict=True):
                self.voltages[situation, row] = voltage
                if isinstance(circuit, ControlledCircuit) and not np.isnan(voltage).any():
                    self._circuits[situation, row] = circuit

    def problems(
        self, problem: Problem, situation: Situation, rows: list[int]
    ) -> Iterator[tuple[Problem, list[int]]]:
        """Without controllers, each for the rows whose taps stand alike."""
        groups: dict[tuple | None, list[int]] = {}
        for row in rows:
            circuit = self._circuits.get((situation, row))
            taps = None if circuit is None else tuple(circuit.positions(row).items())
            groups.setdefault(taps, []).append(row)
        for positions, own in groups.items():
            grid = replace(problem.study.grid(situation), controls=None)
            if positions is not None:
                grid = self._held(grid, situation, np.array(own))
            held = copy.copy(problem)  # it keeps the bounds that it has worked out
            object.__setattr__(held, "study", problem.study.with_grid(situation, grid))
            yield held, own

    def _held(self, grid: Grid, situation: Situation, rows: Ints) -> Grid:
        circuit = self._circuits[situation, first := int(rows[0])]
        demand = Demand(*(np.array(part) for part in (grid.power, grid.current, grid.shunt)))
        for row, at in zip(rows.tolist(), rows[:, None], strict=True):
            parts = zip(circuit.demand(at), Circuit.demand(circuit, at), strict=True)
            added = Demand(*(resting - stored for resting, stored in parts))
            for law in circuit.state:
                law.add_response(added, row, abs(self.voltages[situation, row]))
            for total, own in zip(demand, added, strict=True):
                total[row] += own[0]
        tapped = circuit.held(first, self.voltages[situation, first]).grid.variants.admittance
        grid = replace(grid, variants=replace(grid.variants, admittance=tapped), **demand._asdict())
        return _within_bands(grid, circuit, first) if self.in_band else grid


def _within_bands(grid: Grid, circuit: ControlledCircuit, row: int) -> Grid:
    low, high = np.array(grid.v_min), np.array(grid.v_max)
    for law in (law for law in circuit.taps if isinstance(law, DiscreteTap)):
        (position, bottom, top), buses = circuit.state[law][row], grid.node_of == law.sensor
        at_top, at_bottom = law.changer(circuit).stops(position)
        low[:, buses] = np.maximum(low[:, buses], 0 if at_top else bottom + INSIDE)
        high[:, buses] = np.minimum(high[:, buses], np.inf if at_bottom else top - INSIDE)
    return replace(grid, v_min=low, v_max=high)
