"""Solves a plan's cases one after another, with the control loop, and reads their limits."""

import math
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.jit import kernel, subroutine
from pypsa_upgrade.physics.compiled import controllers as control
from pypsa_upgrade.physics.compiled.controllers import DISCRETE_TAP, VALUE, Controllers
from pypsa_upgrade.physics.compiled.limits import Limits, excess_of, taken, two_port
from pypsa_upgrade.physics.compiled.network import (
    DEAD,
    LOAD,
    REGULATED,
    SLACK,
    STRUCK,
    WHOLE,
    Branches,
    Flow,
    Injections,
    Topology,
)
from pypsa_upgrade.physics.compiled.newton import magnitude, power_flow
from pypsa_upgrade.physics.compiled.sparse_lu import Pattern
from pypsa_upgrade.physics.compiled.supply import HOPELESS, trace
from pypsa_upgrade.physics.control.loop import BAND_ON_THE_WAY, MOST_STEPS

ROW, OUTAGE, TIE, VARIANT = range(4)  # of a case; the variant replaces the plan's, or is -1
EXCESS, STRAIN, LIMIT, STEPS, LOST = range(5)  # of its result
LOWEST, HIGHEST = BAND_ON_THE_WAY


class Model(NamedTuple):
    """A grid with some of its snapshots and outages."""

    pattern: Pattern
    topology: Topology
    branches: Branches
    injections: Injections
    controllers: Controllers
    limits: Limits
    outages: Ints  # [outage, 3]: its branches, padded with -1


class Built(NamedTuple):
    candidates: Bools
    variant: Ints  # per branch
    running: Bools  # per law


@kernel
def solve_cases(
    model: Model,
    built: Built,
    cases: Ints,
    flow: Flow,
    results: Floats,
    voltages: Complexes,
    states: Floats,
) -> None:
    """A result has the worst excess and its limit, the summed weighted excesses, and the losses.

    The excess is infinite where a load has no supply, and the strain then counts such nodes. It is
    NaN without a solution or where a controller finds no rest. Voltages and the controllers'
    states are kept for as many cases as there is room for.
    """
    controllers, ends = model.controllers, model.topology.ends
    moving = np.empty(len(built.running), np.bool_)
    for at in range(len(cases)):
        row, result, state = cases[at, ROW], results[at], states[at % len(states)]
        lost = set_up(model, built, cases[at], flow)
        result[EXCESS], result[STRAIN], result[LIMIT], result[STEPS] = math.inf, lost, -1, 0
        result[LOST] = math.nan
        if lost:
            continue
        control.reset(controllers, row, flow, state)
        control.add_demand(controllers, built.running, row, state, flow.demand, 1.0)
        restless = retapped = bool(at >= 0)  # a literal would compile the solver twice
        while restless and result[STEPS] <= MOST_STEPS:
            if retapped:
                set_taps(model, built.running, flow, state)
            solved = power_flow(model.pattern, ends, flow, retapped)
            result[STEPS] += 1
            if not solved or (len(state) and not _within_band(flow)):
                break
            control.add_demand(controllers, built.running, row, state, flow.demand, -1.0)
            restless, retapped = control.act(controllers, built.running, row, flow, state, moving)
            control.add_demand(controllers, built.running, row, state, flow.demand, 1.0)
        result[EXCESS] = math.nan
        if not restless:
            _read(model, row, flow, result)
        if at < len(voltages):
            for node in range(len(flow.voltage)):
                voltages[at, node] = flow.voltage[node]


@subroutine
def set_up(model: Model, built: Built, case: Ints, flow: Flow) -> int:
    """Branches, demand and a flat start; the number of nodes that lack the supply they need."""
    topology, branches, given, row = model.topology, model.branches, model.injections, case[ROW]
    for branch in range(len(flow.closed)):
        flow.variant[branch], flow.struck[branch] = built.variant[branch], WHOLE
    if case[VARIANT] >= 0:
        flow.variant[branches.branch[case[VARIANT]]] = case[VARIANT]
    for branch in model.outages[case[OUTAGE]]:
        if branch >= 0:
            flow.struck[branch] = STRUCK
    for branch in range(len(flow.closed)):
        active = topology.active[flow.struck[branch], flow.variant[branch]]
        flow.closed[branch] = active or branch == case[TIE]
    trace(topology, flow.closed, flow.role, flow.feeder, flow.reached)
    for branch in range(len(flow.closed)):
        _set_admittance(model, flow, branch)
    lost = 0
    v_set, power = given.v_set[row % len(given.v_set)], given.power[row % len(given.power)]
    current, shunt = given.current[row % len(given.current)], given.shunt[row % len(given.shunt)]
    for node in range(len(flow.role)):
        lost += topology.needs_supply[node] and flow.role[node] == DEAD
        flow.demand[node, 0], flow.demand[node, 1] = power[node], current[node]
        flow.demand[node, 2], flow.voltage[node] = shunt[node], 0
        flow.set_point[node] = magnitude(v_set[node])
        if flow.role[node] == LOAD and given.holds_voltage[node]:
            flow.role[node] = REGULATED
    for at in range(len(given.devices)):
        if built.candidates[given.devices[at, 0]]:
            for part in range(3):
                added = given.added[row % len(given.added), at, part]
                flow.demand[given.devices[at, 1], part] += added
    for at in range(len(given.set_points)):
        if built.candidates[given.set_points[at, 0]]:
            node = given.set_points[at, 1]
            flow.set_point[node] = given.magnitude[row % len(given.magnitude), at]
            if flow.role[node] > SLACK:
                flow.role[node] = REGULATED if given.set_points[at, 2] else LOAD
    _start_flat(topology.ends, branches.turn, v_set, flow)
    return max(lost, int(case[TIE] == HOPELESS))


@subroutine
def _start_flat(ends: Ints, turns: Complexes, v_set: Complexes, flow: Flow) -> None:
    """Each node takes its feeder's voltage, turned by any phase shift."""
    for node in flow.reached:
        if node < 0:
            break
        feeder, v = flow.feeder[node], v_set[node]
        if flow.role[node] != SLACK:
            turn = turns[flow.variant[feeder // 2]]
            v = flow.voltage[ends[feeder // 2, 1 - feeder % 2]]
            v *= turn if feeder % 2 else turn.conjugate()
        if flow.role[node] != LOAD:
            v = v * (flow.set_point[node] / magnitude(v)) if v != 0 else flow.set_point[node] + 0j
        flow.voltage[node] = v


@subroutine
def _set_admittance(model: Model, flow: Flow, branch: int) -> None:
    y = model.branches.admittance[flow.struck[branch], flow.variant[branch]]
    live = flow.closed[branch] and flow.role[model.topology.ends[branch, 0]] != DEAD
    for i in range(2):
        for j in range(2):
            flow.admittance[branch, i, j] = y[i, j] if live else 0


@subroutine
def set_taps(model: Model, running: Bools, flow: Flow, state: Floats) -> None:
    for at in range(len(state)):
        own = model.controllers.actuators[at]
        if own.kind >= DISCRETE_TAP and running[own.law]:
            _set_admittance(model, flow, own.place)
            variant, y = flow.variant[own.place], flow.admittance[own.place]
            stored = two_port(flow, own.place)
            y[0, 0], y[0, 1], y[1, 0], y[1, 1] = control.tapped(
                model.controllers, variant, state[at, VALUE], stored
            )


@subroutine
def _within_band(flow: Flow) -> bool:
    for node in range(len(flow.role)):
        if flow.role[node] != DEAD and not LOWEST <= magnitude(flow.voltage[node]) <= HIGHEST:
            return False
    return True


@subroutine
def _read(model: Model, row: int, flow: Flow, result: Floats) -> None:
    limits, v = model.limits, flow.voltage
    result[EXCESS], result[STRAIN], result[LOST] = -math.inf, 0, 0
    for branch in range(len(flow.closed)):
        if model.topology.is_lossy[branch]:
            ends = model.topology.ends[branch]
            result[LOST] += taken(two_port(flow, branch), v[ends[0]], v[ends[1]])
    for node in range(len(v)):
        if model.topology.is_star[node]:
            result[LOST] += flow.demand[node, 2].real * magnitude(v[node]) ** 2
    for at in range(len(limits.table)):
        limit = limits.table[at]
        excess = excess_of(limits, at, row, model.branches, flow, v[limit.node], v[limit.other])
        if excess > result[EXCESS]:
            result[EXCESS], result[LIMIT] = excess, at
        if excess > 0:
            result[STRAIN] += excess * limit.weight
