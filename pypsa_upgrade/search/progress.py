"""The best plan so far and the proven bound, with progress for whoever is waiting."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import Breach
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search.feasibility import FeasibilityCheck
from pypsa_upgrade.solvers.program import Program

logger = logging.getLogger(__name__)

REPORT_SECONDS = 5.0
ROUNDING = 1e-9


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


def relative_gap(objective: float, bound: float) -> float:
    if not np.isfinite(objective):
        return np.inf
    if objective - bound <= 2 * ROUNDING * max(abs(objective), 1e-3):
        return 0.0
    return (objective - bound) / abs(objective) if objective else np.inf


class Progress:
    def __init__(self, program: Program, clock: Clock, target_gap: float) -> None:
        self.program, self.clock, self.target_gap = program, clock, target_gap
        self.incumbent: Incumbent | None = None
        self.objective = np.inf
        self.master_bound = program.least_cost  # on the plans that the master covers
        self.set_aside_bound = np.inf  # on all others
        self._bound = self.master_bound

    def improves(self, solution: Floats) -> bool:
        return self.program.value(solution) < self.cutoff

    @property
    def bound(self) -> float:
        self._bound = max(self._bound, min(self.master_bound, self.set_aside_bound))
        return min(self._bound, self.objective)

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)

    @property
    def cutoff(self) -> float:
        """Anything dearer is no improvement."""
        return self.objective - ROUNDING * abs(self.objective) if self.incumbent else np.inf

    def settles(self, bound: float) -> bool:
        """Whether this bound would end the search."""
        return bound == np.inf or relative_gap(self.objective, bound) <= self.target_gap

    @property
    def done(self) -> bool:
        return self.settles(self.bound) or self.clock.expired

    def offer(self, found: Incumbent) -> None:
        if self.improves(found.solution):
            self.incumbent, self.objective = found, self.program.value(found.solution)

    def prove(self, bound: float) -> bool:
        """Take a bound on the plans that the master covers; whether it settles them."""
        self.master_bound = max(self.master_bound, bound)
        return self.master_settled

    @property
    def master_settled(self) -> bool:
        return self.settles(self.master_bound)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Log progress from a thread, as one step of the search may take minutes."""
        over = threading.Event()

        def report() -> None:
            while not over.wait(REPORT_SECONDS):
                plan = (
                    f"best plan {self.objective:.6g}, gap {self.gap:.2%}"
                    if self.incumbent
                    else "no plan yet"
                )
                # Where logging is not set up at all, only a warning reaches the terminal.
                level = logging.INFO if logger.hasHandlers() else logging.WARNING
                logger.log(level, "%.0f s: %s, bound %.6g", self.clock.elapsed, plan, self.bound)

        threading.Thread(target=report, daemon=True).start()
        try:
            yield
        finally:
            over.set()
