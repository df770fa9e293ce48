"""The report in Chromium, offline. `CHROMIUM` names the program, if it is not on the path."""

import os
import shutil
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import chain
from pages import MARKUP, PLACES

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium")
# Where a point of the map is on the screen.
PIXEL = """([x, y]) => {
  const { xaxis, yaxis } = map._fullLayout, { left, top } = map.getBoundingClientRect();
  return [left + xaxis._offset + xaxis.l2p(x), top + yaxis._offset + yaxis.l2p(y)];
}"""
VIEW = "map._fullLayout.xaxis.range"
HIDDEN = (
    "[...new Set(map.data.filter((own) => own.visible === 'legendonly').map((own) => own.name))]"
)
RIGHTMOST = """Math.max(...[...document.querySelectorAll("table, .main-svg")].map(
  (part) => part.getBoundingClientRect().right))"""
A4_TEXT_WIDTH = 688  # pixels
MILL_ROAD = np.array([PLACES["Station"], PLACES["Mill"]])


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])
        yield browser
        browser.close()


@contextmanager
def opened(browser, report, width=1366):
    """The page may neither fetch anything nor complain."""
    tab = browser.new_page(viewport={"width": width, "height": 768}, offline=True)
    tab.set_default_timeout(60_000)
    events = []
    for event in ("pageerror", "dialog", "console"):
        tab.on(event, lambda what: events.append(str(what)))
    tab.on("request", lambda request: events.append(request.url))
    tab.goto(report.as_uri())
    tab.wait_for_selector("body[data-step='0']")
    yield tab
    tab.close()
    assert events == [report.as_uri()]


@pytest.fixture
def tab(browser, staged_report):
    with opened(browser, staged_report) as tab:
        yield tab


def report_of(plan, folder):
    plan.to_html(folder / "report.html")
    return folder / "report.html"


def hover(tab, place):
    tab.mouse.move(*tab.evaluate(PIXEL, list(place)))
    return tab.locator("#tip").inner_text() if tab.locator("#tip").is_visible() else ""


def step_to(tab, name, position):
    tab.get_by_role("button", name=name, exact=True).click()
    tab.wait_for_selector(f"body[data-step='{position}']")


def view_after(tab, action):
    tab.evaluate("void (moved = new Promise((done) => map.once('plotly_relayout', done)))")
    action()
    return tab.evaluate(f"moved.then(() => {VIEW})")


def figures_of(tab):
    names, values = (tab.locator(tag).all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def test_first_screen_and_tooltips(tab, staged_plan):
    for answer in (".costs", "#periods", "#map"):
        box = tab.locator(answer).bounding_box()
        assert box["y"] + box["height"] <= 768
    costs, picture = (tab.locator(part).bounding_box() for part in (".costs", "#map"))
    assert costs["x"] + costs["width"] <= picture["x"]
    assert figures_of(tab) == {
        "Upgrades": "7",
        "Cost of the upgrades": "1,666 k€",
        "Present value": "1,200 k€",
        "Lower bound on the present value": "1,170 k€",
        "Gap in the present value": "2.50% or 30 k€",
        "Losses in 2040, before and after": "0.625 MW → 0.3125 MW",
        "Warnings": "1",
    }

    told = hover(tab, MILL_ROAD.mean(axis=0))
    assert "option 0, 3 km, cost 240 k€, in 2030" in told
    assert staged_plan.reasons.reason["twin"] in told
    for year in (2030, 2040):
        tables = staged_plan.loadings_before, staged_plan.loadings_after
        pair = (table.loc[(year, "peak"), ("line", 0)] for table in tables)
        assert "Loading in {}: before {:.1f}%, after {:.1f}%".format(year, *pair) in told
    assert MARKUP in hover(tab, [8.456, 49.0035])
    station = hover(tab, PLACES["Station"])
    assert "tap_pos comes to rest at -2 to 0" in station
    assert "If one circuit fails, no switch helps, and 11 MW of load is lost" in station
    old, new = staged_plan.loadings_after["trafo", 0]
    assert f"after {old:.1f}% (not yet upgraded)\nLoading in 2040" in station
    assert f"after {new:.1f}%\nLimit" in station
    bars = tab.evaluate("[loadings.layout.yaxis.ticktext, loadings.data[1].x]")
    assert dict(zip(*bars, strict=True))["trafo T1 (2040)"] == round(new, 1)

    assert "New line: option 6, 6 km, cost 500 k€, in 2040" in hover(tab, [8.43, 49])
    assert "switch S mill\nbus Mill\nSwitching" in hover(tab, [8.442, 49.007])
    legend = tab.locator("#map .legendtext").all_text_contents()
    assert {"new route", "new open point", "open point, now closed"} < set(legend)
    assert hover(tab, [8.405, 48.982]) == ""

    tab.get_by_role("link", name="1", exact=True).click()
    warning = tab.get_by_role("listitem")
    assert warning.inner_text() == f"{MARKUP} has no rating."
    assert 0 <= warning.bounding_box()["y"] < 768


def test_periods_layers_and_zoom(tab, staged_plan):
    step_to(tab, "2030", 1)
    assert "km from the station" in tab.locator("#voltages").text_content()
    told = hover(tab, MILL_ROAD.mean(axis=0))
    assert f"Loading in 2030: before {staged_plan.loadings_before['line', 0].min():.1f}%" in told
    assert "Loading in 2040" not in told

    tab.locator("#map .traces").filter(has_text="due later").locator(".legendtoggle").click()
    tab.wait_for_function(f"() => {HIDDEN}.length")
    assert hover(tab, [8.43, 49]) == ""  # the new route, which is due later
    step_to(tab, "2040", 2)
    assert tab.evaluate(HIDDEN) == []
    step_to(tab, "2030", 1)
    assert tab.evaluate(HIDDEN) == ["due later"]

    def drag():
        x, y = tab.evaluate(PIXEL, MILL_ROAD.mean(axis=0).tolist())
        tab.mouse.down()
        tab.mouse.move(x + 80, y, steps=2)
        tab.mouse.up()

    for share in np.linspace(0.06, 0.94, 12):
        assert hover(tab, [1 - share, share] @ MILL_ROAD).startswith("line Mill Road")
    hover(tab, MILL_ROAD.mean(axis=0))
    whole = tab.evaluate(VIEW)
    zoomed = view_after(tab, lambda: tab.mouse.wheel(0, -100))
    assert whole[0] < zoomed[0] < zoomed[1] < whole[1]
    panned = view_after(tab, drag)
    assert panned[0] < zoomed[0]
    assert panned[1] - panned[0] == pytest.approx(zoomed[1] - zoomed[0])
    step_to(tab, "2040", 2)
    assert tab.evaluate(VIEW) == pytest.approx(panned)


def test_item_is_marked_in_a_narrow_window_and_all_is_printed(browser, staged_plan, tmp_path):
    names = [f"winter evening {at}" for at in range(6)]
    rows = pd.MultiIndex.from_product([[2030, 2040], names])
    controls = {("sgen", "q_mvar"): pd.DataFrame(-1234.567, rows, range(61))}
    report = report_of(replace(staged_plan, controls=controls), tmp_path)
    with opened(browser, report, A4_TEXT_WIDTH) as tab:
        assert tab.locator("#map").bounding_box()["y"] > 600
        item = tab.get_by_role("button", name="shunt Bank")
        assert sum(view_after(tab, item.click)) / 2 == pytest.approx(8.47)
        box = tab.locator("#map").bounding_box()
        assert -1 <= box["y"] <= 769 - box["height"]
        assert item.get_attribute("aria-pressed") == "true"
        assert tab.locator("#tip").inner_text().startswith("shunt Bank")
        marked = tab.evaluate("map.data.find(({ name }) => name === 'marked')")
        assert (*marked["x"], *marked["y"]) == PLACES["Church"]

        step_to(tab, "2040", 2)
        last_column = tab.get_by_text("in 2040 winter evening 5", exact=True)
        assert not last_column.is_visible()
        tab.evaluate("dispatchEvent(new Event('beforeprint'))")
        tab.emulate_media(media="print")
        assert last_column.is_visible()
        assert tab.evaluate(RIGHTMOST) <= A4_TEXT_WIDTH + 1
        headings = set(tab.locator("h2:visible").all_inner_texts())
        assert {"The grid in 2040", "The most loaded branches in 2040"} < headings
        tab.emulate_media(media="screen")
        tab.evaluate("dispatchEvent(new Event('afterprint'))")
        assert not last_column.is_visible()


def test_dispatch_with_the_gap_beside_the_investment(browser, tmp_path):
    n = chain("pypsa")
    n.generators.loc["grid", "marginal_cost"] = 80
    plan = n.upgrade.optimize(dispatch="free")
    costs = pd.Series({"investment": 16, "losses": 0, "operation": plan.objective - 16})
    proven = {"bound": plan.objective - 4, "gap": 4 / plan.objective}
    plan = replace(plan, **proven, costs=costs, currency=MARKUP)
    with opened(browser, report_of(plan, tmp_path)) as tab:
        ending = f"4 {MARKUP} could be saved. That is 25.0% of the investment of 16 {MARKUP}."
        assert tab.locator(".proof").inner_text().endswith(ending)
        assert figures_of(tab)["Cost with operation"] == f"{plan.objective:,.2f} {MARKUP}"
        dispatch = tab.locator("details").filter(has=tab.get_by_text("Dispatch", exact=True))
        assert f"{plan.dispatch['Generator', 'p_set'].grid.item():.2f}" in dispatch.inner_text()
        assert f"cost 16 {MARKUP}" in hover(tab, [1, -0.5])


def test_unknown_with_its_broken_limits_in_their_units(browser, tmp_path):
    plan = chain("pypsa", (28.0, 6.0), r=1.5, band=(0.97, 1.1)).upgrade.optimize()
    with opened(browser, report_of(replace(plan, status="unknown", bound=16.0), tmp_path)) as tab:
        assert tab.locator(".status").inner_text().startswith("Unknown: no sound plan was found")
        assert tab.locator(".proof").inner_text() == "If there is a plan, its cost is at least 16."
        assert not {"Cost", "Gap in the cost"} & figures_of(tab).keys()
        rows = [row.split("\t") for row in tab.locator(".first tr").all_inner_texts()]
        allowed = {row[1]: row[-1] for row in rows}
        assert (allowed["loading"], allowed["voltage"]) == ("100%", "0.97 p.u.")
        assert "closest plan" in hover(tab, [1, -0.5])
