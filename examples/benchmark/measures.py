"""Adds control, switching, resupply or periods to a study of copper, alone or mixed.

Prices are illustrative, in thousands of euros.
"""

import copy
from typing import Any, NamedTuple

import networkx as nx
import pandapower as pp
import pandas as pd
import studies
from pandapower.control import DERController, DiscreteTapControl
from pandapower.control.controller.DERController import QModelQVCurve
from pandapower.topology import create_nxgraph
from studies import KEYS

import pypsa_upgrade  # noqa: F401

Q_OF_V = {"vm_points_pu": [0.94, 0.97, 1.02, 1.05], "q_points_pu": [0.33, 0, 0, -0.33]}
SWITCHING = 1.0  # the price of opening or closing a line
RESUPPLY = {"outages": "n-1", "resupply": True, "outage_voltage_band": (0.9, 1.1)}
PEAK = "n1"  # SimBench's study case for outages
YEARS, RATE = (2030, 2035, 2040), 0.05


class Case(NamedTuple):
    net: pp.pandapowerNet
    candidates: pd.DataFrame
    options: dict[str, Any]  # of `optimize`
    together: tuple[list[int], ...] = ()  # groups of candidates

    def adding(self, *offers: pd.DataFrame, **options: Any) -> "Case":
        candidates = pd.concat([self.candidates, *offers], ignore_index=True)
        return self._replace(candidates=candidates, options=self.options | options)

    def periods(self) -> dict[int | None, studies.Snapshots]:
        return self.options.get("periods") or {None: self.options.get("snapshots")}

    def posed(self) -> pp.pandapowerNet:
        """A copy of the network with its candidates and rules."""
        net = copy.deepcopy(self.net)
        net.upgrade.add_candidates(self.candidates)
        for labels in self.together:
            net.upgrade.add_together(labels)
        return net


def copper(study: studies.Study) -> Case:
    return Case(study.net, study.candidates, {"snapshots": study.snapshots})


def with_control(case: Case) -> Case:
    """The tap changers run, and each feeder's plants may get Q(V) control."""
    net, rows = copy.deepcopy(case.net), []
    net.trafo["tap_changer_type"] = "Ratio"
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, 1.0, 1.02)
    powers = pd.concat(snapshots["sgen", "p_mw"] for snapshots in case.periods().values())
    net.sgen["sn_mva"] = powers.max().clip(lower=1e-3)
    switches = create_nxgraph(net, include_lines=False, include_trafos=False)
    busbars = {bus for lv in net.trafo.lv_bus for bus in nx.node_connected_component(switches, lv)}
    for feeder in nx.connected_components(create_nxgraph(net, nogobuses=busbars)):
        if len(plants := net.sgen.index[net.sgen.bus.isin(feeder)]):
            control = DERController(net, plants, q_model=QModelQVCurve(Q_OF_V), in_service=False)
            rows.append(("controller", control.index, "Q(V)", 3.0 * len(plants), True))
    offers = pd.DataFrame(rows, columns=[*KEYS, "in_service"])
    return case._replace(net=net).adding(offers, run_control=True)


def with_switching(case: Case, fixed_open_points: int = 0) -> Case:
    """One candidate a line: close its open switch, or else open its first."""
    switches = case.net.switch[case.net.switch.et == "l"].sort_values("closed", kind="stable")
    rows = [
        ("switch", at, "open" if closed else "close", SWITCHING, not closed)
        for at, closed in switches.drop_duplicates("element").closed.items()
    ]
    return case.adding(
        pd.DataFrame(rows[fixed_open_points:], columns=[*KEYS, "closed"]), radial=True
    )


def with_resupply(case: Case) -> Case:
    """The peak load must be restored after any outage, by closing one open point."""
    return case.adding(**RESUPPLY, outage_snapshots=[PEAK])


def with_periods(case: Case, growth: tuple[float, ...] = (0.7, 0.85, 1.0)) -> Case:
    """`growth` has every load and plant in each year, as a multiple of the study's."""
    options, powers = dict(case.options), ("p_mw", "q_mvar")
    snapshots = options.pop("snapshots")
    periods = {
        year: {key: df * factor if key[1] in powers else df for key, df in snapshots.items()}
        for year, factor in zip(YEARS, growth, strict=True)
    }
    return case._replace(options=options).adding(periods=periods, discount_rate=RATE)


def target_grid(code: str, letters: str) -> Case:
    """A SimBench grid with copper, and any of (c)ontrol, (s)witching, (r)esupply and (p)eriods."""
    case = copper(studies.from_simbench(code))
    measures = {"c": with_control, "s": with_switching, "r": with_resupply, "p": with_periods}
    for letter, measure in measures.items():
        case = measure(case) if letter in letters else case
    return case
