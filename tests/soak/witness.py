"""Checks every bound and cut against a plan that is known to hold, as soon as it is made."""

import itertools
from collections import Counter

import numpy as np

from pypsa_upgrade.search import strategy
from pypsa_upgrade.solvers.base import Request


class Witness:
    """`known` has the year of each label in each scenario; `years` are those of the study."""

    def __init__(self, known, years=(0,)):
        self.known, self.years = known, sorted(years, reverse=True)
        self.faults, self.gains = [], Counter()
        self._last = {}

    def watching(self):
        return strategy.overridden(observe=self._observe)

    def _observe(self, search, method):
        name, progress = method.name, search.progress
        state = progress.bound, len(search.master.program.blocks)
        before = self._last.get(search, (search.problem.program.least_cost, 0))
        self._last[search] = state
        self.gains[name] += state[0] > before[0]
        if self.known is None or search.problem.dispatch is not None or state == before:
            return
        labels = search.study.labels
        copies = len(labels) // (labels.nunique() * len(self.years) or 1)
        slots = itertools.cycle(itertools.product(self.known[:copies], self.years))
        offers = zip(labels, slots, strict=False)
        built = np.array([own.get(label) == year for label, (own, year) in offers], bool)
        solution = search.rules.complete(built)
        if solution is None or built.tobytes() in search.subproblems:
            return
        value = search.problem.program.value(solution)
        most = (
            value
            + 1e-6 * abs(value)
            + 1e-9 * search.rules.cost[search.rules.cost > 0].min(initial=1)
        )
        if most < progress.objective:  # else the search may well have cut it off
            if progress.master_bound > most:
                self.faults.append(f"{name} has proven {progress.master_bound:.9g}")
            elif not _admits(search, built, most):
                self.faults.append(f"{name} has cut off the known plan")


def _admits(search, built, most):
    """The plan itself, or else an equal twin of it."""
    program, solver = search.master.program.copy(), search.solvers.mesh
    program.fix(search.problem.build, built)
    if (program.upper <= search.master.program.upper).all():
        outcome = solver.solve(program, Request(1, presolve=False))
        if outcome.solutions or not outcome.finished:
            return True
    outcome = solver.solve(search.master.program, Request(0, cutoff=most, presolve=False))
    return bool(outcome.solutions or not outcome.finished)
