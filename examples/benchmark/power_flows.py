"""A year of power flows on 100 buses: this package's against two compiled libraries.

Needs `pip install power-grid-model lightsim2grid`.
"""

import logging
import time
from collections.abc import Callable

import numpy as np
import pandapower as pp
import pandas as pd
from lightsim2grid.gridmodel import init_from_pandapower
from lightsim2grid.timeSerie import TimeSeriesCPP
from power_grid_model import PowerGridModel, initialize_array
from scaling import feeders

from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.toolboxes import toolbox_for

Run = Callable[[], np.ndarray]  # gives voltage magnitudes, [snapshot, bus]


def own(net: pp.pandapowerNet, loads: pd.DataFrame) -> Run:
    study = Planning(toolbox_for(net), Scope({("load", "p_mw"): loads})).study
    return lambda: np.vstack([abs(flow[3]) for flow in study.flows(study.nothing, study.cases())])


def power_grid_model(net: pp.pandapowerNet, loads: pd.DataFrame) -> Run:
    ids, line = iter(range(10**6)), net.line
    closed = {"from_status": 1, "to_status": 1, "tan1": 0, "c1": line.c_nf_per_km * 1e-9}
    impedance = {"r1": line.r_ohm_per_km, "x1": line.x_ohm_per_km}
    tables = {
        "node": pd.DataFrame({"u_rated": net.bus.vn_kv * 1e3}),
        "line": pd.DataFrame(
            {"from_node": line.from_bus, "to_node": line.to_bus} | closed | impedance
        ),
        "source": pd.DataFrame({"node": [0], "status": 1, "u_ref": 1.0, "sk": 1e20}),
        "sym_load": pd.DataFrame({"node": net.load.bus, "status": 1, "type": 0, "q_specified": 0}),
    }
    data = {kind: initialize_array("input", kind, len(table)) for kind, table in tables.items()}
    for kind, table in tables.items():
        for column, values in table.assign(id=[next(ids) for _ in table.index]).items():
            data[kind][column] = values
    update = initialize_array("update", "sym_load", loads.shape)
    update["id"], update["p_specified"] = data["sym_load"]["id"], loads * 1e6
    model = PowerGridModel(data)
    return lambda: model.calculate_power_flow(
        update_data={"sym_load": update},
        calculation_method="iterative_current",
        error_tolerance=1e-10,
        output_component_types=["node"],
    )["node"]["u_pu"]


def lightsim(net: pp.pandapowerNet, loads: pd.DataFrame) -> Run:
    grid, p = init_from_pandapower(net), np.ascontiguousarray(loads)
    series, flat = TimeSeriesCPP(grid), np.ones(grid.total_bus(), complex)
    generators = np.zeros((len(p), len(grid.get_generators())))

    def run() -> np.ndarray:
        series.compute_Vs(generators, p[:, :0], p, 0 * p, flat, 10, 1e-8)
        return abs(series.get_voltages())[:, : len(net.bus)]

    return run


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    net, snapshots = feeders(100, 35_136)
    for library in (own, power_grid_model, lightsim):
        run, started = library(net, snapshots["load", "p_mw"]), time.perf_counter()
        lowest = run().min()
        seconds = time.perf_counter() - started
        print(f"{library.__name__}: {seconds:.2f} s, lowest voltage {lowest:.6f}")
