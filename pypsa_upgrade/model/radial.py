"""Rows for a radial grid with fixed injections, which need no flow variables at all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.model.boxes import Boxes, span
from pypsa_upgrade.model.program import Program
from pypsa_upgrade.model.terms import Terms
from pypsa_upgrade.physics.limits import ANGLE, VOLTAGE
from pypsa_upgrade.physics.study import Breach

CHAIN, CUT = "Bus-voltage_chain", "Upgrade-cut"
PERCENT = 100  # voltage rows are scaled up, clear of the solvers' tolerances


@dataclass(frozen=True)
class Range:
    """Interval arithmetic on arrays, as middle and radius."""

    middle: Floats
    radius: Floats

    @staticmethod
    def between(low: Floats, high: Floats) -> "Range":
        return Range((low + high) / 2, np.abs(high - low) / 2)

    @staticmethod
    def exactly(value: Floats) -> "Range":
        return Range(value, np.zeros_like(value))

    def __getitem__(self, index: object) -> "Range":
        return Range(self.middle[index], self.radius[index])  # type: ignore[call-overload]

    def __setitem__(self, index: object, other: "Range") -> None:
        self.middle[index], self.radius[index] = other.middle, other.radius  # type: ignore[call-overload]

    def __add__(self, other: "Range") -> "Range":
        return Range(self.middle + other.middle, self.radius + other.radius)

    def __neg__(self) -> "Range":
        return Range(-self.middle, self.radius)

    def __mul__(self, other: "Range") -> "Range":
        spread = self.radius * (np.abs(other.middle) + other.radius)
        return Range(self.middle * other.middle, np.abs(self.middle) * other.radius + spread)

    def sum(self, axis: int) -> "Range":
        return Range(self.middle.sum(axis), self.radius.sum(axis))

    def add_at(self, index: Ints, other: "Range") -> None:
        np.add.at(self.middle, index, other.middle)
        np.add.at(self.radius, index, other.radius)

    def inverse(self) -> "Range":
        """NaN where the range holds zero."""
        low = np.where(np.abs(self.middle) > self.radius, self.middle - self.radius, np.nan)
        return Range.between(1 / low, 1 / (self.middle + self.radius))


class Target(NamedTuple):
    """A limit as `form @ u <= bound` on one corridor."""

    corridor: int
    form: Floats
    bound: float
    any_layout: bool  # or else it is the limit of the layout now built


def applies(boxes: Boxes) -> bool:
    nodes, corridors = boxes.nodes, boxes.corridors
    return bool(
        corridors.is_tree
        and nodes.problem.dispatch is None
        and not (nodes.maybe_slack | (nodes.controlled & ~nodes.slack)).any()
        and not (corridors.open & boxes.alive).any()
        and (boxes.w_low[nodes.reachable] > 0).all()
    )


def drop_forms(boxes: Boxes) -> Floats:
    """The parent's squared voltage less the child's, [layout, 1, u]."""
    return boxes.corridors.parent[:, :1] - [1, 0, 0, 0]


def define_voltage_chains(
    program: Program, boxes: Boxes, columns: Ints, drops: tuple[Floats, Floats], at: int
) -> None:
    """Each corridor drops the voltage by an amount within its layout's range.

    Only paths to a node that could leave its band get rows.
    """
    corridors = boxes.corridors
    parent, child = corridors.ends.T
    low, high = (side[:, 0] ** 2 for side in boxes.nodes.band(boxes.rows[[at]]))
    least, most = boxes.hull(*drops)
    for sign, limit, worst, best in ((1, high, least, drops[1]), (-1, low, most, drops[0])):
        reach = limit.copy()
        for level in corridors.levels:
            reach[child[level]] = reach[parent[level]] - worst[level]
        at_risk = sign * (reach - limit) > 0
        for level in reversed(corridors.levels):
            np.logical_or.at(at_risk, parent[level], at_risk[child[level]])
        used = np.flatnonzero(at_risk[child])
        # The room left below the upper limit, or above the lower one.
        room = np.full(len(limit), -1)
        room[child[used]] = program.add_columns(np.zeros(len(used)), np.inf)
        gain = Terms.of(columns, sign * best * boxes.alive).into(corridors.corridor, len(child))
        step = Terms.of(room[child]) - Terms.of(room[parent]) - gain * PERCENT
        widening = sign * (limit[child] - limit[parent]) * PERCENT
        program.add(CHAIN, step[used], upper=widening[used])


def target_of(boxes: Boxes, breach: Breach, layouts: Ints, state: Floats) -> Target | None:
    corridors, grid = boxes.corridors, boxes.nodes.grid
    if breach.kind == VOLTAGE:
        feeding = np.flatnonzero(corridors.ends[:, 1] == grid.node_of[breach.element])
        sign = 1 if breach.value > breach.bound else -1
        bound = sign * (breach.bound + sign * boxes.nodes.margin) ** 2
        return (
            Target(feeding[0], np.array([sign, 0, 0, 0.0]), bound, True) if len(feeding) else None
        )
    of_branch = np.flatnonzero(grid.variants.branch[corridors.variant] == breach.element)
    member = of_branch[np.isin(corridors.layout[of_branch], layouts)][0]
    corridor = corridors.corridor[corridors.layout[member]]
    if breach.kind == ANGLE:
        forms, bounds = (
            corridors.angle_forms(np.array([member]), boxes.nodes.margin)[0],
            np.zeros(2),
        )
    else:
        bounds = boxes.allowed[member, :, np.flatnonzero(boxes.rows == breach.row)[0]]
        if boxes.apparent[member]:  # the tangent to the circle, where it is crossed
            turn = np.exp(-1j * np.angle(corridors.power[member] @ state[corridor]))
            forms = (corridors.power[member] * turn[:, None]).real
        else:
            forms, bounds = corridors.current[member], bounds**2
    side = np.argmax(forms @ state[corridor] - bounds)
    return Target(corridor, forms[side], bounds[side], False)


class Slopes:
    """How any plan that holds in one snapshot differs from one plan with a solved power flow.

    The difference of two power flows solves a linear system whose coefficients are slopes
    between the two states. The boxes bound those slopes, so solving it in intervals bounds
    the effect of each change of layout. At the solved plan itself nothing is relaxed.
    """

    def __init__(self, boxes: Boxes, at: int, layouts: Ints, voltage: Complexes) -> None:
        self.boxes, self.at, self.layouts = boxes, at, layouts
        corridors, grid = boxes.corridors, boxes.nodes.grid
        parent, child = corridors.ends.T
        self.state = state = corridors.state(layouts, voltage)
        low, high = boxes.hull(boxes.low[..., at], boxes.high[..., at])
        # l - l' = ((P + P') dP + (Q + Q') dQ - l' dw) / w
        top = [np.column_stack([-state[:, 3], b[:, 1:3] + state[:, 1:3]]) for b in (low, high)]
        self.l_slope = Range.between(*top) * Range.between(1 / high[:, :1], 1 / low[:, :1])
        self.transfer = transfer = self._slope(corridors.parent[layouts], np.s_[:, None])
        current, shunt = (
            Range.exactly(np.column_stack([part.real, part.imag]))
            for part in (grid.current[boxes.rows[at]], grid.shunt[boxes.rows[at]])
        )
        roots = (np.sqrt(w[:, at]) + np.abs(voltage) + 1e-12 for w in (boxes.w_low, boxes.w_high))
        # How the demand of each node's subtree follows its voltage.
        self.response = shunt + current * Range.between(*roots).inverse()[:, None]
        self.gain = Range.exactly(np.zeros(len(child)))  # of a voltage change, parent to child
        self.drawn = Range.exactly(np.zeros((len(child), 2)))
        for level in reversed(corridors.levels):
            by_voltage = transfer[level, :, 0] + (
                transfer[level, :, 1:] * self.response[child[level], None]
            ).sum(2)
            self.gain[level] = by_voltage[:, 0].inverse()
            self.drawn[level] = by_voltage[:, 1:] * self.gain[level, None]
            self.response.add_at(parent[level], self.drawn[level])

    def _slope(self, forms: Floats, corridors: object) -> Range:
        """Of forms in `u`, by (w, P, Q)."""
        return (
            Range.exactly(forms[..., :3]) + Range.exactly(forms[..., 3:]) * self.l_slope[corridors]
        )

    def effects(self, targets: list[Target]) -> Range:
        """What each layout adds to each target's `form @ u`, [layout, target]."""
        corridors = self.boxes.corridors
        parent, child = corridors.ends.T
        own, each = np.array([target.corridor for target in targets]), np.arange(len(targets))
        slope = self._slope(np.array([target.form for target in targets]), own)
        # Adjoint weights on a node's voltage, on its subtree's demand, and on a corridor's drop.
        on_voltage = Range.exactly(np.zeros((len(self.response.middle), len(targets))))
        on_demand = Range.exactly(np.zeros((len(self.response.middle), len(targets), 2)))
        on_drop = Range.exactly(np.zeros((len(child), len(targets))))
        on_voltage[child[own], each] = slope[:, 0] + (slope[:, 1:] * self.response[child[own]]).sum(
            1
        )
        on_demand[child[own], each] = slope[:, 1:]
        for level in reversed(corridors.levels):
            on_drop[level] = -(on_voltage[child[level]] * self.gain[level, None])
            on_voltage.add_at(parent[level], -on_drop[level])
        for level in corridors.levels:
            upstream, transfer = on_demand[parent[level]], self.transfer[level, None, :, 1:]
            on_drop[level] += -(upstream * self.drawn[level, None]).sum(2)
            passed = (upstream[..., None] * transfer[:, :, 1:]).sum(2)
            on_demand[child[level]] += passed + on_drop[level, :, None] * transfer[:, :, 0]
        of = corridors.corridor
        difference = corridors.parent - corridors.parent[self.layouts[of]]
        box = self.boxes.low[..., [self.at]], self.boxes.high[..., [self.at]]
        change = Range.between(*span(difference, *box))
        return on_drop[of] * change[:, 0] + (on_demand[parent[of]] * change[:, None, 1:, 0]).sum(2)

    def define_cuts(self, program: Program, columns: Ints, targets: list[Target]) -> None:
        """A row for each target that no sound plan breaks, and that the solved plan does."""
        boxes, corridors = self.boxes, self.boxes.corridors
        effects = self.effects(targets)
        for target, least in zip(targets, (effects.middle - effects.radius).T, strict=True):
            excess = target.form @ self.state[target.corridor] - target.bound
            if not target.any_layout:  # another layout is bound by its box, not by this limit
                others = np.arange(*corridors.first[target.corridor : target.corridor + 2])
                others = others[others != self.layouts[target.corridor]]
                most = span(target.form[None], boxes.low[others], boxes.high[others])[1]
                least[others] -= most[:, 0, self.at] - target.bound
            least = least * boxes.alive
            if excess > 0 and np.isfinite(least).all():
                values, bound = _sparsified(least, -excess)
                scale = max(excess, 1e-3 * np.abs(values).max(initial=0))
                program.add(CUT, Terms.of(columns[None], values / scale), upper=bound / scale)


def _sparsified(values: Floats, bound: float) -> tuple[Floats, float]:
    """Drop the smallest coefficients of `values @ x <= bound`, at a hundredth of its depth."""
    order = np.argsort(np.abs(values))
    dropped = order[np.cumsum(np.abs(values[order])) < -bound / 100]
    kept = values.copy()
    kept[dropped] = 0
    return kept, bound - np.minimum(values[dropped], 0).sum()
