"""The baseline: reinforcement by rule, as a planner scripts it around `runpp`.

Cure every overload with the cheapest option that carries the flow, then cure
each feeder's worst voltage with the option on its supply path that gives most
per unit of cost, and repeat. It proves nothing about the cost it reaches.
"""

import networkx as nx
import pandapower.topology
import pandas as pd
from pandapower import pandapowerNet
from studies import TOLERANCE, Snapshots, Study, power_flows, upgraded


def reinforce(study: Study, rounds: int = 200) -> pd.DataFrame | None:
    """The chosen candidate rows, or None where the rules find no sound plan."""
    net, candidates, snapshots = study
    options = _with_ratings(net, candidates)
    graph = nx.Graph()
    for a, b, branch in pandapower.topology.create_nxgraph(net).edges(keys=True):
        graph.add_edge(a, b)
        graph.edges[a, b].setdefault("branches", []).append(branch)
    paths = nx.multi_source_dijkstra_path(graph, set(net.ext_grid.bus))
    chosen = {}
    for _ in range(rounds):
        plan = candidates.loc[list(chosen.values())]
        now = upgraded(net, plan)
        loading, voltage = _worst_case(now, snapshots)
        overloaded = loading[loading > 1 + TOLERANCE]
        strained = voltage[voltage > TOLERANCE].sort_values(ascending=False)
        if overloaded.empty and strained.empty:
            return plan
        picks = {}
        for branch, ratio in overloaded.items():
            rating = _rating(now, *branch)[0]
            better = options[branch][options[branch].rating > rating]
            enough = better[better.rating >= rating * ratio]
            if len(better):
                picks[branch] = enough.cost.idxmin() if len(enough) else better.rating.idxmax()
        served = set()
        for bus in [] if picks else strained.index:
            path = [
                b for edge in nx.utils.pairwise(paths[bus]) for b in graph.edges[edge]["branches"]
            ]
            path = [branch for branch in path if branch in options]
            feeder = {branch for branch in path if branch[0] == "line"}
            if feeder & served:
                continue
            served |= feeder
            gains = {}
            for branch in path:
                rating, impedance = _rating(now, *branch)
                paid = candidates.cost[chosen[branch]] if branch in chosen else 0
                for label, option in options[branch].iterrows():
                    if option.impedance < impedance and option.rating >= rating * loading[branch]:
                        relief = loading[branch] * rating * (impedance - option.impedance)
                        gains[branch, label] = relief / max(option.cost - paid, 1e-9)
            if gains:
                branch, label = max(gains, key=gains.get)
                picks[branch] = label
        if not picks:
            return None
        chosen |= picks
    return None


def _rating(net: pandapowerNet, component: str, name: int) -> tuple[float, float]:
    """A branch's rating in MVA and its impedance in per unit of 1 MVA."""
    row = net[component].loc[name]
    if component == "trafo":
        mva = row.sn_mva * row.parallel
        return mva, row.vk_percent / 100 / mva
    kv = net.bus.vn_kv[row.from_bus]
    ohm = abs(complex(row.r_ohm_per_km, row.x_ohm_per_km)) * row.length_km / row.parallel
    return 3**0.5 * kv * row.max_i_ka * row.parallel, ohm / kv**2


def _with_ratings(net: pandapowerNet, candidates: pd.DataFrame) -> dict[tuple, pd.DataFrame]:
    ratings = {}
    for _, layer in candidates.groupby(candidates.groupby(["component", "name"]).cumcount()):
        built = upgraded(net, layer)
        ratings |= {i: _rating(built, row["component"], row["name"]) for i, row in layer.iterrows()}
    table = candidates.join(pd.DataFrame(ratings, index=["rating", "impedance"]).T)
    return dict(list(table.groupby(["component", "name"])))


def _worst_case(net: pandapowerNet, snapshots: Snapshots) -> tuple[pd.Series, pd.Series]:
    loadings, voltages = [], []
    for _, solved in power_flows(net, snapshots):
        shares = {
            element: solved[f"res_{element}"].loading_percent
            / solved[element].get("max_loading_percent", 100)
            for element in ("line", "trafo")
        }
        loadings.append(pd.concat({element: s for element, s in shares.items() if len(s)}))
        vm = solved.res_bus.vm_pu
        voltages += [solved.bus.min_vm_pu - vm, vm - solved.bus.max_vm_pu]
    return pd.concat(loadings, axis=1).max(axis=1), pd.concat(voltages, axis=1).max(axis=1)
