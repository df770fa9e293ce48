"""PyPSA's ways to write things mean what they mean there, or are refused by name."""

import pandas as pd
import pypsa
import pytest
from grids import chain, pypsa_chain, table
from judges import assert_holds

from pypsa_upgrade import UpgradeError


@pytest.mark.parametrize("heading", ["name", "component", "snapshot"])
def test_the_candidates_index_may_have_any_name(heading):
    n = pypsa_chain((12.0,), r=0.1, x=0.1)
    offers = {"component": "Line", "name": n.lines.index, "cost": 5.0, "num_parallel": 2}
    n.upgrade.add_candidates(pd.DataFrame(offers, n.lines.index.rename(heading)))
    plan = n.upgrade.optimize(dispatch="free" if heading == "snapshot" else "fixed")
    assert plan.upgrades.cost.to_dict() == {"l1": 5}


def test_every_call_names_the_scenarios_and_each_scenario_keeps_the_candidates():
    n = chain("pypsa")
    plan, offers = n.upgrade.optimize(), n.upgrade.candidates
    n.set_scenarios({"low": 0.5, "high": 0.5})
    for call in (
        n.upgrade.check,
        n.upgrade.optimize,
        n.upgrade.create_model,
        lambda: n.upgrade.check(periods={2030: None}),
        lambda: n.upgrade.candidates,
        lambda: n.upgrade.add_candidates(offers, replace=True),
        lambda: n.upgrade.catalogue(lines={"same": 1}),
        lambda: n.upgrade.catalogue(switching=1),
        lambda: n.upgrade.add_idle_elements(shunts=["b1"]),
        lambda: n.upgrade.apply(plan),
    ):
        with pytest.raises(UpgradeError, match="with scenarios"):
            call()
    assert n.get_scenario("low").upgrade.optimize().cost == plan.cost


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
