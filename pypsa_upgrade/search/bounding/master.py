"""The bound of the master as a MILP, and the plans that it proposes."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.study import only_diverged
from pypsa_upgrade.search import proposals
from pypsa_upgrade.search.bounding.enumeration import count_plans
from pypsa_upgrade.search.bounding.trees import Trees
from pypsa_upgrade.search.state import Method, Search
from pypsa_upgrade.search.traits import has_few_sites, has_free_dispatch, hulls_fit
from pypsa_upgrade.solvers.base import Lazy, Request

PROPOSALS = 3  # looked at from each solve
CHECKED_PLANS, BLIND_SOLVES = 2000, 5  # where the toolbox runs the controllers, at 50 ms a plan


def can_start(search: Search) -> bool:
    """If so, the master has its first cases from now on."""
    if not hulls_fit(search) or search.progress.master_settled:
        return False
    proposals.include_first_cases(search)
    return True


def is_needed(search: Search) -> bool:
    return not search.kept(Trees).covers_open_points and can_start(search)


def _is_open(search: Search) -> bool:
    return can_start(search) and search.exhausted_at != _state(search)


def _applies(search: Search) -> bool:
    """Where only a check rules a plan out, it soon stops proposing from among many."""
    plans = count_plans(search.study.site, ~search.study.nothing)
    blind = not search.study.modelled and plans > CHECKED_PLANS
    return (
        not (blind and len(search.solved_at) >= BLIND_SOLVES)
        and is_needed(search)
        and _is_open(search)
    )


def _state(search: Search) -> Hashable:
    progress = search.progress
    return progress.objective, len(search.master.program.blocks), progress.awaits_second_opinion


def _solve(search: Search, callbacks: dict[str, Any]) -> list[Floats]:
    master, progress = search.master, search.progress
    if len(master.hulls) > search.hulls_with_tangents:
        search.hulls_with_tangents = len(master.hulls)
        master.strengthen()
        search.prove_from_master()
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
        **callbacks,
    )
    solver = search.solvers.mesh if master.hulls else search.solvers.radial
    outcome = progress.solve_master(solver, master.program, request)
    if not outcome.finished or gap <= progress.target_gap / 2:
        search.exhausted_at = search.solved_at[-1]
    better = list(filter(progress.improves, outcome.solutions))[:PROPOSALS]
    distinct: dict[bytes, Floats] = {}
    for solution in better:
        distinct.setdefault(search.problem.built(solution).tobytes(), solution)
    for solution in reversed(distinct.values()):
        master.separate(solution, 1e-4)
    built = search.problem.built
    return [x for x in distinct.values() if not search.rules.cut_off(built(x), master.program)]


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


def _turn(search: Search, in_one_tree: bool = False) -> None:
    """On a hard mesh, plans are checked as the solver finds them, so that it keeps its tree."""
    progress, callbacks = search.progress, dict[str, Any]()
    if in_one_tree or (search.master.hulls and not has_few_sites(search)):
        callbacks["lazy"] = Lazy(search.problem.build, partial(_exclusion, search))
        callbacks["on_solution"] = partial(search.repair, search)
    found = _solve(search, {} if has_free_dispatch(search) else callbacks)
    for solution in found:
        if progress.improves(solution) and not progress.settled:
            progress.tried["plans of the relaxation"] += 1
            if proposals.check_and_cut(search, solution) and solution is found[0]:
                search.repair(search, solution)


METHOD = Method(_turn, _applies)
IN_ONE_TREE = Method(partial(_turn, in_one_tree=True), _is_open)
