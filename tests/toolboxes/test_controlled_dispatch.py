"""Controllers that run beside a free dispatch, against a search of set points in `runpp`."""

import copy
from contextlib import nullcontext

import pandas as pd
import pytest

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.search.strategy import bounds_only

HOURS, PRICE = {"evening": 1000.0, "noon": 100.0}, 2.0
CASES = {
    ("sgen", "p_mw"): pd.DataFrame([0.0, 0.13], list(HOURS)),
    ("load", "p_mw"): pd.DataFrame([0.04, 0.0], list(HOURS)),
    ("ext_grid", "vm_pu"): pd.DataFrame([0.99, 1.04], list(HOURS)),
}
GIVEN = {"dispatch": "free", "run_control": True, "snapshot_weightings": HOURS, "mip_gap": 0.01}


def village(pp):
    """At noon the plant lifts its voltage too far. Both controllers are out of service."""
    from pandapower.control.controller import DERController as der

    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4], min_vm_pu=0.93, max_vm_pu=1.06)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", tap_pos=0)
    pp.create_line(net, 1, 2, 0.45, "NAYY 4x150 SE")
    pp.create_load(net, 2, 0.0)
    limits = {"controllable": True, "min_p_mw": 0.0, "curtailment_cost": PRICE}
    pp.create_sgen(net, 2, 0.0, sn_mva=0.15, **limits)
    pp.control.DiscreteTapControl(net, 0, 0.985, 1.015, in_service=False)
    curve = der.QModelQVCurve(der.QVCurve([0.93, 0.97, 1.03, 1.07], [0.4, 0, 0, -0.4]))
    pp.control.DERController(net, [0], q_model=curve, in_service=False)
    return net


def solved(pp, net, snapshot, series):
    net = copy.deepcopy(net)
    for (element, column), frame in series.items():
        net[element].loc[frame.columns, column] = frame.loc[snapshot].to_numpy()
    pp.runpp(net, run_control=True, numba=False, max_iter=60)
    return net


def holds(net):
    vm = net.res_bus.vm_pu
    return vm.between(0.93 - 2e-6, 1.06 + 2e-6).all() and net.res_line.loading_percent.max() < 100


def curtailment(pp, net):
    """The least that makes noon hold, by bisection."""
    low, high = 0.0, 0.13
    for _ in range(11):
        trial = {("sgen", "p_mw"): pd.DataFrame([(low + high) / 2], ["noon"])}
        is_sound = holds(solved(pp, net, "noon", CASES | trial))
        low, high = ((low + high) / 2, high) if is_sound else (low, (low + high) / 2)
    return 0.13 - (low + high) / 2


@pytest.mark.parametrize(
    ("controller", "strategy"),
    [(0, nullcontext), (1, bounds_only), pytest.param(0, bounds_only, marks=pytest.mark.soak)],
    ids=["tap", "inverter", "tap without heuristics"],
)
def test_a_controller_and_curtailment_share_the_work(pp, controller, strategy):
    net = village(pp)
    offer = {"component": "controller", "name": controller, "cost": 1.0, "in_service": True}
    net.upgrade.add_candidates(pd.DataFrame([offer]))
    with strategy():
        plan = net.upgrade.optimize(CASES, **GIVEN, time_limit=60)
    net.upgrade.apply(plan)
    assert net.controller.in_service[controller]
    least = 1 + PRICE * HOURS["noon"] * curtailment(pp, net)
    assert plan.objective == pytest.approx(least, abs=0.01)
    assert 1 < plan.bound <= least + 0.01
    for snapshot in HOURS:
        replayed = solved(pp, net, snapshot, CASES | plan.dispatch)
        assert holds(replayed)
        planned = plan.voltages_after.loc[snapshot].to_numpy()
        assert replayed.res_bus.vm_pu.to_numpy() == pytest.approx(planned, abs=1e-5)


def test_a_running_tap_is_followed_through_an_outage(pp):
    net = village(pp)
    net.controller.loc[0, "in_service"], net.line["parallel"] = True, 2
    plan = net.upgrade.optimize(CASES, **GIVEN, outages=[("line", 0)], time_limit=60)
    net.line["parallel"] = 1
    assert plan.objective == pytest.approx(PRICE * HOURS["noon"] * curtailment(pp, net), abs=0.01)
    assert holds(solved(pp, net, "noon", CASES | plan.dispatch))


@pytest.mark.parametrize(
    ("changes", "given", "cause"),
    [
        ({"min_q_mvar": -0.1}, {}, "controller 1 sets the Mvar of sgen 0, which the dispatch"),
        ({"scaling": 0.5}, {}, "controller 1 controls sgen 0, whose scaling"),
        ({}, {"outages": "n-1", "corrective": True}, "corrective=True"),
    ],
)
def test_what_no_equation_describes_is_refused(pp, changes, given, cause):
    net = village(pp)
    net.controller.loc[1, "in_service"] = True
    net.sgen = net.sgen.assign(**changes)
    with pytest.raises(UpgradeError, match=cause):
        net.upgrade.optimize(CASES, **GIVEN | given)
