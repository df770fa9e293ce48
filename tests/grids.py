"""Small grids for both toolboxes, and seeded random studies."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_upgrade  # noqa: F401

KEYS = ["component", "name", "option", "cost"]
KV = 20.0


class Study(NamedTuple):
    network: object
    candidates: pd.DataFrame
    snapshots: object = None


def pandapower():
    return pytest.importorskip("pandapower")


def soaked(*cases):
    """Parameters that are too slow for CI, each a value or a tuple."""
    return [
        pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.soak)
        for case in cases
    ]


def table(*rows, index=None):
    """Candidates from rows (component, name, cost, {attribute: value})."""
    records = [
        {"component": component, "name": name, "option": f"option {at}", "cost": cost, **changes}
        for at, (component, name, cost, changes) in enumerate(rows)
    ]
    return pd.DataFrame(records, index=index)


def pypsa_chain(loads=(4.0, 4.0), r=2.0, x=2.0, s_nom=10.0, band=(0.9, 1.1)):
    """Buses b0, b1, ... in a row, fed at b0; line l1 leads to b1 and its load d1."""
    n = pypsa.Network()
    buses = [f"b{at}" for at in range(len(loads) + 1)]
    n.add("Bus", buses, v_nom=KV, v_mag_pu_min=band[0], v_mag_pu_max=band[1])
    n.add("Generator", "grid", bus="b0", control="Slack", p_nom=100)
    for at, load in enumerate(loads, 1):
        n.add("Line", f"l{at}", bus0=buses[at - 1], bus1=buses[at], r=r, x=x, s_nom=s_nom)
        n.add("Load", f"d{at}", bus=buses[at], p_set=load)
    return n


def add_line(net, start, end, r=2.0, x=2.0, mva=10.0, c=0.0, **more):
    return pandapower().create_line_from_parameters(
        net, start, end, 1.0, r, x, c, mva / (3**0.5 * KV), **more
    )


def pandapower_chain(loads=(4.0, 4.0), r=2.0, x=2.0, mva=10.0, band=(0.9, 1.1), **more):
    """As `pypsa_chain`: line 0 leads to bus 1 and its load 0."""
    pp = pandapower()
    net = pp.create_empty_network(**more)
    pp.create_buses(net, len(loads) + 1, KV, min_vm_pu=band[0], max_vm_pu=band[1])
    pp.create_ext_grid(net, 0)
    for at, load in enumerate(loads, 1):
        add_line(net, at - 1, at, r, x, mva)
        pp.create_load(net, at, load)
    return net


def chain(toolbox, loads=(6.0, 6.0), **more):
    """A chain with the candidates "l1 x2", "l1 x3", "l2 x2", ... at 10, 16, 11, 17, ..."""
    is_pypsa = toolbox == "pypsa"
    network = (pypsa_chain if is_pypsa else pandapower_chain)(loads, **more)
    rows = {
        f"l{at} x{circuits}": (
            "Line" if is_pypsa else "line",
            f"l{at}" if is_pypsa else at - 1,
            cost + at,
            {"num_parallel" if is_pypsa else "parallel": circuits},
        )
        for at in range(1, len(loads) + 1)
        for circuits, cost in ((2, 9.0), (3, 15.0))
    }
    network.upgrade.add_candidates(table(*rows.values(), index=list(rows)))
    return network


def random_study(toolbox, seed, meshed, buses=7, sites=4, stress=1.0):
    """A heavy-load and a heavy-generation snapshot on cables behind a tapped transformer.

    Some options add much charging or draw loop flows, so more copper may make things worse.
    """
    random = np.random.default_rng([seed, meshed, buses])
    ends = [(int(random.integers(max(1, at - 2), at)), at) for at in range(2, buses)]
    extra = int(random.integers(1, 3)) + (buses < 6) if meshed else 0
    ends += [
        tuple(random.choice(np.arange(1, buses), 2, replace=False).tolist()) for _ in range(extra)
    ]
    lines = pd.DataFrame(ends, columns=["start", "end"]).assign(
        r=random.uniform(0.4, 2.2, len(ends)),
        x=random.uniform(0.4, 2.2, len(ends)),
        c=random.choice([0.0, 500.0, 3000.0], len(ends)),
        mva=random.uniform(5, 12, len(ends)) * (0.7 if meshed else 1),
        active=True,
    )
    if meshed and random.random() < 0.5:
        lines.loc[len(ends) - 1, "active"] = False
    size = stress * 7 / buses
    demand = random.uniform(0.3, 2.6, buses - 2) * size * np.array([[1.0], [0.2]])
    demand[1] -= random.uniform(0, 3.2, buses - 2) * size
    reactive = np.abs(demand) * random.uniform(-0.1, 0.4, buses - 2)
    holds_voltage = random.random() < 0.25
    picked = {*lines.index[~lines.active], 0}
    while len(picked) < min(sites - 1, len(lines)):
        picked.add(int(random.integers(len(lines))))
    options = []
    for at in sorted(picked):
        line, price = lines.loc[at], random.uniform(5, 15)
        options.append((at, round(price, 2), {"circuits": 2 if line.active else 1}))
        other = {"r": line.r * 0.3, "x": line.x * 0.7, "c": line.c + 2000, "mva": line.mva * 2.5}
        options.append((at, round(price * random.uniform(0.8, 1.9), 2), other))
    build = _random_pypsa if toolbox == "pypsa" else _random_pandapower
    tap = int(random.choice([-1, 1])), round(random.uniform(1, 12), 2)
    return build(buses, lines, demand, reactive, holds_voltage, options, tap)


def _random_pandapower(buses, lines, demand, reactive, holds_voltage, options, tap):
    pp = pandapower()
    net = pp.create_empty_network()
    pp.create_buses(net, buses, [110.0] + [KV] * (buses - 1), min_vm_pu=0.95, max_vm_pu=1.045)
    pp.create_ext_grid(net, 0, 1.01)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=0)
    for line in lines.itertuples():
        add_line(
            net, line.start, line.end, line.r, line.x, line.mva, line.c, in_service=line.active
        )
    pp.create_loads(net, range(2, buses), 0.0)
    if holds_voltage:
        pp.create_gen(net, buses - 1, 0.5, 1.005)
    names = {"circuits": "parallel", "r": "r_ohm_per_km", "x": "x_ohm_per_km", "c": "c_nf_per_km"}
    rows = []
    for at, cost, changes in options:
        native = {names[key]: value for key, value in changes.items() if key in names}
        if "mva" in changes:
            native["max_i_ka"] = changes["mva"] / (3**0.5 * KV)
        rows.append(("line", at, cost, native | {"in_service": True}))
    rows.append(("trafo", 0, tap[1], {"tap_pos": tap[0]}))
    snapshots = {("load", "p_mw"): pd.DataFrame(demand), ("load", "q_mvar"): pd.DataFrame(reactive)}
    return Study(net, table(*rows), snapshots)


def _random_pypsa(buses, lines, demand, reactive, holds_voltage, options, tap):
    n = pypsa.Network()
    n.set_snapshots(["load", "sun"])
    names = [f"b{at}" for at in range(buses)]
    kv = [110.0] + [KV] * (buses - 1)
    n.add("Bus", names, v_nom=kv, v_mag_pu_min=0.95, v_mag_pu_max=1.045, v_mag_pu_set=1.005)
    n.add("Generator", "grid", bus="b0", control="Slack", p_nom=100, p_min_pu=-1)
    n.add("Transformer", "t", bus0="b0", bus1="b1", s_nom=25, x=0.12, r=0.003, b=-0.001)

    def native(r, x, c, mva):
        return {"r": r, "x": x, "b": 2 * np.pi * 50e-9 * c, "s_nom": mva}

    for line in lines.itertuples():
        values = native(line.r, line.x, line.c, line.mva)
        n.add(
            "Line",
            f"l{line.Index}",
            bus0=names[line.start],
            bus1=names[line.end],
            active=line.active,
            **values,
        )
    p_set, q_set = (pd.DataFrame(values, n.snapshots, names[2:]) for values in (demand, reactive))
    n.add("Load", names[2:], bus=names[2:], p_set=p_set, q_set=q_set)
    if holds_voltage:
        n.add("Generator", "plant", bus=names[-1], control="PV", p_set=0.5, p_nom=5)
    rows = []
    for at, cost, changes in options:
        line, circuits = lines.loc[at], changes.get("circuits")
        if circuits:
            changes = {
                "r": line.r / circuits,
                "x": line.x / circuits,
                "c": line.c * circuits,
                "mva": line.mva * circuits,
            }
        rows.append(
            ("Line", f"l{at}", cost, native(**changes) | {"active": True, "num_parallel": circuits})
        )
    rows.append(("Transformer", "t", tap[1], {"tap_ratio": 1 + 0.015 * tap[0]}))
    return Study(n, table(*rows))
