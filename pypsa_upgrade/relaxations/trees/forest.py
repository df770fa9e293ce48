"""A `TreeModel` as the arrays that the kernels read."""

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.physics.states import Gate
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.problem.states import States
from pypsa_upgrade.relaxations.branch_flow.corridors import product
from pypsa_upgrade.relaxations.branch_flow.tap_layouts import DOUBT, TapLayouts
from pypsa_upgrade.relaxations.trees import arrays
from pypsa_upgrade.relaxations.trees.arrays import Forest
from pypsa_upgrade.relaxations.trees.layouts import Corridor, Layout
from pypsa_upgrade.relaxations.trees.model import TreeModel

MOST_LINKED = 50  # gates; a label keeps their bits in a float


def forest_of(model: TreeModel, on_the_way: bool = False) -> Forest:
    """`on_the_way`: for the power flows that the control loop passes through."""
    assert model.corridors is not None
    nodes, corridors = model.nodes.on_the_way() if on_the_way else model.nodes, model.corridors
    ends = np.array([corridor.ends for corridor in corridors], int).reshape(-1, 2)
    incident = np.argsort(ends.ravel(), kind="stable")
    first = np.searchsorted(ends.ravel()[incident], np.arange(nodes.grid.n_nodes + 1))
    band = np.stack(nodes.band(model.rows), axis=2).transpose(1, 0, 2)
    branches = _Branches(nodes, model.rows, corridors, band[:, ends], not on_the_way)
    demands = _Demands(model, nodes, band)
    return Forest(
        ends,
        first,
        incident,
        np.flatnonzero(model.is_root),
        *branches.tables(),
        demands.table,
        branches.losses(),
        *demands.tables(),
        model.loss_price * (not on_the_way),
    )


def _spans(records: np.ndarray, sizes: Ints | list[int], start: int = 0) -> None:
    records["stop"] = start + np.cumsum(sizes)
    records["first"] = records["stop"] - sizes


def _parts(power: Complexes) -> Floats:
    return np.stack([power.real, power.imag], axis=-1)


def _between(a: Floats, b: Floats) -> Floats:
    """The range of power between these two, [..., (P, Q)]."""
    return np.stack([np.minimum(a, b), np.maximum(a, b)], axis=-1).reshape(*a.shape[:-1], 4)


def _hull(ranges: Floats, of: Ints, count: int) -> Floats:
    """Of ranges [snapshot, i, ..., 4] with the same number in `of`; 0 for none."""
    sides = np.full((count, len(ranges), *ranges.shape[2:]), -np.inf)
    np.maximum.at(sides, of, ranges.swapaxes(0, 1) * [-1, 1, -1, 1])
    return np.nan_to_num(sides, neginf=0).swapaxes(0, 1) * [-1, 1, -1, 1]


class _Branches:
    """Arrays run over the layouts of all corridors, or over the members of those."""

    def __init__(
        self, nodes: Nodes, rows: Ints, corridors: list[Corridor], band: Floats, at_rest: bool
    ) -> None:
        self.nodes, self.corridors, self.at_rest = nodes, corridors, at_rest
        self.layouts = layouts = [layout for corridor in corridors for layout in corridor.layouts]
        self.corridor = np.repeat(
            np.arange(len(corridors)), [len(corridor.layouts) for corridor in corridors]
        )
        self.closed, self.band = (
            np.array([layout.closed for layout in layouts], bool),
            band[:, self.corridor],
        )
        self.layout = np.repeat(
            np.arange(len(layouts)), [len(layout.variants) for layout in layouts]
        )
        variant = np.array([at for layout in layouts for at in layout.variants], int)
        flipped = [
            m.flipped for corridor in corridors for _ in corridor.layouts for m in corridor.members
        ]
        self.y = np.concatenate(
            [np.zeros((0, 2, 2), complex), *(layout.admittance for layout in layouts)]
        )
        self.total = np.zeros((len(layouts), 2, 2), complex)
        np.add.at(self.total, self.layout, self.y)
        allowed = nodes.allowed_flow(rows, variant).transpose(2, 0, 1)  # [snapshot, member, end]
        allowed = np.where(np.array(flipped, bool)[:, None], allowed[..., ::-1], allowed)
        self.allowed = np.where(allowed > 0, allowed, np.inf)  # an idle member may have no rating
        self.apparent = nodes.grid.apparent[nodes.grid.variants.branch[variant]]
        low, high = np.moveaxis(self.band[:, self.layout], 3, 0)
        with np.errstate(divide="ignore"):
            rated = self.allowed / np.where(self.apparent[:, None], low, 1)
        current = np.fmin(rated, np.einsum("mij,smj->smi", abs(self.y), high))
        self.capacity = np.zeros((len(rows), len(layouts), 2))
        np.add.at(self.capacity.swapaxes(0, 1), self.layout, current.swapaxes(0, 1))
        # The voltage at each end, and the current into it, as multiples of the child's V and I.
        across = np.where(self.closed[:, None], self.total[:, [0, 1], [1, 0]], np.inf)
        self.parent = np.stack([-self.total[:, [0, 1], [0, 1]] / across, -1 / across], axis=2)
        self.voltage = np.tile(
            [1 + 0j, 0], (len(layouts), 2, 2, 1)
        )  # [layout, child's end, end, (V, I)]
        self.voltage[:, 0, 1], self.voltage[:, 1, 0] = self.parent[:, 0], self.parent[:, 1]
        self.drawn = (self.total[:, None] @ self.voltage)[:, [0, 1], [1, 0]]  # at the parent
        self.lost = product(self.parent, self.drawn) - [0, 1, 1j, 0]

    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Floats, Floats]:
        corridors, closed = (
            np.zeros(len(self.corridors), arrays.CORRIDOR),
            np.flatnonzero(self.closed),
        )
        _spans(corridors, np.bincount(self.corridor[closed], minlength=len(corridors)))
        corridors["closing"] = [corridor.closing_cost for corridor in self.corridors]
        corridors["opening"] = [corridor.opening_cost for corridor in self.corridors]
        is_lossy = self.nodes.grid.is_lossy
        corridors["lossy"] = [any(is_lossy[m.branch] for m in c.members) for c in self.corridors]
        corridors["gain"] = 1
        np.maximum.at(corridors["gain"], self.corridor, abs(self.drawn[..., 1]).max(axis=1))
        layouts, members = (
            np.zeros(len(closed), arrays.LAYOUT),
            np.flatnonzero(self.closed[self.layout]),
        )
        _spans(layouts, 2 * np.bincount(self.layout, minlength=len(self.layouts))[closed])
        family = [self.layouts[at].family for at in closed] + np.searchsorted(
            self.corridor, self.corridor[closed]
        )
        layouts["family"] = np.searchsorted(closed, family)
        layouts["cost"] = [
            self.layouts[at].cost - self.corridors[self.corridor[at]].closing_cost for at in closed
        ]
        squared = product(self.parent, self.parent).real
        layouts["forms"] = np.stack([squared, self.lost.real, self.lost.imag], axis=2)[closed]
        # With power flowing through it, a plain line only loses power and voltage.
        rises = (layouts["forms"] - np.diag([1, 0, 0, 0])[:3] < -arrays.SLACK / 1e3).any((1, 2, 3))
        corridors["falls"] = np.bincount(self.corridor[closed], rises, len(corridors)) == 0
        layouts["resting"] = [0, np.inf]
        for own, at in zip(layouts, closed.tolist(), strict=True):
            if self.at_rest and self.layouts[at].taps:
                own["resting"] = [
                    self._resting(self.layouts[at], n)
                    for n in self.corridors[self.corridor[at]].ends
                ]
        currents = np.zeros((len(members), 2), arrays.CURRENT)
        flowing = (self.y[members, None] @ self.voltage[self.layout[members]]).swapaxes(1, 2)
        currents["forms"] = product(flowing, flowing).real
        ends = np.array([corridor.ends for corridor in self.corridors], int).reshape(-1, 2)
        currents["apparent_at"] = np.where(
            self.apparent[members, None], ends[self.corridor[self.layout[members]]], -1
        )
        allowed = (self.allowed[:, members] ** 2).reshape(len(self.allowed), -1)
        return corridors, layouts, currents.ravel(), allowed.copy(), self.capacity[:, closed].copy()

    def _resting(self, layout: Layout, node: int) -> tuple[float, float]:
        """The squared voltages at which the controllers that watch a node leave their taps."""
        low, high, steered = 0.0, np.inf, TapLayouts(self.nodes.grid).steering
        for tap in layout.taps:
            if tap.running and tap.law.sensor == node and tap.law not in steered:
                at_top, at_bottom = tap.changer.stops(tap.middle)
                low = low if at_top else max(low, tap.law.band[0] - DOUBT)
                high = high if at_bottom else min(high, tap.law.band[1] + DOUBT)
        return low**2, high**2

    def losses(self) -> np.ndarray:
        count, is_open, (low, high) = (
            len(self.corridors),
            ~self.closed,
            np.moveaxis(self.band, 3, 0),
        )
        losses, corridor = np.zeros((len(low), count), arrays.LOSS), self.corridor
        shunt = _parts(
            np.where(is_open[:, None], self.total[:, [0, 1], [0, 1]].conj(), self.lost[..., 0])
        )
        idle = _between(shunt * low[..., None] ** 2, shunt * high[..., None] ** 2)
        losses["stub"] = _hull(idle[:, is_open], corridor[is_open], count)
        idle = np.where(is_open[:, None, None], idle.sum(axis=2, keepdims=True), idle)
        heat = _parts(self.lost[..., 3] * self.closed[:, None]) + np.zeros_like(high[..., None])
        capacity = self.capacity * self.closed[:, None]
        for name, ranges in (
            ("idle", idle),
            ("heat", _between(0 * heat, heat)),
            ("hottest", _between(0 * heat, heat * capacity[..., None] ** 2)),
        ):
            losses[name] = _hull(ranges.reshape(len(low), -1, 4), corridor.repeat(2), count)
        charging = (
            np.where(is_open[:, None], abs(self.total).sum(axis=2), abs(self.drawn[..., 0])) * high
        )
        drift = abs(self.lost[..., 1:3]).sum(axis=2) * self.closed[:, None] * high
        for name, sizes in (
            ("charging", charging.sum(axis=2, keepdims=True)),
            ("drift", drift),
            ("most", capacity),
        ):
            np.maximum.at(losses[name].T, corridor, sizes.max(axis=2).T)
        return losses


class _Demands:
    def __init__(self, model: TreeModel, nodes: Nodes, band: Floats) -> None:
        grid, rows, self.shares = nodes.grid, model.rows, model.shares
        self.possible = model.possible
        self.table = table = np.zeros((len(rows), grid.n_nodes), arrays.NODE)
        table["band"] = band**2 + [-arrays.SLACK, arrays.SLACK]
        table["current"], table["shunt"] = _parts(grid.current[rows]), _parts(grid.shunt[rows])
        low, high = band[..., :1], band[..., 1:]
        table["anything"] = _between(table["current"] * low, table["current"] * high)
        table["anything"] += _between(table["shunt"] * low**2, table["shunt"] * high**2)
        self.elements: list[tuple[int, int]] = []  # the link, and the number of modes
        self.modes: list[tuple[int, float, int]] = []  # if it is on, its price and number of states
        self.states, self.links = [np.zeros(0, arrays.STATE)], dict[tuple[int, ...], int]()
        self.link_sizes = np.zeros((len(rows), MOST_LINKED), int)
        for at, row in enumerate(rows.tolist()):
            # A unit that holds a voltage gives whatever reactive power its branches can take.
            reach = nodes.reach(row)
            free = np.outer(reach * nodes.endless[1] * ~model.is_root, [0, 1])
            table["fixed"][at] = _between(
                _parts(grid.power[row]) - free, _parts(grid.power[row]) + free
            )
            if states := nodes.states(row):
                _spans(
                    table[at], np.bincount(states.nodes, minlength=grid.n_nodes), len(self.elements)
                )
                self._add(at, states, reach)
                added = states.demand_range((low[at, :, 0], high[at, :, 0]), nodes.optional)
                table["anything"][at] += _between(*added).clip(
                    -2 * reach[:, None], 2 * reach[:, None]
                )

    def _add(self, row: int, states: States, reach: Floats) -> None:
        table = np.zeros(len(states.element), arrays.STATE)
        for name in ("power", "current", "shunt"):
            table[name] = _parts(getattr(states, name))
        table["radius"] = np.minimum(states.radius, reach[states.node, None])
        table["band"] = (
            np.where((states.node == states.sensor)[:, None], states.band, [0, np.inf]) ** 2
        )
        table["band"] += [-1e-6, 1e-6]
        for element in np.argsort(states.nodes, kind="stable").tolist():
            numbers = np.unique(states.gate[states.element == element])
            gates = [states.gates[number] for number in numbers]
            link = -1
            if len(gates) == 2 and gates[0] == gates[1].opposite:
                link = self.links.setdefault(gates[0].flips, len(self.links))
            link = link if link < MOST_LINKED else -1
            self.link_sizes[row, link] += link >= 0
            self.elements.append((link, len(gates)))
            for number, gate in zip(numbers, gates, strict=True):
                self.states.append(table[states.gate == number])
                self.modes.append((int(not gate.today), self._price(gate), len(self.states[-1])))

    def _price(self, gate: Gate) -> float:
        offered = [flip for flip in gate.flips if self.possible[flip]]
        return 0.0 if gate.today else self.shares[offered].min(initial=np.finfo(float).max)

    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Ints]:
        elements = np.zeros(len(self.elements), arrays.ELEMENT)
        modes = np.zeros(len(self.modes), arrays.MODE)
        elements["link"], sizes = np.array(self.elements, int).reshape(-1, 2).T
        _spans(elements, sizes)
        modes["on"], modes["price"], sizes = np.array(self.modes).reshape(-1, 3).T
        _spans(modes, sizes.astype(int))
        return (
            elements,
            modes,
            np.concatenate(self.states),
            self.link_sizes[:, : len(self.links)].copy(),
        )
