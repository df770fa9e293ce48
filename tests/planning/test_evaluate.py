"""Upgrades of the user's own choice, against the toolboxes' power flows."""

import copy

import numpy as np
import pandas as pd
import pytest
from controlled_grids import station, taps_and_q_of_v
from grids import chain, random_study, soaked, table
from judges import TOLERANCE, all_plans, assert_holds, excess, written

from pypsa_upgrade import Plan, UpgradeError
from pypsa_upgrade.search import strategy


def growing(toolbox):
    """Line 1 is overloaded from 2030 on, and line 2 in 2040."""
    network, loads = chain(toolbox, r=0.2, x=0.2), {2030: [6.0, 6.0], 2040: [6.0, 11.0]}
    if toolbox == "pandapower":
        periods = {year: {("load", "p_mw"): pd.DataFrame([mw])} for year, mw in loads.items()}
        return network, {"periods": periods, "discount_rate": 0.05}
    network.set_snapshots(["early", "late"])
    network.loads_t.p_set = pd.DataFrame(loads.values(), network.snapshots, network.loads.index)
    return network, {"periods": {2030: ["early"], 2040: ["late"]}, "discount_rate": 0.05}


def with_dear_plant():
    """Without an upgrade, the plant at the far end must run."""
    n = chain("pypsa", r=0.2, x=0.2)
    n.generators.loc["grid", "marginal_cost"] = 1.0
    n.add("Generator", "plant", bus="b2", p_nom=5, marginal_cost=20)
    return n


@pytest.mark.parametrize(("seed", "step"), [(1, 27), *soaked(*((seed, 2) for seed in range(2, 8)))])
@pytest.mark.once
def test_verdict_is_the_toolbox_s(toolbox, seed, step):
    network, candidates, snapshots = random_study(toolbox, seed, meshed=seed % 2 == 0)
    network.upgrade.add_candidates(candidates)
    for labels in all_plans(candidates)[::-step]:
        plan = network.upgrade.evaluate(labels, snapshots)
        worst = excess(written(network, candidates.loc[labels]), snapshots)
        assert plan.status == ("feasible" if worst <= TOLERANCE else "infeasible")
        assert (plan.upgrades if plan.holds else plan.closest).index.tolist() == sorted(labels)
        if not plan.holds and np.isfinite(worst):
            assert plan.violations.excess.max() == pytest.approx(worst, abs=1e-5)


def test_idle_upgrade_stays_and_no_bound_is_claimed(toolbox, tmp_path):
    network = chain(toolbox, r=0.5, x=0.5)
    network.upgrade.evaluate(["l1 x3", "l2 x2"]).save(tmp_path / "given.plan")
    plan = Plan.load(tmp_path / "given.plan")
    assert (plan.status, plan.cost, plan.bound, plan.gap) == ("feasible", 27, -np.inf, np.inf)
    assert plan.reasons.limit["l1 x3"] == "loading"
    assert plan.reasons.reason["l2 x2"] == "no limit breaks without it"
    assert_holds(network, plan)
    assert "gap" not in str(plan)
    assert network.upgrade.evaluate(tmp_path / "given.plan", outages=None).cost == 27
    secure = network.upgrade.evaluate(["l1 x2", "l2 x2"], outages="n-1")
    assert set(secure.violations.outage.str.lower()) <= {"line l1", "line 0"}
    assert not secure.holds
    assert network.upgrade.evaluate(plan, outages="n-1").holds


@pytest.mark.once
def test_years(toolbox):
    network, study = growing(toolbox)
    plan = network.upgrade.evaluate({"l1 x2": 2030, "l2 x2": 2040}, **study)
    assert plan.objective == pytest.approx(10 + 11 / 1.05**10)
    assert network.upgrade.evaluate(plan.upgrades.period, **study).objective == plan.objective
    assert network.upgrade.evaluate(["l1 x2", "l2 x2"], **study).objective == 21
    late = network.upgrade.evaluate({"l1 x2": 2040, "l2 x2": 2040}, **study)
    assert (late.status, late.violations.period.tolist()) == ("infeasible", [2030])
    with pytest.raises(UpgradeError, match="2035, which is not among the periods 2030, 2040"):
        network.upgrade.evaluate({"l1 x2": 2035}, **study)


def test_control(pp):
    net, snapshots = station(taps_and_q_of_v, np.random.default_rng(1))
    net.upgrade.add_candidates(
        table(*[("line", at, 10.0 + at, {"parallel": 2}) for at in range(3)])
    )
    best = net.upgrade.optimize(snapshots, run_control=True)
    plan = net.upgrade.evaluate(best, snapshots, run_control=True)
    assert (plan.status, plan.cost) == ("feasible", best.cost)
    pd.testing.assert_frame_equal(plan.voltages_after, best.voltages_after)


@pytest.mark.once
def test_rules_and_the_hook_count(caplog):
    n = chain("pypsa", r=0.5, x=0.5)

    def without_twin(n, snapshots):
        n.model.add_constraints(n.model["Upgrade-build"].loc["l1 x2"] == 0)

    for method in ("auto", "miqcqp"):
        hooked = {"extra_functionality": without_twin, "method": method}
        assert n.upgrade.evaluate("l1 x2", **hooked).violations.limit.tolist() == ["rules"]
        assert n.upgrade.evaluate("l1 x3", **hooked).cost == 16
    n.upgrade.add_budget(10.5)
    assert n.upgrade.evaluate("l2 x2").violations.limit.tolist() == ["loading", "rules"]
    assert "the plan spends 11 of a budget of 10.5" in caplog.text


@pytest.mark.once
def test_free_dispatch():
    n = with_dear_plant()
    best = n.upgrade.optimize(dispatch="free")
    same, bare = (n.upgrade.evaluate(given, dispatch="free") for given in (best, []))
    assert same.objective == pytest.approx(best.objective, rel=1e-4)
    assert bare.dispatch["Generator", "p_set"].plant.iloc[0] > 1
    assert_holds(n, bare)
    with strategy.only():
        assert n.upgrade.optimize(dispatch="free", start=[]).holds
    n.generators.loc["plant", "p_nom"] = 0.5
    short = n.upgrade.evaluate([], dispatch="free")
    assert (short.status, short.violations.limit.tolist()) == ("infeasible", ["loading"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["l1 x2", "l9"], "there is no candidate 'l9'"),
        ([["l1 x2"]], "there is no candidate"),
        (["l1 x2", "l1 x3"], "Line l1 gets one option, not 'l1 x2', 'l1 x3'"),
        ({"l1 x2": 2030}, "the study has no periods"),
    ],
)
def test_bad_upgrades(given, message):
    with pytest.raises(UpgradeError, match=message):
        chain("pypsa").upgrade.evaluate(given)


def test_label_of_a_plan_must_still_mean_the_same():
    n = chain("pypsa", r=0.5, x=0.5)
    plan, offers = n.upgrade.optimize(), n.upgrade.candidates
    n.upgrade.add_candidates(offers.set_axis(offers.index[::-1]), replace=True)
    with pytest.raises(UpgradeError, match=r"'l1 x2' is Line l1, .* in the plan, but Line l2"):
        n.upgrade.optimize(start=plan)


@pytest.mark.once
def test_start_is_the_first_plan(toolbox, caplog):
    network = chain(toolbox, r=0.5, x=0.5)
    with strategy.only():
        assert network.upgrade.optimize(start=["l1 x3", "l2 x2"]).cost == 16
    assert network.upgrade.optimize(start=["l1 x3"]).cost == 10
    for method in ("auto", "miqcqp"):
        assert network.upgrade.optimize(start="l1 x3", time_limit=0, method=method).cost <= 16
    assert "start is not used" not in caplog.text
    assert network.upgrade.optimize(start=["l2 x2"]).cost == 10
    assert "start is not used" in caplog.text


@pytest.mark.soak
def test_start_with_years_and_in_the_qcqp():
    n, study = growing("pypsa")
    for method in ("auto", "miqcqp"):
        plan = n.upgrade.optimize(start=["l1 x3", "l2 x2"], method=method, **study)
        assert plan.upgrades.period.to_dict() == {"l1 x2": 2030, "l2 x2": 2040}


@pytest.mark.once
def test_closest_plan_is_applied_on_request(toolbox, caplog):
    network, study = growing(toolbox)
    other = chain(toolbox)
    network.upgrade.add_budget(10)
    plan = network.upgrade.optimize(**study)
    assert (plan.status, plan.closest.index.tolist()) == ("infeasible", ["l1 x2"])
    with pytest.raises(UpgradeError, match="nothing to apply"):
        network.upgrade.apply(plan)
    with pytest.raises(UpgradeError, match="another network"):
        other.upgrade.apply(plan, closest=True)
    for _ in range(2):
        network.upgrade.apply(plan, closest=True)
    assert "does not hold" in caplog.text
    lines = network.lines if toolbox == "pypsa" else network.line
    assert lines.upgrade_cost.tolist() == [10, 0]
    left = copy.deepcopy(network).upgrade.check(periods=study["periods"])
    assert left.value.tolist() == pytest.approx(plan.violations.value.tolist())
