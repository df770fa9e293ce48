"""What the kernels of the dynamic program read and write.

A range of power has four numbers: the least and the most P, and then those of Q. Voltages are
squared. Forms are linear in a corridor's state (w, P, Q, l); see `Corridors`.
"""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints

CLOSED, OPEN, UNDECIDED = range(3)  # a corridor in a region
SLACK = 1e-9  # every deduction is widened by this, against rounding


def _record(whole: str, **shapes: tuple[int, ...]) -> np.dtype:
    fields = [(name, int) for name in whole.split()]
    return np.dtype([*fields, *((name, float, shape) for name, shape in shapes.items())])


# `first` and `stop` always delimit a record's own part of the next table.
CORRIDOR = _record("first stop", closing=(), opening=(), gain=(), lossy=(), falls=())
LAYOUT = _record(
    "family first stop", cost=(), forms=(2, 3, 4), resting=(2, 2)
)  # by the child's end
CURRENT = _record("apparent_at", forms=(2, 4))  # the node whose voltage makes it a power, or -1
ELEMENT = _record("link first stop")  # those with one link are all on, or all off
MODE = _record("on first stop", price=())  # one choice at an element's site
STATE = _record("", power=(2,), current=(2,), shunt=(2,), radius=(2,), band=(2,))
# These two are by snapshot. A corridor's losses in any state are `idle`, give or take `drift` times
# its current, plus `heat` times the square of that.
NODE = _record("first stop", band=(2,), fixed=(4,), current=(2,), shunt=(2,), anything=(4,))
LOSS = _record("", stub=(2, 4), idle=(4,), drift=(), heat=(4,), hottest=(4,), charging=(), most=())


class Forest(NamedTuple):
    ends: Ints  # [corridor, end]
    first: Ints  # for each node, where its part of `incident` begins
    incident: Ints  # 2 * corridor + the end at that node
    roots: Ints
    corridors: np.ndarray
    layouts: np.ndarray  # the closed ones; those of a family differ only in their taps
    currents: np.ndarray
    allowed: Floats  # [snapshot, current]: squared
    capacity: Floats  # [snapshot, layout, end]: of all its members
    nodes: np.ndarray
    losses: np.ndarray
    elements: np.ndarray
    modes: np.ndarray
    states: np.ndarray
    link_sizes: Ints  # [snapshot, link]
    loss_price: Floats  # per snapshot


class Tree(NamedTuple):
    """The nodes that a region has joined to a slack, and what is proven about them."""

    order: Ints  # depth first, and then -1
    feeder: Ints  # per node: 2 * corridor + its own end; -1 at a root, and -2 outside the tree
    parent: Ints
    depth: Ints
    carried: Floats  # [snapshot, node, 4]: the demand at and behind it that no choice changes
    voltage: Floats  # [snapshot, node, 2]
    alive: Bools  # [snapshot, layout]
    passed: (
        Floats  # [snapshot, layout, 4]: the ranges of the child's voltage and of its rise upwards
    )
    floor: Floats  # per node: the least cost of its feeding corridor and all behind it
    lost: Floats  # [snapshot, family]: the least that its losses cost

    @staticmethod
    def blank(forest: Forest) -> "Tree":
        (rows, nodes), layouts = forest.nodes.shape, len(forest.layouts)
        return Tree(
            np.zeros(nodes + 1, int),
            np.zeros(nodes, int),
            np.zeros(nodes, int),
            np.zeros(nodes, int),
            np.zeros((rows, nodes, 4)),
            np.zeros((rows, nodes, 2)),
            np.zeros((rows, layouts), bool),
            np.zeros((rows, layouts, 4)),
            np.zeros(nodes),
            np.zeros((rows, layouts)),
        )
