"""What a report tells a planner: names, costs, the map's layers, distances and GeoJSON."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from grids import chain, table
from matplotlib import pyplot
from pages import CABLE, MARKUP, PLACES, Page, geometries, village

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.plan.reports.scene import Scene


@pytest.fixture(scope="module")
def page(staged_report):
    return Page(staged_report)


def test_elements_go_by_the_planners_names(village_plan, tmp_path):
    assert village_plan.reasons.reason.item().startswith("without it, line Mill Road is loaded")
    assert village_plan.reasons[["component", "name"]].to_numpy().tolist() == [["line", 0]]
    assert "line Mill Road" in repr(village_plan)
    village_plan.to_csv(tmp_path / "plan.csv")
    assert pd.read_csv(tmp_path / "plan.csv").element_name.tolist() == ["line Mill Road"]


@pytest.mark.parametrize(
    ("names", "shown"),
    [
        (["Line A", "B"], "Line A"),
        (["A", "A"], "line A (index 0)"),
        ([1, 2], "line 1 (index 0)"),
        ([None, "B"], "line 0"),
    ],
)
def test_name_of_an_outage_cannot_be_mistaken(pp, names, shown):
    net = chain("pandapower", (1.0, 1.0))
    net.line["name"] = names
    reason = net.upgrade.optimize(outages=[("line", 0)]).reasons.reason.item()
    assert reason.endswith(f"with {shown} out")


def test_reason_names_the_loop_or_the_rule(pp):
    net = village()
    offers = table(
        ("switch", 0, 1.0, {"closed": True}),
        ("switch", 1, 1.0, {"closed": False}),
        ("line", 3, 5.0, {"parallel": 2}),
        index=["close", "open", "lane"],
    )
    net.upgrade.add_candidates(offers)
    net.upgrade.add_requires("close", "lane")
    reasons = net.upgrade.optimize(radial=True).reasons.reason
    assert reasons["open"] == "without it, the plan closes a loop"
    assert reasons["lane"] == "no limit breaks without it, but 'close' requires it"


def test_costs_by_measure_level_and_period(page):
    costs = page.tables["Cost by measure and period"].set_index("measure")
    assert list(costs) == ["voltage", "units", "km", "2030 (k€)", "2040 (k€)", "cost (k€)"]
    assert costs.T.to_dict("list") == {
        "Control": ["110/20 kV", "1", "", "", "3", "3"],
        "Transformer": ["110/20 kV", "1", "", "", "900", "900"],
        "Compensation": ["20 kV", "1", "", "", "20", "20"],
        "Line": ["20 kV", "1", "3", "240", "", "240"],
        "New line": ["20 kV", "1", "6", "", "500", "500"],
        "Switching": ["20 kV", "2", "", "3", "", "3"],
        "Total": ["", "7", "9", "243", "1,423", "1,666"],
    }


def test_tables_of_switching_and_controls(page):
    rows = {title: table.to_numpy().tolist() for title, table in page.tables.items()}
    assert rows["Open points"] == [
        ["switch S church", "line Tie", "bus Church", "open", "closed", "2030"],
        ["switch S mill", f"line {MARKUP}", "bus Mill", "closed", "open", "2030"],
    ]
    assert rows["Switching after an outage"] == [
        ["line Lane", "switch S mill", f"line {MARKUP}", "bus Mill", "0"],
        ["trafo T1", "nothing helps", "", "", "11"],
        ["line Mill Road", "nothing needed", "", "", "0"],
    ]
    assert rows["Controls"] == [["trafo T1", "tap_pos", "-2", "0", "0", "-2"]]
    assert page.tables["Upgrades"].set_index("element").outage["line Express"] == "line Lane"


def test_map_steps_through_the_periods(page):
    assert page.drawn("stroke", "upgraded") == ["line Mill Road", "trafo T1"]
    assert page.drawn("stroke", "open") == [f"line {MARKUP}"]
    assert page.drawn("mark", "new open point") == ["switch S mill"]
    assert page.drawn("mark", "open point, now closed") == ["switch S church"]
    assert page.drawn("stroke", "upgraded", 1) == ["line Mill Road"]
    assert page.drawn("stroke", "due later", 1) == ["trafo T1", "line Express"]
    assert page.drawn("stroke", "built earlier", 2) == ["line Mill Road"]
    assert page.drawn("stroke", "new route", 2) == ["line Express"]
    assert page.drawn("mark", "other measure", 2) == [
        "shunt Bank",
        "DiscreteTapControl of trafo T1",
    ]


def test_picture_shows_the_same_layers(staged_plan):
    legend = {text.get_text() for text in staged_plan.plot().axes[0].get_legend().get_texts()}
    assert legend > {"new route", "new open point", "open point, now closed", "other measure"}
    pyplot.close("all")


def test_distances_are_those_of_pandapower(pp, staged_plan):
    net, scene = village(), Scene(staged_plan)
    for when, closed in (("before", [False, True]), ("after", [True, False])):
        net.switch["closed"] = closed
        expected = pp.topology.calc_distance_to_bus(net, 0).rename("bus {}".format).to_dict()
        assert scene.feeders(2030)[when].dropna().set_index("bus").km.to_dict() == expected
    assert scene.feeders(2040) is None  # the new route closes a ring


def test_outage_behind_an_upgrade_and_the_load_that_stays_lost(pp, tmp_path):
    net = village()
    net.load["p_mw"] = [3.0, 2.0, 4.0]
    net.line.loc[3, "max_i_ka"] = 0.4
    stub = pp.create_bus(net, 20, "Hut", geodata=(8.48, 49.01))
    pp.create_line(net, 2, stub, 1.0, CABLE, name="Spur")
    pp.create_load(net, stub, 0.25)
    net.trafo["parallel"] = 2
    plan = net.upgrade.optimize(outages="n-1", resupply=True)
    plan.to_html(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert page.drawn("stroke", "upgraded for an outage") == ["line Mill Road"]
    assert page.tables["Upgrades"].outage.tolist() == ["line Lane"]
    schedule = page.tables["Switching after an outage"].set_index("outage of")
    assert schedule.close["line Lane"] == "switch S church"
    assert "after 1 of the outages, up to 0.25 MW" in page.text
    assert any("if line Lane fails" in text.get_text() for text in plan.plot().axes[0].texts)
    pyplot.close("all")


def test_snapshots_without_a_solution_are_named(tmp_path):
    n = chain("pypsa", (1.0, 1.0), r=0.5, x=0.5)
    n.set_snapshots(["mild", "collapse"])
    n.loads_t.p_set["d2"] = [1.0, 500.0]
    n.upgrade.optimize().to_html(tmp_path / "report.html")
    told = '"Before" leaves out 1 of 2 snapshots, in which the power flow has no solution: collapse'
    assert told in Page(tmp_path / "report.html").text


def test_limits_and_defaults_are_stated(page):
    assert page.pairs("Limits")["voltage at 20 kV"] == "0.9 to 1.1 p.u. at 4 of the buses"
    assert page.pairs("Defaults")["line max_loading_percent"].startswith("100 at 4 of 4")
    assert page.pairs("Versions").keys() == {"pypsa_upgrade", "pandapower"}


def test_geojson_opens_in_a_gis_library(staged_plan, tmp_path):
    staged_plan.to_geojson(tmp_path / "plan.geojson")
    features = geopandas.read_file(tmp_path / "plan.geojson").set_index("element")
    built = features[features.upgraded]
    assert built.set_index("label").cost.to_dict() == staged_plan.upgrades.cost.to_dict()
    assert list(built.geometry["line Express"].coords) == [PLACES["Station"], PLACES["Church"]]
    assert built.geometry["trafo T1"].geom_type == "Point"
    assert built.period["line Express"] == 2040
    mill_road = staged_plan.loadings_before["line", 0].max()
    assert features.loading_before["line Mill Road"] == pytest.approx(mill_road)
    assert (features.component == "bus").sum() == len(PLACES)


def test_geojson_follows_routes_and_invents_no_place(pp, tmp_path, caplog):
    net, route = village(), [[8.4, 49.0], [8.41, 49.02], [8.43, 49.01]]
    net.line.loc[0, "geo"] = json.dumps({"type": "LineString", "coordinates": route})
    net.bus.loc[4, "geo"] = None
    found = geometries(net, tmp_path / "plan.geojson")
    assert found["line Mill Road"]["coordinates"] == route
    assert (found["bus Farm"], found["line Lane"]) == (None, None)
    assert "bus Farm" in caplog.text


def test_geojson_is_in_degrees(tmp_path):
    n = chain("pypsa")
    with pytest.raises(UpgradeError, match="no bus of the network has coordinates"):
        geometries(n, tmp_path / "plan.geojson")
    assert not list(tmp_path.iterdir())
    n.to_crs(25832)  # UTM zone 32, whose central meridian is at 9 degrees
    n.buses[["x", "y"]] = [[498e3, 5538e3], [499e3, 5538e3], [500e3, 5538630.7]]
    place = geometries(n, tmp_path / "plan.geojson")["Bus b2"]["coordinates"]
    np.testing.assert_allclose(place, [9, 50], atol=1e-6)
