"""Corrective security, against enumeration with `runopp` and by replay in the power flows."""

import json

import numpy as np
import pandas as pd
import pytest
from grids import soaked
from judges import all_plans, is_pypsa, written
from secure_grids import assert_replays, doubling, named, opf, ring, struck, title

from pypsa_upgrade import Plan, UpgradeError
from pypsa_upgrade.cli import main
from pypsa_upgrade.search import strategy

PRICES = {0: 500.0, 3: 350.0, 4: 900.0}
SECURE = {"dispatch": "free", "corrective": True, "mip_gap": 1e-3}


def offered(toolbox):
    network = ring(toolbox)
    network.upgrade.add_candidates(doubling(network, PRICES))
    return network


def severe(network):
    """Without the twin lines and a plant, only a doubled line carries enough."""
    lines = [named(network, "line", at) for at in range(6)]
    return [*lines, named(network, "gen", 1), [*lines[:2], named(network, "gen", 1)]]


def units_of(network):
    return [network.generators] if is_pypsa(network) else [network.gen, network.ext_grid]


@pytest.fixture(scope="module")
def optimum():
    """With no limit on the actions, each outage needs just some dispatch of its own."""
    net = ring("pandapower")
    rows = doubling(net, PRICES)
    grids = {tuple(labels): written(net, rows.loc[labels]) for labels in all_plans(rows)}
    totals = {labels: rows.cost[list(labels)].sum() + opf(own) for labels, own in grids.items()}
    for labels in sorted(totals, key=totals.get):
        if all(opf(struck(grids[labels], own)) < np.inf for own in severe(net)[::-1]):
            return list(labels), totals[labels], min(totals.values())
    raise AssertionError("no plan holds")


def test_optimum_equals_enumeration(toolbox, optimum):
    network, (labels, total, intact) = offered(toolbox), optimum
    plan = network.upgrade.optimize(outages=["n-1", *severe(network)[6:]], **SECURE)
    assert total > intact + 1
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", labels)
    assert plan.objective == pytest.approx(total, rel=2e-4)
    assert_replays(network, plan, severe(network))
    acted = next(iter(plan.corrective.values())).index
    assert acted.names == ["outage", "snapshot"]
    assert title(severe(network)[-1]) in acted.unique(0)
    assert title(named(network, "line", 4)) not in acted.unique(0)


@pytest.mark.once
@pytest.mark.parametrize("method", ["auto", "miqcqp"])
def test_bounds_alone_reach_it(pp, optimum, method):
    net = offered("pandapower")
    with strategy.bounds_only():
        plan = net.upgrade.optimize(outages=severe(net)[-1:], method=method, **SECURE)
    assert plan.bound <= optimum[1] * (1 + 1e-5)
    assert plan.objective == pytest.approx(optimum[1], rel=1e-3)
    assert_replays(net, plan, severe(net)[-1:])


@pytest.mark.parametrize("toolbox", ["pandapower", *soaked("pypsa")])
def test_reach_lies_between_preventive_and_unlimited(toolbox):
    network, objectives = ring(toolbox), []
    outages = [named(network, "line", at) for at in (0, 3)]
    for reach in (np.nan, 8.0):
        for units in units_of(network):
            units["corrective_mw"] = reach
        plan = network.upgrade.evaluate([], outages=outages, **SECURE)
        assert_replays(network, plan, outages)
        objectives.append(plan.objective)
    key = ("Generator", "p_set") if is_pypsa(network) else ("gen", "p_mw")
    moves = (plan.corrective[key] - plan.dispatch[key].iloc[0]).abs().max(axis=None)
    assert 1 < moves <= 8 + 1e-4
    preventive = network.upgrade.evaluate([], outages=outages, dispatch="free")
    assert objectives[0] + 1 < objectives[1] < preventive.objective - 1
    assert preventive.corrective == {}


@pytest.mark.once
def test_the_slack_itself_may_fail_in_pypsa():
    n = ring("pypsa")
    n.generators.loc["1", "p_nom"] = 150
    outages = [("Generator", "0"), ("Bus", "0")]
    plan = n.upgrade.evaluate([], outages=outages, **SECURE)
    assert_replays(n, plan, outages)
    assert plan.corrective["Generator", "p_set"].loc["Generator 0", "0"].item() == 0


@pytest.mark.once
def test_a_link_moves_and_fails(toolbox):
    """Only the link relieves the twin lines, as no plant can."""
    network = ring(toolbox)
    if is_pypsa(network):
        network.add("Link", "0", bus0="0", bus1="1", p_nom=60, efficiency=0.9, marginal_cost=30)
        key = "Link", "p_set"
    else:
        import pandapower as pp

        limits = {
            f"{s}_q_{end}_mvar": q for s, q in (("min", -9), ("max", 9)) for end in ("from", "to")
        }
        pp.create_dcline(network, 0, 1, 1.0, 10.0, 0.2, 1.0, 1.0, max_p_mw=60, **limits)
        key = "dcline", "p_mw"
    units_of(network)[0]["corrective_mw"] = [np.nan, 0, 0][-len(units_of(network)[0]) :]
    outages = [named(network, "line", 0), named(network, "dcline", 0)]
    plan = network.upgrade.evaluate([], outages=outages, **SECURE)
    assert_replays(network, plan, outages)
    assert (
        plan.corrective[key].loc[title(outages[0])].iloc[0, 0] > plan.dispatch[key].iloc[0, 0] + 5
    )


@pytest.mark.once
def test_other_carriers_stay_in_balance():
    """A battery of links can make up for a plant only as far as its inverter goes."""
    n = ring("pypsa")
    n.generators["p_nom"] = [120.0, 45, 20]
    n.add("Bus", "cells", carrier="battery")
    n.add("Store", "cells", bus="cells", e_nom=100, e_cyclic=True)
    n.add("Link", "inverter", bus0="cells", bus1="3", p_nom=40, efficiency=0.9)
    plan = n.upgrade.evaluate([], outages=[("Generator", "1")], **SECURE)
    drawn, stored = (plan.corrective[c, "p_set"].iloc[0, 0] for c in ("Link", "Store"))
    assert drawn == pytest.approx(stored, abs=1e-3) and drawn > 20
    n.links["p_nom"] = 10.0
    plan = n.upgrade.evaluate([], outages=[("Generator", "1")], **SECURE)
    assert (plan.status, set(plan.violations.outage)) == ("infeasible", {"Generator 1"})


@pytest.mark.once
def test_the_slack_is_named(toolbox, caplog):
    """It would have to give more than it has, whatever is built."""
    network = offered(toolbox)
    units_of(network)[-1].loc[
        named(network, "ext_grid", 0)[1], "p_nom" if is_pypsa(network) else "max_p_mw"
    ] = 80
    outage, slack = named(network, "gen", 1), named(network, "ext_grid", 0)
    plan = network.upgrade.optimize(outages=["n-1", outage], **SECURE)
    worst = plan.violations.iloc[0]
    assert (plan.status, set(plan.violations.outage)) == ("infeasible", {title(outage)})
    assert (worst.component, worst["name"], worst.limit) == (*slack, "active power")
    assert worst.allowed == pytest.approx(80) and worst.value > 99
    assert "exceeds its rating" not in caplog.text
    plan = network.upgrade.evaluate([0, 3], outages=[outage], dispatch="free")
    assert_replays(network, plan, [outage], corrective=False)
    assert f"The slack {title(slack)} exceeds its rating" in caplog.text
    caplog.clear()
    network.upgrade.check(outages=[outage])
    assert f"The slack {title(slack)} exceeds its rating" in caplog.text


@pytest.mark.once
def test_violations_name_the_one_outage_that_no_dispatch_meets():
    """Bus 1 cannot be fed over line 2 alone."""
    n = offered("pypsa")
    fatal = [("Line", name) for name in "0015"]
    plan = n.upgrade.optimize(outages=["n-1", fatal], dispatch="free")
    assert (plan.status, set(plan.violations.outage)) == ("infeasible", {title(fatal)})
    assert ("Line", "2", "loading") in plan.violations.iloc[:, :3].itertuples(index=False)


@pytest.mark.once
def test_actions_over_periods_are_saved_and_reported(tmp_path, capsys):
    n = offered("pypsa")
    n.set_snapshots(["low", "high"])
    n.loads_t.p_set["1"] = [30.0, 90.0]
    periods = {2030: ["low"], 2040: ["low", "high"]}
    plan = n.upgrade.evaluate([], periods=periods, outages=[("Line", "0")], **SECURE)
    assert plan.corrective["Generator", "p_set"].index.tolist() == [("Line 0", 2040, "high")]
    assert "confirmed" not in str(plan) and "follow the outage of Line 0" in str(plan)
    plan.save(tmp_path / "a.plan")
    for key, frame in Plan.load(tmp_path / "a.plan").corrective.items():
        np.testing.assert_array_equal(frame, plan.corrective[key])
    plan.to_excel(tmp_path / "a.xlsx")
    assert set(pd.read_excel(tmp_path / "a.xlsx", "Corrective actions").outage) == {"Line 0"}
    n.export_to_netcdf(path := tmp_path / "grid.nc")
    flags = ["--dispatch", "free", "--corrective", "--json", "--outages", "line:0+line:4", "bus:2"]
    assert main(["evaluate", str(path), *flags, "--upgrades"]) == 0
    rows = json.loads(capsys.readouterr().out)["corrective"]
    assert "Line 0 and Line 4" in {row["outage"] for row in rows}


def test_refusals():
    n = ring("pypsa")
    with pytest.raises(UpgradeError, match="need dispatch='free'"):
        n.upgrade.optimize(outages="n-1", corrective=True)
    n.generators["corrective_mw"] = [1, -2, None]
    with pytest.raises(UpgradeError, match="Generator 1: corrective_mw must be zero or more"):
        n.upgrade.optimize(outages="n-1", **SECURE)
