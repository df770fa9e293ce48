"""A small transmission grid in both toolboxes, and its security by the toolboxes' own means."""

import copy

import numpy as np
import pandas as pd
import pypsa
from grids import pandapower, table
from judges import _without_one_circuit, excess, is_pypsa, solved_pandapower, solved_pypsa

KV = 110.0
LINES = [(0, 1, 70), (0, 1, 70), (1, 2, 80), (0, 2, 60), (2, 3, 90), (1, 3, 90)]  # with MVA
LOADS = {1: 90.0, 2: 40.0, 3: 30.0}
PLANTS = [(0, 260.0, 10.0), (3, 100.0, 40.0), (2, 60.0, 60.0)]  # bus, MW and price; a slack first


def ring(toolbox):
    """Cheap power comes from bus 0. Elements are numbered alike in both toolboxes."""
    if toolbox == "pypsa":
        n = pypsa.Network()
        n.add("Bus", list("0123"), v_nom=KV, v_mag_pu_min=0.95, v_mag_pu_max=1.05)
        for at, (start, end, mva) in enumerate(LINES):
            n.add("Line", str(at), bus0=str(start), bus1=str(end), r=1.5, x=10, s_nom=mva)
        for bus, mw in LOADS.items():
            n.add("Load", str(bus), bus=str(bus), p_set=mw, q_set=mw / 5)
        for at, (bus, mw, price) in enumerate(PLANTS):
            own = {"p_nom": mw, "marginal_cost": price, "control": "PV" if at else "Slack"}
            n.add("Generator", str(at), bus=str(bus), q_min=-mw / 2, q_max=mw / 2, **own)
        return n
    pp = pandapower()
    net = pp.create_empty_network()
    pp.create_buses(net, 4, KV, min_vm_pu=0.95, max_vm_pu=1.05)
    for start, end, mva in LINES:
        data = 1.0, 1.5, 10.0, 0.0, mva / KV / 3**0.5
        pp.create_line_from_parameters(net, start, end, *data, max_loading_percent=100)
    for bus, mw in LOADS.items():
        pp.create_load(net, bus, mw, mw / 5, index=bus)
    for at, (bus, mw, price) in enumerate(PLANTS):
        limits = {"min_p_mw": 0, "max_p_mw": mw, "min_q_mvar": -mw / 2, "max_q_mvar": mw / 2}
        if at:
            pp.create_gen(net, bus, 0.0, index=at, controllable=True, **limits)
        else:
            pp.create_ext_grid(net, bus, controllable=True, **limits)
        pp.create_poly_cost(net, at, "gen" if at else "ext_grid", price)
    return net


def named(network, component, at):
    """pandapower's element in either toolbox."""
    words = {"line": "Line", "gen": "Generator", "ext_grid": "Generator", "bus": "Bus"}
    words |= {"shunt": "ShuntImpedance", "dcline": "Link", "trafo": "Transformer"}
    return (words[component], str(at)) if is_pypsa(network) else (component, at)


def doubling(network, prices):
    column = "num_parallel" if is_pypsa(network) else "parallel"
    rows = [(*named(network, "line", at), cost, {column: 2}) for at, cost in prices.items()]
    return table(*rows, index=list(prices))


def struck(network, outage):
    """A copy, as a user would make it."""
    network = copy.deepcopy(network)
    for component, name in outage if isinstance(outage, list) else [outage]:
        if component in ("line", "Line"):
            network = _without_one_circuit(network, component, name)
            if is_pypsa(network):
                network.lines.loc[name, "num_parallel"] -= 1
        elif not is_pypsa(network):
            network[component].loc[name, "in_service"] = False
            if component == "bus":
                network.load.loc[network.load.bus == name, "in_service"] = False
        else:
            for own in ("Line", "Link", "Load", "Generator") if component == "Bus" else ():
                rows = network.c[own].static
                network.remove(own, rows.index[(rows.filter(regex="^bus") == name).any(axis=1)])
            network.remove(component, name)
    if is_pypsa(network) and not (network.generators.control == "Slack").any():
        network.generators.loc[network.generators.index[0], "control"] = "Slack"  # as n.pf() does
    return network


def title(outage):
    return " and ".join(f"{c} {n}" for c, n in (outage if isinstance(outage, list) else [outage]))


def with_actions(network, plan, outage):
    """The applied network with the set points that follow this outage."""
    network = copy.deepcopy(network)
    for (component, attribute), frame in plan.corrective.items():
        if title(outage) not in frame.index.unique("outage"):
            continue
        own = frame.loc[title(outage)]
        if not is_pypsa(network):
            network[component].loc[own.columns, attribute] = own.iloc[0]
        elif component == "Transformer":
            network.transformers.loc[own.columns, attribute] = own.iloc[0]
        else:
            series = network.get_switchable_as_dense(component, attribute).copy()
            series.loc[own.index, own.columns] = own
            network.c[component].dynamic[attribute] = series
    return network


def unit_excess(network):
    """MW and Mvar beyond any generator's limits, in the toolbox's power flow."""
    if is_pypsa(network):
        n = solved_pypsa(network)
        units, p, q = n.generators, n.generators_t.p, n.generators_t.q
        parts = [-p, p - units.p_nom, units.q_min - q, q - units.q_max]
        return max(part.max(axis=None) for part in parts)
    (net,), parts = solved_pandapower(network), []
    for element in ("gen", "ext_grid"):
        units, results = net[element][net[element].in_service], net[f"res_{element}"]
        for power in ("p_mw", "q_mvar"):
            parts += [
                units[f"min_{power}"] - results[power],
                results[power] - units[f"max_{power}"],
            ]
    return pd.concat(parts).max()


def assert_replays(network, plan, outages, corrective=True):
    """Every outage holds in the toolbox's power flow, with the plan's actions."""
    assert plan.holds
    assert "not confirmed" not in str(plan)
    network = copy.deepcopy(network)
    network.upgrade.apply(plan)
    for case in [network, *(struck(with_actions(network, plan, o), o) for o in outages)]:
        assert excess(case) <= 2e-6
        assert not corrective or unit_excess(case) < 1e-3
    return network


def opf(net):
    """pandapower's own; infinite where it finds no dispatch."""
    net, pp = copy.deepcopy(net), pandapower()
    out = [not net[row.et].in_service[row.element] for row in net.poly_cost.itertuples()]
    net.poly_cost = net.poly_cost[~np.array(out)]
    try:
        pp.runopp(net, numba=False, init="flat")
    except pp.OPFNotConverged:
        return np.inf
    return net.res_cost
