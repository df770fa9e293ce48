"""A bound on the losses of a region whose open points are undecided, from nodal prices.

The sweep lets each way into a pocket carry nothing. Here every node's balance has a price, and so
has the voltage equation of each closed corridor. The least of the priced sum is known in closed
form, and is a bound whatever the prices are. Newton's method moves them towards the best.
"""

import math
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.jit import kernel, subroutine
from pypsa_upgrade.physics.compiled.sparse_lu import Pattern, factorise, solve
from pypsa_upgrade.relaxations.trees.arrays import OPEN, SLACK, Forest, Tree
from pypsa_upgrade.relaxations.trees.regions import IN_POCKET, OUTSIDE, ROOT

STEPS = 5  # each leaves about a hundredth of the distance to the best bound
LEAST_RESISTANCE = 1e-3  # of the impedance, so that Newton's method has a slope everywhere
TOP, SQUARE, ON_SQUARE, ON_DROP = range(4)


class Prices(NamedTuple):
    """By node, in MW of losses. Its feeding corridor has the rest."""

    pattern: Pattern
    power: Complexes  # the prices of a MW and of a Mvar
    voltage: Floats  # its highest square, the likely one, its price, and that of the drop to it
    demand: Floats  # a range of power
    fed: Floats  # the likely rise from it to its parent, and their ratio
    mismatch: Complexes
    matrix: Complexes

    @staticmethod
    def blank(forest: Forest) -> "Prices":
        pattern = Pattern.of(forest.ends, count := forest.nodes.shape[1])
        power, mismatch = np.zeros((2, count), complex)
        tables = np.zeros((count, 4)), np.zeros((count, 4)), np.zeros((count, 2))
        return Prices(pattern, power, *tables, mismatch, np.zeros((pattern.size, 2), complex))


@kernel
def least_with_losses(forest: Forest, status: Ints, tree: Tree, prices: Prices) -> float:
    """Of copper and losses, after a sweep. Each priced snapshot pays a share of the copper."""
    total, priced = 0.0, 0
    for own in forest.loss_price:
        priced += own > 0
    for row in range(len(forest.loss_price)):
        price = forest.loss_price[row]
        if price > 0:
            _start(forest, status, tree, row, prices)
            best = 0.0
            for _ in range(STEPS):
                least = _priced_sum(forest, status, tree, row, prices, 1 / (price * priced))
                best = least if least > best else best
                _step(tree, prices)
            total += price * best
    return total * (1 - SLACK)


@subroutine
def _is_open(forest: Forest, status: Ints, tree: Tree, corridor: int) -> bool:
    a, b = tree.feeder[forest.ends[corridor, 0]], tree.feeder[forest.ends[corridor, 1]]
    feeds = a == 2 * corridor or b == 2 * corridor + 1
    return status[corridor] == OPEN or not (feeds or a == IN_POCKET or b == IN_POCKET)


@subroutine
def _start(forest: Forest, status: Ints, tree: Tree, row: int, prices: Prices) -> None:
    """In a pocket that only draws power, no voltage is above that of its entrances."""
    voltage, demand = prices.voltage, prices.demand
    for node in range(len(voltage)):
        own, top = forest.nodes[row, node], tree.voltage[row, node, 1]
        for side in range(4):
            demand[node, side] = own.fixed[side] + own.anything[side]
        falls = tree.feeder[node] == IN_POCKET
        for i in range(forest.first[node], forest.first[node + 1]):
            corridor, end = forest.incident[i] // 2, forest.incident[i] % 2
            is_open = _is_open(forest, status, tree, corridor)
            falls &= is_open or forest.corridors[corridor].falls > 0
            for side in range(4 * is_open):
                demand[node, side] += forest.losses[row, corridor].stub[end, side]
        falls &= min(demand[node, 0], demand[node, 2]) >= 0
        voltage[node, TOP] = 0.0 if falls else math.inf if tree.feeder[node] == IN_POCKET else top
        prices.power[node] = voltage[node, ON_DROP] = 0
    has_risen = True
    while has_risen:
        has_risen = False
        for at in forest.incident:
            node, other = forest.ends[at // 2, at % 2], forest.ends[at // 2, 1 - at % 2]
            is_lower = tree.feeder[node] == IN_POCKET and voltage[node, TOP] < voltage[other, TOP]
            if is_lower and status[at // 2] != OPEN:
                voltage[node, TOP], has_risen = voltage[other, TOP], True
    for node in range(len(voltage)):
        low, high = tree.voltage[row, node, 0], tree.voltage[row, node, 1]
        voltage[node, TOP] = voltage[node, SQUARE] = max(low, min(voltage[node, TOP], high))


@subroutine
def _least_of(price: complex, power: Floats) -> tuple[float, complex]:
    """Over a range of power, and where."""
    p, q = power[0 if price.real >= 0 else 1], power[2 if price.imag >= 0 else 3]
    return price.real * p + price.imag * q, complex(p, q)


@subroutine
def _priced_sum(
    forest: Forest, status: Ints, tree: Tree, row: int, prices: Prices, share: float
) -> float:
    """Its least. It leaves Newton's system, and drops priced so that no voltage has a price."""
    total, voltage = 0.0, prices.voltage
    for slot in range(len(prices.matrix)):
        prices.matrix[slot, 0] = prices.matrix[slot, 1] = 0
    for node in range(len(voltage)):
        least, prices.mismatch[node] = _least_of(prices.power[node], prices.demand[node])
        total, voltage[node, ON_SQUARE] = total + least, 0
    for corridor in range(len(status)):
        a, b = forest.ends[corridor, 0], forest.ends[corridor, 1]
        end, stub = int(tree.feeder[b] == IN_POCKET), forest.losses[row, corridor].stub
        if status[corridor] != OPEN and (end or tree.feeder[a] == IN_POCKET):
            opened = _least_of(prices.power[a], stub[0])[0] + _least_of(prices.power[b], stub[1])[0]
            total += min(opened, _carry(forest, tree, row, prices, share, 2 * corridor + end))
    for at in range(len(tree.order) - 1, -1, -1):
        node = tree.order[at]
        if node >= 0 and tree.feeder[node] >= 0:
            total += _carry(forest, tree, row, prices, share, tree.feeder[node])
            voltage[tree.parent[node], ON_SQUARE] -= voltage[node, ON_DROP]
        elif node >= 0:
            price = voltage[node, ON_SQUARE]
            total += min(price * tree.voltage[row, node, 0], price * tree.voltage[row, node, 1])
    return total


@subroutine
def _carry(forest: Forest, tree: Tree, row: int, prices: Prices, share: float, at: int) -> float:
    """The least of a closed corridor's part in the sum, and the flow at which it is reached.

    With `a w + b P + c Q + d l` and `l = (P^2 + Q^2) / w`, that is `(a - (b^2 + c^2) / 4 d) w`.
    """
    corridor, end, voltage = forest.corridors[at // 2], at % 2, prices.voltage
    node, parent = forest.ends[at // 2, end], forest.ends[at // 2, 1 - end]
    above, low, high = prices.power[parent], tree.voltage[row, node, 0], voltage[node, TOP]
    on_loss, step = above.real + corridor.lossy, above - prices.power[node]
    least, best, slope, flow, conductance = math.inf, corridor.first, 0.0, 0j, 0.0
    for _ in range(1 + (tree.feeder[node] >= 0)):
        voltage[node, ON_DROP] -= slope / forest.layouts[best].forms[end, 0, 0]
        least, on_drop = math.inf, voltage[node, ON_DROP]
        for number in range(corridor.first, corridor.stop):
            f, most = forest.layouts[number].forms[end], forest.capacity[row, number, end]
            a = on_drop * f[0, 0] + on_loss * f[1, 0] + above.imag * f[2, 0]
            b = on_drop * f[0, 1] + on_loss * f[1, 1] + above.imag * f[2, 1] + step.real
            c = on_drop * f[0, 2] + on_loss * f[1, 2] + above.imag * f[2, 2] + step.imag
            d = on_drop * f[0, 3] + on_loss * f[1, 3] + above.imag * f[2, 3]
            a, pull = a + voltage[node, ON_SQUARE], b * b + c * c
            own = min(a * low, a * high) - math.sqrt(pull * high) * most + min(d, 0.0) * most**2
            if d > 0:
                own = max(own, min((a - pull / (4 * d)) * low, (a - pull / (4 * d)) * high))
            own += share * forest.layouts[number].cost
            if tree.alive[row, number] and not own >= least:
                d = max(d, LEAST_RESISTANCE * (abs(f[1, 3]) + abs(f[2, 3])))
                least, best, slope = own, number, a - pull / (4 * d)
                conductance = voltage[node, SQUARE] / (2 * d)
                flow = -complex(b, c) * conductance
    f, w, slots = forest.layouts[best].forms[end], voltage[node, SQUARE], prices.pattern.slots
    current = (flow.real**2 + flow.imag**2) / w
    prices.fed[node, 0] = f[0, 1] * flow.real + f[0, 2] * flow.imag + f[0, 3] * current
    prices.fed[node, 1] = f[0, 0]
    p = f[1, 0] * w + f[1, 1] * flow.real + f[1, 2] * flow.imag + f[1, 3] * current
    q = f[2, 0] * w + f[2, 1] * flow.real + f[2, 2] * flow.imag + f[2, 3] * current
    prices.mismatch[parent] += flow + complex(p, q)
    prices.mismatch[node] -= flow
    prices.matrix[node, 0] += conductance
    prices.matrix[parent, 0] += conductance
    if tree.feeder[parent] != ROOT:
        prices.matrix[slots[at // 2, 0, 1], 0] -= conductance
        prices.matrix[slots[at // 2, 1, 0], 0] -= conductance
    return least


@subroutine
def _step(tree: Tree, prices: Prices) -> None:
    """Towards prices at which every node is in balance. At a slack, power is free."""
    for node in range(len(prices.power)):
        if tree.feeder[node] == ROOT or tree.feeder[node] == OUTSIDE:
            prices.matrix[node, 0], prices.mismatch[node] = 1, 0
    factorise(prices.pattern, prices.matrix)
    solve(prices.pattern, prices.matrix, prices.mismatch)
    for node in range(len(prices.power)):
        prices.power[node] += prices.mismatch[node]
    voltage = prices.voltage
    for node in tree.order:
        if node >= 0 and tree.feeder[node] >= 0:
            likely = (voltage[tree.parent[node], SQUARE] - prices.fed[node, 0]) / prices.fed[
                node, 1
            ]
            voltage[node, SQUARE] = min(max(likely, voltage[node, TOP] / 2), voltage[node, TOP])
