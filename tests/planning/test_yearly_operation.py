"""Under `periods`, each period of a PyPSA network is operated as `n.optimize()` does it alone."""

import copy

import pytest
from grids import pypsa_chain, soaked, table

PERIODS = {2030: ["a", "b"], 2040: ["c", "d"]}
RATE = 0.05


def market(loads, s_nom=100):
    """There are no losses to speak of."""
    n = pypsa_chain((1.0,), r=1e-4, x=0.01, s_nom=s_nom)
    n.set_snapshots(["a", "b", "c", "d"])
    n.loads_t.p_set["d1"], n.generators_t.marginal_cost["grid"] = loads, [10, 12, 30, 50]
    return n


def storage(n):
    n.add("StorageUnit", "cyclic", bus="b1", p_nom=1, max_hours=4, cyclic_state_of_charge=True)
    n.add("StorageUnit", "lake", bus="b1", p_nom=1, max_hours=4, state_of_charge_initial=0.5)
    n.add("Store", "tank", bus="b1", e_nom=1, e_initial=0.3)


def sums(n):
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.add("Generator", "coal", bus="b1", p_nom=9, carrier="coal", marginal_cost=1)
    n.add("GlobalConstraint", "cap", carrier_attribute="co2_emissions", sense="<=", constant=1.5)
    n.add("Generator", "waste", bus="b1", p_nom=9, e_sum_max=1.0)
    n.add("Generator", "contract", bus="b1", p_nom=9, e_sum_min=0.5, marginal_cost=99)
    n.add("Generator", "sun", bus="b1", p_nom_extendable=True, p_nom_max=0.2, capital_cost=3)


def commitment(n):
    times = {"min_up_time": 3, "up_time_before": 0, "start_up_cost": 7, "p_min_pu": 0.9}
    n.add("Generator", "gas", bus="b1", p_nom=2, marginal_cost=20, committable=True, **times)
    ramp = {"ramp_limit_up": 0.2, "p_init": 0.0}
    n.add("Generator", "slow", bus="b1", p_nom=2, marginal_cost=5, **ramp)


def squares(n):
    n.add("Generator", "steep", bus="b1", p_nom=9, marginal_cost_quadratic=5, e_sum_max=3)


def alone(n, snapshots):
    n = copy.deepcopy(n)
    n.set_snapshots(snapshots)
    assert n.optimize(include_objective_constant=False, log_to_console=False)[0] == "ok"
    return n.objective


@pytest.mark.parametrize("kinds", [[storage, sums, commitment], *soaked([squares], [storage])])
def test_nothing_spans_the_periods(kinds):
    n = market([12, 12, 12, 12])
    for add in kinds:
        add(n)
    expected = sum(alone(n, own) / (1 + RATE) ** (year - 2030) for year, own in PERIODS.items())
    plan = n.upgrade.optimize(periods=PERIODS, dispatch="free", discount_rate=RATE)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.soak
def test_a_battery_does_not_stand_in_for_a_line_with_power_of_an_earlier_decade():
    n = market([4, 4, 13, 13], s_nom=10)
    n.add("StorageUnit", "battery", bus="b1", p_nom=3, max_hours=4, cyclic_state_of_charge=True)
    n.add("Generator", "late", bus="b1", p_nom=1, e_sum_min=0.5, build_year=2040)
    n.add("Carrier", "wind")
    n.add("Generator", "wind", bus="b1", p_nom=0.5, carrier="wind")
    one_year = {"type": "operational_limit", "carrier_attribute": "wind", "investment_period": 2040}
    n.add("GlobalConstraint", "calm", sense="<=", constant=0.25, **one_year)
    n.upgrade.add_candidates(table(("Line", "l1", 1000, {"num_parallel": 2})))
    plan = n.upgrade.optimize(periods=PERIODS, dispatch="free", discount_rate=RATE)
    assert (plan.status, plan.upgrades.period.tolist()) == ("optimal", [2040])
    stored, made = (
        plan.dispatch[c, "p_set"].groupby("period").sum() for c in ("StorageUnit", "Generator")
    )
    assert stored.battery.tolist() == pytest.approx([0, 0], abs=1e-4)
    assert made.wind.tolist() == pytest.approx([1, 0.25], abs=1e-3)
    assert made.late.tolist() == pytest.approx([0, 2], abs=1e-3)
