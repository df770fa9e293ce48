"""Sound plans and early bounds, each kind of grid by the means that suit it."""

from collections.abc import Callable
from itertools import islice

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import Breach
from pypsa_upgrade.relaxations.relaxation import Relaxation
from pypsa_upgrade.search.bounding.linear_branching import rising_bounds, rounded
from pypsa_upgrade.search.feasibility import FeasibilityCheck, Rules
from pypsa_upgrade.search.heuristics import frozen_flows as linearised
from pypsa_upgrade.search.heuristics.local_search import LocalSearch
from pypsa_upgrade.search.heuristics.narrowed_hull import narrowed
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.search.pruning import pruned
from pypsa_upgrade.search.strategy import heuristics_allowed
from pypsa_upgrade.solvers.base import Request, Solver

LARGE_NODES = 600  # beyond it, estimating every move costs more than a MILP
MANY_SITES = 15  # up to it, a mesh is solved sooner than searched
PATIENCE = 3  # estimates a site, for the local search
OPENING_SPLITS = 8
NARROWED_NODES = 1000


class Scout:
    """`prove` takes a bound of the relaxation, and tells whether that ends the search."""

    def __init__(
        self,
        relaxation: Relaxation,
        progress: Progress,
        check: FeasibilityCheck,
        rules: Rules,
        mesh_solver: Solver,
        prove: Callable[[float], bool],
    ) -> None:
        self.relaxation, self.problem, self.study = relaxation, relaxation.problem, check.study
        self.progress, self.clock, self.check, self.rules = progress, progress.clock, check, rules
        self.master, self.mesh_solver, self._prove = rules.solver, mesh_solver, prove
        self.local = LocalSearch(check, rules, self.clock)
        self.large = self.study.grids[0].n_nodes > LARGE_NODES
        self._repaired: set[bytes] = set()
        self._strengthened = 0

    def first_plans(self, breaches: list[Breach]) -> None:
        nothing, progress = self.study.nothing, self.progress
        if self.large:  # cuts so far from any sound plan would only slow it down
            self.relaxation.include(self.check.watched)
            breaches = [breach for breach in breaches if breach.kind == SUPPLY]
        elif self.local.sites > MANY_SITES:  # each case slows a mesh down, so the worst comes first
            worst = next((b for b in breaches if b.kind != SUPPLY), breaches[0])
            breaches = [b for b in breaches if b.kind == SUPPLY or b[1:3] == worst[1:3]]
        self.relaxation.learn(nothing, breaches)
        if self.relaxation.impossible:
            return
        if self.large and not self.relaxation.hulls:
            self._open_large_tree()
            return
        self.repair(nothing)
        if progress.incumbent is None:
            self.repair(self.local.strongest())
        if progress.incumbent is not None and self.hard_mesh:
            self._open_mesh(progress.incumbent.built)

    def _open_mesh(self, first: Bools) -> None:
        progress = self.progress
        self.relaxation.sharpen(first, self.relaxation.cases)
        self.strengthen()
        if not progress.done:
            model = narrowed(self.problem, first, self.relaxation.cases)
            if not model.impossible and model.strengthen(self.clock) is not None:
                request = Request(
                    0.02, progress.cutoff, NARROWED_NODES, on_solution=self.repair_solution
                )
                self.mesh_solver.solve(model.program, request)
        if progress.incumbent is not None and not progress.done:
            for built in self.local.wander(
                progress.incumbent.built, min(PATIENCE * self.local.sites, 500)
            ):
                self.offer(built)

    def _open_large_tree(self) -> None:
        progress, relaxation, build = self.progress, self.relaxation, self.problem.build
        strongest = self.local.strongest()
        solution = self.rules.complete(strongest)
        if solution is not None and not self.check.breaches(strongest):
            progress.offer(
                Incumbent.of(self.problem, solution, self.check)
            )  # in case time runs out
        self._prove(next(rising_bounds(relaxation.program, build, progress.cutoff, self.clock))[0])
        self.repair(self.study.nothing)
        near = progress.incumbent.built if progress.incumbent is not None else strongest
        # Cuts are sharpest near the plan they come from, and the bound lies below the best plan.
        for splits in (OPENING_SPLITS, None):
            if progress.done or relaxation.impossible:
                return
            relaxation.sharpen(near, self.check.watched)
            for bound, point in islice(
                rising_bounds(relaxation.program, build, progress.cutoff, self.clock), splits
            ):
                if self._prove(bound) or point is None:
                    return
                near = rounded(point[build], self.study.site)

    @property
    def hard_mesh(self) -> bool:
        return (
            bool(self.relaxation.hulls)
            and self.local.sites > MANY_SITES
            and not self.problem.dispatch
        )

    def offer(self, built: Bools | None) -> None:
        """For a plan that holds."""
        if built is None or (solution := self.rules.complete(built)) is None:
            return
        if self.progress.value(solution) < self.progress.cutoff:
            self.progress.offer(pruned(built, solution, self.check, self.rules, self.clock))

    def repair_solution(self, solution: Floats) -> None:
        self.repair(self.problem.built(solution))

    def repair(self, built: Bools) -> None:
        if built.tobytes() in self._repaired or not heuristics_allowed():
            return
        self._repaired.add(built.tobytes())
        if self.large and not self.relaxation.hulls:
            self.offer(linearised.plan_near(built, self.relaxation, self.check, self.master))
        elif (found := self.local.settle(built, ceiling=self.progress.cutoff)) is not None:
            self.offer(found if self.rules.cost @ found < self.progress.cutoff else None)

    def strengthen(self) -> None:
        if len(self.relaxation.hulls) > self._strengthened:
            self._strengthened = len(self.relaxation.hulls)
            self.relaxation.strengthen(self.clock)
            self._prove(self.relaxation.bound)
