"""Several sets of rows, of which one must hold: the convex hull of their union (Balas).

Each alternative has a binary `y`, the gate, and its own copy of the plan's columns. The copies
add up to the plan, and every constant in the alternative's rows is multiplied by `y`. So the
chosen alternative sees the whole plan, and zero satisfies all others.

A cut names nearly every site, most of them faintly, and to copy them all makes the MILP several
times slower. Such a row keeps the plan's own columns, and is switched off by a big M.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.relaxations.branch_flow.choices import NO_GROUP, Choices
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

MOST_COPIED = 16  # sites for the sake of one inequality


def one_of(choices: Choices, count: int) -> Sequence[Program]:
    """A program to write each alternative in."""
    if count <= 1:
        return [choices.program] * count
    disjunction = Disjunction(choices, count)
    return [Alternative(disjunction, number) for number in range(count)]


class Disjunction:
    def __init__(self, choices: Choices, count: int) -> None:
        self.choices, self.program = choices, choices.program
        self.gates = self.program.add_columns(np.zeros(count), 1.0, integer=True)
        self.program.add("Resupply-one", Terms.of(self.gates[None]), 1, 1)
        self.copies: dict[int, Ints] = {choices.one: self.gates}  # a column for each alternative

    def copied(self, columns: Ints, number: int) -> Ints:
        """The plan's columns as one alternative sees them; any other column is its own.

        A site is copied when a row first names it, as most sites do not bear on an outage.
        """
        distinct, position = np.unique(columns, return_inverse=True)
        new = np.array([c for c in distinct.tolist() if c not in self.copies], int)
        if len(groups := np.setdiff1d(self.choices.group_of(new), NO_GROUP)):
            self._copy(groups)
        own = [self.copies[c][number] if c in self.copies else c for c in distinct.tolist()]
        return np.array(own, int)[position]

    def _copy(self, groups: Ints) -> None:
        program, group = self.program, self.choices.group_of(np.arange(self.program.width))
        columns = np.flatnonzero(np.isin(group, groups))
        site, count = np.searchsorted(groups, group[columns]), len(groups)
        copies = program.add_columns(np.zeros((len(columns), len(self.gates))), 1.0)
        program.add("Resupply-copies", Terms.of(copies) - Terms.of(columns), 0, 0)
        for own, gate in zip(copies.T, self.gates, strict=True):
            share = Terms.of(own).into(site, count) - Terms.of(np.full(count, gate))
            program.add("Resupply-share", share, upper=0)
        self.copies |= zip(columns.tolist(), copies, strict=True)

    def uncopied(self, terms: Terms) -> tuple[Bools, Floats]:
        """The plan's terms in rows that name many sites, and the most that they add to each row."""
        of_plan = self.choices.group_of(terms.first) != NO_GROUP
        if of_plan.sum() <= MOST_COPIED:
            return of_plan & False, np.zeros(terms.size)
        entries = _among(terms, of_plan).linear(self.program.width).tocoo()
        pairs = np.column_stack([entries.row, self.choices.group_of(entries.col)])
        pairs, pair = np.unique(pairs, axis=0, return_inverse=True)
        largest = np.zeros(len(pairs))
        np.maximum.at(largest, pair.ravel(), entries.data)
        dense = np.bincount(pairs[:, 0], minlength=terms.size) > MOST_COPIED
        return of_plan & dense[terms.row], np.bincount(pairs[:, 0], largest, terms.size) * dense


class Alternative(Program):
    """Takes columns and rows as a program does, and writes them to the whole one, gated."""

    def __init__(self, disjunction: Disjunction, number: int) -> None:
        self.disjunction, self.number = disjunction, number
        self.whole, self.gate = disjunction.program, disjunction.gates[number]

    def add_columns(
        self, lower: ArrayLike, upper: ArrayLike, integer: bool = False, cost: ArrayLike = 0.0
    ) -> Ints:
        low, high = np.broadcast_arrays(lower, upper)
        columns = self.whole.add_columns(np.minimum(low, 0), np.maximum(high, 0), integer, cost)
        sides = np.where(low == 0, -np.inf, low).ravel(), np.where(high == 0, np.inf, high).ravel()
        self.add("Resupply-range", Terms.of(columns.ravel()), *sides)
        return columns

    def add(
        self,
        name: str,
        terms: Terms,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        labels: Sequence[str] | None = None,
    ) -> None:
        low, high = (np.broadcast_to(side, terms.size) for side in (lower, upper))
        if (rows := low == high).any():
            self.whole.add(name, self._own(terms[rows]) - self._gated(low[rows]), 0, 0)
        for sign, side in ((-1, low), (1, high)):
            if (rows := (low != high) & np.isfinite(side)).any():
                self._add_at_most(name, terms[rows] * sign, sign * side[rows])

    def _add_at_most(self, name: str, terms: Terms, bound: Floats) -> None:
        """terms <= bound * y + most * (1 - y)"""
        uncopied, most = self.disjunction.uncopied(terms)
        terms = self._own(_among(terms, ~uncopied)) + _among(terms, uncopied)
        self.whole.add(name, terms - self._gated(bound - most), upper=most)

    def _own(self, terms: Terms) -> Terms:
        return replace(terms, first=self.disjunction.copied(terms.first, self.number))

    def _gated(self, constants: Floats) -> Terms:
        return Terms.of(np.full(len(constants), self.gate), constants)

    def allows(self, columns: Ints) -> Bools:
        copies = self.disjunction.copies
        own = [copies[c][self.number] if c in copies else c for c in columns.tolist()]
        return self.whole.allows(columns) & self.whole.allows(np.array(own, int))

    def forbid(self, columns: Ints) -> None:
        columns = columns[self.allows(columns)]
        self.whole.forbid(self.disjunction.copied(columns, self.number))
        gates, copies = self.whole.allows(self.disjunction.gates), self.disjunction.copies
        for column in columns.tolist():
            if column in copies and not (gates & self.whole.allows(copies[column])).any():
                self.whole.forbid(np.array([column]))


def _among(terms: Terms, kept: Bools) -> Terms:
    parts = terms.row, terms.first, terms.second, terms.value
    return Terms(terms.size, *(part[kept] for part in parts))
