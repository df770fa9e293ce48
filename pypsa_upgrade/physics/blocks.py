"""A study's cases in blocks, for the compiled power flow.

A block is one situation with its snapshots. It holds if one of its recourses makes all of them
hold. A recourse is a tie to close, or just the grid as the outage leaves it.
"""

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.compiled.cases import (
    EXCESS,
    LIMIT,
    STEPS,
    STRAIN,
    Built,
    Model,
    solve_cases,
)
from pypsa_upgrade.physics.compiled.controllers import Controllers, laws_of
from pypsa_upgrade.physics.compiled.limits import Limits
from pypsa_upgrade.physics.compiled.network import Branches, Flow, Injections, Topology
from pypsa_upgrade.physics.compiled.sparse_lu import Pattern
from pypsa_upgrade.physics.compiled.supply import NONE, restorations
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.physics.study import INTACT, Cases, Situation, Study

DOUBT = 2e-7  # an excess so near the tolerance is left to `Circuit`, which solves more exactly
BATCH_VALUES = 1_000_000  # cases times nodes: a fraction of a second between looks at the clock
PLAIN = 1.5  # of strain; a power flow's other solutions have far lower voltages or higher currents
UNSOLVED, UNSUPPLIED = 100.0, 1000.0  # the strain of a case, and of a node


def is_compiled(grid: Grid) -> bool:
    """Whether the kernels know all that is in this grid."""
    unknown = grid.reactive_range, grid.reactive_limits, grid.slack_share
    return all(feature is None for feature in unknown) and Controllers.know(grid)


class Outcome(NamedTuple):
    """Of one plan in a batch of blocks. The cases of a recourse are adjacent."""

    built: Built
    recourses: Ints  # [recourse, (block, tie, variant)]
    first: Ints  # for each recourse, its first case
    cases: Ints
    results: Floats
    voltages: Complexes
    states: Floats

    @property
    def excess(self) -> Floats:
        """By recourse: the worst, and NaN where some case has no solution."""
        return np.maximum.reduceat(self.results[:, EXCESS], self.first)

    @property
    def strain(self) -> Floats:
        """By recourse: the sum of the weighted excesses, and 0 exactly if it holds."""
        excess, strain = self.results[:, EXCESS], self.results[:, STRAIN]
        strain = np.where(excess < np.inf, strain, np.maximum(UNSUPPLIED * strain, UNSOLVED))
        return np.add.reduceat(strain * ~(excess <= TOLERANCE - DOUBT), self.first)

    @property
    def flows(self) -> int:
        return int(self.results[:, STEPS].sum())

    def best(self) -> Ints:
        """Each block's recourse with the least strain, of those that the plan itself has."""
        block, own = self.recourses[:, 0], self.recourses[:, 2] == NONE
        order = np.lexsort((self.strain, ~own, block))
        return order[np.flatnonzero(np.diff(block[order], prepend=-1))]


class Failure(NamedTuple):
    """A block that does not clearly hold."""

    excess: float  # with its best recourse; NaN without a solution
    situation: Situation
    cases: Cases  # enough to show that, whichever recourse is taken
    limit: Hashable  # the one that is broken most


class Batch:
    """Blocks of one grid."""

    def __init__(self, study: Study, grid: Grid, blocks: Cases) -> None:
        self.grid, self.blocks, self.situations = grid, blocks, list(blocks)
        self.rows, self._positions = np.unique(
            np.hstack(list(blocks.values())), return_inverse=True
        )
        self._sizes = np.array([len(rows) for rows in blocks.values()])
        self._starts = np.cumsum(self._sizes) - self._sizes
        self.has_outages = self.situations[0].outage != INTACT
        self.resupply = study.resupply and self.has_outages
        hits = [[*study.struck_branches(own), -1, -1, -1][:3] for own in blocks]
        struck = grid.with_circuit_out(np.isin(grid.variants.branch, hits))
        self.model = Model(
            Pattern.of(grid.ends, grid.n_nodes),
            Topology.of(grid, struck),
            Branches.of(grid, struck),
            Injections.of(grid, self.rows),
            Controllers.of(grid, self.rows),
            Limits.of(grid, self.rows),
            np.array(hits, int),
        )
        self.flow = Flow.blank(self.model.pattern)
        self._gates = [law.gate for law in laws_of(grid)]

    def solve(self, plan: Bools, others: Ints | None = None) -> Outcome:
        """With `others`, the voltages are kept, and a struck branch is also tried as the variant
        that is given for its block.
        """
        running = np.array([gate.holds(plan) for gate in self._gates], bool)
        built = Built(plan, self.grid.chosen(plan), running)
        recourses = self._recourses(
            built, np.full(len(self.blocks), NONE) if others is None else others
        )
        sizes = self._sizes[recourses[:, 0]]
        first, of_case = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        at = (self._starts[recourses[:, 0]] - first)[of_case] + np.arange(len(of_case))
        cases = np.column_stack([self._positions[at], recourses[of_case]])
        kept = 1 if others is None else len(cases)
        results, voltages = np.empty((len(cases), 5)), np.empty((kept, self.grid.n_nodes), complex)
        states = np.empty((kept, len(self.model.controllers.actuators), 3))
        solve_cases(self.model, built, cases, self.flow, results, voltages, states)
        return Outcome(built, recourses, first, cases, results, voltages, states)

    def _recourses(self, built: Built, others: Ints) -> Ints:
        if not self.resupply:
            found = np.full((len(others), 2, 3), NONE)
            found[:, :, 0], found[:, 1, 2] = np.arange(len(others))[:, None], others
            return found[(found[:, :, 2] != NONE) | [True, False]]
        model, work, room = self.model, np.empty((5, self.grid.n_nodes + 1), int), 4 * len(others)
        while True:
            found = np.empty((room, 3), int)
            count = restorations(model.topology, built.variant, model.outages, others, found, work)
            if count <= room:
                return found[:count]
            room = count

    def fails_plainly(self, plan: Bools) -> bool:
        """Whether some block clearly breaks a limit with each recourse, and by no wild amount."""
        outcome = self.solve(plan)
        is_plain = (outcome.excess > TOLERANCE + DOUBT) & (outcome.strain < PLAIN)
        return bool((np.bincount(outcome.recourses[:, 0], ~is_plain) == 0).any())

    def failures(self, outcome: Outcome) -> Iterator[Failure]:
        """Without a tie to choose, each limit's worst snapshot is a failure of its own."""
        excess, limit = outcome.results[:, EXCESS], outcome.results[:, LIMIT].astype(int)
        rows, ranked = self.rows[outcome.cases[:, 0]], np.where(np.isnan(excess), 1e300, excess)
        best = outcome.best()
        for recourse in best[outcome.strain[best] > 0].tolist():
            block = outcome.recourses[recourse, 0]
            firsts = outcome.first[outcome.recourses[:, 0] == block]
            own = outcome.first[recourse] + np.arange(self._sizes[block])
            own = own[np.argsort(-ranked[own], kind="stable")]
            own = own[ranked[own] > TOLERANCE - DOUBT]
            shown = [at + np.argmax(ranked[at : at + self._sizes[block]]) for at in firsts]
            for case in (
                own[np.unique(limit[own], return_index=True)[1]] if not shown[1:] else own[:1]
            ):
                needed = dict.fromkeys(rows[[case, *shown * (len(shown) > 1)]].tolist())
                situation = self.situations[block]
                yield Failure(excess[case], situation, {situation: list(needed)}, limit[case])


class Blocks:
    """Those cases that the kernels can solve, in batches; the `rest` is left to `Circuit`."""

    def __init__(self, study: Study, cases: Cases) -> None:
        self.study, self.cases, self.rest = study, cases, Cases()
        self._groups: dict[tuple[int, int | None], Cases] = {}  # the branch outages share a grid
        can_solve: dict[tuple[int, int | None], bool] = {}
        for situation, rows in cases.items():
            key = situation.grid, None if study.struck_branches(situation) else situation.outage
            if key not in can_solve:
                can_solve[key] = self._can_solve(situation)
            if rows:
                own = self._groups.setdefault(key, {}) if can_solve[key] else self.rest
                own[situation] = list(rows)
        self._batches: list[Batch] = []

    def _grid(self, situation: Situation) -> Grid:
        study = self.study
        return (
            study.eased[situation.grid]
            if study.struck_branches(situation)
            else study.grid(situation)
        )

    def _can_solve(self, situation: Situation) -> bool:
        """The kernels choose a tie for one grid alone, and close one branch."""
        if self.study.is_undecided(situation):
            grid = self.study.grids[situation.grid]
            ties = [grid.branches[at] for at in np.unique(grid.variants.branch[grid.variants.tie])]
            is_unit = not self.study.struck_branches(situation)
            if is_unit or len(self.study.together(situation)) > 1 or len(set(ties)) < len(ties):
                return False
        return is_compiled(self._grid(situation))

    @cached_property
    def _parts(self) -> list[Cases]:
        parts: list[Cases] = []
        for group in self._groups.values():
            most = max(BATCH_VALUES // self.study.grids[next(iter(group)).grid].n_nodes, 1)
            size = most
            for situation, rows in group.items():
                step = len(rows) if self.study.is_undecided(situation) else most
                for start in range(0, len(rows), step):
                    if (size := size + len(own := rows[start : start + step])) > most:
                        parts.append({})
                        size = len(own)
                    parts[-1][situation] = own
        return parts

    def __iter__(self) -> Iterator[Batch]:
        """Each is laid out when it is first needed."""
        for at, part in enumerate(self._parts):
            if at == len(self._batches):
                self._batches.append(Batch(self.study, self._grid(next(iter(part))), part))
            yield self._batches[at]
