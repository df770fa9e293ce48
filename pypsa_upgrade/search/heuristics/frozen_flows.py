"""Plans for large radial grids: a MILP around the flows of the last plan, solved by feeder."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.boxes import Boxes
from pypsa_upgrade.relaxations.choices import Choices
from pypsa_upgrade.relaxations.radial import CUT, PERCENT, Radial
from pypsa_upgrade.relaxations.relaxation import Relaxation
from pypsa_upgrade.search.feasibility import FeasibilityCheck
from pypsa_upgrade.search.rounding import dive, rounded
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_free_dispatch, is_large, is_meshed
from pypsa_upgrade.solvers.base import Request, Solver
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

ROUGH_ROUNDS = 3  # by linear programs alone, while the flows are far from the final plan's
ATTEMPTS, REPAIRS = 3, 10
MARGIN = 5e-6  # on every limit in the first repair; it doubles with each
DEAR = 2e-3  # of the whole cost: such a choice is made with the trunk
FEEDER_NODES = 150  # a corridor with more behind it belongs to the trunk
FEEDER_REQUEST = Request(gap=2e-3, nodes=20)


@dataclass
class Frozen:
    program: Program
    trunk_choices: Ints
    trunk_rooms: Ints
    solved_rooms: Floats  # their values in the power flow that was frozen


def run(search: Search) -> None:
    start = search.progress.incumbent.built if search.progress.incumbent else search.study.nothing
    search.offer(_plan_near(start, search.master, search.check, search.solvers.radial))


def _applies(search: Search) -> bool:
    return is_large(search) and not (
        is_meshed(search) or has_free_dispatch(search) or search.study.radial
    )


METHOD = Method(run, _applies, once=True)


def _plan_near(
    built: Bools, relaxation: Relaxation, check: FeasibilityCheck, solver: Solver
) -> Bools | None:
    """A sound plan, or None."""
    problem = relaxation.problem

    def step(
        around: Bools, solve: Callable[[Frozen], Floats | None], margin: float = 0
    ) -> Bools | None:
        check.breaches(around)
        relaxation.include(check.watched)
        if relaxation.impossible or relaxation.hulls or solver.clock.expired:
            return None
        frozen = _frozen_flows(around, relaxation, check, margin)
        point = solve(frozen) if frozen else None
        return None if point is None else rounded(point[problem.build], problem.study.site)

    for _ in range(ROUGH_ROUNDS):
        rough = step(
            built, lambda frozen: LinearRelaxation(frozen.program, solver.clock).minimise()
        )
        built = built if rough is None else rough
    for attempt in range(ATTEMPTS):
        solve = partial(_trunk_then_feeders, problem=problem, solver=solver)
        plan = step(built, solve, 40 * MARGIN * attempt)
        built = built if plan is None else plan
        for round_ in range(REPAIRS):
            if plan is None:
                break
            if not check.breaches(plan):
                return plan
            reinforce = partial(_reinforced, problem=problem, solver=solver, kept=plan)
            plan = step(plan, reinforce, MARGIN * 2**round_)
    return None


def _reinforced(frozen: Frozen, problem: Problem, solver: Solver, kept: Bools) -> Floats | None:
    """The cheapest additions to a plan that nearly holds; in the feeders, if that is enough."""
    program, build, site = frozen.program, problem.build, problem.study.site
    paid = np.bincount(site, program.cost[build] * kept)[site]
    program.upper[build[program.cost[build] < paid]] = 0
    program.add("kept", Terms.of(build).into(site, site.max() + 1)[site[kept]], lower=1)
    feeders, in_trunk = program.copy(), np.isin(build, frozen.trunk_choices)
    feeders.fix(build[in_trunk], kept[in_trunk])
    feeders.fix(frozen.trunk_rooms, frozen.solved_rooms)
    feeders.blocks = [block for block in feeders.blocks if block.name != CUT]
    if (feeders.upper <= program.upper).all() and (feeders.lower >= program.lower).all():
        point = LinearRelaxation(feeders, solver.clock).minimise()
        if point is not None:
            feeders.fix(frozen.trunk_choices, point[frozen.trunk_choices].round())
            return _solve_in_parts(feeders, solver)
    return _trunk_then_feeders(frozen, problem, solver)


def _trunk_then_feeders(frozen: Frozen, problem: Problem, solver: Solver) -> Floats | None:
    """With the trunk and its voltages held, the feeders are separate small problems."""
    program, build = frozen.program, problem.build
    program.cost[frozen.trunk_rooms] = -1e-6 * program.cost.max()  # so that all the room is taken
    relaxed = LinearRelaxation(program, solver.clock)
    if (point := relaxed.minimise()) is None:
        return None
    dear = program.cost[build] >= DEAR * (program.cost @ point)
    point = dive(relaxed, build, problem.study.site, dear | np.isin(build, frozen.trunk_choices))
    if point is None:
        return None
    # What a feeder does to the trunk enters its costs, at the prices of the cuts.
    is_cut = np.concatenate([np.full(b.terms.size, b.name == CUT) for b in program.blocks])
    program.cost -= (relaxed.prices * is_cut) @ program.rows().terms.linear(program.width)
    program.blocks = [block for block in program.blocks if block.name != CUT]
    program.fix(frozen.trunk_choices, point[frozen.trunk_choices].round())
    program.fix(frozen.trunk_rooms, point[frozen.trunk_rooms])
    return _solve_in_parts(program, solver)


def _solve_in_parts(program: Program, solver: Solver) -> Floats | None:
    rows, free = program.rows(), np.flatnonzero(program.lower < program.upper)
    solution = np.where(program.lower < program.upper, 0, program.lower)
    matrix = rows.terms.linear(program.width)
    held, matrix = matrix @ solution, matrix[:, free]
    _, part = connected_components(
        sparse.block_array([[None, matrix], [matrix.T, None]]), directed=False
    )
    row_part, column_part = np.split(part, [matrix.shape[0]])
    # Tiny parts go together, as each call has its own overhead.
    size = np.bincount(column_part, minlength=part.max() + 1)
    batch = np.cumsum(size) // FEEDER_NODES
    for number in np.unique(batch[column_part]):
        own, at = (
            np.flatnonzero(batch[column_part] == number),
            np.flatnonzero((batch[row_part] == number) & (size[row_part] > 0)),
        )
        piece, columns = Program(), free[own]
        piece.add_columns(
            program.lower[columns], program.upper[columns], cost=program.cost[columns]
        )
        piece.integer = program.integer[columns]
        terms = Terms.of_matrix(matrix[at][:, own])
        piece.add("", terms, (rows.lower - held)[at], (rows.upper - held)[at])
        if not (solutions := solver.solve(piece, FEEDER_REQUEST).solutions):
            return None
        solution[columns] = solutions[0]
    return solution


def _frozen_flows(
    built: Bools, relaxation: Relaxation, check: FeasibilityCheck, margin: float
) -> Frozen | None:
    """Every layout is judged at the power that its corridor carries in `built`."""
    program = relaxation.problem.program.copy()
    choices = Choices(relaxation.problem, program)
    trunk_choices, trunk_rooms, solved_rooms = [], [], []
    for situation, circuit, rows, voltages in check.study.flows(built, check.watched):
        if np.isnan(voltages).any():
            return None
        part = relaxation.parts.get(situation)
        if part is None or not part.radials.keys() >= set(rows.tolist()):
            return None  # the relaxation has ruled out this plan's best tie
        corridors = part.corridors
        columns, possible = choices.of_layouts(corridors), part.program.allows(part.columns)
        trunk = corridors.behind(part.nodes.reachable) > FEEDER_NODES
        members = corridors.variant[trunk[corridors.corridor[corridors.layout]]]
        trunk_choices.append(choices.of_variants(circuit.grid)[members])
        for row, voltage in zip(rows.tolist(), voltages, strict=True):
            layouts = corridors.layouts_of(circuit, row)
            boxes = _point_boxes(
                part.radials[row].boxes, row, corridors.state(layouts, voltage), voltage
            )
            usable = possible & corridors.tapped_like(layouts)
            boxes.alive, boxes.nodes.margin = usable.copy(), -margin
            boxes.allowed = boxes.nodes.allowed_flow(boxes.rows, corridors.variant)
            boxes.drop_overloaded()
            stuck = np.bincount(corridors.corridor, boxes.alive)[corridors.corridor] == 0
            boxes.alive |= usable & stuck
            program.upper[np.setdiff1d(columns, columns[boxes.alive])] = 0
            model = Radial(program, boxes, 0, columns, estimate=True)
            model.cut(circuit.built, layouts, voltage, [])
            nodes = corridors.ends[trunk, 1]
            for side, room in model.room.items():
                trunk_rooms.append(room[nodes])
                solved_rooms.append(PERCENT * side * (model.limit[side] - abs(voltage) ** 2)[nodes])
    rooms, solved = np.concatenate(trunk_rooms), np.concatenate(solved_rooms)
    in_trunk = np.unique(np.concatenate(trunk_choices))
    return Frozen(program, in_trunk, rooms[rooms >= 0], solved[rooms >= 0])


def _point_boxes(boxes: Boxes, row: int, state: Floats, voltage: Floats) -> Boxes:
    point = copy.copy(boxes)
    point.nodes, point.rows = copy.copy(boxes.nodes), np.array([row])
    point.low = point.high = state[boxes.corridors.corridor, :, None]
    point.w_low = point.w_high = abs(voltage[:, None]) ** 2
    return point
