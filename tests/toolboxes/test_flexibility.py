"""Curtailment, batteries and options of dispatched units, against linear programs by hand.

The plant's end of the line carries most, so its rating is a limit on MW, and the two must agree.
"""

import copy
import itertools
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from grids import pandapower, pandapower_chain, pypsa_chain, soaked, table
from judges import TOLERANCE, excess
from scipy.optimize import linprog

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.search import strategy

SUN, HOURS = np.array([2.0, 12.0, 11.0, 4.0]), np.array([4.0, 1.0, 2.0, 3.0])


def park(toolbox, sun=SUN, hours=HOURS):
    """A firm plant and an idle battery behind 10 MVA; with the arguments that plan it."""
    scope = {"dispatch": "free", "flow_limit": "apparent"}
    if toolbox == "pypsa":
        n = pypsa_chain((0.0,))
        n.set_snapshots(range(len(sun)))
        n.snapshot_weightings.loc[:, :] = hours[:, None]
        n.generators["p_min_pu"] = -1.0
        n.add("Generator", "pv", bus="b1", p_nom=20, p_max_pu=sun / 20, max_curtailed_share=0.0)
        n.add("StorageUnit", "battery", bus="b1", p_nom=0, cyclic_state_of_charge=True)
        return n, scope
    net = pandapower_chain((0.0,))
    pandapower().create_sgen(net, 1, 0.0)
    pandapower().create_storage(net, 1, 0.0, 0.0, in_service=False)
    snapshots = {("sgen", "p_mw"): pd.DataFrame({0: sun})}
    return net, scope | {
        "snapshots": snapshots,
        "snapshot_weightings": hours,
        "chronological": True,
    }


def offers(toolbox, costs):
    """A second circuit, two contracts and two batteries. A curtailed MWh costs 1."""
    if toolbox == "pypsa":
        rows = [("Line", "l1", {"num_parallel": 2})]
        rows += [("Generator", "pv", {"max_curtailed_share": s}) for s in (0.03, 0.1)]
        rows += [("StorageUnit", "battery", {"p_nom": 2, "max_hours": e / 2}) for e in (3, 5)]
    else:
        rows = [("line", 0, {"parallel": 2})]
        free = {"controllable": True, "curtailment_cost": 1.0}
        rows += [("sgen", 0, free | {"max_curtailed_share": s}) for s in (0.03, 0.1)]
        battery = {"in_service": True, "controllable": True, "min_p_mw": -2, "max_p_mw": 2}
        rows += [("storage", 0, battery | {"max_e_mwh": e}) for e in (3, 5)]
    return table(*((c, name, cost, own) for (c, name, own), cost in zip(rows, costs, strict=True)))


def least_curtailed(rating, share, mwh, sun=SUN, hours=HOURS):
    """The columns are curtailment, charging and charge."""
    one, none = np.eye(len(sun)), np.zeros((len(sun),) * 2)
    cost = np.r_[hours, 0 * hours, 0 * hours]
    result = linprog(
        cost,
        np.vstack([np.hstack([-one, -one, none]), cost]),
        np.r_[rating - sun, share * sun @ hours],
        np.hstack([none, -np.diag(hours), one - np.roll(one, 1, axis=0)]),
        0 * sun,
        [*((0, mw) for mw in sun), *[(-2, 2)] * len(sun), *[(0, mwh)] * len(sun)],
    )
    return result.fun if result.success else np.inf


def priced(toolbox, costs):
    """With the constant by which PyPSA's objective is lower, as it has a revenue for each MWh."""
    network, scope = park(toolbox)
    network.upgrade.add_candidates(offers(toolbox, costs))
    if toolbox == "pypsa":
        network.generators.loc["pv", "marginal_cost"] = -1.0
    return network, scope, SUN @ HOURS * (toolbox == "pypsa")


def assert_replays(network, plan, scope):
    network = copy.deepcopy(network)
    network.upgrade.apply(plan)
    snapshots = scope["snapshots"] | plan.dispatch if "snapshots" in scope else None
    assert excess(network, snapshots, flow_limit="apparent") <= TOLERANCE


@pytest.mark.parametrize(
    ("costs", "seam"),
    [
        ((20, 1, 9, 2, 7), nullcontext),  # the small contract with the small battery
        *soaked(
            ((20, 1, 9, 2, 7), strategy.bounds_only),
            ((20, 1, 2, 6, 7), nullcontext),
            ((20, 5, 9, 6, 7), nullcontext),
            ((3, 1, 9, 2, 7), nullcontext),
        ),
    ],
)
def test_copper_contracts_and_batteries_equal_enumeration(toolbox, costs, seam):
    network, scope, constant = priced(toolbox, costs)
    states = {None: 10, 0: 20}, {None: 0, 1: 0.03, 2: 0.1}, {None: 0, 3: 3, 4: 5}
    totals = {}
    for picks in itertools.product(*states):
        built = tuple(pick for pick in picks if pick is not None)
        operation = least_curtailed(*(own[pick] for own, pick in zip(states, picks, strict=True)))
        totals[built] = sum(costs[at] for at in built) + operation
    best = min(totals, key=totals.get)
    with seam():
        plan = network.upgrade.optimize(**scope, mip_gap=1e-3, time_limit=100)
    assert (plan.status, tuple(plan.upgrades.index)) == ("optimal", best)
    assert plan.objective + constant == pytest.approx(totals[best], abs=2e-3)
    assert plan.bound + constant <= totals[best] + 1e-3
    assert_replays(network, plan, scope)


@pytest.mark.parametrize("toolbox", ["pandapower", *soaked("pypsa")])
def test_each_period_has_its_own_cap_and_contract(toolbox):
    """Over both periods together, the smaller contract would do."""
    sun, hours = np.array([9.0, 9.0, 8.0, 11.0]), np.ones(4)
    network, scope = park(toolbox, sun, hours)
    network.upgrade.add_candidates(offers(toolbox, (20, 1, 9, 0, 0))[:3])
    periods = {2030: [0, 1], 2031: [2, 3]}
    if toolbox == "pandapower":
        [(key, frame)] = scope.pop("snapshots").items()
        periods = {year: {key: frame.loc[rows]} for year, rows in periods.items()}
        scope["snapshot_weightings"] = None
    plan = network.upgrade.optimize(**scope, periods=periods, discount_rate=0.25, mip_gap=1e-3)
    assert (plan.status, plan.upgrades.period.to_dict()) == ("optimal", {2: 2031})
    assert plan.objective == pytest.approx(0.8 * (9 + (toolbox == "pandapower")), abs=1e-3)


def test_cap_on_an_extendable_generator():
    """It may lose a tenth, so it grows until its peak above the line's 10 MW is that much."""
    n, scope = park("pypsa", np.array([5.0, 20.0]), np.ones(2))
    columns = ["p_nom_extendable", "p_nom_max", "capital_cost", "max_curtailed_share"]
    n.generators.loc["pv", columns] = True, 100.0, -1.0, 0.1
    plan = n.upgrade.optimize(**scope, mip_gap=1e-3)
    assert plan.capacities.value.item() == pytest.approx(10 / (1 - 0.1 * 1.25), rel=1e-3)


def test_limits_of_a_slack_and_costs_of_a_new_unit(pp):
    net = pandapower_chain((0.0,))
    pp.create_load(net, 0, 8.0)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 5.0
    pp.create_sgen(net, 0, 0.0, controllable=True, min_p_mw=1, max_p_mw=4, in_service=False)
    pp.create_poly_cost(net, 0, "sgen", 0.0, cp0_eur=2, cp2_eur_per_mw2=1)
    for price, built, objective in ((11, 0, 11), (13, 1, 1 + 2 + 3**2)):
        rows = ("ext_grid", 0, price, {"max_p_mw": 9}), ("sgen", 0, 1, {"in_service": True})
        net.upgrade.add_candidates(table(*rows), replace=True)
        plan = net.upgrade.optimize(dispatch="free", mip_gap=1e-3)
        assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", [built])
        assert plan.objective == pytest.approx(objective, abs=1e-3)
        assert (("sgen", "p_mw") in plan.dispatch) == bool(built)


@pytest.mark.once
def test_the_catalogue_offers_contracts_and_batteries(toolbox):
    network, scope = park(toolbox)
    if toolbox == "pypsa":
        network.remove("StorageUnit", "battery")
    else:
        network.storage = network.storage[:0]
    prices = {"flexible": {0.03: 1, 0.1: 9}, "storage": {(2, 3): 2, (2, 5): 7}}
    with pytest.raises(UpgradeError, match=r"add_idle_elements\(storage=buses\)"):
        network.upgrade.catalogue(**prices)
    for _ in range(2):
        network.upgrade.add_idle_elements(storage=["b1" if toolbox == "pypsa" else 1])
    network.upgrade.add_candidates(network.upgrade.catalogue(**prices))
    plan = network.upgrade.optimize(**scope, mip_gap=1e-3)
    assert len(network.upgrade.candidates) == 4
    assert least_curtailed(10, 0.03, 3) < np.inf == least_curtailed(10, 0.03, 0)
    assert plan.upgrades.option.tolist() == ["flexible connection, 3%", "2 MW, 3 MWh battery"]
    assert_replays(network, plan, scope)
    for bad, cause in (({"flexible": {3: 1}}, "share .* not 3"), ({"storage": {2: 1}}, "MWh.* 2")):
        with pytest.raises(UpgradeError, match=cause):
            network.upgrade.catalogue(**bad)


def test_a_heat_pump_is_curtailed_only_with_its_contract(pp):
    net = pandapower_chain((0.0,), r=0.1, x=0.1)
    net.load["curtailment_cost"] = 2.0
    net.upgrade.add_candidates(net.upgrade.catalogue(flexible={0.01: 1, 0.1: 3}))
    snapshots = {("load", "p_mw"): pd.DataFrame([11.0, 5.0])}
    plan = net.upgrade.optimize(snapshots, dispatch="free", mip_gap=1e-3)
    served = 10 - 10**2 * 0.1 / 20**2
    assert plan.objective == pytest.approx(3 + 2 * (11 - served), abs=1e-3)
    np.testing.assert_allclose(plan.dispatch["load", "p_mw"][0], [served, 5], atol=1e-3)


@pytest.mark.parametrize("share", [-0.1, 3, "some"])
def test_bad_shares(toolbox, share):
    network, scope = park(toolbox)
    rows = offers(toolbox, [1] * 5)[1:2].assign(max_curtailed_share=share)
    with pytest.raises(UpgradeError, match="row 1: max_curtailed_share must be"):
        network.upgrade.add_candidates(rows)
    units = network.generators if toolbox == "pypsa" else network.sgen
    units["max_curtailed_share"], units["controllable"] = share, True
    with pytest.raises(UpgradeError, match=f"(pv|sgen 0): max_curtailed_share .* not {share!r}"):
        network.upgrade.optimize(**scope)


def test_a_chronological_battery_needs_its_size(pp):
    net, scope = park("pandapower")
    net.storage[["in_service", "controllable", "max_e_mwh"]] = True, True, np.nan
    with pytest.raises(UpgradeError, match="storage 0: chronological=True needs a max_e_mwh"):
        net.upgrade.optimize(**scope)


@pytest.mark.parametrize(
    ("start", "mw", "said"),
    [
        (0.0, [2, 2], "give 4 MWh more than it holds"),
        (0.0, [-2, 2], None),
        (3.0, [-2, 2], "take 2 MWh more than it has room for"),
        (None, [2, 1], None),
        (None, [2, 2], "1 MWh more"),
    ],
)
def test_set_points_beyond_a_batterys_energy_are_named(toolbox, start, mw, said, caplog):
    if toolbox == "pypsa":
        network, snapshots = pypsa_chain((1.0,)), None
        network.set_snapshots(range(2))
        charge = {"cyclic_state_of_charge": start is None, "state_of_charge_initial": start or 0}
        network.add("StorageUnit", "b", bus="b1", p_nom=2, max_hours=1.5, p_set=mw, **charge)
    else:
        network, percent = pandapower_chain((1.0,)), np.nan if start is None else start / 0.03
        pandapower().create_storage(network, 1, 0.0, 3.0, soc_percent=percent)
        snapshots = {("storage", "p_mw"): -pd.DataFrame({0: mw})}
    network.upgrade.check(snapshots)
    assert said in caplog.text if said else "exceed its energy" not in caplog.text


def test_an_offered_battery_is_checked_too(pp, caplog):
    net = pandapower_chain((1.0,))
    pp.create_storage(net, 1, -2.0, 3.0, soc_percent=0, in_service=False)
    net.upgrade.add_candidates(table(("storage", 0, 1, {"in_service": True}), index=["on"]))
    net.upgrade.optimize()
    assert "storage 0 with 'on' would give 2 MWh more than it holds." in caplog.text
