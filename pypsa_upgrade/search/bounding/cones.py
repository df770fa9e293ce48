"""The bound of the master with continuous candidates and exact cones, and rounds of cuts."""

import logging

from pypsa_upgrade.relaxations import cut_sets
from pypsa_upgrade.search.state import Search

logger = logging.getLogger(__name__)

ROUNDS = 8  # of cuts
GAIN = 1e-3  # of the bound; a round that gains less is the last


def run(search: Search) -> None:
    master = search.master
    master.include(search.required)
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
