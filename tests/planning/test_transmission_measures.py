"""Links, STATCOMs, phase shifters and taps under free dispatch, against pandapower's own OPF."""

import copy

import numpy as np
import pytest
from grids import pandapower, table
from secure_grids import KV, assert_replays, doubling, named, opf, ring

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.search import strategy

pytestmark = pytest.mark.once

FREE = {"dispatch": "free", "time_limit": 100}
NEAR = 1e-3  # runopp is no more exact
TAPS = {"tap_min": -2, "tap_max": 2}
TOOLBOXES = ["pypsa", "pandapower"]


def congested(toolbox):
    """The line from bus 0 to bus 2 holds back the cheap power."""
    network = ring(toolbox)
    if toolbox == "pypsa":
        network.lines.loc["3", "s_nom"] = 30.0
    else:
        network.line.loc[3, "max_i_ka"] = 30.0 / KV / 3**0.5
    return network


def with_link(mw=40.0, in_service=True):
    net, limits = congested("pandapower"), {}
    for end in ("from", "to"):
        limits |= {f"min_q_{end}_mvar": -1e-3, f"max_q_{end}_mvar": 1e-3}
    pandapower().create_dcline(
        net, 0, 2, 1, 3, 0, 1, 1, max_p_mw=mw, in_service=in_service, **limits
    )
    return net


def with_transformer(toolbox, position=0, degrees=0, controllable=False):
    """In place of one line from bus 0 to bus 1. Each step is 2%, in phase or at right angles."""
    network = congested(toolbox)
    if toolbox == "pypsa":
        network.remove("Line", "0")
        data = {"x": 0.08, "r": 0.006, "s_nom": 100, "tap_step": 2.0, **TAPS}
        data |= {"tap_ratio": 1 + 0.02 * position, "controllable": controllable}
        network.add("Transformer", "0", bus0="0", bus1="1", **data)
        return network
    network.line.loc[0, "in_service"] = False
    taps = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": position,
        "tap_step_percent": 2.0,
        **TAPS,
    }
    taps |= {"tap_step_degree": degrees, "tap_changer_type": "Ratio", "max_loading_percent": 100}
    data = 100, KV, KV, 0.6, np.hypot(8, 0.6), 0, 0
    pandapower().create_transformer_from_parameters(network, 0, 1, *data, **taps)
    network.trafo["controllable"] = controllable
    return network


def with_shifter(low, high):
    n = with_transformer("pypsa")
    n.transformers[["phase_shift_min", "phase_shift_max"]] = float(low), float(high)
    return n


def at_shift(degrees):
    n = with_transformer("pypsa")
    n.transformers["phase_shift"] = float(degrees)
    return n.upgrade.optimize(**FREE, mip_gap=0.5)


def new_link(name, cost, mw):
    ends = {"bus0": "0", "bus1": "2", "p_nom": mw, "efficiency": 0.97}
    return ("Link", name, cost, ends)


@pytest.mark.parametrize("price", [100.0, pytest.param(3000.0, marks=pytest.mark.soak)])
@pytest.mark.parametrize("toolbox", TOOLBOXES)
def test_a_link_is_built_where_it_saves_more_than_it_costs(toolbox, price):
    if toolbox == "pypsa":
        network, offer = congested(toolbox), new_link("hvdc", price, 40.0)
        linked = congested(toolbox)
        linked.add("Link", "hvdc", **offer[-1])
        without, with_it = (
            n.upgrade.optimize(**FREE, mip_gap=0.5).objective for n in (network, linked)
        )
    else:
        network, offer = with_link(in_service=False), ("dcline", 0, price, {"in_service": True})
        without, with_it = opf(congested(toolbox)), opf(with_link())
    assert 100 < without - with_it < 3000
    network.upgrade.add_candidates(table(offer))
    with strategy.bounds_only():
        plan = network.upgrade.optimize(**FREE, mip_gap=0.01)
    assert plan.bound <= min(without, with_it + price) * (1 + NEAR)
    assert plan.objective == pytest.approx(min(without, with_it + price), rel=0.01)
    assert len(plan.upgrades) == (price == 100)
    applied = assert_replays(network, plan, [])
    if toolbox == "pypsa":
        assert applied.links.index.tolist() == ["hvdc"] * (price == 100)
        assert network.links.empty
        assert network.upgrade.evaluate(plan, dispatch="free", mip_gap=0.5).holds


def test_a_new_link_acts_after_an_outage_and_survives_a_plan_file(tmp_path):
    n, outages = congested("pypsa"), [("Line", "0"), ("Line", "5")]
    n.upgrade.add_candidates(table(new_link("hvdc", 50.0, 60.0)))
    plan = n.upgrade.optimize(**FREE, outages=outages, corrective=True, mip_gap=0.2)
    assert plan.upgrades["name"].tolist() == ["hvdc"]
    plan.save(tmp_path / "link.plan")
    assert_replays(n, type(plan).load(tmp_path / "link.plan"), outages)


def test_a_link_is_refused_under_a_fixed_dispatch():
    n = congested("pypsa")
    n.upgrade.add_candidates(table(new_link("hvdc", 50.0, 60.0)))
    with pytest.raises(UpgradeError, match="needs dispatch='free'"):
        n.upgrade.optimize()


def short_of_mvar(toolbox):
    """The load at bus 1 draws so many Mvar that the lines have little room for cheap MW."""
    network = congested(toolbox)
    if toolbox == "pypsa":
        network.loads.loc["1", "q_set"] = 100.0
        network.add("Generator", "9", bus="1", p_nom=0.0, q_min=0.0, q_max=0.0)
        return network, ("Generator", "9", {"control": "PV", "q_min": -70.0, "q_max": 70.0})
    network.load.loc[1, "q_mvar"] = 100.0
    limits = {"min_p_mw": 0, "max_p_mw": 0, "min_q_mvar": -70, "max_q_mvar": 70}
    pandapower().create_gen(network, 1, 0, index=9, controllable=True, in_service=False, **limits)
    return network, ("gen", 9, {"in_service": True})


@pytest.mark.parametrize("toolbox", TOOLBOXES)
def test_a_statcom_holds_a_voltage_only_once_it_is_built(toolbox):
    truth = short_of_mvar("pandapower")[0]
    without = opf(truth)
    truth.gen["in_service"] = True
    assert opf(truth) + 5 < without * (1 - 3 * NEAR)
    for price, best in ((5.0, opf(truth) + 5), (5000.0, without)):
        network, (component, name, values) = short_of_mvar(toolbox)
        network.upgrade.add_candidates(table((component, name, price, values)))
        plan = network.upgrade.optimize(**FREE, mip_gap=0.05)
        assert plan.objective == pytest.approx(best, rel=NEAR)
        assert plan.bound <= best * (1 + NEAR)
        assert_replays(network, plan, [])


@pytest.mark.parametrize(
    ("toolbox", "degrees", "method"),
    [
        ("pypsa", 0, "auto"),
        ("pandapower", 90, "auto"),
        ("pandapower", 0, "miqcqp"),
        pytest.param("pandapower", 0, "auto", marks=pytest.mark.soak),
        pytest.param("pandapower", 90, "miqcqp", marks=pytest.mark.soak),
        pytest.param("pypsa", 0, "miqcqp", marks=pytest.mark.soak),
    ],
)
def test_a_tap_takes_the_best_of_its_positions(toolbox, degrees, method):
    costs = [opf(with_transformer("pandapower", at, degrees)) for at in range(-2, 3)]
    network = with_transformer(toolbox, 2, degrees, controllable=True)
    assert min(costs) < 0.99 * costs[-1]
    with strategy.bounds_only():
        plan = network.upgrade.optimize(**FREE, mip_gap=0.01, method=method)
    assert plan.status == "optimal"
    assert plan.bound <= min(costs) * (1 + NEAR)
    assert min(costs) * (1 - NEAR) <= plan.objective <= min(costs) * 1.011
    applied = assert_replays(network, plan, [])
    applied.upgrade.apply(plan)  # it still knows the network


def test_a_phase_shifter_beats_every_fixed_shift_in_its_range():
    fixed = [at_shift(degrees).objective for degrees in (-3, -1.5, 0)]
    n = with_shifter(-3, 3)
    plan = n.upgrade.optimize(**FREE, mip_gap=0.01)
    assert plan.bound <= plan.objective <= min(fixed) * (1 + 1e-6) < 0.99 * fixed[-1]
    shift = plan.dispatch["Transformer", "phase_shift"]["0"].item()
    assert at_shift(shift).objective == pytest.approx(plan.objective, rel=1e-5)
    assert assert_replays(n, plan, []).transformers.phase_shift["0"] == shift


def test_a_candidate_may_give_a_transformer_its_range():
    moving = with_shifter(-3, 3).upgrade.optimize(**FREE, mip_gap=0.5)
    n = with_transformer("pypsa")
    n.upgrade.add_candidates(
        table(("Transformer", "0", 10.0, {"phase_shift_min": -3.0, "phase_shift_max": 3.0}))
    )
    n.upgrade.add_candidates(doubling(n, {3: 5000.0}))
    with strategy.bounds_only():
        plan = n.upgrade.optimize(**FREE, mip_gap=0.01)
    assert plan.bound <= (moving.objective + 10) * (1 + 1e-6)
    assert plan.upgrades.component.tolist() == ["Transformer"]
    assert_replays(n, plan, [])


@pytest.mark.parametrize("toolbox", TOOLBOXES)
def test_a_shift_moves_after_an_outage_only_under_corrective_security(toolbox):
    network = with_shifter(-6, 6) if toolbox == "pypsa" else with_transformer(toolbox, 0, 90, True)
    outages, plans = [named(network, "line", 1)], {}
    for corrective in (False, True):
        plan = plans[corrective] = copy.deepcopy(network).upgrade.optimize(
            **FREE, outages=outages, corrective=corrective, mip_gap=0.7
        )
        assert_replays(network, plan, outages, corrective)
    assert plans[True].objective < plans[False].objective
    assert not plans[False].corrective


def test_a_transformer_without_positions_cannot_be_controllable():
    n = with_transformer("pypsa", controllable=True)
    n.transformers["tap_max"] = np.nan
    with pytest.raises(UpgradeError, match="Transformer 0 is controllable, but has no tap"):
        n.upgrade.optimize(**FREE)
