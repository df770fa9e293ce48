"""Layouts of parallel branches that differ only in which branch gets the new circuits."""

from collections.abc import Hashable

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.branch_flow.corridors import Corridors


def dearer_twins(problem: Problem, corridors: Corridors) -> Bools:
    """The layouts for which another is the same in every case and costs no more.

    An outage, a rule or a limit that varies tells parallel branches apart, so those have none.
    """
    study, grid, variants = problem.study, corridors.grid, corridors.grid.variants
    twins = np.zeros(len(corridors.size), bool)
    if study.outages or len(study.grids) > 1 or corridors.tappings or (corridors.size == 1).all():
        return twins
    program, options = problem.program, variants.options
    build = problem.build[variants.candidate[options]]
    rows = np.bincount(program.rows().terms.first, minlength=program.width)[build]
    ruled = (rows > 1) | (program.lower > 0)[build] | (program.upper < 1)[build]
    special = np.isfinite(grid.limit_series).sum(axis=0) > 0
    special[variants.branch[options[ruled]]] = True
    price = np.zeros(len(variants.branch))
    price[options] = program.cost[build]
    capacity = variants.rating * variants.limit[:, None]
    starts = np.searchsorted(corridors.layout, np.arange(len(twins)))
    cost = np.bincount(corridors.layout, price[corridors.variant])
    seen: set[Hashable] = set()
    for layout in sorted(np.flatnonzero(corridors.size > 1), key=cost.__getitem__):
        members = starts[layout] + np.arange(corridors.size[layout])
        own = corridors.variant[members]
        if special[variants.branch[own]].any() or np.isinf(capacity[own]).any():
            continue
        # Members that are alike per unit of capacity share any flow in proportion to it.
        alike = set()
        for variant, child_end in zip(own, corridors.child_end[members], strict=True):
            order = slice(None, None, 1 if child_end else -1)
            y = (variants.admittance[variant] / capacity[variant, :, None])[order, order].ravel()
            traits = variants.angle[variant] if child_end else -variants.angle[variant, ::-1]
            flags = variants.active[variant], grid.apparent[variants.branch[variant]]
            alike.add(_digits(*y.real, *y.imag, *traits, *flags))
        if len(alike) == 1:
            key = corridors.corridor[layout], alike.pop(), _digits(*capacity[own].sum(axis=0))
            twins[layout] = key in seen
            seen.add(key)
    return twins


def _digits(*values: float) -> str:
    return " ".join(f"{float(value) + 0:.12g}" for value in values)
