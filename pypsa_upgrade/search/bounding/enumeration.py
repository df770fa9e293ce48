"""Every plan of a small study, one by one."""

import math
from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints


def count_plans(site: Ints, possible: Bools) -> int:
    return math.prod((np.bincount(site[possible]) + 1).tolist())


def plans_by_cost(site: Ints, possible: Bools, cost: Floats) -> Iterator[Bools]:
    """Each choice of at most one possible candidate a site, the cheapest first."""
    plans = np.zeros((1, 0), int)
    for number in np.unique(site[possible]):
        options = [-1, *np.flatnonzero(possible & (site == number))]
        plans = np.column_stack([plans.repeat(len(options), axis=0), np.tile(options, len(plans))])
    for picks in plans[np.argsort(np.append(cost, 0)[plans].sum(axis=1), kind="stable")]:
        yield np.isin(np.arange(len(site)), picks)
