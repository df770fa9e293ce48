"""What the units of a free dispatch give during an outage.

Those that it strikes give nothing. Voltage control answers with other reactive power. Under
corrective security every output may move, within its unit's limits and its reach.
"""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.grid import Grid, sum_at
from pypsa_upgrade.physics.study import Situation
from pypsa_upgrade.problem.case import Case
from pypsa_upgrade.problem.outputs import Range
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.solvers.terms import Terms

POWERS = ("output", "pool")  # the names of its columns
ENDLESS = 1e9  # MW, in place of no limit


class Setting(NamedTuple):
    """The set points of one case; or of a grid's, with a row a snapshot."""

    outputs: Floats  # only during an outage
    magnitude: Floats  # of each node's voltage
    ratios: Complexes  # of the grid's regulators


Solved = dict[tuple[Situation, int], Setting]  # by case


class Copies(NamedTuple):
    """The columns of one case. Outputs that only their sum matters of share that of a pool."""

    intact: Ints  # per output; -1 for none
    own: Ints  # the same during the outage
    pools: Ints
    pool: Ints  # per output; -1 for none
    weight: Floats  # in its pool
    bounds: Range

    def values(self, solution: Floats) -> Floats:
        """Of the outputs."""
        before, values = (np.append(solution, 0.0)[at] for at in (self.intact, self.own))
        change = solution[self.pools] - self._sums(before)
        moved = shared_out(change, self.pool, self.weight, before, self.bounds)
        return np.where(self.pool >= 0, moved, values)

    def start(self, solution: Floats) -> None:
        """In place: nothing has moved yet."""
        before = np.append(solution, 0.0)[self.intact]
        solution[self.own[self.own >= 0]] = before[self.own >= 0]
        solution[self.pools] = self._sums(before)

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.pool + 1, self.weight * values, len(self.pools) + 1)[1:]


def shared_out(
    change: Floats, group: Ints, weight: Floats, values: Floats, bounds: Range
) -> Floats:
    """The values once each group's weighted sum has changed, in proportion to their room."""
    change = np.append(0.0, change)
    room = np.where(weight * change[group + 1] > 0, bounds[1], bounds[0]) - values
    room = room.clip(-ENDLESS, ENDLESS)
    total = np.bincount(group + 1, weight * room, len(change))
    return (
        values + room * np.divide(change, total, 0 * change, where=total != 0).clip(0, 1)[group + 1]
    )


class Redispatch:
    """Masks run over the outputs."""

    def __init__(
        self, problem: Problem, grid: Grid, reachable: Bools, optional: Bools, controlled: Bools
    ) -> None:
        assert problem.dispatch and grid.outage
        self.problem, self.grid, self.corrective = problem, grid, problem.study.corrective
        self.outputs = outputs = problem.dispatch.outputs
        failed = np.isin(np.arange(grid.n_nodes), grid.node_of[grid.buses_in(grid.outage)])
        struck = outputs.of(grid.outage.members) | outputs.feeding(grid, failed)
        self.struck = np.isin(outputs.unit, outputs.unit[struck])
        self.lost = self.struck | (self.corrective & outputs.feeding(grid, ~reachable))
        self.has_one_port = np.bincount(outputs.owner, minlength=len(outputs)) == 1
        # A link stops if one of its ends is cut off, and that may depend on the plan.
        self.may_stop = self.corrective & outputs.feeding(grid, optional) & ~self.has_one_port
        self.answering = outputs.is_reactive & outputs.feeding(grid, controlled)

    def moving(self, snapshots: Ints) -> Bools:
        outputs, (low, high) = self.outputs, self.problem.output_bounds
        if self.corrective:
            free = outputs.reach[snapshots] > 0
        else:
            free = self.answering | (outputs.regulates[snapshots] >= 0)
        free = (free & (high[snapshots] > low[snapshots])) | self.may_stop
        return free & ~self.lost & (outputs.labels[snapshots] >= 0)

    def bounds(self, snapshots: Ints) -> Range:
        outputs, moving = self.outputs, self.moving(snapshots)
        low, high = (side[snapshots] for side in self.problem.output_bounds)
        labels = outputs.labels[snapshots]
        least, most = (np.append(side, 0.0)[labels] for side in self.problem.column_bounds)
        low = np.where(moving, np.where(self.may_stop, low.clip(max=0), low), least)
        high = np.where(moving, np.where(self.may_stop, high.clip(min=0), high), most)
        return np.where(self.lost, 0, low), np.where(self.lost, 0, high)

    def changed(self, snapshots: Ints) -> Bools:
        """[(P, Q), snapshot, node]: where the supply is not that of the intact grid."""
        outputs = self.outputs
        share = outputs.share[snapshots] * (self.moving(snapshots) | self.lost)[:, outputs.owner]
        return np.array([outputs.at_nodes(self.grid, abs(p)) for p in (share.real, share.imag)]) > 0

    def constant(self, snapshots: Ints) -> Floats:
        """The MW that no output stands for, [snapshot, node]."""
        outputs, grid = self.outputs, self.grid
        return sum_at(outputs.rest[snapshots], grid.node_of[: outputs.buses], grid.n_nodes)

    def supply_range(self, rows: Ints, intact: Range) -> Range:
        """Both are by [node, (P, Q), snapshot]."""
        snapshots = self.grid.snapshots[rows]
        ends = self.outputs.range_at_nodes(self.grid, snapshots, *self.bounds(snapshots))
        ends[:, 0] += self.constant(snapshots)
        changed = self.changed(snapshots).transpose(2, 0, 1)
        low, high = np.where(changed, ends.transpose(0, 3, 1, 2), intact)
        return low, high

    def define(self, case: Case, intact: list[Terms]) -> tuple[list[Terms], Complexes, Copies]:
        """From the intact grid's supply (P, Q), that of the outage: its terms and its constant."""
        outputs, size, at = self.outputs, self.grid.n_nodes, self.grid.snapshots[[case.row]]
        snapshot, moving, nodes = int(at[0]), self.moving(at)[0], outputs.nodes(self.grid)
        low, high = (side[0] for side in self.bounds(at))
        labels, share = outputs.labels[snapshot], outputs.share[snapshot]
        node, weight = np.zeros(len(outputs), int), np.zeros(len(outputs))
        node[outputs.owner], weight[outputs.owner] = nodes, share.real + share.imag
        when, limited = np.divmod(outputs.limited, len(outputs))
        tied = np.flatnonzero(
            outputs.is_tied & (when == snapshot) & (moving & ~self.may_stop)[limited]
        )
        pooled = moving & self.has_one_port & (node >= 0) & (weight != 0)
        pooled &= np.isinf(outputs.reach[snapshot]) & ~np.isin(np.arange(len(node)), limited[tied])
        node, alone = node.clip(min=0), moving & ~pooled
        columns = np.where(moving | self.lost, -1, labels)
        columns[alone] = case.columns("output", node[alone], low[alone], high[alone], False)
        terms = Terms.of(columns[limited[tied]], outputs.factor[tied]) + outputs.others[tied]
        case.rows("output_limit", node[limited[tied]], terms, *(s[tied] for s in outputs.sides))
        pool = np.full(len(node), -1)
        kinds, pool[pooled] = np.unique(
            (2 * node + outputs.is_reactive)[pooled], return_inverse=True
        )
        ends = np.sort([weight[pooled] * side[pooled] for side in (low, high)], axis=0)
        sums = [np.bincount(pool[pooled], end, len(kinds)) for end in ends]
        pools = case.columns("pool", kinds // 2, sums[0], sums[1], False)
        given = Terms.of(columns[outputs.owner], share)[nodes >= 0].into(nodes[nodes >= 0], size)
        given += Terms.of(pools, np.where(kinds % 2, 1j, 1)).into(kinds // 2, size)
        if self.corrective:
            self._define_moves(case, Terms.of(columns) - Terms.of(labels), alone, node)
        else:
            self._define_set_points(case, moving & ~self.answering, node)
        changed = self.changed(at)[:, 0]
        parts = zip(intact, (given.real, given.imag), changed, strict=True)
        supply = [
            old[~own].into(np.flatnonzero(~own), size) + new[own].into(np.flatnonzero(own), size)
            for old, new, own in parts
        ]
        copies = Copies(labels, columns, pools, pool, weight * pooled, (low, high))
        return supply, self.constant(at)[0] * changed[0] + 0j, copies

    def _define_moves(self, case: Case, move: Terms, alone: Bools, node: Ints) -> None:
        """Each is within its reach, and together they keep the other carriers in balance."""
        outputs, snapshot = self.outputs, self.grid.snapshots[case.row]
        reach = outputs.reach[snapshot]
        at = np.flatnonzero(alone & ~self.may_stop & np.isfinite(reach))
        _, first, state = np.unique(outputs.state[at], True, True)
        net = (move * outputs.sign)[at].into(state, len(first))
        case.rows("reach", node[at[first]], net, -reach[at[first]], reach[at[first]])
        other = (outputs.to_other_carriers(snapshot) * (alone | self.lost)).tocoo()
        other.eliminate_zeros()
        buses, bus = np.unique(other.row, return_inverse=True)
        surplus = (move[other.col] * other.data).into(bus, len(buses))
        case.rows("other_carrier", 0 * buses, surplus, 0.0, 0.0)

    def _define_set_points(self, case: Case, regulating: Bools, node: Ints) -> None:
        """Where only an upgrade holds a voltage, that stays as it was if the upgrade is built."""
        if case.intact_square is None or not regulating.any():
            return
        at, labels = node[regulating], self.outputs.regulates[self.grid.snapshots[case.row]]
        most = np.full(len(at), 4.0)  # no squared voltage moves further
        change = Terms.of(case.columns("drift", at, -most, most, False))
        case.rows("drift", at, (case.square - case.intact_square)[at] - change, 0.0, 0.0)
        for name, sign in (("drift_ceiling", 1), ("drift_floor", -1)):
            case.rows(name, at, change * sign + Terms.of(labels[regulating], most), -np.inf, most)
