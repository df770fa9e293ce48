"""A dispatch for one plan, by the local solver."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import Breach, Cases
from pypsa_upgrade.polar.batches import Batches
from pypsa_upgrade.polar.held_controls import HeldControls
from pypsa_upgrade.polar.model import Polar, Prices, Voltages
from pypsa_upgrade.polar.regulators import Tap
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.redispatch import Solved
from pypsa_upgrade.search.checking.feasibility import NEW_CASES, FeasibilityCheck, count_cases
from pypsa_upgrade.search.dispatch.correction import Correction
from pypsa_upgrade.search.dispatch.operation import Operation
from pypsa_upgrade.search.progress import Incumbent, Progress, Setback
from pypsa_upgrade.solvers.interior import Care, Point

EXACT = Care(1e-8)  # so that the power flow finds its dispatch within the limits
NO_GAIN = 1e-7  # of the objective; the local solver is no more exact
ROUNDS, AGREED = 8, 2e-7  # of solving and running the controllers; p.u. between the two
FEW_TAPS = 8  # so many are each tried in both of the nearest positions
WHOLE = 1e-4  # a unit's commitment this near to 0 or 1 counts as that


class Dispatching:
    """Snapshots are solved in batches, starting from `solution` and replacing it bit by bit."""

    def __init__(
        self,
        problem: Problem,
        built: Bools | None,
        solution: Floats,
        voltages: Voltages,
        clock: Clock,
    ) -> None:
        self.problem, self.only, self.clock = problem, built, clock
        self.solution, self.voltages = solution[: problem.program.width].copy(), dict(voltages)
        self.ratios: Voltages = {}  # of the regulators by case, where another solver proposes them
        self.care = EXACT
        self.solved: Solved = {}
        self.prices: Prices = {}
        self.held: HeldControls | None = None
        self.failed = np.zeros(0, int)  # the snapshots of the batch that found no dispatch

    def offer(self, progress: Progress, watched: Cases) -> list[Breach] | None:
        """Offer the plan if it holds; what breaks if not, and None without a dispatch.

        Outages in which it fails join `watched`.
        """
        while self.solve(watched):
            saving = progress.objective - self.problem.program.value(self.solution)
            if self.problem.study.corrective and saving < NO_GAIN * abs(progress.objective):
                return None  # to find its actions would take long, and help nobody
            known = count_cases(watched)
            check, breaches = judged(operation := self.operation(), watched, self.clock)
            if not breaches:
                progress.offer(Incumbent.of(self.problem, self.solution, check))
            else:
                progress.setback = Setback(check.study, operation.built, breaches)
            if not breaches or count_cases(watched) == known:
                return breaches
        return None

    def operation(self) -> Operation:
        built = self.problem.built(self.solution)
        operation = Operation(self.problem, built, self.solution, dict(self.solved))
        operation.prices = dict(self.prices)
        return operation

    def solve(self, cases: Cases, elastic: bool = False) -> bool:
        """With controllers, until their loop leaves them where they were held."""
        study, built = self.problem.study, self.only
        if built is None or not any(grid.controls for grid in study.grids):
            return self._solve(cases, elastic)
        self.held, apart = self.held or HeldControls(study, built, {}), np.inf
        for round_ in range(ROUNDS):
            is_solved = self._solve(cases, elastic)
            if not (is_solved or (not elastic and self._solve(cases, elastic=True))):
                return False
            self.held = HeldControls(self.operation().study(), built, cases, round_ >= ROUNDS / 2)
            solved = ((self.voltages.get(case, v), v) for case, v in self.held.voltages.items())
            if (apart := max(abs(abs(ours) - abs(v)).max() for ours, v in solved)) < AGREED:
                break
        return is_solved and apart < 100 * AGREED

    def _solve(self, cases: Cases, elastic: bool) -> bool:
        batches = Batches(self.problem)
        for snapshots in batches.split(cases):
            own = batches.cases_in(snapshots, cases)
            model = Polar(
                batches.part(snapshots, self.solution),
                own,
                self.clock,
                self.only,
                elastic,
                self.held,
            )
            start = model.start(self.solution, self.voltages, self.ratios)
            if (point := _with_whole_units(model, start, self.care)) and model.taps:
                point = _with_whole_taps(model, point, start if self.ratios else None)
            if point is None:
                self.failed = snapshots
                return False
            self.solution = point.values[: len(self.solution)]
            self.voltages |= model.voltages(point)
            self.solved |= model.settings(point)
            self.prices |= model.prices(point)
        return True


def judged(
    operation: Operation, watched: Cases, clock: Clock
) -> tuple[FeasibilityCheck, list[Breach]]:
    """Its check by power flow, and what breaks. The worst outages that fail join `watched`."""
    unmet = (
        Correction(operation, clock).breaches(NEW_CASES)
        if operation.problem.study.corrective
        else []
    )
    check = FeasibilityCheck(operation.study(), clock, watched)
    check.watch_worst(unmet)
    return check, unmet or check.breaches(operation.built)


def _with_whole_units(model: Polar, start: Point, care: Care) -> Point | None:
    """Other integers, such as a unit's status: those of the start, or else rounded up in turn."""
    program, own = model.program, model.problem.program.width
    columns = np.flatnonzero(program.integer & (program.lower < program.upper))
    columns = np.setdiff1d(columns, model.problem.build)
    given = columns[columns < own]
    fixed = dict(zip(given.tolist(), start.values[given].round(), strict=True))
    whole = (abs(start.values[given] - start.values[given].round()) < WHOLE).all()
    if not (len(given) and whole and (point := model.solve(start, fixed, care))):
        point, fixed = model.solve(start, {}, care), {}
    while point is not None and len(left := np.setdiff1d(columns, list(fixed))):
        values = point.values[left]
        fraction = np.where(abs(values - values.round()) < WHOLE, 0, values % 1)
        up, order = np.ceil(values - WHOLE), np.argsort(-fraction)[: (fraction > 0).sum()]
        tries = [(order[: len(order) // 4 + 1], up), (order[:1], up), (order[:1], up - 1)]
        for at, target in tries if len(order) else [(np.arange(len(left)), up)]:
            trial = fixed | dict(zip(left[at].tolist(), target[at], strict=True))
            if (found := model.solve(point, trial, care)) is not None:
                break
        point, fixed = found, trial
    return point


def _with_whole_taps(model: Polar, point: Point, proposed: Point | None) -> Point | None:
    """Those nearest to a position go there first, and the rest then make up for that."""
    columns = np.flatnonzero(model.program.integer & (model.program.lower < model.program.upper))
    fixed = dict(zip(columns.tolist(), point.values[columns].round(), strict=True))

    def nearest(taps: list[Tap], to: Point, rank: int = 0) -> dict[int, float]:
        positions = (tap.at(np.argsort(tap.distances(to.values))[rank]) for tap in taps)
        return fixed | {column: value for own in positions for column, value in own.items()}

    def value(found: Point | None) -> float:
        return model.program.value(found.values) if found else np.inf

    other = proposed and model.solve(point, nearest(model.taps, proposed), EXACT)
    left, count = list(model.taps), 1 if len(model.taps) <= FEW_TAPS else len(model.taps) // 3 + 1
    while left:
        left.sort(key=lambda tap: tap.distances(point.values).min())
        trials = [nearest(left[:count], point, rank) for rank in range(1 + (count == 1))]
        solved = [(model.solve(point, trial, EXACT), trial) for trial in trials]
        found, trial = min(solved, key=lambda pair: value(pair[0]))
        if found:
            point, fixed, left = found, trial, left[count:]
        elif (count := count // 2) == 0:
            return other
    return min(point, other, key=value)
