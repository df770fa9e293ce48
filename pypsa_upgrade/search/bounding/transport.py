"""A first bound from capacities and losses alone."""

import numpy as np

from pypsa_upgrade.relaxations.transport import TransportRelaxation
from pypsa_upgrade.search.state import Search


def run(search: Search) -> None:
    """Its dispatch, with the schedules of storage, is also where the local solver starts."""
    model = TransportRelaxation(search.problem, search.clock)
    model.include(search.required or search.master.cases)
    if not model.impossible and (point := model.solve_with_cones()) is not None:
        search.reference = point[: search.problem.program.width]
    search.progress.prove(np.inf if model.impossible else model.bound)
