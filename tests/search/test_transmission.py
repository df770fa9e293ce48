"""Free dispatch on larger grids and over many snapshots, against the toolboxes' own answers."""

import copy

import numpy as np
import pandas as pd
import pytest
from grids import pypsa_chain, table
from judges import assert_holds

from pypsa_upgrade.polar import batches
from pypsa_upgrade.search import strategy, traits
from pypsa_upgrade.search.heuristics.dives import continuous_dive

pytestmark = pytest.mark.once


@pytest.mark.parametrize("name", ["case39", "case118"])
def test_without_candidates_the_cost_is_that_of_runopp(pp, name):
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    pp.runopp(solved := copy.deepcopy(net), numba=False)
    plan = net.upgrade.optimize(dispatch="free", mip_gap=0.01)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(solved.res_cost, rel=1e-5)
    assert plan.bound <= solved.res_cost
    assert_holds(net, plan)


def stored_day():
    """Cheap power comes down a weak line, and a battery can shift it into the evening."""
    n = pypsa_chain((1.0, 1.0), r=0.5, x=0.5, s_nom=8)
    n.set_snapshots(pd.RangeIndex(12))
    n.loads_t.p_set["d2"] = 6 + 5 * np.sin(np.arange(12) / 12 * 2 * np.pi)
    n.generators["marginal_cost"] = 10.0
    n.add("Generator", "diesel", bus="b2", p_nom=10, marginal_cost=60)
    n.add("StorageUnit", "battery", bus="b2", p_nom=1, max_hours=3, cyclic_state_of_charge=True)
    doubled = [("Line", name, 40.0, {"num_parallel": 2}) for name in ("l1", "l2")]
    n.upgrade.add_candidates(table(*doubled))
    return n


@pytest.mark.parametrize("hull_nodes", [0, traits.HULL_NODES])
def test_snapshots_in_batches_keep_the_storage_whole(monkeypatch, hull_nodes):
    n = stored_day()
    whole = n.upgrade.optimize(dispatch="free", mip_gap=0.01)
    monkeypatch.setattr(batches, "BATCH_NODES", 6)
    monkeypatch.setattr(traits, "HULL_NODES", hull_nodes)
    plan = n.upgrade.optimize(dispatch="free", mip_gap=0.01)
    assert plan.upgrades.index.tolist() == whole.upgrades.index.tolist() == [0, 1]
    assert plan.bound <= whole.objective <= plan.objective * (1 + 1e-6) <= 1.01 * whole.objective
    discharged = plan.dispatch["StorageUnit", "p_set"]["battery"]
    assert abs(discharged.sum()) < 1e-5
    assert np.ptp(discharged.cumsum()) <= 3 + 1e-5
    assert_holds(n, plan)


def test_committed_unit_is_off_or_above_its_minimum():
    n = pypsa_chain((1.0, 9.0), r=0.2, x=0.2, s_nom=9)
    n.generators["marginal_cost"] = 10.0
    unit = {"committable": True, "p_min_pu": 0.5, "marginal_cost": 50}
    n.add("Generator", "diesel", bus="b2", p_nom=6, **unit)
    with strategy.only(continuous_dive.run):
        plan = n.upgrade.optimize(dispatch="free")
    assert plan.dispatch["Generator", "p_set"]["diesel"].item() == pytest.approx(3, abs=1e-5)
    assert_holds(n, plan)


def test_reactive_power_that_is_lacking_is_named():
    n = pypsa_chain((1.0, 1.0))
    n.loads["q_set"], n.generators[["q_min", "q_max"]] = 2.0, (-1.0, 1.0)
    plan = n.upgrade.optimize(dispatch="free")
    assert (plan.status, plan.violations.limit.tolist()) == ("infeasible", ["reactive power"])


def test_without_a_plan_it_says_what_was_tried_and_what_stands_in_the_way(caplog):
    n = pypsa_chain((1.0, 12.0), r=0.2, x=0.2)
    n.upgrade.add_candidates(table(("Line", "l1", 5.0, {"num_parallel": 2})))
    with strategy.only(continuous_dive.run):
        plan = n.upgrade.optimize(dispatch="free")
    assert plan.status == "unknown"
    assert "dives from continuous candidates: 1" in caplog.text
    assert plan.violations[["name", "limit"]].to_numpy().tolist() == [["l2", "loading"]]
    assert plan.closest["name"].tolist() == ["l1"]
