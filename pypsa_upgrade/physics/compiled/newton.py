"""Newton's method on the nodes' power, which keeps its factors while they serve."""

import math

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.jit import subroutine
from pypsa_upgrade.physics.compiled.network import DEAD, LOAD, REGULATED, Flow
from pypsa_upgrade.physics.compiled.sparse_lu import (
    Pattern,
    add_to,
    entry_at,
    factorise,
    solve,
    times,
)

MOST_STEPS = 30
TOLERANCE = 5e-9  # p.u.; rounding at a closed switch leaves steps of about a tenth of this
LONG, WILD = 0.02, 0.5  # steps, in p.u.
CONTRACTION = 0.2  # a step that shrinks less than this calls for new factors


@subroutine
def magnitude(z: complex) -> float:
    return math.sqrt(z.real * z.real + z.imag * z.imag)


@subroutine
def drawn_current(power: complex, voltage: complex) -> complex:
    scale = 1 / (voltage.real * voltage.real + voltage.imag * voltage.imag)
    return power.conjugate() * complex(voltage.real * scale, voltage.imag * scale)


@subroutine
def power_flow(pattern: Pattern, ends: Ints, flow: Flow, refactor: bool) -> bool:
    """From the voltages in `flow`; whether it converged.

    Where a step would be wild, as from a flat start on a long mesh, the angles move alone first.
    """
    last, angles_only = math.inf, not len(flow.role)
    for _ in range(MOST_STEPS):
        _mismatch(ends, flow)
        if refactor:
            _jacobian(pattern, ends, flow, angles_only)
            factorise(pattern, flow.factors)
        for node in range(len(flow.role)):
            role, v = flow.role[node], flow.voltage[node]
            if role == REGULATED or (role == LOAD and angles_only):
                level = magnitude(v)
                active = (v.conjugate() * flow.step[node]).real / level
                flow.step[node] = complex(active, (level - flow.set_point[node]) * (role != LOAD))
            elif role != LOAD:
                flow.step[node] = 0
        solve(pattern, flow.factors, flow.step)
        size = 0.0
        for step in flow.step:
            if not abs(step.real) + abs(step.imag) <= size:
                size = abs(step.real) + abs(step.imag) if size == size else size
        if last == math.inf and size > WILD and not angles_only:
            angles_only = refactor = True
            continue
        if not size < 10:
            return False
        for node in range(len(flow.role)):
            v, step = flow.voltage[node], flow.step[node]
            flow.voltage[node] = _turned(v, step) if size > LONG and step != 0 else v - step
        if size < TOLERANCE and not angles_only:
            return True
        refactor = angles_only or size > CONTRACTION * min(last, 1.0)
        last, angles_only = size, False
    return False


@subroutine
def _turned(v: complex, step: complex) -> complex:
    """The step in magnitude and angle, as a long straight one would inflate the voltage."""
    share = step * drawn_current(1 + 0j, v).conjugate()
    half = -0.5 * share.imag
    return v * complex(1 - half * half, 2 * half) * ((1 - share.real) / (1 + half * half))


@subroutine
def _mismatch(ends: Ints, flow: Flow) -> None:
    """The current that branches and demand draw from each node, in `flow.step`."""
    v, y, drawn = flow.voltage, flow.admittance, flow.step
    for node in range(len(v)):
        power = flow.demand[node, 0]
        if flow.demand[node, 1] != 0 or flow.demand[node, 2] != 0:
            size = magnitude(v[node])
            power += (flow.demand[node, 1] + flow.demand[node, 2] * size) * size
        drawn[node] = drawn_current(power, v[node]) if flow.role[node] != DEAD else 0
    for branch in range(len(ends)):
        a, b = ends[branch, 0], ends[branch, 1]
        drawn[a] += y[branch, 0, 0] * v[a] + y[branch, 0, 1] * v[b]
        drawn[b] += y[branch, 1, 0] * v[a] + y[branch, 1, 1] * v[b]


@subroutine
def _jacobian(pattern: Pattern, ends: Ints, flow: Flow, angles_only: bool) -> None:
    """A regulated node balances only the current in phase with its voltage, and holds that."""
    matrix = flow.factors
    for slot in range(len(matrix)):
        matrix[slot, 0] = matrix[slot, 1] = 0
    for node in range(len(flow.role)):
        role, v = flow.role[node], flow.voltage[node]
        flow.weights[node, 0], flow.weights[node, 1] = 1.0 if role == LOAD else 0.0, 0
        if role not in (LOAD, REGULATED):
            matrix[node, 0] = 1
            continue
        size = magnitude(v)
        unit, current, shunt = v * (1 / size), flow.demand[node, 1], flow.demand[node, 2]
        power = flow.demand[node, 0] + (current + shunt * size) * size
        if role == REGULATED or angles_only:
            flow.weights[node, 0], flow.weights[node, 1] = unit.conjugate() * 0.5, unit * 0.5
            add_to(matrix, node, (0.5j * unit.conjugate(), 0.5j * unit), 1.0)
        power -= v * flow.step[node].conjugate()
        by_size = (current * (0.5 / size) + shunt).conjugate()
        own = by_size, (by_size - power.conjugate() * (1 / (size * size))) * unit * unit
        add_to(matrix, node, times(entry_at(flow.weights, node), own), 1.0)
    for branch in range(len(ends)):
        for i in range(2):
            a, b = entry_at(flow.weights, ends[branch, i])
            for j in range(2):
                y = flow.admittance[branch, i, j]
                add_to(matrix, pattern.slots[branch, i, j], (a * y, b * y.conjugate()), 1.0)
