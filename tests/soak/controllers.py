"""The controllers of a sketch, as pandapower's objects."""

import pandas as pd
from pandapower import control
from pandapower.control.controller import DERController as models
from pandapower.timeseries import DFData


class Curtailment(control.basic_controller.Controller):
    """A law that the planner cannot know."""

    def __init__(self, net, plant, highest_vm, least_mw, in_service):
        super().__init__(net, in_service=in_service)
        self.plant, self.highest_vm, self.least_mw = plant, highest_vm, least_mw

    def is_converged(self, net):
        too_high = net.res_bus.vm_pu[net.sgen.bus[self.plant]] > self.highest_vm
        return not too_high or net.sgen.p_mw[self.plant] < self.least_mw

    def control_step(self, net):
        net.sgen.loc[self.plant, "p_mw"] *= 0.7


def _compounding(net, tap, mw, vm, **settings):
    control.VmSetTapControl(net, tap, control.Characteristic(net, mw, vm).index, **settings)


def _inverter(net, plants, model, curve, **settings):
    control.DERController(net, plants, q_model=getattr(models, model)(curve), **settings)


MAKERS = {
    "compounding": _compounding,
    "curtailment": Curtailment,
    "inverter": _inverter,
    "tap_control_from_step": control.DiscreteTapControl.from_tap_step_percent,
}


def add_controllers(net, sketch):
    profiles = {}
    if "profiles" in sketch.traits:
        profiles = {key: pd.DataFrame(x).add_prefix("unit ") for key, x in sketch.series.items()}
    for row in sketch.tables["controller"]:
        law, arguments, settings = row["law"], row["arguments"], row["settings"]
        if law == "inverter" and profiles:  # or it would hold the power of the step before
            power = profiles["sgen", "p_mw"].iloc[:, arguments[0]]
            settings = settings | {"data_source": DFData(power), "p_profile": list(power)}
        make = MAKERS.get(law) or getattr(control, law)
        make(net, *arguments, in_service=row["in_service"], **settings)
    for (table, column), frame in profiles.items():
        control.ConstControl(net, table, column, list(net[table].index), list(frame), DFData(frame))
