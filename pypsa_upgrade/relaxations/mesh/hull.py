"""The branch-flow model of one snapshot on any topology, each layout with its own state.

Its rows are linear, and a relaxation. `define_equations` adds what makes it exact.
"""

import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.problem.nodes import Case
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes, span
from pypsa_upgrade.relaxations.taps.positions import define_bands
from pypsa_upgrade.solvers.conic import Cones
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

W, P, Q, L = range(4)
# Every derived inequality is widened by this, in the units of its scaled row. A box as thin
# as a solver's tolerance is rounded to a point in presolve, and the power flow falls outside it.
WIDENING = 2e-5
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
        self.layout_columns, self.intact = columns, intact
        self.ratios = np.zeros((0, 2), int)  # of the regulators, once it has the exact equations
        self.columns, self.alive = columns.copy(), boxes.alive.copy()
        self._widen_boxes()
        self.deviation = np.full((len(self.corridors.ends), 3), -1)  # of (w, P, Q) at the parent
        self._unlimited = np.zeros(len(columns), bool)
        if one is not None and len(self.corridors.ends) >= MANY_CORRIDORS and cycles.shape[0]:
            self._merge_quiet_corridors(one)
        self.on = Terms.of(np.where(self.alive, self.columns, -1))
        self.closed = self.alive & ~self.corridors.open
        self.w = program.add_columns(self.w_low, np.maximum(self.w_high, self.w_low))
        self.square = Terms.of(self.w)
        self._define_states()
        self._define_voltages()
        self._define_secants()
        self._define_limits()
        self._define_balance(intact)
        if self.corridors.tappings:
            define_bands(program, boxes, columns, self.square, WIDENING)

    def form(self, forms: Floats, layouts: Ints | slice = slice(None)) -> Terms:
        """Forms in the states of these layouts."""
        return Terms.of(self.u[layouts], forms * self.scale[layouts])

    def per_corridor(self, terms: Terms) -> Terms:
        return terms.into(self.corridors.corridor, len(self.corridors.ends))

    def _widen_boxes(self) -> None:
        """By `WIDENING`, but not past a voltage limit or set point."""
        boxes, at, row = self.boxes, self.at, self.boxes.rows[[self.at]]
        floor, ceiling = (side[:, 0] ** 2 for side in self.nodes.voltage_range(row))
        self.w_low = np.maximum(boxes.w_low[:, at] - WIDENING, floor)
        self.w_high = np.minimum(boxes.w_high[:, at] + WIDENING, ceiling)
        idle = max(1e-3 * np.abs(self.nodes.grid.power[row]).max(initial=0), 1e-6)
        size = np.maximum(np.sqrt(np.abs(boxes.high[:, L, at])), idle) * ~self.corridors.open
        margin = WIDENING * np.column_stack([np.ones_like(size), size, size, size**2])
        self.low, self.high = boxes.low[..., at] - margin, boxes.high[..., at] + margin
        child = self.corridors.ends[self.corridors.corridor, 1]
        least, most = self.corridors.ratio_range[:, 1].T
        for side in (self.low, self.high):
            side[:, W] = np.clip(side[:, W], self.w_low[child] / most, self.w_high[child] / least)
        self.low[:, L] = np.maximum(self.low[:, L], 0)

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
        quiet[self.cycles.indices] = quiet[of[list(corridors.tappings)]] = False
        at = np.flatnonzero(quiet := quiet & ~corridors.regulated)
        kept = np.minimum.reduceat(
            np.where(self.alive, np.arange(len(of)), len(of)), corridors.first[:-1]
        )
        change = span(corridors.parent - corridors.parent[kept[of]], *box)
        self.deviation[at] = self.program.add_columns(np.full((len(at), 3), -np.inf), np.inf)
        for part in range(3):
            for sign, side in zip((-1, 1), change, strict=True):
                total = self.per_corridor(Terms.of(self.columns, side[:, part, 0] * self.alive))
                rows = (Terms.of(self.deviation[:, part]) - total) * sign
                self.program.add("Corridor-deviation", rows[at], upper=WIDENING / 10)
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
        fixed, loose_taps = (np.flatnonzero(self.corridors.loose == k) for k in (False, True))
        for end, (nodes, copies) in enumerate(
            ((parent, at_parent), (child, Terms.of(self.u[:, W])))
        ):
            node_side = Terms.of(self.w[nodes]) - Terms.of(self.deviation[:, W], 1 - end)
            self.program.add(
                "Corridor-voltage", (self.per_corridor(copies) - node_side)[fixed], 0, 0
            )
            for sign, ratio_range in zip(
                (1, -1), self.corridors.ratio_range[:, end].T, strict=True
            ):
                error = (self.per_corridor(copies * ratio_range) - node_side) * sign
                self.program.add("Corridor-ratio", error[loose_taps], upper=0)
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
                "Corridor-secant",
                self.form(forms, at) + self.on[at] * (offset - WIDENING * high[:, L]),
                upper=0,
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

    def surround(self) -> None:
        """Tangents at the middle of each box and halfway to its edges."""
        at = np.flatnonzero(self.closed & (self.high[:, W] > 0))
        middle, half = (self.high + self.low)[at] / 2, (self.high - self.low)[at] / 2
        for p, q in ((0, 0), (-0.7, 0), (0.7, 0), (0, -0.7), (0, 0.7)):
            wide = np.hypot(p * half[:, P], q * half[:, Q]) >= 0.1 * self.scale[at, P] * bool(
                p or q
            )
            power = middle[:, P] + p * half[:, P] + 1j * (middle[:, Q] + q * half[:, Q])
            self.add_tangents(at[wide], (power / middle[:, W])[wide])

    def members(self, where: Bools | bool = True) -> tuple[Ints, Ints]:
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
        members, layouts = self.members()
        variants = corridors.variant[members]
        lowest = self.w_low[grid.ends[grid.variants.branch[variants]]]
        lowest = lowest / corridors.ratio_range[layouts].max(axis=(1, 2), initial=1)[:, None]
        with np.errstate(divide="ignore"):
            per_current = np.where(self.boxes.apparent[members, None], lowest, 1)
            bound = self.boxes.allowed[members, :, self.at] ** 2 / per_current
        for end in (0, 1):
            self._add_limit(
                "Corridor-current", corridors.current[members, end], layouts, bound[:, end]
            )
        shifted = corridors.shift_range[corridors.layout].any(axis=1)  # the limit is on the buses
        limited = np.isfinite(grid.variants.angle[corridors.variant, 0])
        members, layouts = self.members(limited & ~shifted)
        for forms in corridors.angle_forms(members, self.nodes.margin).transpose(1, 0, 2):
            self._add_limit("Corridor-angle_limit", forms, layouts, np.zeros(len(forms)))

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
            lost=self._lost,
            intact_square=intact.square if intact else None,
            closed=self._closed_branches,
            columns=lambda name, at, low, high, whole: self.program.add_columns(low, high, whole),
            rows=lambda name, at, *row: self.program.add_scaled(f"Bus-{name}", *row),
            magnitudes=(np.sqrt(self.w_low), np.sqrt(np.maximum(self.w_high, self.w_low))),
        )
        self.nodes.define_balance(case)

    def _lost(self) -> Terms:
        each = self.form(self.corridors.lost)
        return each.into(np.zeros(each.size, int), 1) + Terms.of(self.deviation[None, :, P])

    def _per_branch(self, terms: Terms, members: Ints) -> Terms:
        grid = self.nodes.grid
        return terms.into(grid.variants.branch[self.corridors.variant[members]], len(grid.branches))

    def _closed_branches(self) -> tuple[Terms, Floats]:
        members, layouts = self.members()
        return self._per_branch(self.on[layouts], members), np.zeros(len(self.nodes.grid.branches))

    def branch_power(self, end: int) -> Terms:
        """The complex power that each branch draws at one end."""
        members, layouts = self.members()
        return self._per_branch(self.form(self.corridors.power[members, end], layouts), members)

    def cones(self) -> list[Cones]:
        """P^2 + Q^2 <= w l for each layout, and the circles of apparent-power limits."""
        w, p, q, current = (Terms.of(column) for column in self.u[self.closed].T)
        families = [[w + current, w - current, p * 2, q * 2]]
        for end in (0, 1):
            allowed = self.boxes.allowed[:, end, self.at]
            members, layouts = self.members(self.boxes.apparent & np.isfinite(allowed))
            share = self.form(self.corridors.power[members, end] / allowed[members, None], layouts)
            families.append([self.on[layouts], share.real, share.imag])
        return families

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
        members, layouts = self.members(self.boxes.apparent)
        for end in (0, 1):
            forms = self.corridors.power[members, end]
            allowed = self.boxes.allowed[members, end, self.at]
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
