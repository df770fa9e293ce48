"""No reduction and no cut may remove a plan that holds."""

import numpy as np
import pytest
from grids import random_study
from hypothesis import given, settings
from hypothesis import strategies as st
from judges import all_plans

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.model.ranges import Range
from pypsa_upgrade.model.relaxation import Relaxation
from pypsa_upgrade.model.solvers import solver_named
from pypsa_upgrade.model.solvers.base import Request
from pypsa_upgrade.planning import Planning
from pypsa_upgrade.settings import Scope
from pypsa_upgrade.toolboxes import toolbox_for

pytestmark = pytest.mark.engine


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
@pytest.mark.parametrize("seed", range(12))
def test_relaxation_admits_every_sound_plan_after_learning_from_the_others(seed, meshed):
    problem, sound, failing = sorted_plans(seed, meshed)
    relaxation = Relaxation(problem)
    relaxation.include(problem.study.cases())
    for built, breaches in failing[::3]:
        relaxation.learn(built, breaches)
    if not relaxation.impossible:
        relaxation.strengthen(Clock())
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
