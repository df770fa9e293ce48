"""Where no plan holds: the one that comes closest, as far as a search can tell."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock, OutOfTime
from pypsa_upgrade.physics.grid import NO_SLACK
from pypsa_upgrade.physics.limits import CONVERGENCE, SUPPLY
from pypsa_upgrade.physics.sensitivity import WEIGHT
from pypsa_upgrade.physics.study import Breach, Study, cases_of
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.search.bounding.enumeration import count_plans, plans_by_cost
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck, count_cases
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.search.dispatch.dispatching import Dispatching
from pypsa_upgrade.search.dispatch.least_excess import least_excess
from pypsa_upgrade.search.heuristics.dives.dive import USED
from pypsa_upgrade.search.heuristics.local_search.covering import Effort
from pypsa_upgrade.search.heuristics.local_search.descent import Descent
from pypsa_upgrade.search.progress import Setback
from pypsa_upgrade.search.pruning import without
from pypsa_upgrade.search.rounding import rounded
from pypsa_upgrade.solvers.base import Request, Solver

MOST_ENUMERATED = 300  # plans: a second or two
EFFORT = Effort(rounds=100)  # where there are more plans
MOST_CUT_OFF, MOST_NODES = 20, 1000  # in the search for a plan within the rules
LOST = 1e3  # the strain of a bus without supply
DIVERGED = 1e6  # and that of a case without a solution, which is worse still


class Ranked(NamedTuple):
    forbidden: bool  # by the rules
    rank: tuple[float, float]
    built: Bools


def nearest(
    problem: Problem, solver: Solver, last: Setback | None = None
) -> tuple[Study, Bools, list[Breach]]:
    """The plan nearest to holding, the study that it is judged in, and what stays broken.

    `last` is the search's own last try, which serves if there is no time for better.
    """
    study, built, clock = problem.study, problem.study.nothing, solver.clock
    if problem.dispatch and study.outages:
        found = _among_outages(problem, solver, last)
        if found and (found.breaches or not last):
            return found
        return last or (study, built, _lost_for_good(study))
    breaches = _lost_for_good(study)
    with suppress(OutOfTime):
        if judged := (_with_some_dispatch(problem, clock) if problem.dispatch else study):
            check = FeasibilityCheck(judged, clock)
            study, breaches = judged, check.breaches(built)
            closest = _closest_plan(check, Rules(replace(problem, study=study), solver))
            built, breaches = closest, study.breaches(closest, check.watched)
            breaches = check.breaches_in(built, study.cases())
    return study, built, breaches


def _among_outages(problem: Problem, solver: Solver, last: Setback | None) -> Setback | None:
    rules, site = Rules(problem, solver), problem.study.site

    def whole(shares: Floats) -> Bools:
        """Each site that is in use gets the option with the largest share."""
        used = np.bincount(site, shares)[site]
        return _within(rules, rounded(shares * (used > USED) / used.clip(min=USED), site))

    cases = problem.study.cases(outages=False)
    for situation, rows in cases_of(last.breaches if last else []).items():
        cases.setdefault(situation, rows)
    return least_excess(problem, whole, cases, solver.clock)


def _with_some_dispatch(problem: Problem, clock: Clock) -> Study | None:
    """The study with the dispatch of the least excess that any blend of candidates allows."""
    cases = problem.study.cases(outages=False)
    dispatching = Dispatching(problem, None, np.zeros(problem.program.width), {}, clock)
    return dispatching.operation().study() if dispatching.solve(cases, elastic=True) else None


def _lost_for_good(study: Study) -> list[Breach]:
    """The loads that no candidate connects, whatever the dispatch."""
    lost = []
    for situation in study.cases():
        grid = study.grid(situation)
        closable = np.bincount(grid.variants.branch, grid.variants.active, len(grid.branches)) > 0
        cut_off = grid.needs_supply & (grid.islands(closable)[1] == NO_SLACK)[grid.node_of]
        lost += [
            Breach(np.inf, situation, 0, SUPPLY, bus, np.nan, np.nan)
            for bus in np.flatnonzero(cut_off).tolist()
        ]
    return lost


def _closest_plan(check: FeasibilityCheck, rules: Rules) -> Bools:
    """The least total weighted excess that the rules allow, and then the least cost."""
    study = check.study
    few = count_plans(study.site, ~study.nothing) <= MOST_ENUMERATED
    small = count_cases(study.cases()) <= 50
    cases = study.cases() if small else check.watched

    def rank(built: Bools) -> tuple[float, float]:
        strain = sum(
            DIVERGED if b.kind == CONVERGENCE else min(b.excess * WEIGHT.get(b.kind, 1), LOST)
            for b in check.breaches_in(built, cases)
        )
        return round(strain, 6), float(rules.cost @ built)

    def starts() -> Iterator[Bools]:
        if few:
            yield from plans_by_cost(study.site, ~study.nothing, rules.cost)
        else:
            descent = Descent(check, rules)
            options, strongest = descent.options, descent.strongest(descent.options.today)
            yield _within(rules, options.built(strongest))
            for start in (options.today, strongest):
                yield _within(rules, options.built(descent.descend(start, EFFORT).choice))

    def better(built: Bools, than: Ranked) -> Ranked:
        """The rules may take a solver, so they are asked last."""
        if (own := rank(built)) >= than.rank and not than.forbidden:
            return than
        return min(than, Ranked(rules.complete(built) is None, own, built), key=lambda r: r[:2])

    best = better(study.nothing, Ranked(True, (np.inf, np.inf), study.nothing))
    with suppress(OutOfTime):
        for built in starts():
            best = better(built, best)
        dearest_first = sorted(np.flatnonzero(best.built).tolist(), key=lambda at: -rules.cost[at])
        for candidate in [] if few else dearest_first:
            best = better(without(best.built, candidate), best)
    return best.built


def _within(rules: Rules, built: Bools) -> Bools:
    """The plan that the rules allow with the fewest changes; this one if none is found."""
    if rules.complete(built) is not None:
        return built
    problem = rules.problem
    program = problem.program.copy()
    program.cost[:], program.constant = 0, 0
    program.cost[problem.build] = np.where(built, -1, 1)
    for _ in range(MOST_CUT_OFF):
        if not (found := rules.solver.solve(program, Request(gap=0, nodes=MOST_NODES)).solutions):
            break
        if not rules.cut_off(allowed := problem.built(found[0]), program):
            return allowed
    return built
