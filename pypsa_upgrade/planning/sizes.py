"""A capacity that costs nothing could have any size. It gets the least that its dispatch needs."""

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.planning.costs import CAPACITIES
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.solvers.program import Program

ROUNDING = 1e-6


def least_sizes(planning: Planning, program: Program, solution: Floats) -> Floats:
    """The solution with those sizes; as it is, where rows on several of them forbid that."""
    variables = planning.model.variables
    labels = [variables[name].labels.to_numpy() for name in variables if name.endswith(CAPACITIES)]
    columns = np.setdiff1d(np.concatenate([[-1], *map(np.ravel, labels)]), -1)
    if not len(columns := columns[program.cost[columns] == 0]):
        return solution
    rows = program.rows(linear=True)
    matrix, least = rows.terms.linear(program.width), solution.copy()
    values, entries = matrix @ solution, matrix[:, columns].tocoo()
    room = np.where(
        entries.data > 0, (values - rows.lower)[entries.row], (rows.upper - values)[entries.row]
    )
    fall = (solution - program.lower)[columns]
    np.minimum.at(fall, entries.col, room.clip(min=0) / abs(entries.data))
    least[columns] -= fall
    before, after = (
        np.maximum(rows.lower - own, own - rows.upper) for own in (values, matrix @ least)
    )
    noise = ROUNDING + 1e-14 * abs(solution[columns]).max()
    return least if (after <= before.clip(min=0) + noise).all() else solution
