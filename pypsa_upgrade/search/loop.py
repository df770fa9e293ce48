"""The search behind `method="auto"`.

A relaxation proposes its cheapest plan and so gives the bound. A plan that fails teaches it
more, and is repaired into a sound one. The two meet at the optimum.
"""

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import Breach, Cases, only_diverged
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.relaxation import Relaxation
from pypsa_upgrade.search import subproblem as exact
from pypsa_upgrade.search.bounding.enumeration import count_plans, plans_by_cost
from pypsa_upgrade.search.feasibility import FeasibilityCheck, Rules
from pypsa_upgrade.search.heuristics.local_search import LocalSearch
from pypsa_upgrade.search.operation import operated
from pypsa_upgrade.search.progress import Progress, relative_gap
from pypsa_upgrade.search.scout import Scout
from pypsa_upgrade.search.strategy import heuristics_allowed
from pypsa_upgrade.solvers.base import Request, Solver

PROPOSALS = 3  # looked at from each solve


PLANS_A_SOLVE, MOST_LISTED = 300, 100_000  # a solve takes as long as checking so many plans


class Search:
    def __init__(
        self,
        problem: Problem,
        progress: Progress,
        master: Solver,
        exact_solver: Solver,
        mesh_solver: Solver,
    ) -> None:
        self.problem, self.progress, self.clock = problem, progress, progress.clock
        self.master, self.exact_solver, self.mesh_solver = master, exact_solver, mesh_solver
        self.study, self.rules = problem.study, Rules(problem, master)
        self.relaxation = Relaxation(problem)
        self.free = problem.dispatch is not None
        self.check = FeasibilityCheck(
            self.study, self.study.cases(outages=False) if self.free else None
        )
        self.subproblems: dict[bytes, exact.Subproblem] = {}
        self.master_bound = progress.bound
        self.scout = Scout(
            self.relaxation, progress, self.check, self.rules, mesh_solver, self._prove
        )
        self._looseness = 0.25  # the share of the open gap that one solve may leave
        self._solves = 0

    def run(self, rounds: float = np.inf, nodes: int | None = None) -> None:
        self._start()
        while rounds > 0 and not self.progress.done:
            rounds -= 1
            waiting = [
                i
                for i in self.subproblems.values()
                if not (i.finished or self.progress.settles(i.bound))
            ]
            lowest = min(waiting, key=lambda subproblem: subproblem.bound, default=None)
            master_open = not self.progress.settles(self.master_bound)
            # Cheap looks at many plans come before a long look at one.
            if lowest and not (master_open and lowest.nodes > 10 * len(self.subproblems)):
                self._pursue(lowest)
            elif master_open and self._listing_is_quicker:
                self._list_plans()
            elif not (master_open and self._solve_master(nodes)):
                break
            self._prove(self.master_bound)

    def _prove(self, bound: float) -> bool:
        """Take a bound on the plans that the master covers; whether it settles them."""
        self.master_bound = max(self.master_bound, np.inf if self.relaxation.impossible else bound)
        self.progress.prove(min([self.master_bound, *(i.bound for i in self.subproblems.values())]))
        return self.progress.settles(self.master_bound)

    def _start(self) -> None:
        nothing = self.study.nothing
        if self.free:
            self.relaxation.include(self.check.watched)
        elif breaches := self.check.breaches(nothing):
            self.scout.first_plans(breaches)
        else:
            self.scout.offer(nothing)
        self._prove(-np.inf)

    @property
    def _possible(self) -> Bools:
        return self.relaxation.program.upper[self.problem.build] > 0

    @property
    def _listing_is_quicker(self) -> bool:
        """Where the relaxation keeps proposing plans that fail, and there are few plans at all."""
        plans = count_plans(self.study.site, self._possible)
        slow = self._solves >= 3 and plans <= min(PLANS_A_SOLVE * self._solves, MOST_LISTED)
        return slow and self.rules.only_binaries and not self.free and heuristics_allowed()

    def _list_plans(self) -> None:
        proven = self.master_bound - 1e-6 * abs(self.master_bound)
        for built in plans_by_cost(self.study.site, self._possible, self.rules.cost):
            cost = float(self.rules.cost @ built)
            if self._prove(cost) or self.clock.expired:
                return
            if cost < proven or not self.rules.allow(built):
                continue
            if not (breaches := self.check.breaches(built)):
                self.scout.offer(built)
            elif unsolved := only_diverged(breaches):
                self._inquire(built, unsolved)
        self._prove(np.inf)

    def _solve_master(self, nodes: int | None) -> bool:
        """False if solving it again would bring nothing new."""
        relaxation, progress = self.relaxation, self.progress
        self._solves += 1
        self.scout.strengthen()
        open_gap = min(relative_gap(progress.objective, self.master_bound), 0.08)
        gap = max(self._looseness * open_gap, progress.target_gap / 2)
        start = (
            progress.incumbent.solution
            if progress.incumbent is not None and not self.free
            else None
        )
        report = self.scout.repair_solution if self.scout.hard_mesh else None
        request = Request(
            gap, progress.cutoff, nodes, start, enough=self._prove, on_solution=report
        )
        solver = self.mesh_solver if relaxation.hulls else self.master
        before = progress.objective, len(relaxation.program.blocks)
        outcome = solver.solve(relaxation.program, request)
        self._prove(outcome.bound)
        better = [x for x in outcome.solutions if progress.value(x) < progress.cutoff]
        proposals = {self.problem.built(x).tobytes(): x for x in reversed(better[:PROPOSALS])}
        for solution in proposals.values():
            relaxation.separate(solution, 1e-4)
        for solution in reversed(proposals.values()):
            if progress.value(solution) < progress.cutoff and not progress.settles(progress.bound):
                self._consider(solution, solution is better[0])
        if (progress.objective, len(relaxation.program.blocks)) != before:
            return True
        self._looseness /= 8
        return outcome.finished and gap > progress.target_gap / 2

    def _consider(self, solution: Floats, cheapest: bool) -> None:
        built = self.problem.built(solution)
        if self.free:
            self._consider_dispatch(built, solution, cheapest)
            return
        if not (breaches := self.check.breaches(built)):
            self.scout.offer(built)
            if self.progress.value(solution) < self.progress.objective - 1e-6 * abs(
                self.progress.objective
            ):
                self._inquire(built, {})  # the master underrates it, so it is bounded apart
            return
        if self.clock.expired:
            return
        self.relaxation.learn(built, self._modelled_first(breaches))
        if unsolved := only_diverged(breaches):
            self._inquire(built, unsolved)
        else:
            self.relaxation.exclude(built)
        if cheapest:
            self.scout.repair(built)

    def _modelled_first(self, breaches: list[Breach]) -> list[Breach]:
        """Each case slows a large mesh down, so one is added only where those in it all hold."""
        if not self.scout.hard_mesh:
            return breaches
        cases = self.relaxation.cases
        known = [b for b in breaches if b.kind == SUPPLY or b.row in cases.get(b.situation, [])]
        return known or breaches[:1]

    def _consider_dispatch(self, built: Bools, solution: Floats, cheapest: bool) -> None:
        squares = exact.squares_of(self.relaxation)
        self._inquire(built, self.check.watched)
        cheapest = cheapest and heuristics_allowed()
        if (
            cheapest
            and self.progress.value(solution) < self.progress.cutoff
            and not self.scout.large
        ):
            # With the relaxation's dispatch held, a repair finds a plan that can be operated.
            watched = {situation: list(rows) for situation, rows in self.check.watched.items()}
            check = FeasibilityCheck(operated(self.problem, built, solution, squares), watched)
            repaired = LocalSearch(check, self.rules, self.clock).repair(built)
            if self.rules.allow(repaired):
                self._inquire(repaired, self.check.watched)

    def _inquire(self, built: Bools, cases: Cases) -> None:
        if built.tobytes() not in self.subproblems:
            subproblem = self.subproblems[built.tobytes()] = exact.Subproblem(
                self.problem, built, cases, self.master_bound
            )
            self.relaxation.exclude(built)
            self._pursue(subproblem)

    def _pursue(self, subproblem: exact.Subproblem) -> None:
        self.relaxation.require_supply(
            subproblem.built, subproblem.pursue(self.progress, self.exact_solver)
        )
        if self.free:
            self.relaxation.include(self.check.watched)
