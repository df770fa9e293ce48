"""AC power flow of one built grid, for many snapshots at once."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.grid import NO_SLACK, Element, Grid, sum_at
from pypsa_upgrade.physics.loading import loading
from pypsa_upgrade.physics.regulators import behind

STEP_TOLERANCE = 1e-10
WARM_TOLERANCE = 1e-8  # in a control loop, whose controllers are far coarser
FIXED_POINT_STEPS = 50
NEWTON_STEPS = 25
NEWTON_BATCH_NODES = 20_000

Settings = dict[tuple[Element, str], Floats]  # by element and attribute: a value a snapshot


def factorise(matrix: sparse.csc_array) -> SuperLU:
    # Grids have too little fill for supernodes to pay.
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1)


def circuit_of(grid: Grid, built: Bools) -> "Circuit":
    """With the grid's controllers, if it has any."""
    return grid.controls.circuit(grid, built) if grid.controls else Circuit(grid, built)


class Demand(NamedTuple):
    """[snapshot, node]; see `Grid`."""

    power: Complexes
    current: Complexes
    shunt: Complexes

    def at(self, magnitude: Floats) -> Complexes:
        return self.power + (self.current + self.shunt * magnitude) * magnitude


class Circuit:
    """A grid with a plan built."""

    def __init__(self, grid: Grid, built: Bools) -> None:
        self.grid, self.built = grid, built
        self.chosen = grid.chosen(built)
        closed = grid.variants.active[self.chosen]
        self.island, best_rank = grid.islands(closed)
        self.supplied = best_rank != NO_SLACK
        self.slack = self.supplied & (grid.slack_rank == best_rank)
        self.free_angle = self.supplied & ~self.slack
        holds_voltage = grid.holds_voltage.copy()
        if options := grid.set_points:
            own = built[options.candidate]
            holds_voltage[options.node[own]] = options.holds_voltage[own]
        self.free_magnitude = self.free_angle & ~holds_voltage
        self.slack_share = None if grid.slack_share is None else grid.slack_share * self.supplied
        self.live = closed & self.supplied[grid.ends[:, 0]]
        self.admittance = grid.variants.admittance[self.chosen] * self.live[:, None, None]

    @cached_property
    def ybus(self) -> sparse.coo_array:
        """With duplicate entries unsummed; the last ones are an explicit zero diagonal."""
        ends, nodes = self.grid.ends, np.arange(self.grid.n_nodes)
        rows = np.concatenate([np.repeat(ends, 2, axis=1).ravel(), nodes])
        columns = np.concatenate([np.tile(ends, 2).ravel(), nodes])
        values = np.concatenate([self.admittance.ravel(), np.zeros(len(nodes))])
        return sparse.coo_array((values, (rows, columns)), shape=(len(nodes),) * 2)

    def solve(self, rows: Ints) -> Complexes:
        """Voltages [snapshot, node]: 0 without supply, NaN where no solution was found."""
        return self.power_flow(rows)

    def power_flow(self, rows: Ints, near: Complexes | None = None) -> Complexes:
        """With every control where it stands, from voltages near the solution if there are any."""
        voltage = np.full((len(rows), self.grid.n_nodes), np.nan, complex)
        with np.errstate(all="ignore"):
            if (self.free_angle == self.free_magnitude).all() and self.slack_share is None:
                voltage = self._fixed_point(rows, near)
            for attempt in ("near", "idle", "loaded")[near is None :]:
                for part in self._batches(np.flatnonzero(np.isnan(voltage).any(axis=1))):
                    if near is not None and attempt == "near":
                        start = self._at_set_points(rows[part], near[part])
                    else:
                        start = self.start(rows[part], loaded=attempt == "loaded")
                    voltage[part] = self._newton(rows[part], start)
            if limits := self.grid.reactive_limits:
                for part in self._batches(np.arange(len(rows))):
                    voltage[part] = self._within(limits, rows[part], voltage[part])
        return voltage

    def _batches(self, positions: Ints) -> list[Ints]:
        size = max(1, NEWTON_BATCH_NODES // max(self.grid.n_nodes, 1))
        return [positions[first : first + size] for first in range(0, len(positions), size)]

    @property
    def _regulating(self) -> Bools:
        """The nodes that hold a voltage and are no slack."""
        return self.free_angle & ~self.free_magnitude

    def _at_set_points(self, rows: Ints, voltage: Complexes) -> Complexes:
        return voltage * np.where(self._regulating, abs(self.v_set(rows) / voltage), 1)

    def _within(self, limits: tuple[Floats, Floats], rows: Ints, voltage: Complexes) -> Complexes:
        """As in pandapower: all nodes beyond a reactive limit go to it, and never leave it."""
        fixed, todo = np.full(voltage.shape, np.nan), np.arange(len(rows))
        while len(todo):
            needed = self.supply(rows[todo], voltage[todo]).imag
            allowed = np.clip(needed, *(side[rows[todo]] for side in limits))
            beyond = self._regulating & np.isnan(fixed[todo]) & (abs(needed - allowed) > 0)
            fixed[todo] = np.where(beyond, allowed, fixed[todo])
            if len(todo := todo[beyond.any(axis=1)]):
                voltage[todo] = self._newton(rows[todo], voltage[todo], fixed[todo])
        return voltage

    def linearised(self, row: int, voltage: Complexes) -> "Circuit":
        """For estimates: with one slack, and with the nodes at a reactive limit left there."""
        own, off = copy.copy(self), abs(abs(voltage) - abs(self.v_set(np.array([row]))[0])) > 1e-9
        own.free_magnitude, own.slack_share = self.free_magnitude | (self._regulating & off), None
        return own

    def demand(self, rows: Ints) -> Demand:
        grid, devices = self.grid, self.grid.devices
        parts = [part[rows] for part in (grid.power, grid.current, grid.shunt)]
        if devices and (own := self.built[devices.candidate]).any():
            for at, added in enumerate((devices.power, devices.current, devices.shunt)):
                parts[at] = parts[at] + sum_at(added[rows][:, own], devices.node[own], grid.n_nodes)
        return Demand(*parts)

    def v_set(self, rows: Ints) -> Complexes:
        v_set, options = self.grid.v_set[rows], self.grid.set_points
        if options and (own := self.built[options.candidate]).any():
            turn = np.exp(1j * np.nan_to_num(np.angle(v_set[:, options.node[own]])))
            v_set[:, options.node[own]] = options.magnitude[rows][:, own] * turn
        return v_set

    def held(self, row: int, voltage: Complexes) -> "Circuit":
        """For estimates: one without controls that acts as this one does near a solved snapshot."""
        return self

    def positions(self, row: int) -> dict[int, float]:
        """Of the taps that controllers move, by branch."""
        return {}

    def unsettled(self, rows: Ints) -> Bools:
        """[snapshot, controller]: whether it came to no rest."""
        return np.zeros((len(rows), 0), bool)

    def settings(self, rows: Ints) -> Settings:
        """Where the controls stand."""
        return {}

    def retapped(self, rows: Ints) -> tuple[Ints, Complexes]:
        """The branches whose admittance differs by snapshot, and that [snapshot, branch, 2, 2]."""
        if (ratios := self.grid.ratios) is None:
            return np.zeros(0, int), np.zeros((len(rows), 0, 2, 2), complex)
        branches, at = np.unique([own.branch for own in self.grid.regulators], return_inverse=True)
        y = np.repeat(self.admittance[None, branches], len(rows), axis=0)
        for own, place, ratio in zip(self.grid.regulators, at, ratios[rows].T, strict=True):
            y[:, place] = behind(y[:, place], own.end, ratio)
        return branches, y

    def loading(self, rows: Ints, voltage: Complexes) -> Floats:
        """The share of each branch's rating in use, [snapshot, branch]."""
        grid, (at, y) = self.grid, self.retapped(rows)
        start, end = (voltage[:, side] for side in grid.ends.T)
        shares = loading(grid, self.chosen, start, end)
        if len(at):
            shares[:, at] = loading(grid, self.chosen[at], start[:, at], end[:, at], y)
        return shares

    def supply(self, rows: Ints, voltage: Complexes) -> Complexes:
        """The power that slacks and voltage control must add at each node."""
        current = (self.ybus @ voltage.T).T + self._tap_currents(rows)(voltage)
        return voltage * np.conj(current) + self.demand(rows).at(np.abs(voltage))

    def _tap_currents(self, rows: Ints) -> Callable[[Complexes], Complexes | float]:
        """What the retapped branches draw at each node beyond what `ybus` has them draw."""
        at, y = self.retapped(rows)
        ends, change = self.grid.ends[at], y - self.admittance[at]

        def currents(voltage: Complexes) -> Complexes:
            drawn = (change * voltage[:, ends][:, :, None, :]).sum(axis=3)
            total = np.zeros_like(voltage)
            np.add.at(total.T, ends.ravel(), drawn.reshape(len(rows), -1).T)
            return total

        return currents if change.any() else lambda voltage: 0.0

    def jacobian(
        self, rows: Ints, voltage: Complexes, at_limit: Bools | None = None
    ) -> sparse.csc_array:
        """Of `supply` by angle and magnitude, a block a snapshot; the identity where held.

        The total of a distributed slack takes the place of the slack's angle.
        """
        n, ybus = self.grid.n_nodes, self.ybus
        magnitude = np.where(self.supplied, np.abs(voltage), 1.0)
        entries, (at, y), demand = ybus.data, self.retapped(rows), self.demand(rows)
        if len(at):
            entries = np.tile(entries, (len(rows), 1))
            entries[:, (4 * at[:, None] + np.arange(4)).ravel()] = y.reshape(len(rows), -1)
        terms = voltage[:, ybus.row] * np.conj(entries * voltage[:, ybus.col])
        drawn = sum_at(terms, ybus.row, n)
        by_angle, by_magnitude = -1j * terms, terms / magnitude[:, ybus.col]
        by_angle[:, -n:] = 1j * drawn
        by_magnitude[:, -n:] = drawn / magnitude + demand.current + 2 * demand.shunt * magnitude
        values = np.hstack([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
        row = np.concatenate([ybus.row, ybus.row, ybus.row + n, ybus.row + n])
        column = np.concatenate([ybus.col, ybus.col + n, ybus.col, ybus.col + n])
        balanced, free = self._balanced(at_limit), self._free(at_limit)
        keep = (balanced.sum(axis=0)[row] > 0) & (free.sum(axis=0)[column] > 0)
        row, column, values = row[keep], column[keep], values[:, keep]
        if at_limit is not None:
            values *= balanced[:, row] & free[:, column]
        held = np.flatnonzero(~balanced.all(axis=0))
        parts = [(row, column, values), (held, held, ~balanced[:, held])]
        if self.slack_share is not None:
            at = np.flatnonzero(self.slack_share)
            parts.append((at, np.full(len(at), np.argmax(self.slack)), -self.slack_share[at]))
        values = np.hstack([np.broadcast_to(own, (len(rows), len(at))) for at, _, own in parts])
        offset = 2 * n * np.arange(len(rows))[:, None]
        row, column = (np.concatenate([part[axis] for part in parts]) + offset for axis in (0, 1))
        shape = (2 * n * len(rows),) * 2
        return sparse.csc_array((values.ravel(), (row.ravel(), column.ravel())), shape=shape)

    def _free(self, at_limit: Bools | None) -> Bools:
        """The unknown angles and then magnitudes: one row, or one for each of `at_limit`."""
        magnitude = self.free_magnitude[None] | (False if at_limit is None else at_limit)
        return np.hstack([np.broadcast_to(self.free_angle, magnitude.shape), magnitude])

    def _balanced(self, at_limit: Bools | None) -> Bools:
        """Likewise, where the active and then the reactive supply is given."""
        balanced = self._free(at_limit)
        balanced[:, : self.grid.n_nodes] |= self.slack & (self.slack_share is not None)
        return balanced

    def _held(self, values: Complexes, free: Bools) -> sparse.csc_array:
        """A matrix on the pattern of `ybus`, with identity rows at the nodes that are not free."""
        values = values * free[self.ybus.row]
        values[-self.grid.n_nodes :] += ~free
        return sparse.csc_array((values, (self.ybus.row, self.ybus.col)), shape=self.ybus.shape)

    @cached_property
    def _z_bus(self) -> SuperLU | None:
        try:
            return factorise(self._held(self.ybus.data, self.free_angle))
        except RuntimeError:
            return None

    def _fixed_point(self, rows: Ints, near: Complexes | None) -> Complexes:
        """The Z-bus iteration: one factorisation serves every snapshot."""
        free, factors = self.free_angle[:, None], self._z_bus
        if factors is None:
            return np.full((len(rows), self.grid.n_nodes), np.nan, complex)
        tolerance = STEP_TOLERANCE if near is None else WARM_TOLERANCE
        loads = Demand(*(np.asfortranarray(part.T * free) for part in self.demand(rows)))
        constant, taps = not (loads.current.any() or loads.shunt.any()), self._tap_currents(rows)
        given = np.where(self.slack, self.v_set(rows), 0).T
        voltage, dead = factors.solve(given) if near is None else near.T, ~self.supplied[:, None]
        for _ in range(FIXED_POINT_STEPS):
            current = np.conj(
                (loads.power if constant else loads.at(abs(voltage))) / (voltage + dead)
            )
            if np.ndim(tapped := taps(voltage.T)):
                current += np.transpose(tapped) * free
            previous, voltage = voltage, factors.solve(given - current)
            step = np.abs(voltage - previous).max(axis=0)
            if not (step > tolerance).any():
                break
        voltage[:, ~(step <= tolerance)] = np.nan
        return voltage.T

    def start(self, rows: Ints, loaded: bool) -> Complexes:
        """The angles of a DC flow that knows the phase shifts, and the load too if `loaded`.

        Magnitudes lie between the nearest set points. From flat ones, the step across a short line
        at a generator can lead to a solution with huge currents, which no grid runs at.
        """
        grid, v_set = self.grid, self.v_set(rows)
        weight = np.abs(self.admittance[:, 0, 1])
        laplacian = np.concatenate([np.outer(weight, [1, -1, -1, 1]).ravel(), [0] * grid.n_nodes])
        pushed = np.outer(weight * grid.variants.shift[self.chosen], [1, -1])
        power = np.bincount(grid.ends.ravel(), pushed.ravel(), grid.n_nodes)
        power = power - loaded * self.demand(rows).power.real
        fixed = np.where(self.slack, np.angle(v_set), 0)
        factors = factorise(self._held(laplacian, self.free_angle))
        angle = factors.solve(np.where(self.free_angle, power, fixed).T)
        held = np.where(self.free_magnitude, 0, np.nan_to_num(np.abs(v_set)))
        magnitude = factorise(self._held(laplacian, self.free_magnitude)).solve(held.T).T
        return np.where(self.supplied, magnitude * np.exp(1j * angle.T), 0)

    def _newton(self, rows: Ints, voltage: Complexes, fixed: Floats | None = None) -> Complexes:
        """`fixed` has the reactive supply of the nodes at a limit, and NaN elsewhere."""
        n = self.grid.n_nodes
        solved = np.full_like(voltage, np.nan)
        todo = np.arange(len(rows))
        for _ in range(NEWTON_STEPS):
            mismatch = self.supply(rows[todo], voltage)
            at_limit = None if fixed is None else ~np.isnan(fixed[todo])
            if fixed is not None:
                mismatch -= 1j * np.nan_to_num(fixed[todo])
            error = np.hstack([mismatch.real, mismatch.imag]) * self._balanced(at_limit)
            try:
                step = factorise(self.jacobian(rows[todo], voltage, at_limit)).solve(error.ravel())
            except RuntimeError:
                if len(todo) > 1:  # one singular snapshot must not fail the others
                    for at, start in zip(todo, voltage, strict=True):
                        own = None if fixed is None else fixed[[at]]
                        solved[at] = self._newton(rows[[at]], start[None], own)[0]
                break
            # The balance is linear in a distributed slack's total, so each step finds it anew.
            step = step.reshape(error.shape) * self._free(at_limit)
            magnitude = np.abs(voltage) - step[:, n:]
            voltage = magnitude * np.exp(1j * (np.angle(voltage) - step[:, :n]))
            size = np.abs(step).max(axis=1)
            done = size < 100 * STEP_TOLERANCE  # the next step would be its square
            solved[todo[done]] = voltage[done]
            going = ~done & (size < 10) & (magnitude[:, self.supplied] > 0.05).all(axis=1)
            todo, voltage = todo[going], voltage[going]
            if not len(todo):
                break
        return solved
