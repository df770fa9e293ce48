"""What `optimize` promises on both toolboxes."""

import copy
import os
import signal

import numpy as np
import pandas as pd
import pytest
from grids import chain, random_study
from judges import assert_holds, excess, is_pypsa

from pypsa_upgrade import UpgradeError

METHODS = ["auto", "miqcqp"]


def line(network, number):
    return ("Line", f"l{number}") if is_pypsa(network) else ("line", number - 1)


def tables(network):
    if not is_pypsa(network):
        return {key: value for key, value in network.items() if isinstance(value, pd.DataFrame)}
    static = {c.name: c.static for c in network.components}
    return static | {
        (c.name, key): frame for c in network.components for key, frame in c.dynamic.items()
    }


@pytest.mark.parametrize("dispatch", ["fixed", "free"])
@pytest.mark.parametrize("method", METHODS)
def test_optimize_changes_no_network_data(toolbox, method, dispatch):
    network = chain(toolbox)
    before = tables(copy.deepcopy(network))
    plan = network.upgrade.optimize(method=method, dispatch=dispatch)
    assert plan.upgrades.index.tolist() == ["l1 x2"]
    assert tables(network).keys() == before.keys()
    for key, table in tables(network).items():
        pd.testing.assert_frame_equal(table, before[key])
    assert network.model["Upgrade-build"].solution.to_pandas().round().tolist() == [1, 0, 0, 0]
    assert copy.deepcopy(network).upgrade.candidates.shape == (4, 5)


def test_grid_that_holds_needs_no_candidates(toolbox):
    network = chain(toolbox, (1.0, 1.0))
    network.upgrade.add_candidates(network.upgrade.candidates[:0], replace=True)
    plan = network.upgrade.optimize()
    assert (plan.status, plan.cost, plan.bound, plan.gap) == ("optimal", 0, 0, 0)
    assert_holds(network, plan)


@pytest.mark.parametrize("method", METHODS)
def test_grid_whose_power_flow_diverges_is_still_planned(toolbox, method):
    network = chain(toolbox, (9.0,), r=9.5, x=9.5, band=(0.9, 1.1))
    assert excess(network) == np.inf
    assert network.upgrade.check().limit.tolist() == ["convergence"]
    plan = network.upgrade.optimize(method=method)
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", ["l1 x3"])
    assert_holds(network, plan)


@pytest.mark.parametrize("dispatch", ["fixed", "free"])
@pytest.mark.parametrize("method", METHODS)
def test_infeasible_study_names_what_stays_broken_and_what_comes_closest(toolbox, method, dispatch):
    network = chain(toolbox, (28.0, 6.0), r=0.5, x=0.5)
    plan = network.upgrade.optimize(method=method, dispatch=dispatch)
    assert (plan.status, plan.bound, plan.upgrades.empty) == ("infeasible", np.inf, True)
    assert "l1 x3" in plan.closest.index
    assert plan.violations[["component", "name", "limit"]].to_numpy().tolist() == [
        [*line(network, 1), "loading"]
    ]
    assert "Limits that stay broken" in repr(plan)
    with pytest.raises(UpgradeError, match="nothing to apply"):
        network.upgrade.apply(plan)


def test_each_upgrade_has_the_reason_that_a_power_flow_gives(toolbox):
    network = chain(toolbox, (1.0, 11.0), r=0.5, x=0.5)
    plan = network.upgrade.optimize()
    assert plan.reasons.index.tolist() == ["l1 x2", "l2 x2"]
    for number, (label, reason) in enumerate(plan.reasons.iterrows(), 1):
        assert (reason.component, reason["name"], reason.limit) == (
            *line(network, number),
            "loading",
        )
        others = copy.deepcopy(network)
        others.upgrade.add_candidates(plan.upgrades.drop(label), replace=True)
        assert reason.excess == pytest.approx(
            others.upgrade.optimize().violations.excess.max(), abs=1e-6
        )
        assert f"{reason.value:.1f}%" in reason.reason


@pytest.mark.parametrize("method", METHODS)
def test_outage_takes_out_one_circuit(toolbox, method):
    network = chain(toolbox, (5.5, 5.5), r=0.5, x=0.5)
    strict = network.upgrade.optimize(outages="n-1", method=method)
    assert strict.upgrades.index.tolist() == ["l1 x3", "l2 x2"]
    assert strict.reasons.outage.tolist()[1] == "{} {}".format(*line(network, 2))
    assert_holds(network, strict, outages=[line(network, 1), line(network, 2)])
    lenient = network.upgrade.optimize(outages="n-1", outage_loading_percent=120, method=method)
    assert lenient.upgrades.index.tolist() == ["l1 x2", "l2 x2"]


@pytest.mark.parametrize("dispatch", ["fixed", "free"])
@pytest.mark.parametrize("method", METHODS)
def test_outage_that_cuts_off_load_is_named(toolbox, method, dispatch):
    network = chain(toolbox, (1.0, 1.0))
    network.upgrade.add_candidates(network.upgrade.candidates[:2], replace=True)
    outage = "{} {}".format(*line(network, 2))
    assert outage in network.upgrade.check(outages="n-1").outage.tolist()
    plan = network.upgrade.optimize(outages="n-1", method=method, dispatch=dispatch)
    assert plan.status == "infeasible"
    assert plan.violations[["limit", "outage"]].to_numpy().tolist() == [["supply", outage]]


def test_without_time_nothing_is_claimed(toolbox):
    plan = chain(toolbox).upgrade.optimize(time_limit=0)
    assert plan.status in ("unknown", "feasible")
    assert plan.bound <= 10


def test_ctrl_c_returns_a_plan_instead_of_raising():
    network, before = chain("pypsa"), signal.default_int_handler
    signal.signal(signal.SIGINT, before)  # a background job starts with it ignored
    plan = network.upgrade.optimize(
        extra_functionality=lambda *_: os.kill(os.getpid(), signal.SIGINT)
    )
    assert plan.status == "feasible"
    assert_holds(network, plan)
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.once
def test_ties_are_broken_the_same_way_each_time():
    n, candidates, _ = random_study("pypsa", 1, meshed=True, sites=5, stress=1.15)
    n.upgrade.add_candidates(candidates.assign(cost=1.0))
    plans = [n.upgrade.optimize().upgrades.index.tolist() for _ in range(3)]
    assert plans[0] == plans[1] == plans[2] != []


def test_plan_prints_in_a_terminal_and_a_notebook(toolbox):
    network = chain(toolbox)
    network.upgrade.add_candidates(
        network.upgrade.candidates.assign(option="<b>twin"), replace=True
    )
    plan = network.upgrade.optimize()
    assert repr(plan).startswith("Optimal plan: 1 upgrade, cost 10, bound 10, gap 0.00%")
    assert "&lt;b&gt;twin" in plan._repr_html_()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "fast"}, "method must be 'auto' or 'miqcqp'"),
        ({"dispatch": "any"}, "dispatch must be"),
        ({"flow_limit": "mva"}, "flow_limit must be"),
        ({"time_limit": -1}, "time_limit"),
        ({"mip_gap": np.nan}, "mip_gap"),
        ({"solver_name": "cplex"}, "highs, scip, gurobi"),
        ({"solver_options": {"speed": 11}}, "HiGHS does not accept speed"),
        ({"method": "miqcqp", "solver_name": "highs"}, "no quadratic rows"),
        ({"outages": "n-2"}, "outages must be"),
        ({"outages": [("Line", "l9")]}, "no branch Line l9"),
        ({"outages": "n-1", "outage_loading_percent": 1.2}, "in percent"),
        ({"snapshots": ["never"]}, "'never' is not in n.snapshots"),
    ],
)
def test_bad_arguments(options, cause):
    n = chain("pypsa")
    with pytest.raises(UpgradeError, match=cause):
        n.upgrade.optimize(**options)
    assert n._model is None
