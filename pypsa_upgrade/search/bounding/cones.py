"""The bound of the master with continuous candidates and exact cones, and rounds of cuts."""

import logging

from pypsa_upgrade.relaxations.mesh import cut_sets
from pypsa_upgrade.search import proposals
from pypsa_upgrade.search.bounding.master import is_needed
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_few_sites, has_free_dispatch

logger = logging.getLogger(__name__)

ROUNDS = 8  # of cuts
GAIN = 1e-3  # of the bound; a round that gains less is the last


def run(search: Search) -> None:
    master = search.master
    proposals.include_first_cases(search)
    for _ in range(ROUNDS):
        before = master.bound
        point = None if master.impossible else master.solve_with_cones()
        search.prove_from_master()
        logger.debug("%.1f s: the cones give %.8g", search.clock.elapsed, master.bound)
        if (
            point is None
            or search.progress.done
            or master.bound - before < GAIN * abs(master.bound)
        ):
            break
        if not sum(cut_sets.separate(hull, point) for hull in master.hulls):
            break


def applies(search: Search) -> bool:
    """Among few sites, the master's own solver is quicker."""
    if has_free_dispatch(search):
        return is_needed(search)
    return not has_few_sites(search) and is_needed(search) and bool(search.master.hulls)


METHOD = Method(run, applies, once=True, uses_plan=False)
