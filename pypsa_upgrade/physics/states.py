"""The states that an element at a node can be in, as the network models see them."""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats

Radius = tuple[float, float]  # of P and of Q


class Gate(NamedTuple):
    """A condition on the plan. Building one of `flips`, which share a site, reverses it."""

    today: bool
    flips: tuple[int, ...] = ()

    def holds(self, built: Bools) -> bool:
        return self.today != bool(built[list(self.flips)].any())

    @property
    def opposite(self) -> "Gate":
        return Gate(not self.today, self.flips)

    @property
    def possible(self) -> bool:
        return self.today or bool(self.flips)


class State(NamedTuple):
    """It adds `power + current * |v| + shunt * |v|^2` to the demand, give or take `radius`."""

    gate: Gate
    power: complex = 0
    current: complex = 0
    shunt: complex = 0
    radius: Radius = (0, 0)
    band: tuple[float, float] = (0, np.inf)  # of the voltage at the sensor


class Alternatives(NamedTuple):
    """In one snapshot, an energised element is in one of these states, and that one's gate holds.

    Exactly one of the distinct gates holds in any plan.
    """

    node: int
    sensor: int  # the node whose voltage decides
    states: list[State]

    def demand(self, built: Bools, magnitude: Floats) -> complex:
        """In the first state that suits this plan and these voltages; 0 if none does."""
        own, sensed = magnitude[self.node], magnitude[self.sensor]
        for state in self.states:
            if state.band[0] <= sensed <= state.band[1] and state.gate.holds(built):
                return state.power + (state.current + state.shunt * own) * own
        return 0
