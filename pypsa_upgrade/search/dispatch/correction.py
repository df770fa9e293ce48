"""The screening of outages under corrective security: a small action for each, if one is found.

An outage that holds as it is gets none. Any other gets the least moves that its linearised limits
ask for, again and again, each time from a power flow. Only those in which that fails can bind the
plan, and so need to enter a model (Capitanescu and others, 2011).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.clock import Clock, OutOfTime
from pypsa_upgrade.physics import gradients, limits
from pypsa_upgrade.physics.blocks import DOUBT
from pypsa_upgrade.physics.grid import sum_at
from pypsa_upgrade.physics.limits import TOLERANCE, Reading
from pypsa_upgrade.physics.powerflow import Circuit, circuit_of
from pypsa_upgrade.physics.study import INTACT, Breach, Situation, breaches_in, worst_of
from pypsa_upgrade.problem.redispatch import Setting, shared_out
from pypsa_upgrade.search.dispatch.operation import Operation
from pypsa_upgrade.solvers.base import Request
from pypsa_upgrade.solvers.highs import Highs
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

STEPS = 10
HOLDS = TOLERANCE - DOUBT  # so that a power flow from another start agrees
# How near a limit must be to count, and how far inside it a step aims, for what its slopes miss.
NEAR = {limits.LOADING: 0.1, limits.ACTIVE: np.inf, limits.REACTIVE: 0.2}
MARGIN = {limits.LOADING: 2e-3, limits.ACTIVE: 5e-3, limits.REACTIVE: 3e-2}
NEAR_ELSE, MARGIN_ELSE = 0.02, 1e-3
VOLTAGE_STEP = 0.03  # p.u.
SHRINKING = 0.6  # of the margins and the voltage step, from one step to the next
# For a move of the typical power, one of 1 p.u., and a limit's unit within its margin and beyond
PRICES = {"power": 1.0, "voltage": 10.0, "margin": 30.0, "excess": 1e4}


class _Flow(NamedTuple):
    """Of one case with a trial action."""

    circuit: Circuit
    row: int
    setting: Setting
    voltage: Complexes
    readings: list[Reading]
    excess: float


class Correction:
    """It writes the actions to the operation: for a case that fails, the one that came nearest."""

    def __init__(self, operation: Operation, clock: Clock) -> None:
        self.operation, self.outputs, self.clock = operation, operation.outputs, clock
        self.study, self.base = operation.problem.study, operation.problem.typical_power
        self._solver, self._voltages = Highs({}, Clock()), dict[int, Complexes]()

    def breaches(self, most: int) -> list[Breach]:
        """Of the outages that no action is found for. It stops after so many, the worst first."""
        ranked, found = [], list[Breach]()
        for situation, rows in self.study.cases().items():
            if situation.outage != INTACT and (flows := self._needing_action(situation, rows)):
                ranked.append((max(flow.excess for flow in flows), situation, flows))
        # No action gives a load its supply back, and a plan fails by that alone.
        cut_off = [own for own in ranked if self.operation.nodes(own[1]).stranded_load]
        for _, situation, flows in sorted(cut_off or ranked, key=lambda own: -own[0]):
            left = flows if cut_off else self._correct(situation, flows)
            found += [breach for flow in left for breach in self._broken(situation, flow)]
            if left and (most := most - 1) == 0:
                break
        return worst_of(found)

    def _needing_action(self, situation: Situation, rows: list[int]) -> list[_Flow]:
        operation = self.operation
        nodes, intact = operation.nodes(situation), self.study.grids[situation.grid]
        assert nodes.redispatch
        # A power flow goes on with a link that has lost an end, and a new slack needs its voltage.
        stopped = nodes.redispatch.lost & ~nodes.redispatch.struck & ~nodes.redispatch.has_one_port
        is_new = (nodes.grid.slack_rank[nodes.slack] < intact.slack_rank[nodes.slack]).any()
        unmoved = operation.set_points(situation, {})
        trials = {row: Setting(*(part[row] for part in unmoved)) for row in rows}
        flows = self._flows(situation, trials, self._intact(situation.grid)[rows])
        return [flow for flow in flows if flow.excess > HOLDS or is_new or stopped.any()]

    def _intact(self, grid: int) -> Complexes:
        """The voltages from which an outage's power flow starts."""
        if grid not in self._voltages:
            circuit = circuit_of(own := self.operation.grid(Situation(grid)), self.operation.built)
            self._voltages[grid] = circuit.solve(np.arange(len(own.snapshots)))
        return self._voltages[grid]

    def _correct(self, situation: Situation, flows: list[_Flow]) -> list[_Flow]:
        """Those that still fail. Where the case is in a model, its action is the second try."""
        operation, best = self.operation, {flow.row: flow for flow in flows}
        self._improve(situation, flows, best)
        failing = [row for row, flow in best.items() if flow.excess > HOLDS]
        modelled = {row: operation.solved.get((situation, row)) for row in failing}
        starts = {
            row: start or self._made_up_for(situation, best[row])
            for row, start in modelled.items()
            if start or np.isinf(best[row].excess)
        }
        if starts:
            self._improve(situation, self._flows(situation, starts, None), best)
        operation.actions[situation] = {
            row: self._as_solved(situation, own) for row, own in best.items()
        }
        return [flow for flow in best.values() if flow.excess > HOLDS]

    def _improve(self, situation: Situation, flows: list[_Flow], best: dict[int, _Flow]) -> None:
        for step in range(STEPS + 1):
            best |= {flow.row: flow for flow in flows if flow.excess < best[flow.row].excess}
            flows = [flow for flow in flows if HOLDS < flow.excess < np.inf and step < STEPS]
            moved = [(flow, self._step(situation, flow, SHRINKING**step)) for flow in flows]
            if not (trials := {flow.row: setting for flow, setting in moved if setting}):
                return
            near = np.array([flow.voltage for flow in flows if flow.row in trials])
            flows = self._flows(situation, trials, near)

    def _flows(
        self, situation: Situation, trials: dict[int, Setting], near: Complexes | None
    ) -> list[_Flow]:
        if self.clock.overdue:
            raise OutOfTime
        operation, rows = self.operation, np.array(list(trials))
        circuit = circuit_of(grid := operation.grid(situation, trials), operation.built)
        if near is not None:
            slack = circuit.v_set(rows)
            near = np.where(circuit.slack, slack, near * circuit.supplied)
        voltage = (
            circuit.solve(rows) if near is None or grid.controls else circuit.power_flow(rows, near)
        )
        readings, flows = limits.readings(circuit, rows, voltage), []
        excess = np.max([own.excess.max(axis=1, initial=-np.inf) for own in readings], axis=0)
        excess[np.isnan(voltage).any(axis=1) | operation.nodes(situation).stranded_load] = np.inf
        for at, (row, setting) in enumerate(trials.items()):
            own = [
                Reading(kind, *(np.broadcast_to(part, value.shape)[at] for part in (value, *rest)))
                for kind, value, *rest in readings
            ]
            worst = max(excess[at], self._unbalanced(grid.snapshots[row], setting))
            flows.append(_Flow(circuit, row, setting, voltage[at], own, worst))
        return flows

    def _surplus(self, snapshot: int, setting: Setting) -> Floats:
        """At the buses of other carriers, as a share of the typical power."""
        if self.outputs.bus.max(initial=0) < self.outputs.buses:
            return np.zeros(0)
        moves = setting.outputs - self.operation.values[snapshot]
        return self.outputs.to_other_carriers(snapshot) @ moves / self.base

    def _unbalanced(self, snapshot: int, setting: Setting) -> float:
        return float(abs(self._surplus(snapshot, setting)).max(initial=0))

    def _broken(self, situation: Situation, flow: _Flow) -> Iterator[Breach]:
        rows = np.array([flow.row])
        if found := list(breaches_in(situation, flow.circuit, rows, flow.voltage[None], True)):
            yield from found
        elif flow.excess > TOLERANCE:
            yield Breach(flow.excess, situation, flow.row, limits.DISPATCH, 0, np.nan, np.nan)

    def _bounds(self, situation: Situation, row: int) -> tuple[Floats, Floats]:
        """The outputs of one unit share its reach."""
        outputs, at = self.outputs, self.study.grids[situation.grid].snapshots[row]
        count = np.bincount(outputs.state, ~outputs.is_reactive & (outputs.reach[at] > 0))[
            outputs.state
        ].clip(min=1)
        values, reach = self.operation.values[at], outputs.reach[at] / count
        low, high = (side[row] for side in self.operation.bounds(situation))
        return np.clip(values - reach, low, high), np.clip(values + reach, low, high)

    def _step(self, situation: Situation, flow: _Flow, size: float) -> Setting | None:
        """The least moves with which the linearised limits hold; None if they come no nearer."""
        circuit, row, (values, magnitude, _) = flow.circuit, flow.row, flow.setting
        outputs, nodes, grid = self.outputs, self.operation.nodes(situation), circuit.grid
        wanted, excess, factor, inside = _near_limits(flow.readings, size)
        try:
            slopes = (
                gradients.by_set_points(circuit, row, flow.voltage, wanted) * factor[:, None, None]
            )
        except RuntimeError:  # at the point of collapse
            return None
        held = circuit.supplied & ~circuit.free_magnitude
        low, high = self._bounds(situation, row)
        balancing = outputs.of(tuple(own.unit for own in grid.slack_units))
        follows = np.where(outputs.is_reactive, outputs.feeding(grid, held), balancing)
        units = np.flatnonzero((high > low) & ~follows)
        at, share = outputs.nodes(grid), outputs.share[grid.snapshots[row]]
        by_port = (slopes[:, 0, at] * share.real + slopes[:, 1, at] * share.imag) * (at >= 0)
        setters = np.flatnonzero(held & ~(nodes.pinned | nodes.retuned))
        least, most = (
            side[setters, 0] - magnitude[setters] for side in nodes.band(np.array([row]))
        )
        matrix = np.hstack(
            [
                sum_at(by_port, outputs.owner, len(outputs))[:, units] * self.base,
                slopes[:, 2, setters],
            ]
        )
        down = np.append((values - low)[units] / self.base, np.minimum(-least, VOLTAGE_STEP * size))
        up = np.append((high - values)[units] / self.base, np.minimum(most, VOLTAGE_STEP * size))
        price = np.repeat([PRICES["power"], PRICES["voltage"]], [len(units), len(setters)])
        program = Program()
        rises, falls = (
            program.add_columns(0.0, room.clip(min=0), cost=price) for room in (up, down)
        )
        used = program.add_columns(0.0, inside, cost=PRICES["margin"])
        left = program.add_columns(np.zeros(len(excess)), np.inf, cost=PRICES["excess"])

        def changes(by_move: Floats) -> Terms:
            by_move = np.where(abs(by_move) > 1e-7, by_move, 0)
            return Terms.of(rises[None], by_move) - Terms.of(falls[None], by_move)

        rows = changes(matrix) - Terms.of(used) - Terms.of(left)
        program.add("limits", rows, upper=-excess - inside)
        if len(surplus := self._surplus(grid.snapshots[row], flow.setting)):
            others = outputs.to_other_carriers(grid.snapshots[row])[:, units].toarray()
            others = np.pad(others, ((0, 0), (0, len(setters))))
            program.add("other carriers", changes(others), -surplus, -surplus)
        if not (found := self._solver.solve(program, Request(0)).solutions):
            return None
        if found[0][left].max(initial=0) > 0.9 * flow.excess:
            return None
        move, values, magnitude = found[0][rises] - found[0][falls], values.copy(), magnitude.copy()
        values[units] = np.clip(
            values[units] + move[: len(units)] * self.base, low[units], high[units]
        )
        magnitude[setters] += move[len(units) :]
        return flow.setting._replace(outputs=values, magnitude=magnitude)

    def _made_up_for(self, situation: Situation, flow: _Flow) -> Setting:
        """Where the slack alone cannot bring the power that is lost: all units share it."""
        outputs, at = self.outputs, flow.circuit.grid.snapshots[flow.row]
        on_grid = outputs.share[at].real * (outputs.bus < outputs.buses)
        weight, values = np.bincount(outputs.owner, on_grid, len(outputs)), flow.setting.outputs
        lost = weight @ (self.operation.values[at] - values)
        alone = np.bincount(outputs.owner, minlength=len(outputs)) == 1
        group = np.where(alone & (weight != 0), 0, -1)
        bounds = self._bounds(situation, flow.row)
        return flow.setting._replace(
            outputs=shared_out(np.array([lost]), group, weight, values, bounds)
        )

    def _as_solved(self, situation: Situation, flow: _Flow) -> Setting:
        """With the voltages of its power flow, and what that asks of slacks and voltage control."""
        circuit, outputs, values = flow.circuit, self.outputs, flow.setting.outputs
        if np.isinf(flow.excess):
            return flow.setting
        grid, size = circuit.grid, circuit.grid.n_nodes
        added = circuit.supply(np.array([flow.row]), flow.voltage[None])[0]
        at, share = outputs.nodes(grid), outputs.share[grid.snapshots[flow.row]]
        node, weight = np.zeros(len(outputs), int), np.zeros(len(outputs))
        node[outputs.owner], weight[outputs.owner] = at, share.real + share.imag
        balancing = outputs.of(tuple(own.unit for own in grid.slack_units))
        group = np.where(outputs.is_reactive, node + size, np.where(balancing, node, -1))
        bounds = self._bounds(situation, flow.row)
        change = np.append(added.real * circuit.slack, added.imag * ~circuit.free_magnitude)
        magnitude = np.where(circuit.supplied, abs(flow.voltage), flow.setting.magnitude)
        values = shared_out(change, group, weight, values, bounds)
        return flow.setting._replace(outputs=values, magnitude=magnitude)


def _near_limits(
    readings: list[Reading], share: float
) -> tuple[list[tuple[str, Ints]], Floats, Floats, Floats]:
    """Each kind's elements; and of each side, its excess, that per unit read, and its margin."""
    wanted, parts = [], []
    for kind, value, low, high, scale in readings:
        for sign, beyond in (
            ((-1, low - value), (1, value - high)) if kind != limits.CONTROL else ()
        ):
            with np.errstate(invalid="ignore"):
                at = np.flatnonzero(beyond / scale > -NEAR.get(kind, NEAR_ELSE))
            size = np.asarray(scale)[at]
            wanted.append((kind, at))
            margin = share * MARGIN.get(kind, MARGIN_ELSE)
            inside = np.minimum(margin, (high[at] - np.asarray(low)[at]) / size / 4)
            parts.append((beyond[at] / size, sign / size, inside))
    excess, factor, inside = map(np.concatenate, zip(*parts, strict=True))
    return wanted, excess, factor, inside
