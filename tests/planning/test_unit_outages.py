"""Outages of generators and three-winding transformers, against enumeration by the toolboxes."""

import pandas as pd
import pytest
from grids import KV, Study, add_line, pandapower_chain, pypsa_chain, soaked, table
from judges import assert_optimum
from rings import Judge, assert_equals_enumeration

from pypsa_upgrade import UpgradeError


def supported(toolbox, holds_voltage):
    """A feeder that sags without the plant at its end, which has an option of its own."""
    if toolbox == "pypsa":
        n = pypsa_chain((4.0, 4.5), band=(0.95, 1.1))
        n.add("Generator", "plant", bus="b2", p_set=3, control="PV" if holds_voltage else "PQ")
        half = {"r": 1.0, "x": 1.0, "s_nom": 20.0}
        rows = [("Line", "l1", 7.0, half), ("Line", "l2", 3.0, half)]
        unit = "Generator", "plant"
        return Study(n, table(*rows, (*unit, 1.0, {"p_set": 4.0}))), unit
    import pandapower as pp

    net = pandapower_chain((4.0, 4.5), band=(0.95, 1.1))
    unit = (
        ("gen", pp.create_gen(net, 2, 3)) if holds_voltage else ("sgen", pp.create_sgen(net, 2, 3))
    )
    rows = [("line", 0, 7.0, {"parallel": 2}), ("line", 1, 3.0, {"parallel": 2})]
    return Study(net, table(*rows, (*unit, 1.0, {"p_mw": 4.0, "in_service": True}))), unit


@pytest.mark.parametrize("holds_voltage", [True, *soaked(False)])
def test_a_generator_loses_its_power_and_its_voltage(toolbox, holds_voltage):
    study, unit = supported(toolbox, holds_voltage)
    plan = assert_equals_enumeration(study, outages=[unit], resupply=False)
    assert plan.cost == 7
    assert plan.reasons.outage.tolist() == [f"{unit[0]} {unit[1]}"]
    assert study.network.upgrade.optimize().cost == 0


@pytest.mark.once
def test_the_qcqp_takes_it_too():
    (n, candidates, _), unit = supported("pypsa", True)
    n.upgrade.add_candidates(candidates)
    assert_optimum(n.upgrade.optimize(outages=[unit], method="miqcqp"), 7)


def test_snapshots_do_not_bring_it_back(pp):
    (net, _, _), unit = supported("pandapower", True)
    snapshots = {("gen", "in_service"): pd.DataFrame({0: [True, False]}, ["on", "off"])}
    broken = net.upgrade.check(snapshots, outages=[unit]).set_index(["outage", "snapshot"]).value
    assert sorted(broken.index) == [("", "off"), ("gen 0", "off"), ("gen 0", "on")]
    assert broken.max() - broken.min() < 1e-9


def test_a_lost_infeed_is_met_by_a_tie(pp):
    net = pandapower_chain((6.0, 6.0, 0.0), r=0.5, x=0.5)
    pp.create_ext_grid(net, 3)
    tie = pp.create_switch(net, 1, 1, "l", closed=False)
    rows = [("line", at, 5.0 + at, {"parallel": 2}) for at in range(3)]
    outages = [("ext_grid", 0), ("ext_grid", 1)]
    plan = assert_equals_enumeration(Study(net, table(*rows)), outages=outages, resupply=True)
    assert (plan.cost, plan.restoration.close_name.tolist()) == (12, [tie, tie])


def test_a_second_slack_takes_over():
    n = pypsa_chain((6.0, 6.0), r=0.5, x=0.5, s_nom=5.5)
    n.lines.loc["l1", "s_nom"] = 20
    n.add("Generator", "other", bus="b2", control="Slack", p_set=6)
    study = Study(n, table(("Line", "l2", 4.0, {"s_nom": 10.0})))
    assert (
        assert_equals_enumeration(study, outages=[("Generator", "grid")], resupply=False).cost == 4
    )


@pytest.mark.parametrize("resupply", [True, *soaked(False)])
def test_a_three_winding_transformer_loses_all_its_windings(pp, resupply):
    """Two stations, whose 20 and 10 kV sides are joined; under resupply, the first is open."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, KV, KV, 10, 10], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.02)
    for at in (0, 1):
        pp.create_transformer3w(net, 0, 1 + at, 3 + at, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [1, 2, 3, 4], [12.0, 6.0, 2.0, 2.0])
    add_line(net, 1, 2, 0.2, 0.2), add_line(net, 3, 4, 0.2, 0.2)
    if resupply:
        pp.create_switch(net, 1, 0, "l", closed=False)
        pp.create_switch(net, 3, 0, "t3", closed=False)
    study = Study(net, table(*[("line", at, 5.0 - at, {"parallel": 2}) for at in (0, 1)]))
    outages = "n-1" if resupply else [("trafo3w", 0), ("trafo3w", 1)]
    if resupply:
        assert ("trafo3w", 0) in Judge(study).outages
    plan = assert_equals_enumeration(study, outages=outages, resupply=resupply)
    assert (plan.cost, plan.reasons.outage.tolist()) == (5, ["trafo3w 0"])


@pytest.mark.parametrize(
    ("outages", "more", "cause"),
    [
        ([("gen", "99")], {}, "the network has no (gen|Generator) 99"),
        ([("load", 0)], {}, "is no branch or unit"),
        (True, {}, "outages must be 'n-1' or a list"),
        ("slack", {}, "without (ext_grid 0|Generator grid), no .*slack"),
        ("slack", {"dispatch": "free"}, "without (ext_grid 0|Generator grid), no .*slack"),
    ],
)
def test_refusals(toolbox, outages, more, cause):
    (network, _, _), _ = supported(toolbox, True)
    slack = ("Generator", "grid") if toolbox == "pypsa" else ("ext_grid", 0)
    outages = {"slack": [slack]}.get(str(outages), outages)
    with pytest.raises(UpgradeError, match=cause):
        network.upgrade.optimize(outages=outages, **more)
