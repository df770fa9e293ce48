"""A few snapshots of a problem at a time, with all the others held."""

from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.physics.study import Cases
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.solvers.linopy_bridge import SQUARES, positions_along
from pypsa_upgrade.solvers.terms import LINEAR

BATCH_NODES = 1500  # nodes times cases; the time of a local solve grows faster than that
TIMELESS = -1


class Batches:
    """Storage, ramps and global constraints tie snapshots together. Their rows stay in a batch,
    with the other snapshots' values put in, so that each batch leaves them satisfied.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, program = problem, problem.program
        self.snapshot = np.full(program.width, TIMELESS)  # of each column
        if problem.dispatch is not None:
            found = positions_along(problem.dispatch.model, "snapshot", problem.study.snapshots)
            self.snapshot[: len(found)] = found[: program.width]
        if problem.losses:
            self.snapshot[problem.losses.columns] = np.arange(len(problem.study.snapshots))
        for terms in (block.terms for block in program.blocks if block.name == SQUARES):
            square = terms.second == LINEAR
            self.snapshot[terms.first[square]] = self.snapshot[terms.first[~square]]

    def split(self, cases: Cases, widening: int = 1) -> list[Ints]:
        """Runs of snapshots, each small enough for one local solve."""
        study = self.problem.study
        size = np.zeros(len(study.snapshots))
        for situation, rows in cases.items():
            grid = study.grids[situation.grid]
            size[grid.snapshots[rows]] += grid.n_nodes
        run = (np.cumsum(size) - 1) // (BATCH_NODES * widening)
        return [np.flatnonzero(run == number) for number in np.unique(run)]

    def cases_in(self, snapshots: Ints, cases: Cases) -> Cases:
        grids = self.problem.study.grids
        kept = {
            situation: np.compress(np.isin(grids[situation.grid].snapshots[rows], snapshots), rows)
            for situation, rows in cases.items()
        }
        return {situation: rows.tolist() for situation, rows in kept.items() if len(rows)}

    def part(self, snapshots: Ints, held: Floats, weights: Floats | float = 1.0) -> Problem:
        """The problem in these snapshots. `weights` multiply their operating costs."""
        program = self.problem.program.copy()
        factor = np.zeros(len(self.problem.study.snapshots) + 1)
        factor[snapshots], factor[TIMELESS] = weights, 1
        outside = ~np.isin(self.snapshot, [*snapshots, TIMELESS])
        program.cost = program.cost * factor[self.snapshot]
        program.fix(np.flatnonzero(outside), held[: program.width][outside])
        program.blocks = [
            block.select(used)
            for block in program.blocks
            if (
                used := np.bincount(block.terms.row, ~outside[block.terms.first], block.terms.size)
                > 0
            ).any()
        ]
        return replace(self.problem, program=program)
