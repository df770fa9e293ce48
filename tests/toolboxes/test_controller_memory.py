"""Each controller that pandapower ships, in a network that has been run, edited and saved."""

import copy

import numpy as np
import pandas as pd
import pytest
from controlled_grids import (
    compounded,
    continuous,
    discrete,
    models,
    settled,
    station,
    stepped_shunt,
)
from grids import pandapower, pandapower_chain, table

from pypsa_upgrade import UpgradeError

pp = pandapower()
from pandapower import control  # noqa: E402
from pandapower.timeseries import DFData, OutputWriter, run_timeseries  # noqa: E402

DAY = pd.DataFrame({"sun": [0.5, 4.5, 1.0]})


def run_day(net):
    writer = OutputWriter(net, output_path=None, log_variables=[("res_bus", "vm_pu")])
    net.controller["recycle"] = False  # else the controllers see old results
    run_timeseries(net, DAY.index, verbose=False, numba=False)
    return writer.output["res_bus.vm_pu"]


def idle_tap(net, random):
    discrete(net, random)
    net.controller = net.controller.iloc[:0]


def inverter(net, random):
    idle_tap(net, random)
    control.DERController(net, [0, 1], q_model=models().QModelCosphiPQ(-0.95), damping_coef=1)


def characteristic(net, random):
    idle_tap(net, random)
    curve = control.Characteristic(net, [0.9, 1.1], [1.0, -1.0])
    control.CharacteristicControl(net, "sgen", "q_mvar", 0, "res_bus", "vm_pu", 4, curve.index)


def tap_dependent_impedance(net, random):
    discrete(net, random)
    control.TapDependentImpedance(net, [0], control.Characteristic(net, [-3, 3], [9, 14]).index)


def pq(net, random):
    discrete(net, random)
    control.PQController(net, [0])


def station_control(net, random, modus="V_ctrl", reads=("res_bus", "vm_pu", [4]), aim=1.0):
    idle_tap(net, random)
    writes = "sgen", "q_mvar", [0], [True], [1]
    return control.BinarySearchControl(net, True, *writes, *reads, aim, control_modus=modus)


def droop(net, random):
    own = station_control(net, random, "V_ctrl_Q_droop", ("res_line", ["q_to_mvar"], [1]))
    own.bus_idx = 4
    control.DroopControl(net, -80, own.index, "V_ctrl_Q_droop", 4, tol=1e-3, vm_set_pu_bsc=1.0)


def local_droop(net, random):
    idle_tap(net, random)
    pp.create_gen(net, 4, 0.0, 1.0)
    modus = "V_ctrl_Q_droop_local"
    ends = "gen", "vm_pu", [0], [True], [1], "res_gen", ["q_mvar"], [0]
    own = control.BinarySearchControl(net, True, *ends, 1.0, control_modus=modus, bus_idx=4)
    control.VDroopControl_local(net, 80, own.index, 4, modus, 1e-3, q_set_mvar=0, vm_set_pu_bsc=1.0)


SHIPPED = [
    *[discrete, continuous, compounded, stepped_shunt, inverter, characteristic],
    *[tap_dependent_impedance, pq, station_control, droop, local_droop],
]


def saved(net):
    """With the models that JSON drops put back."""
    loaded = pp.from_json_string(pp.to_json(net))
    for old, new in zip(net.controller.object, loaded.controller.object, strict=True):
        if hasattr(old, "q_model"):
            new.q_model = old.q_model
    return loaded


def edit(net):
    net.trafo[["tap_pos", "tap_max", "tap_step_percent"]] = 1.0, 4.0, 1.25
    net.shunt[["step", "max_step"]] = 3, 4
    net.sgen[["p_mw", "sn_mva"]] *= [0.5, 1.2]


@pytest.mark.parametrize("kind", SHIPPED, ids=lambda kind: kind.__name__)
def test_each_case_is_runpp_on_the_network_as_it_was_left(kind):
    net, snapshots = station(kind, np.random.default_rng(1))
    net.sgen["p_mw"] = [3.0, 2.0, 1.0]
    snapshots = {("load", "p_mw"): snapshots["load", "p_mw"][:1]}
    run_timeseries(net, [0], verbose=False, numba=False)
    edit(edited := copy.deepcopy(net))
    for left in (net, edited, saved(edited)):
        planned = left.upgrade.optimize(snapshots, run_control=True).voltages_before
        expected = [state.res_bus.vm_pu for state in settled(left, snapshots)]
        np.testing.assert_allclose(planned, expected, atol=1e-6)


def solar(**more):
    net = pandapower_chain(loads=(0.0, 0.0))
    pp.create_sgens(net, [2, 1], 0.0, sn_mva=6.5)
    model = models().QModelCosphiPQ(-0.95)
    data = {"data_source": DFData(DAY), "p_profile": ["sun", "sun"]}
    control.DERController(net, [0, 1], q_model=model, damping_coef=1, **data, **more)
    return net


@pytest.mark.parametrize("more", [{}, {"saturate_sn_mva": 4.2}], ids=["modelled", "run by pp"])
def test_snapshots_replace_the_power_that_an_inverter_remembers(more, caplog):
    expected = run_day(net := solar(**more))
    remembered = net.controller.object[0].p_series_mw.tolist()
    as_table = {("sgen", "p_mw"): pd.DataFrame({0: DAY.sun, 1: DAY.sun})}
    for left, snapshots in ((net, range(3)), (saved(net), as_table)):
        planned = left.upgrade.optimize(snapshots, run_control=True).voltages_before
        np.testing.assert_allclose(planned, expected, atol=2e-6)
    assert "p_series_mw" not in caplog.text
    assert net.controller.object[0].p_series_mw.tolist() == remembered


def test_inverter_that_undoes_an_edit_is_followed_and_named(caplog):
    run_day(net := solar())
    net.sgen["p_mw"] = 3.0
    snapshots = {("sgen", "p_mw"): pd.DataFrame({0: [1.0]})}
    planned = net.upgrade.optimize(snapshots, run_control=True).voltages_before
    net.controller.object[0].p_series_mw[0] = 1.0
    np.testing.assert_allclose(planned.iloc[0], next(settled(net, {})).res_bus.vm_pu, atol=1e-6)
    assert "controller 0 gives sgen 1 the power that run_timeseries has left" in caplog.text


def test_model_that_a_file_has_dropped_is_named():
    with pytest.raises(UpgradeError, match="controller 0 has lost its q_model"):
        pp.from_json_string(pp.to_json(solar())).upgrade.check(run_control=True)


def test_profile_that_run_timeseries_would_lose_is_named(caplog):
    net = solar()
    net.controller.object[0].p_profile = None
    control.ConstControl(net, "sgen", "p_mw", 0, "sun", DFData(DAY))
    assert np.ptp(run_day(copy.deepcopy(net))[2]) < 1e-6
    assert np.ptp(net.upgrade.optimize(range(3), run_control=True).voltages_before[2]) > 1e-3
    assert "controller 0 have the power of their table or ConstControl" in caplog.text


@pytest.mark.parametrize(("made_at", "left_at"), [(0, 3), (3, 0)])
def test_shunt_controller_judges_its_end_stops_by_the_step_that_it_remembers(made_at, left_at):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.97, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 10, "94-AL1/15-ST1A 20.0")
    pp.create_load(net, 1, 0.0, 0.3)
    pp.create_shunt(net, 1, q_mvar=0.4, step=made_at, max_step=3)
    control.DiscreteShuntController(net, 0, 1.0, tol=0.01)
    net.shunt["step"] = left_at
    snapshots = {("load", "p_mw"): pd.DataFrame({0: [3.0, -7.5]})}
    net.upgrade.add_candidates(table(*[("line", 0, k, {"parallel": k}) for k in (2, 3)]))
    plan = net.upgrade.optimize(snapshots, run_control=True)
    assert (plan.status, plan.cost) == ("optimal", 2)
    for voltages in (plan.voltages_before, plan.voltages_after):
        expected = [state.res_bus.vm_pu for state in settled(net, snapshots)]
        np.testing.assert_allclose(voltages, expected, atol=1e-7)
        net.line["parallel"] = 2


def test_controller_without_an_initial_run_sees_no_old_results():
    net, snapshots = station(tap_dependent_impedance, np.random.default_rng(1))
    pp.runpp(net, run_control=True, numba=False)
    expected = [state.res_bus.vm_pu for state in settled(net, snapshots)]
    net.controller["initial_run"] = False
    planned = net.upgrade.optimize(snapshots, run_control=True).voltages_before
    np.testing.assert_allclose(planned, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "element"),
    [
        *[(kind, "bus") for kind in (stepped_shunt, inverter, characteristic, droop)],
        *[(discrete, "trafo"), (stepped_shunt, "shunt"), (station_control, "sgen")],
        (compounded, "characteristic"),
    ],
)
def test_controller_whose_element_is_gone_is_named(kind, element):
    """Be it in service, or only on offer."""
    offered = element != "bus"
    net, _ = station(kind, np.random.default_rng(1))
    if element == "bus":
        pp.toolbox.reindex_buses(net, {bus: bus + 10 for bus in net.bus.index})
    else:
        net[element].index += 10
    net.controller["in_service"] = not offered
    rows = [("controller", name, 1.0, {"in_service": offered}) for name in net.controller.index]
    net.upgrade.add_candidates(table(*rows))
    with pytest.raises(UpgradeError, match=rf"controller \d names {element} .*does not exist"):
        net.upgrade.optimize(run_control=True)
