"""A sketch as a network of each toolbox, and what the toolbox's own power flow reads in it.

`readings` takes a list of changes to the sketch, and gives for each a reading a snapshot: voltages
by "bus", shares of the rating by table of branches, and degrees across lines by "angle". A reading
is None where a load has no supply or no solution is found.
"""

import copy
import functools
import math

import networkx as nx
import numpy as np
import pandas as pd
import pypsa
from grids import pandapower, table

BRANCHES = ("line", "trafo", "trafo3w")


@functools.cache
def _empty_net():
    return pandapower().create_empty_network(add_stdtypes=False)


class PandapowerBench:
    line, plans_at_once = "line", 32

    def __init__(self, sketch):
        self.sketch, self.apparent = sketch, "apparent" in sketch.traits
        self.net = self._build()

    def _build(self):
        pp, net = pandapower(), copy.deepcopy(_empty_net())
        net.sn_mva = self.sketch.base_mva
        buses, lines = (pd.DataFrame(self.sketch.tables[name]) for name in ("bus", "line"))
        pp.create_buses(net, len(buses), **buses.to_dict("list"))
        lines = lines.rename(columns={"from_bus": "from_buses", "to_bus": "to_buses"})
        pp.create_lines_from_parameters(net, **{key: lines[key].to_numpy() for key in lines})
        loads = pd.DataFrame(self.sketch.tables["load"]).fillna(0).rename(columns={"bus": "buses"})
        pp.create_loads(net, **{key: loads[key].to_numpy() for key in loads})
        creators = {
            "trafo": pp.create_transformer_from_parameters,
            "trafo3w": pp.create_transformer3w_from_parameters,
        }
        for name, rows in self.sketch.tables.items():
            for row in rows if name not in ("bus", "line", "load") else []:
                (creators.get(name) or getattr(pp, f"create_{name}"))(net, **row)
        return net

    def network(self):
        return copy.deepcopy(self.net)

    def candidates(self):
        return table(
            *(
                (*option[:3], self.sketch.changes([at])[option[:2]])
                for at, option in enumerate(self.sketch.options)
            )
        )

    def snapshots(self):
        if self.sketch.kind == "free":
            return None
        powers = {"p_mw": self.sketch.p, "q_mvar": self.sketch.q}
        return {("load", column): pd.DataFrame(values) for column, values in powers.items()}

    def _side_by_side(self, cases):
        """One network with an island for each (changes, snapshot), as `runpp` is slow to start."""
        net, sketch = copy.copy(self.net), self.sketch
        net.sn_mva = sketch.mva  # the tolerance of `runpp` is relative to it
        for name in (name for name, rows in sketch.tables.items() if rows):
            island = np.repeat(range(len(cases)), len(net[name]))
            rows = net[name].iloc[[*range(len(net[name]))] * len(cases)]
            net[name] = rows = rows.reset_index(drop=True)
            for column in rows.columns[rows.columns.str.fullmatch("(.*_)?bus")]:
                rows[column] += island * len(self.net.bus)
            if name == "switch":
                rows["element"] += island * rows.et.map(
                    {"b": len(self.net.bus), "l": len(self.net.line)}
                )
        for island, (changes, _) in enumerate(cases):
            for (name, row), values in changes.items():
                for column, value in values.items():
                    net[name].at[island * len(self.net[name]) + row, column] = value
        snapshots = [snapshot for _, snapshot in cases]
        net.load["p_mw"], net.load["q_mvar"] = (x[snapshots].ravel() for x in (sketch.p, sketch.q))
        return net

    def readings(self, grids):
        count = len(self.sketch.p)
        found = self._solve([(changes, at) for changes in grids for at in range(count)])
        return [found[at : at + count] for at in range(0, len(found), count)]

    def _solve(self, cases):
        if found := self._read(self._side_by_side(cases)):
            return found
        return [self._solve([case])[0] for case in cases] if len(cases) > 1 else [None]

    def _read(self, net):
        """A reading for each island, or none at all if one of them diverges."""
        pp, loading = pandapower(), "power" if self.apparent else "current"
        try:
            pp.runpp(net, numba=False, max_iteration=15, tolerance_mva=1e-8, trafo_loading=loading)
        except pp.LoadflowNotConverged:
            return []
        found = {name: net[f"res_{name}"].loading_percent.to_numpy() / 100 for name in BRANCHES}
        found["bus"] = net.res_bus.vm_pu.to_numpy(copy=True)
        lines, flows = net.line, net.res_line
        if self.apparent:
            mva = [np.hypot(flows[f"p_{s}_mw"], flows[f"q_{s}_mvar"]) for s in ("from", "to")]
            rating = 3**0.5 * self.sketch.kv * lines.max_i_ka * lines.parallel
            found["line"] = (np.maximum(*mva) / rating).to_numpy()
        across = flows.va_from_degree.to_numpy() - flows.va_to_degree.to_numpy()
        found["angle"] = np.where(lines.in_service, abs((across + 180) % 360 - 180), np.nan)
        parts = (np.split(values, len(net.bus) // len(self.net.bus)) for values in found.values())
        islands = [dict(zip(found, part, strict=True)) for part in zip(*parts, strict=True)]
        return [None if np.isnan(i["bus"][self.sketch.loaded]).any() else i for i in islands]

    def optimal_dispatch(self, changes):
        """The set points that `runopp` finds, as further changes; None if it finds none."""
        pp, net = pandapower(), self._side_by_side([(changes, 0)])
        if not any(self._read(net)):
            return None
        try:
            pp.runopp(net, numba=False, init="pf", PDIPM_FEASTOL=1e-9)
        except pp.OPFNotConverged:
            return None
        return {
            (name, row): net[f"res_{name}"].loc[row, columns].to_dict()
            for name, columns in (("sgen", ["p_mw", "q_mvar"]), ("gen", ["p_mw", "vm_pu"]))
            for row in net[name].index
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


class PypsaBench:
    """The network is built anew for each power flow, as `n.pf()` needs dead parts left out."""

    line, plans_at_once = "Line", 1
    COMPONENTS = (("line", "Line"), ("trafo", "Transformer"))

    def __init__(self, sketch):
        self.sketch, self.apparent = sketch, "apparent" in sketch.traits

    def _branch(self, name, row):
        circuits = row["parallel"]
        shared = {"active": row["in_service"], "s_max_pu": row["max_loading_percent"] / 100}
        if name == "line":
            return shared | {
                "bus0": str(row["from_bus"]),
                "bus1": str(row["to_bus"]),
                "r": row["r_ohm_per_km"] * row["length_km"] / circuits,
                "x": row["x_ohm_per_km"] * row["length_km"] / circuits,
                "b": row["c_nf_per_km"] * row["length_km"] * circuits * math.pi * 1e-7,
                "s_nom": 3**0.5 * self.sketch.kv * row["max_i_ka"] * circuits,
                "num_parallel": circuits,
                "v_ang_max": np.nan_to_num(row.get("v_ang_max", np.nan), nan=np.inf),
            }
        return shared | {
            "bus0": str(row["hv_bus"]),
            "bus1": str(row["lv_bus"]),
            "r": row["vkr_percent"] / 100,
            "x": row["vk_percent"] / 100,
            "b": -row["i0_percent"] / 100,
            "s_nom": row["sn_mva"] * circuits,
            "tap_ratio": 1 + row["tap_pos"] * row["tap_step_percent"] / 100,
            "tap_side": int(row["tap_side"] == "lv"),
            "phase_shift": float(row["shift_degree"]),
        }

    def _rows(self, changes):
        """By component, {name: attributes}."""
        tables, kv = self.sketch.tables, self.sketch.kv
        held = {row["bus"]: row["vm_pu"] for row in tables["ext_grid"] + tables["gen"]}
        rows = {"Bus": {}, "Generator": {}, "ShuntImpedance": {}}
        for at, bus in enumerate(tables["bus"]):
            band = {"v_mag_pu_min": bus["min_vm_pu"], "v_mag_pu_max": bus["max_vm_pu"]}
            rows["Bus"][str(at)] = {"v_nom": bus["vn_kv"], "v_mag_pu_set": held.get(at, 1), **band}
        for name, control in (("ext_grid", "Slack"), ("gen", "PV"), ("sgen", "PQ")):
            for at, unit in enumerate(tables[name]):
                powers = {"p_set": unit.get("p_mw", 0.0), "q_set": unit.get("q_mvar", 0.0)}
                place = {"bus": str(unit["bus"]), "control": control}
                rows["Generator"][f"{name} {at}"] = place | powers
        for at, shunt in enumerate(tables["shunt"]):
            siemens = {"g": shunt["p_mw"] / kv**2, "b": -shunt["q_mvar"] / kv**2}
            rows["ShuntImpedance"][f"shunt {at}"] = {"bus": str(shunt["bus"]), **siemens}
        for name, component in self.COMPONENTS:
            rows[component] = {
                str(at): self._branch(name, row | changes.get((name, at), {}))
                for at, row in enumerate(tables[name])
            }
        return rows

    def _build(self, rows):
        n = pypsa.Network()
        n.set_snapshots(range(len(self.sketch.p)))
        for component, named in rows.items():
            if named:
                frame = pd.DataFrame.from_dict(named, orient="index")
                n.add(component, frame.index, **dict(frame.items()))
        buses = [str(bus) for bus in self.sketch.loaded]
        p, q = (pd.DataFrame(x, n.snapshots, buses) for x in (self.sketch.p, self.sketch.q))
        n.add("Load", buses, bus=buses, p_set=p, q_set=q)
        return n

    def network(self):
        return self._build(self._rows({}))

    def candidates(self):
        rows = []
        for at, (name, row, cost, _) in enumerate(self.sketch.options):
            today = self.sketch.tables[name][row]
            old = self._branch(name, today)
            new = self._branch(name, today | self.sketch.changes([at])[name, row])
            changes = {key: value for key, value in new.items() if value != old[key]}
            rows.append((dict(self.COMPONENTS)[name], str(row), cost, changes))
        return table(*rows)

    def snapshots(self):
        return None

    @staticmethod
    def _fed_by(rows, sources):
        graph = nx.Graph()
        graph.add_nodes_from(sources)
        for component in ("Line", "Transformer"):
            closed = (b for b in rows[component].values() if b["active"])
            graph.add_edges_from((b["bus0"], b["bus1"]) for b in closed)
        return {bus for source in sources for bus in nx.node_connected_component(graph, source)}

    def _live_rows(self, changes):
        """A generator that has an island of its own today is its slack, as in `n.pf()`."""
        rows, today = self._rows(changes), self._rows({})
        slack = today["Generator"]["ext_grid 0"]["bus"]
        apart = {unit["bus"] for unit in today["Generator"].values()} - self._fed_by(today, [slack])
        live = self._fed_by(rows, [slack, *apart])
        for _, component in self.COMPONENTS:
            rows[component] = {name: b for name, b in rows[component].items() if b["active"]}
        return {
            component: {
                name: row
                for name, row in named.items()
                if row.get("bus", row.get("bus0", name)) in live
            }
            for component, named in rows.items()
        }

    def readings(self, grids):
        return [self._solve(changes) for changes in grids]

    def _solve(self, changes):
        rows = self._live_rows(changes)
        if any(str(bus) not in rows["Bus"] for bus in self.sketch.loaded):
            return [None]
        n = self._build(rows)
        converged = n.pf(x_tol=1e-7 * self.sketch.mva).converged.all(axis=1)
        return [self._read(n, at) if converged[at] else None for at in n.snapshots]

    def _read(self, n, snapshot):
        def by_row(name, values):
            return values.reindex(map(str, range(len(self.sketch.tables[name])))).to_numpy(float)

        vm, va = n.buses_t.v_mag_pu.loc[snapshot], n.buses_t.v_ang.loc[snapshot]
        found = {"bus": by_row("bus", vm), "trafo3w": np.empty(0)}
        for name, component in self.COMPONENTS:
            branches, flows = n.c[component].static, n.c[component].dynamic
            ends = []
            for end in "01":
                mva = np.hypot(flows[f"p{end}"].loc[snapshot], flows[f"q{end}"].loc[snapshot])
                ends.append(mva if self.apparent else mva / branches[f"bus{end}"].map(vm))
            found[name] = by_row(name, np.maximum(*ends) / branches.s_nom)
        across = np.degrees(n.lines.bus0.map(va) - n.lines.bus1.map(va))
        return found | {"angle": by_row("line", abs((across + 180) % 360 - 180))}
