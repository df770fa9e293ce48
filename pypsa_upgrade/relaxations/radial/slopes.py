"""Proven bounds on what each change of layout does in a radial grid."""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes, span
from pypsa_upgrade.relaxations.radial.ranges import Range
from pypsa_upgrade.relaxations.radial.responses import Responses
from pypsa_upgrade.solvers.terms import Terms


class Effect(NamedTuple):
    """The least that a plan adds to a form, over the solved plan."""

    of_layouts: Floats
    of_candidates: Terms  # through the elements at nodes
    constant: float


class Slopes:
    """How any plan that holds in one snapshot differs from one plan with a solved power flow.

    The difference of two power flows solves a linear system whose coefficients are slopes
    between the two states. The boxes bound those slopes, so solving it in intervals bounds
    the effect of each change of layout. At the solved plan itself nothing is relaxed.
    """

    def __init__(
        self, boxes: Boxes, at: int, built: Bools, layouts: Ints, voltage: Complexes
    ) -> None:
        self.boxes, self.at, self.layouts = boxes, at, layouts
        corridors, grid = boxes.corridors, boxes.nodes.grid
        parent, child = corridors.ends.T
        self.state = state = corridors.state(layouts, voltage)
        low, high = boxes.hull(boxes.low[..., at], boxes.high[..., at])
        # l - l' = ((P + P') dP + (Q + Q') dQ - l' dw) / w
        top = [np.column_stack([-state[:, 3], b[:, 1:3] + state[:, 1:3]]) for b in (low, high)]
        self.l_slope = Range.between(*top) * Range.between(1 / high[:, :1], 1 / low[:, :1])
        self.transfer = transfer = self._slope(corridors.parent[layouts], np.s_[:, None])
        current, shunt = (
            Range.exactly(np.column_stack([part.real, part.imag]))
            for part in (grid.current[boxes.rows[at]], grid.shunt[boxes.rows[at]])
        )
        roots = (np.sqrt(w[:, at]) + np.abs(voltage) + 1e-12 for w in (boxes.w_low, boxes.w_high))
        # How the demand of each node's subtree follows its voltage.
        self.response = shunt + current * Range.between(*roots).inverse()[:, None]
        self.elements = None
        if states := boxes.nodes.states(boxes.rows[at]):
            magnitudes = np.sqrt(boxes.w_low[:, at]), np.sqrt(boxes.w_high[:, at])
            self.elements = Responses(states, built, np.abs(voltage), magnitudes)
            self.response += self.elements.slope
        self.gain = Range.exactly(np.zeros(len(child)))  # of a voltage change, parent to child
        self.drawn = Range.exactly(np.zeros((len(child), 2)))
        for level in reversed(corridors.levels):
            by_voltage = transfer[level, :, 0] + (
                transfer[level, :, 1:] * self.response[child[level], None]
            ).sum(2)
            self.gain[level] = by_voltage[:, 0].inverse()
            self.drawn[level] = by_voltage[:, 1:] * self.gain[level, None]
            self.response.add_at(parent[level], self.drawn[level])

    def _slope(self, forms: Floats, corridors: object) -> Range:
        """Of forms in `u`, by (w, P, Q)."""
        return (
            Range.exactly(forms[..., :3]) + Range.exactly(forms[..., 3:]) * self.l_slope[corridors]
        )

    def effects(
        self, own: Ints, forms: Floats, on_nodes: Floats | float = 0.0, summed: bool = False
    ) -> list[Effect]:
        """On `form @ u` of each of these corridors, or on the sum over them.

        A form may weigh the squared voltage of other nodes too: `on_nodes`, [node, form].
        """
        corridors = self.boxes.corridors
        parent, child = corridors.ends.T
        each, count = (0 * own, 1) if summed else (np.arange(len(own)), len(own))
        slope, convex = self._slope(forms, own), forms[:, 3] > 0
        # l is convex in the rest, so where more of it hurts its tangent is a lower bound.
        w, p, q, current = self.state[own].T
        tangent = (
            forms[:, :3] + forms[:, 3:] * np.column_stack([-current, 2 * p, 2 * q]) / w[:, None]
        )
        slope[convex] = Range.exactly(tangent[convex])
        # Adjoint weights on a node's voltage, on its subtree's demand, and on a corridor's drop.
        on_voltage = Range.exactly(np.zeros((len(self.response.middle), count)) + on_nodes)
        on_demand = Range.exactly(np.zeros((len(self.response.middle), count, 2)))
        on_drop = Range.exactly(np.zeros((len(child), count)))
        on_voltage[child[own], each] += slope[:, 0] + (
            slope[:, 1:] * self.response[child[own]]
        ).sum(1)
        on_demand[child[own], each] = slope[:, 1:]
        for level in reversed(corridors.levels):
            on_drop[level] = -(on_voltage[child[level]] * self.gain[level, None])
            on_voltage.add_at(parent[level], -on_drop[level])
        for level in corridors.levels:
            upstream, transfer = on_demand[parent[level]], self.transfer[level, None, :, 1:]
            on_drop[level] += -(upstream * self.drawn[level, None]).sum(2)
            passed = (upstream[..., None] * transfer[:, :, 1:]).sum(2)
            on_demand[child[level]] += passed + on_drop[level, :, None] * transfer[:, :, 0]
        of = corridors.corridor
        difference = corridors.parent - corridors.parent[self.layouts[of]]
        box = self.boxes.low[..., [self.at]], self.boxes.high[..., [self.at]]
        change = Range.between(*span(difference, *box))
        added = on_drop[of] * change[:, 0] + (on_demand[parent[of]] * change[:, None, 1:, 0]).sum(2)
        least, build = (added.middle - added.radius).T, self.boxes.nodes.problem.build
        if self.elements is None:
            return [Effect(own, Terms.of(np.array([-1])), 0.0) for own in least]
        weights, constants = self.elements.least(on_demand, build)
        return [
            Effect(own, Terms.of(build[None], weight), constant)
            for own, weight, constant in zip(least, weights, constants, strict=True)
        ]
