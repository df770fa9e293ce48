"""The `runpp` that confirms a plan.

It shares neither the copy nor the reading of profiles with the planning, or it would share their
mistakes: the whole network is copied, and its controllers write their own time step.
"""

import copy
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged
from pandapower.control import ConstControl, DERController
from pandapower.control.run_control import get_controller_order
from pandapower.timeseries import DFData

from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.toolboxes.confirmation import DIVERGED, Case, Flow, NoFlow, OwnPowerFlow
from pypsa_upgrade.toolboxes.pandapower import memory
from pypsa_upgrade.toolboxes.pandapower.control import is_run
from pypsa_upgrade.toolboxes.pandapower.control.running import SETTINGS, STEPS, losses_of
from pypsa_upgrade.toolboxes.pandapower.conversion import NUMERICAL_OPTIONS, STEERING
from pypsa_upgrade.toolboxes.pandapower.names import Finder
from pypsa_upgrade.toolboxes.pandapower.outages import struck
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot

TOLERANCES_MVA = (1e-9, 1e-7, 1e-5)  # across very short lines, rounding exceeds the finer ones


class Runpp(OwnPowerFlow):
    name = "runpp"

    def _run(self, cases: list[Case]) -> list[Flow | NoFlow]:
        try:
            return [self._named(self._flow(self._network_in(case)), case) for case in cases]
        except ControllerNotConverged:
            return [NoFlow("brings the controllers to no rest", True)] * len(cases)

    def _named(self, flow: Flow | NoFlow, case: Case) -> Flow | NoFlow:
        """A study knows a new bus by its name."""
        buses = self.network.bus
        if isinstance(flow, NoFlow) or not len(
            new := case.planned.index.difference(buses.index, sort=False)
        ):
            return flow
        find = Finder("bus", buses)
        return flow._replace(voltage=flow.voltage.rename({find(name): name for name in new}))

    @cached_property
    def _snapshots(self) -> Snapshots:
        return Snapshots(self.network, self.snapshots)

    def _network_in(self, case: Case) -> Any:
        net, position, snapshots = self.network, case.position, self._snapshots
        readers = _profile_readers(net) if snapshots.are_time_steps else []
        # Any other source may keep a state, and then gives other values when it is asked again.
        if readers and all(type(reader.data_source) is DFData for reader in readers):
            net = _at_time_step(net, snapshots.labels[position])
            net.controller = memory.reminded(net, snapshots.series)
        else:
            net = at_snapshot(net, snapshots.series, position)
        return struck(at_snapshot(net, self.dispatch, position), case.outage, case.tie)

    def _flow(self, net: Any) -> Flow | NoFlow:
        """More exact than `runpp` is by default, but not more patient without saying so."""
        # Despite its name, runpp takes the tolerance per unit of sn_mva.
        exact = [{"tolerance_mva": tolerance / net.sn_mva} for tolerance in TOLERANCES_MVA]
        solved, needs = self._solved(net, exact[0]), ""
        if solved is None:
            own = {key: value for key, value in net.user_pf_options.items() if key in STEERING}
            plain = self._solved(net, own)
            start = {key: own[key] for key in own if key.startswith("init") and plain is not None}
            solved = plain
            for tolerance in exact[::-1]:  # the coarsest first, as a failure takes long
                found = self._solved(net, start | tolerance | {"max_iteration": STEPS})
                if found is None:
                    break
                solved = found
            if solved is None:
                return DIVERGED
            if plain is None:
                mva = max(solved.user_pf_options["tolerance_mva"], 1e-8)
                needs = f"max_iteration={STEPS}, tolerance_mva={mva:g} and its default start"
        buses = solved.res_bus
        voltage = buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))
        loading = _loadings(solved, self.apparent)
        return Flow(voltage, loading, _moved(net, solved), needs, losses_of(solved))

    def _solved(self, net: Any, steering: dict[str, Any]) -> Any:
        """A solved copy, or None."""
        net = _copy_of(net)
        stored = {k: v for k, v in net.user_pf_options.items() if k not in NUMERICAL_OPTIONS}
        net.user_pf_options = stored | steering
        if self.apparent:
            net.user_pf_options["trafo_loading"] = "power"
        net.controller["initial_run"] = True  # or they would judge the results of an earlier run
        with suppress(pandapower.LoadflowNotConverged, NetCalculationNotConverged):
            pandapower.runpp(net, run_control=is_run(net, self.run_control), numba=False)
            return net
        return None


def _copy_of(net: Any) -> Any:
    """Deep, but for the types, the profiles' data and a time series' log, which are not written."""
    net, shared = copy.copy(net), {}
    types, net.std_types = net.std_types, {}
    net.pop("output_writer", None)
    controllers = net.controller
    for controller in controllers.object:
        source = getattr(controller, "data_source", None)
        shared[id(source)] = source
    net.controller = controllers.iloc[:0]
    net = copy.deepcopy(net)
    net.std_types = types
    own = copy.deepcopy(controllers.object.tolist(), shared)
    net.controller = controllers.assign(object=pd.Series(own, controllers.index, object))
    return net


def _profile_readers(net: Any) -> list[Any]:
    """In the order of `run_timeseries`."""
    levels = get_controller_order(net, net.controller)[1] if len(net.controller) else []
    return [
        controller
        for level in levels
        for controller, _ in level
        if isinstance(controller, ConstControl | DERController)
        and controller.data_source is not None
        and np.size(controller.element_index)
    ]


def _at_time_step(net: Any, step: Any) -> Any:
    net = _copy_of(net)
    for reader in _profile_readers(net):
        reader.time_step(net, step)
        if isinstance(reader, DERController) and reader.p_profile is not None:
            # It would get there only step by step, and only under run_control.
            power = np.maximum(reader.p_mw, 0)
            net[reader.element].loc[reader.element_index, "p_mw"] = power
    return net


def _loadings(net: Any, apparent: bool) -> dict[Element, float]:
    percent = {c: net[f"res_{c}"].loading_percent for c in ("line", "trafo", "trafo3w")}
    if apparent:
        lines, flows = net.line, net.res_line
        ends = (flows[f"i_{end}_ka"] * flows[f"vm_{end}_pu"] for end in ("from", "to"))
        percent["line"] = 100 * np.maximum(*ends) / (lines.max_i_ka * lines.df * lines.parallel)
    return {
        Element(component, label): value / 100
        for component, values in percent.items()
        for label, value in values.items()
    }


def _moved(before: Any, after: Any) -> dict[tuple[Element, str], float]:
    return {
        (Element(table, label), column): value
        for table, columns in SETTINGS.items()
        for column in (columns if len(after.controller) else ())
        for values in [after[table][column].dropna()]
        for label, value in values[values != before[table][column].reindex(values.index)].items()
    }
