"""A `Grid` as the plain arrays that kernels take."""

from typing import Any, NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.compiled.sparse_lu import Pattern
from pypsa_upgrade.physics.grid import NO_SLACK, Grid

WHOLE, STRUCK = 0, 1  # a variant with all its circuits, and with one out
DEAD, SLACK, REGULATED, LOAD = range(4)  # the roles of a node in the power flow


def plain(values: Any, dtype: type) -> Any:
    """In the one memory layout for which the kernels are compiled."""
    return np.require(values, dtype, ["C", "W"])


def by_row(series: Any, rows: Ints, dtype: type) -> Any:
    """These rows, or one if they are all alike. Kernels read it at `row % len(series)`."""
    own = series[rows if series.strides[0] else rows[:1]]
    return plain(own[:1] if (own == own[0]).all() else own, dtype)


class Topology(NamedTuple):
    ends: Ints
    first: Ints  # for each node, where its part of `incident` begins
    incident: Ints  # 2 * branch + the end at that node
    sources: Ints  # the nodes that may be slacks, the best first
    slack_rank: Ints
    has_bus: Bools  # per node: it is not internal
    needs_supply: Bools
    active: Bools  # [(WHOLE, STRUCK), variant]
    tie: Bools  # per variant
    is_lossy: Bools
    is_star: Bools

    @staticmethod
    def of(grid: Grid, struck: Grid) -> "Topology":
        ends, nodes = grid.ends.ravel(), np.arange(grid.n_nodes)
        incident, by_rank = (np.argsort(key, kind="stable") for key in (ends, grid.slack_rank))
        return Topology(
            plain(grid.ends, int),
            np.searchsorted(ends[incident], np.arange(grid.n_nodes + 1)),
            incident,
            by_rank[grid.slack_rank[by_rank] != NO_SLACK],
            plain(grid.slack_rank, int),
            np.isin(nodes, grid.node_of[grid.is_toolbox_bus]),
            np.isin(nodes, grid.node_of[grid.needs_supply]),
            np.stack([grid.variants.active, struck.variants.active]),
            plain(grid.variants.tie, bool),
            grid.is_lossy,
            grid.is_star,
        )


class Branches(NamedTuple):
    """By variant; the first two also by (WHOLE, STRUCK)."""

    admittance: Complexes
    rating: Floats
    limit: Floats
    turn: Complexes  # of the voltage from the first end to the second
    angle: Floats
    branch: Ints
    apparent: Bools

    @staticmethod
    def of(grid: Grid, struck: Grid) -> "Branches":
        whole, hit = grid.variants, struck.variants
        return Branches(
            plain([whole.admittance, hit.admittance], complex),
            plain([whole.rating, hit.rating], float),
            plain(whole.limit, float),
            np.exp(-1j * whole.shift),
            plain(whole.angle, float),
            plain(whole.branch, int),
            plain(grid.apparent[whole.branch], bool),
        )


class Injections(NamedTuple):
    """Of some snapshots. Devices and set points are options, each with a candidate and a node."""

    power: Complexes
    current: Complexes
    shunt: Complexes
    v_set: Complexes
    holds_voltage: Bools
    devices: Ints  # [option, (candidate, node)]
    added: Complexes  # [row, option, (power, current, shunt)]
    set_points: Ints  # [option, (candidate, node, whether it holds the voltage)]
    magnitude: Floats  # [row, option]

    @staticmethod
    def of(grid: Grid, rows: Ints) -> "Injections":
        devices, added = np.zeros((0, 2), int), np.zeros((1, 0, 3), complex)
        set_points, magnitude = np.zeros((0, 3), int), np.zeros((1, 0))
        if own := grid.devices:
            devices = np.column_stack([own.candidate, own.node])
            added = np.stack([part[rows] for part in (own.power, own.current, own.shunt)], axis=2)
        if points := grid.set_points:
            set_points = np.column_stack([points.candidate, points.node, points.holds_voltage])
            magnitude = points.magnitude[rows]
        power, current, shunt, v_set = (
            by_row(part, rows, complex)
            for part in (grid.power, grid.current, grid.shunt, np.nan_to_num(grid.v_set))
        )
        options = plain(devices, int), plain(added, complex), plain(set_points, int)
        holds = plain(grid.holds_voltage, bool)
        return Injections(power, current, shunt, v_set, holds, *options, plain(magnitude, float))


class Flow(NamedTuple):
    """One case as it is being solved."""

    variant: Ints  # per branch
    struck: Ints  # WHOLE or STRUCK
    closed: Bools
    admittance: Complexes  # 0 where a branch is open or without supply
    role: Ints  # per node
    feeder: Ints  # 2 * branch + end, by which the supply first reaches a node; else -1
    reached: Ints  # the nodes in that order, and then -1
    demand: Complexes  # [node, (power, current, shunt)]
    set_point: Floats
    voltage: Complexes
    step: Complexes
    weights: Complexes  # [node, 2]: the entry that turns a node's current into its equation
    factors: Complexes  # of the Jacobian, by slot

    @staticmethod
    def blank(pattern: Pattern) -> "Flow":
        branches, nodes = len(pattern.slots), len(pattern.order)
        return Flow(
            np.zeros(branches, int),
            np.zeros(branches, int),
            np.zeros(branches, bool),
            np.zeros((branches, 2, 2), complex),
            np.zeros(nodes, int),
            np.zeros(nodes, int),
            np.zeros(nodes + 1, int),
            np.zeros((nodes, 3), complex),
            np.zeros(nodes),
            np.zeros(nodes, complex),
            np.zeros(nodes, complex),
            np.zeros((nodes, 2), complex),
            np.zeros((pattern.size, 2), complex),
        )
