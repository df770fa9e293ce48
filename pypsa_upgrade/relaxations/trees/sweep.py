"""One case of a region's tree: labels from the leaves up, then voltages from the slacks down."""

import math

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.jit import kernel, subroutine
from pypsa_upgrade.relaxations.trees.arrays import SLACK, Forest, Tree
from pypsa_upgrade.relaxations.trees.labels import (
    COST,
    FULL,
    HIGH,
    LOW,
    MOST_LINKS,
    ON,
    SLICE,
    Box,
    Work,
    box_of,
    draft,
    lowered,
    merge,
    plus,
    times,
)

ROW, WIDTH, RANKS, TOLERANCE = range(4)  # of one sweep; see `Fineness`
START, NODE, LINKS = range(3)  # of a list on the stack
ANY = -1.0  # slice


@kernel
def least_cost(forest: Forest, tree: Tree, sweeps: Floats, budget: float, work: Work) -> float:
    """Of the tree's copper, devices and losses; inf if no plan within the budget holds.

    Each sweep starts from the voltages, layouts and floors that the earlier ones have left. If
    memory or time runs out, those sweeps are all that counts.
    """
    lists, allowance = np.empty((len(tree.order) + 1, 3), np.int64), np.empty((2, len(tree.floor)))
    met = np.empty((len(tree.floor), forest.link_sizes.shape[1]), np.int64)
    holds, cost = np.empty(len(forest.layouts), np.bool_), 0.0
    for at in range(len(sweeps)):
        row = int(sweeps[at, ROW])
        _share_out(tree, budget, allowance)
        found = _up(forest, tree, sweeps[at], allowance[0], work, lists, met)
        if work.counts[FULL]:
            break
        cost = max(cost, found)
        if cost > budget or not _down(forest, tree, row, holds):
            return math.inf
    return cost


@subroutine
def _share_out(tree: Tree, budget: float, allowance: Floats) -> None:
    """What each node's feeding corridor and subtree may cost, given the floors of all else."""
    most, below, spare = allowance[0], allowance[1], budget * (1 + SLACK)
    for node in range(len(below)):
        below[node] = 0
    for node in tree.order:
        if node >= 0 and tree.feeder[node] >= 0:
            below[tree.parent[node]] += tree.floor[node]
            spare -= tree.floor[node] * (tree.depth[node] == 1)
    for node in tree.order:
        if node >= 0 and tree.depth[node] == 1:
            most[node] = spare + tree.floor[node] * (1 + SLACK)
        elif node >= 0 and tree.depth[node] > 1:
            most[node] = most[tree.parent[node]] - below[tree.parent[node]] + tree.floor[node]


@subroutine
def _up(
    forest: Forest, tree: Tree, sweep: Floats, allowance: Floats, work: Work, lists: Ints, met: Ints
) -> float:
    row, width, ranks = int(sweep[ROW]), sweep[WIDTH], int(sweep[RANKS])
    count, top, total = 0, 0, 0.0
    for node in range(len(met)):
        for link in range(met.shape[1]):
            met[node, link] = 0
    for place in range(len(tree.order) - 1, -1, -1):
        node = tree.order[place]
        if node < 0 or tree.feeder[node] < 0:
            continue
        own, carried, parent = forest.nodes[row, node], tree.carried[row, node], tree.parent[node]
        flow = max(-carried[0], carried[1]) + max(-carried[2], carried[3])
        tolerance, most = sweep[TOLERANCE] * flow, allowance[node]
        if not count or tree.parent[lists[count - 1, NODE]] != node:
            low, high = tree.voltage[row, node, 0], tree.voltage[row, node, 1]
            draft(work, width, 0.0, low, high, (0.0, 0.0, 0.0, 0.0), 0.0, ANY)
            lists[count, START], lists[count, LINKS], count = top, 0, count + 1
            top = merge(work, top, lists[count - 1, LINKS], ranks, tolerance)
        while count > 1 and tree.parent[lists[count - 2, NODE]] == node:
            count -= 1
            start, middle = lists[count - 1, START], lists[count, START]
            links = _followed(
                forest, row, met[node], lists[count - 1, LINKS] | lists[count, LINKS], False
            )
            shared, left, waiting = lists[count - 1, LINKS] & lists[count, LINKS], most, count - 2
            while waiting >= 0 and tree.parent[lists[waiting, NODE]] == node:
                left, waiting = left - tree.floor[lists[waiting, NODE]], waiting - 1
            end = _join(work, start, middle, top, shared, links, left, ranks, tolerance)
            top, lists[count - 1, LINKS] = lowered(work, top, end, start), links
        start, links = lists[count - 1, START], lists[count - 1, LINKS]
        for element in range(own.first, own.stop):
            _add_element(forest, element, work, start, top, links, most)
            if forest.elements[element].link >= 0:
                met[node, forest.elements[element].link] += 1
                links = _followed(
                    forest, row, met[node], links | 1 << forest.elements[element].link, False
                )
            top = merge(work, start, links, ranks, tolerance)
        _pass(forest, tree, row, node, work, start, top, width, most)
        links = _followed(forest, row, met[node], links, True)
        top = merge(work, start, links, ranks, tolerance)
        if work.counts[FULL]:
            return 0.0
        if top == start:
            return math.inf
        least = math.inf
        for at in range(start, top):
            least = min(least, work.stack[at, COST])
        tree.floor[node], lists[count - 1, NODE], lists[count - 1, LINKS] = least, node, links
        for link in range(met.shape[1]):
            met[parent, link] += met[node, link]
        if tree.feeder[parent] < 0:  # at a slack, the subtrees have nothing to do with each other
            total, top, count = total + least, start, count - 1
    return total


@subroutine
def _followed(forest: Forest, row: int, met: Ints, links: int, is_whole: bool) -> int:
    """Without the links whose elements all lie in a whole subtree, and those that are too many."""
    count = 0
    for link in range(len(met) if links else 0):
        if links >> link & 1:
            if count == MOST_LINKS or (is_whole and met[link] == forest.link_sizes[row, link]):
                links ^= 1 << link
            else:
                count += 1
    return links


@subroutine
def _join(
    work: Work,
    start: int,
    middle: int,
    top: int,
    shared: int,
    links: int,
    most: float,
    ranks: int,
    tolerance: float,
) -> int:
    """Two lists at one node become one above them, slice by slice; its end."""
    stack, end, first = work.stack, top, middle
    for at in range(start, middle):
        one = stack[at]
        while first < top and stack[first, SLICE] < one[SLICE]:
            first += 1
        for other_at in range(first, top):
            other = stack[other_at]
            if other[SLICE] != one[SLICE]:
                break
            low, high = max(one[LOW], other[LOW]), min(one[HIGH], other[HIGH])
            on, other_on, cost = int(one[ON]), int(other[ON]), one[COST] + other[COST]
            if cost <= most and low <= high and not (on ^ other_on) & shared:
                box = plus(box_of(one), box_of(other))
                draft(work, math.inf, cost, low, high, box, 1.0 * (on | other_on), one[SLICE])
        if at + 1 == middle or stack[at + 1, SLICE] != one[SLICE]:
            end = merge(work, end, links, ranks, tolerance)
    return end


@subroutine
def _drawn(current: Floats, shunt: Floats, low: float, high: float) -> Box:
    """By a demand that follows the voltage, within this window."""
    bottom, top = math.sqrt(low), math.sqrt(high)
    by_current = times(current[0], bottom, top) + times(current[1], bottom, top)
    return plus(by_current, times(shunt[0], low, high) + times(shunt[1], low, high))


@subroutine
def _add_element(
    forest: Forest, element: int, work: Work, start: int, top: int, links: int, most: float
) -> None:
    """In each mode, the element draws the hull of the states that a label's window allows."""
    own = forest.elements[element]
    bit = 1 << own.link if own.link >= 0 else 0
    for at in range(start, top):
        label = work.stack[at]
        for number in range(own.first, own.stop):
            mode, on = forest.modes[number], int(label[ON])
            if label[COST] + mode.price > most or (on ^ bit * mode.on) & bit & links:
                continue
            low, high, box = math.inf, -math.inf, (math.inf, -math.inf, math.inf, -math.inf)
            for i in range(mode.first, mode.stop):
                state = forest.states[i]
                bottom, ceiling = max(label[LOW], state.band[0]), min(label[HIGH], state.band[1])
                if bottom <= ceiling:
                    p, q, radius = state.power[0], state.power[1], state.radius
                    fixed = p - radius[0], p + radius[0], q - radius[1], q + radius[1]
                    a, b, c, d = plus(fixed, _drawn(state.current, state.shunt, bottom, ceiling))
                    box = min(box[0], a), max(box[1], b), min(box[2], c), max(box[3], d)
                    low, high = min(low, bottom), max(high, ceiling)
            if low <= high:
                cost, box = label[COST] + mode.price, plus(box, box_of(label))
                draft(
                    work, math.inf, cost, low, high, box, 1.0 * (on | bit * mode.on), label[SLICE]
                )


@subroutine
def _span(
    form: Floats, low: float, high: float, power: Box, l_low: float, l_high: float
) -> tuple[float, float]:
    (a, b), (c, d) = times(form[0], low, high), times(form[1], power[0], power[1])
    (e, f), (g, h) = times(form[2], power[2], power[3]), times(form[3], l_low, l_high)
    return a + c + e + g - SLACK, b + d + f + h + SLACK


@subroutine
def _pass(
    forest: Forest,
    tree: Tree,
    row: int,
    node: int,
    work: Work,
    start: int,
    top: int,
    width: float,
    most: float,
) -> None:
    """Drafts at the parent, for each label of the node and each layout of its feeding corridor.

    A layout pays for its losses in this snapshot, and for the least that the others have shown.
    """
    corridor, end = forest.corridors[tree.feeder[node] // 2], tree.feeder[node] % 2
    own = forest.nodes[row, node]
    fixed = tree.carried[row, node]
    above = tree.voltage[row, tree.parent[node]]
    price = forest.loss_price[row] * corridor.lossy
    for number in range(corridor.first, corridor.stop):
        tree.lost[row, number] = math.inf
    for number in range(corridor.first, corridor.stop):
        layout, passed = forest.layouts[number], tree.passed[row, number]
        passed[0], passed[1], passed[2], passed[3] = math.inf, -math.inf, math.inf, -math.inf
        forms, capacity = layout.forms[end], forest.capacity[row, number, end]
        paid = layout.cost
        for other in range(len(tree.lost)):
            paid += tree.lost[other, layout.family] if other != row else 0.0
        for at in range(start, top if tree.alive[row, number] else start):
            label = work.stack[at]
            cost = label[COST] + paid
            low, high = (
                max(label[LOW], layout.resting[end, 0]),
                min(label[HIGH], layout.resting[end, 1]),
            )
            if cost > most or low > high:
                continue
            extra = plus(box_of(label), _drawn(own.current, own.shunt, low, high))
            a, b, c, d = plus(extra, (fixed[0], fixed[1], fixed[2], fixed[3]))
            reach = capacity * math.sqrt(high)
            power = max(a, -reach), min(b, reach), max(c, -reach), min(d, reach)
            least = max(max(a, -b), 0.0) ** 2 + max(max(c, -d), 0.0) ** 2  # of P^2 + Q^2
            largest = max(-power[0], power[1]) ** 2 + max(-power[2], power[3]) ** 2
            for i in range(layout.first, layout.stop):  # a current limit asks for a least voltage
                form, at_node = forest.currents[i].forms[end], forest.currents[i].apparent_at
                allowed = forest.allowed[row, i]
                allowed /= 1.0 if at_node < 0 else low if at_node == node else above[0]
                left = allowed * (1 + SLACK) - _span(form, low, high, power, 0.0, 0.0)[0]
                low = max(low, form[3] * least / left) if left > 0 else math.inf
            if not low <= high or power[0] > power[1] or power[2] > power[3]:
                continue
            l_low, l_high = least / high, min(largest / low, capacity**2)
            fall, rise = _span(forms[0], 0.0, 0.0, power, l_low, l_high)
            ratio = forms[0, 0]
            low, high = max(low, (above[0] - rise) / ratio), min(high, (above[1] - fall) / ratio)
            if low > high:
                continue
            l_low, l_high = least / high, min(largest / low, capacity**2)
            lost = _span(forms[1], low, high, power, l_low, l_high)
            heat = price * max(lost[0], 0.0)
            if cost + heat > most:
                continue
            tree.lost[row, layout.family] = min(tree.lost[row, layout.family], heat)
            extra = plus(extra, lost + _span(forms[2], low, high, power, l_low, l_high))
            passed[0], passed[1] = min(passed[0], low), max(passed[1], high)
            passed[2], passed[3] = min(passed[2], fall), max(passed[3], rise)
            low, high = max(ratio * low + fall, above[0]), min(ratio * high + rise, above[1])
            cost = max(cost + heat, tree.floor[node])
            draft(work, width, cost, min(low, high), max(low, high), extra, label[ON], ANY)


@subroutine
def _down(forest: Forest, tree: Tree, row: int, holds: Bools) -> bool:
    """Each node's voltage narrows to what its parent's allows; false if nothing is left.

    A family with no layout left in this case is out of all others too.
    """
    for node in tree.order:
        if node < 0 or tree.feeder[node] < 0:
            continue
        corridor, end = forest.corridors[tree.feeder[node] // 2], tree.feeder[node] % 2
        above, low, high = tree.voltage[row, tree.parent[node]], math.inf, -math.inf
        for number in range(corridor.first, corridor.stop):
            holds[number] = False
        for number in range(corridor.first, corridor.stop):
            passed, ratio = tree.passed[row, number], forest.layouts[number].forms[end, 0, 0]
            passed[0] = max(passed[0], (above[0] - passed[3]) / ratio)
            passed[1] = min(passed[1], (above[1] - passed[2]) / ratio)
            if passed[0] <= passed[1]:
                low, high = min(low, passed[0]), max(high, passed[1])
                holds[forest.layouts[number].family] = True
            else:
                tree.alive[row, number] = False
        for number in range(corridor.first, corridor.stop):
            for other in range(0 if holds[forest.layouts[number].family] else len(tree.alive)):
                tree.alive[other, number] = False
        if low > high:
            return False
        tree.voltage[row, node, 0], tree.voltage[row, node, 1] = low, high
    return True
