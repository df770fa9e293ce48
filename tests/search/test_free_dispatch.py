"""Operation and upgrades in one model."""

import copy

import numpy as np
import pandas as pd
import pytest
from grids import KV, Study, add_line, chain, table
from judges import assert_holds, cheapest, solved_pandapower, solved_pypsa

from pypsa_upgrade import UpgradeError

pytestmark = pytest.mark.parametrize(
    "method", ["auto", pytest.param("miqcqp", marks=pytest.mark.once)]
)


def assert_reproduced(n, plan):
    """`n.pf()` gives the plan's voltages and dispatch, the slack's included."""
    solved = solved_pypsa(assert_holds(n, plan))
    volts, dispatch = plan.voltages_after, plan.dispatch["Generator", "p_set"]
    np.testing.assert_allclose(solved.buses_t.v_mag_pu[volts.columns], volts, atol=1e-6)
    np.testing.assert_allclose(solved.generators_t.p[dispatch.columns], dispatch, atol=1e-3)
    return solved


def two_towns():
    """Cheap coal behind l1, dear wind behind l2, and the load between them."""
    n = chain("pypsa", (14.0, 0.0), r=0.2, x=0.4)
    n.add("Carrier", ["coal", "wind"], co2_emissions=[1.0, 0.0])
    n.generators.loc["grid", ["carrier", "marginal_cost"]] = "coal", 10.0
    n.add("Generator", "wind", bus="b2", carrier="wind", p_nom=20, marginal_cost=30)
    n.generators[["q_min", "q_max"]] = -5.0, 5.0
    return n


def test_tighter_co2_cap_changes_the_upgrade(method):
    built = {}
    for cap in (20.0, 1.0):
        n = two_towns()
        n.add(
            "GlobalConstraint", "co2", sense="<=", constant=cap, carrier_attribute="co2_emissions"
        )
        plan = n.upgrade.optimize(dispatch="free", method=method)
        output = assert_reproduced(n, plan).generators_t.p.iloc[0]
        assert plan.status == "optimal"
        assert output["grid"] <= cap + 1e-3
        assert plan.objective == pytest.approx(
            plan.cost + output @ n.generators.marginal_cost, rel=1e-4
        )
        built[cap] = plan.upgrades.index.tolist()
    assert built == {20: ["l1 x2"], 1: ["l2 x2"]}


def test_snapshot_weightings_set_the_time_scale(method):
    n = two_towns()
    n.snapshot_weightings["objective"] = 0.01
    assert n.upgrade.optimize(dispatch="free", method=method).upgrades.empty


def test_storage_ramps_availability_links_and_extendable_generators(method):
    n = chain("pypsa", (1.0,), r=0.2, x=0.4)
    n.set_snapshots(["night", "noon", "evening"])
    n.loads_t.p_set["d1"] = [4.0, 5.0, 12.0]
    n.generators.loc["grid", ["marginal_cost", "ramp_limit_up"]] = 1.0, 0.02
    n.add(
        "Generator",
        "sun",
        bus="b1",
        p_nom_extendable=True,
        p_nom_max=3,
        capital_cost=0.1,
        p_max_pu=[0, 1, 0],
    )
    n.add("StorageUnit", "battery", bus="b1", p_nom=4, max_hours=2, efficiency_store=0.9)
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "homes", bus="heat", p_set=1.5)
    n.add("Generator", "boiler", bus="heat", p_nom=2, marginal_cost=5)
    n.add("Link", "pump", bus0="b1", bus1="heat", efficiency=3, p_nom=1)
    plan = n.upgrade.optimize(dispatch="free", method=method, mip_gap=1e-3)
    assert (plan.status, plan.cost) == ("optimal", 0)
    solved = assert_reproduced(n, plan)
    assert solved.generators.p_nom_opt["sun"] == pytest.approx(3, abs=0.05)
    assert solved.generators_t.p.sun.tolist() == pytest.approx([0, 3, 0], abs=0.05)
    assert solved.generators_t.p.grid.diff().max() <= 2 + 1e-3
    assert solved.storage_units_t.p.battery["evening"] >= 2.5
    assert solved.links_t.p0.pump.tolist() == pytest.approx([0.5] * 3, abs=0.01)


@pytest.mark.parametrize("dispatch", ["fixed", "free"])
def test_unconnected_bus_gets_the_cheapest_new_lines(method, dispatch):
    n = chain("pypsa", (1.0, 1.0))
    n.add("Bus", ["town", "junction"], v_nom=KV, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
    n.add("Load", "town", bus="town", p_set=3.0)
    routes = {
        "direct": ("b0", "town", 9),
        "weak": ("b2", "town", 1),
        "in": ("b1", "junction", 3),
        "out": ("junction", "town", 4),
    }
    for name, (start, end, _) in routes.items():
        n.add(
            "Line",
            name,
            bus0=start,
            bus1=end,
            r=1,
            x=1,
            s_nom=2 if name == "weak" else 10,
            active=False,
        )
    candidates = table(
        *[("Line", name, cost, {"active": True}) for name, (*_, cost) in routes.items()]
    )
    n.upgrade.add_candidates(candidates, replace=True)
    plan = n.upgrade.optimize(dispatch=dispatch, method=method)
    assert (plan.status, plan.upgrades["name"].tolist()) == ("optimal", ["in", "out"])
    assert plan.cost == cheapest(Study(n, candidates))
    assert_holds(n, plan)


def test_outage_is_met_with_the_same_dispatch(method):
    n = two_towns()
    n.snapshot_weightings["objective"] = 0.01
    outages = [("Line", "l1")]
    plan = n.upgrade.optimize(dispatch="free", method=method, outages=outages)
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", ["l1 x2"])
    assert plan.dispatch["Generator", "p_set"].grid.item() == pytest.approx(11, abs=0.1)
    assert_holds(n, plan, outages=outages)


def test_too_little_generation_is_blamed_on_the_dispatch(method):
    n = two_towns()
    n.generators["p_nom"] = 1.0
    plan = n.upgrade.optimize(dispatch="free", method=method)
    assert (plan.status, plan.violations.limit.tolist()) == ("infeasible", ["dispatch"])


def solar_farm(pp):
    net = chain("pandapower", (0.0,), r=0.2, x=0.4)
    pp.create_sgen(net, 1, 14.0, controllable=True, min_p_mw=0, max_p_mw=14.0)
    return net


@pytest.mark.parametrize(("hours", "built"), [(1, []), (100, ["l1 x2"])])
def test_priced_curtailment_is_weighed_against_the_upgrade(pp, method, hours, built):
    net = solar_farm(pp)
    net.sgen["curtailment_cost"] = 1.0
    snapshots = {("sgen", "p_mw"): pd.DataFrame({0: [14.0, 3.0]}, ["noon", "dusk"])}
    plan = net.upgrade.optimize(
        snapshots, dispatch="free", method=method, snapshot_weightings=hours
    )
    output = plan.dispatch["sgen", "p_mw"][0]
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", built)
    assert output.tolist() == pytest.approx([14 if built else 10.05, 3], abs=0.01)
    assert plan.objective == pytest.approx(plan.cost + hours * (17 - output.sum()), abs=1e-3)
    assert_holds(net, plan, snapshots | plan.dispatch)


@pytest.mark.parametrize("cost", ["quadratic", "piecewise"])
def test_operation_costs_what_pandapowers_opf_finds(pp, method, cost):
    net = chain("pandapower", (6.0, 6.0), r=0.5, x=1.0)
    add_line(net, 0, 2, r=0.5, x=1.0)
    net.line["max_loading_percent"] = 100.0
    limits = {"min_p_mw": 0, "max_p_mw": 12, "min_q_mvar": -3, "max_q_mvar": 3}
    net.ext_grid[list(limits)] = [list(map(float, limits.values()))]
    pp.create_gen(net, 2, 1.0, controllable=True, **limits)
    if cost == "quadratic":
        pp.create_poly_cost(net, 0, "ext_grid", 10, cp0_eur=4, cp2_eur_per_mw2=1)
        pp.create_poly_cost(net, 0, "gen", 12, cp2_eur_per_mw2=2)
    else:
        pp.create_pwl_cost(net, 0, "ext_grid", [[0, 7, 10], [7, 12, 30]])
        pp.create_pwl_cost(net, 0, "gen", [[0, 3, 15], [3, 12, 20]])
    plan = net.upgrade.optimize(dispatch="free", method=method)
    reference = copy.deepcopy(net)
    pp.runopp(reference, numba=False)
    assert (plan.status, plan.cost) == ("optimal", 0)
    assert plan.objective == pytest.approx(reference.res_cost, rel=2e-4)
    (solved,) = solved_pandapower(assert_holds(net, plan))
    np.testing.assert_allclose(solved.res_bus.vm_pu, plan.voltages_after.iloc[0], atol=1e-6)


def test_dc_line_relieves_the_grid(pp, method):
    net = chain("pandapower", (6.0, 6.0), r=0.5, x=1.0)
    limits = dict.fromkeys(["min_q_from_mvar", "min_q_to_mvar"], -1) | dict.fromkeys(
        ["max_q_from_mvar", "max_q_to_mvar"], 1
    )
    pp.create_dcline(net, 0, 2, 0.1, 1.0, 0.02, 1.0, 1.0, max_p_mw=5, **limits)
    plan = net.upgrade.optimize(dispatch="free", method=method)
    assert plan.cost == 0
    assert assert_holds(net, plan).dcline.p_mw.item() > 2


def test_concave_cost_is_refused(pp, method):
    net = solar_farm(pp)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 3, 20], [3, 14, 10]])
    with pytest.raises(UpgradeError, match="pwl_cost 0"):
        net.upgrade.optimize(dispatch="free", method=method)
