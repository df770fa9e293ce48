"""A report's page as its source has it, and a village whose plan has a bit of everything."""

import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
from grids import pandapower, pypsa_chain, table

from pypsa_upgrade.toolboxes import toolbox_for
from pypsa_upgrade.toolboxes.inventory import inventory

MARKUP = "<script>alert(1)</script> $\\bad{$"
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"
PLACES = {
    "Upper grid": (8.40, 49.00),
    "Station": (8.40, 49.00),
    "Mill": (8.43, 49.01),
    "Church": (8.47, 49.00),
    "Farm": (8.44, 48.98),
}
ROADS = {"Mill Road": (1, 2, 3.0), MARKUP: (2, 3, 4.0), "Tie": (3, 4, 2.5), "Lane": (1, 4, 5.0)}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self._inside, self._title, self._rows = None, None, {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self._inside = dict(attributes).get("id") if tag == "script" else tag
        self.sources += [value for key, value in attributes if key == "src"]
        self.sources += [v for key, v in attributes if key == "href" and not v.startswith("#")]
        if tag == "tr":
            self._rows.setdefault(self._title, []).append([])
        elif tag in ("td", "th"):
            self._rows[self._title][-1].append("")

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, data):
        if self._inside == "data":
            self.data = json.loads(data)
        elif self._inside:
            self.text += data
        if self._inside in ("h2", "h3", "summary"):
            self._title = data
        elif self._inside in ("td", "th"):
            self._rows[self._title][-1][-1] += data

    @property
    def tables(self):
        return {
            title: pd.DataFrame(rows[1:], columns=rows[0]) for title, rows in self._rows.items()
        }

    def pairs(self, topic):
        return dict(self._rows[topic])

    def drawn(self, how, layer, step=0):
        code = [style["name"] for style in self.data[f"{how}s"]].index(layer)
        codes = self.data["steps"][step][how]
        return [title for title, own in zip(self.data["titles"], codes, strict=True) if own == code]


def geometries(network, path):
    network.upgrade.optimize().to_geojson(path)
    features = json.loads(path.read_text(encoding="utf-8"))["features"]
    return {feature["properties"]["element"]: feature["geometry"] for feature in features}


def village():
    """A ring that is open on the tie, and whose Mill Road is overloaded."""
    pp = pandapower()
    net = pp.create_empty_network(name="Village")
    for name, place in PLACES.items():
        kv = 110 if name == "Upper grid" else 20
        pp.create_bus(net, kv, name, geodata=place, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", name="T1")
    for name, (start, end, km) in ROADS.items():
        pp.create_line(net, start, end, km, CABLE, name=name)
    pp.create_switch(net, 3, 2, "l", closed=False, name="S church")
    pp.create_switch(net, 2, 1, "l", name="S mill")
    pp.create_loads(net, [2, 3, 4], [6.0, 4.0, 1.0])
    pp.create_shunt(net, 3, -1.0, name="Bank", in_service=False)
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01, in_service=False)
    net.upgrade.add_candidates(table(("line", 0, 240.0, {"parallel": 2}), index=["twin"]))
    return net


def growing_village():
    """With the arguments under which switching, control, a capacitor and a cable are all due."""
    net = village()
    net.controller.drop(0, inplace=True)
    net.bus.loc[1:, "min_vm_pu"], net.load["q_mvar"] = 0.97, 0.3 * net.load.p_mw
    net.upgrade.add_idle_elements(tap_control=(1.01, 1.03), shunts=[3])
    control = {"regulated": {"25 MVA 110/20 kV": 50}, "capacitors": {2: 20}}
    offers = net.upgrade.catalogue(lines={"same": 80}, switching=1, **control)
    net.upgrade.add_candidates(offers, replace=True)
    periods = {
        year: {("load", "scaling"): pd.DataFrame(growth, ["peak"], net.load.index)}
        for year, growth in ((2030, 1.0), (2040, 1.7))
    }
    return net, {"periods": periods, "run_control": True}


def growing_ring():
    """In PyPSA's own periods, with the arguments under which outages call for a new line."""
    n = pypsa_chain((4.0, 4.0, 2.0), r=0.5, x=0.5)
    n.buses[["x", "y"]] = [[8, 49], [8.1, 49], [8.2, 49.1], [8.1, 49.2]]
    cable = {"r": 0.5, "x": 0.5, "s_nom": 10}
    n.add("Line", "tie", bus0="b0", bus1="b3", active=False, **cable)
    n.lines["normally_open"] = n.lines.index == "tie"
    n.set_snapshots(pd.date_range("2030", periods=1))
    n.set_investment_periods([2030, 2040])
    n.loads_t.p_set["d1"] = [3.0, 7.0]
    twin = ("Line", "l1", 10.0, {"num_parallel": 2})
    new = ("Line", "new", 4.0, {"bus0": "b0", "bus1": "b1", "length": 7, **cable})
    n.upgrade.add_candidates(table(twin, new, index=["twin", "new"]))
    return n, {"outages": "n-1", "resupply": True}


def staged(net, plan):
    """The village's plan with periods, switching, controls and a new route put in by hand."""
    upgrades = table(
        ("line", 0, 240.0, {"parallel": 2, "period": 2030}),
        ("switch", 0, 1.0, {"closed": True, "period": 2030}),
        ("switch", 1, 2.0, {"closed": False, "period": 2030}),
        ("controller", 0, 3.0, {"in_service": True, "period": 2040}),
        ("shunt", 0, 20.0, {"in_service": True, "period": 2040}),
        ("trafo", 0, 900.0, {"parallel": 2, "period": 2040}),
        ("line", "Express", 500.0, {"from_bus": 1, "to_bus": 3, "length_km": 6, "period": 2040}),
        index=["twin", *"bcdefg"],
    )
    rows = pd.MultiIndex.from_product([[2030, 2040], ["peak"]], names=["period", "snapshot"])

    def twice(frame, factor=1.0):
        return pd.DataFrame(frame.to_numpy() * [[1], [factor]], rows, frame.columns)

    after = twice(plan.loadings_after, 1.25)
    after["trafo", 0] *= [1, 0.5]  # with its second unit
    reasons = plan.reasons.reindex(upgrades.index).fillna({"reason": "a rule", "outage": ""})
    schedule = [("line", 3, "switch", 1, 0.0), ("trafo", 0, None, np.nan, 11.0)]
    schedule += [("line", 0, None, np.nan, 0.0)]
    warned = [*plan._subject.assumptions, ("Warnings", "", f"{MARKUP} has no rating.")]
    elements = inventory(toolbox_for(net), upgrades)
    return replace(
        plan,
        upgrades=upgrades,
        cost=1666.0,
        objective=1200.0,
        bound=1170.0,
        gap=0.025,
        costs=pd.Series({"investment": 1200.0, "losses": 0.0, "operation": 0.0}),
        currency="k€",
        losses_before=pd.Series([0.4, 0.625], rows),
        losses_after=pd.Series([0.2, 0.3125], rows),
        reasons=reasons.assign(outage=[""] * 6 + ["line 3"]),
        voltages_before=twice(plan.voltages_before),
        voltages_after=twice(plan.voltages_after),
        loadings_before=twice(plan.loadings_before, 1.25),
        loadings_after=after,
        controls={("trafo", "tap_pos"): pd.DataFrame({0: [0, -2]}, rows)},
        restoration=pd.DataFrame(schedule, columns=plan.restoration.columns),
        _subject=replace(plan._subject, elements=elements, assumptions=warned),
    )
