"""Both methods give the optimum that enumeration with the toolbox's own power flow gives."""

import pytest
from grids import random_study, soaked
from judges import assert_holds, assert_optimum, cheapest

pytestmark = pytest.mark.once
STRESS = 1.15
SITES = {"pandapower": 4, "pypsa": 3}  # n.pf() is much the slower to enumerate with


def planned(study, **options):
    study.network.upgrade.add_candidates(study.candidates, replace=True)
    return study.network.upgrade.optimize(study.snapshots, **options)


def assert_auto_is_right(study, **scope):
    plan = planned(study, **scope)
    assert_optimum(plan, cheapest(study, **scope))
    if plan.holds:
        assert_holds(study.network, plan, study.snapshots, **scope)


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("seed", [*range(4), *soaked(4, 5)])
def test_auto(toolbox, seed, meshed):
    assert_auto_is_right(random_study(toolbox, seed, meshed, sites=SITES[toolbox], stress=STRESS))


@pytest.mark.soak
@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize(
    ("seed", "flow_limit"), [*((seed, "current") for seed in range(6)), (11, "apparent")]
)
def test_auto_on_more_pypsa_plans(seed, flow_limit, meshed):
    assert_auto_is_right(random_study("pypsa", seed, meshed, stress=STRESS), flow_limit=flow_limit)


@pytest.mark.parametrize(("seed", "buses"), [(0, 4), (2, 5), *soaked((1, 4), (3, 5))])
def test_bare_model_strengthened_model_and_auto_agree(toolbox, seed, buses):
    study = random_study(toolbox, seed, meshed=True, buses=buses, sites=3, stress=1.6)
    cost = cheapest(study)
    for options in ({}, {"method": "miqcqp"}, {"method": "miqcqp", "cuts": False}):
        assert_optimum(planned(study, **options), cost)


@pytest.mark.parametrize("seed", [*range(3), *soaked(3)])
def test_outages(toolbox, seed):
    study = random_study(toolbox, seed, meshed=True, buses=5, sites=3, stress=0.9)
    lines = study.candidates[study.candidates.component.str.lower() == "line"]
    outages = list(dict.fromkeys(zip(lines.component, lines["name"], strict=True)))
    scope = {"outages": outages, "outage_loading_percent": 120 if seed % 2 else 100}
    cost = cheapest(study, **scope)
    for method in ("auto", "miqcqp"):
        plan = planned(study, method=method, **scope)
        assert_optimum(plan, cost)
    if plan.holds:
        assert_holds(study.network, plan, study.snapshots, **scope)


@pytest.mark.parametrize("meshed", [False, True])
def test_apparent_limits(toolbox, meshed):
    study = random_study(toolbox, 11, meshed, sites=SITES[toolbox], stress=STRESS)
    assert_optimum(planned(study, flow_limit="apparent"), cheapest(study, flow_limit="apparent"))


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("toolbox", ["pandapower", *soaked("pypsa")])
def test_either_open_solver_as_the_master(toolbox, meshed):
    study = random_study(toolbox, 1, meshed, stress=STRESS)
    cost = cheapest(study)
    for name in ("highs", "scip"):
        assert_optimum(planned(study, solver_name=name), cost)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("toolbox", ["pandapower", *soaked("pypsa")])
def test_gurobi_agrees_within_its_bundled_licence(toolbox, seed):
    pytest.importorskip("gurobipy")
    study = random_study(toolbox, seed, meshed=True, buses=4, sites=3, stress=1.6)
    cost = cheapest(study)
    assert_optimum(planned(study, method="miqcqp", solver_name="gurobi", cuts=False), cost)
    assert_optimum(planned(study, solver_name="gurobi"), cost)


@pytest.mark.soak
def test_ties_among_many_plans_are_broken_the_same_way_each_time():
    study = random_study("pypsa", 1, meshed=True, sites=6, stress=STRESS)
    study.candidates["cost"] = 1.0
    plans = [planned(study).upgrades.index.tolist() for _ in range(3)]
    assert plans[0] == plans[1] == plans[2] != []
