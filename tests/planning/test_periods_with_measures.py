"""Periods with each other kind of measure, against enumeration over build years."""

import copy
from contextlib import nullcontext

import controlled_grids
import pandas as pd
import pytest
import rings
import switched_rings
from grids import Study, add_line, pandapower_chain, soaked, table
from judges import TOLERANCE, excess, written
from schedules import assert_schedule, best_schedule, grown

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.search.strategy import bounds_only
from pypsa_upgrade.toolboxes import toolbox_for

RATE = 0.04


def assert_as_enumerated(network, candidates, periods, holds, **arguments):
    """With the heuristics and without. Returns the plan."""
    sites = candidates.groupby(["component", "name"]).groups.values()
    schedule = best_schedule(sites, candidates.cost, list(periods), RATE, holds)
    network = copy.deepcopy(network)
    network.upgrade.add_candidates(candidates)
    for strategy in (bounds_only, nullcontext):
        with strategy():
            plan = network.upgrade.optimize(periods=periods, discount_rate=RATE, **arguments)
        assert_schedule(plan, schedule, candidates.cost, list(periods), RATE)
    return plan


MORE = [(kind.__name__, seed) for kind in controlled_grids.KINDS for seed in (2, 3)]


@pytest.mark.parametrize(("kind", "seed"), [("discrete", 1), *soaked(*MORE)])
def test_controllers(pp, kind, seed):
    net, candidates, snapshots = controlled_grids.random_study(
        getattr(controlled_grids, kind), seed
    )
    periods = grown(snapshots, {2030: 0.8, 2040: 1})

    def holds(year, labels):
        return controlled_grids.holds(written(net, candidates.loc[list(labels)]), periods[year])

    assert_as_enumerated(net, candidates, periods, holds, run_control=True)


def test_a_controller_and_a_capacitor_come_when_they_are_needed(pp):
    net = pandapower_chain((0.0, 0.0), band=(0.95, 1.03))
    pp.create_sgen(net, 2, 0, sn_mva=5)
    pp.create_shunt(net, 2, -1.5, in_service=False)
    model = controlled_grids.models().QModelQVCurve(controlled_grids.Q_OF_V)
    pp.control.DERController(net, 0, q_model=model, in_service=False)
    candidates = table(
        ("controller", 0, 2, {"in_service": True}),
        ("shunt", 0, 3, {"in_service": True}),
        ("line", 0, 20, {"parallel": 2}),
    )
    periods = {
        year: {
            ("load", "p_mw"): pd.DataFrame({1: [load, 0.0]}),
            ("sgen", "p_mw"): pd.DataFrame({0: [0.0, sun]}),
        }
        for year, load, sun in [(2030, 3.0, 1.0), (2035, 3.0, 3.5), (2040, 6.0, 2.0)]
    }

    def holds(year, labels):
        return controlled_grids.holds(written(net, candidates.loc[list(labels)]), periods[year])

    plan = assert_as_enumerated(net, candidates, periods, holds, run_control=True)
    assert plan.upgrades.period.to_dict() == {0: 2035, 1: 2040}
    assert plan.controls["sgen", "q_mvar"].index.equals(plan.voltages_after.index)
    net.upgrade.add_candidates(candidates)
    for year, snapshots in periods.items():
        net.upgrade.apply(plan, period=year)
        assert (net.controller.in_service[0], net.shunt.in_service[0]) == (year > 2030, year > 2035)
        assert controlled_grids.holds(net, snapshots)


def test_new_branches(pp):
    net = pandapower_chain((0.0, 0.0), r=0.5, x=0.5)
    data = {"length_km": 1, "r_ohm_per_km": 0.5, "x_ohm_per_km": 0.5, "c_nf_per_km": 0}
    data["max_i_ka"] = net.line.max_i_ka[0]
    candidates = table(
        ("line", "twin", 7, {"from_bus": 0, "to_bus": 1} | data),
        ("line", "bypass", 12, {"from_bus": 0, "to_bus": 2} | data),
        ("line", 1, 14, {"parallel": 2}),
    )
    loads = {2030: [4.0, 4.0], 2035: [8.0, 4.0], 2050: [11.0, 11.0]}
    periods = {year: {("load", "p_mw"): pd.DataFrame([own])} for year, own in loads.items()}

    def holds(year, labels):
        built = written(net, candidates.loc[[at for at in labels if at == 2]].dropna(axis=1))
        for at in set(labels) - {2}:
            add_line(built, 0, at + 1, 0.5, 0.5)
        return excess(built, periods[year]) <= TOLERANCE

    plan = assert_as_enumerated(net, candidates, periods, holds)
    assert plan.upgrades.period.to_dict() == {0: 2035, 1: 2050}
    for count, (year, snapshots) in enumerate(periods.items(), 2):
        net.upgrade.apply(plan, period=year)
        assert len(net.line) == count
        assert excess(net, snapshots) <= TOLERANCE


@pytest.mark.parametrize("seed", [4, *soaked(*range(4), *range(5, 12))])
def test_switching(pp, seed):
    study = switched_rings.random_rings("pandapower", seed, ties=1, switches=2)
    periods = grown(study.snapshots, {2030: 0.95, 2040: 1.15})

    def holds(year, labels):
        return switched_rings.holds(study._replace(snapshots=periods[year]), list(labels))

    assert_as_enumerated(study.network, study.candidates, periods, holds, radial=True)


@pytest.mark.parametrize("seed", [5, *soaked(*range(5), *range(6, 12))])
def test_resupply(pp, seed):
    net, candidates, snapshots = rings.random_rings("pandapower", seed, sites=2)
    periods = grown(snapshots, {2030: 0.7, 2040: 0.9})
    criterion = {"outages": "n-1", "resupply": True, "outage_voltage_band": (0.93, 1.06)}
    criterion["outage_snapshots"] = ["east"] if seed % 2 else None
    judges = {
        y: rings.Judge(Study(net, candidates, own), **criterion) for y, own in periods.items()
    }

    def holds(year, labels):
        return judges[year].holds(written(net, candidates.loc[list(labels)]))

    plan = assert_as_enumerated(net, candidates, periods, holds, **criterion)
    assert not plan.holds or set(plan.restoration.period) == set(periods)


def test_outages_may_count_in_one_period_only(pp):
    net = pandapower_chain((4.0,))
    net.upgrade.add_candidates(table(("line", 0, 5, {"parallel": 2})))
    arguments = {"periods": {2030: None, 2040: None}, "outages": "n-1"}
    for given, year in [(None, 2030), ([0], 2030), ((2040, 0), 2040), ([(2040, 0)], 2040)]:
        plan = net.upgrade.optimize(**arguments, outage_snapshots=given)
        assert plan.upgrades.period.item() == year
    with pytest.raises(UpgradeError, match=r"\(2050, 0\) is not among"):
        net.upgrade.check(**arguments, outage_snapshots=[(2050, 0)])


def test_parallel_branches_with_many_options_stay_one_corridor(pp):
    net = pandapower_chain((0.0,), r=0.5, x=0.5)
    add_line(net, 0, 1, 0.5, 0.5)
    rows = [("line", at, 4 + 3 * k + at / 2, {"parallel": k}) for at in (0, 1) for k in range(2, 6)]
    loads = {2030: 15.0, 2035: 25.0, 2040: 65.0}
    periods = {year: {("load", "p_mw"): pd.DataFrame([[mw]])} for year, mw in loads.items()}
    candidates = table(*rows)

    def holds(year, labels):
        return excess(written(net, candidates.loc[list(labels)]), periods[year]) <= TOLERANCE

    assert len(assert_as_enumerated(net, candidates, periods, holds).upgrades) == 2
    net.upgrade.add_candidates(candidates)
    problem = Planning(toolbox_for(net), Scope(periods=periods)).problem()
    master = Relaxation(problem, Clock())
    master.include(problem.study.cases())
    assert [len(part.corridors.size) for part in master.parts.values()] == [25] * 3
