"""Studies on grids that utilities and researchers have published. They are read from a folder.

- `case533mt_hi.m`, `case533mt_lo.m`: Kraftringen's MV grid, by Malmer and Thorin, from MATPOWER
  (CC BY 4.0)
- `case118zh.m`, `case136ma.m`: from MATPOWER; each file names its paper
- `cineldi/`: the CINELDI MV reference system, by SINTEF Energy Research
  (doi 10.5281/zenodo.7703070, CC BY 4.0)
- `kassel/`: FlorianShepherd/planning_benchmark (BSD 3-Clause); its `simbench_mixed` derives from
  SimBench (ODbL)
"""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from matpower import read_tables
from measures import Case, with_switching
from studies import KEYS

CABLE_COLUMNS = ["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka", "parallel"]


def sweden(folder: Path, growth: float, switching: bool) -> Case:
    """Kraftringen's 533 buses and 45 open points, at the year's highest and lowest load, grown.

    The source has no lengths or prices: a km is taken to be 0.3 ohm and to cost 80. Its powers are
    those of one phase. Its first three branches get no copper, and its first three open points
    stay open.
    """
    high, low = (read_tables(folder / f"case533mt_{s}.m", "bus", "branch") for s in ("hi", "lo"))
    net = _switched_lines(high["bus"], high["branch"], kv=12.0, base_mva=50)
    net.line["max_i_ka"] = 3 * high["branch"][:, 5] / (12 * 3**0.5)
    power = growth * 3 * np.array([high["bus"][:, 2:4], low["bus"][:, 2:4]])
    snapshots = {
        ("load", column): pd.DataFrame(power[..., at], ["high", "low"])
        for at, column in enumerate(("p_mw", "q_mvar"))
    }
    km = (np.hypot(net.line.r_ohm_per_km, net.line.x_ohm_per_km) / 0.3).clip(lower=0.05)
    rows = [
        ("line", line, f"x{k}", round(80 * share * km[line], 2), k)
        for line in net.line.index[3:]
        for k, share in ((2, 1), (4, 1.8))
    ]
    case = Case(net, pd.DataFrame(rows, columns=[*KEYS, "parallel"]), {"snapshots": snapshots})
    return with_switching(case, fixed_open_points=3) if switching else case


def norway(folder: Path, scenario: str) -> Case:
    """CINELDI's 124 buses with new loads year by year, at its own prices in thousands of kroner."""

    def read(name: str) -> pd.DataFrame:
        path = folder / "cineldi" / f"{name}.csv"
        return pd.read_csv(path, sep=";", encoding="utf-8-sig", thousands=" ")

    tables = ("bus", "branch", "branch_extra")
    bus, branch, routes = (read(f"CINELDI_MV_reference_grid_base_{name}") for name in tables)
    km = routes.length_km.to_numpy()
    net = _switched_lines(bus.to_numpy(), branch.to_numpy(), kv=22.0, base_mva=10, km=km)
    net.line["max_i_ka"] = branch.rate_A / (22 * 3**0.5)
    net.line["c_nf_per_km"] = branch.br_b / (22**2 / 10) / (100 * np.pi) * 1e9 / km
    added, periods = read(f"scenario_{scenario}"), {}
    for year in range(0, 10, 3):
        new = added[added.year_rel <= year]
        mvar = new.load_added_MW * np.tan(np.arccos(new.power_factor))
        powers = {"p_mw": (bus.Pd, new.load_added_MW), "q_mvar": (bus.Qd, mvar)}
        periods[2026 + year] = {
            ("load", key): now.add(more.groupby(new.bus_i - 1).sum(), fill_value=0)
            .to_frame("peak")
            .T
            for key, (now, more) in powers.items()
        }
    cables, rows = read("standard_underground_cable_types"), []
    for line, route in routes.iterrows():
        for _, cable in cables.iterrows():
            price = cable[f"cost_NOK_per_km_{route.location_type}"] * route.length_km
            data = cable.R_ohm_per_km, cable.X_ohm_per_km, cable.Cd_nF_per_km, cable.Imax_A / 1e3
            rows += [
                ("line", line, f"{cable.type} x{k}", round(price * share / 1e3, 1), *data, k)
                for k, share in ((1, 1), (2, 1.4))
                if cable.R_ohm_per_km / k < net.line.r_ohm_per_km[line]
                and (k == 1 or cable.Imax_A > 400)
            ]
    candidates = pd.DataFrame(rows, columns=[*KEYS, *CABLE_COLUMNS])
    return Case(net, candidates, {"periods": periods, "discount_rate": 0.04})


def kassel(folder: Path, name: str, seed: int) -> Case:
    """A mesh of Schäfer, Scheidler and Braun's benchmark in one of its load cases. A km costs 1."""
    net = pp.from_json(str(folder / "kassel" / f"{name}_measures.json"))
    new = net.line.index[net.line.repl | net.line.additional_line]
    net.line.loc[new, "in_service"] = False
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 100.0, 1e3
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    random, least_percent = np.random.RandomState(seed), 90 if name == "rts" else 50
    for element in ("load", "sgen"):
        net[element]["scaling"] = random.randint(least_percent, 100, len(net[element])) / 100
    rows = [("line", line, "build", net.line.length_km[line], True) for line in new]
    return Case(net, pd.DataFrame(rows, columns=[*KEYS, "in_service"]), {})


def feeder(path: Path) -> pp.pandapowerNet:
    """One of MATPOWER's distribution cases that give their loads in kW and their lines in ohms."""
    bus, branch = read_tables(path, "bus", "branch").values()
    bus[:, 2:4] /= 1e3
    return _switched_lines(bus, branch, kv=bus[0, 9], base_mva=bus[0, 9] ** 2)


def _switched_lines(
    bus: np.ndarray, branch: np.ndarray, kv: float, base_mva: float, km: np.ndarray | float = 1.0
) -> pp.pandapowerNet:
    """MATPOWER's tables as lines at one voltage, each with a switch, and with a band of 5%."""
    net = pp.create_empty_network()
    pp.create_buses(net, len(bus), kv, min_vm_pu=0.95, max_vm_pu=1.05)
    for slack in net.bus.index[bus[:, 1] == 3]:
        pp.create_ext_grid(net, slack)
    pp.create_loads(net, net.bus.index, bus[:, 2], bus[:, 3])
    position = pd.Series(net.bus.index, bus[:, 0].astype(int))
    starts, ends = (position[branch[:, column].astype(int)].to_numpy() for column in (0, 1))
    r, x = (branch[:, column] * (kv**2 / base_mva) / km for column in (2, 3))
    pp.create_lines_from_parameters(net, starts, ends, km, r, x, 0.0, 10.0)
    pp.create_switches(net, starts, net.line.index, "l", closed=branch[:, 10] > 0)
    return net
