"""From a solver's dispatch to set points that a power flow can check."""

from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import INTACT, Situation, Study
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.solvers.terms import Terms

Magnitudes = dict[tuple[Situation, int], Floats]  # of each node's voltage, by intact case
Squares = dict[tuple[Situation, int], Terms]  # the same, squared, in a model


def operated(problem: Problem, built: Bools, solution: Floats, magnitudes: Magnitudes) -> Study:
    """The study with this solution's dispatch and voltages as its fixed set points."""
    grids = []
    for position, grid in enumerate(problem.study.grids):
        situation, rows = Situation(position, INTACT), np.arange(len(grid.snapshots))
        nodes = _nodes(problem, situation, built)
        supply = problem.at_nodes(grid, rows, solution[: problem.program.width])
        solved = np.array([magnitudes[situation, row] for row in rows.tolist()])
        # An option brings its own set point, and today's must stay for the plans without it.
        kept = nodes.pinned | nodes.retuned | ~(solved > 0)
        magnitude = np.where(kept, abs(grid.v_set), solved)
        low, high = (side[:, 1].T - supply[:, 1] for side in nodes.supply_range(rows, solution))
        fixed = replace(
            grid,
            power=grid.power - supply[:, 0] - 1j * supply[:, 1],
            v_set=magnitude * np.exp(1j * np.angle(grid.v_set)),
            reactive_range=(low, high),
        )
        grids.append(fixed)
    return replace(problem.study, grids=grids)


def by_powers(problem: Problem, built: Bools, solution: Floats, squares: Squares) -> Magnitudes:
    """A global solver's powers are more exact than its voltages, so these are solved for anew."""
    rough = {case: np.sqrt(np.maximum(square.at(solution), 0)) for case, square in squares.items()}
    for position, grid in enumerate(operated(problem, built, solution, rough).grids):
        situation, rows = Situation(position, INTACT), np.arange(len(grid.snapshots))
        pinned = _nodes(problem, situation, built).pinned
        solved = abs(Circuit(replace(grid, holds_voltage=pinned), built).solve(rows))
        for row, magnitude in enumerate(solved):
            rough[situation, row] = np.where(magnitude > 0, magnitude, rough[situation, row])
    return rough


def _nodes(problem: Problem, situation: Situation, built: Bools) -> Nodes:
    grid = problem.study.grid(situation)
    return Nodes(
        problem, situation, np.isin(np.arange(len(grid.variants.branch)), grid.chosen(built)), 0
    )
