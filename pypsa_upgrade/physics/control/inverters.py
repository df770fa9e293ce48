"""Units whose reactive power follows their active power or their voltage."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.control.law import Law, LoopCircuit, sensed
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.powerflow import Demand, Settings
from pypsa_upgrade.physics.states import Alternatives, Radius, State

RELATIVE_TOLERANCE = 1e-5  # that of numpy's allclose


@dataclass(frozen=True, eq=False)
class Inverters(Law):
    """Each step takes a share of the way to `fixed + size * curve(|v|)`.

    Arrays are [snapshot, unit] or by unit. The state is each unit's reactive power, and then
    whether the controller has acted, which also sets a negative active power to zero.
    """

    elements: list[Element]
    node: Ints
    weight: Floats  # the demand for 1 MW of a unit's own value
    p: Floats
    q: Floats
    fixed: Floats
    size: Floats
    curve: tuple[Floats, Floats] | None
    damping: float
    tolerance: float

    def start(self, circuit: LoopCircuit, rows: Ints) -> Floats:
        return np.column_stack([self.q[rows], np.zeros(len(rows))])

    def step(self, circuit: LoopCircuit, rows: Ints, voltage: Complexes) -> tuple[Bools, Floats]:
        q, wanted = circuit.state[self][rows, :-1], self.fixed[rows]
        if self.curve is not None:
            wanted = wanted + self.size * np.interp(
                sensed(circuit, voltage, self.node), *self.curve
            )
        move = (wanted - q) / self.damping
        rests = (abs(move) <= self.tolerance + RELATIVE_TOLERANCE * abs(q)).all(axis=1)
        return rests, np.column_stack([q + np.nan_to_num(move), np.ones(len(rows))])

    def add_demand(self, demand: Demand, rows: Ints, state: Floats) -> None:
        added = 1j * (state[:, :-1] - self.q[rows]) - self.p[rows].clip(max=0) * state[:, -1:]
        np.add.at(demand.power.T, self.node, (added * self.weight[rows]).T)

    def add_response(self, demand: Demand, row: int, magnitude: Floats) -> None:
        if self.curve is not None:
            v, near = magnitude[self.node], 1e-3
            rise = np.interp(v + near, *self.curve) - np.interp(v - near, *self.curve)
            slope = 1j * self.weight[row] * self.size * rise / (2 * near)
            np.add.at(demand.current[0], self.node, slope)
            np.add.at(demand.power[0], self.node, -slope * v)

    def alternatives(self, row: int) -> Iterator[Alternatives]:
        """A state for each straight piece of the curve."""
        v, q = self.curve or (np.zeros(0), np.zeros(1))
        edges = np.concatenate([[0], v, [10]])
        levels = np.interp(edges, v, q) if len(v) else np.zeros(2)
        slopes = np.diff(levels) / np.diff(edges)
        pieces = list(
            zip(edges, edges[1:], levels[:-1] - slopes * edges[:-1], slopes, strict=False)
        )
        for node, size, offset, radius in self._by_node(row, abs(q).max()):
            states = [
                State(
                    self.gate,
                    offset + 1j * size * level,
                    1j * size * slope,
                    radius=radius,
                    band=(low, high) if len(v) else (0, np.inf),
                )
                for low, high, level, slope in pieces
            ]
            yield Alternatives(node, node, [State(self.gate.opposite), *states])

    def _by_node(self, row: int, peak: float) -> Iterator[tuple[int, float, complex, Radius]]:
        """The units' size, their demand where the curve is 0, and how far off they may rest."""
        weight, lifted = self.weight[row], -self.p[row].clip(max=0) / 2
        largest = abs(self.fixed[row]) + abs(self.size) * peak
        short = 1.01 * self.damping * (self.tolerance + RELATIVE_TOLERANCE * largest)
        offset = weight * (lifted + 1j * (self.fixed[row] - self.q[row]))
        for node in np.unique(self.node[weight != 0]).tolist():
            own = self.node == node
            radius = abs(weight[own]) @ lifted[own], abs(weight[own]) @ short[own]
            yield node, weight[own] @ self.size[own], offset[own].sum(), radius

    def on_the_way(self, row: int) -> Iterator[Alternatives]:
        """Its stored demand, what it aims at, and with damping anything between those."""
        for own in self.alternatives(row):
            yield own._replace(states=[State(self.gate), *own.states])

    def settings(self, rows: Ints, state: Floats) -> Settings:
        return {(unit, "q_mvar"): state[:, at] for at, unit in enumerate(self.elements)}
