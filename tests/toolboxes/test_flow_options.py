"""enforce_q_lims and distributed_slack, against runpp."""

import copy

import numpy as np
import pandas as pd
import pytest
from controlled_grids import Q_OF_V, control, models, settled
from grids import add_line, pandapower_chain, table
from stated_limits import assert_true_verdicts, with_flow_options

from pypsa_upgrade import UpgradeError

pp = pytest.importorskip("pandapower")
BOTH = {"enforce_q_lims": True, "distributed_slack": True}


def ring(**options):
    """Loads at 1, 2 and 3, and generators at 2 and 3 that reach their limits."""
    net = pandapower_chain((3.0, 4.0, 2.0), r=1.0, x=3.0, mva=40, band=(0.8, 1.2), sn_mva=10)
    add_line(net, 0, 3, 1.0, 4.0, mva=40)
    pp.create_gen(net, 2, 2.0, 1.01, min_q_mvar=-0.5, max_q_mvar=1.0, slack_weight=2.0)
    pp.create_gen(net, 3, 1.0, 1.0, min_q_mvar=-0.7, max_q_mvar=1.2, slack_weight=0.5)
    pp.set_user_pf_options(net, **options)
    return net


def load_cases():
    q = np.outer([-1.0, -0.3, 0.0, 0.3, 1.5], [1, 1, 0.5])
    return {("load", "q_mvar"): pd.DataFrame(q), ("gen", "p_mw"): pd.DataFrame({0: range(5)}) * 1.0}


def assert_as_runpp(net, snapshots, **scope):
    """Returns the voltages."""
    plan, states = net.upgrade.optimize(snapshots, **scope), list(settled(net, snapshots))
    for found, column in ((plan.voltages_after, "vm_pu"), (plan.angles_after, "va_degree")):
        expected = [state.res_bus[column] for state in states]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
    return plan.voltages_after


def with_curve(net, element):
    points = {"p_mw": [0.0, 2, 5], "q_min_mvar": [-1, -0.6, -0.1], "q_max_mvar": [1.5, 0.8, 0.1]}
    net["q_capability_curve_table"] = pd.DataFrame(points).assign(id_q_capability_curve=0)
    net[element].loc[0, "id_q_capability_characteristic"] = 0
    net[element].loc[0, "curve_style"] = "straightLineYValues"
    control().util.auxiliary.create_q_capability_characteristics_object(net)
    net[element].loc[0, "reactive_capability_curve"] = True


def several_at_a_bus(net):
    pp.create_gen(net, 2, 0.5, 1.01, min_q_mvar=0.2, max_q_mvar=0.2, slack_weight=1.0)
    pp.create_gen(net, 3, 0.5, 1.0, max_q_mvar=0.3)
    pp.create_gen(net, 3, 0.5, 1.0, min_q_mvar=-9, max_q_mvar=9, in_service=False, slack_weight=9)
    pp.create_gen(net, 0, 0.5, 1.0, min_q_mvar=-0.1, max_q_mvar=0.1, slack_weight=1.0)
    pp.set_user_pf_options(net, delta_q=0.05)


def static_generators(net):
    pp.create_sgen(net, 1, 3.0, 2.0, scaling=0.5)
    pp.create_sgen(net, 1, 1.0, 0.0, min_q_mvar=0.4, max_q_mvar=1.0, scaling=0.5)
    with_curve(net, "sgen")
    with_curve(net, "gen")


def other_sources(net):
    first, second, third = pp.create_buses(net, 3, 20, min_vm_pu=0.8, max_vm_pu=1.2)
    for ends in ((1, first), (3, second), (2, third)):
        add_line(net, *ends, mva=40)
    pp.create_ext_grid(net, first, 1.01, va_degree=5, slack_weight=0.7)
    pp.create_xward(net, second, 1.0, 0.2, 0.1, 0.1, 1.0, 9.0, 1.0, slack_weight=0.4)
    limits = {"min_q_to_mvar": -0.2, "max_q_to_mvar": 0.2}
    pp.create_dcline(net, 0, third, 1.0, 1.0, 0.01, 1.0, 1.02, **limits)


@pytest.mark.parametrize("options", [BOTH, *({name: True} for name in BOTH)], ids="+".join)
def test_voltages_equal_runpp(options):
    found = assert_as_runpp(ring(**options), load_cases())
    assert (abs(found.iloc[0] - next(settled(ring(), load_cases())).res_bus.vm_pu) > 1e-4).any()


@pytest.mark.parametrize("add", [several_at_a_bus, static_generators, other_sources])
def test_each_kind_of_unit_equals_runpp(add):
    add(net := ring(**BOTH))
    assert_as_runpp(net, load_cases())


def test_a_generator_stays_at_a_limit_that_it_no_longer_needs():
    net = ring(enforce_q_lims=True)
    net.gen[["vm_pu", "min_q_mvar", "max_q_mvar"]] = [[1.02, -9, 6.0], [0.98, -0.1, 9]]
    assert assert_as_runpp(net, None).loc[0, 2] > 1.021


@pytest.mark.parametrize("limit", [np.nan, 0.1])
def test_controllers_run_around_both(limit, caplog):
    net = ring(**BOTH)
    pp.create_sgen(net, 1, 1.0, sn_mva=5, max_q_mvar=limit)
    control().DERController(net, [0], q_model=models().QModelQVCurve(Q_OF_V))
    pp.create_shunt(net, 3, -0.3, step=2, max_step=5)
    control().DiscreteShuntController(net, 0, 0.995, tol=0.006)
    snapshots = {key: frame.iloc[[0, -1]] for key, frame in load_cases().items()}
    assert_as_runpp(net, snapshots, run_control=True)
    assert ("pandapower itself runs every case" in caplog.text) == (limit == 0.1)


@pytest.mark.parametrize(
    ("seed", "limits", "shared"), [(0, True, False), (1, False, True), (5, True, True)]
)
def test_plans_equal_enumeration(seed, limits, shared):
    study = with_flow_options(seed, limits, shared)
    assert assert_true_verdicts(study, ["usual", "bounds", "miqcqp"]) > 0


def test_a_second_slack_must_stay_connected():
    net = ring(distributed_slack=True)
    line = add_line(net, 1, bus := pp.create_bus(net, 20, min_vm_pu=0.8, max_vm_pu=1.2), mva=40)
    pp.create_ext_grid(net, bus)
    net.upgrade.add_candidates(table(("line", line, 7.0, {"parallel": 2})))
    assert net.upgrade.optimize(outages=[("line", line)]).cost == 7
    net.line.loc[line, "in_service"] = False
    with pytest.raises(NotImplementedError, match="separate zones"):
        pp.runpp(copy.deepcopy(net), numba=False)
    with pytest.raises(UpgradeError, match="bus 0 and bus 4 are not connected"):
        net.upgrade.check()


@pytest.mark.parametrize("unit", ["gen", "ext_grid"])
def test_the_others_share_the_loss_of_a_unit(unit):
    net = ring(**BOTH)
    pp.create_ext_grid(net, 1, slack_weight=0.3)
    net.line["max_loading_percent"] = 1e-3  # so that every loading is reported
    broken = net.upgrade.check(outages=[(unit, 0)]).query("outage != ''").set_index("name")
    net[unit].loc[0, "in_service"] = False
    pp.runpp(net, numba=False)
    expected = net.res_line.loading_percent.loc[lambda percent: percent > 1e-3]
    np.testing.assert_allclose(broken.value.sort_index(), expected, atol=1e-4)


def test_a_free_dispatch_keeps_the_reactive_limits():
    net = ring(enforce_q_lims=True)
    net.gen[["min_p_mw", "max_p_mw"]], net.bus["min_vm_pu"] = (0.0, 1.0), 0.9965
    net.upgrade.add_candidates(table(*[("line", at, 5.0 + at, {"parallel": 2}) for at in (0, 3)]))
    plan = net.upgrade.optimize(dispatch="free")
    net.upgrade.apply(plan)
    pp.runpp(net, numba=False)
    assert plan.status == "optimal"
    assert plan.cost > 0
    assert net.res_bus.vm_pu.min() >= 0.9965 - 1e-6


def setting(element, column, value):
    def spoil(net):
        net[element].loc[0, column] = value

    return spoil


def without_weights(net):
    net.gen["slack_weight"] = net.ext_grid["slack_weight"] = 0.0


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (setting("gen", "min_q_mvar", 5.0), "gen 0: its lowest reactive power is above"),
        (setting("gen", "max_q_mvar", np.inf), "gen 0: runpp fails on an infinite limit"),
        (setting("gen", "slack_weight", -1.0), "gen 0: slack_weight must be"),
        (setting("ext_grid", "slack_weight", np.nan), "ext_grid 0: slack_weight must be"),
        (without_weights, "no ext_grid, gen or xward with supply has a slack_weight"),
        (lambda net: pp.create_load(net, 2, 1, const_z_q_percent=50), "gen 0: at a limit"),
        (lambda net: pp.create_load(net, 0, 1, const_z_p_percent=50), "bus 0: runpp shifts"),
        (lambda net: pp.create_xward(net, 2, 1, 0, 0, 0, 1, 9, 1), "xward 0: runpp takes none"),
        (lambda net: pp.set_user_pf_options(net, enforce_q_lims=2), "only as True"),
        (lambda net: pp.set_user_pf_options(net, algorithm="bfsw"), "algorithm='nr'"),
    ],
)
def test_what_runpp_cannot_do_is_refused_by_name(spoil, cause):
    spoil(net := ring(**BOTH))
    with pytest.raises(UpgradeError, match=cause):
        net.upgrade.check()


@pytest.mark.parametrize(
    ("spoil", "scope", "cause"),
    [
        (lambda net: pp.set_user_pf_options(net, **BOTH), {}, "distributed_slack cannot be"),
        (lambda net: None, {"outages": "n-1"}, "enforce_q_lims cannot be combined with outages"),
        (setting("gen", "controllable", False), {}, "gen 0: it is not controllable"),
        (lambda net: with_curve(net, "gen"), {}, "gen 0: a free dispatch knows no capability"),
    ],
)
def test_what_a_free_dispatch_cannot_follow_is_refused(spoil, scope, cause):
    spoil(net := ring(enforce_q_lims=True))
    with pytest.raises(UpgradeError, match=cause):
        net.upgrade.optimize(dispatch="free", **scope)


def test_line_without_a_temperature_is_named_by_its_row(pp):
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 2, cable, alpha=0.004, temperature_degree_celsius=70)
    pp.create_load(net, 1, 11)
    pp.set_user_pf_options(net, consider_line_temperature=True)
    new = {"from_bus": 0, "to_bus": 1, "length_km": 2, "std_type": cable}
    net.upgrade.add_candidates(table(("line", "relief", 5.0, new)))
    with pytest.raises(UpgradeError, match=r"row 0: .* the line's temperature_degree_celsius"):
        net.upgrade.optimize()
    warm = new | {"temperature_degree_celsius": 40.0}
    net.upgrade.add_candidates(table(("line", "relief", 5.0, warm)), replace=True)
    net.upgrade.apply(plan := net.upgrade.optimize())
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(plan.voltages_after.iloc[0], net.res_bus.vm_pu, atol=1e-8)
    net.line.loc[0, "alpha"] = np.nan
    with pytest.raises(UpgradeError, match=r"line 0: .* the line's alpha"):
        net.upgrade.check()
