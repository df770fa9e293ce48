"""A continuous program with phasor terms, as the functions that a local solver calls."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.solvers.phasors import ONE, PAIRS, Derivatives, Phasors
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import LINEAR

FIXED = 1e-9  # a column with less play than this, in units of its size
BROKEN = 1e-6


class Fixing(NamedTuple):
    """Equations that each leave one column no choice."""

    row: Ints
    column: Ints
    factor: Floats


class Smooth:
    """A program in which some columns stand for sums of phasor terms.

    `size` is each column's order of magnitude. Row 0 is the objective.
    """

    def __init__(self, program: Program, defined: Phasors, size: Floats) -> None:
        self.defined, self.size = defined, size
        rows, width = program.rows(), program.width
        linear = sparse.vstack([program.cost[None], rows.terms.linear(width)], "csr")
        largest = abs(linear * size).max(axis=1).toarray().ravel()
        prices = np.abs(program.cost * size)[program.cost != 0]
        largest[0] = np.median(prices) if len(prices) else 1
        self.row_size = np.where(largest > 0, largest, 1)
        linear = sparse.csr_array(linear / self.row_size[:, None])
        self.lower = np.append(-np.inf, rows.lower) / self.row_size
        self.upper = np.append(np.inf, rows.upper) / self.row_size
        self.is_defined = np.isin(np.arange(width), defined.target)
        self.linear = sparse.csr_array(linear * ~self.is_defined)
        self.linear.eliminate_zeros()
        uses = linear.tocsc()[:, defined.target].tocoo()
        inserted = defined.select(uses.col)
        terms, product = rows.terms, rows.terms.second != LINEAR
        at, columns = terms.row[product] + 1, [ONE, terms.first[product], terms.second[product]]
        self.terms = Phasors.join(
            [
                inserted._replace(target=uses.row, value=inserted.value * uses.data),
                Phasors.of(at, terms.value[product] / self.row_size[at], columns, [1, 1]),
            ]
        )

    def completed(self, point: Floats) -> Floats:
        sums = np.bincount(
            self.defined.target, Derivatives(self.defined, point).values(), len(point)
        )
        return np.where(self.is_defined, sums, point)

    def marginal(self, row_prices: Floats, columns: Ints) -> Floats:
        """What raising each of these fixed columns would cost; NaN where no priced row has it."""
        entries = self.linear[:, columns.ravel()]
        priced = (row_prices != 0) @ abs(entries) > 0
        return np.where(priced, self.row_size[0] * (row_prices @ entries), np.nan).reshape(
            columns.shape
        )

    def reduced(self, lower: Floats, upper: Floats) -> "Reduced | None":
        """Without fixed columns and rows that only bound one; None if that shows a conflict.

        An interior-point method is slow with the latter, and singular with the former.
        """
        lower, upper = (np.where(self.is_defined, 0, side) for side in (lower, upper))
        rows = np.ones(len(self.lower), bool)
        fixing: list[Fixing] = []
        while True:
            free = upper - lower > FIXED * self.size
            point = np.where(free, 0, lower)
            moves, x = np.append(free, False), self.terms.columns[0]
            terms = self.terms.select(moves[x] | (np.append(point, 1)[x] != 0))
            curved = np.bincount(terms.target, moves[terms.columns].any(axis=0), len(rows)) > 0
            entries = self.linear[:, free].tocoo()
            count = np.bincount(entries.row, minlength=len(rows))
            spent = rows & ~curved & (count <= 1)
            spent[0] = False
            if not spent.any():
                return Reduced(self, terms, rows, free, (lower, upper), fixing)
            rows &= ~spent
            still = terms.select(spent[terms.target])
            held = np.bincount(still.target, Derivatives(still, point).values(), len(rows))
            low, high = (side - held - self.linear @ point for side in (self.lower, self.upper))
            single = spent[entries.row]
            at, column = entries.row[single], np.flatnonzero(free)[entries.col[single]]
            ends = np.sort([low[at] / entries.data[single], high[at] / entries.data[single]], 0)
            equal = np.flatnonzero(self.lower[at] == self.upper[at])
            equal = equal[np.unique(column[equal], return_index=True)[1]]
            fixing.append(Fixing(at[equal], column[equal], entries.data[single][equal]))
            np.maximum.at(lower, column, ends[0])
            np.minimum.at(upper, column, ends[1])
            unmet = spent & (count == 0) & ((low > BROKEN) | (high < -BROKEN))
            if unmet.any() or (lower - upper > BROKEN * self.size).any():
                return None


@dataclass
class _Pattern:
    """Where contributions land among the distinct entries of a sparse matrix."""

    rows: Ints
    columns: Ints
    taken: Ints  # the contributions that count
    entry: Ints  # of each of those

    @staticmethod
    def of(rows: Ints, columns: Ints, used: Bools) -> "_Pattern":
        taken, width = np.flatnonzero(used), int(columns.max(initial=0)) + 1
        keys = rows.ravel()[taken].astype(np.int64) * width + columns.ravel()[taken]
        distinct, entry = np.unique(keys, return_inverse=True)
        return _Pattern(*np.divmod(distinct, width), taken, entry)

    def sum(self, values: Floats) -> Floats:
        return np.bincount(self.entry, values.ravel()[self.taken], len(self.rows))


class Reduced:
    """The free columns in units of their size, behind the callbacks that Ipopt's bindings name."""

    def __init__(
        self,
        smooth: Smooth,
        terms: Phasors,
        rows: Bools,
        free: Bools,
        box: tuple[Floats, Floats],
        fixing: list[Fixing],
    ) -> None:
        (lower, upper), self._fixing, self._whole = box, fixing, smooth.linear
        self.rows, self.free, self.size = rows, free, smooth.size[free]
        self.point = np.where(free, 0, lower)
        self.box = lower[free] / self.size, upper[free] / self.size
        self.sides = smooth.lower[rows][1:], smooth.upper[rows][1:]
        terms = terms.select(rows[terms.target])
        self.terms = terms._replace(target=(np.cumsum(rows) - 1)[terms.target])
        self.linear = smooth.linear[rows]
        self._entries = entries = self.linear[:, free].tocoo()
        slots = np.append(np.where(free, np.cumsum(free) - 1, -1), -1)[terms.columns]
        columns = np.append(slots, entries.col)
        targets = np.append(np.tile(self.terms.target, len(slots)), entries.row)
        self._first = _Pattern.of(targets, columns, columns >= 0)
        self._in_objective = int((self._first.rows == 0).sum())
        a, b = slots[PAIRS.T]
        self._second = _Pattern.of(np.maximum(a, b), np.minimum(a, b), (a >= 0) & (b >= 0))
        self._twice = 1.0 + ((a == b) & (PAIRS[:, :1] != PAIRS[:, 1:]))
        self.clock = Clock()
        self._x = np.zeros(0)
        self._slopes: Floats | None = None

    def all_prices(self, kept: Floats) -> Floats:
        """From those of its own rows. An equation that fixed a column bears what that costs."""
        prices = np.zeros(len(self.rows))
        prices[self.rows] = np.append(1.0, kept)
        for row, column, factor in reversed(self._fixing):
            prices[row] = -(prices @ self._whole)[column] / factor
        return np.append(0.0, prices[1:])

    def whole(self, x: Floats) -> Floats:
        self.point[self.free] = x * self.size
        return self.point

    def _at(self, x: Floats) -> Derivatives:
        if not np.array_equal(x, self._x):
            self._x, self._slopes = np.array(x), None
            self._derivatives = Derivatives(self.terms, self.whole(self._x))
            self._values = self.linear @ self.point
            self._values += np.bincount(
                self.terms.target, self._derivatives.values(), len(self._values)
            )
        return self._derivatives

    def _all_slopes(self, x: Floats) -> Floats:
        derivatives = self._at(x)
        if self._slopes is None:
            summed = self._first.sum(np.append(derivatives.first(), self._entries.data))
            self._slopes = summed * self.size[self._first.columns]
        return self._slopes

    def intermediate(self, *_: object, **__: object) -> bool:
        return not self.clock.expired

    def objective(self, x: Floats) -> float:
        self._at(x)
        return float(self._values[0])

    def constraints(self, x: Floats) -> Floats:
        self._at(x)
        return self._values[1:]

    def gradient(self, x: Floats) -> Floats:
        own = slice(self._in_objective)
        return np.bincount(self._first.columns[own], self._all_slopes(x)[own], len(x)).astype(float)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._first.rows[self._in_objective :] - 1, self._first.columns[self._in_objective :]

    def jacobian(self, x: Floats) -> Floats:
        return self._all_slopes(x)[self._in_objective :]

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._second.rows, self._second.columns

    def hessian(self, x: Floats, prices: Floats, factor: float) -> Floats:
        second = self._at(x).second(np.append(factor, prices)[self.terms.target]) * self._twice
        rows, columns = self.hessianstructure()
        return self._second.sum(second) * self.size[rows] * self.size[columns]
