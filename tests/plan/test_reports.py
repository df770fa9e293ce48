"""Plans as pictures, pages, sheets and saved files."""

import copy
import csv
import json
import pickle
import zipfile
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from grids import chain, pypsa_chain, table
from judges import assert_holds, solved_pypsa
from matplotlib import pyplot
from pages import MARKUP, Page, growing_ring

from pypsa_upgrade import Plan, UpgradeError

FORMULA = "=1+1"
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def plan():
    n = pypsa_chain((6.0, 6.0))
    n.name, n.lines.index = MARKUP, pd.Index([MARKUP, "007"], name="name")
    n.upgrade.add_candidates(
        table((("Line"), MARKUP, 10.0, {"num_parallel": 2}), index=["@x"]).assign(option=FORMULA)
    )
    return n.upgrade.optimize()


def test_page_is_self_contained_and_names_stay_text(plan, tmp_path):
    plan.to_html(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert page.tags.count("script") == 3  # the data, Plotly and the page's own
    assert "<script>alert" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [source[:15] for source in page.sources] == ["data:image/png;"]
    for shown in (MARKUP, FORMULA, "Optimal plan", plan.reasons.reason.item()):
        assert shown in page.text


def test_page_of_an_infeasible_study(toolbox, tmp_path):
    chain(toolbox, (28.0, 6.0), r=0.5).upgrade.optimize().to_html(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert all(part in text for part in ("Infeasible", "Limits that stay broken", "l1 x3"))


def test_first_screen_names_the_rule_that_stands_in_the_way(tmp_path):
    n = chain("pypsa")
    n.upgrade.add_budget(1)
    plan = n.upgrade.optimize()
    plan.to_html(tmp_path / "report.html")
    first_screen = Page(tmp_path / "report.html").text.partition("Lowest and highest voltage")[0]
    assert "within the rules. The rules stand in the way" in first_screen


def test_names_stay_text_in_sheets(plan, tmp_path):
    plan.to_csv(tmp_path / "plan.csv")
    (row,) = csv.DictReader((tmp_path / "plan.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (row["label"], row["option"], row["cost"]) == ("'@x", "'=1+1", "10.0")
    plan.to_excel(tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    cells = [(cell.value, cell.data_type) for cell in book["Upgrades"][2]]
    assert cells[2:5] == [(MARKUP, "s"), (FORMULA, "s"), (10, "n")]
    assert book["Loadings (%)"]["B3"].value == "007"


@pytest.mark.parametrize("placed", [False, True])
def test_plot_marks_the_upgrade_and_shows_both_states(placed):
    n = chain("pypsa")
    if placed:
        n.buses[["x", "y"]] = [[5.0, 1.0], [6.0, 3.0], [9.0, 3.0]]
    plan = n.upgrade.optimize()
    grid, volts, _ = plan.plot().axes
    (segment,) = next(c for c in grid.collections if c.get_label() == "upgraded").get_segments()
    assert segment.tolist() == ([[5, 1], [6, 3]] if placed else [[1, 0], [1, -1]])
    lowest = [min(line.get_ydata()) for line in volts.lines[:2]]
    assert lowest == [plan.voltages_before.min(axis=None), plan.voltages_after.min(axis=None)]
    pyplot.close("all")


def assert_same(one, other):
    if isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(
            one, other, check_freq=False, check_index_type=False, check_column_type=False
        )
    elif isinstance(one, pd.Series):
        assert_same(one.to_frame(), other.to_frame())
    elif isinstance(one, dict):
        assert one.keys() == other.keys()
        for key in one:
            assert_same(one[key], other[key])
    elif hasattr(one, "__dataclass_fields__"):
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    else:
        np.testing.assert_equal(one, other)


@pytest.mark.parametrize(
    ("loads", "dispatch"), [((6.0, 6.0), "fixed"), ((6.0, 6.0), "free"), ((28.0, 6.0), "fixed")]
)
def test_saved_plan_comes_back_whole(toolbox, loads, dispatch, tmp_path):
    network = chain(toolbox, loads)
    if toolbox == "pypsa":
        network.set_snapshots(pd.date_range("2030", periods=2))
    plan = network.upgrade.optimize(dispatch=dispatch)
    plan.save(tmp_path / "saved.plan")
    loaded = Plan.load(tmp_path / "saved.plan")
    assert_same(plan, loaded)
    if plan.holds:
        assert_holds(network, loaded)


def test_periods_controls_and_restoration_come_back_whole(plan, tmp_path):
    rows = pd.MultiIndex.from_product(
        [[2030, 2040], pd.date_range("2030", periods=2)], names=["period", "snapshot"]
    )
    schedule = [("line", 3, "switch", 7, 0.0), ("line", 4, None, None, 0.25)]
    staged = replace(
        plan,
        upgrades=plan.upgrades.assign(period=2040),
        reasons=plan.reasons.assign(snapshot=[rows[2]]),
        voltages_after=plan.voltages_after.iloc[[0] * 4].set_axis(rows),
        losses_before=pd.Series([0.1, np.nan, 0.3, 0.4], rows),
        losses_after=pd.Series([0.1, 0.2, 0.3, 0.4], rows),
        costs=pd.Series({"investment": 7.0, "losses": 2.0, "operation": 1.0}),
        currency="k€",
        controls={("trafo", "tap_pos"): pd.DataFrame({5: [1, 0, -1, 2]}, rows)},
        restoration=pd.DataFrame(schedule, columns=plan.restoration.columns, dtype=object),
    )
    staged.save(tmp_path / "saved.plan")
    assert_same(staged, Plan.load(tmp_path / "saved.plan"))


def test_plan_of_format_version_1_opens_and_applies():
    plan = Plan.load(DATA / "version-1.plan")
    assert (plan.status, plan.cost, plan.reasons.limit.tolist()) == ("optimal", 10, ["loading"])
    assert assert_holds(chain("pypsa"), plan).lines.num_parallel.tolist() == [2, 1]


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("version-[12]*.plan")), ids=lambda path: path.stem
)
def test_plan_of_each_format_renders(path, tmp_path):
    plan = Plan.load(path)
    plan.to_html(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    costs = page.tables["Cost by measure" + " and period" * ("period" in plan.upgrades)]
    assert costs.cost.iloc[-1] == f"{plan.cost:g}"
    assert page.tables["Upgrades"].reason.tolist() == plan.reasons.reason.tolist()
    assert len(page.drawn("stroke", "upgraded")) == len(plan.upgrades)
    assert "Optimal plan" in repr(plan)


@pytest.mark.parametrize("path", sorted(DATA.glob("version-[123]*.plan")), ids=lambda p: p.stem)
def test_plan_of_an_earlier_format_gets_its_costs_by_kind(path, tmp_path):
    plan = Plan.load(path)
    assert plan.costs.index.tolist() == ["investment", "losses", "operation"]
    assert plan.costs.sum() == pytest.approx(plan.objective)
    assert plan.dispatch or plan.costs.investment == pytest.approx(plan.objective)
    assert plan.losses_after.index.equals(plan.voltages_after.index)
    assert plan.losses_after.isna().all()
    plan.save(tmp_path / "saved.plan")
    assert_same(plan, Plan.load(tmp_path / "saved.plan"))


def test_plan_of_format_version_4_opens_and_applies():
    with zipfile.ZipFile(path := DATA / "version-4-pypsa.plan") as archive:
        assert json.loads(archive.read("plan.json"))["version"] == 4
    plan, (n, arguments) = Plan.load(path), growing_ring()
    n.add("Bus", "mast", v_nom=20)
    n.add("Line", "spur", bus0="b3", bus1="mast", r=0.5, x=0.5, s_nom=10)
    assert (plan.currency, plan.costs.investment) == ("k€", pytest.approx(14 / 1.05**10))
    assert sorted(plan._subject.unrestored) == [("Line spur", 2030), ("Line spur", 2040)]
    n.upgrade.apply(plan)
    assert n.upgrade.check(**arguments).empty
    flows = solved_pypsa(n).lines_t
    assert plan.losses_after.iloc[-1] == pytest.approx((flows.p0 + flows.p1).iloc[-1].sum())


def test_pickle_from_before_the_newer_fields_opens(plan):
    older = copy.deepcopy(plan)
    del vars(older)["controls"], vars(older)["restoration"], vars(older._subject)["elements"]
    for name in ("losses_before", "losses_after", "costs", "currency"):
        del vars(older)[name]
    loaded = pickle.loads(pickle.dumps(older))
    assert (loaded.controls, len(loaded.restoration), loaded.costs.investment) == ({}, 0, 10)
    assert repr(loaded).splitlines()[:3] == repr(plan).splitlines()[:3]


def test_later_or_damaged_file_is_refused(tmp_path):
    path = tmp_path / "saved.plan"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("plan.json", json.dumps({"format": "pypsa_upgrade plan", "version": 99}))
    with pytest.raises(UpgradeError, match="version 99"):
        Plan.load(path)
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(UpgradeError, match="damaged"):
        Plan.load(path)
