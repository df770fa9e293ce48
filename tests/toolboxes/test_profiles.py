"""Profiles in a network's controllers, against `run_timeseries`."""

import copy

import numpy as np
import pandas as pd
import pytest
from controlled_grids import continuous, discrete, station, stepped_shunt
from grids import chain, pandapower, pandapower_chain, random_study
from judges import assert_optimum, cheapest

from pypsa_upgrade import UpgradeError

pp = pandapower()
from pandapower.control import ConstControl, DERController  # noqa: E402
from pandapower.control.basic_controller import Controller  # noqa: E402
from pandapower.timeseries import DFData, OutputWriter, run_timeseries  # noqa: E402
from pandapower.timeseries.data_source import DataSource  # noqa: E402

DATA = pd.DataFrame({"a": [1.0, 6.0, 3.0, 2.0], "b": [2.0, 5.5, -1.0, 0.5]})
BY_LABEL = pd.Series({1: 0.4, 0: 0.1})


class Ramp(DataSource):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return [1.0, 2.0, 4.0, 3.0][time_step] * scale_factor


class Meter(Controller):
    def time_step(self, net, time):
        self.time = time


def profiled(data=DATA, **more):
    net = pandapower_chain(loads=(0.0, 0.0))
    ConstControl(net, "load", "p_mw", [0, 1], ["a", "b"], DFData(data.copy()), **more)
    return net


def own_voltages(net, steps):
    net = copy.deepcopy(net)
    writer = OutputWriter(net, log_variables=[("res_bus", "vm_pu")], output_path=None)
    net.controller["recycle"] = False
    run_timeseries(net, steps, verbose=False, numba=False)
    return writer.output["res_bus.vm_pu"]


def planned_voltages(net, steps):
    return net.upgrade.optimize(snapshots=steps).voltages_before


def with_inverter(net, **more):
    unit = pp.create_sgen(net, 2, 0.0, sn_mva=2.0)
    DERController(net, unit, data_source=DFData(DATA), p_profile="b", damping_coef=1, **more)


def const(net, element, column, labels, names, data=DATA, **more):
    source = data if isinstance(data, DataSource) else DFData(pd.DataFrame(data))
    ConstControl(net, element, column, labels, names, source, **more)


def saturating(net, random):
    discrete(net, random)
    net.controller, net.sgen["p_mw"] = net.controller[:0], 3.0
    DERController(net, 0, damping_coef=1)


ADDITIONS = {
    "nothing": lambda net: None,
    "one element, scaled": lambda net: const(net, "load", "q_mvar", 1, "a", scale_factor=0.3),
    "one profile for two": lambda net: const(net, "load", "q_mvar", [0, 1], "b"),
    "a factor each": lambda net: const(
        net, "load", "q_mvar", [1, 0], ["a", "b"], scale_factor=np.array([0.1, 0.4])
    ),
    "a Series of factors": lambda net: const(
        net, "load", "q_mvar", [0, 1], "a", scale_factor=BY_LABEL
    ),
    "a Series of ones": lambda net: const(
        net, "load", "q_mvar", [0, 1], ["a", "b"], scale_factor=BY_LABEL**0
    ),
    "a source of Series": lambda net: const(
        net, "load", "q_mvar", [0, 1], None, Ramp(), scale_factor=BY_LABEL
    ),
    "inverters by label": lambda net: DERController(
        net,
        pp.create_sgens(net, [1, 2], 0.0, sn_mva=[1.0, 2.0]),
        data_source=DFData(DATA),
        p_profile=["a", "b"],
        profile_scale=BY_LABEL,
        ts_absolute=False,
        damping_coef=1,
    ),
    "beside text": lambda net: const(
        net, "load", "q_mvar", 0, "a", DATA.assign(note="x"), scale_factor=0.5
    ),
    "out of service": lambda net: const(net, "load", "p_mw", 0, "b", in_service=False),
    "a later one": lambda net: const(net, "load", "p_mw", 0, "b", order=3),
    "an earlier level": lambda net: const(net, "load", "p_mw", 0, "b", order=3, level=-2),
    "no data": lambda net: ConstControl(net, "load", "q_mvar", [0]),
    "slack": lambda net: const(net, "ext_grid", "vm_pu", 0, "a", 1 + DATA / 100),
    "switching": lambda net: const(net, "load", "in_service", 1, "a", DATA > 2.5),
    "own source": lambda net: const(net, "load", "q_mvar", [0, 1], None, Ramp(), scale_factor=0.5),
    "inverter": lambda net: with_inverter(net, profile_scale=0.5),
    "inverter per unit": lambda net: with_inverter(
        net, ts_absolute=False, pq_simultaneity_factor=0.2
    ),
}


@pytest.mark.parametrize("addition", ADDITIONS)
def test_profiles_are_read_as_run_timeseries_does(addition):
    net = profiled(scale_factor=0.7)
    ADDITIONS[addition](net)
    before = copy.deepcopy(net)
    planned = planned_voltages(net, [3, 1, 2])
    assert planned.index.tolist() == [3, 1, 2]
    assert np.allclose(planned, own_voltages(net, [3, 1, 2]), rtol=0, atol=1e-6)
    assert net.load.equals(before.load)


@pytest.mark.parametrize(
    ("steps", "labels"),
    [
        (range(1, 3), [1, 2]),
        ((1, 3), [1, 2, 3]),
        (np.array([2, 2, 0]), [2, 0]),
        (3, [3]),
        (None, [0, 1, 2, 3]),
    ],
)
def test_ways_to_give_time_steps(steps, labels):
    assert planned_voltages(profiled(), steps).index.tolist() == labels


def test_time_steps_may_be_dates():
    net = profiled(DATA.set_axis(pd.date_range("2030-01-01", periods=4)))
    assert set(net.upgrade.check().snapshot) == {pd.Timestamp("2030-01-02")}
    assert len(net.upgrade.check(snapshots=["2030-01-02"])) == len(net.upgrade.check())


def test_without_snapshots_every_step_is_planned_for():
    study = random_study("pandapower", 0, meshed=False)
    net = copy.deepcopy(study.network)
    for (element, column), frame in study.snapshots.items():
        const(net, element, column, list(frame), list(frame), frame)
    net = pp.from_json_string(pp.to_json(net))
    net.upgrade.add_candidates(study.candidates)
    cost = cheapest(study)
    assert cost > 0
    assert_optimum(net.upgrade.optimize(), cost)
    assert net.upgrade.optimize(snapshots={}).cost == 0


def test_profiles_under_free_dispatch():
    net = chain("pandapower", loads=(0.0, 0.0))
    const(net, "load", "p_mw", [0, 1], ["a", "b"])
    pp.create_poly_cost(net, 0, "ext_grid", 1e-3)
    tables = {("load", "p_mw"): DATA.set_axis([0, 1], axis=1).loc[[0, 1]]}
    plans = [net.upgrade.optimize(snapshots=s, dispatch="free") for s in (range(2), tables)]
    assert plans[0].cost == plans[1].cost > 0


@pytest.mark.parametrize(
    ("kind", "attribute", "values"),
    [
        (continuous, "vm_set_pu", [0.99, 1.03]),
        (discrete, "vm_set_pu", [0.98, 1.03]),
        (stepped_shunt, "vm_set_pu", [0.98, 1.02]),
        (saturating, "saturate_sn_mva", [4.0, 2.0]),
    ],
    ids=["continuous tap", "discrete tap", "shunt", "run by pandapower"],
)
def test_a_profile_may_move_another_controllers_set_point(kind, attribute, values):
    net, _ = station(kind, np.random.default_rng(1))
    net.controller = net.controller[:1]
    const(net, "controller", f"object.{attribute}", 0, "a", {"a": values})
    stored = getattr(net.controller.object[0], attribute)
    planned = net.upgrade.optimize(range(2), run_control=True).voltages_before
    assert getattr(net.controller.object[0], attribute) is stored
    assert abs(planned.diff()).max().max() > 1e-3
    assert np.allclose(planned, pd.concat(own_voltages(net, [k]) for k in (0, 1)), 0, 1e-6)


@pytest.mark.parametrize(
    ("change", "steps", "cause"),
    [
        (None, range(6), "controller 0 has no time step 4, 5"),
        (None, ["1"], "controller 0 has no time step '1'"),
        (None, [], "no time steps are given"),
        (None, [True, False], "True is no time step"),
        (None, DATA, "must be a range or list of time steps"),
        (lambda net: const(net, "load", "q_mvar", 0, "c"), [0], "controller 1 has no profile 'c'"),
        (lambda net: const(net, "load", "q_mvar", 7, "a"), [0], "load 7, which does not exist"),
        (lambda net: const(net, "load", "q_mvar", 0, ["a", "b"]), [0], "2 profiles for 1 elem"),
        (lambda net: const(net, "load", "q_mvar", 0, "a", DATA[:2]), None, "1 has no time step 2"),
        (lambda net: const(net, "load", "q_mvar", 0, "a", DATA.iloc[[0, 0]]), [0], "step 0 twice"),
        (
            lambda net: const(net, "load", "q_mvar", 1, "a", DATA.where(DATA < 6)),
            None,
            "load 1 has no value in snapshot 1",
        ),
        (lambda net: setattr(Meter(net), "data_source", Ramp()), [0], "time_step of its own"),
        (lambda net: const(net, "controller", "object.scale_factor", 0, "a"), [0], "varies obj"),
        (lambda net: const(net, "controller", "in_service", 0, "a", DATA > 2), [0], "switches a"),
        (
            lambda net: const(net, "load", "q_mvar", [0, 1], "a", scale_factor=BY_LABEL[:1]),
            [0],
            "labels, 1, do not name each of load 0, 1",
        ),
        (
            lambda net: const(net, "load", "q_mvar", [0, 1], ["a", "b"], scale_factor=[1, 2, 3]),
            [0],
            "3 factors for 2 profiles",
        ),
        (lambda net: net.controller.drop(0, inplace=True), range(2), "no ConstControl in service"),
    ],
)
def test_bad_profiles_are_named(change, steps, cause):
    net = profiled()
    if change:
        change(net)
    with pytest.raises(UpgradeError, match=cause):
        net.upgrade.check(snapshots=steps)


def test_a_source_that_does_not_tell_its_steps():
    net = chain("pandapower")
    const(net, "load", "p_mw", 0, None, Ramp())
    with pytest.raises(UpgradeError, match="controller 0 does not tell its time steps"):
        net.upgrade.check()
    with pytest.raises(UpgradeError, match="controller 0 has no time step 4"):
        net.upgrade.check(snapshots=range(5))
