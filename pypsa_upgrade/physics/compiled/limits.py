"""Every limit of a grid in one table. Each is read from the voltages of at most two nodes."""

import math
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.jit import subroutine
from pypsa_upgrade.physics import limits
from pypsa_upgrade.physics.compiled.controllers import TwoPort
from pypsa_upgrade.physics.compiled.network import DEAD, Branches, Flow, by_row, plain
from pypsa_upgrade.physics.compiled.newton import magnitude
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.physics.references import LOWER, UPPER
from pypsa_upgrade.physics.sensitivity import WEIGHT

VOLTAGE, OFFSET, LOADING, ANGLE = range(4)
NAMES = limits.VOLTAGE, limits.RISE, limits.LOADING, limits.ANGLE
LIMIT = np.dtype(
    [(name, int) for name in ("kind", "node", "other", "branch")]
    + [(name, float) for name in ("side", "edge", "weight")]
)


class Limits(NamedTuple):
    """The table starts with the lower and then the upper voltage limit of every node."""

    table: np.ndarray
    bound: Floats  # [row, limit]; for a loading, NaN leaves it to the variant

    @staticmethod
    def of(grid: Grid, rows: Ints) -> "Limits":
        tables, bounds = [], []

        def add(kind: int, nodes: Ints, bound: Floats, **columns: object) -> None:
            own = np.zeros(len(nodes), LIMIT)
            own["kind"], own["weight"], own["branch"] = kind, WEIGHT[NAMES[kind]], -1
            own["node"], own["other"] = nodes.T
            for name, values in columns.items():
                own[name] = values
            tables.append(own)
            bounds.append(bound)

        varies = grid.v_min.strides[0] or grid.v_max.strides[0]
        each = np.arange(grid.n_nodes)[:, None].repeat(2, axis=1)
        low, high = grid.node_band(rows[: None if varies else 1])
        add(VOLTAGE, each, low.T, side=LOWER)
        add(VOLTAGE, each, high.T, side=UPPER)
        branches = np.arange(len(grid.ends))
        add(LOADING, grid.ends, by_row(grid.limit_series, rows, float), branch=branches)
        if grid.has_angle_limits:
            add(ANGLE, grid.ends, np.zeros((1, len(branches))), branch=branches)
        if band := grid.relative_band:
            pairs = grid.node_of[np.column_stack([band.bus, band.reference])]
            for side in (LOWER, UPPER):
                add(OFFSET, pairs, band.most[side][rows], side=side, edge=band.edge(side))
        count = max(map(len, bounds))
        bound = np.hstack([np.broadcast_to(own, (count, own.shape[1])) for own in bounds])
        return Limits(np.concatenate(tables), plain(bound, float))


@subroutine
def two_port(flow: Flow, branch: int) -> TwoPort:
    y = flow.admittance[branch]
    return y[0, 0], y[0, 1], y[1, 0], y[1, 1]


@subroutine
def taken(y: TwoPort, start: complex, end: complex) -> float:
    """The active power that flows into a branch at both ends together."""
    first, second = y[0] * start + y[1] * end, y[2] * start + y[3] * end
    return (start * first.conjugate() + end * second.conjugate()).real


@subroutine
def branch_excess(
    branches: Branches,
    kind: int,
    bound: float,
    variant: int,
    struck: int,
    y: TwoPort,
    start: complex,
    end: complex,
) -> float:
    if kind == ANGLE:
        across = start * end.conjugate() * branches.turn[variant]
        angle = math.atan2(across.imag, across.real)
        return max(branches.angle[variant, 0] - angle, angle - branches.angle[variant, 1])
    first, second = magnitude(y[0] * start + y[1] * end), magnitude(y[2] * start + y[3] * end)
    if branches.apparent[variant]:
        first, second = first * magnitude(start), second * magnitude(end)
    rating = branches.rating[struck, variant]
    limit = branches.limit[variant] if math.isnan(bound) else bound
    return (max(first / rating[0], second / rating[1]) - limit) / limit


@subroutine
def excess_of(
    limits: Limits, at: int, row: int, branches: Branches, flow: Flow, own: complex, other: complex
) -> float:
    """With these voltages at its nodes; minus infinity where there is nothing to read."""
    limit, bound = limits.table[at], limits.bound[row % len(limits.bound), at]
    if flow.role[limit.node] == DEAD or flow.role[limit.other] == DEAD:
        return -math.inf
    if limit.kind == VOLTAGE:
        return limit.side * (magnitude(own) - bound)
    if limit.kind == OFFSET:
        allowed = max(bound, limit.side * (limit.edge - magnitude(other)))
        return limit.side * (magnitude(own) - magnitude(other)) - allowed
    if not flow.closed[limit.branch]:
        return -math.inf
    variant, struck = flow.variant[limit.branch], flow.struck[limit.branch]
    y = two_port(flow, limit.branch)
    return branch_excess(branches, limit.kind, bound, variant, struck, y, own, other)
