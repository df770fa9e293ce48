"""The bound of the master as a MILP, and the plans that it proposes."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.study import only_diverged
from pypsa_upgrade.search.bounding import tangents
from pypsa_upgrade.search.state import BoundingMethod, Repair, Search
from pypsa_upgrade.solvers.base import Lazy, Request

PROPOSALS = 3  # looked at from each solve


def _is_open(search: Search) -> bool:
    return not search.progress.master_settled and search.exhausted_at != _state(search)


def _state(search: Search) -> Hashable:
    progress = search.progress
    return progress.objective, len(search.master.program.blocks), progress.awaits_second_opinion


def _solve(search: Search, callbacks: Callable[[Search], dict[str, Any]]) -> list[Floats]:
    master, progress = search.master, search.progress
    tangents.run(search)
    if progress.master_settled:
        return []
    if search.solved_at[-1:] == [_state(search)]:
        search.looseness /= 8
    search.solved_at.append(_state(search))
    open_gap = min(progress.gap_to(progress.master_bound), 0.08)
    gap = max(
        search.looseness * open_gap * (not progress.awaits_second_opinion), progress.target_gap / 2
    )
    # A dispatch that holds within the power flow's tolerance may not do so within the master's.
    start = None if search.problem.dispatch or not progress.incumbent else progress.incumbent
    request = Request(
        gap,
        nodes=search.node_limit,
        start=start.solution if start else None,
        **callbacks(search),
    )
    solver = search.solvers.mesh if master.hulls else search.solvers.radial
    outcome = progress.solve_master(solver, master.program, request)
    if not outcome.finished or gap <= progress.target_gap / 2:
        search.exhausted_at = search.solved_at[-1]
    better = list(filter(progress.improves, outcome.solutions))[:PROPOSALS]
    proposals: dict[bytes, Floats] = {}
    for solution in better:
        proposals.setdefault(search.problem.built(solution).tobytes(), solution)
    for solution in reversed(proposals.values()):
        master.separate(solution, 1e-4)
    built = search.problem.built
    return [x for x in proposals.values() if not search.rules.cut_off(built(x), master.program)]


def _exclusion(search: Search, shares: Floats) -> tuple[Floats, float] | None:
    """Of a plan that fails in the master's own cases, so that the solver keeps its tree."""
    built = shares > 0.5
    if search.problem.dispatch is not None or (np.bincount(search.study.site, built) > 1).any():
        return None
    breaches = search.study.breaches(built, search.master.cases)
    if not breaches or only_diverged(breaches):
        return None
    terms, upper = search.problem.other_than(built)
    search.master.exclude(built)
    return terms.linear(search.problem.program.width).toarray()[0, search.problem.build], upper


def in_one_tree(repair: Repair) -> BoundingMethod:
    """Plans are checked as the solver finds them, and those that it keeps are shown to `repair`."""

    def callbacks(search: Search) -> dict[str, Any]:
        lazy = Lazy(search.problem.build, partial(_exclusion, search))
        return {"lazy": lazy, "on_solution": partial(repair, search)}

    return BoundingMethod(_is_open, partial(_solve, callbacks=callbacks))


METHOD = BoundingMethod(_is_open, partial(_solve, callbacks=lambda search: {}))
