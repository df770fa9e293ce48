"""Why a plan feeds buses by another way: a new feeder, or a moved open point.

Without the new way alone, they only lose their supply. The cause shows with the old way back.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import Breach, Study, cases_of

MOST_CASES = 20  # of today's worst; a pass over all cases for each pair would outlast the search


def switched_pairs(
    study: Study, built: Bools, reasons: dict[int, Breach]
) -> dict[int, tuple[int, Breach]]:
    """For each such upgrade, the one that opens the old way, and what breaks without both."""
    pairs = {
        at: opening
        for at, breach in reasons.items()
        if breach.kind == SUPPLY
        for opening in islice(_openings(study, built, at, breach), 1)
    }
    if not pairs:
        return {}
    today = study.breaches(study.nothing, study.cases())
    worst = {(breach.situation, breach.row): breach for breach in today}
    cases, found = cases_of(islice(worst.values(), MOST_CASES)), {}
    for at, opening in pairs.items():
        rest = built & ~np.isin(np.arange(len(built)), [at, opening])
        if breaches := study.breaches(rest, cases):
            found[at] = opening, breaches[0]
    return found


def _openings(study: Study, built: Bools, candidate: int, lost: Breach) -> Iterator[int]:
    """The upgrades that open a branch over which the lost bus would have supply."""
    grid = study.grid(lost.situation)
    variants, rest = grid.variants, built & (np.arange(len(built)) != candidate)
    closed = variants.active[chosen := grid.chosen(rest)]
    for branch in np.flatnonzero(grid.closed_today & ~closed):
        if grid.supplied(closed | (np.arange(len(closed)) == branch))[grid.node_of[lost.element]]:
            yield int(variants.candidate[chosen[branch]])
