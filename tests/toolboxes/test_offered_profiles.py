"""Controllers with a profile as candidates, against enumeration in `run_timeseries`."""

import copy

import numpy as np
import pandas as pd
import pytest
from controlled_grids import models
from grids import pandapower, table
from judges import all_plans, written

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.search import strategy

pp = pandapower()
from pandapower.control import ConstControl, DERController  # noqa: E402
from pandapower.timeseries import DFData, OutputWriter, run_timeseries  # noqa: E402

DAY = pd.DataFrame(
    {"town": [1, 6], "battery": [1, -1.5], "sun": [0, 2], "source": [1, 1.045], "rate": [1, 0.4]}
)
COPPER = "line", 0, 20.0, {"parallel": 2}
SLOW = "pandapower itself runs every case"


def town():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], [14, 2], "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_storages(net, [1, 2], 0.0, 5)
    ConstControl(net, "load", "p_mw", [pp.create_load(net, 2, 1.0)], ["town"], DFData(DAY))
    return net


def offer(net, element, column, labels, name):
    own = ConstControl(net, element, column, labels, name, DFData(DAY), in_service=False)
    return "controller", own.index, float(own.index), {"in_service": True}


def batteries(net):
    return [offer(net, "storage", "p_mw", [0, 1], "battery")]


def battery_and_capacitor(net):
    pp.create_shunt(net, 2, -2.0, in_service=False)
    return [offer(net, "storage", "p_mw", 1, "battery"), ("shunt", 0, 3.0, {"in_service": True})]


def town_left_out(net):
    return [("controller", 0, 1.0, {"in_service": False})]


def only_profile(net):
    net.controller, net.load["p_mw"] = net.controller[:0], 3.5
    net.storage["p_mw"] = 1.5
    ConstControl(net, "load", "q_mvar", 0)
    return [offer(net, "storage", "scaling", [0, 1], "rate"), ("load", 0, 2.0, {"p_mw": 0.5})]


def inverter(net):
    unit, model = pp.create_sgen(net, 2, 0.0, sn_mva=3), models().QModelCosphiPQ(0.9)
    data = {"data_source": DFData(DAY), "p_profile": "sun", "damping_coef": 1}
    DERController(net, unit, q_model=model, in_service=False, **data)
    return [("controller", 1, 1.0, {"in_service": True})]


def voltage_schedule(net):
    return [offer(net, "ext_grid", "vm_pu", 0, "source")]


def two_on_one_battery(net):
    return [offer(net, "storage", "p_mw", 1, "battery"), offer(net, "storage", "scaling", 1, "sun")]


def own_voltages(net):
    writer = OutputWriter(net := copy.deepcopy(net), log_variables=[("res_bus", "vm_pu")])
    net.controller["recycle"], writer.output_path = False, None
    run_timeseries(net, range(2), verbose=False, numba=False)
    return writer.output["res_bus.vm_pu"]


@pytest.mark.parametrize(
    "offers",
    [
        *[batteries, battery_and_capacitor, town_left_out, only_profile, inverter],
        *[voltage_schedule, two_on_one_battery],
    ],
)
def test_offered_profile_acts_once_it_is_built(offers, caplog):
    net = town()
    net.upgrade.add_candidates(candidates := table(COPPER, *offers(net)))
    with strategy.bounds_only():
        plan = net.upgrade.optimize(range(2), run_control=offers is inverter)
    for labels in all_plans(candidates):
        if (voltages := own_voltages(written(net, candidates.loc[labels]))).min().min() > 0.95:
            break
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", list(labels))
    assert 0 < plan.cost < 20
    np.testing.assert_allclose(plan.voltages_after, voltages, atol=1e-6)
    assert (SLOW in caplog.text) == (offers in (voltage_schedule, two_on_one_battery))


def test_offered_profile_acts_in_a_later_period_and_during_the_outage_of_a_unit():
    net = town()
    pp.create_sgen(net, 2, 3.0)
    ConstControl(net, "sgen", "in_service", 0, "town", DFData(DAY > 2))
    net.upgrade.add_candidates(table(COPPER, *batteries(net)))
    periods = {2030: [0], 2040: range(2)}
    plan = net.upgrade.optimize(periods=periods, discount_rate=0.05, outages=[("sgen", 0)])
    assert plan.upgrades[["component", "period"]].to_numpy().tolist() == [["controller", 2040]]


def test_offered_profile_that_is_not_read_is_named(caplog):
    net = town()
    net.upgrade.add_candidates(table(*batteries(net)))
    assert net.upgrade.optimize().cost == 1
    net.controller["in_service"] = False
    assert net.upgrade.optimize(snapshots={}).cost == 0
    assert "profiles of controller 1 are not read" in caplog.text
    with pytest.raises(
        UpgradeError, match="row 0: it changes the time steps; give snapshots=range"
    ):
        net.upgrade.optimize()


@pytest.mark.parametrize(
    ("target", "arguments", "cause"),
    [
        (("line", "max_i_ka", 0, "town"), {}, "row 0: it sets line.max_i_ka"),
        (("storage", "p_mw", 0, "wind"), {}, "row 0: (.|\n)*controller 1 has no profile 'wind'"),
        (("storage", "p_mw", 1, "battery"), {"dispatch": "free"}, "row 0: a free dispatch sets"),
        (("ext_grid", "vm_pu", 0, "source"), {"dispatch": "free"}, "controller 1 cannot be comb"),
    ],
)
def test_offered_profile_that_cannot_be_planned_is_named(target, arguments, cause):
    net = town()
    net.storage["controllable"] = [False, True]
    net.upgrade.add_candidates(table(offer(net, *target)))
    with pytest.raises(UpgradeError, match=cause):
        net.upgrade.optimize(range(2), **arguments)
