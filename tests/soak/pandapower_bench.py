"""A sketch as a pandapower network, and what `runpp` reads in it.

A case is (changes, snapshot). Its reading has voltages by "bus", degrees across lines by "angle",
shares of the rating by table of branches, and the MW "lost". It is None without a solution.
"""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
from controllers import add_controllers
from grids import table
from history import NO_SOLUTION, lived_through
from wiring import BRANCHES

CREATORS = {
    "trafo": pp.create_transformer_from_parameters,
    "trafo3w": pp.create_transformer3w_from_parameters,
}
LIMITS = {
    "bus": ["min_vm_pu", "max_vm_pu", "v_reference", "v_drop_max", "v_rise_max"],
    "line": ["max_i_ka", "v_ang_max"],
    "trafo": ["max_loading_percent"],
    "trafo3w": ["max_loading_percent"],
}


@functools.cache
def _empty_net():
    return pp.create_empty_network(add_stdtypes=False)


def _build(sketch):
    net = copy.deepcopy(_empty_net())
    net.sn_mva = sketch.base_mva
    pp.set_user_pf_options(net, **sketch.flow_options)
    buses, lines = (pd.DataFrame(sketch.tables[name]) for name in ("bus", "line"))
    pp.create_buses(net, len(buses), **buses.to_dict("list"))
    lines = lines.rename(columns={"from_bus": "from_buses", "to_bus": "to_buses"})
    pp.create_lines_from_parameters(net, **{key: lines[key].to_numpy() for key in lines})
    loads = pd.DataFrame(sketch.tables["load"]).fillna(0).rename(columns={"bus": "buses"})
    pp.create_loads(net, **{key: loads[key].to_numpy() for key in loads})
    for name, rows in sketch.tables.items():
        for row in rows if name not in ("bus", "line", "load", "controller") else []:
            (CREATORS.get(name) or getattr(pp, f"create_{name}"))(net, **row)
    add_controllers(net, sketch)
    return lived_through(net, sketch)


class PandapowerBench:
    def __init__(self, sketch):
        self.sketch, self.net = sketch, _build(sketch)
        self.controlled = sketch.scope.get("run_control", False)
        # Cases share a `runpp` as islands, as it is slow to start.
        self.batches = not (self.controlled or "distributed_slack" in sketch.flow_options)

    def take_limits(self):
        for name, columns in LIMITS.items():
            for column in columns:
                if any(column in row for row in self.sketch.tables[name]):
                    self.net[name][column] = self.sketch.column(name, column)

    def network(self):
        net = copy.deepcopy(self.net)
        for name, row in self.sketch.unbuilt:
            for own in (name, f"res_{name}"):
                net[own] = net[own].drop(row, errors="ignore")
        return net

    def element(self, name, row):
        return name, row

    def candidates(self):
        sketch, rows = self.sketch, []
        for name, row, cost, changes in sketch.options:
            whole = sketch.tables[name][row] if (name, row) in sketch.unbuilt else {}
            if "tap_pos" in whole:
                whole = whole | {"tap_pos": self.net[name].tap_pos[row]}  # it may have been edited
            rows.append((name, row, cost, whole | sketch.settled(name, row, changes)))
        return table(*rows)

    def snapshots(self, labels):
        if "profiles" in self.sketch.traits:
            return labels
        return {
            key: pd.DataFrame(x[labels], labels) for key, x in self.sketch.series.items()
        } or None

    def readings(self, cases):
        if len(cases) > 1 and not self.batches:
            return [self.readings([case])[0] for case in cases]
        if found := self._read(self._side_by_side(cases)):
            return found
        half = len(cases) // 2
        return self.readings(cases[:half]) + self.readings(cases[half:]) if half else [None]

    def _side_by_side(self, cases):
        """A copy of the network with an island for each case."""
        net, sketch = copy.copy(self.net), self.sketch
        net.sn_mva = sketch.mva  # the tolerance of `runpp` is relative to it
        for name in (name for name, rows in sketch.tables.items() if rows):
            island = np.repeat(range(len(cases)), len(net[name]))
            rows = net[name].iloc[[*range(len(net[name]))] * len(cases)]
            net[name] = rows = rows.reset_index(drop=True)
            for column in (column for column in rows if column.split("_")[-1] == "bus"):
                rows[column] += island * len(self.net.bus)
            if name == "switch":
                sizes = {"b": len(self.net.bus), "l": len(self.net.line), "t": len(self.net.trafo)}
                rows["element"] += island * rows.et.map(sizes)
        for island, (changes, _) in enumerate(cases):
            for (name, row), values in changes.items():
                for column, value in sketch.settled(name, row, values).items():
                    net[name].at[island * len(self.net[name]) + row, column] = value
        for (name, column), values in sketch.series.items():
            net[name][column] = values[[snapshot for _, snapshot in cases]].ravel()
        if self.controlled:
            net.controller["object"] = copy.deepcopy(net.controller.object.tolist())
            if "profiles" in sketch.traits:
                for controller in net.controller.object[net.controller.in_service]:
                    controller.time_step(net, cases[0][1])
        return net

    def _read(self, net):
        """A reading for each island, or none at all if one of them diverges."""
        apparent = self.sketch.scope.get("flow_limit") == "apparent"
        try:
            pp.runpp(
                net,
                run_control=self.controlled,
                trafo_loading="power" if apparent else "current",
                numba=False,
                max_iteration=15,
                tolerance_mva=1e-8,
            )
        except NO_SOLUTION:
            return []
        found = {name: net[f"res_{name}"].loading_percent.to_numpy() / 100 for name in BRANCHES}
        found["bus"] = net.res_bus.vm_pu.to_numpy(copy=True)
        lines, flows = net.line, net.res_line
        if apparent:
            mva = [np.hypot(flows[f"p_{s}_mw"], flows[f"q_{s}_mvar"]) for s in ("from", "to")]
            rating = 3**0.5 * lines.from_bus.map(net.bus.vn_kv) * lines.max_i_ka * lines.parallel
            found["line"] = (np.maximum(*mva) / rating).to_numpy()
        across = flows.va_from_degree.to_numpy() - flows.va_to_degree.to_numpy()
        found["angle"] = np.where(lines.in_service, abs((across + 180) % 360 - 180), np.nan)
        lost = (net[f"res_{name}"].pl_mw.fillna(0).to_numpy() for name in BRANCHES)
        islands = len(net.bus) // len(self.net.bus)
        found["lost"] = sum(np.array([*map(sum, np.split(own, islands))]) for own in lost)
        parts = (np.split(values, islands) for values in found.values())
        return [dict(zip(found, part, strict=True)) for part in zip(*parts, strict=True)]

    def optimal_dispatch(self, changes):
        """The set points that `runopp` finds, as further changes; None if it finds none."""
        net = self._side_by_side([(changes, 0)])
        if not self._read(net):
            return None
        running = [net[own.et].in_service[own.element] for own in net.poly_cost.itertuples()]
        net.poly_cost = net.poly_cost[running]  # `runopp` would give the others' to a neighbour
        try:
            pp.runopp(net, numba=False, init="pf", PDIPM_FEASTOL=1e-9)
        except pp.OPFNotConverged:
            return None
        return {
            (name, row): net[f"res_{name}"].loc[row, columns].to_dict()
            for name, columns in (("sgen", ["p_mw", "q_mvar"]), ("gen", ["p_mw", "vm_pu"]))
            for row in net[name].index[net[name].in_service.astype(bool)]
        }

    def operation(self, changes):
        """The reading, the units' worst excess in shares of their range, and the running cost."""
        net = self._side_by_side([(changes, 0)])
        if (reading := next(iter(self._read(net)), None)) is None:
            return None, np.inf, np.inf
        excess, cost = -np.inf, 0.0
        for price in self.sketch.tables["poly_cost"]:
            unit = self.sketch.tables[price["et"]][price["element"]]
            output = net[f"res_{price['et']}"].loc[price["element"]]
            for power in ("p_mw", "q_mvar"):
                low, high = unit[f"min_{power}"], unit[f"max_{power}"]
                beyond = max(low - output[power], output[power] - high)
                excess = max(excess, beyond / max(high - low, self.sketch.mva, 1))
            cost += (price["cp1_eur_per_mw"] + price["cp2_eur_per_mw2"] * output.p_mw) * output.p_mw
        return reading, excess, cost
