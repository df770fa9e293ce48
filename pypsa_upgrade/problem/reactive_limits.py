"""Voltage control that ends at a reactive limit, as states of its node.

The power flow never frees a unit that has reached a limit, so its voltage may end on either side
of the set point. The states allow that. They therefore cover every power flow, and a few more.
"""

import numpy as np

from pypsa_upgrade.physics.states import Alternatives, Gate, State


def holding(node: int, magnitude: float) -> Alternatives:
    """A node that holds this voltage in every plan, with any reactive power."""
    state = State(Gate(True), radius=(0, np.inf), band=(magnitude, magnitude))
    return Alternatives(node, node, [state])


def within_range(control: Alternatives, low: float, high: float, reach: float) -> Alternatives:
    """Where it holds a voltage, it does so within these limits.

    The node cannot take more than `reach`.
    """
    least, most = np.clip([low, high], -reach, reach)
    ranged = {"power": -0.5j * (least + most), "radius": (0, (most - least) / 2)}
    return control._replace(
        states=[s._replace(**ranged) if s.radius[1] else s for s in control.states]
    )


def within_limits(control: Alternatives, low: float, high: float, reach: float) -> Alternatives:
    """Likewise, or else it supplies one of them."""
    states = []
    for state, ranged in zip(
        control.states, within_range(control, low, high, reach).states, strict=True
    ):
        if state.radius[1]:
            states += [State(state.gate, -1j * q) for q in sorted({low, high}) if abs(q) <= reach]
        states.append(ranged)
    return control._replace(states=states)
