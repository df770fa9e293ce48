"""New secondary stations, and the buses that they bring."""

import copy
import json

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import pandapower, soaked, table
from judges import TOLERANCE, assert_holds, excess, is_pypsa, voltages

from pypsa_upgrade import Plan, UpgradeError

pytestmark = pytest.mark.once
UNIT, CABLE, MAINS = "Yy0", "NA2XS2Y 1x95 RM/25 12/20 kV", "NAYY 4x150 SE"
PRICES = {"stations": {UNIT: 30, CABLE: 20}, "trench": 10, "feeder_points": 2, "detour": 1.5}
PLACES = [(0, 0), (700, 100), (0, 1), (200, 1), (400, 1), (600, 1), (800, 1)]  # in m


def village(toolbox, mw=0.04):
    """An MV line from bus 0 to 1, and a station from 0 to 2 with a feeder of 800 m to bus 6."""
    kv, ends = [20, 20, *[0.4] * 5], [(0, 1), (2, 3), (3, 4), (4, 5), (5, 6)]
    kinds, km = [CABLE, *[MAINS] * 4], [0.8, *[0.2] * 4]
    # From a flat start, n.pf() does not converge behind the usual 150 degrees.
    if toolbox == "pypsa":
        n, (x, y) = pypsa.Network(), np.transpose(PLACES)
        data = n.transformer_types.loc["0.4 MVA 20/0.4 kV"]
        n.add("TransformerType", UNIT, **{**data, "phase_shift": 0.0})
        n.add("Bus", range(7), v_nom=kv, x=x, y=y, v_mag_pu_min=0.95, v_mag_pu_max=1.1)
        n.add("Generator", "grid", bus="0", control="Slack", p_nom=9)
        n.add("Transformer", "0", bus0="0", bus1="2", type=UNIT)
        start, end = np.transpose(ends).astype(str)
        n.add("Line", range(5), bus0=start, bus1=end, type=kinds, length=km, s_nom=0.187)
        n.add("Load", range(4), bus=end[1:], p_set=mw)
        return n
    pp = pandapower()
    net = pp.create_empty_network()
    data = net.std_types["trafo"]["0.4 MVA 20/0.4 kV"]
    pp.create_std_type(net, data | {"shift_degree": 0}, UNIT, "trafo")
    pp.create_buses(net, 7, kv, geodata=PLACES, min_vm_pu=0.95, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 2, UNIT)
    for pair, length, kind in zip(ends, km, kinds, strict=True):
        pp.create_switch(net, pair[0], pp.create_line(net, *pair, length, kind), "l")
    pp.create_loads(net, [3, 4, 5, 6], mw)
    return net


def by_hand(network, bus, opened):
    """With a station at this bus; and its cost."""
    network, far = copy.deepcopy(network), 1.5e-3 * np.hypot(*np.subtract(PLACES[bus], PLACES[1]))
    km, source = min((far, 1), (0.2 * (bus - 2), 0))
    if is_pypsa(network):
        network.add("Bus", "new", v_nom=20, v_mag_pu_min=0.95, v_mag_pu_max=1.1)
        network.add("Line", "c", bus0=str(source), bus1="new", type=CABLE, length=km, s_nom=8)
        network.add("Transformer", "t", bus0="new", bus1=str(bus), type=UNIT)
        network.lines.loc[str(opened), "active"] = False
    else:
        new = pandapower().create_bus(network, 20, min_vm_pu=0.95, max_vm_pu=1.1)
        pandapower().create_line(network, source, new, km, CABLE)
        pandapower().create_transformer(network, new, bus, UNIT)
        network.switch.loc[opened, "closed"] = False
    return network, 30 + 30 * km


def offered(toolbox, **more):
    network = village(toolbox, **more)
    network.upgrade.add_candidates(network.upgrade.catalogue(**PRICES))
    return network


@pytest.mark.parametrize("method", ["auto", *soaked("miqcqp")])
def test_the_cheapest_station_is_built_as_by_hand(toolbox, method, tmp_path):
    network = offered(toolbox)
    assert excess(network) > TOLERANCE
    sites = network.upgrade.candidates.query("option == @UNIT")["name"].tolist()
    assert sites == ["station at 4", "station at 6"]
    plans = [by_hand(village(toolbox), *pair) for pair in ((4, 2), (6, 3), (6, 4))]
    cost = min(cost for built, cost in plans if excess(built) <= TOLERANCE)
    network.upgrade.optimize(radial=True, method=method).save(tmp_path / "a.plan")
    plan = Plan.load(tmp_path / "a.plan")
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(cost))
    assert "confirmed" not in str(plan).splitlines()[0]
    built = assert_holds(network, plan)
    assert any(np.allclose(voltages(built), voltages(own), atol=1e-8) for own, _ in plans)
    np.testing.assert_allclose(plan.voltages_after, voltages(built), atol=1e-7)
    assert plan.voltages_after.columns[-1] == "station at 6"
    built.upgrade.apply(plan)
    assert built.upgrade.optimize(radial=True).cost == 0
    plan.to_html(tmp_path / "a.html")
    plan.to_excel(tmp_path / "a.xlsx")
    plan.to_geojson(tmp_path / "a.geojson")
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert any("cable to station at 6" in str(own["properties"]) for own in features)


def test_stations_over_periods_are_applied_year_by_year(pp):
    net = village("pandapower")
    pp.create_buses(net, 2, 0.4, geodata=[(0, 400), (0, 800)], min_vm_pu=0.95, max_vm_pu=1.1)
    pp.create_lines(net, [2, 7], [7, 8], 0.4, MAINS)
    pp.create_load(net, 8, 0.0)
    net.upgrade.add_candidates(net.upgrade.catalogue(**PRICES))
    demand = {2030: [0.01] * 4 + [0.1], 2040: [0.04] * 4 + [0.1]}
    periods = {year: {("load", "p_mw"): pd.DataFrame([mw])} for year, mw in demand.items()}
    plan = net.upgrade.optimize(periods=periods, radial=True, discount_rate=0.05)
    units = plan.upgrades[plan.upgrades.component == "trafo"]
    assert units.set_index("name").period.to_dict() == {"station at 6": 2040, "station at 8": 2030}
    for year, snapshots in periods.items():
        net = pp.from_json_string(pp.to_json(net))
        net.upgrade.apply(plan, period=year)
        assert excess(net, snapshots) <= TOLERANCE
    assert net.bus.name.tolist()[-2:] == ["station at 8", "station at 6"]
    assert json.loads(net.bus.geo.iloc[-1])["coordinates"] == [800, 1]


@pytest.mark.soak
def test_station_under_free_dispatch(toolbox):
    network = offered(toolbox)
    plan = network.upgrade.optimize(radial=True, dispatch="free", mip_gap=0.01, time_limit=60)
    network.upgrade.apply(plan)
    assert excess(network) <= TOLERANCE
    assert plan.cost <= by_hand(village(toolbox), 6, 4)[1] + 1e-9


@pytest.mark.soak
def test_station_with_control_and_resupply(pp):
    net = offered("pandapower", mw=0.03)
    pp.control.DiscreteTapControl(net, 0, 0.97, 1.03)
    scope = {"outages": [("trafo", 0)], "resupply": True, "run_control": True}
    scope["outage_voltage_band"] = 0.85, 1.1
    plan = net.upgrade.optimize(radial=True, **scope)
    assert plan.status == "optimal"
    net.upgrade.apply(plan)
    net.trafo.loc[0, "in_service"], net.switch["closed"] = False, True
    assert voltages(net).min() > 0.85


def test_stations_need_a_cable_for_their_voltage():
    n = village("pypsa")
    for prices, cause in (
        ({UNIT: 1}, "price of a Line type too"),
        ({UNIT: 1, MAINS: 1}, "a line type for 20 kV"),
        ({UNIT: -1, CABLE: 1}, "price of 'Yy0' must be zero or more"),
        ({UNIT: 1, CABLE: 1, "kiosk": 1}, "unknown Transformer or Line type 'kiosk'"),
    ):
        with pytest.raises(UpgradeError, match=cause):
            n.upgrade.catalogue(stations=prices)
    unit = {"bus0": "new: kiosk", "bus1": "6", "type": UNIT}
    with pytest.raises(UpgradeError, match="row 0: the new bus 'kiosk' needs a new line"):
        n.upgrade.add_candidates(table(("Transformer", "t", 1, unit)))
