"""A model that proposes good plans for a mesh, but proves nothing.

Most of what the hull gets wrong comes from the width of the voltage band. Held near the
voltages of a known plan, it is close to the AC equations, and its plans need little repair.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.physics.study import INTACT
from pypsa_upgrade.relaxations.relaxation import Relaxation
from pypsa_upgrade.search.heuristics import local_search
from pypsa_upgrade.search.state import Search
from pypsa_upgrade.solvers.base import Request

NODES = 1000
PLAY = 0.015  # p.u. either side of the known plan's voltage


def run(search: Search) -> None:
    if (incumbent := search.progress.incumbent) is None:
        return
    model = _narrowed(search, incumbent.built)
    if not model.impossible and model.strengthen() is not None:
        repair = partial(local_search.repair, search)
        request = Request(0.02, search.progress.cutoff, NODES, on_solution=repair)
        search.solvers.mesh.solve(model.program, request)


def _narrowed(search: Search, built: Bools) -> Relaxation:
    problem, study, cases = search.problem, search.study, search.master.cases
    grids = [replace(g, v_min=g.v_min.copy(), v_max=g.v_max.copy()) for g in study.grids]
    # Outages share the intact grid's band, and move its voltages further.
    if all(situation.outage == INTACT for situation in cases):
        for situation, circuit, rows, voltages in study.flows(built, cases):
            grid, known = grids[situation.grid], np.where(circuit.supplied, abs(voltages), np.nan)
            grid.v_min[rows] = np.fmax(grid.v_min[rows], known[:, grid.node_of] - PLAY)
            grid.v_max[rows] = np.fmin(grid.v_max[rows], known[:, grid.node_of] + PLAY)
    model = Relaxation(replace(problem, study=replace(study, grids=grids)), search.clock)
    model.sharpen(built, cases)
    return model
