"""Taps, tap tables, phase shifts and voltages of new types, judged by the toolboxes."""

import numpy as np
import pandas as pd
import pytest
from grids import pandapower, pypsa_chain, table
from judges import assert_holds, is_pypsa, voltages, written

from pypsa_upgrade import UpgradeError

pytestmark = pytest.mark.once
SMALL, LARGE = "0.25 MVA 20/0.4 kV", "0.63 MVA 20/0.4 kV"
SECOND = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_min": -2, "tap2_max": 2, "tap2_pos": 2}
SECOND |= {"tap2_step_percent": 1.0, "tap2_changer_type": "Ratio"}


def station(toolbox="pandapower", mw=0.33, units=1, shift=0, low=0.9, position=0, **taps):
    """Units of 0.25 MVA with these tap data, and a load behind them."""
    if toolbox == "pypsa":
        n = pypsa_chain(())
        data = n.transformer_types.loc[SMALL].to_dict() | {"phase_shift": shift} | taps
        n.add("TransformerType", "old", **data)
        n.add("Bus", "low", v_nom=0.4, v_mag_pu_min=low, v_mag_pu_max=1.1)
        names = list(map(str, range(units)))
        n.add("Transformer", names, bus0="b0", bus1="low", type="old", tap_position=position)
        n.add("Load", "load", bus="low", p_set=mw)
        return n
    pp = pandapower()
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20, 0.4], min_vm_pu=low, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    data = net.std_types["trafo"][SMALL] | {"shift_degree": shift} | taps
    pp.create_std_type(net, data, "old", "trafo")
    for _ in range(units):
        pp.create_transformer(
            net, 0, 1, "old", tap_pos=position, tap2_pos=taps.get("tap2_pos", np.nan)
        )
    pp.create_load(net, 1, mw)
    return net


def with_tap_table(net):
    steps = np.arange(-2, 3)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + 0.02 * steps}
    ).assign(angle_deg=0.0, vk_percent=5 + 0.3 * steps, vkr_percent=1.4)
    net.trafo["id_characteristic_table"] = pd.array([0] * len(net.trafo), "Int64")
    net.trafo[["tap_dependency_table", "tap_changer_type"]] = True, "Tabular"
    return net


def unshifted(network):
    if is_pypsa(network):
        network.transformer_types.loc[LARGE, "phase_shift"] = 0.0
    return network


def planned(network, candidates):
    """The plan and the upgraded network, whose own power flow gives the planned voltages."""
    network.upgrade.add_candidates(candidates)
    plan = network.upgrade.optimize()
    upgraded = assert_holds(network, plan)
    np.testing.assert_allclose(voltages(upgraded), plan.voltages_after, atol=1e-7)
    if not is_pypsa(network):
        by_hand = written(network, plan.upgrades)
        np.testing.assert_allclose(voltages(by_hand), plan.voltages_after, atol=1e-7)
    return plan, upgraded


@pytest.mark.parametrize(("side", "best"), [("hv", -1), ("lv", 1)])
def test_each_step_of_a_tap_table_has_its_own_ratio(pp, caplog, side, best):
    net = with_tap_table(station(mw=0.2, low=1.0, tap_side=side))
    steps = [-2, -1, 1, 2]
    plan, _ = planned(net, table(*(("trafo", 0, abs(s), {"tap_pos": s}) for s in steps)))
    assert plan.upgrades.tap_pos.tolist() == [best]
    assert len(net.trafo_characteristic_table) == 5
    assert "no effect" not in caplog.text


def test_step_that_a_tap_table_cannot_give_is_refused(pp):
    net = with_tap_table(station(tap_max=3))
    with pytest.raises(UpgradeError, match="row 0: its tap table has no step"):
        net.upgrade.add_candidates(table(("trafo", 0, 1, {"tap_pos": 3})))
    twins = with_tap_table(station(units=2, mw=0.55))
    with pytest.raises(UpgradeError, match="row 0: its tap table is shared"):
        twins.upgrade.add_candidates(table(("trafo", 0, 1, {"tap_pos": 1})))
    assert planned(twins, table(("trafo", 0, 1, {"parallel": 2})))[0].cost == 1


def test_new_type_leaves_the_old_tap_table_and_second_changer_behind(pp):
    net = with_tap_table(station(**SECOND))
    _, upgraded = planned(net, table(("trafo", 0, 9, {"std_type": LARGE})))
    new = station(units=0)
    pp.create_transformer(new, 0, 1, LARGE)
    np.testing.assert_allclose(voltages(upgraded), voltages(new), atol=1e-9)


@pytest.mark.parametrize("source", ["catalogue", "table"])
def test_new_type_gets_the_tap_position_nearest_to_todays_ratio(toolbox, source, caplog):
    network = unshifted(station(toolbox, position=9, tap_neutral=10, tap_min=8, tap_max=12))
    kind, tap = ("type", "tap_position") if toolbox == "pypsa" else ("std_type", "tap_pos")
    candidates = network.upgrade.catalogue(transformers={LARGE: 9}, circuits=[1])
    if source == "table":
        candidates = table(("trafo", 0, 9, {kind: LARGE}))
    assert planned(network, candidates)[0].upgrades[tap].tolist() == [-1]
    assert ("does not fit" in caplog.text) == (source == "table")


def test_position_that_means_another_ratio_is_said(toolbox, caplog):
    network = station(toolbox, position=2, tap_neutral=2, tap_min=0, tap_max=4)
    offer = network.upgrade.catalogue(transformers={LARGE: 9}, circuits=[1])
    assert offer.filter(like="tap_pos").to_numpy().tolist() == [[0]]
    network.upgrade.add_candidates(offer.drop(columns=offer.filter(like="tap_pos").columns))
    assert "neutral position differs" in caplog.text


def test_positions_are_checked_for_a_second_changer_and_for_several_units(toolbox):
    network = station(toolbox, **({} if toolbox == "pypsa" else SECOND))
    changes = {"tap_position": 3, "num_parallel": 2} if toolbox == "pypsa" else {"tap2_pos": 3}
    with pytest.raises(UpgradeError, match="must be from -2 to 2"):
        network.upgrade.add_candidates(table(("trafo", 0, 1, changes)))


def test_new_type_stays_in_phase_beside_a_parallel_unit(toolbox, caplog):
    network = station(toolbox, mw=0.55, units=2)
    offer = network.upgrade.catalogue(transformers={LARGE: 9}, circuits=[1])
    assert "present phase shift" in caplog.text
    assert planned(network, offer)[0].cost == 9
    network.upgrade.add_candidates(offer.iloc[:, :-1], replace=True)
    assert "circulating current" in caplog.text


def test_new_type_keeps_its_own_shift_where_it_stands_alone(toolbox, caplog):
    offer = station(toolbox).upgrade.catalogue(transformers={LARGE: 9})
    assert offer.filter(like="shift").empty
    assert "shift" not in caplog.text


def test_loop_through_the_upper_grid_counts(pp):
    net = station()
    pp.create_ext_grid(net, 1)
    assert net.upgrade.catalogue(transformers={LARGE: 9}).shift_degree.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("name", "offered", "warns"),
    [
        ("cable 20kV 3x240", {"mv"}, False),
        ("Kabel 0,6/1 KV", {"lv"}, False),
        ("NYY 4x95", {"lv"}, False),
        ("in use", {"mv"}, False),
        ("NA2XS2Y 3x1x240", {"mv"}, True),
        ("type 7", {"lv", "mv"}, True),
    ],
)
def test_line_types_are_offered_at_their_voltage(caplog, name, offered, warns):
    n = pypsa_chain(())
    n.add("LineType", name, f_nom=50, r_per_length=0.1, x_per_length=0.1, i_nom=0.4)
    n.add("Bus", ["a", "b", "c"], v_nom=[0.4, 0.4, 20])
    n.add("Line", ["lv", "mv"], bus0=["a", "b0"], bus1=["b", "c"], x=0.1, length=1)
    n.lines.loc["mv", "type"] = name if name == "in use" else ""
    assert set(n.upgrade.catalogue(lines={name: 1})["name"]) == offered
    assert ("is unknown" in caplog.text) == warns


def test_voltage_rating_of_a_type_is_read(pp):
    net = station()
    pp.create_buses(net, 2, [20, 0.4])
    pp.create_lines(net, [0, 1], [2, 3], 1.0, "NAYY 4x50 SE")
    pp.create_std_type(net, net.std_types["line"]["NA2XS2Y 1x95 RM/25 12/20 kV"], "ours")
    assert set(net.upgrade.catalogue(lines={"ours": 1})["name"]) == {0}


@pytest.mark.parametrize(
    "changes",
    [
        {"tap2_pos": 1},
        {"tap2_side": "hv"},
        {"tap_changer_type": "Ideal"},
        {"tap_side": "lv"},
        {"tap_step_degree": 30},
        {"leakage_reactance_ratio_hv": 0.1},
    ],
    ids=str,
)
def test_whatever_runpp_reads_is_built_and_compared(pp, caplog, changes):
    net = station(mw=0.1, position=1, i0_percent=2.0, **SECOND)
    net.trafo["leakage_reactance_ratio_hv"] = 0.5
    assert_built_and_compared(net, table(("trafo", 0, 1, changes)), caplog)


@pytest.mark.parametrize("changes", [{"tap_side": 1}, {"g": 0.02}], ids=str)
def test_whatever_pf_reads_is_built_and_compared(caplog, changes):
    n = station("pypsa", mw=0.1, units=0)
    values = {"s_nom": 1, "x": 0.1, "r": 0.01, "b": -0.05, "tap_ratio": 1.02}
    n.add("Transformer", "t", bus0="b0", bus1="low", **values)
    assert_built_and_compared(n, table(("Transformer", "t", 1, changes)), caplog)


def assert_built_and_compared(network, candidates, caplog):
    changed = written(network, candidates)
    assert np.abs(voltages(changed) - voltages(network)).max() > 1e-6
    with pytest.raises(UpgradeError, match="another network"):
        changed.upgrade.apply(network.upgrade.optimize())
    network.upgrade.add_candidates(candidates)
    assert "no effect" not in caplog.text
    upgraded = assert_holds(network, forced(network))
    np.testing.assert_allclose(voltages(upgraded), voltages(changed), atol=1e-9)


def forced(network):
    def build(network, _):
        network.model.add_constraints(network.model["Upgrade-build"].sum() >= 1)

    return network.upgrade.optimize(extra_functionality=build)


def test_upgrade_that_is_not_electrical_is_built_once():
    n = pypsa_chain()
    n.upgrade.add_candidates(table(("Line", "l1", 4, {"build_year": 2031})))
    plan = forced(n)
    for _ in range(2):
        n.upgrade.apply(plan)
        assert n.lines.loc["l1", ["build_year", "upgrade_cost"]].tolist() == [2031, 4]


@pytest.mark.parametrize(
    ("element", "column", "value"),
    [("switch", "closed", False), ("shunt", "step", 0), ("trafo3w", "tap_pos", 2)],
)
def test_other_passive_elements_must_be_as_planned(pp, element, column, value):
    net = station(mw=0.1)
    pp.create_switch(net, 1, 0, "t")
    pp.create_shunt(net, 1, -0.02)
    high, low = pp.create_buses(net, 2, [110, 10])
    pp.create_transformer3w(net, high, 0, low, "63/25/38 MVA 110/20/10 kV")
    plan = net.upgrade.optimize()
    net.load["p_mw"], net.sn_mva, net.trafo["name"] = 0.2, 100, "renamed"
    net.upgrade.apply(plan)
    net[element][column] = value
    with pytest.raises(UpgradeError, match="another network"):
        net.upgrade.apply(plan)
