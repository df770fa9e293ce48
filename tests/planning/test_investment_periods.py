"""PyPSA's own periods, and free dispatch over periods in both toolboxes."""

import copy
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from grids import pandapower_chain, pypsa_chain, soaked, table
from judges import TOLERANCE, excess
from schedules import assert_schedule, enumerated

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.polar.batches import Batches
from pypsa_upgrade.search.strategy import bounds_only
from pypsa_upgrade.toolboxes import toolbox_for

YEARS = [2030, 2040, 2050]
STRONGER = table(("Line", "l1", 100, {"r": 0.25, "x": 0.25, "s_nom": 20.0}), index=["l1"])


def with_periods(n, loads):
    """Each period has a day and a night, with half the load."""
    n.set_snapshots(pd.to_datetime(["2020-01-01 12:00", "2020-01-01 23:00"]))
    n.set_investment_periods(YEARS)
    n.loads_t.p_set["d1"] = [share * load for load in loads for share in (1, 0.5)]
    n.upgrade.add_candidates(STRONGER)
    return n


def as_it_stands(n, year):
    """By PyPSA's own account of the assets."""
    case = copy.deepcopy(n)
    for component in ("Line", "Generator", "Link"):
        if len(active := n.c[component].get_active_assets(year)):
            case.remove(component, active.index[~active])
    case.set_snapshots(n.snapshots[n.snapshots.get_level_values(0) == year])
    return case


def old_twin(n):
    n.add(
        "Line", "twin", bus0="b0", bus1="b1", r=0.5, x=0.5, s_nom=10, build_year=2000, lifetime=50
    )


def late_twin(n):
    n.add("Line", "twin", bus0="b0", bus1="b1", r=0.5, x=0.5, s_nom=10, build_year=2040)


def old_plant(n):
    n.add("Generator", "plant", bus="b1", p_set=7, control="PV", build_year=2000, lifetime=40)


def old_link(n):
    n.add("Link", "link", bus0="b0", bus1="b1", p_set=7, build_year=2020, lifetime=25)


@pytest.mark.parametrize(
    ("asset", "year"),
    [(old_twin, 2050), (old_plant, 2040), *soaked((late_twin, 2030), (old_link, 2050))],
)
def test_assets_come_and_go(asset, year):
    n = with_periods(pypsa_chain((1.0,), r=0.5, x=0.5), [12, 12, 12])
    asset(n)
    n.buses.loc["b1", "v_mag_pu_set"] = 0.994
    before = copy.deepcopy(n)
    plan = n.upgrade.optimize(discount_rate=0.04)
    assert all(c.static.equals(before.c[c.name].static) for c in n.components)
    schedule = enumerated(STRONGER, {y: (as_it_stands(n, y), None) for y in YEARS}, 0.04)
    assert schedule == {"l1": year}
    assert_schedule(plan, schedule, STRONGER.cost, YEARS, 0.04)
    assert plan.voltages_after.index.tolist() == n.snapshots.tolist()


def test_an_option_may_lengthen_a_life_but_does_not_do_so_by_itself():
    n = with_periods(pypsa_chain((1.0,), r=0.5, x=0.5), [12, 12, 12])
    old_twin(n)
    offers = (
        ("Line", "twin", 1, {"s_nom": 30, "active": True}),
        ("Line", "twin", 9, {"lifetime": 70}),
    )
    n.upgrade.add_candidates(table(*offers, index=["uprated", "refurbished"]))
    assert n.upgrade.optimize().upgrades.period.to_dict() == {"refurbished": 2050}


def test_some_snapshots_of_the_periods(caplog):
    n = with_periods(pypsa_chain((1.0,), r=0.5, x=0.5), [12, 16, 22])
    assert n.upgrade.check().period.tolist() == [2050, 2040, 2030, 2050]
    assert n.upgrade.optimize(n.snapshots[1::2]).upgrades.period.tolist() == [2050]
    assert n.upgrade.check(n.snapshots[2]).snapshot.tolist() == [n.snapshots[2][1]]
    with pytest.raises(UpgradeError, match="brings its own"):
        n.upgrade.check(periods={2030: None})
    n.add("Generator", "undated", bus="b1", p_set=20, lifetime=25)
    assert len(n.upgrade.check()) == 4
    assert "undated stands in no period" in caplog.text


def market(n):
    """Cheap power comes over the line. There are no losses to speak of."""
    n.lines[["r", "x"]] = 1e-3, 0.05
    n.generators.loc["grid", "marginal_cost"] = 1.0
    n.add("Generator", "local", bus="b1", p_nom=30, marginal_cost=11.0)
    n.upgrade.add_candidates(table(("Line", "l1", 100, {"s_nom": 20.0})), replace=True)
    return n


def by_pypsa(n, year, rate):
    """The linear optimum with the line uprated in this year."""
    n = copy.deepcopy(n)
    n.lines_t.s_max_pu["l1"] = 1.0 + (n.snapshots.get_level_values(0) >= year)
    n.set_snapshots(n.snapshots)  # PyPSA 1.2 cannot optimise a copy otherwise
    n.optimize(multi_investment_periods=True, include_objective_constant=False)
    return n.objective + (100 / (1 + rate) ** (year - YEARS[0]) if year in YEARS else 0)


@pytest.mark.once
@pytest.mark.parametrize(
    ("rate", "method"), [(0.05, "auto"), *soaked((0, "auto"), (0.05, "miqcqp"))]
)
def test_operation_is_weighted_as_in_pypsa(rate, method):
    n = market(with_periods(pypsa_chain((1.0,)), [8, 11, 18]))
    n.investment_period_weightings["objective"] = [1.0, 0.6, 0.8]
    n.snapshot_weightings["objective"] = 2.0
    n.add("Generator", "sun", bus="b1", p_nom=1.5, build_year=2040, lifetime=10)
    n.add("StorageUnit", "battery", bus="b1", p_nom=1, build_year=2050, marginal_cost=0.1)
    values = {year: by_pypsa(n, year, rate) for year in [2099, 2050, 2040]}
    plan = n.upgrade.optimize(
        dispatch="free", discount_rate=rate, flow_limit="apparent", method=method
    )
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(min(values.values()), rel=2e-4)
    assert plan.upgrades.period.tolist() == [2050]
    sun = plan.dispatch["Generator", "p_set"].sun
    assert sun.groupby("period").max().tolist() == pytest.approx([0, 1.5, 0], abs=1e-4)
    n.upgrade.apply(plan, period=2040)
    assert n.generators_t.p_set.sun.notna().tolist() == [True] * 4 + [False] * 2
    n.upgrade.apply(plan)
    assert n.upgrade.check(flow_limit="apparent").empty


def test_a_unit_is_off_until_its_line_is_built():
    n = market(with_periods(pypsa_chain((1.0,)), [8, 8, 8]))
    n.add("Bus", "field", v_nom=20)
    n.add("Generator", "wind", bus="field", p_nom=3, p_min_pu=0.5)
    n.add("Line", "spur", bus0="b1", bus1="field", r=1e-3, x=0.05, s_nom=9, build_year=2040)
    plan = n.upgrade.optimize(dispatch="free")
    assert plan.status == "optimal", plan.violations
    wind = plan.dispatch["Generator", "p_set"].wind
    assert wind.tolist() == pytest.approx([0, 0, 3, 3, 3, 3], abs=1e-4)
    assert plan.objective == pytest.approx(12 + 6 + 6, rel=2e-4)


def test_given_periods_count_operation_at_their_discount(toolbox):
    if toolbox == "pypsa":
        network = market(pypsa_chain((1.0,)))
        network.set_snapshots(["low", "high"])
        network.loads_t.p_set["d1"], network.snapshot_weightings["objective"] = [8, 18], 3.0
        arguments = {"periods": {2030: "low", 2040: None}}
    else:
        pp = pytest.importorskip("pandapower")
        network = pandapower_chain((8.0,), r=1e-3, x=0.05)
        pp.create_sgen(network, 1, 0, controllable=True, min_p_mw=0, max_p_mw=30)
        pp.create_poly_costs(network, [0, 0], ["ext_grid", "sgen"], [1.0, 11.0])
        network.upgrade.add_candidates(table(("line", 0, 100, {"parallel": 2})))
        later = {("load", "p_mw"): pd.DataFrame({0: [8.0, 18.0]}, ["low", "high"])}
        hours = {2030: 3, 2040: {"low": 3, "high": 3}}
        arguments = {"periods": {2030: None, 2040: later}, "snapshot_weightings": hours}
    plan = network.upgrade.optimize(**arguments, dispatch="free", discount_rate=0.03)
    assert (plan.status, plan.upgrades.period.tolist()) == ("optimal", [2040])
    assert plan.objective == pytest.approx(3 * 8 + (3 * 26 + 100) / 1.03**10, rel=2e-4)
    assert all(f.index.equals(plan.voltages_after.index) for f in plan.dispatch.values())
    problem = Planning(toolbox_for(network), Scope(**arguments, dispatch="free")).problem()
    rows, buses = np.nonzero(problem.dispatch.p >= 0)  # large studies are solved by snapshot
    assert (Batches(problem).snapshot[problem.dispatch.p[rows, buses]] == rows).all()
    network.upgrade.apply(plan, period=2030)
    if toolbox == "pypsa":
        assert network.generators_t.p_set.local.dropna().index.tolist() == ["low"]
    else:
        assert network.sgen.p_mw[0] == plan.dispatch["sgen", "p_mw"].iloc[0, 0]


@pytest.mark.parametrize("heuristics", [nullcontext, bounds_only])
def test_a_new_line_lives_from_the_year_in_which_it_is_built(heuristics):
    n = with_periods(pypsa_chain((1.0,), r=0.5, x=0.5), [8, 12, 12])
    data = {"bus0": "b0", "bus1": "b1", "r": 0.5, "x": 0.5, "s_nom": 10}
    rows = [("Line", "new", cost, data | {"lifetime": cost}) for cost in (5, 15, 40)]
    n.upgrade.add_candidates(table(*rows), replace=True)
    with heuristics():
        plan = n.upgrade.optimize(discount_rate=0.02)
    assert (plan.status, plan.cost, plan.upgrades.period.item()) == ("optimal", 15, 2040)
    for year in YEARS:
        n.upgrade.apply(plan, period=year)
        assert ("new" in n.lines.index) == (year > 2030)
        assert excess(as_it_stands(n, year)) <= TOLERANCE
    assert (n.lines.build_year["new"], len(n.lines)) == (2040, 2)
