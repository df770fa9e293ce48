"""A search whose plans must pass the checks too.

The search knows nothing of them. When it finds a plan that fails one, it ends, and starts again
with rows that cut that plan off. While all rows are proven, so is its bound. Estimated rows lead
to a plan much sooner, and are dropped before the proof goes on.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.physics.study import only_diverged
from pypsa_upgrade.planning.checks import Checks, Row
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search.bounding.enumeration import count_plans, plans_by_cost
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.search.effects import Effects
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.solvers.base import Solver
from pypsa_upgrade.solvers.terms import Terms

FEW_PLANS = 5000  # so many are all tried if need be
MOST_ESTIMATED = 12  # plans from which rows are estimated
ESTIMATED_GAP = 0.005  # there is no point in solving estimates exactly
SHARE = 0.7  # of the time that is left, for a round after which more must follow

Run = Callable[[Problem, Progress], object]


class CheckedProgress(Progress):
    """It is done at the first plan that fails a check, and takes no bound after that."""

    def __init__(self, like: Progress, checks: Checks) -> None:
        super().__init__(like.program, like.clock, like.relative_gap, like.absolute_gap)
        self.checks, self.tried = checks, like.tried
        self.failed: Bools | None = None
        self.error: Exception | None = None
        self._last_bounds: tuple[float, float] | None = None

    @property
    def done(self) -> bool:
        return self._last_bounds is not None or super().done

    @property
    def bounds(self) -> tuple[float, float]:
        """The checked one, and that with a solver's claims."""
        return self._last_bounds or (self.checked_bound, self.bound)

    def offer(self, found: Incumbent) -> None:
        if self.error or not self.improves(found.solution):
            return
        try:
            if self.checks.hold(found.built):
                super().offer(found)
                return
            self.failed = found.built
        except Exception as error:  # a solver may be calling, which would swallow it
            self.error = error
        self._last_bounds = self.bounds


class CheckedSearch:
    def __init__(
        self, problem: Problem, progress: Progress, checks: Checks, run: Run, solver: Solver
    ) -> None:
        self.problem, self.progress, self.checks, self._run = problem, progress, checks, run
        self.clock, self.solver = progress.clock, solver
        self.is_small = count_plans(problem.study.site, ~problem.study.nothing) <= FEW_PLANS
        self.rows: dict[bytes, Row] = {}
        self.estimates_left = MOST_ESTIMATED

    @property
    def _is_steered(self) -> bool:
        return not all(row.proven for row in self.rows.values())

    def run(self) -> None:
        while self._goes_on() and not self.progress.done:
            pass

    def _goes_on(self) -> bool:
        """After one more round."""
        steered, is_blind = self._is_steered, not self.estimates_left
        has_plan = self.progress.incumbent is not None
        with self.clock.share(1 if has_plan and not steered else SHARE):
            failed = self._round(steered, to_the_end=is_blind and not steered)
            was_cut_short = self.clock.expired
        with self.clock.share(SHARE):
            has_learnt = failed is not None and self._learn(failed)
        if steered and (failed is None or not self.estimates_left):
            self.rows = {key: row for key, row in self.rows.items() if row.proven}
            self.estimates_left = 0
        if steered or has_learnt or self._is_steered:
            return True
        if failed is None:
            return was_cut_short
        # All that is known is that this plan fails, and a round for each plan is slow.
        if self.progress.incumbent is None and self.problem.dispatch is None:
            self._prune_the_dearest()
        if self.is_small:
            return not self._enumerated()
        return not (is_blind and self.progress.incumbent)

    def _round(self, steered: bool, to_the_end: bool) -> Bools | None:
        """A plan that fails. `to_the_end` checks only the last, so that the bound may rise."""
        total, problem = self.progress, self._with_rows()
        gap = max(total.relative_gap, steered * ESTIMATED_GAP)
        own = Progress(problem.program, self.clock, gap, total.absolute_gap)
        checked = CheckedProgress(own, self.checks)
        own = own if to_the_end else checked
        own.tried = total.tried
        own.prove(total.checked_bound)
        if total.incumbent:
            own.offer(total.incumbent)
        with (total if steered else own).reporting():
            self._run(problem, own)
        proven, claimed = (own.checked_bound, own.bound) if to_the_end else checked.bounds
        if own.incumbent:
            checked.offer(own.incumbent)
        if checked.error:
            raise checked.error
        if checked.incumbent:
            total.offer(checked.incumbent)
        if not steered:
            total.prove(proven)
            total.claim(claimed)
        return checked.failed

    def _with_rows(self) -> Problem:
        program = self.problem.program.copy()
        for weights, least, _ in self.rows.values():
            program.add_scaled("Upgrade-check", Terms.of(self.problem.build[None], weights), least)
        return replace(self.problem, program=program)

    def _learn(self, built: Bools) -> bool:
        """Whether there is a new proven cut, which says more than that this plan fails."""
        self.progress.tried["plans that fail a check"] += 1
        cuts = list(self.checks.cuts(built, self.clock if self.estimates_left else None))
        if not all(row.proven for row in cuts):
            self.estimates_left -= 1
        elif not cuts:
            self.estimates_left = 0
        has_learnt = any([self._add(row) and row.proven for row in cuts])  # noqa: C419
        for row in () if has_learnt else self.checks.exclusions(built):
            self._add(row)
        return has_learnt

    def _add(self, row: Row) -> bool:
        key = np.append(row.weights, [row.least, row.proven]).tobytes()
        if not row.weights.any():
            self.progress.prove(np.inf if row.proven and row.least > 0 else -np.inf)
        elif key not in self.rows:
            self.rows[key] = row
            return True
        return False

    def _prune_the_dearest(self) -> None:
        """If the dearest option of every branch holds, leave out or cheapen one after another."""
        study, rules = self.problem.study, Rules(self.problem, self.solver)
        check, cost = FeasibilityCheck(study, self.clock), rules.cost

        def passes(built: Bools) -> bool:
            solution = None if self.clock.expired else rules.complete(built)
            if solution is None or not (check.holds(built) and self.checks.hold(built)):
                return False
            self.progress.offer(Incumbent(built, solution, check, {}))
            return True

        options = np.flatnonzero(Effects(study).reinforcing)
        options = options[np.argsort(cost[options], kind="stable")]
        dearest = {study.site[at]: at for at in options.tolist()}
        built = np.isin(np.arange(len(cost)), list(dearest.values()))
        with suppress(OutOfTime):
            for site in sorted(dearest, key=lambda at: -cost[dearest[at]]) if passes(built) else ():
                for option in [-1, *options[study.site[options] == site][:-1]]:
                    trial = np.where(study.site == site, np.arange(len(cost)) == option, built)
                    if passes(trial):
                        built = trial
                        break

    def _enumerated(self) -> bool:
        """The plans in the order of their cost, if that is known without a solver."""
        progress, study = self.progress, self.problem.study
        rules, check = Rules(self._with_rows(), self.solver), FeasibilityCheck(study, self.clock)
        if not rules.only_binaries:
            return False
        with suppress(OutOfTime):
            for built in plans_by_cost(study.site, ~study.nothing, rules.cost):
                if progress.prove(cost := float(rules.cost @ built)) or self.clock.expired:
                    return True
                if (solution := rules.complete(built)) is None:
                    continue
                if check.holds(built):
                    if self.checks.hold(built):
                        progress.offer(Incumbent(built, solution, check, {}))
                elif only_diverged(check.breaches(built)) and self.checks.hold(built):
                    progress.set_aside_bound = min(progress.set_aside_bound, cost)
            progress.prove(np.inf)
        return True
