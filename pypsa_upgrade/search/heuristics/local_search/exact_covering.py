"""The same choice by a MILP solver. It can change a tie and its copper at once."""

import numpy as np

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.search.heuristics.local_search.covering import IDLE, Covering
from pypsa_upgrade.solvers.base import Request, Solver
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

GAP, NODES = 2e-3, 50  # the rows are estimates, so a longer search would be wasted
MOST_ENTRIES = 50_000  # beyond them, the root alone takes HiGHS many seconds


def solved_exactly(model: Covering, solver: Solver) -> Ints | None:
    """None if it finds no choice."""
    site, count = model.site, len(model.constant)
    is_gate = model.effect == IDLE
    kept = model.allowed[model.option] & ~is_gate
    row, option, effect = model.row[kept], model.option[kept], model.effect[kept]
    constant = model.constant + IDLE * np.bincount(model.row[is_gate], minlength=count)
    pairs, pair = np.unique(row * len(site) + site[option], return_inverse=True)
    worst = np.zeros(len(pairs))
    np.maximum.at(worst, pair, effect)
    most = constant + np.bincount(pairs // len(site), worst, count)  # that any choice gives a row
    if (most[row] > 0).sum() > MOST_ENTRIES:
        return None
    gated = model.row[is_gate]
    constant[gated] -= most[gated]
    program = Program()
    columns = program.add_columns(0.0, 1.0 * model.allowed, integer=True, cost=model.price)
    program.add("Site", Terms.of(columns).into(site, site[-1] + 1), lower=1, upper=1)
    terms = Terms.of(option, effect).into(row, count)
    terms += Terms.of(model.option[is_gate], most[gated]).into(gated, count)
    program.add("Limit", terms[most > 0], upper=-constant[most > 0])
    found = solver.solve(program, Request(GAP, nodes=NODES)).solutions
    return np.flatnonzero(found[0] > 0.5) if found else None
