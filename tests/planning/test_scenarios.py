"""Several forecasts, against enumeration of each one's schedules in the toolboxes' power flows."""

import copy
import json
from contextlib import nullcontext
from itertools import product

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import chain
from judges import TOLERANCE, excess, is_pypsa

from pypsa_upgrade import Plan, UpgradeError, cli, plan_many
from pypsa_upgrade.files.networks import read_network, write_network
from pypsa_upgrade.search.strategy import bounds_only

LOADS = {  # in MW at the two buses
    "low": {2030: (4.0, 4.0), 2035: (6.0, 6.0), 2040: (6.0, 6.0)},
    "high": {2030: (4.0, 4.0), 2035: (6.0, 6.0), 2040: (11.0, 12.0)},
}
SHARES, RATE, LINES = {"low": 0.7, "high": 0.3}, 0.05, {"r": 0.5, "x": 0.5}
COST = {"l1 x2": 10, "l1 x3": 16, "l2 x2": 11, "l2 x3": 17}


def posed(toolbox):
    network = chain(toolbox, **LINES)
    cases = {f"{name} {year}": mw for name, own in LOADS.items() for year, mw in own.items()}
    load = pd.DataFrame(cases).T
    if is_pypsa(network):
        network.set_snapshots(load.index)
        network.loads_t.p_set = load.set_axis(["d1", "d2"], axis=1)

    def case(label):
        return [label] if is_pypsa(network) else {("load", "p_mw"): load.loc[[label]]}

    return network, {name: {y: case(f"{name} {y}") for y in own} for name, own in LOADS.items()}


def holds(loads, labels):
    n = chain("pypsa", loads, **LINES)
    for label in labels:
        n.lines.loc[label[:2], ["r", "x", "s_nom"]] *= np.float64(label[-1]) ** np.array(
            [-1, -1, 1]
        )
    return excess(n) <= TOLERANCE


@pytest.fixture(scope="module")
def sound():
    """By scenario, every schedule that holds in it."""
    choices = [[None, *product([f"l{at} x2", f"l{at} x3"], LOADS["low"])] for at in (1, 2)]
    known = {}

    def is_sound(schedule, loads):
        for year, mw in loads.items():
            key = mw, tuple(label for label, built in schedule.items() if built <= year)
            if not (known[key] if key in known else known.setdefault(key, holds(*key))):
                return False
        return True

    schedules = [dict(filter(None, picks)) for picks in product(*choices)]
    return {name: [s for s in schedules if is_sound(s, own)] for name, own in LOADS.items()}


def least_expected(sound, shared_until):
    def early(schedule):
        return {label: year for label, year in schedule.items() if year <= shared_until}

    def value(schedule):
        return sum(COST[at] / (1 + RATE) ** (year - 2030) for at, year in schedule.items())

    pairs = (own for own in product(*sound.values()) if early(own[0]) == early(own[1]))
    return min(np.dot([*SHARES.values()], [*map(value, own)]) for own in pairs)


def planned(toolbox, shared_until, **more):
    network, scenarios = posed(toolbox)
    given = {"probabilities": SHARES, "shared_until": shared_until, "discount_rate": RATE}
    given |= {"scenarios": scenarios, **more}
    return network, given, network.upgrade.optimize(**given)


@pytest.mark.once
@pytest.mark.parametrize(
    ("shared_until", "strategy"),
    [(None, nullcontext), (2035, nullcontext), (2035, bounds_only), (2030, bounds_only)],
)
def test_the_expected_present_value_is_the_least(toolbox, sound, shared_until, strategy):
    with strategy():
        _, _, plan = planned(toolbox, shared_until)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(least_expected(sound, shared_until or 2040), rel=1e-6)
    assert plan.upgrades.scenario.isna().tolist() == [
        year <= (shared_until or 2040) for year in plan.upgrades.period
    ]
    for name, schedules in sound.items():
        own = plan.upgrades[plan.upgrades.scenario.fillna(name) == name]
        assert own.period.to_dict() in schedules


def test_the_cable_that_only_one_forecast_needs_is_shared_if_it_cannot_wait(toolbox):
    network, given, plan = planned(toolbox, 2035)
    assert plan.upgrades.period.to_dict() == {"l1 x3": 2035, "l2 x2": 2040}
    assert plan.upgrades.scenario.fillna("all").tolist() == ["all", "high"]
    assert plan.cost == pytest.approx(16 + 0.3 * 11)
    assert plan.reasons.scenario["l2 x2"] == "high"
    assert plan.voltages_after.index.names == ["period", "scenario", "snapshot"]
    assert network.upgrade.evaluate(plan, **given).objective == pytest.approx(plan.objective)
    short = network.upgrade.evaluate({"l1 x2": 2035}, **given)
    assert (short.status, set(short.violations.scenario)) == ("infeasible", {"high"})
    circuits = []
    for scenario, period in ((None, None), ("high", 2035), ("high", None)):
        network.upgrade.apply(plan, scenario=scenario, period=period)
        lines = network.lines.num_parallel if toolbox == "pypsa" else network.line.parallel
        circuits.append(lines.tolist())
    assert circuits == [[3, 1], [3, 1], [3, 2]]
    with pytest.raises(UpgradeError, match="'mid' is no scenario of the plan: those are low, high"):
        network.upgrade.apply(plan, scenario="mid")


@pytest.mark.once
def test_the_reports_mark_what_every_scenario_builds(tmp_path):
    network, scenarios = posed("pypsa")
    network.buses[["x", "y"]] = [[8.40, 49.01], [8.43, 49.03], [8.44, 49.05]]
    network.upgrade.add_site_cost(1)
    forked, shared = (
        network.upgrade.optimize(scenarios=scenarios, shared_until=year, discount_rate=RATE)
        for year in (2030, 2035)
    )
    forked.save(tmp_path / "forked.plan")
    forked = Plan.load(tmp_path / "forked.plan")
    assert forked.upgrades.scenario.tolist() == ["low", "high", "high"]
    assert "l1 x2 (if low)" in repr(forked)
    assert "expected" in repr(forked).splitlines()[0]
    for plan in (forked, shared):
        plan.to_html(tmp_path / "report.html")
        plan.to_excel(tmp_path / "plan.xlsx")
        plan.to_geojson(tmp_path / "plan.geojson")
    assert "<td>every scenario</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    sheet = pd.read_excel(tmp_path / "plan.xlsx", "Upgrades")
    assert sheet["built in"].tolist() == ["every scenario", "high"]
    assert "(if low)" in forked.compare(shared).loc["upgrades", "this"].iloc[0]


@pytest.mark.once
def test_one_candidate_may_be_built_by_each_scenario_in_its_own_time(tmp_path):
    network, scenarios = posed("pypsa")
    scenarios["high"][2040] = scenarios["low"][2040]
    scenarios["low"][2035] = scenarios["low"][2030]
    plan = network.upgrade.optimize(scenarios=scenarios, shared_until=2030, discount_rate=RATE)
    assert plan.upgrades[["scenario", "period"]].to_numpy().tolist() == [
        ["low", 2040],
        ["high", 2035],
    ]
    plan.to_html(tmp_path / "report.html")
    assert "as in every scenario" in (tmp_path / "report.html").read_text(encoding="utf-8")


def stochastic():
    n = chain("pypsa", **LINES)
    n.set_scenarios({"low": 0.6, "high": 0.4})
    n.loads.loc[[("high", "d1"), ("high", "d2")], "p_set"] = [11.0, 12.0]
    return n


def test_a_stochastic_network_brings_its_own(tmp_path):
    n = stochastic()
    assert set(n.upgrade.check().scenario) == {"low", "high"}
    n.upgrade.add_candidates(n.upgrade.candidates, replace=True)
    n.export_to_netcdf(tmp_path / "grid.nc")
    n = pypsa.Network(tmp_path / "grid.nc")
    plan = n.upgrade.optimize(loss_price=1)
    lost = plan.losses_after.droplevel("snapshot")
    assert plan.objective == pytest.approx(16 + 11 + 0.6 * lost["low"] + 0.4 * lost["high"])
    assert n.upgrade.hosting_capacity("b2", "load", upgrades=plan).scenario.item() == "high"
    plan.to_html(tmp_path / "report.html")
    n.upgrade.apply(plan)
    for name, loads in (("low", [6, 6]), ("high", [11, 12])):
        own = n.get_scenario(name)
        assert (own.lines.num_parallel.tolist(), own.loads.p_set.tolist()) == ([3, 2], loads)
        assert excess(own) <= TOLERANCE


@pytest.mark.once
def test_a_fleet_tells_stochastic_networks_apart_by_their_probabilities(tmp_path):
    first, second = stochastic(), stochastic()
    second.scenario_weightings["weight"] = [0.1, 0.9]
    objectives = [
        plan_many({"grid": n}, results=tmp_path, workers=1, loss_price=1).objective.item()
        for n in (first, second)
    ]
    assert objectives[0] < objectives[1]


def test_a_stochastic_network_with_two_grids_is_refused():
    n = stochastic()
    n.lines.loc[("high", "l2"), "r"] = 3.0
    with pytest.raises(UpgradeError, match="of Line l2 differs between low and high"):
        n.upgrade.optimize()


@pytest.mark.once
def test_the_command_line_reads_scenarios_from_the_load_cases(toolbox, tmp_path, capsys):
    grid = tmp_path / ("grid.nc" if toolbox == "pypsa" else "grid.json")
    write_network(chain(toolbox, **LINES), grid)
    load, column, names = (
        ("Load", "p_set", ["d1", "d2"]) if toolbox == "pypsa" else ("load", "p_mw", [0, 1])
    )
    rows = [
        (name, year, "peak", load, at, own)
        for name, years in LOADS.items()
        for year, mw in years.items()
        for at, own in zip(names, mw, strict=True)
    ]
    headings = ["Scenario", "period", "snapshot", "component", "name", column]
    pd.DataFrame(rows, columns=headings).to_csv(tmp_path / "cases.csv", index=False)
    words = "--probabilities low=0.7 high=0.3 --shared-until 2035 --discount-rate 0.05 --json"
    files = [
        "--load-cases",
        tmp_path / "cases.csv",
        "--output",
        out := tmp_path / f"new{grid.suffix}",
    ]
    assert (
        cli.main(list(map(str, ["plan", grid, *files, *words.split(), "--scenario", "high"]))) == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert result["objective"] == pytest.approx(16 / 1.05**5 + 0.3 * 11 / 1.05**10)
    network = read_network(out)
    lines = network.lines.num_parallel if toolbox == "pypsa" else network.line.parallel
    assert lines.tolist() == [3, 2]


@pytest.mark.once
def test_rules_and_checks_hold_in_each_scenario():
    network, given, _ = planned("pypsa", 2035)
    spare = copy.deepcopy(network)
    spare.upgrade.add_budget(10, period=2040)
    plan = spare.upgrade.optimize(**given)
    assert plan.upgrades.period.to_dict() == {"l1 x3": 2035, "l2 x2": 2035}

    def no_twin(n):
        return n.lines[n.lines.num_parallel == 2][[]]

    plan = network.upgrade.optimize(**given, checks=[no_twin])
    assert (plan.status, plan.upgrades.period.to_dict()) == (
        "optimal",
        {"l1 x3": 2035, "l2 x3": 2040},
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"probabilities": {"low": 0.5, "high": 0.6}}, "add up to 1.1"),
        ({"probabilities": {"low": 1}}, "scenario 'high' has none"),
        ({"probabilities": [1.5, -0.5]}, "1.5 for 'low' is no share"),
        ({"probabilities": 0.5}, "one for each scenario"),
        ({"scenarios": None, "shared_until": 2030}, "shared_until needs scenarios"),
        ({"scenarios": {"a": {2030: None}, "b": {2035: None}}}, "b has the periods 2035, and a"),
        ({"scenarios": {"a": {2030: "never"}}}, "Scenario a, period 2030: .*never"),
        ({"scenarios": {"a": None}, "shared_until": 2030}, "have no periods"),
        ({"periods": {2030: None}}, "leave out periods"),
        ({"shared_until": "soon"}, "must be a year"),
    ],
)
def test_bad_scenarios_are_named(changes, cause):
    network, scenarios = posed("pypsa")
    with pytest.raises(UpgradeError, match=cause):
        network.upgrade.optimize(**{"scenarios": scenarios} | changes)
