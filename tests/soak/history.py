"""What a pandapower network has been through before it is planned: run, edited and saved.

Runs leave results, taps and steps behind, and controllers remember some of it. The judge works on
the network that comes out of this, so the truth is whatever pandapower makes of it.
"""

from contextlib import suppress

import pandapower as pp
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged
from pandapower.timeseries import OutputWriter, run_timeseries

NO_SOLUTION = (pp.LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged)


def lived_through(net, sketch):
    if "run" in sketch.traits:
        with suppress(*NO_SOLUTION):
            _run(net, sketch)
    if "edited" in sketch.traits:
        _edit(net, sketch)
    if "saved" in sketch.traits:
        net = _saved(net)
    return net


def _saved(net):
    """`to_json` keeps only the name of a Q model, so its user must set that again."""
    loaded = pp.from_json_string(pp.to_json(net))
    for old, new in zip(net.controller.object, loaded.controller.object, strict=True):
        if hasattr(old, "q_model"):
            new.q_model = old.q_model
    return loaded


def _run(net, sketch):
    if "profiles" in sketch.traits:
        steps = sketch.some(range(len(sketch.series["load", "p_mw"])), 2)
        OutputWriter(net, steps, output_path=None, log_variables=[("res_bus", "vm_pu")])
        run_timeseries(net, steps, verbose=False, numba=False)
    elif sketch.tables["controller"] and sketch.chance(0.8):
        pp.control.run_control(net, numba=False)
    else:
        pp.runpp(net, numba=False)


def _edit(net, sketch):
    """Above all the values that a controller has a copy of."""
    for table in ("trafo", "trafo3w"):
        if sketch.chance(0.6):
            net[table].loc[:, "tap_pos"] = sketch.integer(-2, 3)
    for shunt in net.shunt.index[net.shunt.max_step > 1]:
        net.shunt.loc[shunt, "step"] = sketch.pick(0, 1, net.shunt.max_step[shunt])
    if sketch.chance(0.5):
        net.sgen["q_mvar"] = net.sgen.p_mw * sketch.uniform(-0.2, 0.2)
    if sketch.chance(0.3):
        net.sgen["sn_mva"] *= 1.2
    net.load["scaling"] *= sketch.uniform(0.8, 1.1)
    net.line.loc[sketch.integer(sketch.size - 1), "length_km"] *= sketch.uniform(0.7, 1.3)
