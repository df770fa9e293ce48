"""Time and memory of reading, model building and checking, at ten times the size."""

import logging
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.toolboxes import toolbox_for

FEEDER = 25  # buses


def feeders(buses: int, snapshots: int) -> tuple[pp.pandapowerNet, dict]:
    """Sagging feeders around one busbar, with two options on every line."""
    net, ends = pp.create_empty_network(), np.arange(1, buses)
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.96, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_lines(
        net, np.where(ends % FEEDER == 1, 0, ends - 1), ends, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV"
    )
    pp.create_loads(net, ends, 0.0)
    rows = [("line", line, f"x{k}", float(k), k) for line in net.line.index for k in (2, 3)]
    net.upgrade.add_candidates(
        pd.DataFrame(rows, columns=["component", "name", "option", "cost", "parallel"])
    )
    loads = np.random.default_rng(0).uniform(0.1, 0.3, (snapshots, len(ends)))
    return net, {("load", "p_mw"): pd.DataFrame(loads)}


def measured(work: Callable[[], Any]) -> tuple[Any, float, float]:
    started = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - started
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak / 1e6


def stages(buses: int, snapshots: int) -> dict[str, float]:
    net, series = feeders(buses, snapshots)
    planning, *reading = measured(partial(Planning, toolbox_for(net), Scope(series)))
    study = planning.study
    breaches, *checking = measured(lambda: study.breaches(study.nothing, study.cases()))
    worst = [breach for breach in breaches if breach.row == breaches[0].row]
    _, *building = measured(
        lambda: Relaxation(planning.problem(), Clock()).learn(study.nothing, worst)
    )
    figures = {"read": reading, "check": checking, "model": building}
    return {"buses": buses, "snapshots": snapshots} | {
        f"{stage} {unit}": value
        for stage, pair in figures.items()
        for unit, value in zip(("s", "MB"), pair, strict=True)
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    stages(100, 2)  # so that no import is timed
    sizes = [(1000, 10), (10_000, 10), (100, 3500), (100, 35_000)]
    print(pd.DataFrame([stages(*size) for size in sizes]).round(2).to_string(index=False))
