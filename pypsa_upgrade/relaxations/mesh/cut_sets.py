"""Rounding cuts on the capacity around a part of the grid.

What a set of nodes must export or import has to cross its border. A fraction of a circuit may
just cover the shortfall in a relaxation, but a plan needs a whole one.
"""

from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.relaxations.branch_flow.boxes import span
from pypsa_upgrade.relaxations.mesh.hull import Hull, P
from pypsa_upgrade.solvers.terms import Terms

DEPTH = 0.02  # of a cut's right side
MOST_DIVISORS = 4  # the largest circuits in use; smaller ones round less


def separate(hull: Hull, solution: Floats) -> int:
    """Add the cuts that this solution breaks; their number."""
    boxes, corridors, at = hull.boxes, hull.corridors, hull.at
    of, alive, ends = corridors.corridor, boxes.alive, corridors.ends
    forms = np.stack([corridors.parent[:, 1], np.broadcast_to(-np.eye(4)[P], (len(of), 4))], 1)
    forms = np.concatenate([forms, forms.sum(axis=1, keepdims=True)], axis=1)
    # [layout, (drawn at the parent, at the child, lost)]
    low, high = (side[..., 0] for side in span(forms, boxes.low[..., [at]], boxes.high[..., [at]]))
    net_low, net_high = (side[:, 0, at] for side in boxes.net_supply())
    share, count = solution[hull.layout_columns] * alive, 0
    flow = hull.per_corridor(hull.form(np.eye(4)[P])).at(solution)
    reach = np.where(flow[of] > 0, -low[:, 1], high[:, 1])
    headroom = np.bincount(of, reach * share) - abs(flow)
    for surplus, most in ((net_low, high), (-net_high, -low)):
        least, largest = boxes.hull(most, most)
        for inside in _clusters(ends, headroom / np.maximum(abs(flow), 1e-9), len(surplus)):
            within = inside[ends]
            border, side = within[:, 0] != within[:, 1], within[:, 1] * 1
            layouts = np.flatnonzero(border[of] & alive)
            shortfall = surplus[inside].sum() - largest[within.all(axis=1), 2].sum()
            shortfall -= least[border, side[border]].sum()
            if shortfall > 0 and len(layouts):
                gain = most[layouts, side[of[layouts]]] - least[of[layouts], side[of[layouts]]]
                if (cut := _deepest_rounding(gain, shortfall, share[layouts])) is not None:
                    terms = Terms.of(hull.layout_columns[layouts][None], cut[None])
                    hull.program.add("Corridor-cut_set", terms, lower=1)
                    count += 1
    return count


def _clusters(ends: Floats, headroom: Floats, size: int) -> Iterator[Bools]:
    """Each node, and each set on the way as the corridors with most headroom are contracted."""
    cluster = np.arange(size)
    yield from (cluster == node for node in range(size))
    for start, end in ends[np.argsort(-headroom, kind="stable")].tolist():
        if cluster[start] != cluster[end]:
            cluster[cluster == cluster[end]] = cluster[start]
            yield cluster == cluster[start]


def _deepest_rounding(gain: Floats, shortfall: float, share: Floats) -> Floats | None:
    """From gain @ x >= shortfall, the rounded `cut @ x >= 1` that `share` breaks most."""
    # A shortfall within rounding of zero, or of whole circuits, must not ask for one more.
    if (shortfall := shortfall - 1e-6 * (shortfall + gain.max())) <= 0:
        return None
    gain, cuts = np.minimum(gain, shortfall), []
    for divisor in np.unique(gain[(gain > 1e-3 * shortfall) & (share > 1e-3)])[-MOST_DIVISORS:]:
        whole = np.ceil(shortfall / divisor)
        last, (units, rest) = shortfall - (whole - 1) * divisor, np.divmod(gain, divisor)
        cuts.append((units + np.minimum(rest / last, 1)) / whole)
    best = min(cuts, key=lambda cut: cut @ share, default=None)
    return best if best is not None and best @ share < 1 - DEPTH else None
