"""Each heuristic finds a sound plan alone, and no bounding method passes the optimum."""

import copy
import functools
import time

import pytest
from grids import chain, random_study
from judges import assert_holds, cheapest
from threadpoolctl import threadpool_info, threadpool_limits

from pypsa_upgrade import cores
from pypsa_upgrade.search import strategy
from pypsa_upgrade.search.bounding import cones, tightening, transport
from pypsa_upgrade.search.heuristics import local_search
from pypsa_upgrade.search.heuristics.dives import continuous_dive, neighbourhood_dives
from pypsa_upgrade.search.state import Method

pytestmark = pytest.mark.once


@functools.cache
def solved_mesh(seed):
    study = random_study("pandapower", seed, meshed=True, stress=1.15)
    study.network.upgrade.add_candidates(study.candidates)
    return study, cheapest(study)


def planned_by(study, *steps):
    with strategy.only(*steps):
        return copy.deepcopy(study.network).upgrade.optimize(study.snapshots)


@pytest.mark.parametrize(
    "steps",
    [
        [local_search.KICKS.run],
        [continuous_dive.run],
        [continuous_dive.run, neighbourhood_dives.run],
    ],
    ids=lambda steps: steps[-1].__module__.rpartition(".")[2],
)
def test_heuristic_alone(pp, steps):
    study, cost = solved_mesh(1)
    plan = planned_by(study, *steps)
    assert plan.status == "feasible"
    assert plan.cost >= cost - 1e-9
    assert_holds(study.network, plan, study.snapshots)


@pytest.mark.parametrize("step", [transport.run, cones.run, tightening.run])
@pytest.mark.parametrize("seed", range(3))
def test_bounding_method_alone(pp, seed, step):
    study, cost = solved_mesh(seed)
    plan = planned_by(study, step)
    assert not plan.holds or cost == 0
    assert cost is None or plan.bound <= cost + 1e-9


def test_each_step_on_a_mesh_raises_the_bound(pp):
    """A method that does nothing would pass the test above."""
    gains = set()
    for seed in range(3):
        study = solved_mesh(seed)[0]
        steps = {"transport": [transport.run], "cones": [cones.run]}
        steps["tightening"] = [cones.run, tightening.run]
        bounds = [0, *(planned_by(study, *own).bound for own in steps.values())]
        gains |= {name for at, name in enumerate(steps) if bounds[at + 1] > bounds[at] + 1e-3}
    assert gains == set(steps)


def test_blas_gets_one_thread_and_then_its_own_number_back(pp):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    with threadpool_limits(2, "blas"):
        before = threads()
        planned_by(solved_mesh(1)[0], lambda search: seen.append(threads()))
        assert (seen, threads()) == ([{1}], before)


def test_heuristics_go_on_where_no_case_has_failed():
    """Rules alone call for an upgrade, on a mesh of many sites."""
    n = chain("pypsa", (0.01,) * 17)
    n.add("Line", "ring", bus0="b0", bus1="b17", r=1, x=1, s_nom=10)
    n.upgrade.add_at_least(2, n.upgrade.candidates.index)
    with strategy.overridden(bounds=()):
        plan = n.upgrade.optimize(time_limit=3)
    assert len(plan.upgrades) == 2


def test_first_plan_is_lean(pp):
    net = pytest.importorskip("pandapower.networks").case33bw()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.93, 1.05
    net.upgrade.add_candidates(net.upgrade.catalogue(lines={"same": 10}))
    with strategy.only(local_search.KICKS.run):
        plan = net.upgrade.optimize()
    assert 0 < len(plan.upgrades) <= 8
    assert_holds(net, plan)


def test_one_core_and_two_give_the_same_plan():
    def planned():
        n, candidates, _ = random_study("pypsa", 2, meshed=True, stress=1.3)
        n.generators["marginal_cost"] = 1.0
        n.upgrade.add_candidates(candidates)
        return n.upgrade.optimize(dispatch="free", mip_gap=0.05)

    both = planned()
    with cores.shared_by(1000):
        assert cores.available() == 1
        one = planned()
    assert both.status == "optimal"
    assert (one.objective, list(one.upgrades.index)) == (both.objective, list(both.upgrades.index))


def test_a_bound_that_closes_the_gap_calls_off_the_heuristics(pp, monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 2)
    has_started, called_off = [], []

    def waits(side):
        has_started.append(True)
        while not side.clock.expired and side.clock.elapsed < 120:
            time.sleep(0.01)
        called_off.append(side.clock.expired)

    def closes(search):
        while not has_started:
            time.sleep(0.01)
        search.progress.prove(search.progress.objective)

    study = solved_mesh(0)[0]
    heuristics = Method(local_search.KICKS.run, once=True), Method(waits, once=True)
    with strategy.overridden(heuristics=heuristics, bounds=(Method(closes),)):
        plan = copy.deepcopy(study.network).upgrade.optimize(study.snapshots)
    assert (plan.status, called_off) == ("optimal", [True])
