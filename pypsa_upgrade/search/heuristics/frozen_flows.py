"""Plans for large radial grids: a MILP around the flows of the last plan, solved by feeder."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes
from pypsa_upgrade.relaxations.branch_flow.choices import Choices
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.relaxations.radial.model import CUT, Radial
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.search.heuristics.local_search import LocalSearch
from pypsa_upgrade.search.rounding import dive, rounded
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_free_dispatch, is_large, is_meshed
from pypsa_upgrade.solvers.base import Request, Solver
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

MOST_ROUNDS = 6  # of linear programs, for the first plan
PATIENCE = 3  # turns without a gain
DEAR = 2e-3  # of the whole cost: such a choice is made with the trunk
FEEDER_NODES = 150  # a corridor with more behind it belongs to the trunk
FEEDER_REQUEST = Request(gap=2e-3, nodes=20)  # frozen flows are no more exact than that


@dataclass
class Frozen:
    program: Program
    trunk_choices: Ints
    trunk_headrooms: Ints


class _Attempts:
    def __init__(self, search: Search) -> None:
        self.search, self.around = search, search.study.nothing
        self.count = self.idle = 0

    def turn(self) -> None:
        """The plan that comes out nearly holds, and the local search mends it."""
        search, before = self.search, self.search.progress.cutoff
        self.count, self.idle = self.count + 1, self.idle + 1
        if (plan := self._rounded_up() if self.count == 1 else self._whole()) is not None:
            search.kept(LocalSearch).mend(plan)
        if search.progress.objective < before:
            self.idle = 0

    def _frozen(self) -> Frozen | None:
        master, check = self.search.master, self.search.check
        check.holds(self.around)
        master.include(check.watched)
        return None if master.impossible or master.hulls else _frozen(self.around, master, check)

    def _rounded_up(self) -> Bools | None:
        """By linear programs alone, until the flows are near the plan's and no case is missing."""
        search, plan = self.search, None
        for round_ in range(MOST_ROUNDS):
            frozen = self._frozen()
            point = LinearRelaxation(frozen.program, search.clock).minimise() if frozen else None
            if point is None:
                break
            shares, site = point[search.problem.build], search.study.site
            self.around = rounded(shares, site)
            plan = rounded((shares > 1e-6) * (1 + abs(search.rules.cost)), site)
            if round_ and not search.check.shows_further_cases(plan):
                break
        return plan

    def _whole(self) -> Bools | None:
        problem, frozen = self.search.problem, self._frozen()
        point = _trunk_then_feeders(frozen, problem, self.search.solvers.radial) if frozen else None
        if point is None:
            return None
        # A mended plan may have a dear trunk, and flows frozen there would keep it.
        self.around = rounded(point[problem.build], problem.study.site)
        return self.around


def _applies(search: Search) -> bool:
    if (
        not is_large(search)
        or is_meshed(search)
        or has_free_dispatch(search)
        or search.study.radial
    ):
        return False
    return search.kept(_Attempts).idle < PATIENCE


METHOD = Method(lambda search: search.kept(_Attempts).turn(), _applies)


def _trunk_then_feeders(frozen: Frozen, problem: Problem, solver: Solver) -> Floats | None:
    """With the trunk and its voltages held, the feeders are separate small problems."""
    program, build = frozen.program, problem.build
    program.cost[frozen.trunk_headrooms] = -1e-6 * program.cost.max()  # so all of it is taken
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
    program.fix(frozen.trunk_headrooms, point[frozen.trunk_headrooms])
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
        own = np.flatnonzero(batch[column_part] == number)
        at = np.flatnonzero((batch[row_part] == number) & (size[row_part] > 0))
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


def _frozen(built: Bools, relaxation: Relaxation, check: FeasibilityCheck) -> Frozen | None:
    """Every layout is judged at the power that its corridor carries in `built`."""
    program = relaxation.problem.program.copy()
    choices = Choices(relaxation.problem, program)
    trunk_choices, trunk_headrooms = [], []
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
            boxes.alive, boxes.nodes.margin = usable.copy(), 0.0
            boxes.allowed = boxes.nodes.allowed_flow(boxes.rows, corridors.variant)
            boxes.drop_overloaded()
            stuck = np.bincount(corridors.corridor, boxes.alive)[corridors.corridor] == 0
            boxes.alive |= usable & stuck
            program.upper[np.setdiff1d(columns, columns[boxes.alive])] = 0
            model = Radial(program, boxes, 0, columns, estimate=True)
            model.cut(circuit.built, layouts, voltage, [])
            trunk_headrooms += [
                headroom[corridors.ends[trunk, 1]] for headroom in model.headroom.values()
            ]
    if not trunk_headrooms:
        return None
    headrooms = np.concatenate(trunk_headrooms)
    return Frozen(program, np.unique(np.concatenate(trunk_choices)), headrooms[headrooms >= 0])


def _point_boxes(boxes: Boxes, row: int, state: Floats, voltage: Floats) -> Boxes:
    point = copy.copy(boxes)
    point.nodes, point.rows = copy.copy(boxes.nodes), np.array([row])
    point.low = point.high = state[boxes.corridors.corridor, :, None]
    point.w_low = point.w_high = abs(voltage[:, None]) ** 2
    return point
