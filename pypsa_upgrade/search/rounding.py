"""From the fractions of a linear program to whole choices."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.program import Program


def dearest_open(program: Program, point: Floats, columns: Ints) -> int | None:
    doubt = np.minimum(point[columns], 1 - point[columns])
    if doubt.max(initial=0) < 1e-6:
        return None
    return int(
        columns[
            np.argmax(np.sqrt(abs(doubt)) * (abs(program.cost[columns]) + 1e-9) * (doubt >= 1e-6))
        ]
    )


def rounded(shares: Floats, site: Ints) -> Bools:
    """At each site that is upgraded by more than half, the candidate with the largest share."""
    order = np.lexsort((-shares, site))
    best = order[np.unique(site[order], return_index=True)[1]]
    return np.isin(np.arange(len(site)), best[np.bincount(site, shares) > 0.5])


def dive(relaxed: LinearRelaxation, build: Ints, site: Ints, wanted: Bools) -> Floats | None:
    """Settle the wanted sites, dearest first, each on the best of the choices in the running."""
    program, point = relaxed.program, relaxed.minimise()
    while point is not None and (column := dearest_open(program, point, build[wanted])) is not None:
        own = build[site == site[build == column]]
        choices = [own == other for other in own[point[own] > 1e-6]]
        choices += [np.zeros(len(own), bool)] if point[own].sum() < 1 - 1e-6 else []
        tried, now = [], program.cost @ point + program.constant
        for choice in choices:
            program.fix(own, choice)
            if (
                point := relaxed.minimise(now + program.cost[own].max() + abs(now) / 20)
            ) is not None:
                tried.append((program.cost @ point, choice, point))
        if not tried:
            return None
        _, choice, point = min(tried, key=lambda trial: trial[0])
        program.fix(own, choice)
    return relaxed.minimise()
