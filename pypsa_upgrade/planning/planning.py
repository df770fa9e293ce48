"""One planning problem from the network to the Plan."""

import logging

import linopy
import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.candidates import store
from pypsa_upgrade.candidates.offers import on_offer
from pypsa_upgrade.candidates.rules import define_upgrades
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.physics.study import INTACT, Situation, Study
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.data import Status, Subject
from pypsa_upgrade.plan.reports.text import headline
from pypsa_upgrade.planning import results, writing
from pypsa_upgrade.planning.arguments import Effort, Scope
from pypsa_upgrade.planning.reading import read_study
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.qcqp.model import Qcqp
from pypsa_upgrade.search import closest, loop
from pypsa_upgrade.search.miqcqp import QcqpSearch
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.search.pruning import explained
from pypsa_upgrade.search.state import Search, Solvers
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)


class Planning:
    """A study and its linopy model. It keeps no hold on the network."""

    def __init__(self, toolbox: Toolbox, scope: Scope) -> None:
        stored = store.load(toolbox)
        self.scope = scope
        self.candidates, self.notes = on_offer(stored, toolbox)
        self.study = study = read_study(toolbox, self.candidates, scope)
        self.before = toolbox.electrical({})
        self.dispatch = None
        if scope.free:
            self.dispatch = toolbox.dispatch(
                study.grids[0], scope.snapshots, scope.snapshot_weightings
            )
        self.model = self.dispatch.model if self.dispatch else linopy.Model()
        self.build = define_upgrades(self.model, self.candidates, study.site, stored.rules)
        self.qcqp: Qcqp | None = None

    def add_qcqp(self, every_snapshot: bool, clock: Clock | None = None) -> None:
        """Outages, and snapshots left out here, join when a plan fails in them."""
        cases = self.study.cases(outages=False)
        if not (every_snapshot or self.scope.free):
            worst = self.study.breaches(self.study.nothing, cases)
            cases = {worst[0].situation: [worst[0].row]} if worst else {Situation(0, INTACT): [0]}
        self.qcqp = Qcqp(self.model, self.problem(), cases, clock or Clock())

    def problem(self) -> Problem:
        program = linopy_bridge.program_of(self.model)
        program.constant = self.dispatch.constant if self.dispatch else 0.0
        return Problem(self.study, program, self.build, self.dispatch)

    def solve(self, toolbox: Toolbox, effort: Effort) -> Plan:
        clock = effort.clock
        started = clock.elapsed
        before = (
            self._profiles(toolbox, self.study, self.study.nothing) if not self.scope.free else None
        )
        clock.reserved = 2 * (clock.elapsed - started)
        if self.qcqp is None:
            problem = self.problem()
            progress = Progress(problem.program, clock, effort.gap)
            with progress.reporting():
                solvers = Solvers(effort.solver, effort.mesh_solver, effort.exact_solver)
                loop.run(Search(problem, progress, solvers))
        else:
            problem, formulation = self.qcqp.assemble()
            progress = Progress(problem.program, clock, effort.gap)
            search = QcqpSearch(problem, formulation, progress, effort.solver, effort.cuts)
            with progress.reporting():
                search.run(self.qcqp.columns, self.qcqp.is_as_built(problem.program))
            problem = self.qcqp.problem
        clock.reserved = 0
        plan = self._plan(toolbox, problem, progress, effort, before)
        logger.info("%s (%.1f s)", headline(plan), plan.seconds)
        return plan

    def unsolved(self, toolbox: Toolbox, effort: Effort) -> Plan:
        """For when the time ran out before the model stood."""
        problem = self.problem()
        progress = Progress(problem.program, effort.clock, effort.gap)
        return self._plan(toolbox, problem, progress, effort, None)

    def _profiles(self, toolbox: Toolbox, study: Study, built: Bools) -> results.Profiles:
        grid = study.grids[0]
        buses = pd.Index([bus.name for bus in grid.buses if bus.component == toolbox.bus])
        rated = dict.fromkeys(b for b in grid.branches if b.component in toolbox.can_fail)
        branches = pd.MultiIndex.from_tuples(list(rated), names=["component", "name"])
        return results.profiles(study, built, buses, branches)

    def _plan(
        self,
        toolbox: Toolbox,
        problem: Problem,
        progress: Progress,
        effort: Effort,
        before: results.Profiles | None,
    ) -> Plan:
        best, nothing = progress.incumbent, self.study.nothing
        if best is not None:
            status: Status = "optimal" if progress.settles(progress.bound) else "feasible"
            study, shown, broken = (
                best.check.study,
                best.built,
                results.breach_table(self.study, []),
            )
            linopy_bridge.write_solution(
                self.model, best.solution, progress.objective, status == "optimal"
            )
        else:
            status = "infeasible" if progress.bound == np.inf else "unknown"
            study, shown, broken = self._closest(problem, effort)
            self.model.status, self.model.termination_condition = "warning", status
        built = best.built if best else nothing
        before = before or self._profiles(toolbox, study, nothing)
        after = self._profiles(toolbox, study, shown) if shown.any() else before
        dispatch, capacities = self._operation(best, after)
        upgrades, reasons = self.candidates[built], explained(best, effort.clock) if best else {}
        if best is not None:
            self._confirm(toolbox, best, dispatch, after.voltages)
        subject = Subject(
            toolbox.name,
            str(toolbox.network.name or ""),
            self.before,
            writing.upgraded_data(toolbox, upgrades),
            results.bus_layout(study, toolbox.coordinates()),
            results.branch_layout(study, shown),
            list(self.notes.columns),
        )
        return Plan(
            status=status,
            upgrades=upgrades.join(self.notes),
            cost=float(upgrades.cost.sum()) if best else np.nan,
            objective=progress.objective if best else np.nan,
            bound=progress.objective if progress.gap == 0 else float(progress.bound),
            gap=float(progress.gap) if best else np.nan,
            seconds=effort.clock.elapsed,
            reasons=results.reason_table(study, built, reasons),
            violations=broken,
            closest=self.candidates[shown & ~built].join(self.notes),
            voltages_before=before.voltages,
            voltages_after=after.voltages,
            angles_after=after.angles,
            loadings_before=before.loadings,
            loadings_after=after.loadings,
            dispatch=dispatch,
            capacities=capacities,
            _subject=subject,
        )

    def _closest(self, problem: Problem, effort: Effort) -> tuple[Study, Bools, pd.DataFrame]:
        """The plan nearest to holding, the study it is judged in, and what stays broken."""
        study, built, breaches = closest.nearest(problem, effort.solver)
        table = results.breach_table(study, breaches)
        if table.empty and not effort.clock.expired:  # then the grid is not what stands in the way
            table.loc[0] = [
                "",
                "",
                "dispatch" if self.scope.free else "rules",
                "",
                "",
                *[np.nan] * 3,
            ]
        return study, built, table

    def _operation(
        self, best: Incumbent | None, after: results.Profiles
    ) -> tuple[Series, pd.DataFrame]:
        columns = ["component", "name", "attribute", "value"]
        if best is None or self.dispatch is None:
            return {}, pd.DataFrame(columns=columns)
        set_points = self.dispatch.set_points(best.solution, after.voltages.to_numpy())
        return set_points, pd.DataFrame(self.dispatch.capacities(best.solution), columns=columns)

    def _confirm(
        self, toolbox: Toolbox, best: Incumbent, dispatch: Series, voltages: pd.DataFrame
    ) -> None:
        """Guard against a toolbox release that models something in a new way."""
        position = int(np.argmax(np.nan_to_num(voltages.std(axis=1))))
        own = toolbox.own_voltages(
            self.candidates[best.built], self.scope.snapshots, dispatch, position
        )
        planned = voltages.iloc[position]
        if own is not None and not np.allclose(own, planned, 0, TOLERANCE, equal_nan=True):
            bus = planned.index[np.argmax(np.abs(np.nan_to_num(own) - planned.fillna(0)))]
            raise UpgradeError(
                f"{toolbox.name}'s own power flow differs from the planned one at bus {bus} in "
                f"snapshot {planned.name}: the network uses a feature that is not modelled"
            )
