"""A MILP that every sound plan satisfies. It grows by cases and cuts as plans fail."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.limits import LOADING, SUPPLY, TOLERANCE
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.resupply import NO_TIE
from pypsa_upgrade.physics.study import (
    INTACT,
    Breach,
    Cases,
    Situation,
    breaches_in,
    cases_of,
    worst_of,
)
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.radiality import define_radiality
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes, Known
from pypsa_upgrade.relaxations.branch_flow.choices import Choices
from pypsa_upgrade.relaxations.branch_flow.corridors import Corridors
from pypsa_upgrade.relaxations.branch_flow.twins import dearer_twins
from pypsa_upgrade.relaxations.master import ties
from pypsa_upgrade.relaxations.master.disjunction import one_of
from pypsa_upgrade.relaxations.mesh.angles import define_cycle_angles
from pypsa_upgrade.relaxations.mesh.cycles import cycle_matrix
from pypsa_upgrade.relaxations.mesh.hull import Hull
from pypsa_upgrade.relaxations.radial.model import Radial, is_radial
from pypsa_upgrade.relaxations.taps import positions
from pypsa_upgrade.solvers import conic
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.linopy_bridge import SQUARES
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import LINEAR, Terms

BATCH = 24  # snapshots whose boxes are swept together
MOST_TIES = 12  # an outage that more may meet gets no rows, and only excludes the plans that fail


class Part:
    """One situation's share of the relaxation."""

    def __init__(self, nodes: Nodes, usable: Bools, choices: Choices, program: Program) -> None:
        self.program = program  # the relaxation's, or one alternative in it
        self.nodes, self.corridors = nodes, Corridors(nodes, usable)
        self.columns = choices.of_layouts(self.corridors)
        self.radials: dict[int, Radial] = {}  # by row
        self.hulls: dict[int, Hull] = {}

    @property
    def rows(self) -> list[int]:
        return list(self.radials | self.hulls)

    def barred_branches(self, layouts: Ints) -> set[int]:
        """Those in the layouts among these that are ruled out already."""
        barred = layouts[~self.program.allows(self.columns[layouts])]
        return {
            at for own in self.corridors.corridor[barred] for at in self.corridors.branches[own]
        }

    @cached_property
    def cycles(self) -> sparse.csr_array:
        corridors = self.corridors
        may_open = np.bincount(corridors.corridor, corridors.open, len(corridors.ends)) > 0
        return cycle_matrix(corridors.ends, np.flatnonzero(self.nodes.slack), may_open)


class Relaxation:
    """Limits are widened by `margin`. With `only`, the model of that one plan.

    With `flows`, radial grids too get flow variables.
    """

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        margin: float = TOLERANCE,
        only: Bools | None = None,
        flows: bool = False,
    ) -> None:
        self.problem, self.clock, self.margin, self.only = problem, clock, margin, only
        self.flows = flows or only is not None
        self.program = problem.program.copy()
        self.choices = Choices(problem, self.program)
        self.parts: dict[Situation, Part] = {}
        self._ties: dict[Situation, dict[Element, Program]] = {}  # while undecided
        self.known: dict[Situation, dict[int, Known]] = {}  # by row
        self.impossible = False  # proven without a solver's word
        self.bound = -np.inf  # likewise, with continuous candidates
        if only is not None:
            self.program.fix(problem.build, only)
            self.program.fix(self.choices.keep, np.bincount(problem.study.site, only) == 0)
        else:
            define_radiality(problem, self.program)

    @property
    def hulls(self) -> list[Hull]:
        return [hull for part in self.parts.values() for hull in part.hulls.values()]

    @property
    def cases(self) -> Cases:
        cases: Cases = {}
        for situation, part in self.parts.items():
            given = situation._replace(tie=None)
            cases[given] = list(dict.fromkeys(cases.get(given, []) + part.rows))
        return {situation: rows for situation, rows in cases.items() if rows}

    def blank(self) -> "Relaxation":
        """One without cases, that keeps what this one knows of the candidates and the boxes."""
        blank = Relaxation(self.problem, self.clock, self.margin)
        program, width = blank.program, blank.program.width
        blank.known, blank.bound, blank.impossible = self.known, self.bound, self.impossible
        program.upper = self.program.upper[:width].copy()
        program.blocks = [
            block
            for block in self.program.blocks
            if (block.name.startswith("Upgrade-") and block.terms.first.max(initial=0) < width)
            or any(block is own for own in self.problem.program.blocks)
        ]
        return blank

    def include(self, cases: Cases) -> bool:
        """Add the cases that are not in yet; whether there were any."""
        added = False
        for given, rows in cases.items() if self.problem.study.modelled else ():
            for situation in self._alternatives(given):
                part = self._part(situation)
                new = np.array([row for row in rows if row not in part.rows], int)
                if part.nodes.stranded_load:
                    self._rule_out(part)
                size = 1 if part.corridors.tappings else BATCH  # each snapshot has its own taps
                for start in range(0, len(new), size):
                    if self._is_open(part):
                        self._add_cases(situation, part, new[start : start + size])
                        added = True
        return added

    def _alternatives(self, situation: Situation) -> list[Situation]:
        """The situation itself, or else with each tie that may meet its outage."""
        study = self.problem.study
        if not study.is_undecided(situation):
            return [situation]
        if situation not in self._ties:
            if self.only is None:
                found = ties.possible_ties(study, situation)
            else:
                found = study.restoration(self.only, situation).ties
            self.impossible |= not found
            found = found if len(found) <= MOST_TIES else []
            programs = dict(zip(found, one_of(self.choices, len(found)), strict=True))
            self._ties |= dict.fromkeys(study.together(situation), programs)
        return [situation._replace(tie=tie) for tie in self._ties[situation]]

    def _part(self, situation: Situation) -> Part:
        if situation not in self.parts:
            self.clock.require_time()
            study, program = self.problem.study, self.program
            grid = study.grid(situation)
            usable = np.ones(len(grid.variants.branch), bool)
            if situation.tie is not None:
                if gated := self._ties.get(situation._replace(tie=None)):
                    program = gated[situation.tie]
                usable = ties.usable_variants(study, situation)
                program.forbid(self.choices.of_variants(grid)[~usable])
                program.forbid(ties.barred_columns(study, situation, self.choices))
            if self.only is not None:
                usable = np.isin(np.arange(len(usable)), grid.chosen(self.only))
            nodes = Nodes(self.problem, situation, usable, self.margin)
            part = self.parts[situation] = Part(nodes, usable, self.choices, program)
            if not self.flows:
                program.forbid(part.columns[dearer_twins(self.problem, part.corridors)])
        return self.parts[situation]

    def _is_open(self, part: Part) -> bool:
        return not self.impossible and bool(part.program.allows(np.array([self.choices.one]))[0])

    def _rule_out(self, part: Part) -> None:
        """No plan holds in its situation."""
        if part.program is not self.program:
            part.program.forbid(np.array([self.choices.one]))
        self.impossible |= part.program is self.program or self.program.upper[self.choices.one] == 0

    def _add_cases(self, situation: Situation, part: Part, rows: Ints) -> None:
        self.clock.require_time()
        alive, known = part.program.allows(part.columns), self.known.get(situation, {})
        boxes = Boxes(part.nodes, part.corridors, rows, alive, known)
        if part.corridors.tappings:
            positions.narrow(boxes)
        if not boxes.possible:
            self._rule_out(part)
            return
        columns = part.columns
        if part.corridors.tappings:
            columns = positions.define_positions(part.program, boxes, columns)
        part.program.forbid(columns[~boxes.alive])
        self._add_models(situation, part, boxes, columns)

    def _add_models(self, situation: Situation, part: Part, boxes: Boxes, columns: Ints) -> None:
        rows = boxes.rows
        if is_radial(boxes) and not self.flows:
            for at, row in enumerate(rows.tolist()):
                part.radials[row] = Radial(part.program, boxes, at, columns)
            return
        one = None if self.flows else self.choices.one
        shares_dispatch = self.problem.dispatch is not None and situation.outage != INTACT
        for at, row in enumerate(rows.tolist()):
            self.clock.require_time()
            intact = (
                self.parts[situation._replace(outage=INTACT)].hulls[row]
                if shares_dispatch
                else None
            )
            part.hulls[row] = Hull(part.program, boxes, at, columns, part.cycles, intact, one)
            define_cycle_angles(part.hulls[row])

    def exclude(self, built: Bools) -> None:
        terms, upper = self.problem.other_than(built)
        self.program.add("Upgrade-exclusion", terms, upper=upper)

    def learn(self, built: Bools, breaches: list[Breach]) -> None:
        """Add rows that explain why this plan fails, and so rule out others like it."""
        self.require_supply(built, breaches)
        self.sharpen(built, cases_of(b for b in breaches if b.kind != SUPPLY), breaches)

    def sharpen(self, built: Bools, cases: Cases, breaches: Sequence[Breach] = ()) -> None:
        """Add tangents and cuts at this plan's power flow, with each tie that it may close."""
        if not self.problem.study.modelled:
            return
        self.include(cases)
        study = self.problem.study
        cases = {
            situation: rows
            for given, rows in cases.items()
            for situation in self._alternatives(given)
            if situation == given or situation.tie in study.restoration(built, given).ties
            if self._is_open(self.parts[situation])
        }
        for situation, circuit, rows, voltages in study.flows(built, cases):
            part, broken = self.parts[situation], breaches
            if breaches and situation.tie is not None:  # those given are of the best tie alone
                broken = worst_of(breaches_in(situation, circuit, rows, voltages, worst_only=True))
            for row, voltage in zip(rows.tolist(), voltages, strict=True):
                if np.isnan(voltage).any() or circuit.unsettled(np.array([row])).any():
                    continue
                layouts = part.corridors.layouts_of(circuit, row)
                if row in part.hulls:
                    part.hulls[row].touch(layouts, voltage)
                elif not part.corridors.open[layouts].any():
                    case = situation._replace(tie=None), row
                    barred = part.barred_branches(layouts)  # their overloads need no cut
                    own = [b for b in broken if (b.situation, b.row) == case]
                    own = [b for b in own if not (b.kind == LOADING and b.element in barred)]
                    part.radials[row].cut(built, layouts, voltage, own)

    def require_supply(self, built: Bools, breaches: list[Breach]) -> None:
        """An island with load and no source needs a closed branch or a tie across its border."""
        study = self.problem.study
        lost: dict[Situation, list[int]] = {}
        for breach in breaches:
            if breach.kind == SUPPLY and study.grid(breach.situation).needs_supply[breach.element]:
                lost.setdefault(breach.situation, []).append(breach.element)
        for situation, buses in lost.items():
            grid, struck = study.grid(situation), study.grid(situation._replace(tie=NO_TIE))
            island, columns = Circuit(struck, built).island, self.choices.of_variants(grid)
            start, end = island[grid.ends[grid.variants.branch]].T
            for cut_off in np.unique(island[grid.node_of[buses]]):
                crossing = grid.variants.active & ((start == cut_off) != (end == cut_off))
                self.impossible |= not crossing.any()
                closed = Terms.of(np.unique(columns[crossing])[None])
                self.program.add("Upgrade-supply", closed, lower=1)

    def separate(self, solution: Floats, depth: float) -> int:
        """Cut a point off the convex rows that are only approximated; the number of cuts."""
        count = sum(hull.separate(solution, depth) for hull in self.hulls)
        for block in [block for block in self.program.blocks if block.name == SQUARES]:
            terms = block.terms
            value, square = terms.first[terms.second != LINEAR], terms.first[terms.second == LINEAR]
            at = solution[value]
            short = at**2 - solution[square] > depth * 1e-2 * (at**2 + 1e-6)
            tangents = Terms.of(value, 2 * at) - Terms.of(square)
            self.program.add("Objective-tangent", tangents[short], upper=at[short] ** 2)
            count += int(short.sum())
        return count

    def cones(self) -> list[conic.Cones]:
        return [family for hull in self.hulls for family in hull.cones()]

    def solve_with_cones(self) -> Floats | None:
        """The optimum with continuous candidates. The tangents that prove it stay in."""
        solution = conic.minimise(self.program, self.cones(), self.clock)
        self.bound = max(self.bound, solution.bound)
        self.impossible |= solution.bound == np.inf
        if solution.point is not None:
            self.program.add_scaled(*solution.tangents[:4])
        return solution.point

    def strengthen(self, depth: float = 1e-3, rounds: int = 20) -> Floats | None:
        """Add tangents until the linear relaxation respects the cones; its last optimum."""
        relaxed, solution = LinearRelaxation(self.program, self.clock), None
        for _ in range(rounds):
            solution = relaxed.minimise()
            self.bound = max(self.bound, relaxed.bound)
            self.impossible |= relaxed.bound == np.inf
            if solution is None or not self.separate(solution, depth):
                break
        return solution
