"""The search behind `method="miqcqp"`: the solver's own, with a start and valid cuts."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import Breach, Cases, only_diverged
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.qcqp.formulation import Formulation
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.relaxations.mesh.equations import define_cones
from pypsa_upgrade.search import loop
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.search.dispatch.dispatching import judged
from pypsa_upgrade.search.dispatch.operation import by_powers
from pypsa_upgrade.search.dispatch.subproblem import ROW_TOLERANCE
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.search.state import Search, Solvers
from pypsa_upgrade.solvers import solver_named
from pypsa_upgrade.solvers.base import Request, Solver
from pypsa_upgrade.solvers.terms import Terms

START_ROUNDS, START_NODES = 4, 200  # seconds on a grid that suits the QCQP


class QcqpSearch:
    def __init__(
        self,
        problem: Problem,
        formulation: Formulation,
        progress: Progress,
        solver: Solver,
        cuts: bool,
    ) -> None:
        self.problem = problem
        self.formulation = formulation
        self.progress = progress
        self.solver = solver
        self.cuts, self.rules = cuts, Rules(problem, solver)
        self.relaxation = Relaxation(problem, progress.clock, flows=True)
        self.program = self.relaxation.program
        self.check = FeasibilityCheck(
            problem.study, progress.clock, {s: list(rows) for s, rows in formulation.states.items()}
        )
        self.tolerance = 1e-6 if problem.dispatch is None else ROW_TOLERANCE
        self._linked: set[int] = set()

    def run(self, ac_columns: Ints, as_built: bool) -> None:
        """`as_built`: the user has put no row, bound or price on the AC columns."""
        rounds = self._quick_rounds(ac_columns)
        with suppress(OutOfTime):
            self._solve(rounds, as_built)
        if as_built and not self.progress.settled:
            self.progress.prove(rounds.checked_bound)
            if rounds.incumbent:
                self.progress.offer(rounds.incumbent)  # it holds, even if the solver never saw it

    def _solve(self, rounds: Progress, as_built: bool) -> None:
        progress = self.progress
        quick = rounds.incumbent
        self._include(quick.check.watched if quick else {})
        start = (
            self._completed(quick, as_built) if quick and not self.relaxation.impossible else None
        )
        while not progress.done:
            if self.relaxation.impossible:
                progress.prove(np.inf)
                return
            second = progress.awaits_second_opinion
            if second and as_built and progress.prove(rounds.checked_bound):
                return  # the other method agrees
            request = Request(progress.target_gap / 2, start=start, tolerance=self.tolerance)
            outcome = progress.solve_master(self.solver, self.program, request)
            better = list(filter(progress.improves, outcome.solutions))
            solved = not better
            for solution in better:
                if self.rules.cut_off(self.problem.built(solution), self.program):
                    continue
                if progress.improves(solution) and (breaches := self._judge(solution)):
                    if solution is better[0]:
                        self._reject(solution, breaches, outcome.bound)
                elif outcome.finished and solution is better[0]:
                    solved = True
            if solved and (second or not progress.awaits_second_opinion):
                return
            start = None

    def _quick_rounds(self, ac_columns: Ints) -> Progress:
        """A few rounds of the other method, on the rows that say nothing of voltages and flows."""
        program, clock = self.problem.program.copy(), self.progress.clock
        touched = np.isin(np.arange(program.width), ac_columns)
        program.blocks = [
            block.select(keep)
            for block in program.blocks
            if (
                keep := np.bincount(block.terms.row, touched[block.terms.first], block.terms.size)
                == 0
            ).any()
        ]
        program.fix(ac_columns, 0.0)
        progress = Progress(program, clock, self.progress.target_gap)
        with clock.share(1 / 2):
            solvers = [solver_named(name, {}, clock) for name in ("highs", "scip", "scip")]
            search = Search(replace(self.problem, program=program), progress, Solvers(*solvers))
            search.node_limit = START_NODES
            loop.run(search, START_ROUNDS)
        return progress

    def _completed(self, quick: Incumbent, as_built: bool) -> Floats | None:
        """Values for every column, from the solver with the plan and its voltages held."""
        program = self.program.copy()
        program.fix(self.problem.build, quick.built)
        for situation, states in self.formulation.states.items():
            circuit, rows = Circuit(quick.check.study.grid(situation), quick.built), list(states)
            for row, voltage in zip(rows, circuit.solve(np.array(rows, int)), strict=True):
                columns = states[row].voltage
                used = columns >= 0
                values = np.column_stack([voltage.real, voltage.imag])[used]
                low, high = program.lower[columns[used]], program.upper[columns[used]]
                program.lower[columns[used]] = np.clip(values - 1e-5, low, high)
                program.upper[columns[used]] = np.clip(values + 1e-5, low, high)
        request = Request(1e-3, nodes=START_NODES, tolerance=self.tolerance)
        solutions = self.solver.solve(program, request).solutions
        if solutions and not self._judge(solutions[0]):
            return solutions[0]
        if not solutions and as_built:
            self.progress.offer(quick)  # it holds, even if there was no time to complete it
        return None

    def _include(self, cases: Cases) -> bool:
        added = self.formulation.include(self.program, cases, self.progress.clock)
        if self.cuts and self.relaxation.include(
            {s: list(r) for s, r in self.formulation.states.items()}
        ):
            self._link_hulls()
            self.relaxation.strengthen()
        return added

    def _link_hulls(self) -> None:
        """The hull of each branch's variants, tied to the model's own voltages and flows."""
        for situation, part in self.relaxation.parts.items():
            for row, hull in part.hulls.items():
                if id(hull) in self._linked:
                    continue
                self._linked.add(id(hull))
                state = self.formulation.states[situation][row]
                define_cones(hull)
                self.program.add(
                    "Cut-square", (state.square - hull.square)[part.nodes.reachable], 0, 0
                )
                for end in (0, 1):
                    error = Terms.of(state.flow[:, end], [1, 1j]) - hull.branch_power(end)
                    self.program.add_scaled("Cut-flow", Terms.stack(error.real, error.imag), 0, 0)

    def _judge(self, solution: Floats) -> list[Breach]:
        """Check by power flow, and offer what holds."""
        problem, built = self.problem, self.problem.built(solution)
        if problem.dispatch is None:
            check, breaches = self.check, self.check.breaches(built)
        else:
            states = self.formulation.states.items()
            rough = {
                (s, row): own.setting(row, solution)
                for s, rows in states
                for row, own in rows.items()
            }
            operation = by_powers(problem, built, solution, rough)
            check, breaches = judged(operation, self.check.watched, self.check.clock)
        if not breaches:
            self.progress.offer(Incumbent.of(problem, self.rules.metered(solution), check))
        return breaches

    def _reject(self, solution: Floats, breaches: list[Breach], bound: float) -> None:
        built = self.problem.built(solution)
        self.relaxation.require_supply(built, breaches)
        if not self._include(self.check.watched):
            self.relaxation.exclude(built)
            if self.problem.dispatch is not None or only_diverged(breaches):
                self.progress.set_aside_bound = min(self.progress.set_aside_bound, bound)
