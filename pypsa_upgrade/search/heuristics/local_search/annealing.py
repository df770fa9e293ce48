"""Open points for the least losses, by simulated annealing while every node keeps its current.

To open a loop at a branch with the current j takes j off all its branches. That changes the losses
by `R |j|^2 - 2 Re(conj(j) E)`, with the loop's resistance R and its resistive drop E (Civanlar and
others, 1988). So each move weighs all the open points of one loop at once.
"""

import math
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.jit import kernel, subroutine
from pypsa_upgrade.physics.compiled.supply import feeders
from pypsa_upgrade.search.heuristics.local_search.kicks import Kicks

MOVES = 1000  # for each open point
HOTTEST, COOLING = 0.1, 1e-3  # of the losses for each open point; and the share left at the end


class Feeders(NamedTuple):
    ends: Ints
    resistance: Floats
    opening: Floats  # per branch: what it costs more open than closed; infinite if it cannot be
    feeder: Ints  # per node: 2 * branch + its own end, or -1
    current: Complexes  # [node, snapshot]: into it, times the root of the snapshot's price
    ties: Ints  # the open branches that can be closed


def annealed(kicks: Kicks, choice: Ints) -> Ints | None:
    """None if no open point can move. Limits and copper are left to a descent."""
    descent, grid = kicks.descent, kicks.grid
    built, flips = descent.options.built(choice), kicks.lasting_flips(choice)
    chosen, currents = grid.chosen(built), descent.losses.currents(built)
    closed = grid.variants.active[chosen]
    feeder = feeders(kicks.topology, closed)
    supplied = (feeder >= 0) | np.isin(np.arange(len(feeder)), kicks.topology.sources)
    ties = np.array([at for at in flips if not closed[at] and supplied[grid.ends[at]].all()], int)
    if currents is None or not len(ties):
        return None
    opening = np.full(len(closed), np.inf)
    for branch, option in flips.items():
        extra = descent.price[option] - descent.price[choice[kicks.site_of[branch]]]
        opening[branch] = extra if closed[branch] else -extra
        chosen[branch] = chosen[branch] if closed[branch] else kicks.variant_of[option]
    across = grid.variants.admittance[chosen, 0, 1]
    turn = np.exp(1j * grid.variants.shift[chosen])
    resistance = abs((turn / np.where(across == 0, np.inf, across)).real)
    trees = Feeders(kicks.topology.ends, resistance, opening, feeder, 0 * currents, ties.copy())
    dice = descent.random.gumbel(size=2**16)
    _anneal(trees, currents, dice, np.empty((2, len(feeder)), int), 0 * currents[0])
    moved = np.setxor1d(ties, trees.ties).tolist()
    return descent.options.changed(choice, [flips[branch] for branch in moved])


@kernel
def _anneal(trees: Feeders, drawn: Complexes, dice: Floats, paths: Ints, drop: Complexes) -> None:
    """In place. With Gumbel's noise on each gain, the largest is a draw from the heat bath."""
    current, ties, heat, thrown = trees.current, trees.ties, 0.0, 0
    for node in range(len(drawn)):
        for i in range(_path(trees, node, paths[0])):
            for row in range(len(drop)):
                current[paths[0, i], row] += drawn[node, row]
    for node in range(len(drawn)):
        for row in range(len(drop) * (trees.feeder[node] >= 0)):
            heat += trees.resistance[trees.feeder[node] // 2] * abs(current[node, row]) ** 2
    for move in range(MOVES * len(ties)):
        at, temperature = move % len(ties), HOTTEST * COOLING ** (move / (MOVES * len(ties)))
        tie, noise = ties[at], temperature * heat / len(ties)
        a = _path(trees, trees.ends[tie, 0], paths[0])
        b = _path(trees, trees.ends[tie, 1], paths[1])
        while a and b and paths[0, a - 1] == paths[1, b - 1]:
            a, b = a - 1, b - 1
        loop = trees.resistance[tie]
        for row in range(len(drop)):
            drop[row] = 0
        for i in range(a + b):
            node = paths[0, i] if i < a else paths[1, i - a]
            r = trees.resistance[trees.feeder[node] // 2]
            loop += r
            for row in range(len(drop)):
                drop[row] += (r if i < a else -r) * current[node, row]
        best, most = -1, noise * dice[thrown % len(dice)] - trees.opening[tie]
        for i in range(a + b):
            node, thrown = paths[0, i] if i < a else paths[1, i - a], thrown + 1
            gain = noise * dice[thrown % len(dice)] - trees.opening[trees.feeder[node] // 2]
            for row in range(len(drop) * (gain > -math.inf)):
                j = current[node, row] if i < a else -current[node, row]
                gain += (j.conjugate() * (2 * drop[row] - loop * j)).real
            if gain > most:
                best, most = i, gain
        thrown += 1
        if best >= 0:
            side = int(best >= a)
            own, other = paths[side, : b if side else a], paths[1 - side, : a if side else b]
            ties[at] = _move(trees, own, other, best - a * side, 2 * tie + side)


@subroutine
def _path(trees: Feeders, node: int, path: Ints) -> int:
    """The nodes from this one up to a slack, without that; their number."""
    count = 0
    while trees.feeder[node] >= 0:
        end = trees.feeder[node]
        path[count], count, node = node, count + 1, trees.ends[end // 2, 1 - end % 2]
    return count


@subroutine
def _move(trees: Feeders, own: Ints, other: Ints, last: int, feeder: int) -> int:
    """The nodes up to `last` of one path are fed over the tie instead; the branch that opens."""
    current = trees.current
    for row in range(current.shape[1]):
        moved, behind = current[own[last], row], 0j
        for node in other:
            current[node, row] += moved
        for i in range(len(own)):
            before = current[own[i], row]
            current[own[i], row], behind = moved - behind if i <= last else before - moved, before
    for i in range(last + 1):
        trees.feeder[own[i]], feeder = feeder, trees.feeder[own[i]] ^ 1
    return feeder // 2
