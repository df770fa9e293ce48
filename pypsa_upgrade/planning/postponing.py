"""Ties go to the later period. The plan gets no dearer here, so its proof stands."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.physics.study import Breach
from pypsa_upgrade.planning.checks import Checks
from pypsa_upgrade.planning.checks.searching import CheckedProgress
from pypsa_upgrade.planning.horizon import Horizon, Periods
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search import loop
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.search.dispatch.dispatching import Dispatching
from pypsa_upgrade.search.progress import Incumbent, Progress
from pypsa_upgrade.search.state import Search, Solvers
from pypsa_upgrade.solvers.terms import Terms

TIE = 1e-7  # of the objective; the local solver's dispatch is no more exact
ROUNDS, NODES = 8, 200  # of the search among plans of one cost


def postpone(
    periods: Horizon, problem: Problem, progress: Progress, solvers: Solvers, checks: Checks
) -> None:
    if progress.incumbent is None or not (isinstance(periods, Periods) and periods.is_dated):
        return
    rules = Rules(problem, solvers.radial)
    with suppress(OutOfTime):
        _let_wait(problem, progress, rules, periods.year, checks)
        undiscounted = (periods.discount == 1).all()
        if undiscounted and rules.only_binaries and not progress.clock.expired:
            _spend_latest(problem, progress, solvers, periods.year, checks)
            _let_wait(problem, progress, rules, periods.year, checks)


def _let_wait(
    problem: Problem, progress: Progress, rules: Rules, year: Ints, checks: Checks
) -> None:
    """Until no upgrade can wait. What breaks if one does is its reason."""
    most, moved = progress.objective + TIE * abs(progress.objective), True
    count, group = len(set(year)), _tied(rules, year)
    while moved and (best := progress.incumbent):
        moved = False
        spent = np.bincount(group, rules.cost * best.built)
        for number in sorted(set(group[best.built]), key=lambda at: -spent[at]):
            members = np.flatnonzero(best.built & (group == number))
            for steps in range((members % count).min(), 0, -1):
                trial = best.built.copy()
                trial[members], trial[members - steps] = False, True
                found, breaches = _judged(problem, best, trial, rules)
                found = found if found and checks.hold(trial) else None
                if found and (value := problem.program.value(found.solution)) <= most:
                    best, moved, most = found, True, min(most, value + TIE * abs(value))
                    progress.incumbent, progress.objective = found, value
                    break
                if breaches and len(members) == 1:
                    best.reasons[int(members[0])] = breaches[0]


def _tied(rules: Rules, year: Ints) -> Ints:
    """A number for each offer, shared by those of a year that an equation ties together."""
    ties = abs(rules.matrix[(rules.lower == 0) & (rules.upper == 0)])
    links = sparse.coo_array(ties.T @ ties)
    links.data *= year[links.row] == year[links.col]
    links.eliminate_zeros()
    return connected_components(links, directed=False)[1]


def _judged(
    problem: Problem, best: Incumbent, built: Bools, rules: Rules
) -> tuple[Incumbent | None, list[Breach]]:
    """The plan if it holds, or else what it breaks."""
    clock = best.check.clock
    if problem.dispatch is None:
        breaches = best.check.breaches(built)
        solution = None if breaches else rules.complete(built)
        return None if solution is None else Incumbent(built, solution, best.check, {}), breaches
    clock.require_time()
    trial, start = Progress(problem.program, clock, 0), best.solution.copy()
    start[problem.build] = built
    if rules.allow(built):
        Dispatching(problem, built, start, {}, clock).offer(trial, best.check.watched)
    return trial.incumbent, []


def _spend_latest(
    problem: Problem, progress: Progress, solvers: Solvers, year: Ints, checks: Checks
) -> None:
    """Without discounting, other upgrades may cost the same and be due later."""
    assert progress.incumbent is not None
    best, program = progress.incumbent, problem.program.copy()
    price: Floats = program.cost[problem.build]
    spent = float(price @ best.built)
    program.add_scaled("Upgrade-tie", Terms.of(problem.build[None], price[None]), upper=spent)
    program.cost[problem.build] = price * (year.max() - year)
    later = CheckedProgress(Progress(program, progress.clock, progress.target_gap), checks)
    later.offer(best)
    search = Search(replace(problem, program=program), later, solvers)
    search.node_limit = NODES
    search.check.watch_also(best.check.watched)
    loop.run(search, ROUNDS)
    if later.error:
        raise later.error
    if found := later.incumbent:
        progress.incumbent, progress.objective = found, problem.program.value(found.solution)
