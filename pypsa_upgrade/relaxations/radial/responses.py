"""How the demand of elements with several states differs from a solved plan's.

`d(x, v) - d(x', v') = [d(x, v) - d(x, v')] + [d(x, v') - d(x', v')]`. The first part is a slope
times the change of voltage, whatever the plan `x`. The second is known for each gate.
An element that follows no voltage in the solved plan gets no slope, but each gate's whole range.
"""

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.problem.states import Ranges, States, gate_terms
from pypsa_upgrade.relaxations.radial.ranges import Range

NEAR = 1e-7  # p.u.; so close to the solved voltage, a piece's secant is its own slope


def are_functions(states: States) -> bool:
    """Whether under each gate the demand is continuous in the element's own voltage."""
    order = np.lexsort((states.band[:, 0], states.gate))
    joined = np.diff(states.gate[order]) == 0
    below, above = order[:-1][joined], order[1:][joined]
    joint, pieces = states.band[above, 0], np.union1d(below, above)
    jump = _demand(states, above, joint) - _demand(states, below, joint)
    lowest, highest = np.delete(states.band[:, 0], above), np.delete(states.band[:, 1], below)
    return bool(
        np.isfinite(states.radius).all()
        and (lowest == 0).all()
        and (highest > 2).all()
        and (states.band[below, 1] == joint).all()
        and (abs(jump) < 1e-10).all()
        and (states.node == states.sensor)[pieces].all()
        and not states.shunt[pieces].any()
    )


class Responses:
    def __init__(self, states: States, built: Bools, solved: Floats, magnitudes: Ranges) -> None:
        self.states, v = states, solved[states.node]
        suits = np.flatnonzero((states.band[:, 0] <= v) & (v <= states.band[:, 1]))
        first = suits[np.unique(states.gate[suits], return_index=True)[1]]  # of each gate
        self.node, element = states.node[first], states.element[first]
        there, now = _demand(states, first, v[first]), np.zeros(len(states.nodes), complex)
        holds = np.array([gate.holds(built) for gate in states.gates], bool)
        now[element[holds]] = there[holds]
        self.change = Range.exactly(_parts(there - now[element]))
        steady = np.zeros(len(states.nodes), bool)
        constant = (states.current == 0) & (states.shunt == 0) & np.isinf(states.band[:, 1])
        steady[element[holds]] = constant[first[holds]]
        allowed, *sides = states.ranges(magnitudes)
        whole = _hull(Range.between(*sides)[allowed], states.gate[allowed], len(first))
        self.change[steady[element]] = (whole + Range.exactly(-_parts(now[element])))[
            steady[element]
        ]
        slope = self._slope(there[states.gate], v, magnitudes)
        self.slope = Range.exactly(np.zeros((states.size, 2)))  # [node, (P, Q)]
        self.slope.add_at(states.nodes[~steady], slope[~steady])
        self.radius = np.zeros((len(states.nodes), 2))
        np.maximum.at(self.radius, states.element, states.radius)

    def _slope(self, there: Complexes, v: Floats, magnitudes: Ranges) -> Range:
        """Of each element's demand by its squared voltage.

        Along a straight piece, the secant from the solved voltage is extreme at the ends.
        """
        states = self.states
        allowed, _, own = states.within(magnitudes)
        at = np.flatnonzero(allowed)
        ends, v = np.column_stack(own)[at], v[at, None]
        miss = _demand(states, at, v[:, 0]) - there[at]
        far = np.where(abs(ends - v) > NEAR, ends - v, np.inf)
        secants = _parts(states.current[at, None] + miss[:, None] / far)
        by_magnitude = Range.between(secants.min(axis=1), secants.max(axis=1))
        slope = by_magnitude * Range.between(*(ends + v).T[..., None]).inverse()
        slope += Range.exactly(_parts(states.shunt[at]))
        return _hull(slope, states.element[at], len(states.nodes))

    def least(self, weights: Range, build: Ints) -> tuple[Floats, Floats]:
        """A factor for each candidate and a constant, below each weighted change of demand.

        `weights` is [node, sum, (P, Q)].
        """
        effect = (weights[self.node] * self.change[:, None]).sum(2)
        values, (holds, today) = effect.middle - effect.radius, gate_terms(self.states.gates, build)
        size = (abs(weights.middle) + weights.radius)[self.states.nodes]
        lost = 2 * (size * self.radius[:, None]).sum(
            axis=(0, 2)
        )  # either plan may rest off its curve
        return values.T @ holds.linear(build.max(initial=0) + 1)[:, build], today @ values - lost


def _hull(ranges: Range, group: Ints, count: int) -> Range:
    low, high = np.full((count, 2), np.inf), np.full((count, 2), -np.inf)
    np.minimum.at(low, group, ranges.middle - ranges.radius)
    np.maximum.at(high, group, ranges.middle + ranges.radius)
    return Range.between(low, high)


def _demand(states: States, at: Ints, v: Floats) -> Complexes:
    return states.power[at] + (states.current[at] + states.shunt[at] * v) * v


def _parts(values: Complexes) -> Floats:
    return np.stack([values.real, values.imag], axis=-1)
