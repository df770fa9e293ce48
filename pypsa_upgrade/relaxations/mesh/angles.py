"""Kirchhoff's voltage law for the hull: angles cancel around each cycle.

The angle across a corridor is its layout's own shift plus atan(t), with t c = s. Here c + js is
the product of the end voltages less that shift. McCormick's four planes enclose t c, and atan(t)
stays within a known distance of a line.
"""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.relaxations.branch_flow.boxes import span
from pypsa_upgrade.relaxations.mesh.hull import WIDENING, Hull, L, W
from pypsa_upgrade.solvers.terms import Terms


class Ranges(NamedTuple):
    """Per corridor, over its closed layouts; zero unless `known`, within a quarter turn."""

    known: Bools
    c: tuple[Floats, Floats]
    t: tuple[Floats, Floats]


def define_cycle_angles(hull: Hull) -> None:
    if not hull.cycles.shape[0]:
        return
    corridors = hull.corridors
    shift = np.angle(corridors.parent_voltage[:, 0])
    turned = corridors.cross * np.exp(-1j * shift)[:, None]
    ranges = _ranges(hull, turned)
    steepest = np.maximum(np.abs(ranges.t).max(axis=0), 1e-6)
    # Shifts are counted from one of each corridor's, so that whole turns cancel beforehand.
    base = _extreme(hull, shift, np.maximum, -np.pi)
    offset = np.angle(np.exp(1j * (shift - base[corridors.corridor]))) * hull.closed
    at_slack = np.angle(hull.nodes.grid.v_set[hull.boxes.rows[hull.at]]) * hull.nodes.slack
    gap = np.angle(np.exp(1j * (hull.cycles @ (at_slack[corridors.ends] @ [1, -1] - base))))
    least, most = (
        _extreme(hull, side, pick, 0.0)
        for side, pick in zip(corridors.shift_range.T, (np.minimum, np.maximum), strict=True)
    )
    largest = steepest + _extreme(hull, abs(offset), np.maximum, 0) + np.maximum(-least, most)
    widest = abs(hull.cycles) @ largest + abs(gap)
    # A cycle that could wind a whole turn says nothing linear.
    used = np.flatnonzero((abs(hull.cycles) @ ~ranges.known == 0) & (widest < 2 * np.pi))
    cycles = hull.cycles[used].tocoo()
    tangent = _define_tangents(hull, turned, ranges, steepest, np.unique(cycles.col))
    slope = np.arctan(steepest) / steepest
    furthest = np.sqrt(np.maximum(1 / slope - 1, 0))
    error = abs(cycles) @ abs(np.arctan(furthest) - slope * furthest) + WIDENING / 10
    angle = tangent * slope + hull.per_corridor(hull.on * offset)
    at = np.flatnonzero(corridors.regulated)
    angle += Terms.of(hull.program.add_columns(least[at], most[at])).into(at, angle.size)
    around = (angle[cycles.col] * cycles.data).into(cycles.row, len(used))
    opened = hull.per_corridor(hull.on * corridors.open)[cycles.col].into(cycles.row, len(used))
    hull.program.add_scaled("Cycle-angle", around - opened * widest[used], upper=gap[used] + error)
    hull.program.add_scaled("Cycle-angle", around + opened * widest[used], lower=gap[used] - error)


def _extreme(hull: Hull, values: Floats, pick: np.ufunc, empty: float) -> Floats:
    return pick.reduceat(np.where(hull.closed, values, empty), hull.corridors.first[:-1])


def _ranges(hull: Hull, turned: Complexes) -> Ranges:
    corridors, low, high = hull.corridors, hull.low, hull.high
    forms = np.stack([turned.real, turned.imag], axis=1)
    (c_low, s_low), (c_high, s_high) = (
        side[..., 0].T for side in span(forms, low[..., None], high[..., None])
    )
    parent, count = corridors.ends[corridors.corridor, 0], len(corridors.ends)
    ratio, impedance = np.abs(corridors.parent_voltage).T
    w_low, w_high = (
        w[parent] / corridors.ratio_range[:, 0, at] for w, at in ((hull.w_low, 1), (hull.w_high, 0))
    )
    with np.errstate(all="ignore"):
        # The drop across the impedance is the third side of a triangle with both voltages.
        sine = impedance * np.sqrt(high[:, L] / np.maximum(ratio**2 * low[:, W], w_low))
        c_low = np.fmax(c_low, np.sqrt(w_low * low[:, W] * (1 - sine**2)))
        c_high = np.minimum(c_high, np.sqrt(w_high * high[:, W]))
        widest = np.tan(np.arcsin(sine))
        t_low = np.fmax(np.minimum(s_low / c_low, s_low / c_high), -widest)
        t_high = np.fmin(np.maximum(s_high / c_low, s_high / c_high), widest)
    known = np.bincount(corridors.corridor, hull.closed & ~(c_low > 0), count) == 0
    known &= np.bincount(corridors.corridor, hull.closed, count) > 0
    known &= ~corridors.loose | corridors.regulated

    def merged(least: Floats, most: Floats) -> tuple[Floats, Floats]:
        least = _extreme(hull, least, np.minimum, np.inf)
        most = _extreme(hull, most, np.maximum, -np.inf)
        return np.where(known, least, 0), np.where(known, most, 0)

    return Ranges(known, merged(c_low, c_high), merged(t_low, t_high))


def _define_tangents(
    hull: Hull, turned: Complexes, ranges: Ranges, size: Floats, at: Ints
) -> Terms:
    """t for these corridors; zero for one that is open."""
    (c_low, c_high), (t_low, t_high) = ranges.c, ranges.t
    columns = np.full(len(size), -1)
    columns[at] = hull.program.add_columns(
        (np.minimum(t_low, 0) / size)[at], (np.maximum(t_high, 0) / size)[at]
    )
    t, closed = Terms.of(columns, size), hull.per_corridor(hull.on * hull.closed)
    c, s = (hull.per_corridor(hull.form(part)) for part in (turned.real, turned.imag))
    corners = (c_low, t_low, 1), (c_high, t_high, 1), (c_low, t_high, -1), (c_high, t_low, -1)
    for c_side, t_side, sign in corners:
        plane = s - t * c_side - c * t_side + closed * (c_side * t_side)
        hull.program.add("Corridor-angle", (plane * (sign / size))[at], lower=-WIDENING)
    return t
