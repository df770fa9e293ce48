"""Transmission studies in PyPSA, and a judge that uses `n.pf()` alone.

The grids are read from a folder: `scigrid-de.nc` (PyPSA's SciGRID-DE example, CC BY 4.0),
`pglib_opf_*.m` (PGLib-OPF, CC BY 4.0) and `ieee24_tep.json` (the tables of `case24_TEP` in
CITCEA-UPC's pyflow_acdc, BSD 3-Clause), `rts-gmlc.nc` (NREL's RTS-GMLC in four hours) and
`france-solved.nc` (a solved PyPSA-Eur study). Prices are illustrative, except in `france`
and `ieee24`.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa
from matpower import read_tables

FREE = {"dispatch": "free", "flow_limit": "apparent"}
BRANCHES = ("Line", "Transformer")


class Case(NamedTuple):
    network: Any
    candidates: pd.DataFrame | None
    options: dict[str, Any]


def scigrid(folder: Path, dispatch: str, hours: int = 1, first: int = 0) -> Case:
    """Germany's 585 buses with every line held to 70%; any branch may be doubled.

    Free: costs are euros for these hours. Fixed: the units run as a linear market model has
    them at the full ratings, and costs are thousands of euros.
    """
    n = pypsa.Network(folder / "scigrid-de.nc")
    n.set_snapshots(n.snapshots[first:][:hours])
    n.lines.loc[["316", "527", "602"], "s_nom"] = 1715
    n.generators["control"] = np.where(n.generators.bus == "492", "PQ", "PV")
    n.generators.loc[n.generators.index[0], "control"] = "Slack"
    n.buses["v_mag_pu_min"], n.buses["v_mag_pu_max"] = 0.9, 1.1
    if dispatch == "fixed":
        # Distinct prices make the market's answer unique.
        n.generators["marginal_cost"] += np.linspace(0.01, 1, len(n.generators))
        n.storage_units["p_nom"] = 0.0
        n.optimize(log_to_console=False, include_objective_constant=False)
        n.optimize.fix_optimal_dispatch()
    n.lines["s_max_pu"] = 0.7
    scale = 1 if dispatch == "fixed" else 1e3 * 0.07 * hours / 8760
    lines = 500 * n.lines.length.clip(lower=1) * n.lines.num_parallel
    return Case(n, _doubling(n, scale * lines, scale * 8000), {"dispatch": dispatch})


def pglib(folder: Path, name: str, loading: float = 1.0) -> Case:
    """Below full loading any branch may be doubled; at it, this is a plain OPF."""
    n = _from_matpower(folder / f"pglib_opf_{name}.m")
    if loading == 1:
        return Case(n, None, FREE)
    n.lines["s_max_pu"] = n.transformers["s_max_pu"] = loading
    reactances = n.lines.x / 100, n.transformers.x / n.transformers.s_nom * 100
    return Case(n, _doubling(n, *((50 + 1000 * x.abs()).round() for x in reactances)), FREE)


def ieee24(folder: Path) -> Case:
    """The 24-bus expansion case: three times the load, and 41 corridors."""
    data = json.loads((folder / "ieee24_tep.json").read_text())
    n, ohm, rows = pypsa.Network(), 230**2 / 100, []
    for bus in data["nodes_AC_data"]:
        name, p, q = bus["Node_id"], 100 * bus["Power_load"], 100 * bus["Reactive_load"]
        n.add("Bus", name, v_nom=230, v_mag_pu_min=0.95, v_mag_pu_max=1.05)
        n.add("Load", name, bus=name, p_set=p, q_set=q)
    for bus, p_nom, low, high in data["gens"]:
        limits = {"p_nom": p_nom, "q_min": float(low), "q_max": float(high)}
        n.add("Generator", bus, bus=bus, control="Slack" if bus == "1" else "PV", **limits)
    for line, growth in zip(data["lines_AC_data"], data["expandable_data"], strict=True):
        name, today, k = line["Line_id"], growth["N_b"], max(growth["N_b"], 1)
        series = {"r": line["r"] * ohm / k, "x": line["x"] * ohm / k, "b": line["b"] / ohm * k}
        ends = {"bus0": line["fromNode"], "bus1": line["toNode"], "active": today > 0}
        n.add("Line", name, s_nom=line["MVA_rating"] * k, num_parallel=k, **series, **ends)
        rows += [
            ("Line", name, f"+{more}", more * growth["base_cost"], today + more, True)
            for more in range(1, growth["N_max"] + 1 - today)
        ]
    columns = ["component", "name", "option", "cost", "num_parallel", "active"]
    return Case(n, pd.DataFrame(rows, columns=columns), FREE)


def rts(folder: Path, hours: int, corrective: bool = False, large_units: bool = False) -> Case:
    """RTS-GMLC with 15% more load, secure against the loss of a branch. Costs are dollars a year.

    Three long cables are no outages, since each would leave its reactor behind.
    """
    n = pypsa.Network(folder / "rts-gmlc.nc")
    n.set_snapshots(n.snapshots[:hours])
    n.snapshot_weightings.loc[:, :] = 8760 / hours
    n.loads_t.p_set *= 1.15
    n.loads_t.q_set *= 1.15
    n.lines["num_parallel"] = 1.0
    per_km = n.lines.bus0.map(n.buses.v_nom).map({138: 35e3, 230: 55e3})
    outages = [("Line", name) for name in n.lines.index.drop(["A10", "B10", "C10"])]
    outages += [("Transformer", name) for name in n.transformers.index]
    if large_units:
        outages += [("Generator", name) for name in n.generators.index[n.generators.p_nom >= 350]]
    criterion = {"outages": outages, "corrective": corrective}
    criterion |= {"outage_loading_percent": 120, "outage_voltage_band": (0.9, 1.1)}
    return Case(n, _doubling(n, per_km * n.lines.length, 4e5), FREE | criterion)


def france(folder: Path) -> Case:
    """A solved expansion study as it is."""
    n = pypsa.Network(folder / "france-solved.nc")
    return Case(n, n.upgrade.catalogue(extendable=True), {"dispatch": "free"})


def most_loaded_out(folder: Path, name: str, loading: float, count: int) -> Case:
    """With corrective security for the branches that the linear optimum loads most."""
    n, candidates, options = pglib(folder, name, loading)
    linear = _from_matpower(folder / f"pglib_opf_{name}.m")
    linear.optimize(log_to_console=False, include_objective_constant=False)
    parts = {c: linear.c[c].dynamic.p0.abs().max() / linear.c[c].static.s_nom for c in BRANCHES}
    outages = pd.concat(parts).nlargest(count).index.tolist()
    return Case(n, candidates, options | {"outages": outages, "corrective": True})


def _from_matpower(path: Path) -> pypsa.Network:
    """Every bus gets 100 kV; per-unit data are unchanged. Constant costs are left out."""
    case = read_tables(path, "bus", "branch", "gen", "gencost")
    bus, branch = case["bus"], case["branch"][case["branch"][:, 10] > 0]
    gen, cost = (case[key][case["gen"][:, 7] > 0] for key in ("gen", "gencost"))
    n = pypsa.Network()

    def names(values: Any) -> list[str]:
        return [str(int(value)) for value in values]

    def add(component: str, index: list[str], **columns: Any) -> None:
        n.add(component, index, **{key: pd.Series(value, index) for key, value in columns.items()})

    buses, p_nom = names(bus[:, 0]), gen[:, 8].clip(min=1e-9)
    add("Bus", buses, v_nom=100.0, v_mag_pu_max=bus[:, 11], v_mag_pu_min=bus[:, 12])
    add("Load", buses, bus=buses, p_set=bus[:, 2], q_set=bus[:, 3])
    add("ShuntImpedance", buses, bus=buses, g=bus[:, 4] / 1e4, b=bus[:, 5] / 1e4)
    control = np.where(np.arange(len(gen)) == gen[:, 8].argmax(), "Slack", "PV")
    limits = {"p_nom": p_nom, "p_min_pu": gen[:, 9] / p_nom, "q_max": gen[:, 3], "q_min": gen[:, 4]}
    prices = {"marginal_cost": cost[:, 5], "marginal_cost_quadratic": cost[:, 4]}
    units = names(range(len(gen)))
    add("Generator", units, bus=names(gen[:, 0]), control=control, **limits, **prices)
    lines, transformers = branch[branch[:, 8] == 0], branch[branch[:, 8] != 0]
    angles = {"v_ang_min": lines[:, 11], "v_ang_max": lines[:, 12]}
    taps = {"tap_ratio": transformers[:, 8], "phase_shift": transformers[:, 9], "model": "pi"}
    for component, rows, base, more in (
        ("Line", lines, 100, angles),
        ("Transformer", transformers, transformers[:, 5] / 100, taps),
    ):
        series = {"r": rows[:, 2] * base, "x": rows[:, 3] * base, "b": rows[:, 4] / base}
        ends = {"bus0": names(rows[:, 0]), "bus1": names(rows[:, 1])}
        add(component, names(range(len(rows))), s_nom=rows[:, 5], **series, **ends, **more)
    return n


def _doubling(n: pypsa.Network, line_cost: pd.Series, transformer_cost: Any) -> pd.DataFrame:
    twice = {"num_parallel": 2 * n.lines.num_parallel, "s_nom": 2 * n.lines.s_nom}
    lines = pd.DataFrame({"component": "Line", "cost": line_cost, **twice})
    units = {
        "component": "Transformer",
        "cost": transformer_cost,
        "s_nom": 2 * n.transformers.s_nom,
    }
    table = pd.concat([lines, pd.DataFrame(units)])
    return table.rename_axis("name").reset_index().assign(option="double")


def excess(n: pypsa.Network, options: dict[str, Any]) -> float:
    """The worst excess of a network with its plan applied. Powers count in units of 100 MW."""
    free = options["dispatch"] == "free"
    if not n.pf(use_seed=free, x_tol=1e-7)["converged"].all(axis=None):
        return np.inf
    v = n.buses_t.v_mag_pu
    parts = [n.buses.v_mag_pu_min - v, v - n.buses.v_mag_pu_max]
    for static, series in ((n.lines, n.lines_t), (n.transformers, n.transformers_t)):
        table = static[static.active]
        for end in "01" if len(table) else "":
            flow = np.hypot(series[f"p{end}"][table.index], series[f"q{end}"][table.index])
            if options.get("flow_limit") != "apparent":
                flow /= v[table[f"bus{end}"]].to_numpy()
            parts.append(flow / (table.s_nom * table.s_max_pu) - 1)
    units, p = n.generators, n.generators_t.p
    if free:
        low, high = (n.get_switchable_as_dense("Generator", f"p_{s}_pu") for s in ("min", "max"))
        size = units.p_nom_opt.where(units.p_nom_extendable, units.p_nom)
        parts += [(low * size - p) / 100, (p - high * size) / 100]
    if free and "q_max" in units:
        q = n.generators_t.q.T.groupby(units.bus).sum().T
        room = units.groupby("bus")[["q_min", "q_max"]].sum()
        parts += [(room.q_min - q) / 100, (q - room.q_max) / 100]
    return max(float(part.max(axis=None)) for part in parts)
