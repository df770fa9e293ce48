"""A cable beside the present one, and whole circuits for PyPSA's extendable branches."""

import copy
import itertools

import numpy as np
import pytest
from grids import KV, add_line, pandapower, pandapower_chain, pypsa_chain
from judges import TOLERANCE, assert_holds, excess, is_pypsa, voltages

from pypsa_upgrade import UpgradeError

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
PRICES, AMPS = {THIN: 10, THICK: 14}, {THIN: 0.252, THICK: 0.421}


def with_cables(network, kinds):
    network = copy.deepcopy(network)
    for at, kind in ((at, kind) for at, kind in enumerate(kinds) if kind):
        if is_pypsa(network):
            data = {"type": kind, "length": 1.0, "s_nom": 3**0.5 * KV * AMPS[kind]}
            network.add("Line", f"new {at}", bus0=f"b{at}", bus1=f"b{at + 1}", **data)
        else:
            pandapower().create_line(network, at, at + 1, 1.0, kind)
    return network


def test_cables_beside_equal_enumeration(toolbox):
    network = (pypsa_chain if toolbox == "pypsa" else pandapower_chain)((2.0, 10.5))
    if toolbox == "pypsa":
        network.lines["length"] = 1.0
    plans = {
        kinds: sum(PRICES[kind] + 5 for kind in kinds if kind)
        for kinds in itertools.product([None, THIN, THICK], repeat=2)
    }
    sound = (
        k for k in sorted(plans, key=plans.get) if excess(with_cables(network, k)) <= TOLERANCE
    )
    best = next(sound)
    network.upgrade.add_candidates(network.upgrade.catalogue(beside=PRICES, trench=5))
    plan = network.upgrade.optimize(radial=True)
    assert (plan.status, plan.cost) == ("optimal", plans[best])
    built = assert_holds(network, plan)
    np.testing.assert_allclose(voltages(built), voltages(with_cables(network, best)), atol=1e-9)


def test_no_cable_beside_an_open_line(pp):
    net = pandapower_chain()
    pp.create_switch(net, 0, add_line(net, 0, 2), "l", closed=False)
    net.line["max_loading_percent"] = 70.0
    offers = net.upgrade.catalogue(beside={THIN: 1})
    assert offers["name"].tolist() == ["beside 0", "beside 1"]
    assert (offers.max_loading_percent == 70).all()
    with pytest.raises(UpgradeError, match="beside needs a standard type"):
        net.upgrade.catalogue(beside={"same": 1})
    with pytest.raises(UpgradeError, match="pandapower has no extendable branches"):
        net.upgrade.catalogue(extendable=True)


def test_extendable_branches_get_whole_circuits_within_their_limits(caplog):
    n = pypsa_chain((1.0,) * 5)
    n.lines[["s_nom_extendable", "capital_cost"]] = True, 3.0
    n.lines["num_parallel"] = [2.5, 1, 1, 1, 1]
    n.lines["s_nom_min"] = [0, 25, 0, 0, 0]
    n.lines["s_nom_max"] = [22, 45, 15, np.inf, np.inf]
    n.lines["s_nom_opt"] = [0, 0, 0, 0, 35.0]
    offers = n.upgrade.catalogue(extendable=True)
    assert offers.groupby("name").num_parallel.agg(list).to_dict() == {
        "l1": [3.5, 4.5, 5.5],
        "l2": [3, 4],
        "l4": [2, 3],
        "l5": [2, 3, 4, 5],
    }
    assert offers.cost.tolist()[:5] == pytest.approx([12, 24, 36, 60, 90])
    assert "Line l3 has no room for a whole circuit" in caplog.text
    assert offers.linear_study.iloc[-1] == "adds 2.50 circuits"
    n.lines.loc["l4", "capital_cost"] = -1.0
    with pytest.raises(UpgradeError, match="Line l4: its capital_cost is -1"):
        n.upgrade.catalogue(extendable=True)


@pytest.mark.parametrize("circuits", [0, 1])
def test_extendable_corridor_and_transformer_are_built_as_by_hand(circuits):
    n = pypsa_chain((0.0, 12.0))
    n.add("Bus", "upper", v_nom=110, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
    n.generators["bus"] = "upper"
    priced = {"s_nom_extendable": True, "capital_cost": 2.0}
    by_hand, ends = n.copy(), {"bus0": "b0", "bus1": "b2", "type": THIN, "length": 9.0}
    n.add("Line", "corridor", **ends, active=False, num_parallel=circuits, **priced)
    n.add("Transformer", "t", bus0="upper", bus1="b0", x=0.1, r=0.01, s_nom=8, **priced)
    by_hand.add("Line", "corridor", **ends, s_nom=(mva := 3**0.5 * KV * AMPS[THIN]))
    by_hand.add("Transformer", "t", bus0="upper", bus1="b0", x=0.1, r=0.01, s_nom=16)
    n.upgrade.add_candidates(n.upgrade.catalogue(extendable=True))
    plan = n.upgrade.optimize()
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(2 * (8 + mva)))
    np.testing.assert_allclose(voltages(assert_holds(n, plan)), voltages(by_hand), atol=1e-9)
