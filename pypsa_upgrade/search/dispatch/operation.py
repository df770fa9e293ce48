"""From a solver's dispatch to set points that a power flow can check."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.physics.grid import Grid, SlackUnit
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import INTACT, Situation, Study
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.problem.outputs import Range
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.redispatch import Setting, Solved


class Operation:
    """A plan with its dispatch, and with the actions that meet its outages."""

    def __init__(self, problem: Problem, built: Bools, solution: Floats, solved: Solved) -> None:
        assert problem.dispatch
        self.problem, self.built, self.solution = problem, built, solution[: problem.program.width]
        self.outputs = outputs = problem.dispatch.outputs
        self.solved, self.values = solved, outputs.values(self.solution)
        low, high = outputs.within(problem.output_bounds, (self.solution, self.solution))
        self._bounds = np.minimum(low, self.values), np.maximum(high, self.values)
        self.actions: dict[Situation, dict[int, Setting]] = {}  # by row
        self.prices: dict[int, Floats] = {}  # as the local solver gives them
        self.nodes = lru_cache(maxsize=4)(self._nodes)

    def study(self) -> Study:
        """With these as its fixed set points."""
        study = self.problem.study
        grids = [self.grid(Situation(at)) for at in range(len(study.grids))]
        return replace(study, grids=grids, operation=self)

    def _nodes(self, situation: Situation) -> Nodes:
        grid = self.problem.study.grid(situation)
        chosen = np.isin(np.arange(len(grid.variants.branch)), grid.chosen(self.built))
        return Nodes(self.problem, situation, chosen, 0)

    def set_points(
        self, situation: Situation, actions: Mapping[int, Setting] | None = None
    ) -> Setting:
        """With these actions, or else with those that are kept."""
        nodes, intact = self.nodes(situation), situation._replace(outage=INTACT)
        rows = range(len(nodes.grid.snapshots))
        _, magnitude, ratios = zip(*(self.solved[intact, row] for row in rows), strict=True)
        found = Setting(self.values[nodes.grid.snapshots], np.array(magnitude), np.array(ratios))
        for row, action in (
            self.actions.get(situation, {}) if actions is None else actions
        ).items():
            for part, value in zip(found, action, strict=True):
                part[row] = value
        if nodes.redispatch:
            found.outputs[:, nodes.redispatch.lost] = 0
        return found

    def bounds(self, situation: Situation) -> Range:
        """Within which each output may be, [snapshot, output]."""
        nodes, outputs = self.nodes(situation), self.outputs
        at, redispatch = nodes.grid.snapshots, nodes.redispatch
        values, (low, high) = self.values[at], (side[at] for side in self._bounds)
        if redispatch is None:
            return low, high
        if redispatch.corrective:
            low = np.maximum(low, values - outputs.reach[at])
            high = np.minimum(high, values + outputs.reach[at])
        # Without corrective security these limits name a slack, but do not bind it.
        free = redispatch.moving(at) | ~(redispatch.corrective | outputs.is_reactive)
        low, high = np.where(redispatch.lost, 0, np.where(free, [low, high], values))
        return low, high

    def grid(self, situation: Situation, actions: Mapping[int, Setting] | None = None) -> Grid:
        nodes, outputs = self.nodes(situation), self.outputs
        grid, (values, solved, ratios) = nodes.grid, self.set_points(situation, actions)
        at, (low, high) = grid.snapshots, self.bounds(situation)
        p, q = self.problem.at_nodes(grid, np.arange(len(at)), self.solution).transpose(1, 0, 2)
        supply = p + 1j * q
        if nodes.redispatch:
            moves = (values - self.values[at])[:, outputs.owner] * outputs.share[at]
            supply += outputs.at_nodes(grid, moves)
        # An option brings its own set point, and today's must stay for the plans without it.
        kept = nodes.pinned | nodes.retuned | ~(solved > 0)
        magnitude = np.where(kept, abs(grid.v_set), solved)
        reactive = [np.where(outputs.is_reactive, side - values, 0) for side in (low, high)]
        least, most = outputs.range_at_nodes(grid, at, *reactive)[:, 1]
        endless = nodes.unlimited[1]
        regulating = (np.append(self.solution, 0)[outputs.regulates[at[0]]] > 0.5)[outputs.owner]
        if nodes.redispatch:
            regulating &= ~nodes.redispatch.lost[outputs.owner]
        return replace(
            grid,
            power=grid.power - supply,
            v_set=magnitude * np.exp(1j * np.angle(grid.v_set)),
            holds_voltage=grid.holds_voltage
            | (outputs.at_nodes(grid, 1.0 * regulating[None])[0] > 0),
            reactive_range=(np.where(endless, -np.inf, least), np.where(endless, np.inf, most)),
            ratios=ratios if grid.regulators else None,
            slack_units=self._slack_units(nodes, values, (low, high)),
            slack_is_limited=nodes.in_outage and self.problem.study.corrective,
        )

    def _slack_units(self, nodes: Nodes, values: Floats, bounds: Range) -> list[SlackUnit]:
        """A slack that has no unit, as where only links feed an island, can give nothing."""
        grid, outputs, found = nodes.grid, self.outputs, []
        known = {own.node: own.unit for own in grid.slack_units}
        for node in np.flatnonzero(
            nodes.slack & (nodes.keeps_dispatch | ~nodes.unlimited[0])
        ).tolist():
            unit = known.get(node, grid.buses[int(np.argmax(grid.node_of == node))])
            ports = np.flatnonzero((outputs.of((unit,)) & ~outputs.is_reactive)[outputs.owner])
            share, at = outputs.share[np.ix_(grid.snapshots, ports)].real, outputs.owner[ports]
            low, high = np.sort(
                [np.where(share, side[:, at], 0) * share for side in bounds], axis=0
            )
            sums = (part.sum(axis=1) for part in (values[:, at] * share, low, high))
            found.append(SlackUnit(unit, node, *sums))
        return found


def by_powers(problem: Problem, built: Bools, solution: Floats, rough: Solved) -> Operation:
    """A global solver's powers are more exact than its voltages, so these are solved for anew."""
    for (situation, row), own in rough.items():
        grid = problem.study.grids[situation.grid]
        pairs = zip(grid.regulators, own.ratios, strict=True)
        ratios = [each.nearest(grid.chosen(built)[each.branch], ratio) for each, ratio in pairs]
        rough[situation, row] = own._replace(ratios=np.array(ratios, complex))
    operation = Operation(problem, built, solution, rough)
    for position, grid in enumerate(operation.study().grids):
        situation, rows = Situation(position, INTACT), np.arange(len(grid.snapshots))
        pinned = operation.nodes(situation).pinned
        solved = abs(Circuit(replace(grid, holds_voltage=pinned), built).solve(rows))
        for row, magnitude in enumerate(solved):
            known = rough[situation, row]
            exact = np.where(magnitude > 0, magnitude, known.magnitude)
            rough[situation, row] = known._replace(magnitude=exact)
    return operation
