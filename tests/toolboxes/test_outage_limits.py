"""pandapower's `nminus1` columns. The right value is `runpp` with those as the limits."""

import copy

import numpy as np
import pandas as pd
import pytest
from grids import KV, add_line, pandapower_chain, table
from judges import TOLERANCE, all_plans, assert_optimum, excess, written

from pypsa_upgrade import UpgradeError

pp = pytest.importorskip("pandapower")

LOADING = "max_loading_percent_nminus1"
OUTAGES = [("line", 0), ("line", 1)]
CANDIDATES = table(*[("line", at, 10.0 * k + at, {"parallel": k}) for at in (0, 1) for k in (2, 3)])


def twin_lines(load, mva=10.0, percent=100.0, band=(0.9, 1.1)):
    net = pandapower_chain((load,), mva=mva, band=band)
    add_line(net, 0, 1, mva=mva)
    net.line["max_loading_percent"] = percent
    return net


def holds(net):
    cases = [net]
    for _, line in OUTAGES:
        cases.append(case := copy.deepcopy(net))
        for rows, own, usual in (
            (case.line, LOADING, "max_loading_percent"),
            (case.line, "max_loading_nminus1_percent", "max_loading_percent"),
            (case.bus, "min_vm_nminus1_pu", "min_vm_pu"),
            (case.bus, "max_vm_nminus1_pu", "max_vm_pu"),
        ):
            rows[usual] = rows.get(own, rows[usual]).fillna(rows[usual])
        if case.line.parallel[line] > 1:
            case.line.loc[line, "parallel"] -= 1
        else:
            case.line.loc[line, "in_service"] = False
    return all(excess(case) <= TOLERANCE for case in cases)


@pytest.mark.parametrize("method", ["auto", pytest.param("miqcqp", marks=pytest.mark.once)])
@pytest.mark.parametrize(
    ("grid", "element", "column", "values"),
    [
        ({"load": 9.0, "percent": 60.0}, "line", LOADING, [120.0, 120.0]),
        ({"load": 9.0}, "line", LOADING, [np.nan, 70.0]),
        ({"load": 9.0, "percent": 60.0}, "line", "max_loading_nminus1_percent", [120.0, 120.0]),
        ({"load": 9.0, "band": (0.97, 1.1)}, "bus", "min_vm_nminus1_pu", [np.nan, 0.9]),
        ({"load": 9.0}, "bus", "min_vm_nminus1_pu", [0.97, 0.97]),
        ({"load": -9.0, "band": (0.9, 1.03)}, "bus", "max_vm_nminus1_pu", [1.1, 1.1]),
    ],
)
def test_outage_limit_replaces_the_usual_one(grid, element, column, values, method):
    net = twin_lines(**grid)
    net.upgrade.add_candidates(CANDIDATES)
    usual = net.upgrade.optimize(outages=OUTAGES).cost
    net[element][column] = values
    sound = (p for p in all_plans(CANDIDATES) if holds(written(net, CANDIDATES.loc[p])))
    cost = CANDIDATES.cost[next(sound)].sum()
    assert cost != usual
    assert_optimum(net.upgrade.optimize(outages=OUTAGES, method=method), cost)
    assert_optimum(net.upgrade.optimize(outages=OUTAGES, method=method, dispatch="free"), cost)


def test_outage_limits_beside_series_and_the_argument():
    net = twin_lines(9.0)
    net.line[LOADING] = [80.0, np.nan]

    def allowed(snapshots=None, **options):
        found = net.upgrade.check(snapshots, outages="n-1", **options)
        assert "" not in set(found.outage)
        return found.set_index(["name", "snapshot"]).allowed.round(6).to_dict()

    assert allowed() == {(0, 0): 80}
    assert allowed(outage_loading_percent=85) == {(0, 0): 85}
    usual = {("line", "max_loading_percent"): pd.DataFrame({0: [50.0, 99], 1: [60.0, 99]})}
    assert allowed(usual) == {(0, 0): 80, (0, 1): 80, (1, 0): 60}
    assert allowed({("line", LOADING): pd.DataFrame({0: [70.0, 120]})}) == {(0, 0): 70}
    bands = {("bus", "min_vm_nminus1_pu"): pd.DataFrame({1: [0.9, 0.97]})}
    assert allowed(bands, outage_loading_percent=100) == {(1, 1): 0.97}


def test_option_may_raise_an_outage_limit():
    net = twin_lines(9.0)
    net.line[LOADING] = [80.0, 100.0]
    net.upgrade.add_candidates(table(("line", 0, 1.0, {LOADING: 100.0})))
    assert_optimum(net.upgrade.optimize(outages="n-1"), 1.0)


def test_transformers_have_outage_limits_too():
    net = pp.create_empty_network()
    high, medium, low = pp.create_buses(net, 3, [110.0, KV, 10.0], min_vm_pu=0.8, max_vm_pu=1.1)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, medium, "25 MVA 110/20 kV")
    pp.create_transformer3w(net, high, medium, low, "63/25/38 MVA 110/20/10 kV")
    net.trafo["shift_degree"] = 0.0
    pp.create_load(net, medium, 28.0)
    assert set(net.upgrade.check(outages="n-1").component) == {"trafo", "trafo3w"}
    net.trafo[LOADING] = net.trafo3w[LOADING] = 130.0
    assert net.upgrade.check(outages="n-1").empty


@pytest.mark.parametrize(
    ("element", "column", "value"), [("line", LOADING, 0.0), ("bus", "min_vm_nminus1_pu", 1.2)]
)
def test_impossible_outage_limit_is_refused_by_name(element, column, value):
    net = twin_lines(1.0)
    net[element].loc[1, column] = value
    with pytest.raises(UpgradeError, match=f"{element} 1: {column}"):
        net.upgrade.check(outages="n-1")
