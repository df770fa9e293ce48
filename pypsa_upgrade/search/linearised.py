"""First plans for large radial grids: a MILP around the flows of the last plan, repeated."""

import copy

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.model import radial
from pypsa_upgrade.model.boxes import span
from pypsa_upgrade.model.program import Program
from pypsa_upgrade.model.relaxation import Relaxation
from pypsa_upgrade.model.solvers.base import Request, Solver
from pypsa_upgrade.physics.limits import LOADING, VOLTAGE
from pypsa_upgrade.search.referee import Referee

ROUNDS = 10


def plan_near(
    built: Bools, relaxation: Relaxation, referee: Referee, solver: Solver, gap: float
) -> Bools | None:
    """A sound plan, or None. A limit that keeps failing is given a growing margin."""
    margin = {VOLTAGE: 1e-5, LOADING: 1e-4}
    for attempt in range(ROUNDS):
        relaxation.include(referee.watched)
        if relaxation.impossible or relaxation.hulls or solver.clock.expired:
            return None
        program = _frozen_flows(built, relaxation, referee, margin)
        solutions = solver.solve(program, Request(gap, nodes=1)).solutions if program else []
        if not solutions:
            return None
        built = relaxation.problem.built(solutions[0])
        if not (breaches := referee.breaches(built)):
            return built
        for kind in margin if attempt else ():
            margin[kind] += max((b.excess for b in breaches if b.kind == kind), default=0)
    return None


def _frozen_flows(
    built: Bools, relaxation: Relaxation, referee: Referee, margin: dict[str, float]
) -> Program | None:
    """Every layout is judged at the power that its corridor carries in `built`."""
    program = relaxation.program.copy()
    program.blocks = [b for b in program.blocks if b.name not in (radial.CHAIN, radial.CUT)]
    for situation, circuit, rows, voltages in referee.study.flows(built, referee.watched):
        if np.isnan(voltages).any():
            return None
        part = relaxation.parts[situation]
        corridors, layouts = part.corridors, part.corridors.layouts_of(circuit.chosen)
        nodes = copy.copy(part.nodes)
        nodes.margin = -margin[LOADING]
        for row, voltage in zip(rows.tolist(), voltages, strict=True):
            boxes = copy.copy(part.boxes[row][0])
            boxes.low = boxes.high = corridors.state(layouts, voltage)[corridors.corridor, :, None]
            boxes.rows, boxes.alive = np.array([row]), program.upper[part.columns] > 0
            boxes.allowed = nodes.allowed_flow(boxes.rows, corridors.variant)
            boxes.drop_overloaded()
            boxes.alive |= np.bincount(corridors.corridor, boxes.alive)[corridors.corridor] == 0
            program.upper[part.columns[~boxes.alive]] = 0
            boxes.nodes = copy.copy(nodes)
            boxes.nodes.margin = -margin[VOLTAGE]
            drop = span(radial.drop_forms(boxes), boxes.low, boxes.high)[0][:, 0, 0]
            radial.define_voltage_chains(program, boxes, part.columns, (drop, drop), 0)
    return program
