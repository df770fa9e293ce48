"""What the reports claim of a plan, in which currency, and beside another plan."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import chain
from pages import Page, village

from pypsa_upgrade import UpgradeError


@pytest.fixture(scope="module")
def plan():
    return chain("pypsa").upgrade.optimize()


def sheets_of(plan, folder):
    plan.to_excel(folder / "plan.xlsx")
    return pd.read_excel(folder / "plan.xlsx", sheet_name=None)


@pytest.mark.parametrize(("bound", "gap"), [(0.0, 1.0), (-np.inf, np.inf), (-5.0, 1.5)])
def test_gap_of_all_the_cost_is_put_in_words(plan, bound, gap):
    told = repr(replace(plan, status="feasible", bound=bound, gap=gap))
    assert "nothing is proven about its cost: a far cheaper one may exist" in told
    assert not any(figure in told for figure in ("100.00%", "inf%"))


def test_text_has_the_currency_the_costs_and_the_losses(staged_plan):
    headline, *_, proof, costs, first, last = repr(staged_plan).splitlines()
    assert headline.endswith("cost 1,666 k€, present value 1,200 k€, its bound 1,170 k€, gap 2.50%")
    assert proof == "No plan has a present value below 1,170 k€, so at most 30 k€ could be saved."
    assert costs.startswith("Present value by kind: investment 1,200 k€, losses not priced")
    assert first == "Losses in 2030: 0.4 MW before, 0.2 MW after"
    assert last in staged_plan._repr_html_()


def test_files_have_the_currency_the_costs_and_the_losses(staged_plan, staged_report, tmp_path):
    sheets, page = sheets_of(staged_plan, tmp_path), Page(staged_report)
    for title in ("Summary", "Upgrades", "Costs", "Cost by kind"):
        assert set(sheets[title].currency) == {"k€"}
    assert sheets["Cost by kind"]["present value"].tolist() == [1200, 0, 0, 1200]
    assert page.tables["Present value by kind"]["present value (k€)"][0] == "1,200"
    losses = [[2030, 0.4, 0.2], [2040, 0.625, 0.3125]]
    assert sheets["Losses (MW)"].to_numpy().tolist() == losses
    assert page.tables["Losses in the branches (MW)"].to_numpy(float).tolist() == losses
    staged_plan.to_csv(tmp_path / "plan.csv")
    assert set(pd.read_csv(tmp_path / "plan.csv").currency) == {"k€"}
    staged_plan.to_geojson(tmp_path / "plan.geojson")
    features = json.loads((tmp_path / "plan.geojson").read_text(encoding="utf-8"))["features"]
    assert {f["properties"]["currency"] for f in features if f["properties"]["cost"]} == {"k€"}

    trafo = sheets["Loadings (%)"].set_index("element_name").loc["trafo T1"]
    old, new = staged_plan.loadings_after["trafo", 0]
    assert old > new == pytest.approx(trafo["highest after"])
    assert trafo["period before"] == trafo["period after"] == 2040


def test_given_upgrades_that_hold_claim_no_bound(tmp_path):
    plan = chain("pypsa").upgrade.evaluate(["l1 x3"])
    plan.to_html(tmp_path / "report.html")
    assert repr(plan).startswith("The given upgrades hold: 1 upgrade, cost 16\n")
    summary = sheets_of(plan, tmp_path)["Summary"]
    assert summary[["bound", "gap"]].isna().all(axis=None)
    first_screen = Page(tmp_path / "report.html").text.partition("Lowest and highest voltage")[0]
    for told in (repr(plan), summary["in words"].item(), first_screen):
        assert "No search was run" in told
        assert not re.search(r"bound|gap|\binf\b|optimal", told.rpartition("}")[2], re.IGNORECASE)


def test_given_upgrades_that_fail_are_not_called_the_closest_plan(tmp_path):
    plan = chain("pypsa").upgrade.evaluate(["l2 x2"])
    plan.to_html(tmp_path / "report.html")
    page, headline = Page(tmp_path / "report.html"), "Infeasible: the given upgrades do not hold"
    assert repr(plan).startswith(f"{headline} (1 upgrade, cost 11)\nGiven upgrades:")
    assert headline in page.text
    assert not any("closest" in told.lower() for told in (repr(plan), page.text, str(page.data)))
    assert page.tables["Cost by measure"].cost.iloc[-1] == "11"
    assert page.tables["Limits that stay broken"].element[0] == "Line l1"
    assert sheets_of(plan, tmp_path)["Given upgrades"].label.tolist() == ["l2 x2"]


def test_no_plan_unlike_another_is_no_verdict_on_the_candidates():
    n = chain("pypsa", (12.0,), r=0.5)
    plan = n.upgrade.optimize(unlike=[n.upgrade.optimize()])
    assert "every case hold within the rules" in repr(plan)
    assert ("Arguments", "unlike", "[the plan of [l1 x2]]") in plan._subject.assumptions


def test_losses_of_several_snapshots_are_summed_up(plan, tmp_path):
    losses = pd.Series([0.1, 0.2, 0.6, np.nan])
    plan = replace(plan, losses_before=losses, losses_after=losses / 2)
    assert repr(plan).endswith("Mean losses: 0.3 MW before, 0.15 MW after")
    assert sheets_of(plan, tmp_path)["Losses (MW)"].iloc[0].to_dict() == pytest.approx(
        {"mean before": 0.3, "mean after": 0.15, "highest before": 0.6, "highest after": 0.3}
    )


def test_two_plans_side_by_side(plan):
    other = chain("pypsa", (6.0, 11.0), r=0.5, x=0.5).upgrade.optimize()
    table = plan.compare(replace(other, currency="€"), names=("today", "grown"))
    assert table.loc["upgrades"].to_dict() == {
        "today": {"Line l1": "option 0, 10", "Line l2": ""},
        "grown": {"Line l1": "option 0, 10 €", "Line l2": "option 2, 11 €"},
    }
    assert table.loc["summary", "cost"].tolist() == [10, 21]
    lowest = [own.voltages_after.b2.item() for own in (plan, other)]
    assert table.loc["grid", "lowest voltage (p.u.)"].tolist() == lowest
    failed = plan.compare(chain("pypsa", (28.0, 6.0), r=0.5).upgrade.optimize()).other
    assert (failed["summary", "status"], failed["grid", "broken limits"]) == ("infeasible", 1)
    assert np.isnan(failed["summary", "objective"])


@pytest.mark.parametrize("names", ["ab", ["a"], ["a", "a"], None])
def test_comparison_refuses_what_is_no_plan_or_no_pair(plan, names):
    with pytest.raises(UpgradeError, match="two different names"):
        plan.compare(plan, names)
    with pytest.raises(UpgradeError, match="with another Plan"):
        plan.compare(names)


def test_load_cases_are_described_by_their_values(pp):
    cases = {("load", "scaling"): pd.DataFrame([[0.1] * 3, [0.9] * 3])}
    rows = village().upgrade.optimize(cases)._subject.assumptions
    told = "{(load, scaling): 0.1 to 0.9 for 3 elements in 2 snapshots}"
    assert ("Arguments", "snapshots", told) in rows
