"""What `apply` creates is complete for the planner's next tool."""

import copy
import json

import numpy as np
import pytest
import shapely
from grids import pandapower, pypsa_chain, table
from judges import assert_holds

CABLE, THICK, UNIT = "NAYY 4x50 SE", "NAYY 4x150 SE", "0.63 MVA 20/0.4 kV"
ZERO = {"vector_group": "Dyn", "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
BEND = [[0.0, 0.0], [5.0, 5.0], [10.0, 0.0]]


def street():
    pp = pandapower()
    net = pp.create_empty_network()
    places = [(0, 0), (0, 0), (10, 0), (20, 0)]
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4], geodata=places, min_vm_pu=0.9, max_vm_pu=1.1)
    upper = {"s_sc_max_mva": 200, "s_sc_min_mva": 100, "rx_max": 0.1, "rx_min": 0.1}
    pp.create_ext_grid(net, 0, **upper, x0x_max=1, r0x0_max=0.1, x0x_min=1, r0x0_min=0.1)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    net.trafo = net.trafo.assign(**ZERO, vk0_percent=3.0, vkr0_percent=net.trafo.vkr_percent)
    pp.create_line(net, 2, 1, 0.1, CABLE, geodata=BEND[::-1])
    pp.create_line(net, 2, 3, 0.1, CABLE)
    net.line = net.line.assign(endtemp_degree=160.0, **zero_sequence(net.line))
    pp.create_switches(net, [1, 2, 2, 3, 1], [0, 0, 1, 1, 0], [*"llllt"], type=["CB", *["LBS"] * 4])
    pp.create_load(net, 3, 0.01)
    return net


def zero_sequence(data):
    parts = {"r0_ohm_per_km": 4, "x0_ohm_per_km": 3, "c0_nf_per_km": 0.5}
    return {column: factor * data[column.replace("0", "")] for column, factor in parts.items()}


def built(network, *rows):
    def build_all(n, snapshots):
        n.model.add_constraints(n.model["Upgrade-build"] == 1, name="all")

    network.upgrade.add_candidates(table(*rows))
    plan = network.upgrade.optimize(extra_functionality=build_all)
    network = assert_holds(network, plan)
    network.upgrade.apply(plan)  # which builds nothing more
    return network


def line(start, end, km, kind=THICK):
    return {"from_bus": start, "to_bus": end, "length_km": km, "std_type": kind}


def test_short_circuits_equal_those_of_a_grid_built_by_hand(pp, caplog):
    calc_sc, net = pytest.importorskip("pandapower.shortcircuit").calc_sc, street()
    stated = {"r0_ohm_per_km": 1.0, "x0_ohm_per_km": 0.4, "c0_nf_per_km": 9.0, "endtemp_degree": 90}
    pp.create_std_type(net, net.std_types["line"][THICK] | stated, "stated")
    by_hand = copy.deepcopy(net)
    kinds = {"stated": stated, CABLE: {}, THICK: {}}
    rows = [("line", kind, 1, line(1, 3, 0.2, kind)) for kind in kinds]
    net = built(net, *rows, ("trafo", "T", 1, {"hv_bus": 0, "lv_bus": 1, "std_type": UNIT}))
    assert "of the new line 4 is estimated" in caplog.text
    for kind, own in kinds.items():
        data = {"endtemp_degree": 160.0} | zero_sequence(net.std_types["line"][kind]) | own
        by_hand.line.loc[pp.create_line(by_hand, 1, 3, 0.2, kind), list(data)] = list(data.values())
    pp.create_transformer(by_hand, 0, 1, UNIT)
    by_hand.trafo = by_hand.trafo.assign(**ZERO, vk0_percent=3.0)
    by_hand.trafo["vkr0_percent"] = by_hand.trafo.vkr_percent
    for fault, case in (("3ph", "max"), ("3ph", "min"), ("1ph", "max"), ("1ph", "min")):
        for own in (net, by_hand):
            calc_sc(own, fault=fault, case=case)
        assert (net.res_bus_sc.ikss_ka > 0).all()
        np.testing.assert_allclose(net.res_bus_sc.ikss_ka, by_hand.res_bus_sc.ikss_ka)


def test_switches_and_routes(pp):
    net = street()
    rows = {"twin": line(1, 2, 0.1), "along": line(3, 1, 0.2), "across": line(1, 3, 0.15)}
    unit = {"hv_bus": 0, "lv_bus": 1, "std_type": UNIT}
    after = built(net, *(("line", n, 1, own) for n, own in rows.items()), ("trafo", "T", 1, unit))
    routes = [json.loads(geo)["coordinates"] for geo in after.line.geo[2:]]
    assert routes == [BEND, [[20, 0], *BEND[::-1]], [[0, 0], [20, 0]]]
    new = after.switch[5:]
    assert new[["bus", "element", "et", "type"]].to_numpy().tolist() == [
        *([1, 2, "l", "CB"], [2, 2, "l", "LBS"], [3, 3, "l", "LBS"], [1, 3, "l", "CB"]),
        *([1, 4, "l", "CB"], [3, 4, "l", "LBS"], [0, 1, "t", "LBS"], [1, 1, "t", "LBS"]),
    ]
    assert new.closed.all()
    assert after.switch.dtypes.equals(net.switch.dtypes)
    assert {7, 9} <= set(after.upgrade.catalogue(switching=1)["name"])


def test_a_network_without_switches_or_places_gets_none(pp, caplog):
    net = street()
    net.switch, net.bus["geo"], net.line["geo"] = net.switch[:0], None, None
    net = built(net, ("line", "new", 1, line(1, 3, 0.2)), ("line", 0, 1, {"std_type": THICK}))
    assert net.switch.empty
    assert net.line.geo.isna().all()
    assert "line 0 keeps the zero-sequence data of its old type" in caplog.text


def test_pypsa_line_gets_a_route_where_the_others_have_one():
    n = pypsa_chain((1.0,))
    n.buses["x"], n.lines["length"] = [0.0, 10.0], 2.0
    n.lines["geometry"] = shapely.LineString(BEND).wkt
    twin = {"bus0": "b1", "bus1": "b0", "x": 1, "s_nom": 5, "length": 2.0}
    n = built(n, ("Line", "twin", 1, twin))
    assert n.lines.geometry["twin"] == shapely.LineString(BEND[::-1]).wkt
