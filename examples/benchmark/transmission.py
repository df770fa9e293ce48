"""Transmission studies and free dispatch, each in a process of its own.

python examples/benchmark/transmission.py FOLDER [STUDY ...]     see transmission_studies.py
"""

import argparse
import copy
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import studies
from compare import in_own_processes, peak_megabytes
from transmission_studies import Case, excess, france, ieee24, most_loaded_out, pglib, rts, scigrid


def shipped(_: Path, name: str) -> Case:
    return Case(getattr(pandapower.networks, name)(), None, {"dispatch": "free"})


def solar_week(_: Path) -> Case:
    """168 hours on the 33-bus feeder, where four solar parks may be curtailed at a price."""
    net, hour = pandapower.networks.case33bw(), np.arange(168)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.93, 1.05
    net.ext_grid[["vm_pu", "min_p_mw"]] = 1.02, -20.0
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_sgens(net, [13, 17, 24, 32], 0.0, controllable=True, curtailment_cost=0.05)
    weather = np.random.default_rng(0).uniform(0.4, 1, 7).repeat(24)
    sun = np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * weather
    use = 0.6 + 0.3 * np.sin((hour - 12) / 12 * np.pi)
    snapshots = {("load", c): pd.DataFrame(np.outer(use, net.load[c])) for c in ("p_mw", "q_mvar")}
    snapshots["sgen", "p_mw"] = pd.DataFrame(np.outer(sun, [2.0] * 4))
    cost = 10 + 20 * net.line.r_ohm_per_km[:32]
    table = pd.DataFrame({"component": "line", "name": cost.index, "cost": cost, "parallel": 2})
    options = {"snapshots": snapshots, "dispatch": "free", "snapshot_weightings": 52}
    return Case(net, table, options)


STUDIES = {  # with the time limit, and the gap at which to stop
    "pglib30": (partial(pglib, name="case30_ieee"), 10, 1e-4),
    "pglib57": (partial(pglib, name="case57_ieee"), 30, 0.01),
    "pglib118": (partial(pglib, name="case118_ieee"), 30, 0.01),
    "case39": (partial(shipped, name="case39"), 5, 0.01),
    "case118": (partial(shipped, name="case118"), 5, 0.01),
    "pglib118_70": (partial(pglib, name="case118_ieee", loading=0.7), 15, 1e-4),
    "ieee24": (ieee24, 120, 0.25),
    "scigrid_hour": (partial(scigrid, dispatch="free", first=12), 120, 1e-4),
    "scigrid_fixed": (partial(scigrid, dispatch="fixed"), 60, 1e-4),
    "solar_week": (solar_week, 120, 0.1),
    "scigrid_day": (partial(scigrid, dispatch="free", hours=24), 900, 0.1),
    "rts1": (partial(rts, hours=1), 120, 0.005),
    "rts4": (partial(rts, hours=4, corrective=True), 120, 0.02),
    "rts4_units": (partial(rts, hours=4, corrective=True, large_units=True), 300, 0.05),
    "france": (france, 120, 0.01),
    "pegase": (partial(pglib, name="case1354_pegase", loading=0.8), 120, 0.03),
    "pegase_n1": (
        partial(most_loaded_out, name="case1354_pegase", loading=0.8, count=100),
        900,
        0.03,
    ),
}


def by_rule(case: Case) -> float:
    """The rule of thumb for a mesh: double whatever is overloaded, until nothing is."""
    n, table = copy.deepcopy(case.network), case.candidates.set_index(["component", "name"])
    chosen = table.index[:0]
    while len(broken := n.upgrade.check().set_index(["component", "name"]).index):
        if not len(new := broken.intersection(table.index).difference(chosen)):
            return np.nan
        for component, name in new:
            rows = n.c[component].static
            rows.loc[name, "s_nom"] *= 2
            if component == "Line":
                rows.loc[name, "num_parallel"] *= 2
        chosen = chosen.append(new)
    return table.cost[chosen].sum()


def yardstick(case: Case) -> dict[str, float]:
    """`runopp` where pandapower can run the study, and the rule where the dispatch is fixed."""
    started = time.perf_counter()
    if case.options["dispatch"] == "fixed":
        return {"yardstick": by_rule(case), "its s": time.perf_counter() - started}
    if case.candidates is None and isinstance(case.network, pp.pandapowerNet):
        pp.runopp(net := copy.deepcopy(case.network), numba=False)
        return {"yardstick": net.res_cost, "its s": time.perf_counter() - started}
    return {}


def measure(folder: Path, name: str) -> dict[str, Any]:
    load, limit, gap = STUDIES[name]
    network, candidates, options = case = load(folder)
    if getattr(network, "model", None) is not None:
        network.model.solver_model = None  # or it cannot be copied
    others = yardstick(case)
    if candidates is not None:
        network.upgrade.add_candidates(candidates)
    plan = network.upgrade.optimize(**options, time_limit=limit, mip_gap=gap)
    row = {"study": name, "status": plan.status, "objective": plan.objective, "bound": plan.bound}
    row |= {"gap %": 100 * plan.gap, "s": plan.seconds, "MB": peak_megabytes()}
    if plan.holds and isinstance(network, pp.pandapowerNet):
        cases = options.get("snapshots", {}) | plan.dispatch
        row["excess"] = studies.violation(studies.upgraded(network, plan.upgrades), cases)
    elif plan.holds:
        network.upgrade.apply(plan)
        row["excess"] = excess(network, options)
    return row | others


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    arguments = parser.parse_args()
    in_own_processes(partial(measure, arguments.folder), arguments.studies)
