"""PyPSA networks as users bring them. The right value is what `n.pf()` gives."""

import numpy as np
import pandas as pd
import pytest
from grids import KV, Study, pypsa_chain, table
from judges import assert_holds, assert_optimum, cheapest, solved_pypsa, voltages

from pypsa_upgrade import UpgradeError

CABLE, LARGER_CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
STRONGER = table(
    *[
        ("Line", f"l{at}", 10.0 * k + at, {"r": 2 / k, "x": 2 / k, "s_nom": 10.0 * k})
        for at in (1, 2)
        for k in (2, 3)
    ]
)


def planned(n, candidates=STRONGER, **options):
    n.upgrade.add_candidates(candidates, replace=True)
    return n.upgrade.optimize(**options)


def with_transformer(n, names="t", load=0.5, **attributes):
    n.add("Bus", "low", v_nom=0.4, v_mag_pu_min=0.8, v_mag_pu_max=1.1)
    plain = (
        {} if "type" in attributes else {"s_nom": 1.0, "r": 0.01, "x": 0.06, "g": 0.002, "b": -0.01}
    )
    n.add("Transformer", names, bus0="b2", bus1="low", **plain | attributes)
    n.add("Load", "low", bus="low", p_set=load, q_set=0.1)
    return n


def unshifted_types(n):
    """`n.pf()` starts flat, and does not find its way across 150 degrees."""
    n.transformer_types["phase_shift"] = 0.0
    return n


def heat_pump(n):
    n.add("Bus", "heat", carrier="heat")
    n.add("Generator", "boiler", bus="heat", p_set=0.0)
    n.add("Link", "pump", bus0="b2", bus1="heat", p_set=1.0, efficiency=3.0)


def second_island(n):
    n.add("Bus", ["i0", "i1"], v_nom=KV, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
    n.add("Line", "island", bus0="i0", bus1="i1", r=1, x=1, s_nom=10)
    n.add("Generator", "diesel", bus="i0", control="Slack")
    n.add("Link", "export", bus0="b2", bus1="i1", p_set=1.0, efficiency=0.9)


def controlled(control):
    def add(n):
        n.add("Generator", "plant", bus="b2", control=control, p_set=1.0)
        n.buses.loc["b2", "v_mag_pu_set"] = 0.97

    return add


PLAIN_VOLTAGE = voltages(pypsa_chain((5.0, 6.0)))[0, 2]
TRAITS = {
    "tap": lambda n: with_transformer(n, tap_ratio=0.96),
    "tap on the low side": lambda n: with_transformer(n, tap_ratio=1.04, tap_side=1, model="pi"),
    "typed transformer": lambda n: with_transformer(
        unshifted_types(n), type="0.63 MVA 20/0.4 kV", tap_position=-2
    ),
    "phase shifter": lambda n: n.add(
        "Transformer", "t", bus0="b0", bus1="b2", s_nom=10, x=0.3, phase_shift=-2
    ),
    "typed line": lambda n: n.add(
        "Line", "c", bus0="b0", bus1="b2", type=CABLE, length=90, num_parallel=1.5, s_nom=9
    ),
    "shunt": lambda n: n.add("ShuntImpedance", "s", bus="b2", b=0.004, g=0.0002),
    "storage": lambda n: n.add("StorageUnit", "s", bus="b2", p_set=-1.0, q_set=0.3),
    "store": lambda n: n.add("Store", "s", bus="b2", p_set=0.7),
    "sign": lambda n: n.add("Generator", "pump", bus="b2", p_set=1.0, sign=-1),
    "voltage control": controlled("PV"),
    "second slack": controlled("Slack"),
    "link": lambda n: n.add("Link", "dc", bus0="b0", bus1="b2", p_set=2.0, efficiency=0.9),
    "link to another carrier": heat_pump,
    "second island": second_island,
}


@pytest.mark.once
@pytest.mark.parametrize("trait", TRAITS)
def test_trait(trait):
    n = pypsa_chain((5.0, 6.0), band=(0.94, 1.1))
    TRAITS[trait](n)
    plan = planned(n, STRONGER[:3])
    assert abs(plan.voltages_before.b2.item() - PLAIN_VOLTAGE) > 1e-4
    assert_optimum(plan, cheapest(Study(n, STRONGER[:3])))
    for network, own in ((n, plan.voltages_before), (assert_holds(n, plan), plan.voltages_after)):
        np.testing.assert_allclose(
            own, solved_pypsa(network).buses_t.v_mag_pu[own.columns], atol=1e-7
        )


@pytest.mark.parametrize(
    ("changes", "r", "s_nom"),
    [
        ({"type": LARGER_CABLE}, 0.122 * 5, 3**0.5 * KV * 0.421),
        ({"num_parallel": 2}, 0.313 * 5 / 2, 16.0),
        ({"type": LARGER_CABLE, "s_nom": 13.0}, 0.122 * 5, 13.0),
        ({"r": 0.5, "s_nom": 13.0}, 0.5, 13.0),
    ],
)
def test_upgrade_of_a_typed_line_survives_recalculation(changes, r, s_nom):
    n = pypsa_chain((10.0,), r=0, x=0, s_nom=8.0)
    n.lines.loc["l1", ["type", "length"]] = CABLE, 5.0
    plan = planned(n, table(("Line", "l1", 1.0, changes)))
    n = assert_holds(n, plan)
    n.calculate_dependent_values()
    assert n.lines.loc["l1", ["r", "s_nom"]].tolist() == pytest.approx([r, s_nom])
    np.testing.assert_allclose(plan.voltages_after, voltages(n), atol=1e-8)


def test_num_parallel_without_a_type_is_a_real_second_circuit():
    n, two = pypsa_chain((12.0,)), pypsa_chain((12.0,))
    two.add("Line", "second", bus0="b0", bus1="b1", r=2.0, x=2.0, s_nom=10.0)
    plan = planned(n, table(("Line", "l1", 1.0, {"num_parallel": 2})))
    np.testing.assert_allclose(voltages(assert_holds(n, plan)), voltages(two), atol=1e-9)


@pytest.mark.parametrize(
    ("attributes", "changes"),
    [
        ({}, {"s_nom": 2.0}),
        ({}, {"num_parallel": 2}),
        ({"type": "0.63 MVA 20/0.4 kV", "tap_position": -1}, {"num_parallel": 2}),
    ],
)
def test_doubled_transformer_equals_two_units(attributes, changes):
    one, two = (
        with_transformer(unshifted_types(pypsa_chain((1.0, 1.0))), names, 1.1, **attributes)
        for names in ("t", ["t", "u"])
    )
    plan = planned(one, table(("Transformer", "t", 1.0, changes)))
    assert plan.cost == 1
    np.testing.assert_allclose(voltages(assert_holds(one, plan)), voltages(two), atol=1e-9)
    assert plan.loadings_after["Transformer", "t"].item() == pytest.approx(
        two.upgrade.optimize().loadings_before["Transformer", "t"].item()
    )


def test_phase_shift_of_150_degrees():
    plans = {}
    for shift in (0.0, 150.0):
        n = with_transformer(pypsa_chain((5.0, 5.0)), phase_shift=shift)
        plans[shift] = planned(n)
    assert plans[0].upgrades.index.tolist() == plans[150].upgrades.index.tolist() != []
    n.upgrade.apply(plans[150])
    n.buses_t.v_mag_pu, n.buses_t.v_ang = (
        plans[150].voltages_after,
        np.radians(plans[150].angles_after),
    )
    assert n.pf(use_seed=True).n_iter.max(axis=None) <= 1


def test_unrated_and_extendable_lines_get_a_message(caplog):
    n = pypsa_chain((6.0, 6.0), r=0.5, x=0.5)
    n.lines.loc["l1", "s_nom"] = 0.0
    n.lines.loc["l2", ["s_nom", "s_nom_extendable"]] = 5.0, True
    assert n.upgrade.check()["name"].tolist() == ["l2"]
    assert "l1 has s_nom = 0" in caplog.text
    assert "l2 is extendable" in caplog.text


def test_series_set_point_wins_over_static_one_and_over_results():
    n = pypsa_chain((4.0,))
    n.set_snapshots(["a", "b"])
    n.add("Generator", "sun", bus="b1", p_set=1.0)
    n.generators_t.p_set["sun"] = [2.0, 20.0]
    n.generators_t.p["sun"] = [30.0, 3.0]
    assert n.upgrade.check().snapshot.unique().tolist() == ["b"]
    assert n.upgrade.check(["a"]).empty


def test_solved_network_without_set_points_is_told_how_to_carry_them_over():
    n = pypsa_chain((4.0,))
    n.generators["marginal_cost"] = 10.0
    n.add("Generator", "sun", bus="b1", p_nom=3.0)
    n.optimize(include_objective_constant=False)
    with pytest.raises(UpgradeError, match=r"sun .*fix_optimal_dispatch"):
        n.upgrade.optimize()
    n.optimize.fix_optimal_dispatch()
    assert n.upgrade.optimize().loadings_after.to_numpy() == pytest.approx(10, abs=0.2)


def test_limits_that_differ_by_snapshot():
    n = pypsa_chain((3.0, 3.0))
    n.set_snapshots(pd.date_range("2030", periods=2))
    n.lines_t.s_max_pu["l1"] = [1.0, 0.5]
    assert n.upgrade.check().snapshot.tolist() == [n.snapshots[1]]
    assert n.upgrade.check("2030-01-01").empty
    assert_optimum(planned(n), cheapest(Study(n, STRONGER)))


@pytest.mark.parametrize("method", ["auto", "miqcqp"])
@pytest.mark.parametrize("ring", [False, True])
def test_angle_limit(method, ring):
    n = pypsa_chain((3.0, 3.0))
    if ring:
        n.add("Line", "ring", bus0="b2", bus1="b0", r=9, x=9, s_nom=10)
    n.lines.loc["l1", "v_ang_max"] = 1.0
    assert n.upgrade.check().limit.tolist() == ["angle"]
    assert_optimum(planned(n, method=method), cheapest(Study(n, STRONGER)))


def test_names_that_look_like_numbers():
    n = pypsa_chain((6.0, 6.0))
    n.lines.index = pd.Index(["1", "01"], name="name")
    plan = planned(n, STRONGER.assign(name=[1, 1, "01", "01"]))
    assert plan.upgrades["name"].tolist() == ["1"]
    assert_holds(n, plan)


def test_island_without_a_generator_has_no_supply():
    n = pypsa_chain((1.0, 1.0))
    n.lines.loc["l2", "active"] = False
    assert n.upgrade.check()[["name", "limit"]].to_numpy().tolist() == [["b2", "supply"]]


@pytest.mark.parametrize("method", ["auto", "miqcqp"])
@pytest.mark.parametrize("control", ["Slack", "PQ"])
def test_generator_stops_being_a_slack_once_its_island_is_joined(method, control):
    n = pypsa_chain((6.0, 6.0, 0.0), band=(0.94, 1.1))
    n.lines.loc["l3", "active"] = False
    n.remove("Load", "d3")
    n.add("Generator", "plant", bus="b3", p_set=7.0, control=control)
    candidates = pd.concat([STRONGER, table(("Line", "l3", 5.0, {"active": True}), index=[9])])
    plan = planned(n, candidates, method=method)
    assert plan.upgrades.index.tolist() == [9]
    np.testing.assert_allclose(voltages(assert_holds(n, plan)), plan.voltages_after, atol=1e-8)


def test_default_band_is_said(caplog):
    n = pypsa_chain((9.0, 9.0), s_nom=99.0, band=(0.0, np.inf))
    assert n.upgrade.check().allowed.unique().tolist() == [0.9]
    assert "0.9 to 1.1" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda n: n.add("Line", "bar", bus0="b0", bus1="b2"), "Line bar: zero impedance"),
        (lambda n: with_transformer(n, s_nom=0.0), "Transformer t: s_nom"),
        (lambda n: n.add("Line", "c", bus0="b0", bus1="b2", type="hemp"), "hemp"),
        (lambda n: n.add("Load", "lost", bus="nowhere"), "Load lost"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(spoil, cause):
    n = pypsa_chain()
    spoil(n)
    with pytest.raises(UpgradeError, match=cause):
        n.upgrade.check()
