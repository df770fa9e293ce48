"""The branch-flow model of one snapshot on any topology, each layout with its own state.

Its linear rows are a relaxation. `define_exact` adds what makes it the AC equations.
"""

import networkx as nx
import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.model.boxes import Boxes, span
from pypsa_upgrade.model.nodes import Case
from pypsa_upgrade.model.program import Program
from pypsa_upgrade.model.terms import Terms

W, P, Q, L = range(4)
MANY_CORRIDORS = 20  # below it, a smaller model gains nothing


class Hull:
    def __init__(
        self,
        program: Program,
        boxes: Boxes,
        at: int,
        columns: Ints,
        cycles: sparse.csr_array,
        intact: "Hull | None",
        one: int | None,
    ) -> None:
        """Given `one`, a column fixed at 1, quiet corridors get a single state."""
        self.program, self.boxes, self.at, self.cycles = program, boxes, at, cycles
        self.corridors, self.nodes = boxes.corridors, boxes.nodes
        self.columns, self.alive = columns.copy(), boxes.alive.copy()
        self.low, self.high = boxes.low[..., at].copy(), boxes.high[..., at].copy()
        self.deviation = np.full((len(self.corridors.ends), 3), -1)  # of (w, P, Q) at the parent
        self._unlimited = np.zeros(len(columns), bool)
        if one is not None and len(self.corridors.ends) >= MANY_CORRIDORS and cycles.shape[0]:
            self._merge_quiet_corridors(one)
        self.on = Terms.of(np.where(self.alive, self.columns, -1))
        self.closed = self.alive & ~self.corridors.open
        self.w_low, self.w_high = boxes.w_low[:, at].copy(), boxes.w_high[:, at].copy()
        self.w = program.add_columns(self.w_low, np.maximum(self.w_high, self.w_low))
        self.square = Terms.of(self.w)
        self._shares: list[tuple[Ints, Terms]] = []
        self._define_states()
        self._define_voltages()
        self._define_secants()
        self._define_limits()
        self._define_angles()
        self._define_balance(intact)

    def form(self, forms: Floats, layouts: Ints | slice = slice(None)) -> Terms:
        """Forms in the states of these layouts."""
        return Terms.of(self.u[layouts], forms * self.scale[layouts])

    def per_corridor(self, terms: Terms) -> Terms:
        return terms.into(self.corridors.corridor, len(self.corridors.ends))

    def _merge_quiet_corridors(self, one: int) -> None:
        """Off every cycle, with known flows and far from its limits, a corridor keeps one layout.

        The others only add a deviation within its proven range. This leaves the solver a
        model little larger than the meshed core.
        """
        boxes, corridors, count = self.boxes, self.corridors, len(self.corridors.ends)
        box, of = (self.low[..., None], self.high[..., None]), corridors.corridor
        most = span(corridors.current, *(side[corridors.layout] for side in box))[1][..., 0]
        tight = (most > boxes.allowed[..., self.at] ** 2).any(axis=1) | boxes.apparent
        tight |= np.isfinite(corridors.grid.variants.angle[corridors.variant, 0])
        busy = self.alive & (corridors.open | (np.bincount(corridors.layout, tight, len(of)) > 0))
        low, high = boxes.hull(self.low, self.high)
        known = (high - low)[:, P] <= 0.1 * np.sqrt(high[:, L]) + 1e-3 * np.sqrt(
            high[:, L].max(initial=0)
        )
        quiet = (
            known & (np.bincount(of, busy, count) == 0) & (np.bincount(of, self.alive, count) > 1)
        )
        quiet[self.cycles.indices] = False
        at = np.flatnonzero(quiet)
        kept = np.minimum.reduceat(
            np.where(self.alive, np.arange(len(of)), len(of)), corridors.first[:-1]
        )
        change = span(corridors.parent - corridors.parent[kept[of]], *box)
        self.deviation[at] = self.program.add_columns(np.full((len(at), 3), -np.inf), np.inf)
        for part in range(3):
            for sign, side in zip((-1, 1), change, strict=True):
                total = self.per_corridor(Terms.of(self.columns, side[:, part, 0] * self.alive))
                rows = (Terms.of(self.deviation[:, part]) - total) * sign
                self.program.add("Corridor-deviation", rows[at], upper=0)
        self.alive[quiet[of]] = False
        self.alive[kept[at]], self.columns[kept[at]] = True, one
        self.low[kept[at]], self.high[kept[at]] = low[at], high[at]
        self._unlimited[kept[at]] = True

    def _define_states(self) -> None:
        """low * x <= u <= high * x, with power and current scaled to their ranges."""
        size = np.sqrt(np.maximum(self.high[:, L], 1e-12))
        self.scale = np.column_stack([np.ones_like(size), size, size, size**2])
        low, high = self.low / self.scale, self.high / self.scale
        used = np.column_stack([self.alive, *[self.closed] * 3])
        self.u = np.full(used.shape, -1)
        self.u[used] = self.program.add_columns(np.minimum(low, 0)[used], np.maximum(high, 0)[used])
        state, on = self.u[used], np.broadcast_to(self.columns[:, None], used.shape)[used]
        for side, sign in ((low[used], -1), (high[used], 1)):
            within = Terms.of(state, sign) - Terms.of(on, sign * side)
            self.program.add("Corridor-range", within[side != 0], upper=0)

    def _define_voltages(self) -> None:
        parent, child = self.corridors.ends.T
        is_open = np.flatnonzero(self.alive & self.corridors.open)
        node = parent[self.corridors.corridor[is_open]]
        loose = Terms.of(self.program.add_columns(0.0, self.w_high[node]))
        at_parent = self.form(self.corridors.parent[:, 0]) + loose.into(is_open, len(self.u))
        at_parent = self.per_corridor(at_parent) + Terms.of(self.deviation[:, W])
        for nodes, copies in (
            (parent, at_parent),
            (child, self.per_corridor(Terms.of(self.u[:, W]))),
        ):
            self.program.add("Corridor-voltage", copies - Terms.of(self.w[nodes]), 0, 0)
        self.program.add("Corridor-open", loose - self.on[is_open] * self.w_high[node], upper=0)
        self.program.add("Corridor-open", loose - self.on[is_open] * self.w_low[node], lower=0)

    def _define_secants(self) -> None:
        """w l = P^2 + Q^2 lies below the chords; without them, invented losses hide overvoltage."""
        low, high = self.low, self.high
        nearest = np.minimum(low[:, 1:3] ** 2, high[:, 1:3] ** 2).sum(axis=1)
        at = np.flatnonzero(self.closed & (nearest < 0.9 * high[:, W] * high[:, L]))
        low, high = low[at], high[at]
        for corner in (low, high):
            forms = np.column_stack([corner[:, L], -(low + high)[:, 1:3], corner[:, W]])
            offset = (low * high)[:, 1:3].sum(axis=1) - corner[:, W] * corner[:, L]
            self.program.add_scaled(
                "Corridor-secant", self.form(forms, at) + self.on[at] * offset, upper=0
            )

    def add_tangents(self, layouts: Ints, direction: Complexes) -> None:
        """l >= (P^2 + Q^2) / w, touching where (P + jQ) / w is `direction`."""
        forms = [
            abs(direction) ** 2,
            -2 * direction.real,
            -2 * direction.imag,
            np.ones(len(layouts)),
        ]
        self.program.add_scaled(
            "Corridor-tangent", self.form(np.column_stack(forms), layouts), lower=0
        )

    def _members(self, where: Bools | bool = True) -> tuple[Ints, Ints]:
        members = np.flatnonzero(where & self.corridors.closed & self.alive[self.corridors.layout])
        return members, self.corridors.layout[members]

    def _add_limit(self, name: str, forms: Floats, layouts: Ints, bound: Floats) -> None:
        most = span(forms[:, None], self.low[layouts, :, None], self.high[layouts, :, None])[1]
        at = np.flatnonzero(
            (most[:, 0, 0] > bound + 1e-9 * np.abs(bound)) & ~self._unlimited[layouts]
        )
        rows = self.form(forms[at], layouts[at]) - self.on[layouts[at]] * bound[at]
        self.program.add_scaled(name, rows, upper=0)

    def _define_limits(self) -> None:
        corridors, grid = self.corridors, self.nodes.grid
        members, layouts = self._members()
        variants = corridors.variant[members]
        lowest = self.w_low[grid.ends[grid.variants.branch[variants]]]
        with np.errstate(divide="ignore"):
            per_current = np.where(self.boxes.apparent[members, None], lowest, 1)
            bound = self.boxes.allowed[members, :, self.at] ** 2 / per_current
        for end in (0, 1):
            self._add_limit(
                "Corridor-current", corridors.current[members, end], layouts, bound[:, end]
            )
        members, layouts = self._members(np.isfinite(grid.variants.angle[corridors.variant, 0]))
        for forms in corridors.angle_forms(members, self.nodes.margin).transpose(1, 0, 2):
            self._add_limit("Corridor-angle_limit", forms, layouts, np.zeros(len(forms)))

    def _define_angles(self) -> None:
        """The angle across a corridor is its layout's own shift plus atan(t), with t c = s.

        Here c + js is the product of the end voltages less that shift. McCormick's four
        planes enclose the product, and atan(t) stays within a known distance of t.
        """
        corridors, program = self.corridors, self.program
        ratio, impedance = corridors.parent_voltage.T
        shift = np.angle(ratio)
        turned = corridors.cross * np.exp(-1j * shift)[:, None]
        box = self.low[..., None], self.high[..., None]
        (c_low, s_low), (c_high, s_high) = (
            side[..., 0].T for side in span(np.stack([turned.real, turned.imag], axis=1), *box)
        )
        parent, child = corridors.ends[corridors.corridor].T
        with np.errstate(all="ignore"):
            largest = np.maximum(abs(ratio) ** 2 * self.low[:, W], self.w_low[parent])
            sine = abs(impedance) * np.sqrt(self.high[:, L] / largest)
            c_low = np.fmax(c_low, np.sqrt(self.w_low[parent] * self.low[:, W] * (1 - sine**2)))
            c_high = np.minimum(c_high, np.sqrt(self.w_high[parent] * self.high[:, W]))
            widest = np.tan(np.arcsin(sine))
            t_low = np.fmax(np.minimum(s_low / c_low, s_low / c_high), -widest)
            t_high = np.fmin(np.maximum(s_high / c_low, s_high / c_high), widest)
        count = len(corridors.ends)

        def extreme(values: Floats, pick: np.ufunc, empty: float) -> Floats:
            return pick.reduceat(np.where(self.closed, values, empty), corridors.first[:-1])

        if not self.cycles.shape[0]:
            return
        known = np.bincount(corridors.corridor, self.closed & ~(c_low > 0), count) == 0
        known &= np.bincount(corridors.corridor, self.closed, count) > 0
        c_low, t_low = (np.where(known, extreme(v, np.minimum, np.inf), 0) for v in (c_low, t_low))
        c_high, t_high = (
            np.where(known, extreme(v, np.maximum, -np.inf), 0) for v in (c_high, t_high)
        )
        # Shifts are counted from each corridor's first, so that whole turns cancel beforehand.
        base = extreme(shift, np.maximum, -np.pi)
        offset = np.angle(np.exp(1j * (shift - base[corridors.corridor]))) * self.closed
        at_slack = np.angle(self.nodes.grid.v_set[self.boxes.rows[self.at]]) * self.nodes.slack
        gap = self.cycles @ (at_slack[corridors.ends] @ [1, -1] - base)
        gap = np.angle(np.exp(1j * gap))
        reach = np.maximum(-t_low, t_high) + extreme(abs(offset), np.maximum, 0)
        widest = abs(self.cycles) @ reach + abs(gap)
        # A cycle that could wind a whole turn says nothing linear.
        used = np.flatnonzero((abs(self.cycles) @ ~known == 0) & (widest < 2 * np.pi))
        cycles = self.cycles[used].tocoo()
        at = np.unique(cycles.col)
        closed = self.per_corridor(self.on * self.closed)
        size = np.maximum(reach, 1e-9)
        t = np.full(count, -1)
        t[at] = program.add_columns(
            (np.minimum(t_low, 0) / size)[at], (np.maximum(t_high, 0) / size)[at]
        )
        tangent = Terms.of(t, size)
        c, s = (self.per_corridor(self.form(part)) for part in (turned.real, turned.imag))
        for c_side, t_side, sign in (
            (c_low, t_low, 1),
            (c_high, t_high, 1),
            (c_low, t_high, -1),
            (c_high, t_low, -1),
        ):
            plane = s - tangent * c_side - c * t_side + closed * (c_side * t_side)
            program.add("Corridor-angle", (plane * (sign / size))[at], lower=0)
        # atan(t) = slope * t, give or take `error`
        steepest = np.maximum(np.maximum(-t_low, t_high), 1e-9)
        slope = np.arctan(steepest) / steepest
        turning = np.sqrt(np.maximum(1 / slope - 1, 0))
        error = abs(np.arctan(turning) - slope * turning)
        angle = tangent * slope + self.per_corridor(self.on * offset)
        around = (angle[cycles.col] * cycles.data).into(cycles.row, len(used))
        opened = self.per_corridor(self.on * corridors.open)[cycles.col].into(cycles.row, len(used))
        play = abs(cycles) @ error
        program.add_scaled("Cycle-angle", around - opened * widest[used], upper=gap[used] + play)
        program.add_scaled("Cycle-angle", around + opened * widest[used], lower=gap[used] - play)

    def _define_balance(self, intact: "Hull | None") -> None:
        corridors, size = self.corridors, self.nodes.grid.n_nodes
        parent, child = corridors.ends[corridors.corridor].T
        drawn = self.form(corridors.parent[:, 1] + 1j * corridors.parent[:, 2]).into(parent, size)
        drawn -= self.form(np.array([0, 1, 1j, 0])).into(child, size)
        drawn += Terms.of(self.deviation[:, 1:], [1, 1j]).into(corridors.ends[:, 0], size)
        case = Case(
            row=int(self.boxes.rows[self.at]),
            square=self.square,
            drawn=drawn,
            intact_square=intact.square if intact else None,
            closed=self._closed_branches,
            columns=lambda name, at, low, high, whole: self.program.add_columns(low, high, whole),
            rows=lambda name, at, *row: self.program.add_scaled(f"Bus-{name}", *row),
        )
        self.nodes.define_balance(case)

    def _per_branch(self, terms: Terms, members: Ints) -> Terms:
        grid = self.nodes.grid
        return terms.into(grid.variants.branch[self.corridors.variant[members]], len(grid.branches))

    def _closed_branches(self) -> tuple[Terms, Floats]:
        members, layouts = self._members()
        return self._per_branch(self.on[layouts], members), np.zeros(len(self.nodes.grid.branches))

    def branch_power(self, end: int) -> Terms:
        """The complex power that each branch draws at one end."""
        members, layouts = self._members()
        return self._per_branch(self.form(self.corridors.power[members, end], layouts), members)

    def states(self, solution: Floats) -> Floats:
        return np.where(self.u >= 0, solution[self.u], 0) * self.scale

    def separate(self, solution: Floats, depth: float) -> int:
        """Cut a point off the convex side of the model where it is `depth` outside; the count."""
        u = self.states(solution)
        w, power = np.maximum(u[:, W], 1e-9), u[:, P] + 1j * u[:, Q]
        short = (abs(power) ** 2 / w - u[:, L]) / self.scale[:, L]
        layouts = np.flatnonzero(self.closed & (short > depth) & (w > 1e-6))
        self.add_tangents(layouts, power[layouts] / w[layouts])
        count = len(layouts)
        members, layouts = self._members(self.boxes.apparent)
        for end in (0, 1):
            forms, allowed = (
                self.corridors.power[members, end],
                self.boxes.allowed[members, end, self.at],
            )
            flow = (forms * u[layouts]).sum(axis=1)
            at = np.flatnonzero(abs(flow) / allowed > solution[self.columns[layouts]] + depth)
            turned = forms[at] * np.exp(-1j * np.angle(flow[at]))[:, None]
            self._add_limit("Corridor-power", turned.real, layouts[at], allowed[at])
            count += len(at)
        return count

    def touch(self, layouts: Ints, voltage: Complexes) -> None:
        """Tangents at a solved power flow."""
        u = self.corridors.state(layouts, voltage)
        at = np.flatnonzero(self.closed[layouts] & (u[:, W] > 0))
        self.add_tangents(layouts[at], (u[at, P] + 1j * u[at, Q]) / u[at, W])

    def define_cones(self, lower: float) -> None:
        """lower <= P^2 + Q^2 - w l <= 0"""
        u = self.u[self.closed]
        cone = Terms.of(u[:, 1:3], times=u[:, 1:3]) - Terms.of(u[:, W], times=u[:, L])
        self.program.add("Corridor-cone", cone, lower, 0)

    def define_exact(self) -> None:
        """The cone as an equation, and rectangular voltages wherever corridors close a cycle."""
        program, corridors = self.program, self.corridors
        self.define_cones(lower=0)
        members, layouts = self._members(self.boxes.apparent)
        for end in (0, 1):
            allowed = self.boxes.allowed[members, end, self.at]
            at = np.flatnonzero(np.isfinite(allowed))
            share = self.form(corridors.power[members[at], end] / allowed[at, None], layouts[at])
            parts = program.add_columns(np.full((len(at), 2), -1.0), 1.0)
            program.add(
                "Corridor-share",
                Terms.stack(share.real, share.imag) - Terms.of(parts.T.ravel()),
                0,
                0,
            )
            self._shares.append((parts, share))
            program.add("Corridor-apparent", Terms.of(parts, times=parts), upper=1)
        self._define_exact_angles()

    def _define_exact_angles(self) -> None:
        program, corridors, nodes = self.program, self.corridors, self.nodes
        meshed = np.unique(self.cycles.indices)
        at = np.unique(corridors.ends[meshed])
        reach = np.sqrt(self.w_high[at])[:, None] * [1, 1]
        v = np.full((nodes.grid.n_nodes, 2), -1)
        v[at] = program.add_columns(-reach, reach)
        program.add("Bus-square", Terms.of(v[at], times=v[at]) - Terms.of(self.w[at]), 0, 0)
        parent, child = corridors.ends[meshed].T
        cross = self.per_corridor(self.form(corridors.cross))[meshed]
        cross -= cross_product(v[parent], v[child])
        program.add("Corridor-cross", Terms.stack(cross.real, cross.imag), 0, 0)
        # A mesh behind a single feeder may be turned as a whole, so one node fixes its angle.
        in_mesh = np.isin(
            np.arange(len(nodes.grid.branches)), [corridors.branches[k][0] for k in meshed]
        )
        island, _ = nodes.grid.islands(in_mesh)
        first = at[np.unique(island[at], return_index=True)[1]]
        slacks = at[nodes.slack[at]]
        held = np.concatenate([slacks, first[~np.isin(island[first], island[slacks])]])
        turn = np.exp(-1j * np.angle(nodes.grid.v_set[self.boxes.rows[self.at], held]))
        self._v, self._held = v, dict(zip(held.tolist(), 1 / turn, strict=True))
        turned = Terms.of(v[held], turn[:, None] * [1, 1j])
        program.add("Bus-reference", turned.imag, 0, 0)
        program.add("Bus-reference", turned.real, lower=np.sqrt(self.w_low[held]))

    def complete(self, point: Floats) -> None:
        """Fill in the columns of `define_exact` from a point of the relaxation."""
        for parts, share in self._shares:
            point[parts] = np.column_stack([share.real.at(point), share.imag.at(point)])
        cross = self.per_corridor(self.form(self.corridors.cross))
        turn = np.exp(1j * np.arctan2(cross.imag.at(point), cross.real.at(point)))
        direction, graph = dict(self._held), nx.Graph()
        for k in np.unique(self.cycles.indices).tolist():
            graph.add_edge(*self.corridors.ends[k].tolist(), corridor=k)
        for root in self._held:
            for start, end in nx.bfs_edges(graph, root):
                k = graph.edges[start, end]["corridor"]
                forward = self.corridors.ends[k, 0] == start
                direction.setdefault(end, direction[start] * turn[k] ** (-1 if forward else 1))
        at = list(direction)
        voltage = np.sqrt(abs(point[self.w[at]])) * np.array(list(direction.values()))
        point[self._v[at]] = np.column_stack([voltage.real, voltage.imag])


def cross_product(first: Ints, second: Ints) -> Terms:
    """V conj(V') for voltages given as columns [..., (real, imaginary)]."""
    return Terms.of(first[:, [0, 1, 1, 0]], [1, 1, 1j, -1j], times=second[:, [0, 1, 0, 1]])
