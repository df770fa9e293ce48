"""A first bound from capacities and losses alone."""

from contextlib import suppress

import numpy as np

from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.relaxations.master.transport import TransportRelaxation
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_free_dispatch


def run(search: Search) -> None:
    """Its dispatch, with the schedules of storage, is also where the local solver starts."""
    model = TransportRelaxation(search.problem, search.clock)
    with search.clock.share(0.4), suppress(OutOfTime):  # the rest is for finding a plan
        model.include(search.check.watched)
        if not model.impossible and (point := model.solve_with_cones()) is not None:
            search.reference = point[: search.problem.program.width]
    search.progress.prove(np.inf if model.impossible else model.bound)


METHOD = Method(run, has_free_dispatch, once=True)
