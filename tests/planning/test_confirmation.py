"""The toolbox's own power flow confirms a plan, judges in our place, or is said not to."""

import copy

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import add_line, chain, pandapower_chain, pypsa_chain, table
from judges import assert_holds

from pypsa_upgrade import Plan
from pypsa_upgrade.planning import confirming


def word_on(plan):
    [word] = [f"{a}: {b}" for _, a, b in plan._subject.assumptions if "confirmed" in a]
    return word


def booster(pp, offered=True):
    """A regulator of so little impedance that runpp diverges once its tap has gone far enough."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 22, min_vm_pu=0.94, max_vm_pu=1.06)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 2], [1, 3], [12, 14], "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 3, 6, 1)
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -16, "tap_max": 16}
    taps |= {"tap_step_percent": 0.625, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 1, 2, 7.6, 22, 22, 0.005, 0.01, 0, 0, **taps)
    pp.control.DiscreteTapControl(net, 0, 1.0, 1.015)
    if offered:
        net.upgrade.add_candidates(table(("line", 0, 10, {"parallel": 2})))
    return net


def test_plan_on_which_runpp_diverges_gives_way_to_one_that_holds(pp):
    net = booster(pp)
    plan = net.upgrade.optimize(run_control=True)
    assert (plan.status, plan.cost, plan.bound) == ("feasible", 10, 0)
    net.upgrade.apply(plan)
    pp.runpp(net, run_control=True, numba=False)
    np.testing.assert_allclose(plan.voltages_after.iloc[0], net.res_bus.vm_pu, atol=1e-6)
    assert plan.controls["trafo", "tap_pos"].iloc[0, 0] == net.trafo.tap_pos[0]


def test_plan_that_cannot_be_confirmed_says_so_first(pp, tmp_path, caplog):
    booster(pp, offered=False).upgrade.optimize(run_control=True).save(tmp_path / "saved.plan")
    plan, caution = Plan.load(tmp_path / "saved.plan"), "Not confirmed: runpp does not converge"
    headline, second, *_ = repr(plan).splitlines()
    assert headline.endswith("; not confirmed")
    assert second == f"{caution} in snapshot 0."
    assert caution in caplog.text
    assert caution in plan._repr_html_()
    plan.to_excel(tmp_path / "plan.xlsx")
    assert pd.read_excel(tmp_path / "plan.xlsx").caution.item() == second
    plan.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert caution in page[page.index("<h1>") : page.index("<dl>")]


def test_options_that_runpp_needs_are_named(pp):
    net = chain("pandapower")
    net.line[["r_ohm_per_km", "x_ohm_per_km", "max_i_ka"]] = 4.0, 4.0, 1.0
    net.load["const_i_p_percent"], net.bus["min_vm_pu"] = 100.0, 0.5
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(copy.deepcopy(net), numba=False)
    assert "a reservation: runpp needs max_iteration=50" in word_on(net.upgrade.optimize())


class Warm(pypsa.Network):
    """Its lines have more resistance than its tables say, which no reading of them can know."""

    factor = 2.0

    def calculate_dependent_values(self):
        super().calculate_dependent_values()
        self.lines["r_pu"] *= self.factor


def warm(factor, loads=(4.0, 4.0), **more):
    n = chain("pypsa", loads, **more)
    n.__class__ = type("Warm", (Warm,), {"factor": factor})
    return n


def test_pypsa_judges_where_it_differs():
    n = warm(2.0)
    assert n.upgrade.check().empty
    plan = n.upgrade.optimize()
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", ["l1 x2"])
    assert plan.reasons.limit.tolist() == ["voltage"]
    assert "n.pf() itself judged every case" in repr(plan)
    assert_holds(n, plan)


def test_infeasible_is_not_said_where_the_toolbox_differs():
    n = warm(0.1, (4.0,), r=40.0)
    plan = n.upgrade.optimize()
    assert (plan.status, plan.cost) == ("optimal", 0)
    assert_holds(n, plan)


@pytest.mark.parametrize(("factor", "status"), [(2.0, "unknown"), (1.1, "optimal")])
def test_without_a_second_search_a_plan_stands_only_within_the_limits(factor, status):
    plan = warm(factor).upgrade.optimize(method="miqcqp")
    assert (plan.status, plan.violations.limit.tolist()) == (status, ["voltage"] * (factor == 2))
    assert word_on(plan).startswith("not confirmed: n.pf() gives Bus b2")


def test_runpp_judges_where_it_differs(pp):
    """Its law is replaced on the object, where the planning does not look."""
    net = pandapower_chain((0.0,), r=4.0, x=4.0, mva=20.0, band=(0.95, 1.05))
    pp.create_shunt(net, 1, q_mvar=-2.0, step=0, max_step=5)
    pp.control.DiscreteShuntController(net, 0, 1.0, tol=0.02).is_converged = lambda net: True
    net.upgrade.add_candidates(table(("line", 0, 7, {"parallel": 2})))
    snapshots = {("load", "p_mw"): pd.DataFrame({0: [0.0, 6.0, 1.0]})}
    assert net.upgrade.check(snapshots, run_control=True).empty
    plan = net.upgrade.optimize(snapshots, run_control=True)
    assert (plan.status, plan.cost) == ("optimal", 7)
    assert_holds(net, plan, snapshots)


def test_every_case_that_binds_is_run_and_few_others(pp):
    """Each feeder is nearest to its rating in another hour, and neither is that of most load."""
    net = pandapower_chain((0.0,), r=0.1, x=0.1)
    pp.create_load(net, pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1), 0.0)
    add_line(net, 0, 2, r=0.1, x=0.1)
    power = pd.DataFrame(np.linspace([2, 3], [3, 2], 40))
    power.loc[[0, 19, 23, 31]] = [9.97, 0.0], [0.0, 9.96], [6.0, 6.0], [0.1, 0.1]

    plan = net.upgrade.optimize({("load", "p_mw"): power})
    assert word_on(plan).startswith("confirmed: runpp agrees in 4 of 40 cases")


def test_profiles_are_confirmed_through_their_own_controllers(pp):
    net, data = chain("pandapower", (0.0, 0.0)), pd.DataFrame({"a": [1.0, 6.0], "b": [2.0, 6.0]})
    pp.control.ConstControl(net, "load", "p_mw", [0, 1], ["a", "b"], pp.timeseries.DFData(data))
    plan = net.upgrade.optimize(range(2), flow_limit="apparent")
    assert (plan.cost, word_on(plan)[:39]) == (10, "confirmed: runpp agrees in 2 of 2 cases")
    assert (net.load.p_mw.tolist(), net.controller.object[0].values) == ([0, 0], None)


def test_no_time_leaves_a_plan_confirmed_in_part(monkeypatch):
    """Each outage of a double circuit loads the other one to its limit."""
    n, names = pypsa_chain(()), [f"f{at}" for at in range(3)]
    n.add("Bus", names, v_nom=20, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
    n.add("Line", names, bus0="b0", bus1=names, r=0.01, x=0.01, s_nom=2.001, num_parallel=2)
    n.add("Load", names, bus=names, p_set=1.0)
    assert "agrees in 4 of 4 cases" in word_on(n.upgrade.optimize(outages="n-1"))
    monkeypatch.setattr(confirming, "LEAST_SECONDS", 0)
    monkeypatch.setattr(confirming, "SHARE", 0)
    plan = n.upgrade.optimize(outages="n-1")
    assert "; confirmed in part" in repr(plan)


def test_pypsa_confirms_outages_beside_hydrogen_and_a_dead_island(caplog):
    n = pypsa_chain((2.0, 2.0))
    n.lines.loc["l1", ["type", "length", "num_parallel"]] = "NA2XS2Y 1x95 RM/25 12/20 kV", 3.0, 2
    n.add("Line", "tie", bus0="b0", bus1="b2", r=2.0, x=2.0, s_nom=10, active=False)
    n.lines["normally_open"] = n.lines.index == "tie"
    n.add("Bus", ["low", "spare"], v_nom=0.4, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
    n.add("Transformer", "t", bus0="b1", bus1="low", type="0.4 MVA 20/0.4 kV", num_parallel=2)
    n.add("Load", "low", bus="low", p_set=0.1)
    n.add("Generator", "plant", bus="b2", control="PV", p_set=1.0)
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Link", "electrolysis", bus0="b1", bus1="hydrogen", p_set=0.5, efficiency=0.7)
    outages = [("Line", "l1"), ("Line", "l2"), ("Transformer", "t"), ("Generator", "plant")]
    caplog.set_level("INFO", "pypsa")
    plan = n.upgrade.optimize(outages=outages, resupply=True)
    assert word_on(plan).startswith("confirmed: n.pf() agrees in")
    assert int(word_on(plan).split()[4]) >= 4  # an outage of each kind
    assert n.buses_t.v_mag_pu.empty
    assert "load-flow" not in caplog.text


def test_too_many_cases_get_no_second_search():
    n = warm(2.0)
    n.set_snapshots(range(5000))
    plan = n.upgrade.optimize()
    assert (plan.status, plan.holds, set(plan.violations.limit)) == ("unknown", False, {"voltage"})
    assert "Not confirmed: n.pf() gives Bus b2 0.861205 p.u., and not 0.934705" in repr(plan)
