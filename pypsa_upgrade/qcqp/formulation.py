"""The Big-M QCQP in rectangular voltages. docs/mathematics.md derives it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.physics.study import INTACT, Cases, Situation
from pypsa_upgrade.problem.nodes import Case, Nodes
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms, cross_product

ENDS = (0, 1)


class Variables(NamedTuple):
    name: str
    columns: Ints  # [snapshot, element]
    snapshots: pd.Index
    elements: pd.Index


class State(NamedTuple):
    """The columns of one case."""

    voltage: Ints  # [node, (real, imaginary)]
    flow: Ints  # [branch, end, (P, Q)], in MW and Mvar drawn from the end's bus

    @property
    def square(self) -> Terms:
        return Terms.of(self.voltage, times=self.voltage)


class Formulation:
    """Adds cases to a program, and keeps the names and columns of what it added."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.variables: list[Variables] = []
        self.states: dict[Situation, dict[int, State]] = {}

    def copy(self) -> "Formulation":
        other = Formulation(self.problem)
        other.variables = list(self.variables)
        other.states = {situation: dict(rows) for situation, rows in self.states.items()}
        return other

    def include(self, program: Program, cases: Cases) -> bool:
        """Add the cases that are not in yet; whether there were any."""
        before = len(self.variables)
        for situation, rows in cases.items():
            states = self.states.setdefault(situation, {})
            if new := [row for row in rows if row not in states]:
                _Builder(self, program, situation).define(np.array(new))
        return len(self.variables) > before


class _Builder:
    def __init__(self, formulation: Formulation, program: Program, situation: Situation) -> None:
        self.formulation, self.program, self.situation = formulation, program, situation
        problem = formulation.problem
        self.study, self.build = problem.study, problem.build
        self.grid = grid = problem.study.grid(situation)
        self.branch = grid.variants.branch
        self.nodes = Nodes(problem, situation, np.ones(len(self.branch), bool), margin=0)
        self.closed = grid.variants.active & self.nodes.closable[self.branch]
        self.admittance = grid.variants.admittance * self.closed[:, None, None]
        count = len(grid.branches)
        # A variant is in use where `today + built` is 1.
        self.today = (np.arange(len(self.branch)) < count) * 1.0
        options = Terms.of(self.build)
        self.built = options.into(count + np.arange(len(self.build)), len(self.branch))
        self.built -= options.into(self.branch[count:], len(self.branch))
        self.suffix = "" if len(self.study.grids) == 1 else f"-topology{situation.grid}"
        self.suffix += "" if situation.outage == INTACT else f"-without {grid.outage}"
        self.node_names = np.full(grid.n_nodes, "", object)
        for node, bus in reversed(list(zip(grid.node_of, grid.buses, strict=True))):
            internal = bus.component != grid.buses[0].component
            self.node_names[node] = f"{bus} node {node}" if internal else bus.name
        self.variant_names = [f"{grid.branches[b]}" for b in self.branch[:count]] + [
            f"{grid.branches[b]} option {label}"
            for b, label in zip(self.branch[count:], self.study.labels, strict=True)
        ]

    def define(self, rows: Ints) -> None:
        voltages, flows = self.define_voltages(rows), self.define_flows(rows)
        for self.row, voltage, flow in zip(rows.tolist(), voltages, flows, strict=True):
            self.state = self.formulation.states[self.situation][self.row] = State(voltage, flow)
            self.snapshot = self.study.snapshots[self.grid.snapshots[[self.row]]]
            self.largest = self.nodes.largest_power(self.row) * self.closed[:, None]
            self.base = max(
                np.abs(self.grid.power[self.row]).max(initial=0), self._typical_rating()
            )
            self.v_high = self.nodes.band(np.array([self.row]))[1][:, 0]
            self.define_voltage_band()
            self.define_reference_angle()
            self.define_branch_flows()
            self.define_current_limits()
            self.define_apparent_limits()
            self.define_angle_limits()
            self.define_balance()

    def _typical_rating(self) -> float:
        """A tenth of the smallest rating, so that a grid without load has a scale too."""
        return float(min(self.largest[self.largest > 0].min(initial=10), 10) / 10)

    def _columns(
        self,
        name: str,
        snapshots: pd.Index,
        elements: list,
        low: Floats,
        high: Floats,
        whole: bool = False,
    ) -> Ints:
        columns = self.program.add_columns(low, high, whole)
        if columns.size:
            names = pd.Index(elements, name="name")
            self.formulation.variables.append(
                Variables(name + self.suffix, columns, snapshots, names)
            )
        return columns

    def _rows(
        self, name: str, elements: list, terms: Terms, low: Floats | float, high: Floats | float
    ) -> None:
        labels = [f"{element}, {self.snapshot[0]}" for element in elements]
        self.program.add(name + self.suffix, terms, low, high, labels)

    def define_voltages(self, rows: Ints) -> Ints:
        """z: within the circle of the upper limit, and for a slack on the ray of its angle."""
        low, high = (side.T for side in self.nodes.band(rows))
        at, snapshots = (
            np.unique(self.grid.node_of),
            self.study.snapshots[self.grid.snapshots[rows]],
        )
        turn = np.exp(1j * np.angle(self.grid.v_set[rows]))
        columns = np.full((len(rows), self.grid.n_nodes, 2), -1)
        for part, (name, share) in enumerate((("real", turn.real), ("imag", turn.imag))):
            ends = np.where(self.nodes.slack, [low * share, high * share], [-high, high])[..., at]
            names = self.node_names[at].tolist()
            columns[:, at, part] = self._columns(
                f"Bus-v_{name}", snapshots, names, ends.min(0), ends.max(0)
            )
        return columns

    def define_flows(self, rows: Ints) -> Ints:
        """y: real and reactive power at both ends of every branch."""
        branches, snapshots = self.grid.branches, self.study.snapshots[self.grid.snapshots[rows]]
        reach = np.zeros((len(rows), len(branches), 2))
        for most, row in zip(reach, rows.tolist(), strict=True):
            np.maximum.at(most, self.branch, self.nodes.largest_power(row) * self.closed[:, None])
        columns = np.full((*reach.shape, 2), -1)
        components = np.array([branch.component for branch in branches])
        for component in dict.fromkeys(components.tolist()):
            at = np.flatnonzero(components == component)
            names = [branches[b].name for b in at]
            if len(set(names)) < len(names):  # the windings of three-winding transformers
                names = [f"{name} winding {3 * i // len(names)}" for i, name in enumerate(names)]
            for end in ENDS:
                for part, power in enumerate("pq"):
                    most = reach[:, at, end]
                    name = f"{component}-{power}{end}"
                    columns[:, at, end, part] = self._columns(name, snapshots, names, -most, most)
        return columns

    def define_voltage_band(self) -> None:
        """v_min^2 <= v_r^2 + v_q^2 <= v_max^2, or equal to the set point's square."""
        at = np.flatnonzero(self.nodes.reachable)
        low, high = (side[at, 0] ** 2 for side in self.nodes.voltage_range(np.array([self.row])))
        self._rows("Bus-voltage", self.node_names[at].tolist(), self.state.square[at], low, high)

    def define_reference_angle(self) -> None:
        """Im(v^2 exp(-2j angle)) = 0 at each slack; its bounds pick the right quarter."""
        at = np.flatnonzero(self.nodes.slack)
        v, turn = self.state.voltage[at], np.exp(-2j * np.angle(self.grid.v_set[self.row, at]))
        squared = Terms.of(v[:, [0, 1, 0]], [1, -1, 2j], times=v[:, [0, 1, 1]]) * turn
        self._rows("Bus-reference", self.node_names[at].tolist(), squared.imag, 0.0, 0.0)

    def _voltage_at(self, variants: Ints, end: int) -> Ints:
        return self.state.voltage[self.grid.ends[self.branch[variants], end]]

    def _worst_other(
        self, value: Callable[[Complexes, Complexes, Ints, Ints], Floats], end: int
    ) -> Floats:
        """For each variant, the largest `value` over the other variants of its branch.

        Where the other is closed, own current = alpha * its current + beta * the end's voltage.
        """
        pairs = pd.DataFrame({"branch": self.branch}).reset_index()
        own, other = (
            pairs.merge(pairs, on="branch")
            .query("index_x != index_y")[["index_x", "index_y"]]
            .to_numpy()
            .T
        )
        y = self.admittance
        with np.errstate(all="ignore"):
            alpha = y[own, end, 1 - end] / y[other, end, 1 - end]
            values = value(alpha, y[own, end, end] - alpha * y[other, end, end], own, other)
        worst = np.zeros(len(self.branch))
        np.maximum.at(worst, own, values)
        return worst

    def _switched(
        self, name: str, variants: Ints, terms: Terms, bound: Floats | float, big_m: Floats
    ) -> None:
        """terms <= bound + M (1 - in use)"""
        names = [self.variant_names[variant] for variant in variants]
        upper = bound + big_m * (1 - self.today[variants])
        self._rows(name, names, terms + self.built[variants] * big_m, -np.inf, upper)

    def define_branch_flows(self) -> None:
        """|flow - S(z)| <= M (1 - in use), with S = v conj(y_own v + y_across v_other)."""
        every, y = np.arange(len(self.branch)), self.admittance
        v_high = self.v_high[self.grid.ends[self.branch]]
        for end in ENDS:

            def mismatch(
                alpha: Complexes, beta: Complexes, own: Ints, other: Ints, end: int = end
            ) -> Floats:
                v = v_high[own, end]
                driven = v * (np.abs(y[own, end] - y[other, end]) * v_high[own]).sum(axis=1)
                return np.fmin(driven, abs(alpha - 1) * self.largest[other, end] + abs(beta) * v**2)

            big_m = self._worst_other(mismatch, end) / self.base
            near, far = self._voltage_at(every, end), self._voltage_at(every, 1 - end)
            power = Terms.of(near, times=near) * y[:, end, end].conj()
            power += cross_product(near, far) * y[:, end, 1 - end].conj()
            error = (Terms.of(self.state.flow[self.branch, end], [1, 1j]) - power) * (1 / self.base)
            alone = np.bincount(self.branch)[self.branch] == 1
            for name, part in ((f"p{end}", error.real), (f"q{end}", error.imag)):
                names = [self.variant_names[variant] for variant in every[alone]]
                self._rows(f"Branch-flow_{name}", names, part[alone], 0.0, 0.0)
                for side, sign in (("upper", 1), ("lower", -1)):
                    family = f"Branch-flow_{name}_{side}"
                    self._switched(family, every[~alone], part[~alone] * sign, 0.0, big_m[~alone])

    def define_current_limits(self) -> None:
        """|v_j - v_l|^2 <= u of the variant in use; with shunts or taps, rows for each."""
        grid, y, count = self.grid, self.admittance, len(self.grid.branches)
        allowed = self.nodes.allowed_flow(np.array([self.row]), np.arange(len(y)))[..., 0]
        limited = self.closed & ~grid.apparent[self.branch]
        series = (y == y[:, :1, :1] * np.array([[1, -1], [-1, 1]])).all(axis=(1, 2))
        plain = (
            np.bincount(self.branch, ~(limited & series & np.isfinite(allowed.min(axis=1))), count)
            == 0
        )
        at, inside = np.flatnonzero(plain), plain[self.branch]
        u = np.divide(allowed.min(axis=1), abs(y[:, 0, 0]), np.zeros(len(y)), where=inside) ** 2
        u = np.minimum(u, self.v_high[grid.ends[self.branch]].sum(axis=1) ** 2)
        drop = (
            self._squared_current(at, np.array([[1, -1]]))
            - (self.built * u).into(self.branch, count)[at]
        )
        self._rows(
            "Branch-current", [grid.branches[b] for b in at], drop * (1 / u[at]), -np.inf, 1.0
        )
        v_high = self.v_high[grid.ends[self.branch]]
        driven = np.einsum("vij,vj->vi", abs(y), v_high)
        v_low = self.nodes.voltage_range(np.array([self.row]))[0][grid.ends[self.branch], 0]
        with np.errstate(all="ignore"):
            carried = np.fmin(
                driven, allowed / np.where(grid.apparent[self.branch, None], v_low, 1)
            )
        for end in ENDS:

            def current(
                alpha: Complexes, beta: Complexes, own: Ints, other: Ints, end: int = end
            ) -> Floats:
                return np.fmin(
                    driven[own, end],
                    abs(alpha) * carried[other, end] + abs(beta) * v_high[own, end],
                )

            at = np.flatnonzero(limited & ~inside & (allowed[:, end] < driven[:, end]))
            big_m = np.maximum((self._worst_other(current, end)[at] / allowed[at, end]) ** 2 - 1, 0)
            share = self._squared_current(self.branch[at], y[at, end] / allowed[at, end, None])
            self._switched(f"Branch-current{end}", at, share, 1.0, big_m)

    def _squared_current(self, branches: Ints, y: Complexes) -> Terms:
        """|y_0 v_0 + y_1 v_1|^2"""
        start, end = (self.state.voltage[nodes] for nodes in self.grid.ends[branches].T)
        mixed = cross_product(start, end) * (2 * y[:, 0] * np.conj(y[:, 1]))
        own = (
            Terms.of(start, times=start) * abs(y[:, 0]) ** 2
            + Terms.of(end, times=end) * abs(y[:, 1]) ** 2
        )
        return own + mixed.real

    def define_apparent_limits(self) -> None:
        """P^2 + Q^2 <= the squared limit of the variant in use."""
        count = len(self.grid.branches)
        for end in ENDS:
            most, scale = self.largest[:, end] ** 2, np.zeros(count)
            np.maximum.at(scale, self.branch, most)
            at = np.flatnonzero(self.grid.apparent & (scale > 0))
            flow = self.state.flow[at, end]
            terms = Terms.of(flow, times=flow) - (self.built * most).into(self.branch, count)[at]
            names = [self.grid.branches[b] for b in at]
            self._rows(
                f"Branch-apparent{end}",
                names,
                terms * (1 / scale[at]),
                -np.inf,
                most[at] / scale[at],
            )

    def define_angle_limits(self) -> None:
        """v_0 conj(v_1) lies on the inner side of the ray at each limit."""
        variants = self.grid.variants
        at = np.flatnonzero(self.closed & np.isfinite(variants.angle[:, 0]))
        across = cross_product(self._voltage_at(at, 0), self._voltage_at(at, 1))
        big_m = self.v_high[self.grid.ends[self.branch[at]]].prod(axis=1)
        for side, (name, sign) in enumerate((("lower", -1), ("upper", 1))):
            turned = across * np.exp(-1j * (variants.shift[at] + variants.angle[at, side]))
            self._switched(f"Branch-angle_{name}", at, turned.imag * sign, 0.0, big_m)

    def define_balance(self) -> None:
        grid, count = self.grid, len(self.grid.branches)
        drawn = Terms.of(self.state.flow.reshape(-1, 2), [1, 1j]).into(
            grid.ends.ravel(), grid.n_nodes
        )
        shares_dispatch = self.formulation.problem.dispatch is not None and self.nodes.in_outage
        intact = self.formulation.states.get(self.situation._replace(outage=INTACT), {})

        def columns(name: str, at: Ints, low: Floats, high: Floats, whole: bool) -> Ints:
            label, names = f"Bus-{name}-{self.snapshot[0]}", self.node_names[at].tolist()
            return self._columns(label, self.snapshot, names, low[None], high[None], whole)[0]

        def rows(
            name: str, at: Ints, terms: Terms, low: Floats | float, high: Floats | float
        ) -> None:
            scale = 1 / self.base if name.endswith("balance") else 1.0
            names = self.node_names[at].tolist()
            self._rows(f"Bus-{name}", names, terms * scale, low * scale, high * scale)

        def closed() -> tuple[Terms, Floats]:
            return (self.built * self.closed).into(self.branch, count), self.closed[:count] * 1.0

        square = intact[self.row].square if shares_dispatch else None
        case = Case(self.row, self.state.square, drawn, square, closed, columns, rows)
        self.nodes.define_balance(case)
