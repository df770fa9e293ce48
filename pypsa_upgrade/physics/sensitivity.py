"""Estimates of what changing one element would do. They steer heuristics and prove nothing."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import SuperLU

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.physics.limits import (
    ANGLE,
    DROP,
    LOADING,
    RISE,
    SIDES,
    VOLTAGE,
    angle_across,
    offset,
    readings,
)
from pypsa_upgrade.physics.loading import loading
from pypsa_upgrade.physics.options import Options
from pypsa_upgrade.physics.powerflow import Circuit, circuit_of, factorise

# A limit counts by its excess times this: a hundredth of voltage weighs like a tenth of a rating.
WEIGHT = {VOLTAGE: 10.0, DROP: 10.0, RISE: 10.0, LOADING: 1.0, ANGLE: 3.0}
NEAR = -0.6  # limits further off than this weighted excess are not followed
MOST_LIMITS = 250  # of each kind
BATCH_VALUES = 2_000_000


class Changes(NamedTuple):
    """Moves of three kinds, in this order."""

    variants: Ints  # each put in the place of its branch's
    demands: Complexes  # [move, node]: added
    plans: list[Circuit]  # solved in full, as nothing simpler describes them


def estimate(
    circuit: Circuit, row: int, voltage: Complexes, options: Options
) -> tuple[Floats, Floats]:
    """The weighted excess of the nearest limits: now, and [option, limit] with each option."""
    changes, order = _changes(circuit, row, abs(voltage), options)
    with np.errstate(all="ignore"):
        now, after = _estimate(circuit.held(row, voltage), row, voltage, changes)
    return now, after[np.argsort(order)]


def _changes(
    circuit: Circuit, row: int, magnitude: Floats, options: Options
) -> tuple[Changes, Ints]:
    """With the option of each."""
    grid, built, site = circuit.grid, circuit.built, options.site[options.of_candidate]
    choice, of_variant = options.choice(built), options.of_variants(grid)
    variant = np.full(len(options.site), -1)
    variant[of_variant[of_variant >= 0]] = np.flatnonzero(of_variant >= 0)
    intricate = [np.flatnonzero(np.bincount(grid.variants.candidate[grid.variants.options]) > 1)]
    if grid.set_points:
        intricate.append(grid.set_points.candidate)
    if grid.controls:
        intricate.append(np.array(grid.controls.intricate, int))
    solved = np.isin(options.site, site[np.concatenate(intricate)])
    by_variant = np.flatnonzero((variant >= 0) & ~solved)
    by_demand, in_full = np.flatnonzero((variant < 0) & ~solved), np.flatnonzero(solved)

    def plan_with(option: int) -> Bools:
        return options.built(options.changed(choice, [option]))

    added = np.zeros((len(by_demand), grid.n_nodes), complex)
    for element in grid.alternatives(row, site) if len(by_demand) else []:
        flips = [flip for state in element.states for flip in state.gate.flips]
        now = element.demand(built, magnitude)
        for at in np.flatnonzero(np.isin(options.site[by_demand], site[flips])):
            added[at, element.node] += element.demand(plan_with(by_demand[at]), magnitude) - now
    circuits = [circuit_of(grid, plan_with(option)) for option in in_full.tolist()]
    order = np.concatenate([by_variant, by_demand, in_full])
    return Changes(variant[by_variant], added, circuits), order


def _estimate(
    circuit: Circuit, row: int, voltage: Complexes, changes: Changes
) -> tuple[Floats, Floats]:
    """Now, and after each change.

    An estimate is one Newton step of the changed grid, got by a rank-four update.
    """
    circuit = circuit.linearised(row, voltage)
    grid, rows = circuit.grid, np.array([row])
    moves, copies = np.unique(grid.variants.originals(changes.variants), return_inverse=True)
    found = {r.kind: r for r in readings(circuit, rows, voltage[None]) if r.kind in WEIGHT}
    now, near = [], {}
    for kind, reading in found.items():
        excess = reading.excess[0] * WEIGHT[kind]
        order = np.argsort(-excess, kind="stable")[:MOST_LIMITS]
        near[kind] = order[excess[order] > NEAR]
        now.append(excess[near[kind]])
    read_at = {kind: _nodes_read(grid, kind, at) for kind, at in near.items()}
    nodes = np.unique(np.concatenate([own.ravel() for own in read_at.values()]))
    factors = factorise(circuit.jacobian(rows, voltage[None]))
    steps = [
        _steps_by_variant(circuit, factors, voltage, moves, nodes),
        _steps_by_demand(circuit, factors, changes.demands, nodes),
    ]
    turn, rise = np.split(np.vstack(steps), 2, axis=1)
    after = (np.abs(voltage[nodes]) + rise) * np.exp(1j * (np.angle(voltage[nodes]) + turn))
    solved = [_excesses(plan, rows) for plan in changes.plans]
    estimates = []
    for kind, at in near.items():
        read = [after[:, np.searchsorted(nodes, own)] for own in read_at[kind]]
        if kind == VOLTAGE:
            value = np.abs(read[0])
            excess = np.maximum(grid.v_min[row, at] - value, value - grid.v_max[row, at])
        elif kind in SIDES and grid.relative_band:
            reading = offset(grid.relative_band, kind, (row, at), *map(np.abs, read))
            excess = reading.value - reading.high
        else:
            start, end = read
            excess = _branch_excess(circuit, kind, row, circuit.chosen[at], start, end)
            move, own = np.nonzero(grid.variants.branch[moves, None] == at)
            ends = start[move, own], end[move, own]
            excess[move, own] = _branch_excess(circuit, kind, row, moves[move], *ends)
        estimates.append(np.vstack([excess, *(own[kind][at] for own in solved)]) * WEIGHT[kind])
    distinct = np.nan_to_num(np.hstack(estimates), nan=1e3, neginf=-1)
    return np.concatenate(now), distinct[np.append(copies, np.arange(len(moves), len(distinct)))]


def _nodes_read(grid: Grid, kind: str, at: Ints) -> Ints:
    """Those whose voltages decide these limits, [one or two, limit]."""
    if kind in SIDES and (band := grid.relative_band):
        return grid.node_of[[band.bus[at], band.reference[at]]]
    return grid.node_of[None, at] if kind == VOLTAGE else grid.ends[at].T


def _excesses(circuit: Circuit, rows: Ints) -> dict[str, Floats]:
    """NaN without a solution."""
    voltage = circuit.solve(rows)
    return {r.kind: r.excess[0] + 0 * abs(voltage).sum() for r in readings(circuit, rows, voltage)}


def _steps_by_demand(circuit: Circuit, factors: SuperLU, added: Complexes, nodes: Ints) -> Floats:
    error = np.hstack([added.real * circuit.free_angle, added.imag * circuit.free_magnitude])
    return -factors.solve(error.T).T[:, np.concatenate([nodes, nodes + circuit.grid.n_nodes])]


def _branch_excess(
    circuit: Circuit, kind: str, row: int, variants: Ints, start: Complexes, end: Complexes
) -> Floats:
    grid = circuit.grid
    if kind == LOADING:
        return loading(grid, variants, start, end) / grid.limits(np.array([row]), variants) - 1
    angle, (low, high) = angle_across(grid, variants, start, end), grid.variants.angle[variants].T
    return np.maximum(low - angle, angle - high)


def _steps_by_variant(
    circuit: Circuit, factors: SuperLU, voltage: Complexes, moves: Ints, nodes: Ints
) -> Floats:
    """[move, angles and then magnitudes of these nodes]; NaN if it would cut something off."""
    grid, n = circuit.grid, circuit.grid.n_nodes
    branch = grid.variants.branch[moves]
    ends = grid.ends[branch]
    new = grid.variants.admittance[moves] * grid.variants.active[moves, None, None]
    change = (new - circuit.admittance[branch]) * circuit.supplied[ends].all(axis=1)[:, None, None]
    # Power drawn at both ends by the change, and its Jacobian; angles come before magnitudes.
    terms = voltage[ends][:, :, None] * np.conj(change * voltage[ends][:, None, :])
    drawn, own = terms.sum(axis=2), np.eye(2) * terms.sum(axis=2)[:, :, None]
    magnitude = np.where(circuit.supplied, np.abs(voltage), 1)
    local = np.concatenate([1j * (own - terms), (own + terms) / magnitude[ends][:, None]], axis=2)
    local = np.concatenate([local.real, local.imag], axis=1)
    mismatch = np.hstack([drawn.real, drawn.imag])[:, :, None]
    free = np.concatenate([circuit.free_angle, circuit.free_magnitude])
    unknowns, wanted = np.hstack([ends, ends + n]), np.concatenate([nodes, nodes + n])
    step = np.empty((len(moves), len(wanted)))
    order, size = np.argsort(branch, kind="stable"), max(BATCH_VALUES // (2 * n), 1)
    for start in range(0, len(moves), size):
        part = order[start : start + size]
        columns, at = np.unique(unknowns[part], return_inverse=True)
        units = np.zeros((2 * n, len(columns)), order="F")
        units[columns, np.arange(len(columns))] = free[columns]
        inverse = factors.solve(units)
        system = np.eye(4) + local[part] @ inverse[unknowns[part][:, :, None], at[:, None, :]]
        singular = np.abs(np.linalg.det(system)) < 1e-9
        system[singular] = np.eye(4)
        injected = np.linalg.solve(system, mismatch[part])
        injected[singular] = np.nan
        step[part] = -(injected.transpose(0, 2, 1) @ inverse[wanted].T[at])[:, 0]
    return step
