"""Common-mode outages, and those of buses, links and shunts, against the toolboxes' power flows."""

import numpy as np
import pytest
from grids import soaked
from judges import (
    TOLERANCE,
    all_plans,
    assert_optimum,
    excess,
    is_pypsa,
    solved_pandapower,
    voltages,
    written,
)
from secure_grids import doubling, named, ring, struck, title

from pypsa_upgrade import UpgradeError


def equipped(toolbox):
    """With set points, charged lines, a link and a capacitor."""
    network = ring(toolbox)
    if is_pypsa(network):
        network.generators["p_set"] = [0.0, 25.0, 10.0]
        network.generators[["q_min", "q_max"]] = np.nan
        network.lines["b"] = 3e-4
        network.add("Link", "0", bus0="0", bus1="3", p_nom=50, p_set=[30.0])
        network.add("ShuntImpedance", "0", bus="1", b=1e-3)
    else:
        import pandapower as pp

        network.gen["p_mw"] = [25.0, 10.0]
        network.line["c_nf_per_km"] = 1000.0
        pp.create_dcline(network, 0, 3, 30.0, 1.0, 0.1, 1.0, 1.0)
        pp.create_shunt(network, 1, -12.0)
    return network


def assert_same_voltages(network, outage, by_hand):
    """With a band that every bus breaks, `check` lists all voltages."""
    buses = network.buses if is_pypsa(network) else network.bus
    buses[["v_mag_pu_min", "v_mag_pu_max"] if is_pypsa(network) else ["min_vm_pu", "max_vm_pu"]] = (
        1.4,
        1.5,
    )
    broken = network.upgrade.check(outages=[outage]).query("limit == 'voltage' and outage != ''")
    expected = voltages(by_hand)[0]
    assert set(broken.outage) == {title(outage)}
    np.testing.assert_allclose(
        broken.sort_values("name").value, expected[~np.isnan(expected)], atol=1e-7
    )


@pytest.mark.parametrize(
    "members",
    [
        [("bus", 2)],
        [("dcline", 0)],
        [("shunt", 0)],
        [("line", 0), ("line", 2), ("gen", 1), ("gen", 2)],
    ],
    ids=title,
)
def test_power_flow_is_the_toolboxes(toolbox, members):
    network = equipped(toolbox)
    outage = [named(network, *member) for member in members]
    assert_same_voltages(network, outage, struck(network, outage))


def test_a_busbar_fails_without_the_one_that_it_is_coupled_to(pp):
    net = equipped("pandapower")
    other = pp.create_bus(net, 110)
    pp.create_switch(net, 1, other, "b")
    net.line.loc[[1, 5], ["from_bus", "to_bus"]] = [[0, other], [other, 3]]
    assert_same_voltages(net, ("bus", other), struck(net, ("bus", other)))


def test_a_link_fails_with_its_bus(pp):
    net = equipped("pandapower")
    by_hand = struck(net, [("bus", 3), ("dcline", 0)])
    (solved,) = solved_pandapower(by_hand)
    net.ext_grid["max_p_mw"] = np.nan
    assert solved.res_ext_grid.p_mw.item() < 125
    assert_same_voltages(net, ("bus", 3), by_hand)


@pytest.mark.parametrize("toolbox", ["pandapower", *soaked("pypsa")])
def test_plan_equals_enumeration(toolbox):
    """Naming a doubled line twice takes both of its circuits."""
    network = equipped(toolbox)
    (network.loads if is_pypsa(network) else network.load)[
        "p_set" if is_pypsa(network) else "p_mw"
    ] *= 1.3
    rows = doubling(network, {0: 5.0, 1: 7.0, 3: 4.0})
    first, bus = named(network, "line", 0), named(network, "bus", 2)
    outages = [[first, first], bus, named(network, "dcline", 0)]

    def holds(labels):
        built = written(network, rows.loc[labels])
        if is_pypsa(built):  # PyPSA ignores num_parallel without a type
            built.lines[["r", "x"]] = built.lines[["r", "x"]].div(built.lines.num_parallel, axis=0)
            built.lines[["b", "s_nom"]] = built.lines[["b", "s_nom"]].mul(
                built.lines.num_parallel, axis=0
            )
        return all(excess(struck(built, own)) <= TOLERANCE for own in outages)

    best = next(filter(holds, all_plans(rows)))
    network.upgrade.add_candidates(rows)
    plan = network.upgrade.optimize(outages=outages)
    assert_optimum(plan, rows.cost[best].sum())
    assert plan.cost > 0 and "confirmed" not in str(plan)


def test_a_tie_meets_the_outage_of_a_bus_but_never_feeds_it(toolbox):
    network = equipped(toolbox)
    lines = network.lines if is_pypsa(network) else network.line
    lines["active" if is_pypsa(network) else "in_service"] = [True, True, False, True, True, False]
    lines["normally_open"] = [False, False, True, False, False, True]
    outages = [named(network, "bus", 2), [named(network, "line", at) for at in (2, 4)]]
    plan = network.upgrade.optimize(outages=outages, resupply=True, outage_loading_percent=150)
    assert plan.status == "optimal" and "confirmed" not in str(plan)
    assert plan.restoration.close_name.tolist() == [named(network, "line", 5)[1]] * 2
    assert plan.restoration["name"].iloc[1] == title(outages[1])


@pytest.mark.parametrize(
    ("outages", "cause"),
    [
        ([("bus", 9)], "no AC bus 9"),
        ([[("line", 0), ("link", 7)]], "the network has no (Link|dcline) 7"),
        ([[("line", 0), "n-1"]], "'n-1' is not a pair"),
        ([[]], "is not a pair"),
        ([("bus", 0)], "without [Bb]us 0, no .*slack"),
    ],
)
def test_refusals(toolbox, outages, cause):
    with pytest.raises(UpgradeError, match=cause):
        equipped(toolbox).upgrade.check(outages=outages)
