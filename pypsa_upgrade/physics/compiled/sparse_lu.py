"""LU factors of the power flow's Jacobian, on a pattern that serves every plan and outage.

An entry is a pair (a, b) that stands for the map z -> a z + b conj(z), since a load's current
depends on the conjugate of its voltage. Grids are diagonally dominant, so nothing is pivoted.
"""

import heapq
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Ints
from pypsa_upgrade.jit import subroutine

Entry = tuple[complex, complex]


class Pattern(NamedTuple):
    """Entries lie in slots: the diagonal, and then a (row, column) pair for each `later` node."""

    order: Ints  # of elimination
    first: Ints  # for each step, where its part of `later` begins
    later: Ints  # the pivot's neighbours that are still left
    updated: Ints  # for each step and each two of those, their slot
    slots: Ints  # [branch, end, end]

    @staticmethod
    def of(ends: Ints, nodes: int) -> "Pattern":
        return _minimum_degree(np.asarray(ends, np.int64).tobytes(), nodes)

    @property
    def size(self) -> int:
        return len(self.order) + 2 * len(self.later)


@lru_cache(maxsize=4)
def _minimum_degree(packed_ends: bytes, nodes: int) -> Pattern:
    ends = np.frombuffer(packed_ends, np.int64).reshape(-1, 2).tolist()
    neighbours: list[set[int]] = [set() for _ in range(nodes)]
    for a, b in ends:
        if a != b:
            neighbours[a].add(b)
            neighbours[b].add(a)
    queue, steps = sorted((len(own), node) for node, own in enumerate(neighbours)), {}
    slot = {(node, node): node for node in range(nodes)}
    while queue:
        degree, pivot = heapq.heappop(queue)
        if pivot not in steps and degree == len(neighbours[pivot]):
            steps[pivot] = sorted(neighbours[pivot])
            for node in steps[pivot]:
                slot[pivot, node], slot[node, pivot] = len(slot), len(slot) + 1
                neighbours[node] |= neighbours[pivot]
                neighbours[node] -= {node, pivot}
                heapq.heappush(queue, (len(neighbours[node]), node))
    return Pattern(
        np.array(list(steps), int),
        np.cumsum([0, *map(len, steps.values())]),
        np.array([node for own in steps.values() for node in own], int),
        np.array([slot[a, b] for own in steps.values() for a in own for b in own], int),
        np.array([slot[a, b] for own in ends for a in own for b in own], int).reshape(-1, 2, 2),
    )


@subroutine
def applied(entry: Entry, z: complex) -> complex:
    return entry[0] * z + entry[1] * z.conjugate()


@subroutine
def adjoint(entry: Entry) -> Entry:
    return entry[0].conjugate(), entry[1]


@subroutine
def times(left: Entry, right: Entry) -> Entry:
    (a, b), (c, d) = left, right
    return a * c + b * d.conjugate(), a * d + b * c.conjugate()


@subroutine
def inverse(entry: Entry) -> Entry:
    a, b = entry
    scale = 1 / (a.real * a.real + a.imag * a.imag - b.real * b.real - b.imag * b.imag)
    return complex(a.real * scale, -a.imag * scale), complex(-b.real * scale, -b.imag * scale)


@subroutine
def entry_at(matrix: Complexes, slot: int) -> Entry:
    return matrix[slot, 0], matrix[slot, 1]


@subroutine
def add_to(matrix: Complexes, slot: int, entry: Entry, sign: float) -> None:
    matrix[slot, 0] += sign * entry[0]
    matrix[slot, 1] += sign * entry[1]


@subroutine
def factorise(pattern: Pattern, matrix: Complexes) -> None:
    """In place. The diagonal is left inverted, and each pivot's row divided by it."""
    count, at = len(pattern.order), 0
    for step in range(count):
        pivot, start, stop = pattern.order[step], pattern.first[step], pattern.first[step + 1]
        matrix[pivot, 0], matrix[pivot, 1] = inverted = inverse(entry_at(matrix, pivot))
        for row in range(count + 2 * start, count + 2 * stop, 2):
            matrix[row, 0], matrix[row, 1] = times(inverted, entry_at(matrix, row))
        for i in range(start, stop):
            below = entry_at(matrix, count + 2 * i + 1)
            for j in range(start, stop):
                beside = entry_at(matrix, count + 2 * j)
                add_to(matrix, pattern.updated[at], times(below, beside), -1.0)
                at += 1


@subroutine
def solve(pattern: Pattern, factors: Complexes, x: Complexes) -> None:
    """In place."""
    count = len(pattern.order)
    for step in range(count):
        pivot = pattern.order[step]
        x[pivot] = z = applied(entry_at(factors, pivot), x[pivot])
        for i in range(pattern.first[step], pattern.first[step + 1]):
            x[pattern.later[i]] -= applied(entry_at(factors, count + 2 * i + 1), z)
    for step in range(count - 1, -1, -1):
        pivot = pattern.order[step]
        for i in range(pattern.first[step], pattern.first[step + 1]):
            x[pivot] -= applied(entry_at(factors, count + 2 * i), x[pattern.later[i]])


@subroutine
def solve_adjoint(pattern: Pattern, factors: Complexes, x: Complexes) -> None:
    """In place, with the transpose of the real Jacobian."""
    count = len(pattern.order)
    for step in range(count):
        z = x[pattern.order[step]]
        if z != 0:
            for i in range(pattern.first[step], pattern.first[step + 1]):
                x[pattern.later[i]] -= applied(adjoint(entry_at(factors, count + 2 * i)), z)
    for step in range(count - 1, -1, -1):
        pivot = pattern.order[step]
        z = x[pivot]
        for i in range(pattern.first[step], pattern.first[step + 1]):
            z -= applied(adjoint(entry_at(factors, count + 2 * i + 1)), x[pattern.later[i]])
        x[pivot] = applied(adjoint(entry_at(factors, pivot)), z)


@subroutine
def invert(pattern: Pattern, factors: Complexes, inverted: Complexes) -> None:
    """The entries of the inverse that lie on the pattern, by Takahashi's recurrence."""
    count, at = len(pattern.order), len(pattern.updated)
    for slot in range(len(inverted)):
        inverted[slot, 0] = inverted[slot, 1] = 0
    for step in range(count - 1, -1, -1):
        pivot, start = pattern.order[step], pattern.first[step]
        size, diagonal = pattern.first[step + 1] - start, entry_at(factors, pivot)
        at -= size * size
        add_to(inverted, pivot, diagonal, 1.0)
        for i in range(size):
            own = count + 2 * (start + i)
            for j in range(size):
                other = count + 2 * (start + j)
                known = entry_at(inverted, pattern.updated[at + j * size + i])
                add_to(inverted, own, times(entry_at(factors, other), known), -1.0)
                known = entry_at(inverted, pattern.updated[at + i * size + j])
                below = times(entry_at(factors, other + 1), diagonal)
                add_to(inverted, own + 1, times(known, below), -1.0)
            beside = entry_at(factors, own)
            add_to(inverted, pivot, times(beside, entry_at(inverted, own + 1)), -1.0)
