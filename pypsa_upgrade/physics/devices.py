"""Options of the elements at a node: shunts, loads, units and their set points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.states import Alternatives, Gate, State


@dataclass(frozen=True, eq=False)
class Devices:
    """What each option adds to its node's demand, [snapshot, option]; see `Grid`.

    The changes of several elements at one node add up. An option may have one at several nodes.
    """

    candidate: Ints
    node: Ints
    power: Complexes
    current: Complexes
    shunt: Complexes

    def beside(self, other: "Devices | None") -> "Devices":
        if other is None:
            return self
        return Devices(*map(np.hstack, zip(vars(self).values(), vars(other).values(), strict=True)))

    def alternatives(self, row: int, site: Ints) -> Iterator[Alternatives]:
        for number, node in dict.fromkeys(zip(site[self.candidate], self.node, strict=True)):
            own = np.flatnonzero((site[self.candidate] == number) & (self.node == node))
            parts = (part[row, own] for part in (self.power, self.current, self.shunt))
            options = zip(self.candidate[own], *parts, strict=True)
            states = [State(Gate(False, (candidate,)), *added) for candidate, *added in options]
            today = State(Gate(True, tuple(self.candidate[own])))
            yield Alternatives(node, node, [today, *states])


@dataclass(frozen=True, eq=False)
class SetPoints:
    """Options that change how a node's voltage is held. Those of one node share a site."""

    candidate: Ints
    node: Ints
    holds_voltage: Bools  # with the option built
    magnitude: Floats  # [snapshot, option]

    def alternatives(self, row: int, held: Floats, slack: Bools) -> Iterator[Alternatives]:
        """`held` has each node's set point today, or NaN. A slack always holds its voltage."""
        for node in np.unique(self.node):
            own = self.node == node
            gates = [Gate(False, (candidate,)) for candidate in self.candidate[own]]
            gates.append(Gate(True, tuple(self.candidate[own])))
            holds = self.holds_voltage[own] | slack[node]
            levels = np.append(np.where(holds, self.magnitude[row, own], np.nan), held[node])
            states = [
                State(gate) if np.isnan(v) else State(gate, radius=(0, np.inf), band=(v, v))
                for gate, v in zip(gates, levels, strict=True)
            ]
            yield Alternatives(node, node, states)
