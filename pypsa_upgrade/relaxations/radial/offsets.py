"""Drop and rise from a reference bus in the radial model, as rows between its voltage chains."""

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.physics.references import LOWER, UPPER
from pypsa_upgrade.problem.references import Offsets, tangent
from pypsa_upgrade.relaxations.branch_flow.corridors import Corridors
from pypsa_upgrade.solvers.terms import Terms


class OffsetRows:
    """`sum(weight * side * w[node]) <= bound` for each limit that some plan could break.

    Each term is read from the chain of its side. From the fork of their paths, the bus follows the
    limit's side and the reference the other, so whatever lies upstream of both drops out.
    """

    def __init__(
        self,
        offsets: Offsets,
        corridors: Corridors,
        worst_drop: dict[int, Floats],
        squares: list[Floats],
    ) -> None:
        bus, reference, side = offsets.node, offsets.reference, offsets.side
        fork, related = _forks(corridors, bus, reference)
        low, high = (np.sqrt(w[reference]) for w in squares)
        slope, bound = tangent(side, offsets.most, (low + high) / 2)
        one, aside = np.ones(len(bus)), 1.0 * (fork != reference)
        nodes = np.column_stack([bus, fork, reference, fork, reference])
        sides = np.column_stack([side, side, -side, -side, np.full(len(bus), LOWER)])
        weights = np.column_stack([one, -one, aside, -aside, slope])
        fall = {s: _from_the_slack(corridors, drops) for s, drops in worst_drop.items()}
        worst = (weights * -sides * _by_side(fall, sides, nodes))[:, :4].sum(axis=1)
        at_risk = ~related | (worst - slope * low**2 > bound)
        self.nodes, self.sides, self.weights, self.bound = (
            part[at_risk] for part in (nodes, sides, weights, bound)
        )

    def read_from(self, side: int) -> Ints:
        """The nodes that this side's chain must reach."""
        return self.nodes[(self.sides == side) & (self.weights != 0)]

    def in_headrooms(
        self, limit: dict[int, Floats], headroom: dict[int, Ints], scale: float
    ) -> tuple[Terms, Floats]:
        """Terms and their upper bounds, given `headroom / scale = side * (limit - w)`."""
        limits, headrooms = (
            _by_side(values, self.sides, self.nodes) for values in (limit, headroom)
        )
        fixed = (self.weights * self.sides * limits).sum(axis=1)
        return Terms.of(headrooms, -self.weights), (self.bound - fixed) * scale


def _by_side(values: dict[int, np.ndarray], sides: Ints, nodes: Ints) -> np.ndarray:
    return np.where(sides == UPPER, values[UPPER][nodes], values[LOWER][nodes])


def _from_the_slack(corridors: Corridors, values: Floats) -> Floats:
    """For each node, the sum over the corridors that lead to it."""
    (parent, child), total = corridors.ends.T, np.zeros(corridors.grid.n_nodes)
    for level in corridors.levels:
        total[child[level]] = total[parent[level]] + values[level]
    return total


def _forks(corridors: Corridors, first: Ints, second: Ints) -> tuple[Ints, np.ndarray]:
    """Where the paths to two nodes part, and whether one slack feeds both; if not, the first's."""
    up = np.arange(corridors.grid.n_nodes)
    up[corridors.ends[:, 1]] = corridors.ends[:, 0]
    depth = _from_the_slack(corridors, np.ones(len(corridors.ends)))
    while (apart := (first != second) & (depth[first] + depth[second] > 0)).any():
        first, second = (
            np.where(apart & (depth[own] >= depth[other]), up[own], own)
            for own, other in ((first, second), (second, first))
        )
    return first, first == second
