"""The Big-M QCQP in rectangular voltages, in the names and symbols of docs/mathematics.md."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import INTACT, Cases, Situation
from pypsa_upgrade.problem.nodes import Case
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.ratios import define_inner, define_ratio, ratio_ranges
from pypsa_upgrade.qcqp import big_m
from pypsa_upgrade.qcqp.case import Network, Side, Snapshot, State, Variables
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms, cross_product

ENDS = (0, 1)


def define_cases(
    net: Network, rows: Ints, intact: dict[int, State], clock: Clock
) -> dict[int, State]:
    """The whole model, for these snapshots of one network. The binaries `a` are the problem's."""
    z = variable_voltage(net, rows)
    y = variable_flow(net, rows)
    states = {
        row: State(z[at], y[at], *variable_ratio(net, row, z[at], intact), net.nodes)
        for at, row in enumerate(rows.tolist())
    }
    for row, state in states.items():
        clock.require_time()
        case = Snapshot(net, row, state)
        constraint_voltage(case)
        constraint_reference(case)
        constraint_flow(case)
        constraint_series_current(case)
        constraint_current(case)
        constraint_apparent_power(case)
        constraint_angle(case)
        constraint_balance(case, intact)
    return states


@dataclass(eq=False)
class Formulation:
    """Adds cases to a program, and keeps the names and columns of what it added."""

    problem: Problem
    variables: list[Variables] = field(default_factory=list)
    states: dict[Situation, dict[int, State]] = field(default_factory=dict)

    def copy(self) -> "Formulation":
        states = {situation: dict(rows) for situation, rows in self.states.items()}
        return Formulation(self.problem, list(self.variables), states)

    def include(self, program: Program, cases: Cases, clock: Clock | None = None) -> bool:
        """Add the cases that are not in yet; whether there were any."""
        before = len(self.variables)
        for situation, rows in cases.items():
            states = self.states.setdefault(situation, {})
            if new := [row for row in rows if row not in states]:
                net = Network(self.problem, program, situation)
                intact = self.states.get(situation._replace(outage=INTACT), {})
                states |= define_cases(net, np.array(new), intact, clock or Clock())
                self.variables += net.variables
        return len(self.variables) > before


def variable_voltage(net: Network, rows: Ints) -> Ints:
    """z = (Re v, Im v): each within v_max, and for a slack in the quarter of its angle."""
    low, high = (side.T for side in net.nodes.band(rows))
    at, turn = np.unique(net.grid.node_of), np.exp(1j * np.angle(net.grid.v_set[rows]))
    z, names = np.full((len(rows), net.grid.n_nodes, 2), -1), net.node_names[at].tolist()
    for part, (name, share) in enumerate((("real", turn.real), ("imag", turn.imag))):
        ends = np.where(net.nodes.slack, [low * share, high * share], [-high, high])[..., at]
        z[:, at, part] = net.add_columns(f"Bus-v_{name}", rows, names, ends.min(0), ends.max(0))
    return z


def variable_flow(net: Network, rows: Ints) -> Ints:
    """y = (P, Q) at both ends of every branch: each within its variants' largest S_max."""
    branches = net.grid.branches
    s_max = np.zeros((len(rows), len(branches), 2))
    for most, row in zip(s_max, rows.tolist(), strict=True):
        np.maximum.at(most, net.branch, net.nodes.largest_power(row) * net.closed[:, None])
    y = np.full((*s_max.shape, 2), -1)
    for component in dict.fromkeys(branch.component for branch in branches):
        at = [b for b, branch in enumerate(branches) if branch.component == component]
        names = [branches[b].name for b in at]
        if len(set(names)) < len(names):  # the windings of three-winding transformers
            names = [f"{name} winding {3 * i // len(names)}" for i, name in enumerate(names)]
        for end, part in np.ndindex(2, 2):
            name, most = f"{component}-{'pq'[part]}{end}", s_max[:, at, end]
            y[:, at, end, part] = net.add_columns(name, rows, names, -most, most)
    return y


def variable_ratio(net: Network, row: int, z: Ints, intact: dict[int, State]) -> tuple[Ints, Ints]:
    """tau of each regulator, within its positions, and the voltage v / tau behind it."""
    found = np.zeros((2, len(net.grid.regulators), 2), int)
    for number, own in enumerate(net.grid.regulators):
        label = f"{net.grid.branches[own.branch]} end {own.end}, {net.snapshots[row]}"

        def columns(name: str, low: Floats, high: Floats, whole: bool, label: str = label) -> Ints:
            own, names = np.array([row]), list(range(len(low)))
            return net.add_columns(
                f"Regulator-{name}-{label}", own, names, low[None], high[None], whole
            )[0]

        def rows(name: str, terms: Terms, low: Side, high: Side, label: str = label) -> None:
            net.program.add(f"Regulator-{name}{net.suffix}", terms, low, high, [label] * terms.size)

        node = net.grid.ends[own.branch, own.end]
        variants = np.flatnonzero(net.branch == own.branch)
        shares = {at: (net.built[np.array([at])], net.today[at]) for at in variants.tolist()}
        keeps = net.nodes.keeps_dispatch
        found[0, number] = (
            intact[row].ratios[number] if keeps else define_ratio(own, shares, columns, rows)
        )
        most = (
            net.nodes.band(np.array([row]))[1][node, 0]
            / ratio_ranges(net.grid)[own.branch, own.end, 0]
        )
        found[1, number] = define_inner(found[0, number], z[node], most, columns, rows)
    return found[0], found[1]


def constraint_voltage(case: Snapshot) -> None:
    """v_min^2 <= |v|^2 <= v_max^2, or equal to the set point's square."""
    at = np.flatnonzero(case.net.nodes.reachable)
    low, high = (side[at, 0] ** 2 for side in case.net.nodes.voltage_range(case.rows))
    case.add("Bus-voltage", case.net.node_names[at], case.state.square[at], low, high)


def constraint_reference(case: Snapshot) -> None:
    """Im(v^2 exp(-2j angle)) = 0 at each slack."""
    at = np.flatnonzero(case.net.nodes.slack)
    v, turn = case.state.voltage[at], np.exp(-2j * np.angle(case.net.grid.v_set[case.row, at]))
    turned = Terms.of(v[:, [0, 1, 0]], [1, -1, 2j], times=v[:, [0, 1, 1]]) * turn
    case.add("Bus-reference", case.net.node_names[at], turned.imag, 0, 0)


def constraint_flow(case: Snapshot) -> None:
    """|y - S_i(z)| <= M (1 - x_i) for P and Q, with S_i(z) = v conj(Y_own v + Y_across v').

    A branch without options has y = S(z).
    """
    net = case.net
    alone = np.bincount(net.branch)[net.branch] == 1
    for end in ENDS:
        v, far, y = case.v[:, end], case.v[:, 1 - end], net.admittance[:, end].conj()
        power = Terms.of(v, times=v) * y[:, end] + cross_product(v, far) * y[:, 1 - end]
        error = (Terms.of(case.state.flow[net.branch, end], [1, 1j]) - power) * (1 / case.base)
        m = big_m.flow(case, end)[~alone] / case.base
        for name, part in (
            (f"Branch-flow_p{end}", error.real),
            (f"Branch-flow_q{end}", error.imag),
        ):
            case.add(name, net.names[alone], part[alone], 0, 0)
            case.add_switched(f"{name}_upper", ~alone, part[~alone], 0, m)
            case.add_switched(f"{name}_lower", ~alone, part[~alone] * -1, 0, m)


def constraint_series_current(case: Snapshot) -> None:
    """|v - v'|^2 <= sum(x_i u_i) with u_i = (I_max,i / |Y_i|)^2, on plain series branches."""
    net, plain = case.net, _is_plain(case)
    at, y = np.unique(net.branch[plain]), abs(net.admittance[:, 0, 0])
    u = np.divide(case.allowed.min(axis=1), y, np.zeros(len(y)), where=plain) ** 2
    u = np.minimum(u, case.v_max.sum(axis=1) ** 2)
    excess = _squared(case.v[at], np.array([[1, -1]])) - net.change_in(u)[at]
    case.add("Branch-current", net.names[at], excess * (1 / u[at]), -np.inf, 1)


def constraint_current(case: Snapshot) -> None:
    """|I_i(z)|^2 <= I_max,i^2 + M (1 - x_i) at each end of any other branch."""
    net = case.net
    limited = net.closed & ~net.grid.apparent[net.branch] & ~_is_plain(case)
    for end in ENDS:
        at = np.flatnonzero(
            limited & ((case.allowed[:, end] < case.driven[:, end]) | case.regulated)
        )
        at = at[np.isfinite(case.allowed[at, end])]
        share = _squared(case.v[at], net.admittance[at, end] / case.allowed[at, end, None])
        # Behind a regulator, the current is |tau| times that at the bus.
        ratio = case.ratio[at, end]
        share -= Terms.of(ratio, times=ratio)
        loosest = (case.driven[at, end] / case.allowed[at, end]) ** 2
        m = np.where(case.regulated[at], loosest, big_m.current(case, end)[at])
        case.add_switched(f"Branch-current{end}", at, share, 1.0 * (ratio[:, 0] < 0), m)


def constraint_apparent_power(case: Snapshot) -> None:
    """P^2 + Q^2 <= sum(x_i S_max,i^2) at each end."""
    net = case.net
    for end in ENDS:
        most, scale = case.s_max[:, end] ** 2, np.zeros(len(net.grid.branches))
        np.maximum.at(scale, net.branch, most)
        at = np.flatnonzero(net.grid.apparent & (scale > 0))
        flow = case.state.flow[at, end]
        excess = (Terms.of(flow, times=flow) - net.change_in(most)[at]) * (1 / scale[at])
        case.add(f"Branch-apparent{end}", net.names[at], excess, -np.inf, most[at] / scale[at])


def constraint_angle(case: Snapshot) -> None:
    """Im(v conj(v') exp(-j angle_max,i)) <= M (1 - x_i), and the mirror image for angle_min,i."""
    variants = case.net.grid.variants
    at = np.flatnonzero(case.net.closed & np.isfinite(variants.angle[:, 0]))
    across = cross_product(case.at_buses[at, 0], case.at_buses[at, 1])
    for side, (name, sign) in enumerate((("lower", -1), ("upper", 1))):
        turned = across * np.exp(-1j * (variants.shift[at] + variants.angle[at, side]))
        case.add_switched(f"Branch-angle_{name}", at, turned.imag * sign, 0, big_m.angle(case)[at])


def constraint_balance(case: Snapshot, intact: dict[int, State]) -> None:
    """sum(y) + demand(v) = supply at each node; `Nodes` writes it for the relaxations too."""
    net, grid = case.net, case.net.grid

    def columns(name: str, at: Ints, low: Floats, high: Floats, whole: bool) -> Ints:
        name, names = f"Bus-{name}-{net.snapshots[case.row]}", net.node_names[at].tolist()
        return net.add_columns(name, case.rows, names, low[None], high[None], whole)[0]

    def rows(name: str, at: Ints, terms: Terms, low: Side, high: Side) -> None:
        scale = 1 / case.base if name.endswith("balance") else 1.0
        case.add(f"Bus-{name}", net.node_names[at], terms * scale, low * scale, high * scale)

    def closed() -> tuple[Terms, Floats]:
        return net.change_in(net.closed), net.closed[: len(grid.branches)] * 1.0

    def lost() -> Terms:
        return Terms.of(case.state.flow[grid.is_lossy][None, ..., 0])

    drawn = Terms.of(case.state.flow.reshape(-1, 2), [1, 1j]).into(grid.ends.ravel(), grid.n_nodes)
    keeps_set_points = net.nodes.in_outage and net.nodes.problem.dispatch is not None
    held = intact[case.row].square if keeps_set_points else None
    own = Case(case.row, case.state.square, drawn, lost, held, closed, columns, rows)
    net.nodes.define_balance(own)


def _is_plain(case: Snapshot) -> Bools:
    """Whether each variant's branch is always closed, limited in current, without shunt or tap."""
    net, y = case.net, case.net.admittance
    series = (y == y[:, :1, :1] * np.array([[1, -1], [-1, 1]])).all(axis=(1, 2))
    limited = net.closed & ~net.grid.apparent[net.branch] & np.isfinite(case.allowed.min(axis=1))
    return ~np.isin(net.branch, net.branch[~(series & limited) | case.regulated])


def _squared(v: Ints, y: Complexes) -> Terms:
    """|y_0 v_0 + y_1 v_1|^2"""
    start, end = (Terms.of(v[:, at], times=v[:, at]) * abs(y[:, at]) ** 2 for at in ENDS)
    return start + end + (cross_product(v[:, 0], v[:, 1]) * (2 * y[:, 0] * y[:, 1].conj())).real
