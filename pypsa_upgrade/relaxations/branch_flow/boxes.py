"""Proven ranges for every corridor's state, from interval sweeps up and down the grid."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.relaxations.branch_flow.corridors import Corridors

SLACK = 1e-9  # every deduction is widened by this, against rounding
SWEEPS = 3  # each shrinks the error by about the share of the losses


def span(forms: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The range of linear forms [..., form, u] over boxes [..., u, snapshot]."""
    middle, radius = forms @ ((low + high) / 2), np.abs(forms) @ ((high - low) / 2)
    return middle - radius, middle + radius


def squares(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The range of P^2 + Q^2 over boxes [..., (P, Q), snapshot]."""
    nearest = np.maximum(np.maximum(low, -high), 0)
    return (nearest**2).sum(axis=-2), (np.maximum(-low, high) ** 2).sum(axis=-2)


class Known(NamedTuple):
    """Ranges of one snapshot from elsewhere. Each side has [corridor, (P, Q)], and w by node."""

    low: tuple[Floats, Floats]
    high: tuple[Floats, Floats]


class Boxes:
    """For every plan that holds in these snapshots, its layouts are `alive` and their states
    lie between `low` and `high`, [layout, u, snapshot].
    """

    def __init__(
        self, nodes: Nodes, corridors: Corridors, rows: Ints, alive: Bools, known: dict[int, Known]
    ) -> None:
        self.nodes, self.corridors, self.rows, self.alive = nodes, corridors, rows, alive.copy()
        self.w_low, self.w_high = (side**2 for side in nodes.voltage_range(rows))
        self.allowed = nodes.allowed_flow(rows, corridors.variant)
        self.apparent = nodes.grid.apparent[nodes.grid.variants.branch[corridors.variant]]
        if corridors.loose.any():  # a layout's own current is the real one times the ratio
            ratio_range = np.sqrt(corridors.ratio_range[corridors.layout].max(axis=(1, 2)))
            self.allowed = self.allowed * np.where(self.apparent, 1, ratio_range)[:, None, None]
        self.high = self._widest()
        self.low = self.high * np.array([0, -1, -1, 0])[:, None]
        for at, row in enumerate(rows.tolist()):
            if row in known:
                self._take(at, known[row])
        # The power that each corridor draws at each end, [corridor, end, (P, Q), snapshot].
        self.drawn_high = np.full((len(corridors.ends), 2, 2, len(rows)), np.inf)
        self.drawn_low = -self.drawn_high
        at = corridors.ends.ravel()
        shape = nodes.grid.n_nodes, len(at)
        incidence = sparse.csr_array((np.ones(len(at)), (at, np.arange(len(at)))), shape)
        others = (incidence.T @ incidence - sparse.eye_array(len(at))).tocsr()
        others.eliminate_zeros()
        self._others = [others[2 * level.start : 2 * level.stop] for level in corridors.levels]
        self.passing: Boxes | None = None  # of the flows that the control loop passes through
        self.sweep(SWEEPS)

    @property
    def possible(self) -> bool:
        """False is a proof that no plan holds."""
        surviving = np.bincount(self.corridors.corridor, self.alive, len(self.corridors.ends))
        return bool(surviving.all() and (self.w_low <= self.w_high + 4 * SLACK).all())

    def sweep(self, times: int) -> None:
        order = list(zip(self.corridors.levels, self._others, strict=True))
        with np.errstate(all="ignore"):  # dropped layouts hold leftovers
            for _ in range(times):
                net = self.net_supply()
                for level, others in [*reversed(order), *order[1:]]:
                    self._step(level, others, *net)
                self.drop_overloaded()
                if not self.possible:
                    break
        self.low[~self.alive] = self.high[~self.alive] = 0
        self.high = np.maximum(self.high, self.low)

    def hull(
        self, low: Floats, high: Floats, level: slice = slice(0, None)
    ) -> tuple[Floats, Floats]:
        """Per corridor, the union of ranges given for each of its layouts."""
        first = self.corridors.first[level.start : level.stop and level.stop + 1]
        alive = self.alive[first[0] : first[-1]].reshape(-1, *[1] * (low.ndim - 1))
        starts = first[:-1] - first[0]
        return (
            np.minimum.reduceat(np.where(alive, low, np.inf), starts),
            np.maximum.reduceat(np.where(alive, high, -np.inf), starts),
        )

    def least_losses(self) -> Floats:
        """Of each layout that is alive, [layout, snapshot]."""
        least = span(self.corridors.lost[:, None], self.low, self.high)[0][:, 0]
        return least * self.alive[:, None]

    def _take(self, at: int, known: Known) -> None:
        for pick, box, w, (flow, square) in (
            (np.maximum, self.low, self.w_low, known.low),
            (np.minimum, self.high, self.w_high, known.high),
        ):
            box[:, 1:3, at] = pick(box[:, 1:3, at], flow[self.corridors.corridor])
            w[:, at] = pick(w[:, at], square)

    def _widest(self) -> Floats:
        """From the ratings, and from the largest voltage that can stand across a corridor."""
        corridors = self.corridors
        ends, ratio_range = corridors.ends[corridors.corridor], corridors.ratio_range[..., None]
        at_parent, at_child = np.sqrt(self.w_high[ends] / ratio_range[:, :, 0]).transpose(1, 0, 2)
        a, b = np.abs(corridors.parent_voltage).T[:, :, None]
        rated = self.allowed[np.arange(len(self.allowed)), corridors.child_end]
        lowest = np.sqrt(self.w_low[ends[:, 1]] / ratio_range[:, 1, 1])[corridors.layout]
        current = np.zeros((len(a), len(self.rows)))
        with np.errstate(divide="ignore", invalid="ignore"):
            rated = np.where(self.apparent[:, None], rated / lowest, rated)
            np.add.at(current, corridors.layout[corridors.closed], rated[corridors.closed])
            current = np.fmin(current, (at_parent + a * at_child) / b)
        power = current * at_child
        return np.stack(
            [self.w_high[ends[:, 1]] / ratio_range[:, 1, 0], power, power, current**2], axis=1
        )

    def net_supply(self) -> tuple[Floats, Floats]:
        """What each node can give to its corridors, [node, (P, Q), snapshot]."""
        grid, (low, high) = self.nodes.grid, self.nodes.supply_range(self.rows)
        certain = ~self.nodes.optional[:, None]
        for demand, least, most in (
            (grid.power, certain, np.ones_like(certain)),
            (grid.current, np.sqrt(self.w_low), np.sqrt(self.w_high)),
            (grid.shunt, self.w_low, self.w_high),
        ):
            parts = np.stack([demand[self.rows].real.T, demand[self.rows].imag.T], axis=1)
            ends = parts * least[:, None], parts * most[:, None]
            low, high = low - np.maximum(*ends), high - np.minimum(*ends)
        for at, row in enumerate(self.rows.tolist()):
            if states := self.nodes.states(row):
                magnitudes = np.sqrt(self.w_low[:, at].clip(0)), np.sqrt(self.w_high[:, at].clip(0))
                least, most = states.demand_range(magnitudes, self.nodes.optional)
                low[..., at], high[..., at] = low[..., at] - most, high[..., at] - least
        if self.nodes.in_outage:  # a unit that is cut off supplies nothing
            low = np.where(certain[:, None], low, np.minimum(low, 0))
            high = np.where(certain[:, None], high, np.maximum(high, 0))
        return low - SLACK, high + SLACK

    def _step(
        self, level: slice, others: sparse.csr_array, net_low: Floats, net_high: Floats
    ) -> None:
        corridors = self.corridors
        own = slice(corridors.first[level.start], corridors.first[level.stop])
        ends, at = corridors.ends[level], corridors.corridor[own] - level.start
        shape, width = self.drawn_low[level].shape, 2 * len(self.rows)
        # What the balance at each end leaves for the corridor: [layout, end, (w, P, Q), snapshot]
        left_low = net_low[ends] - (others @ self.drawn_high.reshape(-1, width)).reshape(shape)
        left_high = net_high[ends] - (others @ self.drawn_low.reshape(-1, width)).reshape(shape)
        least = np.concatenate([self.w_low[ends][:, :, None], left_low], axis=2)[at]
        most = np.concatenate([self.w_high[ends][:, :, None], left_high], axis=2)[at]
        is_open, ratio_range = corridors.open[own], corridors.ratio_range[own, ..., None]
        least[:, :, 0] /= ratio_range[:, :, 1]
        most[:, :, 0] /= ratio_range[:, :, 0]
        least[is_open, 0, 0] = -np.inf
        low, high, forms = self.low[own], self.high[own], corridors.parent[own]
        low[:, 0] = np.fmax(low[:, 0], least[:, 1, 0])
        high[:, 0] = np.fmin(high[:, 0], most[:, 1, 0])
        np.maximum(low[:, 1:3], -most[:, 1, 1:], out=low[:, 1:3])
        np.minimum(high[:, 1:3], -least[:, 1, 1:], out=high[:, 1:3])
        follow_cone(low, high)
        out_low, out_high = span(forms, low, high)
        rise = (most[:, 0] - out_low + SLACK)[:, :, None]
        fall = (out_high - least[:, 0] + SLACK)[:, :, None]
        rising, reach = (forms > 0)[..., None], 1 / np.maximum(np.abs(forms), 1e-30)[..., None]
        low[:], high[:] = (
            np.maximum(low, high - (np.where(rising, fall, rise) * reach).min(axis=1)),
            np.minimum(high, low + (np.where(rising, rise, fall) * reach).min(axis=1)),
        )
        self.alive[own] &= (low <= high + SLACK).all(axis=(1, 2))
        out_low, out_high = np.maximum(out_low, least[:, 0]), np.minimum(out_high, most[:, 0])
        out_high[is_open, 0] = np.inf
        low = np.concatenate([out_low, low[:, :3]], axis=1)
        high = np.concatenate([out_high, high[:, :3]], axis=1)
        low[:, ::3] *= ratio_range[:, :, 0]
        high[:, ::3] *= ratio_range[:, :, 1]
        low, high = self.hull(low, high, level)
        np.maximum.at(self.w_low, ends, low[:, ::3] - SLACK)
        np.minimum.at(self.w_high, ends, high[:, ::3] + SLACK)
        self.drawn_low[level, 0], self.drawn_high[level, 0] = low[:, 1:3], high[:, 1:3]
        self.drawn_low[level, 1], self.drawn_high[level, 1] = -high[:, 4:], -low[:, 4:]

    def drop_overloaded(self) -> None:
        layout = self.corridors.layout
        overloaded = self.overloaded(slice(None), self.low[layout], self.high[layout], self.allowed)
        self.alive[layout[overloaded.any(axis=1)]] = False

    def overloaded(self, members: Ints | slice, low: Floats, high: Floats, limit: Floats) -> Bools:
        """[member, box]: whether every state in the box exceeds the limit at one of its ends."""
        corridors, apparent = self.corridors, self.apparent[members]
        least = span(corridors.current[members], low, high)[0]
        if apparent.any():
            power = corridors.power[members]
            forms = np.stack([power.real, power.imag], axis=2)
            squared = squares(*span(forms, low[:, None], high[:, None]))[0]
            least = np.where(apparent[:, None, None], squared, least)
        return np.any(least > limit**2 * (1 + SLACK), axis=1)


def follow_cone(low: Floats, high: Floats) -> None:
    """Tighten boxes in place by `P^2 + Q^2 = w l`."""
    least, most = squares(low[:, 1:3], high[:, 1:3])
    low[:, 3] = np.fmax(low[:, 3], least / high[:, 0] * (1 - SLACK))
    high[:, 3] = np.fmin(high[:, 3], most / low[:, 0] * (1 + SLACK))
