"""PyPSA's ways to write things mean what they mean there, or are refused by name."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import pypsa_chain, soaked, table
from judges import assert_holds

from pypsa_upgrade import UpgradeError


@pytest.mark.parametrize("heading", ["name", "component", "snapshot"])
def test_the_candidates_index_may_have_any_name(heading):
    n = pypsa_chain((12.0,), r=0.1, x=0.1)
    offers = {"component": "Line", "name": n.lines.index, "cost": 5.0, "num_parallel": 2}
    n.upgrade.add_candidates(pd.DataFrame(offers, n.lines.index.rename(heading)))
    plan = n.upgrade.optimize(dispatch="free" if heading == "snapshot" else "fixed")
    assert plan.upgrades.cost.to_dict() == {"l1": 5}


@pytest.mark.parametrize("buses", [[], ["power"]])
def test_a_network_without_ac_buses_is_refused(buses):
    n = pypsa.Network()
    for bus in buses:
        n.add("Bus", bus, carrier="electricity")
        n.add("Load", bus, bus=bus, p_set=4)
    for call in (n.upgrade.check, n.upgrade.optimize, lambda: n.upgrade.optimize(dispatch="free")):
        with pytest.raises(UpgradeError, match="no AC bus"):
            call()


def test_an_extendable_line_of_no_capacity_carries_nothing_for_free():
    n = pypsa_chain((8.0,), r=0.1, x=0.1, s_nom=0)
    n.lines["s_nom_extendable"] = True
    with pytest.raises(UpgradeError, match="Line l1: it is extendable from s_nom = 0"):
        n.upgrade.check()
    n.lines["active"] = False  # as the message says
    with pytest.raises(UpgradeError, match="row 0: it is extendable from s_nom = 0"):
        n.upgrade.add_candidates(table(("Line", "l1", 1, {"active": True})))
    sizes = [("Line", "l1", mva, {"active": True, "s_nom": mva}) for mva in (5, 10)]
    n.upgrade.add_candidates(table(*sizes))
    plan = n.upgrade.optimize()
    assert (plan.status, plan.cost) == ("optimal", 10)
    assert_holds(n, plan)


def studied():
    """The linear study takes 14 MW of the line, and a hydrogen bus has no generator."""
    n = pypsa_chain((13.0,), r=0.01, x=0.1)
    n.lines[["s_nom_extendable", "s_nom_min", "capital_cost"]] = True, 10.0, 1.0
    n.generators["marginal_cost"] = 1.0
    n.add("Bus", "H2", carrier="H2")
    n.add("Link", "electrolysis", bus0="b1", bus1="H2", p_nom=5, efficiency=0.5)
    n.add("Load", "works", bus="H2", p_set=0.5)
    n.optimize(include_objective_constant=False, log_to_console=False)
    assert n.lines.s_nom_opt.item() == pytest.approx(14)
    n.upgrade.add_candidates(table(("Line", "l1", 5, {"num_parallel": 2})))
    return n


@pytest.mark.parametrize("dispatch", ["free", *soaked("fixed")])
def test_after_apply_the_statistics_and_the_power_flow_show_the_plan(dispatch):
    n = studied()
    if dispatch == "free":
        n.loads.loc["works", "p_set"] = 1.5
    else:
        n.optimize.fix_optimal_dispatch()
    plan = n.upgrade.optimize(dispatch=dispatch, mip_gap=0.01)
    n.upgrade.apply(plan)
    assert n.statistics.optimal_capacity()["Line"].sum() == 20
    assert n.lines_t.p0.empty == n.buses_t.marginal_price.empty == (dispatch == "fixed")
    supply, hydrogen = n.statistics.supply(), n.loads.p_set["works"]
    assert supply["Generator"].sum() == pytest.approx(13 + 2 * hydrogen, abs=0.01)
    assert supply["Link"].sum() == pytest.approx(hydrogen, abs=1e-4)
    n.upgrade.apply(plan)
    assert n.generators.active.to_dict() == {"grid": True, "slack of H2": False}
    assert n.pf(use_seed=dispatch == "free").converged.all(axis=None)
    volts = plan.voltages_after
    np.testing.assert_allclose(n.buses_t.v_mag_pu[volts.columns], volts, atol=1e-6)
    assert n.upgrade.check().empty
    if dispatch == "fixed":
        n.generators_t.p_set = n.generators_t.p_set.iloc[:, :0]
        assert n.optimize(include_objective_constant=False, log_to_console=False)[0] == "ok"
