"""Generators keep `q_min` and `q_max` in `n.pf()`, and one that is off gives no Mvar."""

import copy
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from grids import chain, pandapower_chain, pypsa_chain, soaked, table
from judges import TOLERANCE, all_plans, assert_holds, excess, solved_pypsa

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.search.strategy import bounds_only


def test_a_broken_limit_of_a_free_dispatch_is_shown_in_the_units_own_mvar(toolbox):
    if toolbox == "pypsa":
        network = pypsa_chain((1.0,), r=0.01, x=0.01)
        network.loads["q_set"], network.generators[["q_min", "q_max"]] = 4.0, (-3.0, 3.0)
    else:
        network = pandapower_chain((1.0,), r=0.01, x=0.01)
        network.load["q_mvar"], network.ext_grid[["min_q_mvar", "max_q_mvar"]] = 4.0, (-3.0, 3.0)
    row = network.upgrade.optimize(dispatch="free").violations.iloc[0]
    assert row.limit == "reactive power"
    assert [row.value, row.allowed, row.excess] == pytest.approx([4, 3, 1], abs=1e-2)


def within_limits(n, **scope):
    if excess(n, **scope) > TOLERANCE:
        return False
    q = solved_pypsa(n).generators_t.q
    return not ((q > n.generators.q_max[q.columns]) | (q < n.generators.q_min[q.columns])).any(
        axis=None
    )


def supported(**plant):
    """The plant holds the far end at 0.98 p.u., which takes the more Mvar the weaker the lines."""
    n = chain("pypsa", (4.0, 4.0), r=1.5, x=2.0, s_nom=20)
    n.add("Generator", "plant", bus="b2", p_set=0, **{"control": "PV"} | plant)
    n.buses.loc["b2", "v_mag_pu_set"] = 0.98
    return n


def doubled(n, labels):
    n = copy.deepcopy(n)
    for row in n.upgrade.candidates.loc[labels].itertuples():
        n.lines.loc[row.name, ["r", "x"]] /= row.num_parallel
    return n


@pytest.fixture(scope="module")
def optimum():
    n = supported(q_min=-0.5, q_max=0.3)
    offers = n.upgrade.candidates
    return offers.cost[next(p for p in all_plans(offers) if within_limits(doubled(n, p)))].sum()


@pytest.mark.parametrize("method", ["bounds only", *soaked("auto", "miqcqp")])
def test_fixed_dispatch_builds_what_keeps_a_generator_within_its_limits(optimum, method):
    n = supported(q_min=-0.5, q_max=0.3, q_set=0.1)
    today = n.upgrade.check().iloc[0]
    assert (today["name"], today.limit) == ("b2", "reactive power")
    needed = solved_pypsa(n).generators_t.q.plant.item()
    assert [today.value, today.allowed] == pytest.approx([needed, 0.3])
    with bounds_only() if method == "bounds only" else nullcontext():
        plan = n.upgrade.optimize(method="miqcqp" if method == "miqcqp" else "auto")
    assert (plan.status, plan.cost) == ("optimal", optimum)
    assert optimum > 0
    assert within_limits(assert_holds(n, plan))
    assert "Mvar (limit 0.3)" in plan.reasons.reason.iloc[0]


@pytest.mark.parametrize("control", ["Slack", *soaked("PQ")])
def test_a_slack_has_its_limits_too_and_a_capacitor_relieves_it(control):
    n = pypsa_chain((1.0,) * 20, r=0.01, x=0.01, s_nom=50)
    n.loads["q_set"], n.generators["q_max"], n.generators["control"] = 0.2, 3.0, control
    n.lines["length"] = 1.0
    n.upgrade.add_candidates(n.upgrade.catalogue(lines={"same": 1}))
    assert n.upgrade.optimize(time_limit=60).status == "infeasible"
    n.upgrade.add_idle_elements(shunts=["b9"])
    n.upgrade.add_candidates(n.upgrade.catalogue(capacitors={0.5: 2, 2: 5}))
    plan = n.upgrade.optimize(time_limit=60)
    assert (plan.status, plan.cost) == ("optimal", 5)
    n.upgrade.apply(plan)
    assert solved_pypsa(n).generators_t.q.grid.item() < 3


@pytest.mark.parametrize(("q_max", "cost"), [(9.0, 1), (0.3, 10)])
def test_an_option_that_starts_voltage_control_brings_the_limits(q_max, cost):
    n = supported(control="PQ", q_max=q_max)
    n.buses["v_mag_pu_min"] = 0.965
    n.upgrade.add_candidates(table(("Generator", "plant", 1, {"control": "PV"})))
    plan = n.upgrade.optimize()
    assert (plan.status, plan.cost) == ("optimal", cost)


def test_limits_by_snapshot_and_in_the_outage_of_a_neighbour():
    n = supported(q_max=2.0)
    n.add("Generator", "twin", bus="b2", p_set=0, control="PV", q_max=2.0)
    n.set_snapshots(["summer", "winter"])
    assert n.upgrade.check().empty
    broken = n.upgrade.check(outages=[("Generator", "twin")])
    assert (set(broken.outage), set(broken.allowed)) == ({"Generator twin"}, {2})
    n.generators_t["q_max"] = pd.DataFrame({"twin": [0.1, np.nan]}, n.snapshots)
    assert n.upgrade.check()[["snapshot", "allowed"]].to_numpy().tolist() == [["summer", 2.1]]


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        ({"q_min": 1.0, "q_max": 0.0}, "q_min is above q_max"),
        ({"q_max": "plenty"}, "q_max is no number"),
        ({"control": "PQ", "q_set": 2.0, "q_max": 1.0}, "n.pf.. keeps its q_set"),
    ],
)
def test_bad_limits(plant, cause):
    with pytest.raises(UpgradeError, match=f"Generator plant: {cause}"):
        supported(**plant).upgrade.check()


def with_diesel(**diesel):
    """The town needs Mvar from the diesel, which costs 400 to run, or two more circuits."""
    n = pypsa_chain((8.0,), r=1.0, x=8.0, band=(0.95, 1.05))
    n.buses.loc["b0", ["v_mag_pu_min", "v_mag_pu_max"]] = 1.0
    n.loads["q_set"], n.generators["marginal_cost"] = 3.0, 1.0
    unit = {"p_nom": 5, "marginal_cost": 200, "p_min_pu": 0.4, "committable": True}
    n.add("Generator", "diesel", bus="b1", **unit | diesel)
    return n


DIESELS = {
    "limited": {"q_min": -4.0, "q_max": 4.0},
    "unlimited": {"control": "PV"},
    "at its set point": {"q_set": 3.0},
    "inactive": {"control": "PV", "active": False, "committable": False},
    "modular": {"q_max": 4.0, "p_nom_extendable": True, "p_nom_mod": 5, "p_nom_max": 10},
}


@pytest.mark.once
@pytest.mark.parametrize(
    ("kind", "price"),
    [
        ("unlimited", 100),
        ("limited", 900),
        *soaked(*((kind, 100) for kind in DIESELS if kind != "unlimited"), ("unlimited", 900)),
    ],
)
def test_a_unit_gives_mvar_only_while_it_runs(kind, price):
    n = with_diesel(**DIESELS[kind])
    n.upgrade.add_candidates(table(("Line", "l1", price, {"num_parallel": 3})))
    plan = n.upgrade.optimize(dispatch="free", mip_gap=0.01, time_limit=60)
    assert (plan.status, plan.cost) == ("optimal", 100 if price == 100 else 0)
    n.upgrade.apply(plan)
    assert excess(n) <= TOLERANCE
    output = solved_pypsa(n).generators_t
    assert (abs(output.q.diesel.item()) > 1e-3) == (output.p.diesel.item() > 1) == (price == 900)
