"""First plans from the local optimum with continuous candidates."""

import numpy as np

from pypsa_upgrade.search.heuristics.dives.dive import USED, Dive
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_few_sites, has_free_dispatch, is_meshed

ATTEMPTS = 12  # each with the cases in which the last plan failed


def run(search: Search) -> None:
    dive = Dive(search)
    for _ in range(ATTEMPTS):
        model = dive.model
        search.progress.tried["dives from continuous candidates"] += 1
        if (relaxed := dive.solve(dive.start, {})) is None:
            return
        if search.progress.incumbent is None:  # dear, but early
            shares = relaxed.values[dive.build]
            dive.offer(dive.rounded_up(shares * (shares > USED)), relaxed)
            if search.progress.done:
                return
        found = (
            dive.rounded(relaxed, {}, np.inf) if dive.model is model and len(dive.build) else None
        )
        if found and dive.offer(found.built, found.point):
            return
        if dive.model is model:
            return


def applies(search: Search) -> bool:
    """With fixed dispatch, slopes tell as much as a dive in a tree, and know the controllers."""
    if has_free_dispatch(search):
        return bool(search.check.watched)
    if not search.check.watched or any(grid.controls for grid in search.study.grids):
        return False
    return is_meshed(search) and not has_few_sites(search)


METHOD = Method(run, applies, once=True)
