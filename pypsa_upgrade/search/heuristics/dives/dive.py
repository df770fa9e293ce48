"""From continuous candidates to a plan: round some up, solve again, and so on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.polar.batches import Batches
from pypsa_upgrade.polar.model import Polar, Voltages
from pypsa_upgrade.search.dispatch.dispatching import Dispatching
from pypsa_upgrade.search.effects import Effects
from pypsa_upgrade.search.state import Search
from pypsa_upgrade.solvers.interior import Care, Point

Fixed = dict[int, float]  # values by column

ROUGH = Care(1e-6)  # for a solve that only steers
PROBE = ROUGH._replace(restoration_steps=0)  # for one that is likely to fail, and may
PATIENCE = 20  # restoration steps with a free dispatch, where a failing solve takes seconds
USED = 2e-3  # of a candidate's share
AT_A_TIME = 1 / 6  # of the fractional sites
HARM = 1.01  # a rounding that raises the value by more than this, times its price, hurts the grid


class Rounded(NamedTuple):
    built: Bools
    point: Point
    value: float  # in the dive's own model


class Dive:
    """On the watched cases or, where those are too many, on a sample of their snapshots."""

    def __init__(self, search: Search) -> None:
        self.search, self.build, self.site = search, search.problem.build, search.study.site
        self.batches, self.effects = Batches(search.problem), Effects(search.study)
        self.needed = np.zeros(0, int)  # snapshots in which a plan of the sample has failed
        self.held = None  # a dive leaves the controllers where they rest today
        if any(grid.controls for grid in search.study.grids):
            today = Dispatching(
                search.problem, search.study.nothing, search.reference, {}, search.clock
            )
            today.solve(search.check.watched, elastic=True)
            self.held = today.held
        self.rebuild(search.reference, {})

    def rebuild(self, solution: Floats, voltages: Voltages) -> None:
        problem, cases = self.search.problem, self.search.check.watched
        if problem.dispatch is not None and len(runs := self.batches.split(cases, 2)) > 1:
            count = len(problem.study.snapshots)
            spread = ((np.arange(len(runs[0])) + 0.5) * count / len(runs[0])).astype(int)
            sample = np.union1d(spread, self.needed)
            # Each stands for the snapshots nearest to it, but one that was needed for itself alone.
            weights = np.where(np.isin(sample, spread), 1 + (count - len(sample)) / len(spread), 1)
            problem = self.batches.part(sample, solution, weights)
            cases = self.batches.cases_in(sample, cases)
        self.model = Polar(problem, cases, self.search.clock, held=self.held)
        self.start = self.model.start(solution, voltages)
        # Much copper keeps the first steps near a solution of the power flow.
        used = np.where(self.effects.reinforcing, 0.9, 0.1)
        self.start.values[self.build] = used / np.bincount(self.site)[self.site]

    def settled(self, built: Bools, sites: Ints) -> Fixed:
        own = np.isin(self.site, sites)
        return dict(zip(self.build[own].tolist(), built[own] * 1.0, strict=True))

    def solve(self, start: Point, fixed: Fixed, care: Care = ROUGH) -> Point | None:
        if fixed and self.search.problem.dispatch is not None:
            care = care._replace(restoration_steps=min(care.restoration_steps, PATIENCE))
        return self.model.solve(start, fixed, care)

    def value(self, point: Point) -> float:
        return self.model.program.value(point.values)

    def rounded(self, point: Point, fixed: Fixed, ceiling: float) -> Rounded | None:
        """Dive from a solved point. It is given up where the value reaches the ceiling."""
        while (value := self.value(point)) < ceiling:
            if len(fixed) == len(self.build):
                return Rounded(point.values[self.build] > 0.5, point, value)
            if (step := self._step(point, fixed, ceiling)) is None:
                break
            point, fixed = step
        return None

    def _step(self, point: Point, fixed: Fixed, ceiling: float) -> tuple[Point, Fixed] | None:
        """In a mesh a further circuit may draw flow onto weak ones. Then less may be better."""
        for trial, less in self._roundings(point.values[self.build], fixed):
            if (found := self.solve(point, fixed | trial)) is None:
                continue
            columns = list(trial)
            price = self.model.program.cost[columns] @ (found.values - point.values)[columns]
            if less and self.value(found) >= min(ceiling, self.value(point) + HARM * price):
                other = self.solve(point, fixed | less, PROBE)
                if other and self.value(other) < self.value(found):
                    return other, fixed | less
            return found, fixed | trial
        return None

    def _roundings(self, shares: Floats, fixed: Fixed) -> Iterator[tuple[Fixed, Fixed]]:
        """What to fix next, until one leaves a solution; for a single site, also with it unused."""
        shares, price = shares * ~np.isin(self.build, list(fixed)), self.search.rules.cost
        up, used = self.rounded_up(shares), np.bincount(self.site, shares)
        spent, full = (np.bincount(self.site, price * part) for part in (shares, up))
        nearness = np.divide(spent, full, out=used.copy(), where=full > 0)
        fractional = np.bincount(self.site, np.minimum(shares, 1 - shares)) > USED
        order = np.argsort(-np.where(fractional, nearness, -1), kind="stable")
        order, whole = order[: fractional.sum()], np.flatnonzero(~fractional & (used > 0.5))
        if not len(order):
            left = np.unique(self.site[~np.isin(self.build, list(fixed))])
            yield self.settled(shares > 0.5, left), {}
            order = np.argsort(-np.where(used < 0.5, used, 0), kind="stable")[
                : int(len(left) > len(whole))
            ]
        if count := int(AT_A_TIME * len(order)):
            yield self.settled(up, np.append(whole, order[: count + 1])), {}
        if len(order):
            down = self.settled(up & False, order[:1])
            yield self.settled(up, np.append(whole, order[:1])), down
            yield down, {}

    def rounded_up(self, shares: Floats) -> Bools:
        """At each site in use, the cheapest option that goes as far as the blend, or else the
        one with the largest share.
        """
        price, enough = self.search.rules.cost, self.effects.reaching(shares, USED)
        enough &= price >= (1 - USED) * np.bincount(self.site, price * shares)[self.site]
        order = np.lexsort((-shares, np.where(enough, price, 0), ~enough, self.site))
        best = order[np.unique(self.site[order], return_index=True)[1]]
        return np.isin(np.arange(len(shares)), best[np.bincount(self.site, shares) > 0])

    def offer(self, built: Bools, point: Point) -> bool:
        """Whether the plan holds in every case. If it shows new cases, the model is rebuilt."""
        search, known = self.search, (self.search.check.watched_count, len(self.needed))
        solution, voltages = point.values, self.model.voltages(point)
        if not search.rules.allow(built):
            return False
        if search.problem.dispatch is None:
            if holds := not search.check.breaches(built):
                search.offer(built)
        else:
            dispatching = Dispatching(search.problem, built, solution, voltages, search.clock)
            if len(built):  # else there is no other plan to try
                dispatching.care = dispatching.care._replace(restoration_steps=PATIENCE)
            holds = dispatching.offer(search.progress, search.check.watched) == []
            if len(self.batches.split(search.check.watched, 2)) > 1:
                self.needed = np.union1d(self.needed, dispatching.failed)
        if (search.check.watched_count, len(self.needed)) != known:
            self.rebuild(solution, voltages)
        return holds
