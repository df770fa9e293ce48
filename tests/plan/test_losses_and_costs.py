"""A plan's losses against the toolboxes' own, its costs by kind, and its load cases' totals."""

import copy

import numpy as np
import pandas as pd
import pytest
from grids import chain, table
from judges import is_pypsa, solved_pandapower, solved_pypsa
from pages import growing_village, village


def lost_in(net):
    return sum(net[f"res_{c}"].pl_mw.sum() for c in ("line", "trafo", "trafo3w", "impedance"))


def losses(network, snapshots=None):
    if not is_pypsa(network):
        return [lost_in(net) for net in solved_pandapower(network, snapshots)]
    n = solved_pypsa(network)
    return sum((own.p0 + own.p1).sum(axis=1) for own in (n.lines_t, n.transformers_t))


def applied(network, plan, **more):
    network = copy.deepcopy(network)
    network.upgrade.apply(plan, **more)
    return network


def load_cases(plan):
    return {item: text for topic, item, text in plan._subject.assumptions if topic == "Load cases"}


def test_losses_by_snapshot(toolbox):
    network, snapshots = chain(toolbox), None
    demand = pd.DataFrame([[6.0, 6.0], [1.0, -3.0]], ["peak", "sunny"])
    if toolbox == "pypsa":
        network.set_snapshots(demand.index)
        network.loads_t.p_set[["d1", "d2"]] = demand.to_numpy()
        network.add("Bus", "yard", v_nom=0.4)
        data = {"r": 0.01, "x": 0.06, "g": 0.002, "s_nom": 1, "tap_ratio": 1.02}
        network.add("Transformer", "t", bus0="b1", bus1="yard", model="pi", **data)
    else:
        snapshots = {("load", "p_mw"): demand}
    plan = network.upgrade.optimize(snapshots)
    assert plan.losses_before.index.tolist() == ["peak", "sunny"]
    np.testing.assert_allclose(plan.losses_before, losses(network, snapshots), atol=1e-7)
    after = losses(applied(network, plan), snapshots)
    np.testing.assert_allclose(plan.losses_after, after, atol=1e-7)
    assert plan.costs.to_dict() == {"investment": plan.cost, "losses": 0, "operation": 0}
    assert load_cases(plan)["2 snapshots"].startswith("load -2 to 12 MW")


@pytest.mark.parametrize("side", ["hv", "star"])
def test_losses_of_every_kind_of_branch(pp, side):
    net = village()
    pp.set_user_pf_options(net, trafo3w_losses=side)
    medium, low, far, last = (pp.create_bus(net, kv) for kv in (20, 10, 20, 20))
    pp.create_transformer3w(net, 0, medium, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_impedance(net, medium, far, 0.01, 0.02, 10)
    pp.create_switch(net, far, last, "b", z_ohm=0.5)
    pp.create_loads(net, [low, last], [9.0, 4.0])
    pp.create_xward(net, 2, 0.1, 0.1, 0.1, 0.1, 20, 50, 1.0)
    pp.create_sgen(net, 4, 0.5)
    plan = net.upgrade.optimize()
    (net,) = solved_pandapower(net)
    coupler = net.res_switch.p_from_mw.iloc[-1] + net.res_switch.p_to_mw.iloc[-1]
    assert coupler > 1e-3
    assert plan.losses_before.item() == pytest.approx(lost_in(net) + coupler, abs=1e-7)


def test_losses_with_control_over_periods(pp):
    net, arguments = growing_village()
    net.controller["in_service"] = True
    pp.create_sgen(net, 4, 1.0, scaling=0.5)
    offers = table(("line", 0, 100.0, {"parallel": 3}), ("line", 1, 50.0, {"parallel": 2}))
    net.upgrade.add_candidates(offers, replace=True)
    net.bus["min_vm_pu"] = 0.9
    plan = net.upgrade.optimize(**arguments, discount_rate=0.05)
    assert plan.controls["trafo", "tap_pos"].to_numpy().any()
    for year, growth in ((2030, 1.0), (2040, 1.7)):
        states = copy.deepcopy(net), applied(net, plan, period=year)
        for own, found in zip(states, (plan.losses_before, plan.losses_after), strict=True):
            own.load["scaling"] = growth
            pp.runpp(own, run_control=True, numba=False)
            assert found[year, "peak"] == pytest.approx(lost_in(own), abs=1e-6)
    discounted = plan.upgrades.cost @ 1.05 ** (2030 - plan.upgrades.period)
    assert plan.costs.to_dict() == pytest.approx(
        {"investment": discounted, "losses": 0, "operation": 0}
    )
    assert load_cases(plan) == {
        "2030: 1 snapshot": "load 11 MW, other units feed in 0.5 MW",
        "2040: 1 snapshot": "load 18.7 MW, other units feed in 0.5 MW",
    }


def test_losses_and_costs_of_a_free_dispatch():
    n = chain("pypsa")
    n.generators.loc["grid", "marginal_cost"] = 20
    local = {"p_nom_extendable": True, "p_nom_max": 1, "capital_cost": 3, "marginal_cost": 5}
    n.add("Generator", "local", bus="b2", **local)
    plan = n.upgrade.optimize(dispatch="free")
    np.testing.assert_allclose(plan.losses_after, losses(applied(n, plan)), atol=1e-6)
    operation = 20 * (11 + plan.losses_after.item()) + 5
    expected = {"investment": plan.cost, "losses": 0, "operation": operation, "capacities": 3}
    assert plan.costs.to_dict() == pytest.approx(expected, abs=1e-3)
    assert plan.costs.sum() == pytest.approx(plan.objective, rel=1e-12)


def test_cost_that_a_hook_adds_is_a_kind_of_its_own():
    def fee(n, snapshots):
        n.model.objective += 2 * n.model["Upgrade-build"].sum()

    plan = chain("pypsa").upgrade.optimize(extra_functionality=fee)
    assert plan.costs.to_dict() == {"investment": 10, "losses": 0, "operation": 0, "other": 2}


def test_without_a_plan_or_a_solution_there_is_no_figure():
    n = chain("pypsa", (1.0, 1.0), r=0.5, x=0.5)
    n.set_snapshots(["mild", "collapse"])
    n.loads_t.p_set["d2"] = [1.0, 500.0]
    plan = n.upgrade.optimize()
    assert plan.losses_before.isna().tolist() == [False, True]
    assert plan.costs.isna().tolist() == [True] * 3


def test_building_sites_are_investment():
    n = chain("pypsa")
    n.upgrade.add_site_cost(5)
    plan = n.upgrade.optimize()
    assert plan.costs.to_dict() == {"investment": 15, "losses": 0, "operation": 0}
    assert "cost 10, with building sites 15, its bound 15," in repr(plan)
