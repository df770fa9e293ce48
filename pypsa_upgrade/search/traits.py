"""What the methods ask about a study, to say whether they apply."""

from pypsa_upgrade.physics.loops import is_meshed_today
from pypsa_upgrade.search.state import Search

FEW_SITES = 15  # with three options each, a solver goes through their plans in about a second
LARGE_NODES = 600  # beyond it, the root of a MILP takes HiGHS longer than a user waits for a bound
HULL_NODES = 8000  # of all snapshots; beyond it, the hulls outgrow a few GB


def has_few_sites(search: Search) -> bool:
    return search.study.site.max(initial=0) < FEW_SITES


def is_large(search: Search) -> bool:
    return search.study.grids[0].n_nodes > LARGE_NODES


def is_meshed(search: Search) -> bool:
    return search.kept(_is_meshed)


def _is_meshed(search: Search) -> bool:
    return any(map(is_meshed_today, search.study.grids))


def has_free_dispatch(search: Search) -> bool:
    return search.problem.dispatch is not None


def hulls_fit(search: Search) -> bool:
    """Under free dispatch, every snapshot needs one."""
    size = sum(grid.n_nodes * len(grid.snapshots) for grid in search.study.grids)
    return not has_free_dispatch(search) or size <= HULL_NODES
