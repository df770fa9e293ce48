"""Independent truth: the toolboxes' own power flows, and enumeration. No planning code is used."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pypsa
from grids import KEYS, pandapower

TOLERANCE = 1e-6


def is_pypsa(network):
    return isinstance(network, pypsa.Network)


def written(network, rows):
    """A copy with these candidate rows assigned cell by cell."""
    network = copy.deepcopy(network)
    for _, row in rows.iterrows():
        changes = row.drop(KEYS).dropna()
        if "std_type" in changes:
            pandapower().change_std_type(
                network, row["name"], changes.pop("std_type"), row.component
            )
        branches = network.c[row.component].static if is_pypsa(network) else network[row.component]
        for column, value in changes.items():
            branches.at[row["name"], column] = value
    return network


def solved_pandapower(net, snapshots=None):
    """Yields a solved copy for each snapshot."""
    net = copy.deepcopy(net)
    for label in next(iter(snapshots.values())).index if snapshots else [0]:
        for (element, column), frame in (snapshots or {}).items():
            net[element].loc[frame.columns, column] = frame.loc[label].to_numpy()
        pandapower().runpp(net, numba=False)
        yield net


def solved_pypsa(n):
    n = copy.deepcopy(n)
    assert n.pf(x_tol=1e-9).converged.all(axis=None)
    return n


def voltages(network, snapshots=None):
    if is_pypsa(network):
        return solved_pypsa(network).buses_t.v_mag_pu[network.buses.index].to_numpy()
    return np.array(
        [net.res_bus.vm_pu.to_numpy(copy=True) for net in solved_pandapower(network, snapshots)]
    )


def _pandapower_excess(net, snapshots, apparent, least_percent):
    found = []
    try:
        for solved in solved_pandapower(net, snapshots):
            vm = solved.res_bus.vm_pu
            if vm[solved.load.bus[solved.load.in_service]].isna().any():
                return np.inf
            found += [(solved.bus.min_vm_pu - vm).max(), (vm - solved.bus.max_vm_pu).max()]
            for element in ("line", "trafo", "trafo3w"):
                rows, results = solved[element], solved[f"res_{element}"]
                percent = results.loading_percent
                if apparent and element != "trafo3w":
                    sides = ("from", "to") if element == "line" else ("hv", "lv")
                    mva = np.maximum(
                        *(np.hypot(results[f"p_{s}_mw"], results[f"q_{s}_mvar"]) for s in sides)
                    )
                    if element == "line":
                        rating = 3**0.5 * rows.from_bus.map(solved.bus.vn_kv) * rows.max_i_ka
                    else:
                        rating = rows.sn_mva
                    percent = 100 * mva / (rating * rows.parallel * rows.df)
                limit = rows.get("max_loading_percent", pd.Series(100.0, rows.index)).fillna(100)
                found.append((percent / np.maximum(limit, least_percent) - 1).max())
    except pandapower().LoadflowNotConverged:
        return np.inf
    return pd.Series(found, dtype=float).max()


def _pypsa_excess(n, apparent, least_percent):
    n, graph = copy.deepcopy(n), nx.Graph()
    for rows in (n.lines, n.transformers):
        graph.add_edges_from(rows.loc[rows.active, ["bus0", "bus1"]].to_numpy())
    graph.add_edges_from(
        ("source", bus) for bus in n.generators.bus[n.generators.control == "Slack"]
    )
    live = [*nx.node_connected_component(graph, "source"), *n.buses.index[n.buses.carrier != "AC"]]
    if not n.loads.bus[n.loads.active].isin(live).all():
        return np.inf
    for component, column in (("Line", "bus0"), ("Transformer", "bus0"), ("Generator", "bus")):
        rows = n.c[component].static
        if len(idle := rows.index[~rows.active | ~rows[column].isin(live)]):
            n.remove(component, idle)
    if len(dead := n.buses.index.difference(live)):
        n.remove("Bus", dead)
    if not n.pf(x_tol=1e-9).converged.all(axis=None):
        return np.inf
    vm, va = n.buses_t.v_mag_pu, n.buses_t.v_ang
    found = [(n.buses.v_mag_pu_min - vm).max(axis=None), (vm - n.buses.v_mag_pu_max).max(axis=None)]
    for component in ("Line", "Transformer"):
        rows, flows = n.c[component].static, n.c[component].dynamic
        if rows.empty:
            continue
        limit = rows.s_nom * n.get_switchable_as_dense(component, "s_max_pu").clip(
            lower=least_percent / 100
        )
        for end in "01":
            mva = np.hypot(flows[f"p{end}"], flows[f"q{end}"])[rows.index]
            flow = mva if apparent else mva / vm[rows[f"bus{end}"]].to_numpy()
            found.append((flow / limit - 1).max(axis=None))
        across = va[rows.bus0].to_numpy() - va[rows.bus1].to_numpy()
        found.append((np.abs(across) - np.radians(rows.v_ang_max.to_numpy())).max())
    return max(found)


def _without_one_circuit(network, component, name):
    network = copy.deepcopy(network)
    if is_pypsa(network):
        rows = network.c[component].static
        circuits = rows.num_parallel[name]
        if circuits > 1:
            rows.loc[name, ["r", "x"]] /= 1 - 1 / circuits
            rows.loc[name, ["b", "s_nom"]] *= 1 - 1 / circuits
        else:
            rows.loc[name, "active"] = False
    elif network[component].parallel[name] > 1:
        network[component].loc[name, "parallel"] -= 1
    else:
        network[component].loc[name, "in_service"] = False
    return network


def excess(network, snapshots=None, flow_limit="current", outages=(), outage_loading_percent=0):
    """The worst excess over any limit; it stops at the first case that fails."""
    worst = -np.inf
    for outage in [None, *outages]:
        case = _without_one_circuit(network, *outage) if outage else network
        settings = flow_limit == "apparent", outage_loading_percent if outage else 0
        found = (
            _pypsa_excess(case, *settings)
            if is_pypsa(case)
            else _pandapower_excess(case, snapshots, *settings)
        )
        if (worst := max(worst, found)) > TOLERANCE:
            break
    return worst


def all_plans(candidates):
    """Every choice of at most one option a branch, the cheapest first."""
    options = [
        [None, *labels] for labels in candidates.groupby(["component", "name"]).groups.values()
    ]
    plans = [
        [label for label in picks if label is not None] for picks in itertools.product(*options)
    ]
    return sorted(plans, key=lambda labels: candidates.cost[labels].sum())


def cheapest(study, allowed=lambda labels: True, **scope):
    """The optimal cost by enumeration; None if no plan holds."""
    network, candidates, snapshots = study
    for labels in filter(allowed, all_plans(candidates)):
        if excess(written(network, candidates.loc[labels]), snapshots, **scope) <= TOLERANCE:
            return candidates.cost[labels].sum()
    return None


def assert_holds(network, plan, snapshots=None, **scope):
    """The applied plan holds in the toolbox's own power flow; returns the upgraded copy."""
    network = copy.deepcopy(network)
    network.upgrade.apply(plan)
    assert excess(network, snapshots, **scope) <= TOLERANCE
    return network


def assert_optimum(plan, cost):
    if cost is None:
        assert plan.status == "infeasible"
        assert plan.upgrades.empty
    else:
        assert plan.status == "optimal"
        assert np.isclose(plan.cost, cost, rtol=1e-4)
        assert plan.bound <= cost + 1e-6
