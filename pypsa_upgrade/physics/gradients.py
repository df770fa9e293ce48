"""How the readings of one solved snapshot change with the set points."""

import copy

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.physics import limits
from pypsa_upgrade.physics.loading import loading
from pypsa_upgrade.physics.powerflow import Circuit, factorise

STEP = 1e-7  # in p.u. and radians


def by_set_points(
    circuit: Circuit, row: int, voltage: Complexes, wanted: list[tuple[str, Ints]]
) -> Floats:
    """For these elements of each kind of limit in turn, [reading, (MW, Mvar, voltage), node].

    The powers are what is fed in where the power flow takes them as given, and the voltage is the
    one that is held. One adjoint solve serves all readings.
    """
    rows, size, loose = np.array([row]), circuit.grid.n_nodes, copy.copy(circuit)
    loose.free_angle = loose.free_magnitude = circuit.supplied
    whole = loose.jacobian(rows, voltage[None]).tocsr()
    parts = [
        whole[at + size * (kind == limits.REACTIVE)].toarray()
        if kind in (limits.ACTIVE, limits.REACTIVE)
        else _by_voltages(circuit, rows, voltage, kind, at)
        for kind, at in wanted
    ]
    direct, free = np.vstack(parts), np.append(circuit.free_angle, circuit.free_magnitude)
    by_supply = np.zeros_like(direct)
    if free.any():
        by_supply[:, free] = factorise(whole[free][:, free].tocsc()).solve(direct[:, free].T, "T").T
    by_voltage = (direct - by_supply @ whole)[:, size:] * ~circuit.free_magnitude
    # What another unit at its node feeds in, the slack need not.
    slack = np.concatenate([at if kind == limits.ACTIVE else 0 * at - 1 for kind, at in wanted])
    by_supply[slack >= 0, slack[slack >= 0]] = -1
    return np.hstack([by_supply, by_voltage]).reshape(len(direct), 3, size)


def _by_voltages(circuit: Circuit, rows: Ints, voltage: Complexes, kind: str, at: Ints) -> Floats:
    """[element, angles and then magnitudes]"""
    grid, each = circuit.grid, np.arange(len(at))
    slopes = np.zeros((len(at), 2, grid.n_nodes))
    if kind == limits.VOLTAGE:
        slopes[each, 1, grid.node_of[at]] = 1
    elif kind in limits.SIDES and (band := grid.relative_band):
        slopes[each, 1, grid.node_of[band.bus[at]]] += limits.SIDES[kind]
        slopes[each, 1, grid.node_of[band.reference[at]]] -= limits.SIDES[kind]
    elif kind == limits.ANGLE:
        slopes[each[:, None], 0, grid.ends[at]] = [1, -1]
    elif kind == limits.LOADING:
        admittance, (retapped, own) = circuit.admittance.copy(), circuit.retapped(rows)
        admittance[retapped] = own[0]

        def share(ends: Complexes) -> Floats:
            return loading(grid, circuit.chosen[at], ends[:, 0], ends[:, 1], admittance[at])

        now = share(ends := voltage[grid.ends[at]])
        for part, end in np.ndindex(2, 2):
            moved = ends.copy()
            moved[:, end] *= 1 + (STEP / abs(ends[:, end]) if part else 1j * STEP)
            slopes[each, part, grid.ends[at, end]] += (share(moved) - now) / STEP
    return slopes.reshape(len(at), 2 * grid.n_nodes)
