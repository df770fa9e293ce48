"""The whole problem with continuous candidates: a branch is a blend of its variants.

Where every candidate is 0 or 1, the equations are exact.
"""

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import INTACT, Cases, Situation
from pypsa_upgrade.polar import regulators
from pypsa_upgrade.polar.blend import Blend
from pypsa_upgrade.polar.held_controls import HeldControls
from pypsa_upgrade.problem.nodes import Case, Nodes
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.redispatch import POWERS, Solved
from pypsa_upgrade.solvers import interior
from pypsa_upgrade.solvers.interior import Care, Point
from pypsa_upgrade.solvers.linopy_bridge import SQUARES
from pypsa_upgrade.solvers.phasors import ONE, Phasors
from pypsa_upgrade.solvers.smooth import Smooth
from pypsa_upgrade.solvers.terms import LINEAR, Terms

Voltages = dict[tuple[Situation, int], Complexes]  # by case
# By snapshot: of a MW at each node, and then of the dispatch's marginal loads
Prices = dict[int, Floats]

IDLE = 1e-4  # the room that an open branch has in its limit, so that the row has an inside


class Polar:
    """With `only`, the model of that one plan. With `elastic`, of the least excess over limits."""

    def __init__(
        self,
        problem: Problem,
        cases: Cases,
        clock: Clock,
        only: Bools | None = None,
        elastic: bool = False,
        held: HeldControls | None = None,
    ) -> None:
        self.problem, self.clock, self.elastic = problem, clock, elastic
        self.program = problem.program.copy()
        self.magnitude: dict[tuple[Situation, int], Ints] = {}
        self.angle: dict[tuple[Situation, int], Ints] = {}
        self._nodes: dict[tuple[Situation, int], Nodes] = {}
        self._marginal_loads: dict[int, Ints] = {}  # by snapshot: a column of zero MW a node
        self.ratios: dict[tuple[Situation, int], Ints] = {}  # [regulator, (magnitude, angle)]
        self.taps: list[regulators.Tap] = []
        self._inner: dict[tuple[Situation, int], tuple[Ints, Ints, Ints]] = {}
        self._terms: list[Phasors] = []
        self._sizes: list[tuple[Ints, float]] = []
        self._flat: Voltages = {}
        self.base = problem.typical_power
        if only is not None:
            self.program.fix(problem.build, only)
        if elastic:
            self.program.cost *= (
                1e-3 / max(np.abs(self.program.cost).max(initial=0), 1e-30) / self.base
            )
        self._define_squared_costs()
        if problem.losses:
            self._sizes.append((problem.losses.columns, 1.0))
        for situation, rows in sorted(cases.items(), key=lambda case: case[0].outage):
            for own, alike in (
                held.problems(problem, situation, rows) if held else [(problem, rows)]
            ):
                self._define_cases(Blend(own, situation, only), situation, alike)
        size = np.ones(self.program.width)
        size[: problem.program.width] = np.where(problem.program.integer, 1, self.base)
        for columns, magnitude in self._sizes:
            size[columns] = magnitude
        self.smooth = Smooth(self.program, Phasors.join(self._terms), size)

    def solve(self, start: Point, fixed: dict[int, float], care: Care) -> Point | None:
        """A local optimum with these further columns fixed."""
        lower, upper, columns = self.program.lower.copy(), self.program.upper.copy(), list(fixed)
        values = np.array(list(fixed.values()))
        if ((values < lower[columns]) | (values > upper[columns])).any():
            return None
        lower[columns] = upper[columns] = values
        return interior.minimise(self.smooth, (lower, upper), start, self.clock, care)

    def start(self, solution: Floats, voltages: Voltages, ratios: Voltages | None = None) -> Point:
        """From values of the problem's own columns. An outage starts as the intact grid does."""
        own = self.problem.program.width
        point = np.append(solution[:own], self.program.integer[own:])
        for case, flat in self._flat.items():
            situation, row = case
            intact = voltages.get((situation._replace(outage=INTACT), row), flat)
            voltage = voltages.get(case, intact)
            if copies := self._nodes[case].copies.get(row):
                copies.start(point)
            point[self.magnitude[case]] = abs(voltage)
            point[self.angle[case]] = np.angle(flat) + np.angle(voltage * np.conj(flat))
            at, v, t = self._inner[case]
            ratio = (ratios or {}).get(case, np.ones(len(at), complex))
            point[self.ratios[case].T] = abs(ratio), np.angle(ratio)
            point[v] = point[self.magnitude[case][at]] / abs(ratio)
            point[t] = point[self.angle[case][at]] - np.angle(ratio)
        return Point(point)

    def voltages(self, point: Point) -> Voltages:
        return {
            case: point.values[magnitude] * np.exp(1j * point.values[self.angle[case]])
            for case, magnitude in self.magnitude.items()
        }

    def settings(self, point: Point) -> Solved:
        values = point.values
        return {
            case: self._nodes[case].setting(
                case[1], values, values[at], regulators.ratios_in(values, self.ratios[case])
            )
            for case, at in self.magnitude.items()
        }

    def prices(self, point: Point) -> Prices:
        if (dispatch := self.problem.dispatch) is None or point.row_prices is None:
            return {}
        others = dispatch.marginal_loads.to_numpy(int)
        columns = [
            np.append(own, others[at] if others.size else []).astype(int)
            for at, own in self._marginal_loads.items()
        ]
        found = self.smooth.marginal(point.row_prices, np.concatenate(columns))
        parts = np.split(found, np.cumsum(list(map(len, columns)))[:-1])
        return dict(zip(self._marginal_loads, parts, strict=True))

    def _define_squared_costs(self) -> None:
        """s = p^2, in place of the row s >= p^2."""
        for terms in [block.terms for block in self.program.blocks if block.name == SQUARES]:
            squared, square = (
                terms.first[terms.second != LINEAR],
                terms.first[terms.second == LINEAR],
            )
            self._terms.append(Phasors.of(square, 1.0, [ONE, squared], [2, 0]))
            self._sizes.append((square, self.base**2))
        self.program.blocks = [block for block in self.program.blocks if block.name != SQUARES]

    def _define_cases(self, blend: Blend, situation: Situation, rows: list[int]) -> None:
        if self.elastic and blend.nodes.in_outage and blend.nodes.stranded_load:
            return  # no excess makes up for that
        for row, flat in zip(rows, blend.flat_voltages(np.array(rows, int)), strict=True):
            self.clock.require_time()
            self._flat[situation, row], self._nodes[situation, row] = flat, blend.nodes
            self._define_case(blend, (situation, row))

    def _define_case(self, blend: Blend, case: tuple[Situation, int]) -> None:
        (situation, row), nodes, program = case, blend.nodes, self.program
        low, high = (side[:, 0] for side in nodes.voltage_range(np.array([row])))
        v = self.magnitude[case] = self._magnitudes(nodes, low, high)
        held, flat = nodes.slack | ~nodes.reachable, np.angle(self._flat[case])
        t = self.angle[case] = program.add_columns(
            np.where(held, flat, -np.inf), np.where(held, flat, np.inf)
        )
        ratios, size = self._define_ratios(blend, case), len(v)
        v, t = regulators.define_inner(program, blend, ratios, v, t)
        self._inner[case] = blend.regulated_nodes, v[size:], t[size:]
        drawn = np.full((size, 2), -1)
        wired = np.unique(blend.buses)
        drawn[wired] = program.add_columns(np.zeros((len(wired), 2)), 0.0)
        self._sizes.append((drawn[wired], self.base))
        for end in (0, 1):
            near, far = blend.ends[:, end], blend.ends[:, 1 - end]
            slots = [blend.share, v[near], v[far], t[near], t[far]]
            self._define_power(blend, end, drawn[blend.buses[:, end]], slots)
            self._define_loading(blend, end, row, slots, ratios)
        self._define_angle_limits(blend, t, flat)
        shares_dispatch = self.problem.dispatch is not None and nodes.in_outage
        intact = self.magnitude[situation._replace(outage=INTACT), row] if shares_dispatch else v
        nodes.define_balance(
            Case(
                row=row,
                square=Terms.of(v[:size], times=v[:size]),
                drawn=Terms.of(drawn, [1, 1j])
                + self._power_excess(nodes)
                + self._marginal_load(nodes, row),
                lost=lambda: self._lost(blend, v, t),
                intact_square=Terms.of(intact, times=intact) if shares_dispatch else None,
                closed=blend.closed_branches,
                columns=self._columns,
                rows=lambda name, at, *sides: program.add(f"Bus-{name}", *sides),
                leeway=self._leeway if self.elastic else None,
            )
        )

    def _lost(self, blend: Blend, v: Ints, t: Ints) -> Terms:
        total = self.program.add_columns(np.zeros(1), 0.0)
        self._sizes.append((total, self.base))
        drawn = np.where(blend.nodes.grid.is_lossy[blend.branch, None], [total[0], -1], -1)
        for end in (0, 1):
            near, far = blend.ends[:, end], blend.ends[:, 1 - end]
            self._define_power(blend, end, drawn, [blend.share, v[near], v[far], t[near], t[far]])
        return Terms.of(total)

    def _define_ratios(self, blend: Blend, case: tuple[Situation, int]) -> Ints:
        situation, row = case
        if blend.nodes.keeps_dispatch and blend.nodes.grid.regulators:
            self.ratios[case] = self.ratios[situation._replace(outage=INTACT), row]
        else:
            self.ratios[case], taps = regulators.define_ratios(self.program, blend)
            self.taps += taps
        return self.ratios[case]

    def _marginal_load(self, nodes: Nodes, row: int) -> Terms:
        """More load in a snapshot is also more load in each of its outages."""
        snapshot, size = int(nodes.grid.snapshots[row]), nodes.grid.n_nodes
        if snapshot not in self._marginal_loads:
            self._marginal_loads[snapshot] = self.program.add_columns(np.zeros(size), 0.0)
        return Terms.of(self._marginal_loads[snapshot])

    def _columns(self, name: str, at: Ints, low: Floats, high: Floats, whole: bool) -> Ints:
        columns = self.program.add_columns(low, high, whole)
        self._sizes.append((columns, self.base if name in POWERS else 1.0))
        return columns

    def _magnitudes(self, nodes: Nodes, low: Floats, high: Floats) -> Ints:
        if not self.elastic:
            return self.program.add_columns(low, high)
        loose = ~nodes.controlled & nodes.reachable
        v = self.program.add_columns(np.where(loose, low / 2, low), np.where(loose, 2 * high, high))
        excess = self.program.add_columns(np.zeros((loose.sum(), 2)), np.inf, cost=10.0)
        self.program.add(
            "Bus-voltage", Terms.of(v[loose]) + Terms.of(excess, [1, -1]), low[loose], high[loose]
        )
        return v

    def _leeway(self, count: int) -> Terms:
        return Terms.of(self.program.add_columns(np.zeros(count), np.inf, cost=5.0))

    def _power_excess(self, nodes: Nodes) -> Terms:
        """What an elastic model lets voltage control give beyond its limits, and so a slack that
        must keep to its own during an outage.
        """
        reactive = np.flatnonzero(nodes.controlled & nodes.moves[1] & self.elastic)
        active = np.flatnonzero(nodes.slack & self.elastic & nodes.in_outage & ~nodes.endless[0])
        at, unit = np.append(reactive, active), np.repeat([1j, 1], [len(reactive), len(active)])
        excess = self.program.add_columns(np.zeros((len(at), 2)), np.inf, cost=1.0)
        return Terms.of(excess, np.outer(unit, [self.base, -self.base])).into(
            at, nodes.grid.n_nodes
        )

    def _define_power(self, blend: Blend, end: int, drawn: Ints, slots: list[Ints]) -> None:
        """P + jQ = conj(Y_own) v^2 + conj(Y_across) v v' exp(j (t - t'))"""
        own, across = (blend.change(blend.admittance[:, end, k].conj()) for k in (end, 1 - end))
        for part, turn in enumerate((1, -1j)):
            self._terms += [
                Phasors.of(drawn[:, part], (own * turn).real, slots[:2], [2, 0]),
                Phasors.of(drawn[:, part], across * turn, slots, [1, 1]),
            ]

    def _define_loading(
        self, blend: Blend, end: int, row: int, slots: list[Ints], ratios: Ints
    ) -> None:
        """sum(x_i I_max,i (|I_i|^2 / I_max,i^2 - 1)) <= 0, and likewise for apparent power."""
        grid, (x, v, far, *_) = blend.nodes.grid, slots
        allowed = blend.nodes.allowed_flow(np.array([row]), blend.variants)[:, end, 0]
        rated = blend.closed & np.isfinite(allowed)
        largest = np.zeros(len(grid.branches))
        np.maximum.at(largest, blend.branch[rated], allowed[rated])
        limited = np.flatnonzero(largest)
        square = np.full(len(largest), -1)
        square[limited] = self.program.add_columns(np.zeros(len(limited)), 0.0)
        with np.errstate(all="ignore"):
            weight = np.where(rated, 1 / (allowed * largest[blend.branch]), 0)
            room = np.where(rated, allowed / largest[blend.branch], np.where(blend.closed, 1, IDLE))
        own, across = blend.admittance[:, end, end], blend.admittance[:, end, 1 - end]
        at, more = square[blend.branch], 2 * grid.apparent[blend.branch]
        # A regulator changes the current, but not the power.
        ratio = np.where(more, ONE, regulators.magnitudes_at(blend, ratios, end))
        self._terms += [
            Phasors.of(at, blend.change(weight * abs(own) ** 2), [x, v], [2 + more, 0]),
            Phasors.of(at, blend.change(weight * abs(across) ** 2), [x, v, far], [more, 2]),
            Phasors.of(at, blend.change(2 * weight * own * across.conj()), slots, [1 + more, 1]),
            Phasors.of(at, -blend.change(room), [x, ratio], [2 * (ratio != ONE), 0]),
        ]
        overload = Terms.of(square[limited])
        if self.elastic:
            overload -= Terms.of(self.program.add_columns(np.zeros(len(limited)), np.inf, cost=0.5))
        self.program.add("Branch-loading", overload, upper=0)

    def _define_angle_limits(self, blend: Blend, t: Ints, flat: Floats) -> None:
        """Those that every variant of a branch shares."""
        grid = blend.nodes.grid
        across, shift = flat[blend.buses] @ [1, -1], grid.variants.shift[blend.variants]
        centre = shift + 2 * np.pi * np.round((across - shift) / (2 * np.pi))
        sides = np.where(
            blend.closed[:, None], grid.variants.angle[blend.variants], [-np.inf, np.inf]
        )
        low, high = np.full(len(grid.branches), np.inf), np.full(len(grid.branches), -np.inf)
        np.minimum.at(low, blend.branch, centre + sides[:, 0])
        np.maximum.at(high, blend.branch, centre + sides[:, 1])
        at = np.unique(blend.branch)
        self.program.add("Branch-angle", Terms.of(t[grid.ends[at]], [1, -1]), low[at], high[at])
