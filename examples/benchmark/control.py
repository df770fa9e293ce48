"""Control against copper, each study in a process of its own.

python examples/benchmark/control.py [STUDY[:SIMBENCH CODE] ...]
"""

import copy
import sys
import time
from functools import partial
from typing import Any

import judge
import pandas as pd
import studies
from compare import SAMPLE, hardest_snapshots, in_own_processes, peak_megabytes
from measures import Case, copper, with_control
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, run_timeseries
from studies import KEYS, SIMBENCH


def lv_regulated(code: str = SIMBENCH["lv_rural2"]) -> Case:
    """An LV grid with more solar and a band of 8%: a regulated transformer, or cables."""
    case = copper(studies.from_simbench(code))
    net = case.net
    net.sgen["scaling"] = 2.5
    net.bus.loc[net.bus.vn_kv < 1, ["min_vm_pu", "max_vm_pu"]] = 0.92, 1.08
    net.trafo[["tap_changer_type", "tap_pos"]] = "Ratio", 0.0
    control = DiscreteTapControl(net, 0, 0.985, 1.015, in_service=False)
    taps = {"tap_min": -4, "tap_max": 4, "tap_changer_type": "Ratio"}
    unit = {"std_type": "0.63 MVA 20/0.4 kV Dyn5 ASEA", **taps}
    regulated = [
        dict(zip(KEYS, ("trafo", 0, "regulated", 22.0), strict=True), **unit),
        dict(zip(KEYS, ("controller", control.index, "on", 3.0), strict=True), in_service=True),
    ]
    case = case.adding(pd.DataFrame(regulated), run_control=True)
    return case._replace(together=(list(case.candidates.index[-2:]),))


def mv_controlled(code: str = SIMBENCH["mv_rural"], year: bool = False) -> Case:
    return with_control(copper(studies.from_simbench(code, year)))


STUDIES = {  # with the time limit, and the gap at which to stop
    "lv_regulated": (lv_regulated, 10, 1e-4),
    "mv_controlled": (mv_controlled, 55, 0.02),
    "mv_controlled_year": (partial(mv_controlled, year=True), 300, 0.02),
}


def one_pass(net: Any, snapshots: dict) -> float:
    """The seconds of `run_timeseries` over all snapshots, from its first days."""
    net, count = copy.deepcopy(net), len(next(iter(snapshots.values())))
    for (element, column), values in snapshots.items():
        source = {"profile_name": values.columns, "data_source": DFData(values.iloc[:SAMPLE])}
        ConstControl(net, element, column, values.columns, **source)
    started = time.perf_counter()
    run_timeseries(net, range(SAMPLE), verbose=False, numba=False)
    return (time.perf_counter() - started) * count / SAMPLE


def measure(name: str) -> dict[str, Any]:
    load, limit, gap = STUDIES[name.partition(":")[0]]
    case = load(*name.split(":")[1:])
    plan = case.posed().upgrade.optimize(**case.options, time_limit=limit, mip_gap=gap)
    row = {"study": name, "status": plan.status, "cost": plan.cost, "gap %": 100 * plan.gap}
    row |= {"s": plan.seconds, "MB": peak_megabytes()}
    if plan.holds:
        many = len(plan.voltages_after) > SAMPLE
        row["violation"] = judge.violation(case, plan, hardest_snapshots(plan) if many else None)
        if many:
            upgraded = studies.upgraded(case.net, plan.upgrades)
            row["run_timeseries s"] = one_pass(upgraded, case.options["snapshots"])
    return row


if __name__ == "__main__":
    in_own_processes(measure, sys.argv[1:] or STUDIES)
