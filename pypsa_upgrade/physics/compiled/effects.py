"""What each option would do to the limits that matter in a solved case. It proves nothing.

A new admittance draws an extra current at its branch's ends. That current is found exactly for
the linearised grid, from the four entries of the inverse Jacobian at those ends. One adjoint
solve for each limit then gives the effect of all such currents on it.
"""

import math
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.jit import kernel, subroutine
from pypsa_upgrade.physics.compiled import controllers as control
from pypsa_upgrade.physics.compiled import sparse_lu
from pypsa_upgrade.physics.compiled.cases import ROW, Built, Model, set_taps, set_up
from pypsa_upgrade.physics.compiled.controllers import (
    DISCRETE_TAP,
    INVERTER,
    VALUE,
    WEIGHT,
    Q,
    TwoPort,
)
from pypsa_upgrade.physics.compiled.limits import (
    LOADING,
    VOLTAGE,
    branch_excess,
    excess_of,
    taken,
    two_port,
)
from pypsa_upgrade.physics.compiled.network import DEAD, Flow
from pypsa_upgrade.physics.compiled.newton import drawn_current, magnitude, power_flow
from pypsa_upgrade.physics.compiled.sparse_lu import Entry, adjoint, applied, entry_at, times

NEAR = -0.3  # as a weighted excess: 0.03 p.u. below a voltage limit, or 70% of a rating
NEGLIGIBLE = 3e-4  # likewise; a site with no larger effect on a limit is left out of its row
FAR = 0.05  # so is one whose effect is below this share of a branch's distance from its rating
FORBIDDING = 10.0  # the effect of an option that would cut off a part of the grid
NUDGE = 1e-8  # p.u., for derivatives
LOSSES = -1  # in place of a limit


class Changes(NamedTuple):
    """What the `Options` change in one grid."""

    first: Ints  # per site
    of_candidate: Ints
    variants: Ints  # [i, (option, variant, its original)]
    gates: Ints  # [i, (option, law, 1 if it starts the law or else -1, whether it is built)]


class Rows(NamedTuple):
    """Each row is `constant + sum(effect of each site's option) <= 0`."""

    case: Ints
    constant: Floats
    row: Ints  # per entry
    option: Ints
    effect: Floats


@kernel
def linearise(
    model: Model,
    built: Built,
    cases: Ints,
    flow: Flow,
    voltages: Complexes,
    states: Floats,
    options: Changes,
    rows: Rows,
    losses: Floats,
) -> tuple[int, int]:
    """Fills `rows` as far as they have room; the number of rows and of entries that it takes.

    If `losses` has room, [case, option], it gets the effects on those instead.
    """
    table, pattern, count, entries = model.limits.table, model.pattern, 0, 0
    inverse = np.empty((len(flow.factors), 2), np.complex128)
    changes = np.empty((len(model.branches.branch), 8), np.complex128)
    excess, effect = np.empty(len(table)), np.empty(options.first[-1])
    for at in range(len(cases)):
        row, state = cases[at, ROW], states[at]
        set_up(model, built, cases[at], flow)
        for node in range(len(flow.voltage)):
            flow.voltage[node] = voltages[at, node]
        control.add_demand(model.controllers, built.running, row, state, flow.demand, 1.0)
        set_taps(model, built.running, flow, state)
        _follow_curves(model, built, row, flow)
        power_flow(pattern, model.topology.ends, flow, at >= 0)
        sparse_lu.invert(pattern, flow.factors, inverse)
        for i in range(len(options.variants)):
            if options.variants[i, 1] == options.variants[i, 2]:
                _change(model, built, flow, state, inverse, options.variants[i, 1], changes)
        if len(losses):
            _effects(model, built, row, flow, options, changes, LOSSES + 0 * at, 0.0, losses[at])
            continue
        for i in range(len(table)):
            own, other = flow.voltage[table[i].node], flow.voltage[table[i].other]
            excess[i] = excess_of(model.limits, i, row, model.branches, flow, own, other)
        for i in range(len(table)):
            if not _matters(model, flow, excess, i):
                continue
            constant = _effects(model, built, row, flow, options, changes, i, excess[i], effect)
            least = NEGLIGIBLE / table[i].weight
            if table[i].kind == LOADING:
                least = max(
                    least, FAR * _distance(model, options, table[i].branch, excess[i], effect)
                )
            for site in range(len(options.first) - 1):
                largest = 0.0
                for option in range(options.first[site], options.first[site + 1]):
                    largest = max(largest, abs(effect[option]))
                if largest > least:
                    for option in range(options.first[site], options.first[site + 1]):
                        if entries < len(rows.option):
                            rows.row[entries], rows.option[entries] = count, option
                            rows.effect[entries] = effect[option] * table[i].weight
                        entries += effect[option] != 0
            if count < len(rows.case):
                rows.case[count], rows.constant[count] = at, constant * table[i].weight
            count += 1
    return count, entries


@subroutine
def _distance(model: Model, options: Changes, branch: int, now: float, effect: Floats) -> float:
    """From its limit, with whichever of its own options comes nearest."""
    nearest = abs(now)
    for i in range(len(options.variants)):
        if model.branches.branch[options.variants[i, 1]] == branch:
            nearest = min(nearest, abs(now + effect[options.variants[i, 0]]))
    return nearest


@subroutine
def _follow_curves(model: Model, built: Built, row: int, flow: Flow) -> None:
    """Each running inverter as a demand that is linear in its voltage."""
    controllers = model.controllers
    for at in range(len(controllers.actuators)):
        own = controllers.actuators[at]
        if own.kind == INVERTER and built.running[own.law]:
            v, near = magnitude(flow.voltage[own.place]), 1e-3
            rise = control.wanted_reactive_power(controllers, row, at, v + near)
            rise -= control.wanted_reactive_power(controllers, row, at, v - near)
            weight = controllers.series[row % len(controllers.series), at, WEIGHT]
            flow.demand[own.place, 1] += 1j * weight * rise / (2 * near)
            flow.demand[own.place, 0] -= 1j * weight * rise / (2 * near) * v


@subroutine
def _sum(first: complex, a: Entry, second: complex, b: Entry, one: float) -> Entry:
    return one + first * a[0] + second * b[0], first * a[1] + second * b[1]


@subroutine
def _change(
    model: Model,
    built: Built,
    flow: Flow,
    state: Floats,
    inverse: Complexes,
    variant: int,
    changes: Complexes,
) -> None:
    """A variant's row gets the extra current and new voltage at each end, and its admittance."""
    branch, change = model.branches.branch[variant], changes[variant]
    a, b = model.topology.ends[branch, 0], model.topology.ends[branch, 1]
    old, struck, slots = two_port(flow, branch), flow.struck[branch], model.pattern.slots[branch]
    active = model.topology.active
    # Whether a tie or a struck branch is closed is a choice of the outage's own.
    switched = active[struck, variant] != flow.closed[branch]
    switched &= struck or flow.closed[branch] != active[struck, flow.variant[branch]]
    new: TwoPort = old
    if not switched and flow.role[a] != DEAD and flow.role[b] != DEAD:
        y, on = model.branches.admittance[struck, variant], 1.0 * active[struck, variant]
        new = y[0, 0] * on, y[0, 1] * on, y[1, 0] * on, y[1, 1] * on
        for at in range(len(state)):
            own = model.controllers.actuators[at]
            if own.kind >= DISCRETE_TAP and own.place == branch and built.running[own.law]:
                new = control.tapped(model.controllers, variant, state[at, VALUE], new)
    aa, ab, ba, bb = new[0] - old[0], new[1] - old[1], new[2] - old[2], new[3] - old[3]
    first, second = entry_at(flow.weights, a), entry_at(flow.weights, b)
    z_aa, z_ab = times(entry_at(inverse, a), first), times(entry_at(inverse, slots[0, 1]), second)
    z_ba, z_bb = times(entry_at(inverse, slots[1, 0]), first), times(entry_at(inverse, b), second)
    # (1 + dY Z) extra = dY v, solved by elimination.
    m_aa, m_ab = sparse_lu.inverse(_sum(aa, z_aa, ab, z_ba, 1.0)), _sum(aa, z_ab, ab, z_bb, 0.0)
    m_ba, m_bb = times(_sum(ba, z_aa, bb, z_ba, 0.0), m_aa), _sum(ba, z_ab, bb, z_bb, 1.0)
    start, end = flow.voltage[a], flow.voltage[b]
    at_start, at_end = aa * start + ab * end, ba * start + bb * end
    pivot = sparse_lu.inverse(_sum(1 + 0j, m_bb, -1 + 0j, times(m_ba, m_ab), 0.0))
    change[1] = applied(pivot, at_end - applied(m_ba, at_start))
    change[0] = applied(m_aa, at_start - applied(m_ab, change[1]))
    change[2] = start - applied(z_aa, change[0]) - applied(z_ab, change[1])
    change[3] = end - applied(z_ba, change[0]) - applied(z_bb, change[1])
    change[4], change[5], change[6], change[7] = new
    if not magnitude(change[2] - start) + magnitude(change[3] - end) < 0.5:
        change[0] = math.nan


@subroutine
def _matters(model: Model, flow: Flow, excess: Floats, at: int) -> bool:
    """A limit that is near, or would be on today's branch; of voltages only the local peaks."""
    limit, topology, branches = model.limits.table[at], model.topology, model.branches
    if limit.kind == LOADING and flow.variant[limit.branch] != limit.branch:
        rating = branches.rating[0, flow.variant[limit.branch], 0]
        if (excess[at] + 1) * rating > (NEAR + 1) * branches.rating[0, limit.branch, 0]:
            return True
    if not excess[at] * limit.weight > NEAR:
        return False
    if limit.kind == VOLTAGE:
        for i in range(topology.first[limit.node], topology.first[limit.node + 1]):
            far = topology.incident[i] ^ 1
            near = topology.ends[far // 2, far % 2]
            if not topology.has_bus[near]:  # look past the switch at a line's end
                for j in range(topology.first[near], topology.first[near + 1]):
                    beyond = topology.incident[j] ^ 1
                    node = topology.ends[beyond // 2, beyond % 2]
                    both = flow.closed[far // 2] and flow.closed[beyond // 2]
                    if both and excess[at - limit.node + node] > excess[at]:
                        return False
            elif flow.closed[far // 2] and excess[at - limit.node + near] > excess[at]:
                return False
    return True


@subroutine
def _loss_slopes(y: TwoPort, start: complex, end: complex) -> tuple[complex, complex]:
    """Of a branch's losses, by the real and imaginary parts of each end's voltage."""
    across = y[1] + y[2].conjugate()
    return 2 * y[0].real * start + across * end, 2 * y[3].real * end + across.conjugate() * start


@subroutine
def _effects(
    model: Model,
    built: Built,
    row: int,
    flow: Flow,
    options: Changes,
    changes: Complexes,
    at: int,
    now: float,
    effect: Floats,
) -> float:
    """Fills in each option's effect on one limit; returns the excess without them all."""
    limits, branches, given, v = model.limits, model.branches, model.injections, flow.voltage
    limit, price, constant = limits.table[at], flow.step, now
    for node in range(len(price)):
        price[node] = 0
    for branch in range(len(flow.closed) if at == LOSSES else 0):
        if model.topology.is_lossy[branch]:
            a, b = model.topology.ends[branch, 0], model.topology.ends[branch, 1]
            slopes = _loss_slopes(two_port(flow, branch), v[a], v[b])
            price[a], price[b] = price[a] - slopes[0], price[b] - slopes[1]
    for i in range(0 if at == LOSSES else 2 if limit.kind == VOLTAGE else 4):
        unit = 1j if i % 2 else 1 + 0j
        here, there = (
            v[limit.node] + NUDGE * unit * (i < 2),
            v[limit.other] + NUDGE * unit * (i > 1),
        )
        slope = (excess_of(limits, at, row, branches, flow, here, there) - now) / NUDGE
        price[limit.other if i > 1 else limit.node] -= slope * unit
    sparse_lu.solve_adjoint(model.pattern, flow.factors, price)
    for node in range(len(price)):  # now the excess for a unit of current drawn at each node
        price[node] = applied(adjoint(entry_at(flow.weights, node)), price[node]).conjugate()
    for option in range(len(effect)):
        effect[option] = 0
    for i in range(len(options.variants)):
        variant = options.variants[i, 2]
        branch, change = branches.branch[variant], changes[variant]
        a, b = model.topology.ends[branch, 0], model.topology.ends[branch, 1]
        size = (price[a] * change[0] + price[b] * change[1]).real
        y, old = (change[4], change[5], change[6], change[7]), two_port(flow, branch)
        if at == LOSSES and model.topology.is_lossy[branch]:  # its own losses are known exactly
            slopes = _loss_slopes(old, v[a], v[b])
            size -= (slopes[0].conjugate() * (change[2] - v[a])).real
            size -= (slopes[1].conjugate() * (change[3] - v[b])).real
            size += taken(y, change[2], change[3]) - taken(old, v[a], v[b])
        elif at != LOSSES and branch == limit.branch and not math.isnan(size):
            bound = limits.bound[0, at]
            if len(limits.bound) > 1:
                bound = limits.bound[row, at]
            struck, start, end = flow.struck[branch], change[2], change[3]
            size = branch_excess(branches, limit.kind, bound, variant, struck, y, start, end) - now
        effect[options.variants[i, 0]] += FORBIDDING if math.isnan(size) else min(size, FORBIDDING)
    for i in range(len(given.devices)):
        candidate, node = given.devices[i, 0], given.devices[i, 1]
        if flow.role[node] != DEAD:
            added, level = given.added[row % len(given.added), i], magnitude(v[node])
            power = added[0] + (added[1] + added[2] * level) * level
            size = (price[node] * drawn_current(power, v[node])).real
            effect[options.of_candidate[candidate]] += size
            constant -= size * built.candidates[candidate]
    controllers = model.controllers
    for i in range(len(options.gates)):
        law, size = options.gates[i, 1], 0.0
        for unit_at in range(len(controllers.actuators)):
            own = controllers.actuators[unit_at]
            if own.law == law and flow.role[own.place] != DEAD:
                series = controllers.series[row % len(controllers.series), unit_at]
                q = control.wanted_reactive_power(
                    controllers, row, unit_at, magnitude(v[own.place])
                )
                power = 1j * series[WEIGHT] * (q - series[Q])
                size += (price[own.place] * drawn_current(power, v[own.place])).real
        effect[options.gates[i, 0]] += size * options.gates[i, 2]
        constant -= size * options.gates[i, 2] * options.gates[i, 3]
    return constant
