"""Fault currents and users' checks, against enumeration with the toolbox's own calculation."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from grids import Study, add_line, chain, pandapower, soaked, table
from judges import all_plans, assert_optimum, cheapest, is_pypsa, written

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.cli import main
from pypsa_upgrade.files.networks import write_network
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.checks import Checks, searching
from pypsa_upgrade.planning.horizon import Horizon
from pypsa_upgrade.toolboxes import toolbox_for

LOW = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 1.1}


def currents(net, case):
    from pandapower.shortcircuit import calc_sc

    calc_sc(net := copy.deepcopy(net), case=case)
    return net.res_bus_sc.ikss_ka


def within_fault_limits(net):
    limits = net.bus.reindex(columns=["max_ikss_ka", "min_ikss_ka"])
    return not any(
        limits[column].notna().any() and (side * (currents(net, case) - limits[column]) > 0).any()
        for case, column, side in (("max", "max_ikss_ka", 1), ("min", "min_ikss_ka", -1))
    )


def station(loads=(14.0, 6.0, 2.0, 5.0), impedances=((0.5, 0.5),) * 3):
    """An overloaded transformer with the feeders 1-2-3 and 1-4. A second unit is cheapest."""
    pp = pandapower()
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 20, 20, 20, 20], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, s_sc_max_mva=3000, s_sc_min_mva=2000, rx_max=0.1, rx_min=0.1)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    for (start, end), (r, x) in zip(((1, 2), (2, 3), (1, 4)), impedances, strict=True):
        add_line(net, start, end, r, x, endtemp_degree=80.0)
    pp.create_loads(net, [1, 2, 3, 4], loads)
    rows = [("trafo", 0, 50, {"parallel": 2}), ("trafo", 0, 70, {"std_type": "40 MVA 110/20 kV"})]
    rows += [("line", at, 10 + at, {"parallel": 2}) for at in range(3)]
    return Study(net, table(*rows))


def random_station(seed):
    """The limits lie just beside what a random plan reaches."""
    pp, random = pandapower(), np.random.default_rng(seed)
    loads = random.uniform([8, 3, 1, 3], [16, 8, 4, 11])
    net, candidates, _ = station(loads, random.uniform(0.3, 1.5, (3, 2)))
    more = [("line", at, random.uniform(5, 20), LOW | {"max_i_ka": 0.5}) for at in range(2)]
    if seed % 3 == 1:
        pp.create_sgens(net, [3, 4], 1.0, sn_mva=8.0, k=1.2)
    if seed % 4 == 2:
        tie = add_line(net, 3, 4, 1, 1, endtemp_degree=80.0, in_service=bool(seed % 8 == 2))
        more.append(("line", tie, 4, {"in_service": True, "parallel": 2}))
    candidates = pd.concat([candidates, table(*more)], ignore_index=True)
    plans = all_plans(candidates)
    reached = written(net, candidates.loc[plans[random.integers(len(plans))]])
    for case, margin in (("max", 1.002), ("min", 0.998)):
        buses = random.choice(np.arange(1, 5), 2, replace=False)
        net.bus[f"{case}_ikss_ka"] = margin * currents(reached, case)[buses]
    return Study(net, candidates)


def assert_enumerated(study, **arguments):
    net, candidates, _ = study
    net.upgrade.add_candidates(candidates, replace=True)
    plan = net.upgrade.optimize(**arguments)
    assert_optimum(
        plan, cheapest(study, lambda own: within_fault_limits(written(net, candidates.loc[own])))
    )
    return plan


@pytest.mark.parametrize("seed", soaked(*range(12)))
def test_fault_limits_equal_enumeration(pp, seed):
    assert_enumerated(random_station(seed))


@pytest.mark.parametrize(
    "arguments", [{}, *soaked({"method": "miqcqp"}, {"dispatch": "free"}, {"start": [1, 2, 3]})]
)
def test_switchgear_forbids_the_second_transformer_and_a_fuse_calls_for_a_cable(pp, arguments):
    net, candidates, _ = study = station()
    net.bus.loc[1, "max_ikss_ka"] = 9.0
    net.bus.loc[3, "min_ikss_ka"] = 3.9
    plan = assert_enumerated(study, **arguments)
    assert plan.upgrades.index.tolist() == [1, 2]
    assert plan.reasons.limit.tolist() == ["loading", "fault current"]
    twin = net.upgrade.evaluate([0]).violations
    assert twin[["name", "limit"]].to_numpy().tolist() == [[1, "fault current"]]
    assert twin.value[0] == pytest.approx(currents(written(net, candidates[:1]), "max")[1])
    assert net.upgrade.check().set_index("limit").value["fault current"] == currents(net, "min")[3]


def test_limit_that_only_the_converters_break_is_proven(pp, monkeypatch):
    monkeypatch.setattr(searching, "FEW_PLANS", 1)
    net, candidates, _ = study = station()
    pp.create_sgens(net, [3, 4], 0.0, sn_mva=20.0, k=1.2)
    net.bus.loc[1, "max_ikss_ka"] = currents(written(net, candidates[:1]), "max")[1] - 0.3
    net.upgrade.add_candidates(study.candidates)
    plan = net.upgrade.optimize()
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", [1])


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(12))
def test_proven_cuts_keep_every_network_that_passes(pp, seed):
    net, candidates, _ = random_station(seed)
    net.upgrade.add_candidates(candidates)
    horizon = Horizon.of(toolbox_for(net), net.upgrade.candidates, Scope())
    checks = Checks(toolbox_for(net), horizon)
    plans = [candidates.index.isin(own) for own in all_plans(candidates)]
    passing = [own for own in plans if within_fault_limits(written(net, candidates[own]))]
    assert passing
    for built in plans[::3]:
        for row in checks.cuts(built, None):
            assert row.weights @ built < row.least
            assert (np.array(passing) @ row.weights >= row.least - 1e-9).all()


def test_no_plan_within_the_fault_limit(pp, tmp_path):
    net, candidates, _ = station()
    net.upgrade.add_candidates(candidates)
    net.bus["max_ikss_ka"] = [None, 7.0, None, None, None]
    plan = net.upgrade.optimize()
    assert (plan.status, plan.violations.limit.tolist()) == ("infeasible", ["fault current"])
    plan.to_html(tmp_path / "report.html")
    assert "fault current" in (tmp_path / "report.html").read_text("utf-8")


def test_upgrade_for_a_fuse_cannot_wait(pp):
    net, candidates, _ = station()
    net.upgrade.add_candidates(candidates)
    net.bus.loc[3, "min_ikss_ka"] = 3.6
    periods = {y: {("load", "p_mw"): pd.DataFrame([[mw]])} for y, mw in ((2030, 5.0), (2040, 14.0))}
    plan = net.upgrade.optimize(periods=periods)
    assert plan.upgrades.period.to_dict() == {0: 2030}
    plan = net.upgrade.optimize(periods=periods, discount_rate=0.05)
    assert plan.upgrades.period.to_dict() == {0: 2040, 2: 2030}
    assert plan.reasons.period.tolist() == [2040, 2030]


def test_bad_fault_data(pp):
    net = station().network
    for cell, message in (("high", "bus 1: 'high' is no current"), (-3, "bus 1: -3 is no current")):
        net.bus["max_ikss_ka"] = pd.Series({1: cell}, dtype=object)
        with pytest.raises(UpgradeError, match=message):
            net.upgrade.check()
    net.bus["max_ikss_ka"] = np.nan
    pp.create_bus(net, 20)
    net.bus["min_ikss_ka"] = 1.0
    assert "fault current" not in net.upgrade.check().limit.tolist()
    net.line.loc[1, "endtemp_degree"] = np.nan
    with pytest.raises(UpgradeError, match="Cannot keep min_ikss_ka"):
        net.upgrade.check()
    n = chain("pypsa")
    n.buses["max_ikss_ka"] = 10.0
    with pytest.raises(UpgradeError, match="need calc_sc"):
        n.upgrade.optimize()


def resistance(network):
    """Of the whole chain, in lines; it spoils its copy."""
    lines = network.lines if is_pypsa(network) else network.line
    value = (1 / lines.pop("num_parallel" if is_pypsa(network) else "parallel")).sum()
    return pd.DataFrame({"value": [value], "allowed": 1.4}).query("value > allowed")


def yes_or_no(network):
    return resistance(network)[[]]


@pytest.mark.parametrize("check", [resistance, *soaked(yes_or_no)])
@pytest.mark.once
def test_own_check_equals_enumeration(toolbox, check):
    network = chain(toolbox, (4.0, 4.0, 4.0), r=0.2, x=0.2)
    candidates = network.upgrade.candidates
    plan = network.upgrade.optimize(checks=[check])
    passing = (
        own
        for own in all_plans(candidates)
        if check(written(network, candidates.loc[own])).index.empty
    )
    assert_optimum(plan, candidates.cost[next(passing)].sum())
    assert network.upgrade.check(checks=check).limit.tolist().count(check.__name__) == 1
    network.upgrade.apply(plan)
    assert network.upgrade.check(checks=[check]).empty


@pytest.mark.parametrize("check", [yes_or_no, *soaked(resistance)])
def test_too_many_plans_to_try_get_a_plan_and_a_true_bound(pp, check, monkeypatch):
    monkeypatch.setattr(searching, "FEW_PLANS", 1)
    net = chain("pandapower", (4.0, 4.0, 4.0), r=0.2, x=0.2)
    plan = net.upgrade.optimize(checks=[check])
    assert plan.status == "feasible"
    assert 10 <= plan.bound <= 39 == plan.cost


def test_bad_checks():
    n = chain("pypsa")
    for arguments, message in (
        ({"checks": [3]}, "3 is no function"),
        ({"checks": [lambda n: True]}, "must return a DataFrame"),
        ({"checks": [lambda n: n.nothing]}, "fails with AttributeError.*with nothing built"),
        ({"checks": [resistance], "dispatch": "free"}, "cannot be combined"),
    ):
        with pytest.raises(UpgradeError, match=message):
            n.upgrade.optimize(**arguments)


def test_command_line(tmp_path, capsys):
    write_network(chain("pypsa", (1.0,)), grid := tmp_path / "grid.nc")
    (tmp_path / "own.py").write_text(
        "def single(n):\n    return n.lines.query('num_parallel < 2')\n"
    )
    words = ["check", str(grid), "--json", "--checks"]
    assert main([*words, f"{tmp_path / 'own.py'}:single"]) == 1
    assert json.loads(capsys.readouterr().out)["violations"][0]["name"] == "l1"
    assert main([*words, f"{tmp_path / 'own.py'}:double"]) == 2
