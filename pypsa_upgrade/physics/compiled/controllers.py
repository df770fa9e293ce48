"""The control loop of `physics/control` for one case, step for step."""

import math
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.jit import subroutine
from pypsa_upgrade.physics.compiled.network import DEAD, Flow, by_row, plain
from pypsa_upgrade.physics.compiled.newton import magnitude
from pypsa_upgrade.physics.control.inverters import RELATIVE_TOLERANCE, Inverters
from pypsa_upgrade.physics.control.law import Law
from pypsa_upgrade.physics.control.loop import Controls
from pypsa_upgrade.physics.control.shunts import SteppedShunt
from pypsa_upgrade.physics.control.taps import ContinuousTap, DiscreteTap, TapLaw
from pypsa_upgrade.physics.grid import Grid

KNOWN_LAWS = DiscreteTap, ContinuousTap, SteppedShunt, Inverters
# An actuator is one tap changer, shunt or inverter.
INVERTER, SHUNT, DISCRETE_TAP, CONTINUOUS_TAP = range(4)
ACTUATOR = np.dtype(
    [(name, int) for name in ("kind", "law", "controller", "place", "sensor", "first", "stop")]
    + [(name, float) for name in ("low", "high", "tolerance", "damping", "start", "remembered")]
    + [("stored", float), ("highest", float), ("increment", float), ("per_step", complex)]
)
CHANGER = np.dtype(
    [("end", int), ("first_lead", complex), ("second_lead", complex)]
    + [(name, float) for name in ("position", "neutral", "lowest", "highest", "step")]
    + [("lowers", float), ("gain", float)]
)
WEIGHT, P, Q, FIXED, SIZE = range(5)  # of an inverter; see `Inverters`
VALUE, MEMORY, WISH = range(3)  # an actuator's setting, what else it keeps, and its next setting


class Controllers(NamedTuple):
    actuators: np.ndarray  # `place` is a node, or a tap's branch
    changers: np.ndarray  # by variant
    points: Floats  # from `first` to `stop`: an inverter's curve, or a tap's controller's branches
    series: Floats  # [row, actuator, (WEIGHT, ...)]

    @staticmethod
    def know(grid: Grid) -> bool:
        plain_loop = grid.controls is None or type(grid.controls) is Controls
        return plain_loop and all(type(law) in KNOWN_LAWS for law in laws_of(grid))

    @staticmethod
    def of(grid: Grid, rows: Ints) -> "Controllers":
        changers, points = np.zeros(len(grid.variants.branch), CHANGER), [np.zeros((0, 2))]
        actuators, series = [np.zeros(0, ACTUATOR)], [np.zeros((len(rows), 0, 5))]
        controller = -1
        for number, law in enumerate(laws := laws_of(grid)):
            own = np.zeros(len(law.node) if isinstance(law, Inverters) else 1, ACTUATOR)
            controller += not number or law.controller != laws[number - 1].controller
            own["law"], own["controller"], own["first"] = number, controller, sum(map(len, points))
            series.append(np.zeros((len(rows), len(own), 5)))
            if isinstance(law, Inverters):
                _fill(own, law, kind=INVERTER, place=law.node, sensor=law.node)
                parts = law.weight[rows], law.p[rows], law.q[rows], law.fixed[rows], law.size
                series[-1] = np.stack(np.broadcast_arrays(*parts), axis=2)
                points.append(np.column_stack(law.curve or ([], [])))
            elif isinstance(law, SteppedShunt):
                _fill(own, law, kind=SHUNT, place=law.node, start=law.first)
            elif isinstance(law, TapLaw):
                kind = DISCRETE_TAP if isinstance(law, DiscreteTap) else CONTINUOUS_TAP
                _fill(own, law, kind=kind, place=law.branch)
                points.append(np.outer([law.branch, *law.fellows], [1, 0]))
                for at, changer in law.changers.items():
                    leads = dict(zip(("first_lead", "second_lead"), changer.lead, strict=True))
                    _fill(changers[at : at + 1], changer, **leads)
            own["low"], own["high"] = getattr(law, "band", (0, 0))
            own["stop"] = sum(map(len, points))
            actuators.append(own)
        series_by_row = by_row(np.hstack(series), np.arange(len(rows)), float)
        return Controllers(
            np.concatenate(actuators), changers, plain(np.vstack(points), float), series_by_row
        )


def laws_of(grid: Grid) -> list[Law]:
    return grid.controls.laws if isinstance(grid.controls, Controls) else []


def _fill(records: np.ndarray, source: object, **given: object) -> None:
    """With these values, and with the source's own under the same names."""
    for name in records.dtype.names or ():
        if name in given or (
            hasattr(source, name) and name not in ("first", "controller", "start")
        ):
            records[name] = given[name] if name in given else getattr(source, name)


@subroutine
def reset(controllers: Controllers, row: int, flow: Flow, state: Floats) -> None:
    """To the stored settings."""
    for at in range(len(state)):
        own = controllers.actuators[at]
        state[at, VALUE], state[at, MEMORY] = own.start, own.remembered
        if own.kind == INVERTER:
            state[at, VALUE] = controllers.series[row % len(controllers.series), at, Q]
        elif own.kind != SHUNT:
            state[at, VALUE] = controllers.changers[flow.variant[own.place]].position


@subroutine
def wanted_reactive_power(controllers: Controllers, row: int, at: int, v: float) -> float:
    own, points = controllers.actuators[at], controllers.points
    series = controllers.series[row % len(controllers.series), at]
    if own.first == own.stop:
        return series[FIXED]
    right = own.first
    while right < own.stop and points[right, 0] <= v:
        right += 1
    level = points[max(right - 1, own.first), 1] + 0 * v
    if own.first < right < own.stop:
        share = (v - points[right - 1, 0]) / (points[right, 0] - points[right - 1, 0])
        level += share * (points[right, 1] - level)
    return series[FIXED] + series[SIZE] * level


@subroutine
def act(
    controllers: Controllers, running: Bools, row: int, flow: Flow, state: Floats, moving: Bools
) -> tuple[bool, bool]:
    """One step of all controllers; whether any is not at rest, and whether a tap has moved."""
    for at in range(len(moving)):
        moving[at] = False
    for at in range(len(state)):
        own, now = controllers.actuators[at], state[at, VALUE]
        if not running[own.law]:
            continue
        v = magnitude(flow.voltage[own.sensor]) if flow.role[own.sensor] != DEAD else math.nan
        wish, rests = now, True
        if own.kind == INVERTER:
            move = (wanted_reactive_power(controllers, row, at, v) - now) / own.damping
            rests = abs(move) <= own.tolerance + RELATIVE_TOLERANCE * abs(now)
            wish = now if math.isnan(move) else now + move
        elif own.kind == SHUNT:
            sign = int(own.per_step.imag > 0) - int(own.per_step.imag < 0)
            at_top, at_bottom = state[at, MEMORY] == 0, state[at, MEMORY] == own.highest
            if sign < 0:
                at_top, at_bottom = at_bottom, at_top
            rests = (0.0 if at_top else own.low) < v < (10.0 if at_bottom else own.high)
            wish += sign * (int(v > own.high) - int(v <= own.low)) * own.increment
            wish = min(max(wish, 0.0), own.highest)
        else:
            in_service = False
            for i in range(own.first, own.stop):
                in_service |= flow.closed[int(controllers.points[i, 0])]
            if in_service:
                tap = controllers.changers[flow.variant[own.place]]
                at_top, at_bottom = now == tap.lowest, now == tap.highest
                if not tap.lowers > 0:
                    at_top, at_bottom = at_bottom, at_top
                rests = ((v > own.low or at_top) and (v < own.high or at_bottom)) or math.isnan(v)
                rests &= not math.isnan(tap.lowers)
                if own.kind == DISCRETE_TAP:
                    way = tap.lowers * (int(v > own.high) - int(v < own.low))
                    wish += int(way > 0 and now < tap.highest) - int(way < 0 and now > tap.lowest)
                else:
                    deviation = 0.0 if math.isnan(v) else v - own.low * (1 + own.tolerance)
                    wish = min(
                        max(now + deviation * tap.gain * tap.lowers, tap.lowest), tap.highest
                    )
        state[at, WISH] = wish
        moving[own.controller] |= not rests
    restless = retapped = False
    for at in range(len(state)):
        own = controllers.actuators[at]
        if running[own.law] and moving[own.controller]:
            restless, retapped = True, retapped or own.kind >= DISCRETE_TAP
            state[at, VALUE] = state[at, WISH]
            state[at, MEMORY] = state[at, WISH] if own.kind == SHUNT else 1.0
    return restless, retapped


@subroutine
def add_demand(
    controllers: Controllers,
    running: Bools,
    row: int,
    state: Floats,
    demand: Complexes,
    sign: float,
) -> None:
    """What the controllers add to the stored demand, times the sign."""
    for at in range(len(state)):
        own, series = controllers.actuators[at], controllers.series[row % len(controllers.series)]
        if running[own.law] and own.kind == INVERTER:
            lifted = -min(series[at, P], 0.0) * state[at, MEMORY]
            added = complex(lifted, state[at, VALUE] - series[at, Q]) * series[at, WEIGHT]
            demand[own.place, 0] += sign * added
        elif running[own.law] and own.kind == SHUNT:
            demand[own.place, 2] += sign * (state[at, VALUE] - own.stored) * own.per_step


TwoPort = tuple[complex, complex, complex, complex]


@subroutine
def tapped(controllers: Controllers, variant: int, position: float, y: TwoPort) -> TwoPort:
    """As `Changer.retapped`."""
    tap = controllers.changers[variant]
    ratio = (1 + (position - tap.neutral) * tap.step) / (
        1 + (tap.position - tap.neutral) * tap.step
    )
    scale = 1.0 if math.isnan(ratio) else 1 / ratio
    first, second = (1.0, scale) if tap.end else (scale, 1.0)
    a, b, c, d = _in_series(y, tap.first_lead, tap.second_lead)
    y = a * (first * first), b * scale, c * scale, d * (second * second)
    return _in_series(y, -tap.first_lead, -tap.second_lead)


@subroutine
def _in_series(y: TwoPort, first: complex, second: complex) -> TwoPort:
    a, b, c, d = y
    determinant = a * d - b * c
    whole = 1 + a * first + d * second + determinant * first * second
    scale = whole.conjugate() * (1 / (whole.real * whole.real + whole.imag * whole.imag))
    return (
        (a + determinant * second) * scale,
        b * scale,
        c * scale,
        (d + determinant * first) * scale,
    )
