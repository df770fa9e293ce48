"""Without a plan, the result names what stands in the way; with one, what each upgrade cures."""

import pytest
from grids import chain, pandapower_chain, pypsa_chain, soaked, table
from judges import assert_holds, excess

from pypsa_upgrade import UpgradeError


def long_feeder():
    """Too many plans to list. Lines l1 and l2 are overloaded."""
    return chain("pypsa", (1.0, 11.0, *[0.1] * 5), r=0.1, x=0.1)


@pytest.mark.parametrize("by", ["rows", "a variable of its own"])
def test_the_closest_plan_keeps_to_the_hook(by):
    n, pinned = long_feeder(), ["l1 x2", "l3 x2", "l4 x3"]

    def hook(n, snapshots):
        build = n.model["Upgrade-build"]
        one = 1 if by == "rows" else n.model.add_variables(1, 1, name="one")
        n.model.add_constraints(build.loc[pinned].sum() - 3 * one >= 0, name="these")
        n.model.add_constraints(build.sum() - 3 * one <= 0, name="no more")

    plan = n.upgrade.optimize(extra_functionality=hook)
    assert plan.closest.index.tolist() == pinned
    assert plan.violations[["name", "limit"]].to_numpy().tolist() == [["l2", "loading"]]
    assert "within the rules" in str(plan).splitlines()[0]


@pytest.mark.parametrize("dispatch", ["fixed", *soaked("free")])
def test_a_budget_that_is_too_small_is_named_with_what_would_do(dispatch):
    n = long_feeder() if dispatch == "fixed" else chain("pypsa", (1.0, 11.0), r=0.1, x=0.1)
    n.upgrade.add_at_most(5)
    n.upgrade.add_budget(15)
    plan = n.upgrade.optimize(dispatch=dispatch)
    assert plan.status == "infeasible"
    assert str(plan).splitlines()[0].endswith("a plan holds that spends 21 of a budget of 15")
    n.upgrade.clear_rules()
    n.upgrade.add_budget(21)
    assert_holds(n, n.upgrade.optimize())


def test_other_rules_are_named_too():
    n = chain("pypsa", (1.0, 11.0), r=0.1, x=0.1)
    n.upgrade.add_budget(15, period=2030)
    plan = n.upgrade.optimize(periods={2030: None, 2040: None})
    assert "spends 21 of a budget for 2030 of 15" in str(plan)
    n.upgrade.clear_rules()
    n.upgrade.add_together(["l1 x2", "l1 x3"])
    n.upgrade.add_at_most(1)
    assert "on l1 x2, l1 x3 and builds 2 where at most 1" in str(n.upgrade.optimize())


def test_a_budget_is_not_blamed_where_no_money_would_help():
    n = chain("pypsa", (1.0, 40.0), r=0.1, x=0.1)
    assert "rules" not in str(n.upgrade.optimize())
    n.upgrade.add_budget(15)
    assert str(n.upgrade.optimize()).splitlines()[0].endswith("hold within the rules")


def test_nobody_is_sent_to_an_empty_table(caplog):
    n = chain("pypsa")
    plan = n.upgrade.optimize(dispatch="free", time_limit=1e-6)
    assert (plan.status, len(plan.violations)) == ("unknown", 0)
    assert "raise time_limit" in caplog.text
    with pytest.raises(UpgradeError) as refusal:
        n.upgrade.apply(plan)
    assert "violations" not in caplog.text + str(refusal.value)


@pytest.mark.parametrize("periods", [None, {2030: None, 2040: None}])
def test_a_new_feeder_names_the_overload_that_it_cures(periods):
    n = pypsa_chain((6.0, 6.0), r=0.1, x=0.1)
    route = {"bus0": "b0", "bus1": "b2", "r": 0.1, "x": 0.1, "s_nom": 10}
    offers = table(("Line", "new", 9, route), ("Line", "l2", 1, {"active": False}))
    n.upgrade.add_candidates(offers.set_axis(["feeder", "open"]))
    reason = n.upgrade.optimize(radial=True, periods=periods).reasons.loc["feeder"]
    assert reason.reason.startswith("without it and 'open', Line l1 is loaded")
    assert reason.value == pytest.approx(100 * (1 + excess(n)))


def test_a_feeder_of_the_catalogue_names_it_too(pp):
    net = pandapower_chain((4.0, 4.0, 4.0), r=0.1, x=0.1)
    pp.create_switches(net, [0, 1, 2], [0, 1, 2], "l")
    net.upgrade.add_candidates(net.upgrade.catalogue(feeders={"NA2XS2Y 1x240 RM/25 12/20 kV": 50}))
    reasons = net.upgrade.optimize(radial=True).reasons.reason
    assert reasons.str.contains("line 0 is loaded").any()


def test_currency_is_kept_and_named(caplog):
    n = chain("pypsa", r=0.5, x=0.5)
    n.upgrade.add_budget(5)
    assert n.upgrade.optimize(currency="k€").currency == "k€"
    assert "spends 10 k€ of a budget of 5 k€" in caplog.text
    assert n.upgrade.evaluate([], currency="kr").currency == "kr"
    with pytest.raises(UpgradeError, match="currency must be a short text"):
        n.upgrade.optimize(currency=1000)
