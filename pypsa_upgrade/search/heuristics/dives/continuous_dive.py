"""First plans from the local optimum with continuous candidates."""

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.search.heuristics.dives.dive import USED, Dive, Fixed
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_few_sites, has_free_dispatch, is_meshed
from pypsa_upgrade.solvers.interior import Point

ATTEMPTS = 12  # each with the cases in which the last plan failed


def run(search: Search) -> None:
    dive = Dive(search)
    for _ in range(ATTEMPTS):
        model = dive.model
        search.progress.tried["dives from continuous candidates"] += 1
        if (relaxed := dive.solve(dive.start, {})) is None:
            return
        if search.progress.incumbent is None:  # dear, but early
            if has_free_dispatch(search):
                _grow(dive, relaxed)
            else:
                dive.offer(_in_use(dive, relaxed), relaxed)
            if search.progress.done:
                return
        found = (
            dive.rounded(relaxed, {}, np.inf) if dive.model is model and len(dive.build) else None
        )
        if found and dive.offer(found.built, found.point):
            return
        if dive.model is model:
            return


def _in_use(dive: Dive, point: Point) -> Bools:
    shares = point.values[dive.build]
    return dive.rounded_up(shares * (shares > USED))


def _grow(dive: Dive, point: Point) -> None:
    """Build all that is in use and solve again, until a plan holds. Nothing is taken back."""
    fixed: Fixed = {}
    for _ in range(2 * ATTEMPTS):
        model, built = dive.model, _in_use(dive, point)
        known, fixed = fixed, dive.settled(built, dive.site[built])
        is_whole = fixed == known
        if is_whole and (dive.offer(built, point) or dive.model is model):
            return
        # So many candidates move at once that the last point's prices would mislead.
        if not (found := dive.solve(dive.start if is_whole else Point(point.values), fixed)):
            return
        point = found


def applies(search: Search) -> bool:
    """With fixed dispatch, slopes tell as much as a dive in a tree, and know the controllers."""
    if has_free_dispatch(search):
        return bool(search.check.watched)
    if not search.check.watched or any(grid.controls for grid in search.study.grids):
        return False
    return is_meshed(search) and not has_few_sites(search)


METHOD = Method(run, applies, once=True)
