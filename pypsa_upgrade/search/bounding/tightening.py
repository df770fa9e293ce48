"""Bound tightening: narrow the boxes of the master's hulls, and build it anew."""

from pypsa_upgrade.relaxations.master.tightening import tightened
from pypsa_upgrade.search.bounding import cones
from pypsa_upgrade.search.checking.feasibility import count_cases
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_few_sites

WORK = 2.5e8  # simplex iterations times rows
MOST_VARIANTS = 250  # of all cases; beyond it, one pass takes minutes
PASSES = 6  # each gains less than the one before
GAIN = 0.03  # of the open gap; a pass that closes less is the last


def run(search: Search) -> None:
    progress, work = search.progress, WORK
    for _ in range(PASSES):
        master, before = search.master, progress.proven
        meshed = any(hull.cycles.shape[0] for hull in master.hulls)
        if progress.done or work <= 0 or master.impossible or not meshed:
            return
        for situation, part in master.parts.items():
            # Under free dispatch an outage's hull needs the intact one beside it.
            stands_alone = search.problem.dispatch is None or not part.nodes.in_outage
            for row in part.hulls if stands_alone else []:
                alone = master.blank()
                alone.include({situation: [row]})
                if not alone.impossible and alone.hulls and work > 0:
                    known, work = tightened(alone, progress.cutoff, work)
                    master.known.setdefault(situation, {})[row] = known
        search.master, search.hulls_with_tangents = master.blank(), 0
        search.master.include(master.cases)
        cones.run(search)
        if progress.proven - before < GAIN * (min(progress.objective, 2 * abs(before)) - before):
            return


def _applies(search: Search) -> bool:
    if has_few_sites(search) or not cones.applies(search):
        return False
    variants = len(search.study.grids[0].variants.branch)
    return variants * count_cases(search.master.cases) <= MOST_VARIANTS


METHOD = Method(run, _applies, once=True)
