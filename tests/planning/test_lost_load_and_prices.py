"""Lost load, marginal prices and a gap in money, against `runopp` and differences of cost."""

import copy

import numpy as np
import pandas as pd
import pytest
from judges import assert_holds, is_pypsa
from secure_grids import assert_replays, doubling, named, opf, ring

from pypsa_upgrade import Plan, UpgradeError

FREE = {"dispatch": "free", "mip_gap": 1e-3}


def strained(toolbox):
    """The lines cannot bring all that bus 1 asks for."""
    network = ring(toolbox)
    if is_pypsa(network):
        network.loads.loc["1", ["p_set", "q_set"]] = 290.0, 0.0
    else:
        network.load.loc[1, ["p_mw", "q_mvar"]] = 290.0, 0.0
    return network


def test_prices_are_those_of_runopp(pp, toolbox, tmp_path):
    network, net = ring(toolbox), ring("pandapower")
    for own in (network, net):
        (own.loads if is_pypsa(own) else own.load)["p_set" if is_pypsa(own) else "p_mw"] *= 1.4
    hours = {} if is_pypsa(network) else {"snapshot_weightings": 3.0}
    if is_pypsa(network):
        network.snapshot_weightings.loc[:, :] = 3.0
    plan = network.upgrade.evaluate([], dispatch="free", **hours)
    pp.runopp(net, numba=False)
    assert np.ptp(net.res_bus.lam_p) > 20
    np.testing.assert_allclose(plan.prices.iloc[0], net.res_bus.lam_p, rtol=2e-3)
    plan.save(tmp_path / "a.plan")
    pd.testing.assert_frame_equal(Plan.load(tmp_path / "a.plan").prices, plan.prices)


@pytest.mark.soak
def test_prices_count_outages_periods_and_other_carriers():
    n = ring("pypsa")
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "heat", bus="heat", p_set=6.0)
    n.add("Link", "pump", bus0="1", bus1="heat", efficiency=3, p_nom=10)
    periods = {"periods": {2030: None, 2040: None}, "discount_rate": 0.05}
    given = {"outages": [("Line", "0")], "dispatch": "free"} | periods
    plan = n.upgrade.evaluate([], **given)
    n.loads.loc["1", "p_set"] += 0.1
    dearer = (n.upgrade.evaluate([], **given).objective - plan.objective) / 0.1
    assert plan.prices.index.equals(plan.voltages_after.index)
    assert plan.prices["1"].tolist() == pytest.approx([dearer / (1 + 1.05**-10)] * 2, rel=5e-3)
    np.testing.assert_allclose(plan.prices.heat, plan.prices["1"] / 3, rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", pytest.param("miqcqp", marks=pytest.mark.soak)])
def test_lost_load_is_weighed_against_a_line(pp, toolbox, method):
    """`runopp` sheds by a dear unit at the bus, which is the same for a load without Mvar."""
    network, net = strained(toolbox), strained("pandapower")
    net.load.loc[[2, 3], "q_mvar"] = 0.0
    (network.loads if is_pypsa(network) else network.load).loc[
        :, "q_set" if is_pypsa(network) else "q_mvar"
    ] = 0.0
    for load in net.load.itertuples():
        limits = {"min_p_mw": 0, "max_p_mw": load.p_mw, "min_q_mvar": 0, "max_q_mvar": 0}
        unit = pp.create_sgen(net, load.bus, 0, controllable=True, **limits)
        pp.create_poly_cost(net, unit, "sgen", 300)
    doubled = copy.deepcopy(net)
    doubled.line.loc[0, "parallel"] = 2
    saving = opf(net) - opf(doubled)
    network.upgrade.add_candidates(doubling(network, {0: 1.1 * saving}))
    plan = network.upgrade.optimize(lost_load_price=300, method=method, **FREE)
    assert (plan.status, plan.cost) == ("optimal", 0)
    assert plan.objective == pytest.approx(opf(net), rel=1e-4)
    assert plan.costs["lost load"] > 300 and plan.costs.sum() == pytest.approx(plan.objective)
    assert plan.prices.iloc[0, 1] == pytest.approx(300, rel=1e-4)
    assert_holds(network, plan)


def test_load_is_shed_with_its_mvar_and_stays_so_in_an_outage(toolbox):
    network = strained(toolbox)
    loads, names = (
        (network.loads, ["p_set", "q_set"])
        if is_pypsa(network)
        else (network.load, ["p_mw", "q_mvar"])
    )
    loads.loc[loads.index[0], names[1]] = 58.0
    outages = [named(network, "line", 0)]
    plan = network.upgrade.evaluate(
        [], lost_load_price=300, outages=outages, corrective=True, **FREE
    )
    keys = [("Load" if is_pypsa(network) else "load", name) for name in names]
    p, q = (plan.dispatch[key].iloc[0, 0] for key in keys)
    assert p < 230 and q == pytest.approx(p / 5)
    assert all(
        own.iloc[0, 0] == pytest.approx(p) for k, own in plan.corrective.items() if k == keys[0]
    )
    assert_replays(network, plan, outages)


def test_the_dispatch_keeps_every_load_of_the_snapshots(pp):
    net = strained("pandapower")
    pp.create_load(net, 2, -5.0, index=4)
    snapshots = {("load", "p_mw"): pd.DataFrame({1: [290.0, 50.0], 4: [-1.0, -2.0]})}
    plan = net.upgrade.evaluate([], snapshots, lost_load_price=300, **FREE)
    served = plan.dispatch["load", "p_mw"]
    assert (
        served[4].tolist() == [-1, -2] and served[1][0] < 289 and served[1][1] == pytest.approx(50)
    )
    assert_holds(net, plan, snapshots | plan.dispatch)
    net.load["const_z_p_percent"] = 50.0
    with pytest.raises(UpgradeError, match="load 1 depends on the voltage"):
        net.upgrade.optimize(lost_load_price=300, **FREE)
    with pytest.raises(UpgradeError, match="needs dispatch='free'"):
        net.upgrade.optimize(lost_load_price=300)


def test_a_gap_in_money_ends_the_search(pp):
    net = ring("pandapower")
    net.upgrade.add_candidates(doubling(net, {0: 500.0, 3: 350.0}))
    plan = net.upgrade.optimize(dispatch="free", outages="n-1", mip_gap=0, absolute_gap=1500)
    assert plan.status == "optimal" and 1 < plan.objective - plan.bound <= 1500
    with pytest.raises(UpgradeError, match="absolute_gap must be a number of zero or more"):
        net.upgrade.optimize(absolute_gap=-1)
