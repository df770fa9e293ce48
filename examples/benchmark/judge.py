"""Whether a plan for a `Case` holds, by pandapower alone.

Of the plan it takes only the upgrades, their years, and the tie that is to meet each outage.
"""

import copy
import math
from collections.abc import Iterable, Iterator

import networkx as nx
import pandas as pd
import studies
from measures import Case
from pandapower import pandapowerNet
from pandapower.topology import create_nxgraph, unsupplied_buses

from pypsa_upgrade import Plan

Branch = tuple[str, int]


def present_value(case: Case, plan: Plan) -> float:
    cost = case.candidates.cost[plan.upgrades.index]
    if periods := case.options.get("periods"):
        cost /= (1 + case.options["discount_rate"]) ** (plan.upgrades.period - min(periods))
    return float(cost.sum())


def violation(case: Case, plan: Plan, labels: Iterable | None = None) -> float:
    """The worst excess in any period; infinite if the plan is not one that may be built.

    `labels` are the snapshots in which the intact grid is run; all by default.
    """
    worst = -math.inf
    for year, snapshots in case.periods().items():
        upgrades, schedule = plan.upgrades, plan.restoration
        if year is not None:
            upgrades = upgrades[upgrades.period <= year]
            schedule = schedule[schedule.period == year] if len(schedule) else schedule
        rows = case.candidates.loc[upgrades.index]
        is_split = any(0 < rows.index.isin(group).sum() < len(group) for group in case.together)
        if is_split or rows.duplicated(["component", "name"]).any():
            return math.inf
        net = studies.upgraded(case.net, rows)
        worst = max(worst, violation_of(net, case, snapshots, schedule, labels))
    return worst


def violation_of(
    net: pandapowerNet,
    case: Case,
    snapshots: studies.Snapshots,
    schedule: pd.DataFrame,
    labels: Iterable | None = None,
) -> float:
    """The worst excess of the upgraded network of one period, intact and in each outage."""
    options, control = case.options, case.options.get("run_control", False)
    if unsupplied_buses(net) - unsupplied_buses(case.net):
        return math.inf
    if options.get("radial") and _closes_a_loop(case.net, net):
        return math.inf
    worst = studies.violation(net, snapshots, labels, control)
    for state in _restored_states(net, case, schedule) if options.get("resupply") else []:
        if unsupplied_buses(state) - unsupplied_buses(net):
            return math.inf
        excess = studies.violation(state, snapshots, options.get("outage_snapshots"), control)
        worst = max(worst, excess)
    return worst


def _closes_a_loop(today: pandapowerNet, net: pandapowerNet) -> bool:
    """Parallel branches are no loop; a path between two slacks is one."""
    old, new = (nx.Graph(create_nxgraph(own, multi=False)) for own in (today, net))
    for graph in (old, new):
        graph.add_edges_from(("slack", bus) for bus in net.ext_grid.bus[net.ext_grid.in_service])
    bridges = set(map(frozenset, nx.bridges(new)))
    return any(not old.has_edge(*ends) and frozenset(ends) not in bridges for ends in new.edges)


def _restored_states(
    net: pandapowerNet, case: Case, schedule: pd.DataFrame
) -> Iterator[pandapowerNet]:
    """The network with its outage limits in each outage but a stub's, switched as scheduled."""
    net, (low, high) = copy.deepcopy(net), case.options["outage_voltage_band"]
    net.bus["min_vm_pu"] = net.bus.min_vm_pu.clip(upper=low)
    net.bus["max_vm_pu"] = net.bus.max_vm_pu.clip(lower=high)
    ties = schedule.dropna(subset="close_name").set_index(["component", "name"]).close_name
    for element in ("line", "trafo"):
        least = case.options.get("outage_loading_percent", 0)
        net[element]["max_loading_percent"] = net[element].max_loading_percent.clip(lower=least)
        for name in net[element].index:
            if name not in case.net[element].index or not _is_stub(case.net, (element, name)):
                state = _without(net, (element, name))
                if (element, name) in ties:
                    state.switch.loc[ties[element, name], "closed"] = True
                yield state


def _without(net: pandapowerNet, branch: Branch) -> pandapowerNet:
    """A copy with one circuit less."""
    net, (element, name) = copy.deepcopy(net), branch
    if net[element].parallel[name] > 1:
        net[element].loc[name, "parallel"] -= 1
    else:
        net[element].loc[name, "in_service"] = False
    return net


def _is_stub(today: pandapowerNet, branch: Branch) -> bool:
    """Whether its outage cuts off buses that no single open switch brings back."""
    dead, struck = unsupplied_buses(today), _without(today, branch)
    if unsupplied_buses(struck) <= dead:
        return False
    for tie in struck.switch.index[~struck.switch.closed]:
        struck.switch.loc[tie, "closed"] = True
        if unsupplied_buses(struck) <= dead:
            return False
        struck.switch.loc[tie, "closed"] = False
    return True
