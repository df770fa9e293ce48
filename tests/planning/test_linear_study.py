"""From `n.optimize()` to a plan under AC physics, in two calls."""

import numpy as np
import pypsa
import pytest
from judges import excess

import pypsa_upgrade

WIRE, CIRCUIT = "Al/St 240/40 4-bundle 380.0", 3**0.5 * 380 * 2.58


def expansion_study(volume=np.inf):
    """As a clustered PyPSA-Eur network has it: no reactive data, and a corridor not yet built."""
    n = pypsa.Network()
    n.snapshot_weightings.loc[:, :] = 8760.0
    n.add("Bus", ["north", "east", "south"], v_nom=380)
    n.add("Bus", "H2", carrier="H2")
    circuits, km = np.array([0.6, 0.6, 0]), np.array([100.0, 120, 150])
    ends = {"bus0": ["north", "east", "north"], "bus1": ["east", "south", "south"]}
    sizes = {"num_parallel": circuits, "s_nom": circuits * CIRCUIT, "s_nom_min": circuits * CIRCUIT}
    priced = {"s_nom_extendable": True, "s_nom_max": 4000, "capital_cost": 40 * km, "carrier": "AC"}
    n.add("Line", ["a", "b", "corridor"], type=WIRE, length=km, **ends, **sizes, **priced)
    n.lines.loc["corridor", "num_parallel"] = 1.0
    n.add("Load", "south", bus="south", p_set=2500)
    n.add("Load", "H2", bus="H2", p_set=70)
    n.add("Generator", "wind", bus="north", p_nom=4000, marginal_cost=1)
    n.add("Generator", "gas", bus="south", p_nom=3000, marginal_cost=60)
    n.add("Link", "electrolysis", bus0="east", bus1="H2", efficiency=0.7, p_nom=200)
    hvdc = {"p_nom_extendable": True, "p_nom_max": 300, "capital_cost": 900, "length": 150}
    n.add("Link", "hvdc", bus0="north", bus1="south", carrier="DC", **hvdc)
    if volume < np.inf:
        limit = {"type": "transmission_volume_expansion_limit", "carrier_attribute": "AC, DC"}
        n.add("GlobalConstraint", "volume", sense="<=", constant=volume, **limit)
    return n


def planned(n, **more):
    n.upgrade.add_candidates(n.upgrade.catalogue(extendable=True))
    return n.upgrade.optimize(dispatch="free", mip_gap=0.02, **more)


def test_a_solved_study_gets_a_plan_that_its_results_then_describe(caplog, tmp_path):
    n = expansion_study()
    n.optimize(log_to_console=False, include_objective_constant=False)
    n.model.solver_model = None
    plan = planned(n)
    assert (n.generators.control != "PV").all() and n.lines.active.all()
    assert plan.status == "optimal" and plan.upgrades["name"].tolist() == ["corridor"]
    for default in (
        "corridor has no s_nom yet",
        "control='PV'",
        "unity power factor",
        "0.9 to 1.1",
    ):
        assert default in caplog.text
    text = str(plan)
    assert "1 other capacity extended" in text and "hvdc" in text and "linear study" in text
    plan.save(tmp_path / "a.plan")
    for _ in range(2):
        n.upgrade.apply(pypsa_upgrade.Plan.load(tmp_path / "a.plan"))
    assert n.generators.control["gas"] == "PV"
    assert n.statistics.optimal_capacity()["Line"].sum() == pytest.approx(2.2 * CIRCUIT)
    np.testing.assert_allclose(n.buses_t.marginal_price[plan.prices.columns], plan.prices)
    assert plan.prices.H2.item() == pytest.approx(plan.prices.east.item() / 0.7, rel=1e-4)
    assert n.statistics.transmission()["Line"].sum() > 0
    flows = n.lines_t.p0.copy()
    assert n.pf(use_seed=True).converged.all(axis=None)
    np.testing.assert_allclose(n.lines_t.p0[flows.columns], flows, atol=1e-3)
    n.buses[["v_mag_pu_min", "v_mag_pu_max"]] = 0.9, 1.1
    n.generators["active"] = True  # the judge would drop the slack of the hydrogen bus
    assert excess(n) < 1e-6


@pytest.mark.once
def test_limits_on_the_volume_and_least_sizes_hold():
    """The volume allows the circuit that is due, and only a part of the link."""
    today = 0.6 * CIRCUIT * 220
    n = expansion_study(volume=today + 100 * CIRCUIT + 150 * 120)
    n.lines.loc["a", "s_nom_min"] = CIRCUIT
    n.lines.loc["corridor", "num_parallel"] = 0.0
    plan = planned(n)
    assert plan.upgrades.index.tolist() == ["Line a: 1 more circuit"]
    assert plan.capacities.value.item() == pytest.approx(120, rel=1e-4)
    n.upgrade.apply(plan)
    assert not n.lines.active["corridor"]


def test_a_limit_on_the_cost_counts_todays_lines():
    n = expansion_study()
    spent = (n.lines.s_nom * n.lines.capital_cost).sum()
    limit = {"type": "transmission_expansion_cost_limit", "carrier_attribute": "AC"}
    n.add("GlobalConstraint", "cost", sense="<=", constant=spent + 4500 * CIRCUIT, **limit)
    n.upgrade.add_candidates(n.upgrade.catalogue(extendable=True))
    verdicts = [
        n.upgrade.evaluate([f"Line {name}: 1 more circuit"], dispatch="free").status
        for name in "ab"
    ]
    assert verdicts == ["feasible", "infeasible"]


def test_own_candidates_and_own_reactive_data_get_no_defaults(caplog):
    n = expansion_study()
    n.remove("Line", "corridor")
    n.upgrade.add_candidates(n.upgrade.catalogue(extendable=True).drop(columns="linear_study"))
    n.upgrade.create_model(dispatch="free")
    n.upgrade.add_candidates(n.upgrade.catalogue(extendable=True), replace=True)
    n.generators["q_max"] = 500.0
    n.upgrade.create_model(dispatch="free")
    assert "control='PV'" not in caplog.text
