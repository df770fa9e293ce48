"""No reduction and no cut may remove a plan that holds."""

import numpy as np
import pandas as pd
import pytest
from grids import random_study, soaked
from hypothesis import given, settings
from hypothesis import strategies as st
from judges import all_plans, assert_optimum

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.relaxations.radial.ranges import Range
from pypsa_upgrade.search import traits
from pypsa_upgrade.search.heuristics import frozen_flows
from pypsa_upgrade.solvers import solver_named
from pypsa_upgrade.solvers.base import Request
from pypsa_upgrade.toolboxes import toolbox_for

pytestmark = pytest.mark.once


def sorted_plans(seed, meshed):
    """The problem, the plans that hold, and the others with their breaches."""
    n, candidates, _ = random_study("pypsa", seed, meshed, sites=5)
    if seed % 3 == 0:
        n.lines["v_ang_max"] = 1.3
    n.upgrade.add_candidates(candidates)
    scope = Scope(flow_limit="apparent" if seed % 4 == 1 else "current")
    problem = Planning(toolbox_for(n), scope).problem()
    study = problem.study
    plans = [candidates.index.isin(labels) for labels in all_plans(candidates)]
    verdicts = [(built, study.breaches(built, study.cases())) for built in plans]
    return (
        problem,
        [built for built, broken in verdicts if not broken],
        [v for v in verdicts if v[1]],
    )


def admits(relaxation, built):
    program, build = relaxation.program.copy(), relaxation.problem.build
    if relaxation.impossible or (built > program.upper[build]).any():
        return False
    program.fix(build, built)
    return bool(solver_named("highs", {}, Clock()).solve(program, Request(gap=1)).solutions)


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("seed", [*range(8), *soaked(8, 9, 10, 11)])
def test_relaxation_admits_every_sound_plan_after_learning_from_the_others(seed, meshed):
    problem, sound, failing = sorted_plans(seed, meshed)
    relaxation = Relaxation(problem, Clock())
    relaxation.include(problem.study.cases())
    for built, breaches in failing[::3]:
        relaxation.learn(built, breaches)
    if not relaxation.impossible:
        relaxation.strengthen()
    assert all(admits(relaxation, built) for built in sound[:12] + sound[12::7])
    if not relaxation.hulls:  # a radial cut is exact at the plan that it came from
        assert not any(admits(relaxation, built) for built, _ in failing[::9])


numbers = st.floats(-1e3, 1e3)
members = st.tuples(numbers, numbers, st.floats(0, 1))


@settings(derandomize=True, database=None, max_examples=200, deadline=None)
@given(members, members)
def test_ranges_enclose_sums_and_products(first, second):
    (a, x), (b, y) = (
        (Range.between(np.array(low), np.array(high)), low + share * (high - low))
        for low, high, share in (first, second)
    )
    for enclosure, value in ((a + b, x + y), (a * b, x * y), (-a, -x)):
        assert abs(value - enclosure.middle) <= enclosure.radius + 1e-8


@pytest.mark.parametrize(("seed", "stress"), [(0, 0.2), (1, 0.35), (2, 0.35)])
def test_reductions_for_larger_meshes_keep_every_sound_plan_or_its_twin(seed, stress):
    """With spurs off the cycles, and two lines side by side that only differ in price."""
    n, candidates, _ = random_study("pypsa", seed, meshed=True, buses=26, sites=4, stress=stress)
    n.add("Line", "twin", **n.lines.loc["l0", ["bus0", "bus1", "r", "x", "b", "s_nom"]])
    twin = candidates[:1].assign(name="twin", cost=candidates.cost[0] + 1)
    candidates = pd.concat([candidates, twin], ignore_index=True)
    n.upgrade.add_candidates(candidates)
    problem = Planning(toolbox_for(n), Scope()).problem()
    study, relaxation = problem.study, Relaxation(problem, Clock())
    relaxation.include(study.cases())
    relaxation.strengthen()
    assert (relaxation.hulls[0].deviation >= 0).any()
    plans = [candidates.index.isin(labels) for labels in all_plans(candidates)[::5]]
    sound = [built for built in plans if not study.breaches(built, study.cases())]
    assert sound
    for built in sound:
        if built[-1] and not built[:2].any():
            assert not admits(relaxation, built)
            built[[0, -1]] = True, False
        assert admits(relaxation, built)


@pytest.mark.parametrize("seed", range(2))
def test_route_for_large_trees_bounds_and_finds_the_optimum(seed, monkeypatch):
    n, candidates, _ = random_study("pypsa", seed, meshed=False, buses=40, sites=5, stress=0.5)
    n.remove("Generator", n.generators.index[1:])
    n.upgrade.add_candidates(candidates)
    study = Planning(toolbox_for(n), Scope()).study
    holding = (
        p
        for p in all_plans(candidates)
        if not study.breaches(candidates.index.isin(p), study.cases())
    )
    cost = next((candidates.cost[labels].sum() for labels in holding), None)
    monkeypatch.setattr(traits, "LARGE_NODES", 10)
    monkeypatch.setattr(frozen_flows, "FEEDER_NODES", 10)
    assert_optimum(n.upgrade.optimize(), cost)
