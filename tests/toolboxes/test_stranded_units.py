"""Under free dispatch a unit with no connection is off.

The right value is that of the network without the unit, or with it and the line that connects it.
"""

import copy

import numpy as np
import pandas as pd
import pytest
from grids import KV, add_line, pandapower_chain, pypsa_chain, table
from judges import assert_holds, solved_pypsa, voltages

pytestmark = pytest.mark.parametrize(
    "method", ["auto", pytest.param("miqcqp", marks=pytest.mark.once)]
)

WIDE = {"min_q_mvar": -2.0, "max_q_mvar": 2.0}


def assert_planned(network, method, objective, built, snapshots=None, **scope):
    plan = network.upgrade.optimize(snapshots, dispatch="free", method=method, **scope)
    assert (plan.status, plan.upgrades["name"].tolist()) == ("optimal", built)
    assert plan.objective == pytest.approx(objective, rel=5e-4)
    return plan


def far_site(pp):
    """Bus 3 lies behind line 2, which is in service, and line 1, which is not."""
    net = pandapower_chain((3.0,), r=0.5, x=0.5)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_buses(net, 2, KV, min_vm_pu=0.9, max_vm_pu=1.1)
    add_line(net, 1, 2, 0.5, 0.5, in_service=False)
    add_line(net, 2, 3, 0.5, 0.5)
    return net


def must_run(pp, net, price=2):
    gen = pp.create_gen(net, 3, 1, 1.02, min_p_mw=0.5, max_p_mw=2, controllable=True, **WIDE)
    pp.create_poly_cost(net, gen, "gen", price, cp0_eur=3)


def piecewise_sgen(pp, net):
    limits = {"min_p_mw": 1, "max_p_mw": 2, "min_q_mvar": 0.2, "max_q_mvar": 0.4}
    sgen = pp.create_sgen(net, 3, 1, controllable=True, **limits)
    pp.create_pwl_cost(net, sgen, "sgen", [[1, 1.5, -1], [1.5, 2, 3]])


def units_that_could_trade(pp, net):
    must_run(pp, net, -5)
    pp.create_storage(net, 2, 0, 9, controllable=True, min_p_mw=0.5, max_p_mw=1, **WIDE)


def opf_cost(pp, net, **in_service):
    net = copy.deepcopy(net)
    net.line.loc[1, "in_service"] = in_service["line"]
    if not in_service["line"]:
        pp.toolbox.drop_buses(net, [2, 3])
        net.poly_cost, net.pwl_cost = net.poly_cost[:1], net.pwl_cost[:0]
    pp.runopp(net, numba=False)
    return net.res_cost


@pytest.mark.parametrize("add", [must_run, piecewise_sgen, units_that_could_trade])
def test_pandapower_unit_runs_only_if_its_line_pays(pp, caplog, add, method):
    net = far_site(pp)
    add(pp, net)
    off, on = (opf_cost(pp, net, line=closed) for closed in (False, True))
    plan = assert_planned(net, method, off, [])
    assert "gen 0" in caplog.text.split("has no connection")[0]
    assert all(abs(f).max(axis=None) < 1e-6 for (_, c), f in plan.dispatch.items() if c == "p_mw")
    assert assert_holds(net, plan).gen.vm_pu.tolist() == net.gen.vm_pu.tolist()
    for price, built in ((off - on + 0.5, []), (off - on - 0.5, [1])):
        net.upgrade.add_candidates(table(("line", 1, price, {"in_service": True})), replace=True)
        assert_holds(net, assert_planned(net, method, min(off, on + price), built))


def test_unit_that_is_connected_must_run(pp, method):
    net = far_site(pp)
    must_run(pp, net, 50)
    pp.create_load(net, 2, 0.0)
    net.upgrade.add_candidates(table(("line", 1, 1.0, {"in_service": True})))
    assert_planned(net, method, opf_cost(pp, net, line=True) + 1, [1])


def test_unit_is_off_in_the_snapshots_that_cut_it_off(pp, method):
    net = far_site(pp)
    must_run(pp, net)
    snapshots = {("line", "in_service"): pd.DataFrame({1: [True, False]})}
    both = sum(opf_cost(pp, net, line=closed) for closed in (False, True))
    plan = assert_planned(net, method, both, [], snapshots)
    assert plan.dispatch["gen", "p_mw"][0].tolist() == pytest.approx([2, 0], abs=1e-2)


@pytest.mark.parametrize("in_service", [True, False])
@pytest.mark.parametrize("p_mw", [1.0, -1.0])
def test_dc_line_to_a_bus_without_supply_carries_nothing(pp, p_mw, in_service, method):
    net = far_site(pp)
    must_run(pp, net)
    net.bus.loc[3, "in_service"] = in_service
    pp.create_dcline(net, 1, 3, p_mw, 1.0, 0.02, 1.0, 1.02, max_p_mw=5)
    plan = net.upgrade.optimize(dispatch="free", method=method)
    assert plan.status == "optimal"
    assert plan.dispatch["dcline", "p_mw"][0].item() == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(voltages(assert_holds(net, plan)), plan.voltages_after, atol=1e-6)


def pypsa_site(component, attributes, line=False):
    """As `far_site`, with a cable that draws power even when idle."""
    n = pypsa_chain((3.0,), r=0.5, x=0.5)
    n.generators["marginal_cost"] = 10.0
    if component:
        n.add("Bus", ["near", "far"], v_nom=KV, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
        n.add("Line", "new", bus0="b1", bus1="near", r=0.5, x=0.5, s_nom=10, active=line)
        n.add("Line", "old", bus0="near", bus1="far", r=0.5, x=0.5, b=5e-4, s_nom=10)
        n.add(component, "unit", bus="far", **attributes)
    n.generators[["q_min", "q_max"]] = -2.0, 2.0
    return n


PYPSA_UNITS = {
    "must run": ("Generator", {"p_nom": 2, "p_min_pu": 0.5, "marginal_cost": 2}),
    "held": ("Generator", {"p_nom": 2, "p_set": 1.5, "control": "PV", "marginal_cost": 2}),
    "named slack": ("Generator", {"p_nom": 2, "e_sum_min": 1, "control": "Slack"}),
    "extendable": (
        "Generator",
        {"p_nom_extendable": True, "p_nom_min": 1, "p_nom_max": 2, "p_min_pu": 0.5},
    ),
    "committed": (
        "Generator",
        {"p_nom": 2, "p_min_pu": 0.5, "committable": True, "min_up_time": 3, "stand_by_cost": 1},
    ),
    "store": ("Store", {"e_nom": 4, "e_initial": 4, "p_set": 1.0}),
}


@pytest.mark.parametrize(
    "unit", [u if u == "must run" else pytest.param(u, marks=pytest.mark.once) for u in PYPSA_UNITS]
)
def test_pypsa_unit_runs_only_if_its_line_pays(caplog, unit, method):
    off, on = (
        n.upgrade.optimize(dispatch="free").objective
        for n in (pypsa_site(None, {}), pypsa_site(*PYPSA_UNITS[unit], line=True))
    )
    n = pypsa_site(*PYPSA_UNITS[unit])
    for price, built in ((None, []), (off - on + 0.5, []), (off - on - 0.5, ["new"])):
        if price:
            n.upgrade.add_candidates(table(("Line", "new", price, {"active": True})), replace=True)
        plan = assert_planned(n, method, on + price if built else off, built)
        output = plan.dispatch[PYPSA_UNITS[unit][0], "p_set"]["unit"]
        assert (output.abs().max() > 1e-6) == bool(built)
        applied = copy.deepcopy(n)
        applied.upgrade.apply(plan)
        assert applied.upgrade.check().empty
        if built or unit != "store":  # n.pf() fails on an island without a generator
            solved = solved_pypsa(applied).buses_t.v_mag_pu[plan.voltages_after.columns]
            np.testing.assert_allclose(solved, plan.voltages_after, atol=1e-6)
    assert "unit has no connection" in caplog.text


@pytest.mark.once
@pytest.mark.parametrize("price", [1.0, 99.0])
def test_outage_of_the_line_that_connects_a_unit(toolbox, price, method):
    if toolbox == "pypsa":
        network, line, change = pypsa_site(*PYPSA_UNITS["must run"]), ("Line", "new"), "active"
    else:
        pp = pytest.importorskip("pandapower")
        network, line, change = far_site(pp), ("line", 1), "in_service"
        must_run(pp, network)
    network.upgrade.add_candidates(table((*line, price, {change: True})))
    intact = network.upgrade.optimize(dispatch="free")
    assert intact.cost == (1 if price == 1 else 0)
    built = intact.upgrades["name"].tolist()
    assert_planned(network, method, intact.objective, built, outages=[line])
