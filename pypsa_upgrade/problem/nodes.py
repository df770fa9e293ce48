"""The bus side of every network model: supply, voltage control and power balance."""

import copy
from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.control.loop import BAND_ON_THE_WAY
from pypsa_upgrade.physics.grid import NO_SLACK
from pypsa_upgrade.physics.limits import reactive_scale
from pypsa_upgrade.physics.states import Alternatives
from pypsa_upgrade.physics.study import INTACT, Situation
from pypsa_upgrade.problem.case import Case
from pypsa_upgrade.problem.connection import Connection
from pypsa_upgrade.problem.distributed_slack import define_shares
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.ratios import ratio_ranges
from pypsa_upgrade.problem.reactive_limits import holding, within_limits, within_range
from pypsa_upgrade.problem.redispatch import Copies, Redispatch, Setting
from pypsa_upgrade.problem.references import Offsets, narrowed
from pypsa_upgrade.problem.states import States
from pypsa_upgrade.solvers.terms import Terms


class Nodes:
    """What can be said of each node of one situation before a plan is chosen.

    Every limit is widened by `margin`.
    """

    def __init__(
        self, problem: Problem, situation: Situation, usable: Bools, margin: float
    ) -> None:
        self.problem, self.margin = problem, margin
        self.grid = grid = problem.study.grid(situation)
        self.in_outage = situation.outage != INTACT
        self.keeps_dispatch = self.in_outage and not problem.study.corrective
        may_close, may_open = grid.may_close_and_open(usable)
        _, best_possible = grid.islands(may_close)
        self.island, best_certain = grid.islands(may_close & ~may_open)
        self.reachable = best_possible != NO_SLACK
        self.closable = may_close & self.reachable[grid.ends[:, 0]]
        self.switchable = self.closable & may_open
        loaded = grid.node_of[grid.needs_supply]
        self.stranded_load = not self.reachable[loaded].all()
        energised = (best_certain != NO_SLACK) | np.isin(self.island, self.island[loaded])
        self.optional = self.reachable & ~energised
        source = grid.slack_rank != NO_SLACK
        self.slack = source & (grid.slack_rank == best_possible)
        self.maybe_slack = source & (grid.slack_rank == best_certain) & ~self.slack
        self.retuned = np.zeros(grid.n_nodes, bool)  # an option changes its voltage control
        self.retuned[grid.set_points.node if grid.set_points else []] = True
        holds = grid.holds_voltage & ~self.retuned
        self.limited = np.zeros(grid.n_nodes, bool)  # it may let go of its voltage
        if limits := grid.reactive_limits:
            self.limited = (np.isfinite(limits[0]) | np.isfinite(limits[1])).any(axis=0) & holds
        self.controlled = ((holds & ~self.limited) | self.slack) & self.reachable
        self.pinned = self.controlled & ~self.retuned
        if problem.dispatch is not None:
            self.pinned[grid.node_of[np.flatnonzero(problem.dispatch.moves_voltage)]] = False
        ones = np.ones(problem.program.width)
        self.moves = problem.at_nodes(grid, np.zeros(1, int), ones)[0] > 0
        # [P or Q, node]: where a power flow adds whatever is needed
        balances = (self.keeps_dispatch | ~self.moves[0]) & (grid.slack_share is None)
        self.slack_share = self.reachable * (0.0 if grid.slack_share is None else grid.slack_share)
        self.capped: Bools = np.zeros(grid.n_nodes, bool)  # it must hold it within a range
        if grid.reactive_range is not None and problem.dispatch is None:
            self.capped |= np.isfinite(grid.reactive_range).any(axis=(0, 1))
            self.capped &= self.controlled | self.retuned
        answering = self.controlled & ~(self.moves[1] | self.capped)
        self.endless = np.stack([self.slack & balances, answering])
        answers = ~self.moves[1] | (self.keeps_dispatch & ~self.controlled)
        self.endless_if_slack = self.maybe_slack & np.stack([balances, answers])
        self.connection = Connection.of(problem, situation, usable)
        self.redispatch: Redispatch | None = None
        if self.in_outage and problem.dispatch is not None:
            self.redispatch = Redispatch(
                problem, grid, self.reachable, self.optional, self.controlled
            )
        self.copies: dict[int, Copies] = {}  # by row, of the cases that a model has
        self._states: dict[int, States | None] = {}

    def states(self, row: int) -> States | None:
        """Of the elements at nodes that a plan or a control changes; None if there are none."""
        if row not in self._states:
            grid = self.grid
            found = grid.alternatives(row, self.problem.study.site)
            found += self._voltage_control(row, found)
            found = [element for element in found if self.reachable[element.node]]
            self._states[row] = States(found, grid.n_nodes) if found else None
        return self._states[row]

    def _voltage_control(self, row: int, others: list[Alternatives]) -> list[Alternatives]:
        """Where an option or a reactive limit decides whether a voltage is held."""
        grid = self.grid
        held = np.where(grid.holds_voltage | self.slack, abs(grid.v_set[row]), np.nan)
        bounded = self.limited | (self.capped & ~self.retuned)
        found = [holding(node, held[node]) for node in np.flatnonzero(bounded).tolist()]
        if grid.set_points:
            found += grid.set_points.alternatives(row, held, self.slack)
        if not ((sides := grid.reactive_limits or grid.reactive_range) and found):
            return found
        reach = self._reach_with(row, States(others, grid.n_nodes) if others else None)
        low, high, within = sides[0][row], sides[1][row], within_limits
        if not grid.reactive_limits:
            own = np.abs(np.diagonal(grid.variants.admittance, axis1=1, axis2=2)).ravel()
            stiffest = np.bincount(grid.ends[grid.variants.branch].ravel(), own, grid.n_nodes)
            margin = self.margin * reactive_scale(stiffest)
            low, high, within = low - margin, high + margin, within_range
        return [within(each, low[each.node], high[each.node], reach[each.node]) for each in found]

    def on_the_way(self) -> "Nodes":
        """For the power flows that the control loop passes through, in which no limit need hold."""
        grid, passing = self.grid, copy.copy(self)
        low, high = (np.broadcast_to(side, grid.v_min.shape) for side in BAND_ON_THE_WAY)
        variants = replace(grid.variants, rating=np.full_like(grid.variants.rating, np.inf))
        controls = grid.controls and grid.controls.on_the_way()
        passing.grid = replace(
            grid, v_min=low, v_max=high, variants=variants, controls=controls, relative_band=None
        )
        passing._states = {}
        return passing

    def band(self, rows: Ints) -> tuple[Floats, Floats]:
        """Bounds on the voltage of an energised node, [node, snapshot]."""
        low, high = self.grid.node_band(rows)
        held, pinned = np.abs(self.grid.v_set[rows]).T, self.pinned[:, None]
        # A set point within the tolerance of its band holds, whatever the margin.
        inside = pinned & (held >= low - 1e-6) & (held <= high + 1e-6)
        low, high = np.maximum(low - self.margin, 0), high + self.margin
        low, high = (
            np.where(pinned, np.maximum(low, held), low),
            np.where(pinned, np.minimum(high, held), high),
        )
        band = np.where(inside, held, low), np.where(inside, held, high)
        tight = narrowed(self.grid, rows, band, self.reachable & ~self.optional, self.margin)
        low, high = np.where(pinned, band, tight) * self.reachable[:, None]
        return low, high

    def offsets(self, row: int) -> Offsets | None:
        """The limits from reference buses that `band` does not settle."""
        if self.grid.relative_band is None:
            return None
        low, high = self.band(np.array([row]))
        return Offsets.of(self.grid, row, (low[:, 0], high[:, 0]), self.margin)

    def voltage_range(self, rows: Ints) -> tuple[Floats, Floats]:
        """As `band`, but down to zero where a node may stay without supply."""
        low, high = self.band(rows)
        return low * ~self.optional[:, None], high

    def allowed_flow(self, rows: Ints, variants: Ints) -> Floats:
        """The current or power that each variant may carry, [variant, end, snapshot]."""
        share = self.grid.limits(rows, variants).T * (1 + self.margin)
        return self.grid.variants.rating[variants][:, :, None] * share[:, None, :]

    def largest_power(self, row: int) -> Floats:
        """A bound on the apparent power at each end of each variant, [variant, end]."""
        grid, rows = self.grid, np.array([row])
        voltage = self.band(rows)[1][grid.ends[grid.variants.branch], 0]
        seen = voltage / ratio_ranges(grid)[..., 0]
        driven = seen * np.einsum("vij,vj->vi", np.abs(grid.variants.admittance), seen)
        allowed = self.allowed_flow(rows, np.arange(len(voltage)))[..., 0]
        per_unit = np.where(grid.apparent[grid.variants.branch, None], 1, np.maximum(voltage, 1e-9))
        return np.minimum(driven, allowed * per_unit) * grid.variants.active[:, None]

    @property
    def unlimited(self) -> Bools:
        """[P or Q, node]: where a power flow may add whatever is needed."""
        idling = self.connection.idling if self.connection else False
        sharing = np.outer([True, False], self.slack_share > 0)
        return self.endless | self.endless_if_slack | idling | sharing

    def supply_range(self, rows: Ints) -> tuple[Floats, Floats]:
        """Bounds on the power added at each node, [node, (P, Q), snapshot]."""
        if self.problem.dispatch is None:
            low = high = np.zeros((self.grid.n_nodes, 2, len(rows)))
        else:
            bounds = (self.connection or self.problem).column_bounds
            low, high = (self.problem.at_nodes(self.grid, rows, b).T for b in bounds)
        if self.redispatch:
            low, high = self.redispatch.supply_range(rows, (low, high))
        endless = self.unlimited.T[:, :, None]
        return np.where(endless, -np.inf, low), np.where(endless, np.inf, high)

    def define_balance(self, case: Case) -> None:
        """drawn + power + current * |v| + shunt * |v|^2 = supply, at every node."""
        grid, row = self.grid, case.row
        magnitude, energised = self._define_magnitude(case), self._define_energised(case)
        total = case.drawn + case.square * grid.shunt[row] + magnitude * grid.current[row]
        total += energised * grid.power[row]
        if states := self.states(row):
            on = energised, ~self.optional
            ranges, build = self._magnitudes(case), self.problem.build
            total += states.define(case, build, ranges, magnitude, on, self.reach(row))
        supply, given = self._supply(case)
        fixed = (grid.power[row] - given) * (self.reachable & ~self.optional)
        if self.slack_share.any():
            reach = self.reach(row)
            supply[0] += define_shares(case, self.slack_share, energised, self.optional, reach)
        moving = self.moves.any(axis=0)
        # An outage may cut a unit off, and then its dispatch says nothing about this node.
        unknown = self.in_outage & moving & (self.optional | ~self.reachable)
        for part, (name, terms, demand) in enumerate(
            (("active", total.real, fixed.real), ("reactive", total.imag, fixed.imag))
        ):
            at = np.flatnonzero(
                (self.reachable | self.moves[part]) & ~self.endless[part] & ~unknown
            )
            case.rows(f"{name}_balance", at, (terms - supply[part])[at], -demand[at], -demand[at])
        if case.intact_square is not None and self.keeps_dispatch:
            at = np.flatnonzero(self.controlled & ~(self.pinned | self.retuned | self.optional))
            case.rows("set_point", at, (case.square - case.intact_square)[at], 0.0, 0.0)
        if offsets := self.offsets(row):
            offsets.define(case, self._magnitudes(case), energised, self.optional)
        if self.problem.losses:
            self.problem.losses.define(case, grid)
        if self.stranded_load:
            case.rows("supply", np.zeros(1, int), Terms.of(np.full(1, -1)), 1.0, 1.0)

    def setting(self, row: int, solution: Floats, magnitude: Floats, ratios: Complexes) -> Setting:
        """Of a case that has its balance in a model, from that model's solution."""
        copies = self.copies.get(row)
        return Setting(copies.values(solution) if copies else np.zeros(0), magnitude, ratios)

    def _spread(self, columns: Ints, nodes: Ints) -> Terms:
        return Terms.of(columns).into(nodes, self.grid.n_nodes)

    def _magnitudes(self, case: Case) -> tuple[Floats, Floats]:
        low, high = self.voltage_range(np.array([case.row]))
        return case.magnitudes or (low[:, 0], high[:, 0])

    def _define_magnitude(self, case: Case) -> Terms:
        """Constant-current loads need the voltage itself, not only its square."""
        needed = self.grid.current[case.row] != 0
        if states := self.states(case.row):
            needed[states.node[states.current != 0]] = True
        at = np.flatnonzero(needed & self.reachable)
        low, high = (side[at] for side in self._magnitudes(case))
        magnitude = case.columns("v_mag", at, low, np.maximum(low, high), False)
        squared = Terms.of(magnitude, times=magnitude)
        case.rows("v_mag_square", at, squared - case.square[at], 0.0, 0.0)
        lines = {"low": (low, low), "high": (high, high), "middle": ((low + high) / 2,) * 2}
        for name, (a, b) in (lines | {"chord": (low, high)}).items():
            line = case.square[at] - Terms.of(magnitude, a + b)
            sides = (-np.inf, -a * b) if name == "chord" else (-a * b, np.inf)
            case.rows(f"v_mag_{name}", at, line, *sides)
        return self._spread(magnitude, at)

    def _define_energised(self, case: Case) -> Terms:
        """A binary for each node that a plan may leave without supply."""
        at = np.flatnonzero(self.optional)
        on = case.columns("energised", at, np.zeros(len(at)), np.ones(len(at)), True)
        low, high = (side[at, 0] ** 2 for side in self.band(np.array([case.row])))
        case.rows("energised_floor", at, case.square[at] - Terms.of(on, low), 0.0, np.inf)
        case.rows("energised_ceiling", at, case.square[at] - Terms.of(on, high), -np.inf, 0.0)
        return self._spread(on, at)

    def _supply(self, case: Case) -> tuple[list[Terms], Complexes]:
        """The terms of P and of Q, and a constant."""
        grid, rows = self.grid, np.array([case.row])
        columns = self.problem.moving_supply(grid, rows)[0]
        node_of = grid.node_of[: columns.shape[1]]
        supply = [self._spread(part, node_of) for part in columns]
        given = np.zeros(grid.n_nodes, complex)
        if self.redispatch:
            supply, given, self.copies[case.row] = self.redispatch.define(case, supply)
        if self.connection:
            supply = self.connection.define(case, supply, self.reach(case.row))
        if self.endless_if_slack.any():
            extra = self._define_island_slacks(case)
            supply = [own + more for own, more in zip(supply, extra, strict=True)]
        return supply, given

    def reach(self, row: int) -> Floats:
        """A bound on the apparent power that each node's branches and demand can take."""
        return self._reach_with(row, self.states(row))

    def _reach_with(self, row: int, states: States | None) -> Floats:
        grid = self.grid
        at_ends = grid.ends[grid.variants.branch].ravel()
        carried = np.bincount(at_ends, self.largest_power(row).ravel(), grid.n_nodes)
        demand = sum(np.abs(part[row]) for part in (grid.power, grid.current, grid.shunt))
        if states:
            added = abs(states.power) + abs(states.current) + abs(states.shunt)
            added += np.where(np.isfinite(states.radius), states.radius, 0).sum(axis=1)
            demand += np.bincount(states.node, added, grid.n_nodes)
        return carried + 4 * demand

    def _define_island_slacks(self, case: Case) -> list[Terms]:
        """A generator is a slack only while no line joins its island to a better slack."""
        grid = self.grid
        _, first = np.unique(self.island, return_index=True)
        main = np.isin(np.arange(len(first)), self.island[self.slack]) * 1.0
        joined = case.columns("joined", first, main, np.ones(len(first)), False)[self.island]
        links, (closed, closed_today) = np.flatnonzero(self.switchable), case.closed()
        for name, (a, b) in (
            ("forward", grid.ends[links].T),
            ("backward", grid.ends[links].T[::-1]),
        ):
            step = Terms.of(joined[a]) - Terms.of(joined[b]) + closed[links]
            case.rows(f"joined_{name}", a, step, -np.inf, 1 - closed_today[links])
        reach = self.reach(case.row)
        if self.problem.dispatch is not None:
            rows = np.array([case.row])
            bounds = [
                self.problem.at_nodes(grid, rows, b)[0, 0] for b in self.problem.column_bounds
            ]
            reach += np.minimum(np.abs(bounds).max(axis=0), 2 * reach.sum())
        extra = []
        for name, where in zip(("p_slack", "q_slack"), self.endless_if_slack, strict=True):
            at = np.flatnonzero(where)
            power = case.columns(name, at, -reach[at], reach[at], False)
            for side, sign in (("ceiling", 1), ("floor", -1)):
                gated = Terms.of(power, sign) + Terms.of(joined[at], reach[at])
                case.rows(f"{name}_{side}", at, gated, -np.inf, reach[at])
            extra.append(self._spread(power, at))
        return extra
