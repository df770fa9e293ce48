"""The planner's rules bind every method and every heuristic."""

import pytest
from grids import Study, chain
from judges import assert_holds, assert_optimum, cheapest

from pypsa_upgrade import UpgradeError

pytestmark = pytest.mark.once
COST = {"l1 x2": 10, "l1 x3": 16, "l2 x2": 11, "l2 x3": 17, "l3 x2": 12, "l3 x3": 18}
RULES = {
    "budget": (lambda u: u.add_budget(15), lambda p: sum(map(COST.get, p)) <= 15),
    "budget on some": (lambda u: u.add_budget(12, ["l1 x2", "l1 x3"]), lambda p: "l1 x3" not in p),
    "at most": (lambda u: u.add_at_most(0, ["l1 x3"]), lambda p: "l1 x3" not in p),
    "at least": (
        lambda u: u.add_at_least(1, ["l3 x2", "l3 x3"]),
        lambda p: "l3 x2" in p or "l3 x3" in p,
    ),
    "together": (
        lambda u: u.add_together(["l1 x3", "l3 x2"]),
        lambda p: ("l1 x3" in p) == ("l3 x2" in p),
    ),
    "requires": (
        lambda u: u.add_requires("l1 x3", "l3 x3"),
        lambda p: "l1 x3" not in p or "l3 x3" in p,
    ),
}


def sagging(toolbox):
    """The cheapest plan without rules is "l1 x3"."""
    return chain(toolbox, (3.0, 3.0, 3.0), band=(0.935, 1.1))


@pytest.mark.parametrize("method", ["auto", "miqcqp"])
@pytest.mark.parametrize("rule", RULES)
def test_helpers_match_enumeration(pp, rule, method):
    net, (add, allowed) = sagging("pandapower"), RULES[rule]
    assert net.upgrade.optimize().upgrades.index.tolist() == ["l1 x3"]
    add(net.upgrade)
    plan = net.upgrade.optimize(method=method)
    assert_optimum(plan, cheapest(Study(net, net.upgrade.candidates), allowed))
    assert allowed(plan.upgrades.index if plan.holds else plan.closest.index)
    net.upgrade.clear_rules()
    assert net.upgrade.optimize().cost == 16


@pytest.mark.parametrize("method", ["auto", "miqcqp"])
def test_hook_forces_an_upgrade_that_no_limit_needs(toolbox, method):
    def hook(n, snapshots):
        assert len(snapshots) == 1
        n.model.add_constraints(n.model["Upgrade-build"].loc["l2 x3"] >= 1, name="forced")

    network = chain(toolbox, (1.0, 1.0))
    plan = network.upgrade.optimize(method=method, extra_functionality=hook)
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", ["l2 x3"])
    assert "a rule" in plan.reasons.reason.item()


@pytest.mark.parametrize("method", ["auto", "miqcqp"])
def test_hook_with_its_own_variable_and_cost(toolbox, method):
    def site_fee(n, snapshots):
        model = n.model
        fee = model.add_variables(binary=True, name="fee")
        model.add_constraints(model["Upgrade-build"].loc["l1 x3"] - fee <= 0, name="fee-due")
        model.objective += 100 * fee

    network = sagging(toolbox)
    plan = network.upgrade.optimize(method=method, extra_functionality=site_fee)
    assert plan.upgrades.index.tolist() == ["l1 x2", "l2 x2"]
    assert plan.objective == pytest.approx(21)
    assert_holds(network, plan)


def test_rules_that_contradict_each_other_are_blamed():
    n = chain("pypsa", (1.0, 1.0))
    n.upgrade.add_at_most(0)

    def hook(n, snapshots):
        n.model.add_constraints(n.model["Upgrade-build"].sum() >= 1, name="some")

    plan = n.upgrade.optimize(extra_functionality=hook)
    assert (plan.status, plan.violations.limit.tolist()) == ("infeasible", ["rules"])


def test_a_replacement_is_built_as_late_as_it_is_due_and_paid_for_once():
    n = chain("pypsa", (1.0, 1.0))
    n.upgrade.add_at_least(1, ["l2 x2", "l2 x3"], period=2037)
    years = dict.fromkeys([2030, 2035, 2040], n.snapshots)
    plan = n.upgrade.optimize(periods=years, discount_rate=0.05)
    assert (plan.status, plan.upgrades.period.to_dict()) == ("optimal", {"l2 x2": 2035})
    assert plan.objective == pytest.approx(11 / 1.05**5)
    for scope in ({}, {"periods": {2040: n.snapshots}}):
        with pytest.raises(UpgradeError, match="due by 2037, and there is no period up to then"):
            n.upgrade.optimize(**scope)
    n.upgrade.apply(plan)
    assert n.upgrade.optimize(periods=years).cost == 0


def test_a_replacement_that_cannot_be_built_is_blamed(caplog):
    n = chain("pypsa", (1.0, 1.0))
    n.upgrade.add_at_least(2, ["l2 x2", "l2 x3"])
    assert n.upgrade.optimize().status == "infeasible"
    assert "builds 0 where at least 2 must be built" in caplog.text


@pytest.mark.parametrize(
    ("add", "cause"),
    [
        (lambda u: u.add_budget(-1), "zero or more"),
        (lambda u: u.add_at_most(1, ["l9 x2"]), "no candidate 'l9 x2'"),
        (lambda u: u.add_at_least(0.5, ["l1 x2"]), "count must be a whole number from 0, not 0.5"),
        (lambda u: u.add_at_least(2, ["l1 x2"]), "count 2 is more than the 1 candidates"),
        (lambda u: u.add_at_least(1, ["l1 x2"], "soon"), "period must be a year"),
        (lambda u: u.add_together(["l1 x2"]), "two different"),
    ],
)
def test_bad_rules(add, cause):
    n = chain("pypsa")
    with pytest.raises(UpgradeError, match=cause):
        add(n.upgrade)
    assert n.upgrade.rules.empty
