"""Couplers whose closing changes more than the topology, against enumeration in runpp."""

import numpy as np
import pytest
from controlled_grids import cheapest, settled
from grids import Study, pandapower, table
from judges import written

from pypsa_upgrade import UpgradeError

pp = pandapower()
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"
SLOW = "pandapower itself runs every case, as switch 0"


def busbars(closed=False):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0], [1, 2], 17, CABLE)
    pp.create_loads(net, [1, 2], [6.8, 0.8])
    pp.create_switch(net, 1, 2, "b", closed=closed)
    rows = ("switch", 0, 1.0, {"closed": not closed}), ("line", 0, 100.0, {"parallel": 2})
    net.upgrade.add_candidates(candidates := table(*rows))
    return net, candidates


def unlike_loads(net):
    net.load.loc[1, "const_z_p_percent"] = 100.0


def like_loads(net):
    net.load["const_z_p_percent"] = 100.0


def plant_behind_the_coupler(net):
    like_loads(net)
    net.load.loc[1, "in_service"] = False
    pp.create_sgen(net, 2, 1.0)


def limited_generators(net):
    """Apart, one is beyond its upper limit and the other beyond its lower one."""
    pp.create_gens(net, [1, 2], 0.0, 0.96, min_q_mvar=[-2, -0.1], max_q_mvar=[0.1, 6])
    pp.set_user_pf_options(net, enforce_q_lims=True)


@pytest.mark.parametrize(
    ("change", "closed"),
    [
        *[(unlike_loads, False), (unlike_loads, True), (like_loads, False)],
        *[(plant_behind_the_coupler, False), (limited_generators, False)],
    ],
)
def test_closed_coupler_fuses_its_buses(change, closed, caplog):
    net, candidates = busbars(closed)
    change(net)
    plan = net.upgrade.optimize()
    assert (plan.status, plan.cost) == ("optimal", cheapest(Study(net, candidates, {})))
    state = next(settled(written(net, plan.upgrades), {}))
    assert state.switch.closed[0]
    np.testing.assert_allclose(plan.voltages_after.iloc[0], state.res_bus.vm_pu, atol=1e-6)
    assert (SLOW in caplog.text) == (change is not like_loads)


def test_coupler_with_which_runpp_fails_is_not_closed():
    net, _ = busbars()
    pp.create_gen(net, 2, 0.0, 0.99)
    pp.create_xward(net, 1, 0, 0, 0, 0, 1, 900, 1.0, slack_weight=0.01)
    pp.set_user_pf_options(net, distributed_slack=True)
    assert net.upgrade.optimize().cost == 100


def test_coupler_that_resupplies_fuses_them_too(caplog):
    net, candidates = busbars()
    unlike_loads(net)
    net.load.p_mw *= 0.5
    net.upgrade.add_candidates(candidates[1:], replace=True)
    assert net.upgrade.check().empty
    assert SLOW not in caplog.text
    net.bus["min_vm_nminus1_pu"] = 0.96
    found = net.upgrade.check(outages=[("line", 0)], resupply=True)
    net.switch["closed"], net.line["in_service"] = True, [False, True]
    np.testing.assert_allclose(found.value, next(settled(net, {})).res_bus.vm_pu[1:], atol=1e-6)


@pytest.mark.parametrize(("argument", "value"), [("method", "miqcqp"), ("dispatch", "free")])
def test_what_needs_equations_is_refused_by_the_coupler(argument, value):
    net, _ = busbars()
    unlike_loads(net)
    with pytest.raises(UpgradeError, match=f"switch 0 .* {argument}=.* one voltage dependence"):
        net.upgrade.optimize(**{argument: value})
