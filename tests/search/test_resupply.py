"""Plans under `resupply=True` on small rings, against enumeration by the toolboxes."""

import copy
import functools

import pandas as pd
import pytest
from grids import Study, add_line, pandapower, soaked, table
from judges import assert_optimum, written
from rings import Judge, assert_equals_enumeration, random_rings
from schedules import assert_schedule, best_schedule
from switched_rings import is_legal

from pypsa_upgrade.relaxations.master import disjunction
from pypsa_upgrade.search import strategy

CRITERION = {"outages": "n-1", "resupply": True, "outage_voltage_band": (0.93, 1.06)}


def offering(study, *rows):
    return study._replace(candidates=pd.concat([study.candidates, table(*rows)], ignore_index=True))


@pytest.mark.parametrize("seed", [4, *soaked(*range(4), *range(5, 40))])
def test_pandapower_rings(seed):
    assert_equals_enumeration(random_rings("pandapower", seed), **CRITERION)


@pytest.mark.parametrize("seed", [0, *soaked(*range(1, 12))])
def test_pypsa_rings(seed):
    assert_equals_enumeration(random_rings("pypsa", seed, sites=2 if seed == 0 else 3), **CRITERION)


@pytest.mark.parametrize("seed", [6, *soaked(*range(40, 60))])
def test_cuts_with_a_big_m(seed, monkeypatch):
    """As on large grids; and in one snapshot, with the usual band and a higher loading."""
    monkeypatch.setattr(disjunction, "MOST_COPIED", 0)
    eased = {"outage_snapshots": ["east"], "outage_loading_percent": 105}
    criterion = CRITERION | {"outage_voltage_band": (0.95, 1.04)} | eased
    assert_equals_enumeration(random_rings("pandapower", seed), **criterion)


@pytest.mark.parametrize(
    ("seed", "radial"), [(0, True), *soaked(*((s, r) for s in range(1, 13) for r in (True, False)))]
)
def test_with_open_points_that_move(seed, radial):
    study = random_rings("pandapower", seed, sites=2)
    net = study.network
    rows = [("switch", at, 0.5, {"closed": True}) for at in net.switch.index[:1]]
    rows = rows or [("line", 6, 0.5, {"in_service": True})]
    for line in (1, 3):
        switch = pandapower().create_switch(net, net.line.from_bus[line], line, "l")
        rows.append(("switch", switch, 0.3 * line, {"closed": False}))
    allowed = functools.partial(is_legal, copy.deepcopy(net), radial=radial)
    assert_equals_enumeration(offering(study, *rows), allowed, radial, **CRITERION)


@pytest.mark.parametrize(
    ("toolbox", "seed"),
    [("pandapower", 9), *soaked(*((t, s) for t in ("pandapower", "pypsa") for s in range(9)))],
)
def test_with_a_new_tie(toolbox, seed):
    """The judge has the tie as an idle line, which the option marks as normally open."""
    study = random_rings(toolbox, seed, sites=2 if toolbox == "pandapower" else 1)
    twin = copy.deepcopy(study.network)
    if toolbox == "pypsa":
        site, values = ("Line", "new"), {"bus0": "b0", "bus1": "b2", "r": 0.5, "x": 0.5}
        values |= {"s_nom": 20.0, "active": False}
        twin.add(*site, **values, normally_open=False)
        idle = site
    else:
        idle = "line", add_line(twin, 0, 2, 0.5, 0.5, 20, in_service=False, normally_open=False)
        given = ["from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"]
        site, values = ("line", "new"), twin.line.loc[idle[1], [*given, "max_i_ka", "in_service"]]
    marking = offering(study._replace(network=twin), (*idle, 3.0, {"normally_open": True}))
    cost = Judge(marking, **CRITERION).cheapest()
    network, judge = study.network, Judge(study, **CRITERION)
    network.upgrade.add_candidates(
        offering(study, (*site, 3.0, {**values, "normally_open": True})).candidates
    )
    with strategy.bounds_only():
        assert_optimum(network.upgrade.optimize(study.snapshots, **CRITERION), cost)
    assert_optimum(plan := network.upgrade.optimize(study.snapshots, **CRITERION), cost)
    if plan.holds:
        assert ("new" in set(plan.upgrades["name"])) == ("new" in set(plan.restoration.close_name))
        assert "new" in set(plan.upgrades["name"]) or "new" not in set(plan.restoration["name"])
        network.upgrade.apply(plan)
        assert judge.holds(network)


def regulated(seed, modelled):
    """Behind a transformer whose tap changer may be put in service."""
    pp, study = pandapower(), random_rings("pandapower", seed, sites=2 if modelled else 1)
    net = study.network
    net.ext_grid["bus"] = upper = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    trafo = pp.create_transformer(net, upper, 0, "40 MVA 110/20 kV", tap_changer_type="Ratio")
    kind = pp.control.DiscreteTapControl
    kind = kind if modelled else type("Own", (kind,), {})
    control = kind(net, trafo, 1.015, 1.035, in_service=False)
    return offering(study, ("controller", control.index, 2.0, {"in_service": True}))


@pytest.mark.parametrize("seed", [5, *soaked(*range(5), *range(6, 12))])
def test_with_a_tap_changer(seed):
    criterion = CRITERION | {"outages": [("line", 0), ("line", 2)], "run_control": True}
    assert_equals_enumeration(regulated(seed, modelled=True), **criterion)


def test_with_a_controller_that_pandapower_runs():
    study = regulated(5, modelled=False)
    criterion = CRITERION | {"outages": [("line", 2)], "run_control": True}
    study.network.upgrade.add_candidates(study.candidates)
    plan = study.network.upgrade.optimize(study.snapshots, **criterion)
    assert_optimum(plan, Judge(study, **criterion).cheapest())
    assert plan.restoration.close_name.notna().all()


@pytest.mark.parametrize("seed", soaked(*range(7)))
def test_over_periods(seed):
    net, candidates, snapshots = random_rings("pandapower", seed, sites=3)
    periods = {
        year: {key: frame * growth for key, frame in snapshots.items()}
        for year, growth in ((2030, 0.88), (2040, 1.0))
    }
    judges = {y: Judge(Study(net, candidates, own), **CRITERION) for y, own in periods.items()}

    def holds(year, labels):
        return judges[year].holds(written(net, candidates.loc[list(labels)]))

    sites, years = candidates.groupby(["component", "name"]).groups.values(), list(periods)
    schedule = best_schedule(sites, candidates.cost, years, 0.05, holds)
    net.upgrade.add_candidates(candidates)
    plan = net.upgrade.optimize(periods=periods, discount_rate=0.05, **CRITERION)
    assert_schedule(plan, schedule, candidates.cost, years, 0.05)
    if plan.holds:
        assert plan.restoration.period.tolist() == years * (len(plan.restoration) // 2)
        assert len(plan.restoration) >= 12


def test_pandapower_runs_each_period_with_its_own_snapshots():
    net, _, snapshots = regulated(5, modelled=False)
    net.controller["in_service"] = True
    later = {key: 1.3 * frame for key, frame in snapshots.items()}
    scope = {"outages": [("line", 2)], "resupply": True, "run_control": True}
    both = net.upgrade.check(periods={2030: snapshots, 2040: later}, **scope)
    alone = net.upgrade.check(later, **scope)
    assert len(alone)
    assert both.value[both.period == 2040].tolist() == pytest.approx(alone.value.tolist())
