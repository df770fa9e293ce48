"""One snapshot of a radial grid with fixed injections. It needs no flow variables at all."""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.limits import ANGLE, LOADING, SIDES, VOLTAGE, bus_of
from pypsa_upgrade.physics.references import LOWER, UPPER
from pypsa_upgrade.physics.study import Breach
from pypsa_upgrade.problem.references import tangent
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes, span
from pypsa_upgrade.relaxations.radial.offsets import OffsetRows
from pypsa_upgrade.relaxations.radial.responses import are_functions
from pypsa_upgrade.relaxations.radial.slopes import Effect, Slopes
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

CUT = "Upgrade-cut"
NO_TERMS = Terms.of(np.array([-1]))
PERCENT = 100  # voltage rows are scaled up, clear of the solvers' tolerances
CUT_TERMS = 40_000  # layouts times cuts of each kind, at one time
MOST_CUTS, TRUNK_CUTS = 16, 48  # at one plan; more slow the solver down more than they help
TRUNK_NODES = 30  # behind a corridor that is worth a cut of its own
DRIFT = 5e-4  # in squared voltage, that the chain may gather between two such cuts


class Target(NamedTuple):
    """`form @ u + headroom / PERCENT <= bound` on one corridor.

    `on_nodes` adds multiples of how much the squared voltages differ from the solved plan's.
    """

    corridor: int
    form: Floats
    bound: float
    precision: float  # that the cut may lose for being sparse
    any_layout: bool  # or else it is the limit of the layout now built
    headroom: int = -1
    on_nodes: Floats | float = 0.0


def is_radial(boxes: Boxes) -> bool:
    nodes, corridors = boxes.nodes, boxes.corridors
    offsets = filter(None, map(nodes.offsets, boxes.rows.tolist()))
    return bool(
        corridors.is_tree
        and nodes.problem.dispatch is None
        and not (nodes.maybe_slack | (nodes.controlled & ~nodes.slack)).any()
        and nodes.grid.slack_share is None
        and not (corridors.open & boxes.alive).any()
        and not corridors.loose.any()
        and all(
            t.law.sensor == corridors.ends[corridors.corridor[at], 1]
            for at, t in corridors.tappings.items()
        )
        and not nodes.retuned.any()
        and all(map(are_functions, filter(None, map(nodes.states, boxes.rows.tolist()))))
        and all(np.isnan(own.edge).all() for own in offsets)
        and (boxes.w_low[nodes.reachable] > 0).all()
    )


class Radial:
    """With `estimate`, the boxes are single points and the rows only steer a heuristic."""

    def __init__(
        self, program: Program, boxes: Boxes, at: int, columns: Ints, estimate: bool = False
    ) -> None:
        self.estimate = estimate
        self.program, self.boxes, self.at, self.columns = program, boxes, at, columns
        self.corridors = boxes.corridors
        # The parent's squared voltage less the child's.
        self.drop = self.corridors.parent[:, 0] - [1, 0, 0, 0]
        box = boxes.low[..., [at]], boxes.high[..., [at]]
        least, most = (side[:, 0, 0] for side in span(self.drop[:, None], *box))
        low, high = (side[:, 0] ** 2 for side in boxes.nodes.band(boxes.rows[[at]]))
        self.limit, self.best_drop = {UPPER: high, LOWER: low}, {UPPER: most, LOWER: least}
        worst_drop = dict(zip((UPPER, LOWER), boxes.hull(least, most), strict=True))
        offsets, squares = boxes.nodes.offsets(boxes.rows[at]), (boxes.w_low, boxes.w_high)
        rows = offsets and OffsetRows(
            offsets, self.corridors, worst_drop, [w[:, at] for w in squares]
        )
        self.headroom = {
            side: self._define_chain(side, worst_drop[side], rows.read_from(side) if rows else [])
            for side in self.limit
        }
        if rows:
            terms, bound = rows.in_headrooms(self.limit, self.headroom, PERCENT)
            program.add("Bus-voltage_offset", terms, upper=bound)
        self.losses = boxes.nodes.problem.losses
        self._bound_losses(boxes.least_losses()[:, at], self._iron @ boxes.w_low[:, at])

    @property
    def _iron(self) -> Floats:
        """The losses at each node, for a unit of its squared voltage."""
        grid = self.corridors.grid
        return grid.shunt[self.boxes.rows[self.at]].real * grid.is_star

    @property
    def _loss_column(self) -> Ints | None:
        grid, row = self.corridors.grid, self.boxes.rows[self.at]
        return self.losses.column_of(grid, row) if self.losses else None

    def _bound_losses(self, by_layout: Floats, constant: float, more: Terms = NO_TERMS) -> None:
        if self.losses and (column := self._loss_column) is not None:
            least = (Terms.of(self.columns[None], by_layout) + more) * (1 / self.losses.unit)
            self.program.add(CUT, least - Terms.of(column), upper=-constant / self.losses.unit)

    def _cut_losses(self, slopes: Slopes, voltage: Complexes) -> None:
        """They change with the states, as any form does, and with each layout's own form."""
        boxes, layouts, lost = self.boxes, slopes.layouts, self.corridors.lost
        every, iron = np.arange(len(layouts)), self._iron
        [effect] = slopes.effects(every, lost[layouts], iron[:, None], summed=True)
        change = (lost - lost[layouts[self.corridors.corridor]])[:, None]
        own = span(change, boxes.low[..., [self.at]], boxes.high[..., [self.at]])[0][:, 0, 0]
        now = (lost[layouts] * slopes.state).sum() + iron @ abs(voltage) ** 2 + effect.constant
        if np.isfinite(effect.of_layouts).all() and np.isfinite(now):
            self._bound_losses((effect.of_layouts + own) * boxes.alive, now, effect.of_candidates)

    def _define_chain(self, side: int, worst_drop: Floats, wanted: Ints | list[int]) -> Ints:
        """The headroom to a voltage limit gains no more along a corridor than its best drop allows.

        Only paths to a node that could cross the limit, or is `wanted`, get columns and rows.
        """
        corridors, limit = self.corridors, self.limit[side]
        parent, child = corridors.ends.T
        reach = limit.copy()
        for level in corridors.levels:
            reach[child[level]] = reach[parent[level]] - worst_drop[level]
        at_risk = side * (reach - limit) > 0
        at_risk[wanted] = True
        for level in reversed(corridors.levels):
            np.logical_or.at(at_risk, parent[level], at_risk[child[level]])
        used = np.flatnonzero(at_risk[child])
        headroom = np.full(len(limit), -1)
        headroom[child[used]] = self.program.add_columns(np.zeros(len(used)), np.inf)
        gain = Terms.of(self.columns, side * self.best_drop[side] * self.boxes.alive * PERCENT)
        step = Terms.of(headroom[child]) - Terms.of(headroom[parent])
        step -= gain.into(corridors.corridor, len(child))
        widening = side * (limit[child] - limit[parent]) * PERCENT
        self.program.add("Bus-voltage_chain", step[used], upper=widening[used])
        if corridors.tappings and not self.estimate:
            self._define_bands(side, headroom)
        return headroom

    def _define_bands(self, side: int, headroom: Ints) -> None:
        """A tap at rest holds its busbar in its band, and so in its layout's box."""
        corridors, boxes = self.corridors, self.boxes
        child, edge = corridors.ends[:, 1], (boxes.low if side == UPPER else boxes.high)[:, 0]
        most = side * (self.limit[side][child[corridors.corridor]] - edge[:, self.at]) * boxes.alive
        total = Terms.of(self.columns, most * PERCENT).into(corridors.corridor, len(child))
        tapped = np.unique(corridors.corridor[list(corridors.tappings)])
        rows = (Terms.of(headroom[child]) - total)[tapped[headroom[child[tapped]] >= 0]]
        self.program.add("Tap-band", rows, upper=1e-6)

    def cut(self, built: Bools, layouts: Ints, voltage: Complexes, breaches: list[Breach]) -> None:
        """Rows that no sound plan breaks, and that are exact at this solved plan."""
        slopes = Slopes(self.boxes, self.at, built, layouts, voltage)
        if self._loss_column is not None and len(layouts):
            self._cut_losses(slopes, voltage)
        most = int(np.clip(CUT_TERMS // len(self.columns), 2, MOST_CUTS))
        distinct = self._distinct(breaches, most)
        broken = [(b.kind, b.element, b.value > b.bound) for b in distinct if b.kind not in SIDES]
        broken += [(LOADING, branch, True) for branch in self._nearly_full(layouts, slopes.state)]
        limits = [self._limit(*limit, layouts, slopes.state) for limit in dict.fromkeys(broken)]
        limits += [self._offset(b, abs(voltage)) for b in distinct if b.kind in SIDES]
        targets = [target for target in limits if target is not None]
        targets += [t for side in self.headroom for t in self._trunk(side, layouts, slopes.state)]
        targets += self._out_of_band(layouts, slopes.state)
        if not targets:
            return
        own, forms = (np.array(part) for part in list(zip(*targets, strict=True))[:2])
        on_nodes = np.column_stack([np.broadcast_to(t.on_nodes, len(voltage)) for t in targets])
        effects = slopes.effects(own, forms, on_nodes)
        for target, effect in zip(targets, effects, strict=True):
            if np.isfinite(effect.of_layouts).all() and np.isfinite(effect.constant):
                self._add_cut(target, effect, layouts, slopes.state)

    def _add_cut(self, target: Target, effect: Effect, layouts: Ints, state: Floats) -> None:
        boxes, least = self.boxes, effect.of_layouts
        if not target.any_layout:  # another layout is bound by its box, not by this limit
            others = np.arange(*self.corridors.first[target.corridor : target.corridor + 2])
            others = others[others != layouts[target.corridor]]
            most = span(target.form[None], boxes.low[others], boxes.high[others])[1]
            least[others] -= most[:, 0, self.at] - target.bound
        values, lost = self._sparsified(least * boxes.alive, target.precision)
        scale = (
            max(100 * target.precision, 1e-3 * np.abs(values).max())
            if target.headroom < 0
            else 1 / PERCENT
        )
        terms = Terms.of(self.columns[None], values / scale) + Terms.of(np.array([target.headroom]))
        bound = target.bound - target.form @ state[target.corridor] + lost - effect.constant
        self.program.add(CUT, terms + effect.of_candidates * (1 / scale), upper=bound / scale)

    def _sparsified(self, values: Floats, precision: float) -> tuple[Floats, float]:
        """Without the corridors that matter least; and the most that those could have helped."""
        starts = self.corridors.first[:-1]
        size = np.maximum.reduceat(np.abs(values), starts)
        order = np.argsort(size, kind="stable")
        dropped = np.zeros(len(size), bool)
        dropped[order[np.cumsum(size[order]) < precision]] = True
        lost = -np.minimum.reduceat(np.minimum(values, 0), starts)[dropped].sum()
        return values * ~dropped[self.corridors.corridor], float(lost)

    def _distinct(self, breaches: list[Breach], most: int) -> list[Breach]:
        """The worst breaches, less those at a bus whose neighbour is worse off."""
        grid, ends, peaks = self.corridors.grid, self.corridors.ends, []
        for kind in (VOLTAGE, *SIDES):
            own = [breach for breach in breaches if breach.kind == kind]
            at = grid.node_of[[bus_of(grid, kind, breach.element) for breach in own]]
            excess = np.zeros(grid.n_nodes)
            np.maximum.at(excess, at, [breach.excess for breach in own])
            nearby = excess.copy()
            np.maximum.at(nearby, ends, excess[ends[:, ::-1]])
            peaks += [b for b, node in zip(own, at, strict=True) if b.excess >= nearby[node]][:most]
        overloads = [breach for breach in breaches if breach.kind in (LOADING, ANGLE)]
        return peaks + overloads[:MOST_CUTS]

    def _offset(self, breach: Breach, magnitude: Floats) -> Target | None:
        """The tangent to a broken drop or rise. Its bound is what is left at the solved plan."""
        grid, side = self.corridors.grid, SIDES[breach.kind]
        band, at = grid.relative_band, breach.element
        assert band
        node, reference = grid.node_of[[band.bus[at], band.reference[at]]]
        most = breach.bound + self.boxes.nodes.margin
        if not len(self.corridors.ends) or breach.bound > band.most[side][breach.row, at]:
            return None
        slope, bound = tangent(side, most, magnitude[reference])
        on_nodes = np.zeros(grid.n_nodes)
        on_nodes[[node, reference]] = side, -side - slope
        left = float(bound - on_nodes @ magnitude**2)
        return Target(0, np.zeros(4), left, max(abs(left) / 100, 1e-12), True, on_nodes=on_nodes)

    def _limit(
        self, kind: str, element: int, above: bool, layouts: Ints, state: Floats
    ) -> Target | None:
        boxes, corridors, grid = self.boxes, self.corridors, self.corridors.grid
        if kind == VOLTAGE:
            feeding = np.flatnonzero(corridors.ends[:, 1] == grid.node_of[element])
            if not len(feeding):
                return None
            corridor, side = feeding[0], UPPER if above else LOWER
            forms = np.array([[side, 0, 0, 0.0]])
            bounds = side * self.limit[side][corridors.ends[feeding, 1]]
        else:
            of_branch = np.flatnonzero(grid.variants.branch[corridors.variant] == element)
            member = of_branch[np.isin(corridors.layout[of_branch], layouts)][0]
            corridor = corridors.corridor[corridors.layout[member]]
            bounds = boxes.allowed[member, :, self.at]
            if kind == ANGLE:
                forms = corridors.angle_forms(np.array([member]), boxes.nodes.margin)[0]
                bounds = np.zeros(2)
            elif boxes.apparent[member]:  # the tangent to the circle, where it is crossed
                turn = np.exp(-1j * np.angle(corridors.power[member] @ state[corridor]))
                forms = (corridors.power[member] * turn[:, None]).real
            else:
                forms, bounds = corridors.current[member], bounds**2
        excess = forms @ state[corridor] - bounds
        worst = np.argmax(excess)
        precision = max(abs(excess[worst]) / 100, 1e-12)
        return Target(corridor, forms[worst], bounds[worst], precision, kind == VOLTAGE)

    def _out_of_band(self, layouts: Ints, state: Floats) -> list[Target]:
        """Busbars at a voltage at which their tap does not rest in this position."""
        targets = []
        for at in np.intersect1d(layouts, list(self.corridors.tappings)).astype(int).tolist():
            corridor = self.corridors.corridor[at]
            for side, edge in ((UPPER, self.boxes.high), (LOWER, self.boxes.low)):
                bound = side * edge[at, 0, self.at]
                if self.boxes.alive[at] and (excess := side * state[corridor, 0] - bound) > 1e-7:
                    form = np.array([side, 0, 0, 0.0])
                    targets.append(Target(corridor, form, bound, excess / 100, False))
        return targets

    def _trunk(self, side: int, layouts: Ints, state: Floats) -> list[Target]:
        """Nodes that feed many others, where the chain has drifted from the solved plan.

        One cut on the headroom there serves every limit behind it.
        """
        corridors, headroom = self.corridors, self.headroom[side]
        parent, child = corridors.ends.T
        behind = corridors.behind(headroom >= 0)
        error = side * (self.best_drop[side][layouts] - (self.drop[layouts] * state).sum(axis=1))
        picked = np.flatnonzero(self.boxes.nodes.slack[parent] & (behind >= TRUNK_NODES))
        drift = 0.0 if self.estimate else DRIFT
        while drift > 0:
            gathered, cut = np.zeros(len(headroom)), np.zeros(len(child), bool)
            for level in corridors.levels:
                total = gathered[parent[level]] + error[level]
                cut[level] = (total > drift) & (behind[level] >= TRUNK_NODES)
                gathered[child[level]] = total * ~cut[level]
            picked = np.flatnonzero(cut)
            drift = 1.3 * drift if len(picked) > TRUNK_CUTS else 0
        form, limit = np.array([side, 0, 0, 0.0]), side * self.limit[side]
        return [
            Target(k, form, limit[child[k]], DRIFT / 5, True, headroom[child[k]])
            for k in picked.tolist()
        ]

    def _nearly_full(self, layouts: Ints, state: Floats) -> list[int]:
        """Branches that feed many nodes and are so near their limit that losses decide."""
        corridors, boxes = self.corridors, self.boxes
        behind = corridors.behind(boxes.nodes.reachable)[corridors.corridor[corridors.layout]]
        members = np.flatnonzero(np.isin(corridors.layout, layouts) & (behind >= 10 * TRUNK_NODES))
        own = state[corridors.corridor[corridors.layout[members]], :, None]
        share = (corridors.current[members] @ own)[..., 0] / boxes.allowed[members, :, self.at] ** 2
        members = members[abs(share.max(axis=1) - 1) < 0.08]
        _, first = np.unique(corridors.layout[members], return_index=True)
        return corridors.grid.variants.branch[corridors.variant[members[first]]].tolist()
