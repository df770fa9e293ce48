"""A plan of several periods, once it is made: applied, saved, and in a fleet."""

import copy
from pathlib import Path

import pandas as pd
import pytest
from grids import chain, pypsa_chain
from judges import TOLERANCE, excess, is_pypsa
from schedules import growing

from pypsa_upgrade import Plan, UpgradeError, plan_many


@pytest.fixture(scope="module", params=["pypsa", "pandapower"])
def planned(request):
    """Line 1 is tripled in 2035, and line 2 doubled in 2045."""
    pytest.importorskip(request.param)
    network, periods, _ = growing(request.param)
    return network, periods, network.upgrade.optimize(periods=periods, discount_rate=0.05)


def lines(network):
    return network.lines if is_pypsa(network) else network.line


def circuits(network):
    return lines(network)["num_parallel" if is_pypsa(network) else "parallel"].tolist()


def test_period_by_period_from_a_saved_plan(planned, tmp_path):
    network, periods, plan = planned
    plan.save(tmp_path / "plan")
    network, saved = copy.deepcopy(network), Plan.load(tmp_path / "plan")
    pd.testing.assert_frame_equal(saved.upgrades, plan.upgrades)
    pd.testing.assert_frame_equal(saved.voltages_after, plan.voltages_after)
    steps = [(2020, [1, 1]), (2030, [1, 1]), (2037, [3, 1]), (2035, [3, 1]), (2045, [3, 2])]
    for year, expected in [*steps, (2030, [3, 2]), (None, [3, 2])]:
        network.upgrade.apply(saved, period=year)
        assert circuits(network) == expected
        if year in periods and not is_pypsa(network):
            assert excess(network, periods[year]) <= TOLERANCE
    assert lines(network).upgrade_cost.sum() == plan.cost


def test_the_rest_at_once_but_not_on_a_grid_that_matches_no_period(planned):
    network, plan = copy.deepcopy(planned[0]), planned[2]
    network.upgrade.apply(plan, period=2035)
    edited = copy.deepcopy(network)
    network.upgrade.apply(plan)
    assert circuits(network) == [3, 2]
    lines(edited)["r" if is_pypsa(edited) else "r_ohm_per_km"] *= 2
    with pytest.raises(UpgradeError, match="another network"):
        edited.upgrade.apply(plan, period=2045)
    with pytest.raises(UpgradeError, match="must be a year, not 'soon'"):
        edited.upgrade.apply(plan, period="soon")
    assert circuits(edited) == [3, 1]


def test_a_stored_plan_of_format_3_applies_period_by_period():
    plan = Plan.load(Path(__file__).parents[1] / "data" / "version-3-periods.plan")
    n, _, _ = growing("pypsa")
    for year, expected in [(2035, [3, 1]), (2045, [3, 2])]:
        n.upgrade.apply(plan, period=year)
        assert circuits(n) == expected


def test_a_plan_without_periods_takes_none():
    n = chain("pypsa")
    with pytest.raises(UpgradeError, match="has no periods"):
        n.upgrade.apply(n.upgrade.optimize(), period=2030)


@pytest.mark.once
def test_a_fleet_resumes_only_with_the_same_periods(tmp_path):
    n, periods, _ = growing("pypsa")
    grids = {"grid": (n, {"periods": periods, "discount_rate": 0.05})}
    first, second = (plan_many(grids, results=tmp_path, workers=1, progress=False) for _ in "12")
    assert (first.resumed.item(), second.resumed.item()) == (False, True)
    assert second.objective.item() == pytest.approx(16 / 1.05**5 + 11 / 1.05**15)
    n.upgrade.apply(second.plan.item(), period=2035)
    assert circuits(n) == [3, 1]


def test_warnings_are_given_once_and_errors_name_the_candidate(caplog):
    n = pypsa_chain()
    n.buses["v_mag_pu_min"] = 0.0
    rows = {"component": "Generator", "name": "grid", "option": "less", "cost": 1, "p_set": 1.0}
    n.upgrade.check(periods={2030: None, 2040: None})
    assert caplog.text.count("No full voltage band") == 1
    n.generators["committable"] = True
    n.upgrade.add_candidates(pd.DataFrame(rows, ["shed"]))
    with pytest.raises(UpgradeError, match=r"row 'shed'.* committable"):
        n.upgrade.optimize(periods={2030: None, 2040: None}, dispatch="free")
