"""A local solution of a program with quadratic rows, by successive linear programs."""

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.solvers.base import Request
from pypsa_upgrade.solvers.highs import Highs
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import LINEAR, Terms

STEPS = 40
FEASIBLE = 1e-9
PENALTY = 1e3  # on a broken row, in units of the objective's own size


def descend(program: Program, point: Floats, gap: float, clock: Clock) -> Floats | None:
    """A point that satisfies every row, near this one and as cheap as small steps make it."""
    curved = Program()
    curved.blocks = [block for block in program.blocks if not block.is_linear]
    rows, solver = curved.rows(), Highs({}, clock)
    terms, product = rows.terms, rows.terms.second != LINEAR
    moving = np.unique(np.concatenate([terms.first[product], terms.second[product]]))
    size = np.maximum(np.abs(point[moving]), 1.0)
    scale = abs(program.cost @ point) + np.abs(program.cost).max(initial=0) + 1
    radius, last = 0.5, np.inf
    for _ in range(STEPS):
        step = program.copy()
        step.lower[moving] = np.maximum(step.lower[moving], point[moving] - radius * size)
        step.upper[moving] = np.minimum(step.upper[moving], point[moving] + radius * size)
        excuse = step.add_columns(np.zeros((terms.size, 2)), np.inf, cost=PENALTY * scale)
        # Of the many points that cost the same, the nearest makes Newton's method of it.
        away = step.add_columns(np.zeros((len(moving), 2)), np.inf, cost=1e-6 * scale / len(size))
        step.add("step", Terms.of(moving) + Terms.of(away, [1, -1]), point[moving], point[moving])
        tangent, offset = _tangent(terms, point)
        step.add(
            "tangent", tangent + Terms.of(excuse, [1, -1]), rows.lower + offset, rows.upper + offset
        )
        if not (solutions := solver.solve(step, Request(gap, tolerance=FEASIBLE)).solutions):
            return None
        point = solutions[0][: program.width]
        values, cost = terms.at(point), float(program.cost @ point)
        broken = np.maximum(rows.lower - values, values - rows.upper).max(initial=0)
        settled = abs(last - cost) <= gap * scale / 20
        if broken <= FEASIBLE and settled:
            return point
        if radius < 1e-6:
            break
        radius, last = radius * (0.25 if settled else 0.6), cost
    return point if broken <= 100 * FEASIBLE else None


def _tangent(terms: Terms, point: Floats) -> tuple[Terms, Floats]:
    """Linear terms that equal the quadratic ones plus an offset, to first order at the point."""
    product = terms.second != LINEAR
    row, first, second, value = (
        part[product] for part in (terms.row, terms.first, terms.second, terms.value)
    )
    slopes = [terms.value[~product], value * point[second], value * point[first]]
    columns = np.concatenate([terms.first[~product], first, second])
    at = np.concatenate([terms.row[~product], row, row])
    offset = np.bincount(row, value * point[first] * point[second], terms.size)
    return Terms(terms.size, at, columns, np.full(len(at), LINEAR), np.concatenate(slopes)), offset
