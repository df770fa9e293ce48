"""Narrower boxes for one case of a mesh, from linear programs over its hull.

Interval sweeps know nothing of angles, so they leave a flow on a cycle anywhere within its
rating. Chords and angle envelopes are only as tight as these ranges.
"""

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.relaxations.branch_flow.boxes import Known
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.relaxations.mesh.hull import P, Q
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.terms import Terms

SAMPLE = 5  # solves that show how long a pass would take
REACHED = 0.03  # of a range: a side that some solution comes this near is not worth a solve


def tightened(model: Relaxation, cutoff: float, work: float) -> tuple[Known, float]:
    """Ranges that hold for every plan below the cutoff, and the work that is left.

    The model has one hull. Work is counted in simplex iterations times rows.
    """
    (hull,), program = model.hulls, model.program
    if np.isfinite(cutoff):
        objective = Terms.of(np.arange(program.width)[None], program.cost)
        program.add_scaled("cutoff", objective, upper=cutoff - program.constant)
    hull.surround()
    flow_low, flow_high = (side[:, P : Q + 1].T for side in hull.boxes.hull(hull.low, hull.high))
    flows = [hull.per_corridor(hull.form(np.eye(4)[part])) for part in (P, Q)]
    targets = Terms.stack(*flows, hull.square).linear(program.width)
    low, high = np.append(flow_low, hull.w_low), np.append(flow_high, hull.w_high)
    width, meshed = high - low, np.unique(hull.cycles.indices)
    count = len(hull.corridors.ends)
    nodes = np.unique(hull.corridors.ends[meshed])
    wanted = np.concatenate([meshed, count + meshed, 2 * count + nodes])
    wanted = wanted[width[wanted] > 1e-4]
    relaxed, rows = LinearRelaxation(program, model.clock), program.rows().terms.size
    seen_low, seen_high = np.full(len(low), np.inf), np.full(len(low), -np.inf)
    spent: list[float] = []
    for sign, side, seen in ((1, low, seen_low), (-1, high, seen_high)):
        for at in wanted.tolist():
            if work <= 0 or model.clock.expired or abs(seen[at] - side[at]) < REACHED * width[at]:
                continue
            bound, point = relaxed.least(sign * targets[[at]].toarray()[0] / width[at])
            side[at] = sign * max(sign * side[at], bound * width[at] - 1e-7 * width[at])
            spent.append((relaxed.iterations + 20) * rows)
            work -= spent[-1] if bound < np.inf else np.inf
            if len(spent) == SAMPLE and np.median(spent) * len(wanted) > 4 * work:
                work = 0  # it would reach too few ranges to matter
            if point is not None:
                np.minimum(seen_low, values := targets @ point, out=seen_low)
                np.maximum(seen_high, values, out=seen_high)
    return Known(*(_by_kind(side, count) for side in (low, high))), work


def _by_kind(values: Floats, count: int) -> tuple[Floats, Floats]:
    return values[: 2 * count].reshape(2, count).T, values[2 * count :]
