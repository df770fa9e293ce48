"""Studies in which pandapower itself runs the controllers."""

import numpy as np
import pytest
from controlled_grids import control, station, three_windings
from grids import table

from pypsa_upgrade import UpgradeError

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def add_idle(net):
    """A controller that does nothing, but is of no kind that is modelled."""

    class Idle(control().basic_controller.Controller):
        def is_converged(self, net):
            return True

    return Idle(net)


def feeder(pp, km, load):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.06)
    pp.create_line(net, 0, 1, km, CABLE)
    pp.create_load(net, 1, load)
    add_idle(net)
    return net


def test_flow_that_does_not_converge_rules_out_no_plan(pp):
    net = feeder(pp, km=60, load=14)
    net.upgrade.add_candidates(table(("line", 0, 1.0, {"max_i_ka": 1.0})))
    assert net.upgrade.check(run_control=True).limit.tolist() == ["convergence"]
    assert net.upgrade.optimize(run_control=True).status == "unknown"
    net.upgrade.add_candidates(table(("line", 0, 9.0, {"parallel": 4})), replace=True)
    plan = net.upgrade.optimize(run_control=True)
    assert (plan.status, plan.cost, plan.bound) == ("feasible", 9, 0)


def test_apparent_power_is_limited_at_every_winding(pp):
    net, snapshots = station(three_windings, np.random.default_rng(1))
    pp.create_transformer(net, 1, pp.create_bus(net, 20), "25 MVA 110/20 kV")
    pp.create_load(net, net.bus.index[-1], 9.0, 2.0)
    add_idle(net)
    net.line["parallel"] = 2
    snapshots = {key: frame[:1] for key, frame in snapshots.items()}
    plan = net.upgrade.optimize(snapshots, run_control=True, flow_limit="apparent")
    net.load.loc[snapshots["load", "p_mw"].columns, "p_mw"] = snapshots["load", "p_mw"].iloc[0]
    pp.runpp(net, run_control=True, trafo_loading="power", numba=False)
    flows, kv = net.res_line, net.bus.vn_kv[net.line.from_bus].to_numpy()
    mva = np.maximum(*(np.hypot(flows[f"p_{e}_mw"], flows[f"q_{e}_mvar"]) for e in ("from", "to")))
    loadings = plan.loadings_before.iloc[0]
    np.testing.assert_allclose(loadings["line"], 100 * mva / (3**0.5 * kv * 2 * net.line.max_i_ka))
    for component in ("trafo", "trafo3w"):
        np.testing.assert_allclose(loadings[component], net[f"res_{component}"].loading_percent)


def test_apparent_power_decides_the_plan(pp):
    net = feeder(pp, km=1, load=13)
    net.upgrade.add_candidates(table(("line", 0, 100.0, {"parallel": 2})))
    assert net.upgrade.optimize(run_control=True).cost == 0
    assert net.upgrade.optimize(run_control=True, flow_limit="apparent").cost == 100


def test_options_with_which_runpp_converges_are_used(pp):
    net = feeder(pp, km=1, load=5)
    pp.create_line(net, 1, pp.create_bus(net, 20), 1e-9, CABLE)
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False)
    pp.set_user_pf_options(net, tolerance_mva=1e-2)
    assert net.upgrade.check(run_control=True).empty


def test_controller_that_raises_is_named(pp):
    net = feeder(pp, km=1, load=5)
    type(add_idle(net)).is_converged = lambda self, net: net.res_bus.vm_pu[7]
    with pytest.raises(UpgradeError, match="fails in controller 1: KeyError"):
        net.upgrade.check(run_control=True)
