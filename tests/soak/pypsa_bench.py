"""A sketch as a PyPSA network, and what `n.pf()` reads in it, in the form of `pandapower_bench`."""

import math
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import wiring
from grids import table

COMPONENTS = {
    "bus": "Bus",
    "line": "Line",
    "trafo": "Transformer",
    "ext_grid": "Generator",
    "gen": "Generator",
    "sgen": "Generator",
    "load": "Load",
    "storage": "StorageUnit",
    "shunt": "ShuntImpedance",
}
CONTROLS = {"ext_grid": "Slack", "gen": "PV", "sgen": "PQ"}
SERIES = {"p_mw": "p_set", "q_mvar": "q_set"}


class PypsaBench:
    """The network is built anew for each power flow, as `n.pf()` needs dead parts left out."""

    batches = False

    def __init__(self, sketch):
        self.sketch, self._solved = sketch, {}

    def take_limits(self):
        self._solved = {}  # its loadings are shares of the old ratings

    def element(self, name, row):
        return COMPONENTS[name], f"{name} {row}"

    def _attributes(self, name, at, row):
        if name == "bus":
            return self._bus(at, row)
        if name in ("line", "trafo"):
            return self._branch(name, row)
        p, q, place = row.get("p_mw", 0.0), row.get("q_mvar", 0.0), {"bus": f"bus {row['bus']}"}
        if name == "shunt":
            kv = self.sketch.kv_at(row["bus"])
            return place | {"g": p / kv**2, "b": -q / kv**2}
        if name == "storage":
            return place | {"p_set": -p, "q_set": -q}
        unit = place | {"p_set": p, "q_set": q, "active": row.get("in_service", True)}
        if name == "load":
            return unit | {"sign": -row.get("scaling", 1.0)}
        return unit | {"sign": row.get("scaling", 1.0), "control": CONTROLS[name]}

    def _bus(self, at, row):
        holders = self.sketch.tables["ext_grid"] + self.sketch.tables["gen"]
        held = {unit["bus"]: unit["vm_pu"] for unit in holders}
        bus = {"v_nom": row["vn_kv"], "v_mag_pu_set": held.get(at, 1)}
        bus |= {"v_mag_pu_min": row["min_vm_pu"], "v_mag_pu_max": row["max_vm_pu"]}
        if "v_reference" in row:
            bus |= {column: row[column] for column in ("v_drop_max", "v_rise_max")}
            bus["v_reference"] = f"bus {row['v_reference']}"
        return bus

    def _branch(self, name, row):
        circuits = row["parallel"]
        shared = {"active": row["in_service"], "s_max_pu": row["max_loading_percent"] / 100}
        if name == "line":
            return shared | {
                "bus0": f"bus {row['from_bus']}",
                "bus1": f"bus {row['to_bus']}",
                "r": row["r_ohm_per_km"] * row["length_km"] / circuits,
                "x": row["x_ohm_per_km"] * row["length_km"] / circuits,
                "b": row["c_nf_per_km"] * row["length_km"] * circuits * math.pi * 1e-7,
                "s_nom": 3**0.5 * self.sketch.kv_at(row["from_bus"]) * row["max_i_ka"] * circuits,
                "num_parallel": circuits,
                "normally_open": row["normally_open"],
                "v_ang_max": np.nan_to_num(row.get("v_ang_max", np.nan), nan=np.inf),
            }
        return shared | {
            "bus0": f"bus {row['hv_bus']}",
            "bus1": f"bus {row['lv_bus']}",
            "r": row["vkr_percent"] / 100,
            "x": row["vk_percent"] / 100,
            "b": -row["i0_percent"] / 100,
            "s_nom": row["sn_mva"] * circuits,
            "num_parallel": circuits,
            "tap_ratio": 1 + row["tap_pos"] * row["tap_step_percent"] / 100,
            "tap_side": int(row["tap_side"] == "lv"),
            "phase_shift": float(row["shift_degree"]),
        }

    def _build(self, changes, keeps):
        sketch, n, components = self.sketch, pypsa.Network(), {}
        n.set_snapshots(range(len(sketch.series["load", "p_mw"])))
        for name, component in COMPONENTS.items():
            for at, row in enumerate(sketch.rows(name, changes)):
                if keeps(name, at, row):
                    rows = components.setdefault(component, {})
                    rows[f"{name} {at}"] = self._attributes(name, at, row)
        for component, rows in components.items():
            frame = pd.DataFrame.from_dict(rows, orient="index")
            n.add(component, frame.index, **dict(frame.items()))
        for (name, column), values in sketch.series.items():
            owner = n.c[COMPONENTS[name]]
            frame = pd.DataFrame(values, n.snapshots).add_prefix(f"{name} ")
            frame = frame.loc[:, frame.columns.isin(owner.static.index)]
            owner.dynamic[SERIES.get(column, column)] = frame.rename_axis(columns="name")
        return n

    def network(self):
        sketch = self.sketch
        n = self._build({}, lambda name, at, row: (name, at) not in sketch.unbuilt)
        # n.pf() names a slack in each island for good, which would change the study.
        if "run" in sketch.traits and not {"island", "generator island"} & sketch.traits:
            n.pf()
        n.snapshot_weightings["objective"] = sketch.hours
        if "saved" in sketch.traits:
            with tempfile.TemporaryDirectory() as folder:
                n.export_to_netcdf(Path(folder, "grid.nc"))
                n = pypsa.Network(Path(folder, "grid.nc"))
        return n

    def candidates(self):
        sketch, rows = self.sketch, []
        for name, at, cost, changes in sketch.options:
            today = sketch.tables[name][at]
            old = {} if (name, at) in sketch.unbuilt else self._attributes(name, at, today)
            new = self._attributes(name, at, today | sketch.settled(name, at, changes))
            changed = {key: x for key, x in new.items() if x != old.get(key, np.inf)}
            rows.append((*self.element(name, at), cost, changed))
        return table(*rows)

    def snapshots(self, labels):
        return labels

    def readings(self, cases):
        for changes, _ in cases:
            if repr(changes) not in self._solved:
                self._solved[repr(changes)] = self._solve(changes)
        return [self._solved[repr(changes)][snapshot] for changes, snapshot in cases]

    def _solve(self, changes):
        live = wiring.supplied(self.sketch, changes)

        def is_live(name, at, row):
            bus = row.get("bus", row.get("from_bus", row.get("hv_bus", at)))
            return bus in live and row.get("in_service", True)

        n = self._build(changes, is_live)
        converged = n.pf(x_tol=1e-7 * self.sketch.mva).converged.all(axis=1)
        return [self._read(n, at) if converged[at] else None for at in n.snapshots]

    def _read(self, n, snapshot):
        def by_row(name, values):
            names = [f"{name} {at}" for at in range(len(self.sketch.tables[name]))]
            return values.reindex(names).to_numpy(float)

        apparent = self.sketch.scope.get("flow_limit") == "apparent"
        vm, va = n.buses_t.v_mag_pu.loc[snapshot], n.buses_t.v_ang.loc[snapshot]
        found = {"bus": by_row("bus", vm), "trafo3w": np.empty(0), "lost": np.zeros(1)}
        for name in ("line", "trafo"):
            branches, flows = n.c[COMPONENTS[name]].static, n.c[COMPONENTS[name]].dynamic
            ends = []
            found["lost"] += flows["p0"].loc[snapshot].sum() + flows["p1"].loc[snapshot].sum()
            for end in "01":
                mva = np.hypot(flows[f"p{end}"].loc[snapshot], flows[f"q{end}"].loc[snapshot])
                ends.append(mva if apparent else mva / branches[f"bus{end}"].map(vm))
            found[name] = by_row(name, np.maximum(*ends) / branches.s_nom)
        across = np.degrees(n.lines.bus0.map(va) - n.lines.bus1.map(va))
        return found | {"angle": by_row("line", abs((across + 180) % 360 - 180))}
