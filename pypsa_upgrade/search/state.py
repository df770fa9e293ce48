"""What the parts of the search share, and the shapes that those parts have."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import Cases
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.search.dispatch.subproblem import Subproblem
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.search.pruning import LONG_PLAN, pruned
from pypsa_upgrade.solvers.base import Solver

Kept = TypeVar("Kept")


class Solvers(NamedTuple):
    radial: Solver  # for the master of a radial grid
    mesh: Solver  # for a master with hulls
    quadratic: Solver


class Search:
    """The master covers every plan but those that are ruled out or have a subproblem."""

    run_nested: Callable[["Search", float], bool]  # the loop, for steps that start another search
    repair: "Repair"

    def __init__(self, problem: Problem, progress: Progress, solvers: Solvers) -> None:
        self.problem, self.progress, self.solvers = problem, progress, solvers
        self.study, self.clock = problem.study, progress.clock
        self.rules = Rules(problem, solvers.radial)
        self.check = FeasibilityCheck(self.study, self.clock)
        self.reference = np.zeros(problem.program.width)  # where the local solver starts
        self.subproblems: dict[bytes, Subproblem] = {}
        # What the master was at each solve, and at one that left nothing to try.
        self.solved_at: list[Hashable] = []
        self.exhausted_at: Hashable = None
        self.hulls_with_tangents = 0
        self.node_limit: int | None = None  # of one solve
        self.looseness = 0.25  # the share of the open gap that one solve of the master may leave
        self.has_first_cases = False  # in the master
        self._kept: dict[object, Any] = {}

    @cached_property
    def master(self) -> Relaxation:
        return Relaxation(self.problem, self.clock)

    def kept(self, make: Callable[["Search"], Kept]) -> Kept:
        """What a part of the search keeps between rounds. It is made at the first call."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return self._kept[make]

    def fork(self, clock: Clock) -> "Search":
        """A search of its own with this one's incumbent and watched cases, for heuristics."""
        progress = self.progress.side = Progress(
            self.problem.program, clock, self.progress.target_gap
        )
        progress.tried = self.progress.tried
        if self.progress.incumbent is not None:
            progress.offer(self.progress.incumbent)
        solvers = Solvers(*(type(solver)(solver.options, clock) for solver in self.solvers))
        side = Search(self.problem, progress, solvers)
        side.check.watch_also(self.check.watched)
        side.reference, side.rules.least = self.reference, self.rules.least
        progress.cap(self.progress.objective)
        return side

    def offer(self, built: Bools, is_lean: bool = False) -> None:
        """For a plan that holds with fixed injections.

        `is_lean` says that estimates show no idle upgrade. A long plan is then taken as it is.
        """
        if (solution := self.rules.complete(built)) is None or not self.progress.improves(solution):
            return
        if is_lean and built.sum() > LONG_PLAN:
            self.progress.offer(Incumbent(built, solution, self.check, {}))
        else:
            self.progress.offer(pruned(built, solution, self.check, self.rules, self.clock))

    def set_aside(self, built: Bools, cases: Cases) -> None:
        """Take a plan out of the master, to be bounded by a subproblem on these cases."""
        if built.tobytes() not in self.subproblems:
            subproblem = Subproblem(self.problem, built, cases, self.progress.proven)
            self.subproblems[built.tobytes()] = subproblem
            self.master.exclude(built)
            self.pursue(subproblem)

    def pursue(self, subproblem: Subproblem) -> None:
        self._bound_subproblems()
        lost = subproblem.pursue(self.progress, self.solvers.quadratic)
        self._bound_subproblems()
        self.master.require_supply(subproblem.built, lost)

    def _bound_subproblems(self) -> None:
        self.progress.set_aside_bound = min(other.bound for other in self.subproblems.values())

    def prove_from_master(self) -> None:
        """Take what the master has shown without a MILP solver."""
        self.progress.prove(np.inf if self.master.impossible else self.master.bound)


Step = Callable[[Search], None]
Repair = Callable[[Search, Floats], None]
"""A primal heuristic that starts from a solution of the master whose plan fails."""


@dataclass(frozen=True, eq=False)
class Method:
    """A heuristic or a bounding method. One turn of `run` should take about a second."""

    run: Step
    applies: Callable[[Search], bool] = lambda search: True
    once: bool = False
    uses_plan: bool = True  # if so, a bound first collects what the heuristics have found

    @property
    def name(self) -> str:
        return getattr(self.run, "func", self.run).__module__.rpartition(".")[2]
