"""The toolbox's own power flow of any plan in any case of a study."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.control.foreign import ForeignControls, Run
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.planning import corrective
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.confirmation import Case, Flow, NoFlow, OwnPowerFlow

KEPT_PLANS, KEPT_VALUES = 8, 5_000_000


class Result(NamedTuple):
    """A `Flow` in the order of a grid."""

    voltage: Complexes  # per toolbox bus
    loading: Floats  # per branch; NaN where the toolbox gives none
    flow: Flow


class OwnFlows:
    def __init__(self, planning: Planning, toolbox: Toolbox, plan: PlanData) -> None:
        self.planning, self.toolbox = planning, toolbox
        self.dispatch, self.actions = plan.dispatch, plan.corrective
        self.stages = list(planning.horizon.stages())
        self.period_of = np.zeros(len(planning.study.snapshots), int)
        for number, stage in enumerate(self.stages):
            self.period_of[stage.rows] = number
        self._upgraded: dict[tuple[int, bytes], tuple[Toolbox, OwnPowerFlow]] = {}
        self._runs: dict[tuple, Run] = {}

    def results(
        self, circuit: Circuit, rows: Ints, voltage: Complexes
    ) -> Iterator[Result | NoFlow]:
        """In these rows of the circuit's grid, in which it has these voltages."""
        grid = circuit.grid
        period = self.period_of[grid.snapshots[0]]
        view, power_flow = self._power_flow(period, circuit.built)
        if grid.outage and self.actions:
            snapshots = self.planning.horizon.snapshots[self.stages[period].rows]
            moved = corrective.after(str(grid.outage), power_flow.dispatch, self.actions, snapshots)
            power_flow = replace(power_flow, dispatch=moved)
        buses = pd.Index([bus.name for bus in grid.buses if bus.component == view.bus])
        planned = np.where(circuit.supplied, voltage, 0)[:, grid.node_of[: len(buses)]]
        positions = np.searchsorted(self.stages[period].rows, grid.snapshots[rows])
        cases = [
            Case(position, grid.outage, grid.tie, pd.Series(own, buses))
            for position, own in zip(positions.tolist(), planned, strict=True)
        ]
        branches = self._labelled(view, grid.branches)
        for flow in power_flow.run(cases):
            if isinstance(flow, NoFlow):
                yield flow
            else:
                loading = np.array([flow.loading.get(branch, np.nan) for branch in branches], float)
                yield Result(flow.voltage.reindex(buses).to_numpy(complex), loading, flow)

    def _power_flow(self, period: int, built: Bools) -> tuple[Toolbox, OwnPowerFlow]:
        """On the network as `apply` leaves it."""
        year, due, scope, rows, scenario = self.stages[period]
        if (found := self._upgraded.get(key := (period, (built & due).tobytes()))) is None:
            upgrades = self.planning.candidates[built & due]
            today = self.toolbox.in_scenario(scenario)
            view = today.view(today.upgraded_tables(upgrades))
            if year is not None:
                view, _ = view.in_period(year, upgrades[:0])
            dispatch = {name: frame.iloc[rows] for name, frame in self.dispatch.items()}
            arguments = scope.snapshots, dispatch, scope.run_control, scope.flow_limit == "apparent"
            if len(self._upgraded) > KEPT_PLANS * len(self.stages):
                self._upgraded.clear()
            found = self._upgraded[key] = view, view.own_power_flow(view.network, *arguments)
        return found

    def _labelled(self, view: Toolbox, branches: list[Element]) -> list[Element]:
        """A study knows a new branch by its name, which pandapower keeps beside the label."""
        known = {c: (set(self.toolbox.table(c).index), view.finder(c)) for c in view.can_fail}
        return [
            Element(c, known[c][1](name) if c in known and name not in known[c][0] else name)
            for c, name in branches
        ]

    def as_study(self, study: Study) -> Study:
        """The same cases and limits, with the toolbox's power flow in the place of ours."""

        def judged(grid: Grid) -> Grid:
            gates = dict(grid.controls.gates) if grid.controls else {}
            controls = ForeignControls(gates, [], self._run)
            units = {
                u: {**own, "controls": controls} for u, own in (grid.without_unit or {}).items()
            }
            return replace(grid, controls=controls, without_unit=units or None)

        return replace(study, grids=list(map(judged, study.grids)))

    def _run(self, grid: Grid, built: Bools, row: int) -> Run:
        key = built.tobytes(), grid.snapshots[row], grid.outage, grid.tie
        if (run := self._runs.get(key)) is None:
            circuit, rows = Circuit(grid, built), np.array([row])
            [own] = self.results(circuit, rows, circuit.solve(rows))
            blank = np.full(len(grid.branches), np.nan)
            # Here the toolbox is the judge, so it must converge as the user runs it.
            if isinstance(own, NoFlow) or own.flow.needs:
                count = sum(bus.component == self.toolbox.bus for bus in grid.buses)
                run = Run(np.full(count, np.nan, complex), blank, blank + 0j, {}, [])
            else:
                settings = dict(own.flow.settings)
                run = Run(own.voltage, own.loading, blank + 0j, settings, [], own.flow.losses)
            if len(self._runs) * grid.n_nodes > KEPT_VALUES:
                self._runs.clear()
            self._runs[key] = run
        return run
