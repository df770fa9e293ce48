"""A branch as a blend of its variants."""

from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.grid import TODAY
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import Situation
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.solvers.phasors import ONE
from pypsa_upgrade.solvers.terms import Terms


class Blend:
    """The variants of one situation that may be in use.

    Each branch has a base variant, to which an option adds its change times its binary.
    """

    def __init__(self, problem: Problem, situation: Situation, only: Bools | None) -> None:
        grid = problem.study.grid(situation)
        every, self.only = np.arange(len(grid.variants.branch)), only
        usable = np.ones(len(every), bool) if only is None else np.isin(every, grid.chosen(only))
        self.nodes = Nodes(problem, situation, usable, margin=0)
        self.variants = at = np.flatnonzero(usable & self.nodes.closable[grid.variants.branch])
        self.branch, self.closed = grid.variants.branch[at], grid.variants.active[at]
        self.buses = grid.ends[self.branch]  # their nodes
        # Behind each regulator is one more voltage, and these are numbered on from the nodes.
        ends = grid.ends.copy()
        self.regulated_nodes = np.array([ends[own.branch, own.end] for own in grid.regulators], int)
        for number, own in enumerate(grid.regulators, grid.n_nodes):
            ends[own.branch, own.end] = number
        self.ends = ends[self.branch]
        self.admittance = grid.variants.admittance[at] * self.closed[:, None, None]
        candidate = grid.variants.candidate[at]
        self.share = np.append(problem.build, ONE)[candidate if only is None else 0 * at + TODAY]
        self._base = np.searchsorted(at, self.branch) if only is None else np.arange(len(at))
        self._candidates = len(problem.build)

    def change(self, values: Floats) -> Floats:
        return np.where(self.share == ONE, values, values - values[self._base])

    def closed_branches(self) -> tuple[Terms, Floats]:
        count, closing = len(self.nodes.grid.branches), self.change(self.closed * 1.0)
        always = np.bincount(self.branch, closing * (self.share == ONE), count)
        return Terms.of(self.share, closing).into(self.branch, count), always

    def flat_voltages(self, rows: Ints) -> Complexes:
        """Magnitudes at their set points, and angles that follow the phase shifts."""
        grid, built = self.nodes.grid, self.only
        if built is None:  # close whatever can be closed, and open nothing
            variants = grid.variants
            closing = variants.active & ~variants.active[variants.branch]
            candidate = np.where(closing, variants.candidate, TODAY)
            grid = replace(grid, variants=replace(variants, candidate=candidate))
            built = np.isin(np.arange(self._candidates), candidate)
        return Circuit(grid, built).start(rows, loaded=False)
