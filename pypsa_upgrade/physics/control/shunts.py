"""A capacitor bank or reactor that steps until a voltage is near its set point."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.control.law import Law, LoopCircuit, sensed
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.powerflow import Demand, Settings
from pypsa_upgrade.physics.states import Alternatives, State


@dataclass(frozen=True, eq=False)
class SteppedShunt(Law):
    """Its state is the step, and then the one by which it judges whether it is at an end stop."""

    element: Element
    node: int
    sensor: int
    band: tuple[float, float]
    per_step: complex  # its demand at 1 p.u.
    stored: int  # the step that the grid has
    first: int  # the step that the controller starts from
    highest: int
    increment: int
    remembered: float  # the step that it believes in until it first acts

    def start(self, circuit: LoopCircuit, rows: Ints) -> Floats:
        return np.tile([float(self.first), self.remembered], (len(rows), 1))

    def step(self, circuit: LoopCircuit, rows: Ints, voltage: Complexes) -> tuple[Bools, Floats]:
        (step, believed), v = circuit.state[self][rows].T, sensed(circuit, voltage, self.sensor)
        low, high = self._resting_band(believed)
        wish = np.sign(self.per_step.imag) * (1.0 * (v > self.band[1]) - (v <= self.band[0]))
        moved = np.clip(step + wish * self.increment, 0, self.highest)
        return (low < v) & (v < high), np.column_stack([moved, moved])

    def _resting_band(self, step: Floats) -> tuple[Floats, Floats]:
        ends = step == 0, step == self.highest
        at_top, at_bottom = ends if self.per_step.imag >= 0 else ends[::-1]
        return np.where(at_top, 0, self.band[0]), np.where(at_bottom, 10, self.band[1])

    def add_demand(self, demand: Demand, rows: Ints, state: Floats) -> None:
        demand.shunt[:, self.node] += (state[:, 0] - self.stored) * self.per_step

    def alternatives(self, row: int) -> Iterator[Alternatives]:
        steps = np.union1d(np.arange(self.highest + 1), [self.first])
        lows, highs = self._resting_band(steps)
        unmoved = self._resting_band(np.where(steps == self.first, self.remembered, steps))
        lows, highs = np.minimum(lows, unmoved[0]), np.maximum(highs, unmoved[1])
        states = [
            State(self.gate, shunt=(step - self.stored) * self.per_step, band=(low, high))
            for step, low, high in zip(steps, lows, highs, strict=True)
        ]
        yield Alternatives(self.node, self.sensor, [State(self.gate.opposite), *states])

    def on_the_way(self, row: int) -> Iterator[Alternatives]:
        for own in self.alternatives(row):
            yield own._replace(states=[state._replace(band=(0, np.inf)) for state in own.states])

    def settings(self, rows: Ints, state: Floats) -> Settings:
        return {(self.element, "step"): state[:, 0]}
