"""From a solver's dispatch to set points that a power flow can check."""

from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import INTACT, Situation, Study
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.solvers.terms import Terms

# For each intact situation and each of its snapshots, every node's squared voltage in a model.
Squares = dict[Situation, dict[int, Terms]]


def operated(problem: Problem, built: Bools, solution: Floats, squares: Squares) -> Study:
    """The study with this solution's dispatch and voltages as its fixed set points."""
    grids = []
    for position, grid in enumerate(problem.study.grids):
        situation, rows = Situation(position, INTACT), np.arange(len(grid.snapshots))
        nodes = Nodes(
            problem, situation, np.isin(np.arange(len(grid.variants.branch)), grid.chosen(built)), 0
        )
        supply = problem.at_nodes(grid, rows, solution[: problem.program.width])
        square = np.array([squares[situation][row].at(solution) for row in rows.tolist()])
        magnitude = np.where(nodes.pinned | (square <= 0), abs(grid.v_set), np.sqrt(abs(square)))
        fixed = replace(
            grid,
            power=grid.power - supply[:, 0] - 1j * supply[:, 1],
            v_set=magnitude * np.exp(1j * np.angle(grid.v_set)),
        )
        # A solver's powers are more exact than its voltages, so these are solved for anew.
        voltage = Circuit(replace(fixed, holds_voltage=nodes.pinned), built).solve(rows)
        moved = grid.holds_voltage & ~nodes.pinned & (abs(voltage) > 0)
        low, high = (side[:, 1].T - supply[:, 1] for side in nodes.supply_range(rows))
        v_set = np.where(moved, abs(voltage) * np.exp(1j * np.angle(grid.v_set)), fixed.v_set)
        grids.append(replace(fixed, v_set=v_set, reactive_range=(low, high)))
    return replace(problem.study, grids=grids)
