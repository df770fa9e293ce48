"""Plans with periods, switching, control and resupply: fresh, and as format 3 stored them."""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from grids import pypsa_chain, table
from pages import Page, growing_ring, growing_village

from pypsa_upgrade import Plan

DATA = Path(__file__).parent.parent / "data"


def plan_for(study, source, name, **more):
    network, arguments = study
    if source == "fresh":
        return network.upgrade.optimize(**arguments, discount_rate=0.05, **more)
    path = DATA / f"version-3-{name}.plan"
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("plan.json"))["version"] == 3
    plan = Plan.load(path)
    network.upgrade.apply(plan)
    assert network.upgrade.check(**arguments).empty
    return plan


def reports_of(plan, folder):
    plan.to_html(folder / "plan.html")
    plan.to_excel(folder / "plan.xlsx")
    plan.to_geojson(folder / "plan.geojson")
    features = json.loads((folder / "plan.geojson").read_text(encoding="utf-8"))["features"]
    rows = pd.DataFrame(feature["properties"] for feature in features).query("upgraded")
    assert rows.set_index("label").period.to_dict() == plan.upgrades.period.to_dict()
    return Page(folder / "plan.html"), pd.read_excel(folder / "plan.xlsx", sheet_name=None)


@pytest.mark.parametrize("source", [pytest.param("fresh", marks=pytest.mark.soak), "stored"])
def test_switching_and_control_over_periods(pp, source, tmp_path):
    plan = plan_for(growing_village(), source, "pandapower", radial=True)
    page, sheets = reports_of(plan, tmp_path)
    assert sheets["Costs"].iloc[-1][["2030", "2040", "cost"]].tolist() == [52, 260, 312]
    assert sheets["Open points"].set_index("element").after.to_dict() == {
        "switch S mill": "open",
        "switch S church": "closed",
    }
    assert sheets["Controls"]["in 2040 peak"].item() < 0
    assert page.drawn("stroke", "due later", 1) == ["line Mill Road"]
    reasons = page.tables["Upgrades"].set_index("element").reason
    assert reasons["switch S mill"] == "without it, the plan closes a loop"
    assert reasons["trafo T1"].endswith("'controller 0: on' requires it")
    assert page.pairs("Arguments")["discount_rate"] == "0.05"


@pytest.mark.parametrize("source", ["fresh", "stored"])
def test_new_route_and_resupply_over_periods(source, tmp_path):
    page, sheets = reports_of(plan_for(growing_ring(), source, "pypsa"), tmp_path)
    total = page.tables["Cost by measure and period"].iloc[-1]
    assert total[["km", "2030", "2040", "cost"]].tolist() == ["7", "", "14", "14"]
    assert page.drawn("stroke", "due later", 1) == ["Line l1", "Line new"]
    assert page.drawn("stroke", "new route", 2) == ["Line new"]
    schedule = sheets["Switching after an outage"].set_index(["outage of", "period"]).close
    assert schedule["Line l1"].to_dict() == {2030: "Line tie", 2040: "nothing needed"}


def test_new_tie_is_a_new_line_that_stays_open(tmp_path):
    n = pypsa_chain((1.0, 1.0))
    tie = {"bus0": "b0", "bus1": "b2", "x": 1, "s_nom": 10, "active": False, "normally_open": True}
    n.upgrade.add_candidates(table(("Line", "tie", 5.0, tie)))
    n.upgrade.optimize(outages=[("Line", "l1")], resupply=True).to_html(tmp_path / "plan.html")
    page = Page(tmp_path / "plan.html")
    assert page.tables["Upgrades"].measure.tolist() == ["New line"]
    assert page.drawn("stroke", "new route") == page.drawn("mark", "open point") == ["Line tie"]


def test_map_shows_what_stays_broken_in_each_period(tmp_path):
    n, _ = growing_ring()
    n.upgrade.add_budget(1)
    n.upgrade.optimize().to_html(tmp_path / "plan.html")
    page = Page(tmp_path / "plan.html")
    broken = [page.drawn("stroke", "limit stays broken", step) for step in range(3)]
    assert broken == [["Line l1"], [], ["Line l1"]]
    assert page.tables["The worst limits that stay broken"].period.tolist() == ["2040"]
