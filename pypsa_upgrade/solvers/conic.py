"""A program without its integers and with second-order cones, in Clarabel."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.solvers.duality import dual_bound
from pypsa_upgrade.solvers.linopy_bridge import SQUARES
from pypsa_upgrade.solvers.program import Program, Rows
from pypsa_upgrade.solvers.scaling import COMFORTABLE, ObjectiveScale
from pypsa_upgrade.solvers.terms import LINEAR, Terms

Cones = list[Terms]  # of one length; at each position the first is at least the norm of the rest


class Solution(NamedTuple):
    bound: float  # checked by duality; infinite if there is no solution
    point: Floats | None
    tangents: Rows  # with these, the linear program has the same bound


def minimise(program: Program, families: list[Cones], clock: Clock) -> Solution:
    program = program.copy()
    one = Terms.of(program.add_columns([1.0], 1.0))
    for squares in (block.terms for block in program.blocks if block.name == SQUARES):
        families = [*families, _parabolas(squares, one, program)]
    rows, width, scale = program.rows(linear=True), program.width, ObjectiveScale(program)
    cost, linear = scale.cost(program), rows.terms.linear(width)
    matrix = sparse.vstack([linear, sparse.eye_array(width)], "csr")
    lower, upper = np.append(rows.lower, program.lower), np.append(rows.upper, program.upper)
    idle, met = _idle_columns(program, linear, rows, families)
    left_out = np.append(met, np.zeros(width, bool))
    lower[left_out], upper[left_out] = -np.inf, np.inf
    upper[len(met) :][idle] = lower[len(met) :][idle]
    equal = lower == upper
    below, above = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    blocks = [matrix[equal], matrix[below], -matrix[above]]
    kinds = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(below.sum() + above.sum())]
    for cones in families:
        by_cone = np.arange(len(cones) * cones[0].size).reshape(len(cones), -1).T.ravel()
        blocks.append(-Terms.stack(*cones).linear(width)[by_cone])
        kinds += [clarabel.SecondOrderConeT(len(cones))] * cones[0].size
    ends = np.cumsum([block.shape[0] for block in blocks])
    sides = np.concatenate(
        [lower[equal], upper[below], -lower[above], np.zeros(ends[-1] - ends[2])]
    )
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    settings.max_step_fraction = 0.95  # with longer steps it stalls on large grids
    box = program.implied_bounds(widened=True)
    sizes, unit = _units(cost, box)
    clock.require_time()
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix((width, width)),
        cost * sizes / unit,
        sparse.csc_matrix(sparse.vstack(blocks) @ sparse.diags_array(sizes)),
        sides,
        kinds,
        settings,
    )
    solver.set_termination_callback(lambda _: clock.expired)
    result = solver.solve()
    duals, prices = np.split(np.nan_to_num(result.z) * unit, ends[:-1]), np.zeros(len(lower))
    for used, dual, sign in zip((equal, below, above), duals, (-1, -1, 1), strict=False):
        prices[used] += sign * dual
    tangents = Terms.stack(Terms.of(np.zeros(0, int)), *map(_tangents, families, duals[3:]))
    ones = np.ones(tangents.size)
    certificate = (
        sparse.vstack([linear, tangents.linear(width)], "csr"),
        (np.append(rows.lower, 0 * ones), np.append(rows.upper, np.inf * ones)),
        box,
        np.append(prices[: rows.terms.size], ones),
    )
    planes = tangents.linear(width)  # their last column is the constant
    constant = planes[:, [-1]].toarray().ravel()
    cuts = Rows("Cone-tangent", Terms.of_matrix(planes[:, :-1]), -constant, np.inf * ones)
    if "PrimalInfeasible" in str(result.status):
        return Solution(np.inf if dual_bound(0 * cost, *certificate) > 0 else -np.inf, None, cuts)
    point = None
    if "Solved" in str(result.status):
        point = _raised(np.array(result.x) * sizes, idle, linear, rows)[:-1]
    return Solution(dual_bound(cost, *certificate) * scale.unit + program.constant, point, cuts)


def _units(cost: Floats, box: tuple[Floats, Floats]) -> tuple[Floats, float]:
    """Of the columns and the objective, as Clarabel's own scaling fails with prices of millions."""
    if abs(cost).max(initial=0) <= COMFORTABLE[1]:
        return np.ones(len(cost)), 1.0
    sizes = np.abs(box).max(axis=0).clip(1, 1e3)
    prices = abs(cost * sizes)[cost != 0]
    return sizes, min(prices.max() / 10, np.median(prices) * 10)


def _idle_columns(
    program: Program, linear: sparse.csr_array, rows: Rows, families: list[Cones]
) -> tuple[Bools, Bools]:
    """Those that grow for free and without end, and the rows that they can always meet.

    A capacity without a price is one. An interior-point method would follow it to infinity.
    """
    entries = linear.tocoo()
    stops = np.isfinite(
        np.where(entries.data > 0, rows.upper[entries.row], rows.lower[entries.row])
    )
    idle = (program.cost == 0) & np.isinf(program.upper) & np.isfinite(program.lower)
    idle[entries.col[stops]] = False
    for part in (part for cones in families for part in cones):
        idle[part.first] = False
    met = np.bincount(entries.row, idle[entries.col] & (entries.data != 0), len(rows.lower)) > 0
    return idle, met


def _raised(point: Floats, idle: Bools, linear: sparse.csr_array, rows: Rows) -> Floats:
    """With the idle columns as large as their rows need."""
    entries, values = linear.tocoo(), linear @ point
    own, short = (
        idle[entries.col] & (entries.data != 0),
        abs(values - np.clip(values, rows.lower, rows.upper)),
    )
    more = np.zeros(len(point))
    np.maximum.at(more, entries.col[own], short[entries.row[own]] / abs(entries.data[own]))
    return point + more


def _parabolas(squares: Terms, one: Terms, program: Program) -> Cones:
    """p^2 <= s as (s / k + k)^2 >= (s / k - k)^2 + (2 p)^2, with k of the size of p."""
    value, square = squares.first[squares.second != LINEAR], squares.first[squares.second == LINEAR]
    size = np.abs(program.implied_bounds(1))[:, value].max(axis=0) / 2
    size = np.where((size > 0) & (size < 1e5), size, 1)
    s, k = Terms.of(square, 1 / size), one[np.zeros(len(size), int)] * size
    return [s + k, s - k, Terms.of(value, 2)]


def _tangents(cones: Cones, dual: Floats) -> Terms:
    """A point of the dual cone is a plane that touches the cone."""
    weights = dual.reshape(-1, len(cones)).T.copy()
    weights[0] = np.linalg.norm(weights[1:], axis=0)
    planes = [part * weight for part, weight in zip(cones, weights, strict=True)]
    return sum(planes[1:], planes[0])
