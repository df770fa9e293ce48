"""Where no plan holds: the one that comes closest, as far as a search can tell."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.grid import NO_SLACK, Grid
from pypsa_upgrade.physics.limits import CONVERGENCE, SUPPLY
from pypsa_upgrade.physics.sensitivity import WEIGHT
from pypsa_upgrade.physics.study import Breach, Study
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.relaxation import Relaxation
from pypsa_upgrade.search.bounding.enumeration import count_plans, plans_by_cost
from pypsa_upgrade.search.feasibility import FeasibilityCheck, count_cases
from pypsa_upgrade.search.moves import LocalSearch
from pypsa_upgrade.search.operation import operated
from pypsa_upgrade.search.pruning import without
from pypsa_upgrade.search.rules import Rules
from pypsa_upgrade.search.subproblem import squares_of

MOST_ENUMERATED = 300
LOST = 1e3  # the strain of a bus without supply
DIVERGED = 1e6
WIDER_LIMITS = (0.0, 0.02, 0.1, 0.3, 0.7, 3.0)


def with_some_dispatch(problem: Problem, clock: Clock) -> Study | None:
    """The study with a dispatch that suits limits as little wider as will do."""
    for margin in WIDER_LIMITS:
        relaxation = Relaxation(problem, margin)
        relaxation.include(problem.study.cases(outages=False))
        if not relaxation.impossible and (point := relaxation.strengthen(clock)) is not None:
            study = operated(problem, problem.built(point), point, squares_of(relaxation))
            # A set point is held inside its own band, so that the rest of the grid takes the blame.
            return replace(study, grids=[_with_set_points_in_band(grid) for grid in study.grids])
    return None


def _with_set_points_in_band(grid: Grid) -> Grid:
    low, high = (side.T for side in grid.node_band(np.arange(len(grid.snapshots))))
    return replace(
        grid, v_set=np.clip(abs(grid.v_set), low, high) * np.exp(1j * np.angle(grid.v_set))
    )


def lost_for_good(study: Study) -> list[Breach]:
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


def closest_plan(study: Study, rules: Rules, clock: Clock) -> Bools:
    """The least total weighted excess that the rules allow, and then the least cost."""
    check = FeasibilityCheck(study)
    local = LocalSearch(check, rules, clock)
    check.breaches(study.nothing)
    few = count_plans(study.site, ~study.nothing) <= MOST_ENUMERATED
    small = count_cases(study.cases()) <= 50
    cases = study.cases() if small else check.watched

    def rank(built: Bools) -> tuple[bool, float, float]:
        strain = sum(
            DIVERGED if b.kind == CONVERGENCE else min(b.excess * WEIGHT.get(b.kind, 1), LOST)
            for b in study.breaches(built, cases)
        )
        return not rules.allow(built), round(strain, 6), float(rules.cost @ built)

    def starts() -> Iterator[Bools]:
        if few:
            yield from plans_by_cost(study.site, ~study.nothing, rules.cost)
        else:
            yield local.strongest()
            yield local.repair(study.nothing)
            yield local.repair(local.strongest())

    best, best_rank = study.nothing, rank(study.nothing)
    for built in itertools.takewhile(lambda _: not clock.overdue, starts()):
        if (new := rank(built)) < best_rank:
            best, best_rank = built, new
    for candidate in sorted(
        np.flatnonzero(best).tolist(), key=lambda candidate: -rules.cost[candidate]
    ):
        if few or clock.overdue:
            break
        if (new := rank(without(best, candidate))) < best_rank:
            best, best_rank = without(best, candidate), new
    return best
