"""Elements at a node that are in one of several states: options, and what controls do."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.states import Alternatives, Gate
from pypsa_upgrade.problem.case import Case
from pypsa_upgrade.solvers.terms import Terms

Ranges = tuple[Floats, Floats]


def gate_terms(gates: list[Gate], build: Ints) -> tuple[Terms, Floats]:
    """Terms and a constant: 1 for each gate that holds."""
    today = np.array([gate.today for gate in gates], float)
    of = np.repeat(np.arange(len(gates)), [len(gate.flips) for gate in gates])
    flips = np.array([candidate for gate in gates for candidate in gate.flips], int)
    return Terms.of(build[flips], 1 - 2 * today[of]).into(of, len(gates)), today


class States:
    """Those of one snapshot. Arrays run over the states, and an element's are adjacent."""

    def __init__(self, elements: list[Alternatives], size: int) -> None:
        owned = [(at, s) for at, own in enumerate(elements) for s in own.states if s.gate.possible]
        self.size, self.element = size, np.array([at for at, _ in owned], int)
        self.nodes, self.sensors = np.array([own[:2] for own in elements], int).reshape(-1, 2).T
        self.node, self.sensor = self.nodes[self.element], self.sensors[self.element]
        numbers: dict[tuple[int, Gate], int] = {}
        self.gate = np.array([numbers.setdefault((at, s.gate), len(numbers)) for at, s in owned])
        self.gates = [gate for _, gate in numbers]
        parts = np.array([(s.power, s.current, s.shunt) for _, s in owned], complex)
        self.power, self.current, self.shunt = parts.reshape(-1, 3).T
        self.radius = np.array([state.radius for _, state in owned], float).reshape(-1, 2)
        self.band = np.array([state.band for _, state in owned], float).reshape(-1, 2)

    def within(self, magnitudes: Ranges) -> tuple[Bools, Ranges, Ranges]:
        """The states that these voltages allow, and the range at each one's sensor and node."""
        low, high = magnitudes
        sensed = (
            np.maximum(self.band[:, 0], low[self.sensor]),
            np.minimum(self.band[:, 1], high[self.sensor]),
        )
        here = self.node == self.sensor
        least, most = (
            np.where(here, a, b[self.node]) for a, b in zip(sensed, magnitudes, strict=True)
        )
        return sensed[0] <= sensed[1] + 1e-6, sensed, (least, np.maximum(least, most))

    def ranges(self, magnitudes: Ranges) -> tuple[Bools, Floats, Floats]:
        """The states that these voltages allow, and what each adds at least and at most."""
        allowed, _, own = self.within(magnitudes)
        low, high = -self.radius, self.radius
        for part, exponent in ((self.power, 0), (self.current, 1), (self.shunt, 2)):
            ends = [np.column_stack([part.real, part.imag]) * v[:, None] ** exponent for v in own]
            low, high = low + np.minimum(*ends), high + np.maximum(*ends)
        return allowed, low, high

    def demand_range(self, magnitudes: Ranges, optional: Bools) -> Ranges:
        """Of what the states add at each node, [node, (P, Q)]."""
        allowed, low, high = self.ranges(magnitudes)
        idle = optional[self.nodes] | (np.bincount(self.element, allowed, len(self.nodes)) == 0)
        totals = []
        for side, pick, start in ((low, np.minimum, np.inf), (high, np.maximum, -np.inf)):
            each = np.where(idle[:, None], 0, np.full((len(self.nodes), 2), start))
            pick.at(each, self.element[allowed], side[allowed])
            totals.append(total := np.zeros((self.size, 2)))
            np.add.at(total, self.nodes, each)
        return totals[0], totals[1]

    def define(
        self,
        case: Case,
        build: Ints,
        magnitudes: Ranges,
        magnitude: Terms,
        energised: tuple[Terms, Bools],
        reach: Floats,
    ) -> Terms:
        """The complex demand at each node. No node can take more than `reach`.

        Each state has a share, which is 1 for the one in use, and its own copy of the voltage.
        """
        allowed, sensed, own = self.within(magnitudes)
        # Where a gate has one state, the candidates alone make its share whole.
        several = np.bincount(self.gate, allowed)[self.gate] > 1
        columns = np.full(len(allowed), -1)
        for name, whole in (("state", False), ("rest", True)):
            at = np.flatnonzero(allowed & (several == whole))
            bounds = np.zeros(len(at)), np.ones(len(at))
            columns[at] = case.many_columns(name, self.node[at], *bounds, whole)
        share, (on, certain) = Terms.of(columns), energised
        once = self._per_element(share) - on[self.nodes]
        case.rows("one_state", self.nodes, once, *[1.0 * certain[self.nodes]] * 2)
        holds, today = gate_terms(self.gates, build)
        at = self.node[np.unique(self.gate, return_index=True)[1]]
        case.rows("state_gate", at, share.into(self.gate, len(at)) - holds, -np.inf, today)
        self._define_bands(case, share, sensed, magnitudes[1], certain)
        demand = share * self.power
        for name, weight, whole_value, ends in (
            ("v_mag", self.current, magnitude, own),
            ("square", self.shunt, case.square, (own[0] ** 2, own[1] ** 2)),
        ):
            used = np.bincount(self.element, weight != 0, len(self.nodes)) > 0
            copy = self._switched(case, name, share, allowed & used[self.element], ends)
            error = self._per_element(copy) - whole_value[self.nodes]
            case.rows(f"state_{name}", self.nodes[used], error[used], 0.0, 0.0)
            demand += copy * weight
        for name, radius, unit in zip("pq", self.radius.T, (1, 1j), strict=True):
            ends = -np.ones(len(radius)), np.ones(len(radius))
            free = self._switched(case, name, share, allowed & (radius > 0), ends)
            demand += free * (unit * np.minimum(radius, reach[self.node]))
        return demand.into(self.node, self.size)

    def _per_element(self, terms: Terms) -> Terms:
        return terms.into(self.element, len(self.nodes))

    def _define_bands(
        self, case: Case, share: Terms, sensed: Ranges, highest: Floats, certain: Bools
    ) -> None:
        banded = np.bincount(self.element, np.isfinite(self.band[:, 1]), len(self.nodes)) > 0
        at, square = self.sensors[banded], case.square[self.sensors]
        low, high = np.minimum(*sensed) ** 2, np.maximum(*sensed) ** 2
        floor = square - self._per_element(share * low)
        case.rows("state_floor", at, floor[banded], 0.0, np.inf)
        # A sensor may have supply while its element has none.
        top = np.where(certain[self.nodes], 0, highest[self.sensors] ** 2)
        ceiling = square - self._per_element(share * (high - top[self.element]))
        case.rows("state_ceiling", at, ceiling[banded], -np.inf, top[banded])

    def _switched(self, case: Case, name: str, share: Terms, used: Bools, ends: Ranges) -> Terms:
        """Columns with low * share <= value <= high * share."""
        (low, high), at, columns = ends, self.node[used], np.full(len(used), -1)
        bounds = np.minimum(low, 0)[used], high[used]
        columns[used] = case.many_columns(f"state_{name}", at, *bounds)
        value = Terms.of(columns)
        case.rows(f"state_{name}_floor", at, (value - share * low)[used], 0.0, np.inf)
        case.rows(f"state_{name}_ceiling", at, (value - share * high)[used], -np.inf, 0.0)
        return value
