"""Studies that move open points or split feeders, each in a process of its own.

python examples/benchmark/switching.py [STUDY ...]     names from STUDIES, or SimBench codes
"""

import sys
from typing import Any

import judge
import networkx as nx
import pandapower as pp
import pandas as pd
import studies
from compare import in_own_processes, peak_megabytes
from measures import RESUPPLY, SWITCHING, Case, copper, target_grid, with_switching
from pandapower.topology import create_nxgraph

SPLITS = 5


def feeder33_switched() -> Case:
    """A switch on each of the 37 lines: 50,751 radial states."""
    study = studies.feeder33()
    for at, line in study.net.line.iterrows():
        pp.create_switch(study.net, line.from_bus, at, "l", closed=line.in_service, index=at)
    study.net.line["in_service"] = True
    return with_switching(copper(study)).adding(time_limit=58)


def mv_switched(code: str = studies.SIMBENCH["mv_rural"]) -> Case:
    return target_grid(code, "s").adding(time_limit=115, mip_gap=0.01)


def mv_semiurb() -> Case:
    """The longest feeders may each be split two thirds along, by a line beside the old route."""
    case = copper(studies.load("mv_semiurb"))
    net, first = case.net, len(case.candidates)
    graph, busbars, routes = create_nxgraph(net, multi=False), set(net.trafo.lv_bus), {}
    km, paths = nx.multi_source_dijkstra(graph.subgraph(graph.nodes - {*net.trafo.hv_bus}), busbars)
    for end in sorted(km.keys() - busbars, key=km.get, reverse=True):
        routes.setdefault(paths[end][1], paths[end])
    price, cable = studies.LINE_PRICES[20]
    rows = []
    for path in list(routes.values())[:SPLITS]:
        at = next(at for at, bus in enumerate(path) if km[bus] >= 2 / 3 * km[path[-1]])
        old, length = graph[path[at - 1]][path[at]]["key"][1], km[path[at]]
        new = pp.create_line(net, path[0], path[at], length, cable, in_service=False)
        net.line.loc[new, "max_loading_percent"] = 100.0
        switch = net.switch.index[(net.switch.et == "l") & (net.switch.element == old)][0]
        rows.append(("line", new, "split", round(price * length, 3), True, None))
        rows.append(("switch", switch, "open", SWITCHING, None, False))
    splits = pd.DataFrame(rows, columns=[*studies.KEYS, "in_service", "closed"])
    ties = tuple([at, at + 1] for at in range(first, first + len(splits), 2))
    return case._replace(together=ties).adding(splits, radial=True, time_limit=58, mip_gap=0.01)


def mv_oberrhein() -> Case:
    """With tightened limits, every offer of the catalogue, and resupply after any outage."""
    net, (price, cable) = studies.load("mv_oberrhein").net, studies.LINE_PRICES[20]
    candidates = net.upgrade.catalogue(
        lines={"same": 60, cable: price},
        transformers={"same": 310},
        switching=SWITCHING,
        feeders={cable: price},
    )
    options = {"outage_loading_percent": 100, "radial": True, "time_limit": 115, "mip_gap": 0.01}
    return Case(net, candidates, RESUPPLY | options)


STUDIES = {f.__name__: f for f in (feeder33_switched, mv_switched, mv_semiurb, mv_oberrhein)}


def measure(name: str) -> dict[str, Any]:
    case = STUDIES[name]() if name in STUDIES else mv_switched(name)
    net = case.posed()
    plan = net.upgrade.optimize(**case.options)
    row = {"study": name, "status": plan.status, "cost": plan.cost, "gap %": 100 * plan.gap}
    row |= {"s": plan.seconds, "MB": peak_megabytes()}
    if plan.holds:
        net.upgrade.apply(plan)
        row["switched"] = (plan.upgrades.component == "switch").sum()
        # The schedule knows a new line by its name, and `apply` has given it a number.
        numbers = dict(zip(net.line["name"], net.line.index, strict=True))
        names = [numbers.get(name, name) for name in plan.restoration["name"]]
        schedule = plan.restoration.assign(name=names)
        row["violation"] = judge.violation_of(net, case, case.options.get("snapshots"), schedule)
    return row


if __name__ == "__main__":
    in_own_processes(measure, sys.argv[1:] or STUDIES)
