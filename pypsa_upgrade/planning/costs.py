"""A plan's objective by kind of cost."""

import numpy as np
import pandas as pd

from pypsa_upgrade.plan.data import cost_series
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.problem.losses import LOSSES
from pypsa_upgrade.search.progress import Progress

OWN_VARIABLES = "Upgrade-"
CAPACITIES = ("-p_nom", "-e_nom")  # PyPSA's extendable units


def costs_of(planning: Planning, progress: Progress) -> pd.Series:
    """Over periods, each is a present value."""
    if (best := progress.incumbent) is None:
        return cost_series(np.nan, np.nan, np.nan)
    investment, capacities, losses = float(planning.study.cost @ best.built), 0.0, 0.0
    for name, variable in planning.model.variables.items():
        columns = np.setdiff1d(variable.labels, [-1, *planning.build])
        if name.startswith(OWN_VARIABLES):
            investment += progress.program.cost[columns] @ best.solution[columns]
        elif name == LOSSES:
            losses += progress.program.cost[columns] @ best.solution[columns]
        elif name.endswith(CAPACITIES):
            capacities += progress.program.cost[columns] @ best.solution[columns]
    rest = progress.objective - investment - capacities - losses
    if dispatch := planning.dispatch:
        more = {"capacities": capacities, "lost load": 0.0}
        if shed := dispatch.lost_load:
            lost = shed.most * (1 - shed.served(best.solution, planning.study.snapshots).to_numpy())
            more["lost load"] = float((progress.program.cost[shed.labels] * lost).sum())
        return cost_series(investment, losses, rest - more["lost load"], **more)
    is_rounding = abs(rest) <= 1e-9 * (abs(investment) + abs(losses))
    return cost_series(investment, losses, 0.0, other=0.0 if is_rounding else rest)  # a hook's
