"""The best plan so far and the proven bound, with progress for whoever is waiting."""

import bisect
import logging
from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import Breach, Study
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.search.reporting import Stall, amount, reporting
from pypsa_upgrade.solvers.base import Outcome, Request, Solver
from pypsa_upgrade.solvers.program import Program

logger = logging.getLogger(__name__)

ROUNDING = 1e-9  # of the objective: a smaller gain is none


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A plan that holds in every case."""

    built: Bools
    solution: Floats  # the problem's own columns
    check: FeasibilityCheck  # of the study with this solution's dispatch
    reasons: dict[int, Breach | None]  # by candidate: the worst breach without it, where known

    @staticmethod
    def of(problem: Problem, solution: Floats, check: FeasibilityCheck) -> "Incumbent":
        built, own = problem.built(solution), solution[: problem.program.width].copy()
        own[problem.build] = built
        return Incumbent(built, own, check, {})


class Setback(NamedTuple):
    """A plan that fails with the dispatch that was found for it."""

    study: Study  # with that dispatch
    built: Bools
    breaches: list[Breach]


class Progress:
    """A MILP solver's bound is a claim. It closes the proof only once a second run, without
    presolve, has claimed as much.
    """

    def __init__(
        self, program: Program, clock: Clock, relative_gap: float, absolute_gap: float = 0.0
    ) -> None:
        self.program, self.clock = program, clock
        self.relative_gap, self.absolute_gap = relative_gap, absolute_gap
        self.incumbent: Incumbent | None = None
        self.objective = np.inf
        self.tried: Counter[str] = Counter()  # for whoever is left without a plan
        self.setback: Setback | None = None  # the last one, likewise
        self.side: Progress | None = None  # of a search beside this one, for the report alone
        self.proven = program.least_cost  # on the plans that the master covers
        self.set_aside_bound = np.inf  # on all others
        self._claims = [-np.inf]  # with presolve, rising
        self._second_opinion = -np.inf
        self._floor = self.proven
        prices = np.abs(program.cost[program.cost != 0])
        self._rounding = 2e-3 * ROUNDING * prices.min(initial=1)

    @property
    def target_gap(self) -> float:
        """The relative gap that counts as optimal for the best plan so far."""
        return max(self.relative_gap, self.absolute_gap / (abs(self.objective) or np.inf))

    def improves(self, solution: Floats) -> bool:
        return self.program.value(solution) < self.cutoff

    @property
    def master_bound(self) -> float:
        """Without the claims that would close the proof unchecked."""
        claims = self._claims
        usable = len(claims) if self.master_settled else bisect.bisect(claims, 0, key=self.settles)
        return max(self.proven, *claims[:usable][-1:], -np.inf)

    @property
    def bound(self) -> float:
        claimed = min(self.master_bound, self.set_aside_bound, self.objective)
        return max(self.checked_bound, claimed)

    @property
    def checked_bound(self) -> float:
        self._floor = max(self._floor, min(self.proven, self.set_aside_bound))
        return min(self._floor, self.objective)

    @property
    def gap(self) -> float:
        return self.gap_to(self.bound)

    def gap_to(self, bound: float) -> float:
        objective = self.objective
        if not np.isfinite(objective):
            return np.inf
        if objective - bound <= max(2 * ROUNDING * abs(objective), self._rounding):
            return 0.0
        return (objective - bound) / abs(objective) if objective else np.inf

    @property
    def cutoff(self) -> float:
        """Anything dearer is no improvement."""
        objective = self.objective
        return objective - ROUNDING * abs(objective) if objective < np.inf else np.inf

    def settles(self, bound: float) -> bool:
        """Whether this bound would end the search."""
        is_near = bound == np.inf or 0 < self.objective - bound <= self.absolute_gap
        return is_near or self.gap_to(bound) <= self.target_gap

    @property
    def settled(self) -> bool:
        return self.settles(self.bound)

    @property
    def done(self) -> bool:
        return self.settled or self.clock.expired

    def offer(self, found: Incumbent) -> None:
        if self.improves(found.solution):
            self.incumbent, self.objective = found, self.program.value(found.solution)
            logger.debug("%.1f s: a plan at %.8g", self.clock.elapsed, self.objective)

    def prove(self, bound: float) -> bool:
        """Take a checked bound on the plans that the master covers; whether it settles them."""
        self.proven = max(self.proven, bound)
        return self.master_settled

    def claim(self, bound: float) -> None:
        """Take such a bound on a solver's word."""
        if bound > self._claims[-1]:
            self._claims.append(bound)

    def cap(self, objective: float) -> None:
        """Look only for plans that beat one from elsewhere."""
        if objective < self.objective:
            self.incumbent, self.objective = None, objective

    @property
    def master_settled(self) -> bool:
        return self.settles(self.proven)

    @property
    def awaits_second_opinion(self) -> bool:
        return self.settles(self._claims[-1]) and not self.master_settled

    def solve_master(self, solver: Solver, program: Program, request: Request) -> Outcome:
        """Solve a program that every plan of the master satisfies, and take its bound."""
        second = self.awaits_second_opinion

        def claim(bound: float) -> bool:
            if second:
                self._second_opinion = max(self._second_opinion, bound)
            else:
                self.claim(bound)
            self.prove(min(self._claims[-1], self._second_opinion))
            return self.settles(bound)

        request = replace(request, cutoff=self.cutoff, enough=claim, presolve=not second)
        outcome = solver.solve(program, request)
        if second and outcome.solutions and not self.settles(outcome.bound):
            least = self.program.value(outcome.solutions[0])
            self._claims = [earlier for earlier in self._claims if earlier <= least]
        logger.debug("%.1f s: the master reaches %.8g", self.clock.elapsed, outcome.bound)
        claim(outcome.bound)
        return outcome

    def reporting(self) -> AbstractContextManager[None]:
        stall = Stall()

        def state() -> str:
            ahead = min(self, self.side or self, key=lambda own: own.objective)
            best, gap = ahead.objective, ahead.gap_to(self.bound)
            plan = f"best plan {amount(best)}, gap {gap:.2%}" if best < np.inf else "no plan yet"
            if self.clock.limit == np.inf:
                stall.note(plan, self.clock.elapsed)
            return f"{self.clock.elapsed:.0f} s: {plan}, bound {amount(self.bound)}"

        return reporting(state)
