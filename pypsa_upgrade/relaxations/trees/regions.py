"""A region is a set of topologies: each corridor is closed, open or undecided.

Its closed corridors join some nodes to a slack, and those form a tree. The other nodes lie in
pockets. An undecided corridor into a pocket may carry any part of the pocket's demand, and the
corridors above all of the pocket's entrances carry the whole of it.
"""

import math

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.jit import kernel, subroutine
from pypsa_upgrade.relaxations.trees.arrays import CLOSED, OPEN, UNDECIDED, Forest, Tree

ROOT, OUTSIDE, IN_POCKET = -1, -2, -3  # in place of a node's feeder
WHOLE, PART = range(2)


@kernel
def commit(forest: Forest, status: Ints, tree: Tree) -> float:
    """Lays out the region's tree. Returns the least cost of its switching; inf if it is empty."""
    queue, total = np.empty(len(tree.order), np.int64), np.empty((2, 4))
    entrances = np.empty(len(forest.incident), np.int64)
    if not _grow(forest, status, tree, queue):
        return math.inf
    cost = 0.0
    for corridor in range(len(status)):
        own, a, b = forest.corridors[corridor], forest.ends[corridor, 0], forest.ends[corridor, 1]
        inside = tree.feeder[a] > OUTSIDE and tree.feeder[b] > OUTSIDE
        is_open = status[corridor] == OPEN or (status[corridor] == UNDECIDED and inside)
        opening = math.inf if status[corridor] == CLOSED else own.opening
        cost += min(opening, math.inf if is_open else own.closing)
        for row in range(len(tree.carried) if is_open else 0):
            for end in range(2):
                _add(
                    tree.carried[row, forest.ends[corridor, end]],
                    forest.losses[row, corridor].stub[end],
                    1.0,
                )
    for node in range(len(tree.feeder)):
        if tree.feeder[node] != OUTSIDE or not _can_close(forest, node):
            continue
        size, count = _flood(forest, status, tree, node, queue, entrances)
        if not count:
            return math.inf
        top = forest.ends[entrances[0] // 2, entrances[0] % 2]
        for i in range(count):
            top = _common_ancestor(tree, top, forest.ends[entrances[i] // 2, entrances[i] % 2])
        for row in range(len(tree.carried)):
            _pocket_demand(forest, status, tree, row, queue[:size], total)
            for i in range(count):
                corridor = entrances[i] // 2
                _add(tree.carried[row, forest.ends[corridor, entrances[i] % 2]], total[PART], 1.0)
            if top >= 0:
                _add(tree.carried[row, top], total[PART], -1.0 * count)
                _add(tree.carried[row, top], total[WHOLE], 1.0)
    for at in range(len(tree.order) - 1, -1, -1):
        node = tree.order[at]
        for row in range(len(tree.carried) if node >= 0 and tree.feeder[node] >= 0 else 0):
            _add(tree.carried[row, tree.parent[node]], tree.carried[row, node], 1.0)
    return cost


@subroutine
def _add(total: Floats, part: Floats, times: float) -> None:
    for side in range(4):
        total[side] += times * part[side]


@subroutine
def _can_close(forest: Forest, node: int) -> bool:
    for i in range(forest.first[node], forest.first[node + 1]):
        if forest.corridors[forest.incident[i] // 2].closing < math.inf:
            return True
    return False


@subroutine
def _grow(forest: Forest, status: Ints, tree: Tree, stack: Ints) -> bool:
    """Along the closed corridors; false if they form a loop."""
    for node in range(len(tree.feeder)):
        tree.feeder[node], tree.order[node], tree.floor[node] = OUTSIDE, -1, 0
        for row in range(len(tree.carried)):
            own = forest.nodes[row, node]
            tree.voltage[row, node, 0], tree.voltage[row, node, 1] = own.band[0], own.band[1]
            for side in range(4):
                tree.carried[row, node, side] = own.fixed[side]
    tree.order[-1] = -1
    height = count = 0
    for root in forest.roots:
        tree.feeder[root], tree.parent[root], tree.depth[root], stack[height] = ROOT, -1, 0, root
        height += 1
    while height:
        height -= 1
        node = tree.order[count] = stack[height]
        count += 1
        for i in range(forest.first[node], forest.first[node + 1]):
            far = forest.incident[i] ^ 1
            if status[far // 2] == CLOSED and forest.incident[i] != tree.feeder[node]:
                child = forest.ends[far // 2, far % 2]
                if tree.feeder[child] != OUTSIDE:
                    return False
                tree.feeder[child], tree.parent[child] = far, node
                tree.depth[child], stack[height] = tree.depth[node] + 1, child
                height += 1
    return True


@subroutine
def _flood(
    forest: Forest, status: Ints, tree: Tree, start: int, pocket: Ints, entrances: Ints
) -> tuple[int, int]:
    """Lists a pocket's nodes, and the ends in the tree of the corridors into it; their numbers."""
    pocket[0], tree.feeder[start] = start, IN_POCKET
    size, done, count = 1, 0, 0
    while done < size:
        node = pocket[done]
        done += 1
        for i in range(forest.first[node], forest.first[node + 1]):
            far = forest.incident[i] ^ 1
            other = forest.ends[far // 2, far % 2]
            if status[far // 2] != OPEN and tree.feeder[other] == OUTSIDE:
                pocket[size], tree.feeder[other] = other, IN_POCKET
                size += 1
            elif status[far // 2] != OPEN and tree.feeder[other] != IN_POCKET:
                entrances[count] = far
                count += 1
    return size, count


@subroutine
def _common_ancestor(tree: Tree, a: int, b: int) -> int:
    """-1 if they hang on different slacks."""
    while a != b and a >= 0 and b >= 0:
        if tree.depth[a] >= tree.depth[b]:
            a = tree.parent[a]
        else:
            b = tree.parent[b]
    return min(a, b)


@subroutine
def _pocket_demand(
    forest: Forest, status: Ints, tree: Tree, row: int, pocket: Ints, total: Floats
) -> None:
    """The range of the whole with its losses, and that of any part.

    No corridor in it carries more current than all its nodes and shunts draw, times all its ratios.
    """
    current, gain = 0.0, 1.0
    for side in range(4):
        total[WHOLE, side] = total[PART, side] = 0
    for node in pocket:
        own, largest = forest.nodes[row, node], 0.0
        for side in range(0, 4, 2):
            low = tree.carried[row, node, side] + own.anything[side]
            high = tree.carried[row, node, side + 1] + own.anything[side + 1]
            _include(total, side, low, high)
            largest += max(-low, high) ** 2
        current += math.sqrt(largest / own.band[0])
    for losing in range(2):
        for node in pocket:
            for i in range(forest.first[node], forest.first[node + 1]):
                corridor, end = forest.incident[i] // 2, forest.incident[i] % 2
                is_entrance = tree.feeder[forest.ends[corridor, 1 - end]] != IN_POCKET
                if status[corridor] == OPEN or not (end or is_entrance):
                    continue
                loss = forest.losses[row, corridor]
                if not losing:
                    current, gain = current + loss.charging, gain * forest.corridors[corridor].gain
                    continue
                most = min(current * gain, loss.most)
                for side in range(0, 4, 2):
                    low = max(loss.heat[side] * most**2, loss.hottest[side]) - loss.drift * most
                    high = min(loss.heat[side + 1] * most**2, loss.hottest[side + 1])
                    high += loss.drift * most
                    _include(total, side, loss.idle[side] + low, loss.idle[side + 1] + high)


@subroutine
def _include(total: Floats, side: int, low: float, high: float) -> None:
    total[WHOLE, side] += low
    total[WHOLE, side + 1] += high
    total[PART, side] += min(low, 0.0)
    total[PART, side + 1] += max(high, 0.0)
