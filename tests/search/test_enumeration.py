"""Both methods give the optimum that enumeration with the toolbox's own power flow gives."""

import pytest
from grids import random_study
from judges import assert_holds, assert_optimum, cheapest

pytestmark = pytest.mark.once
STRESS = 1.15
SITES = {"pandapower": 4, "pypsa": 3}  # n.pf() is much the slower to enumerate with


def planned(study, **options):
    study.network.upgrade.add_candidates(study.candidates, replace=True)
    return study.network.upgrade.optimize(study.snapshots, **options)


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_auto(toolbox, seed, meshed):
    study = random_study(toolbox, seed, meshed, sites=SITES[toolbox], stress=STRESS)
    plan = planned(study)
    assert_optimum(plan, cheapest(study))
    if plan.holds:
        assert_holds(study.network, plan, study.snapshots)


@pytest.mark.parametrize(("seed", "buses"), [(0, 4), (2, 5)])
def test_bare_model_strengthened_model_and_auto_agree(toolbox, seed, buses):
    study = random_study(toolbox, seed, meshed=True, buses=buses, sites=3, stress=1.6)
    cost = cheapest(study)
    for options in ({}, {"method": "miqcqp"}, {"method": "miqcqp", "cuts": False}):
        assert_optimum(planned(study, **options), cost)


@pytest.mark.parametrize("seed", range(3))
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
def test_either_open_solver_as_the_master(pp, meshed):
    study = random_study("pandapower", 1, meshed, stress=STRESS)
    cost = cheapest(study)
    for name in ("highs", "scip"):
        assert_optimum(planned(study, solver_name=name), cost)


@pytest.mark.parametrize("seed", range(3))
def test_gurobi_agrees_within_its_bundled_licence(pp, seed):
    pytest.importorskip("gurobipy")
    study = random_study("pandapower", seed, meshed=True, buses=4, sites=3, stress=1.6)
    cost = cheapest(study)
    assert_optimum(planned(study, method="miqcqp", solver_name="gurobi", cuts=False), cost)
    assert_optimum(planned(study, solver_name="gurobi"), cost)
