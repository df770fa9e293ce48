"""What a solved power flow reads against each limit."""

from typing import Any, NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.references import LOWER, UPPER, RelativeBand

TOLERANCE = 1e-6

VOLTAGE = "voltage"
DROP, RISE = "voltage drop", "voltage rise"  # from a reference bus
LOADING = "loading"
ANGLE = "angle"
REACTIVE = "reactive power"
ACTIVE = "active power"  # of a slack
DISPATCH = "dispatch"  # none is found
CONTROL = "control"
SUPPLY = "supply"
CONVERGENCE = "convergence"
SIDES = {DROP: LOWER, RISE: UPPER}


class Reading(NamedTuple):
    """One kind of limit. Arrays broadcast to [snapshot, element]; NaN is nothing to read."""

    kind: str
    value: Floats
    low: Floats | float
    high: Floats
    scale: Floats | float

    @property
    def excess(self) -> Floats:
        excess = np.maximum(self.low - self.value, self.value - self.high) / self.scale
        return np.where(np.isnan(excess), -np.inf, excess)

    def broken_bound(self, row: Ints, element: Ints) -> Floats:
        low, high = (np.broadcast_to(b, self.value.shape)[row, element] for b in self[2:4])
        return np.where(self.value[row, element] < low, low, high)


def readings(circuit: Circuit, rows: Ints, voltage: Complexes) -> list[Reading]:
    grid, chosen = circuit.grid, circuit.chosen
    magnitude = np.where(circuit.supplied, np.abs(voltage), np.nan)
    limit = grid.limits(rows, chosen)
    share = np.where(circuit.live, circuit.loading(rows, voltage), np.nan)
    found = [
        Reading(VOLTAGE, magnitude[:, grid.node_of], grid.v_min[rows], grid.v_max[rows], 1.0),
        Reading(LOADING, share, -np.inf, limit, limit),
    ]
    if band := grid.relative_band:
        pair = [magnitude[:, grid.node_of[buses]] for buses in (band.bus, band.reference)]
        found += [offset(band, kind, rows, *pair) for kind in SIDES]
    if grid.has_angle_limits:
        at_ends = (voltage[:, end] for end in grid.ends.T)
        angle = np.where(circuit.live, angle_across(grid, chosen, *at_ends), np.nan)
        low, high = grid.variants.angle[chosen].T
        found.append(Reading(ANGLE, angle, low, high, 1.0))
    if grid.reactive_range is not None:
        given = reactive_set_point(grid, rows)
        low, high = (side[rows] + given for side in grid.reactive_range)
        controlled = circuit.supplied & ~circuit.free_magnitude
        reactive = np.where(controlled, circuit.supply(rows, voltage).imag + given, np.nan)
        scale = reactive_scale(np.abs(circuit.ybus.diagonal()))
        found.append(Reading(REACTIVE, reactive, low, high, scale))
    if grid.slack_is_limited:
        found.append(slack_reading(circuit, rows, voltage))
    if grid.controls:
        found.append(Reading(CONTROL, 1.0 * circuit.unsettled(rows), 0.0, np.zeros(1), 1.0))
    return found


def slack_reading(circuit: Circuit, rows: Ints, voltage: Complexes) -> Reading:
    """The MW of the unit that balances each island, by node."""
    given, low, high = np.full((3, *voltage.shape), np.nan)
    for own in circuit.grid.slack_units:
        given[:, own.node], low[:, own.node], high[:, own.node] = (part[rows] for part in own[2:])
    power = np.where(circuit.slack, circuit.supply(rows, voltage).real + given, np.nan)
    return Reading(ACTIVE, power, low, high, reactive_scale(np.abs(circuit.ybus.diagonal())))


def reactive_set_point(grid: Grid, rows: Ints) -> Floats:
    """What the units with a reactive range give before voltage control adds to it."""
    without = grid.power if grid.power_without_units is None else grid.power_without_units
    return (without[rows] - grid.power[rows]).imag


def reactive_scale(admittance: Floats) -> Floats:
    """In a stiff grid the last digits of a set point move much reactive power."""
    return np.maximum(1e-2 * admittance, 1.0)


def offset(band: RelativeBand, kind: str, index: Any, own: Floats, reference: Floats) -> Reading:
    """The drop or rise at these entries of the band, from the voltages of bus and reference."""
    side = SIDES[kind]
    allowed = band.allowed(side, index, reference)
    return Reading(kind, side * (own - reference), -np.inf, allowed, 1.0)


def worst_offset(grids: list[Grid], magnitude: Floats) -> Floats:
    """Each snapshot's largest excess over a drop or rise, from voltages [snapshot, bus].

    -inf where it has no such limit.
    """
    worst = np.full(len(magnitude), -np.inf)
    for grid in grids:
        if band := grid.relative_band:
            pair = [magnitude[np.ix_(grid.snapshots, at)] for at in (band.bus, band.reference)]
            excess = [offset(band, kind, np.s_[:], *pair).excess for kind in SIDES]
            worst[grid.snapshots] = np.max(excess, axis=(0, 2))
    return worst


def angle_across(grid: Grid, variants: Ints, start: Complexes, end: Complexes) -> Floats:
    return np.angle(start * np.conj(end) * np.exp(-1j * grid.variants.shift[variants]))


def element_of(grid: Grid, kind: str, position: int) -> Element:
    """The bus or branch that a limit belongs to."""
    if kind in (LOADING, ANGLE):
        return grid.branches[position]
    if kind == CONTROL and grid.controls:
        return list(grid.controls.gates)[position]
    if kind == ACTIVE:
        return next(own.unit for own in grid.slack_units if own.node == position)
    if kind in (CONVERGENCE, DISPATCH):
        return Element("", "")
    return grid.buses[bus_of(grid, kind, position)]


def bus_of(grid: Grid, kind: str, position: int) -> int:
    """For a limit that belongs to a bus."""
    if kind in SIDES and grid.relative_band:
        return grid.relative_band.bus[position]
    return int(np.argmax(grid.node_of == position)) if kind == REACTIVE else position
