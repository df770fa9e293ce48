"""The buses' limits on the three-phase fault current of `calc_sc`, and what it rests on."""

import copy
import warnings
from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.pypower.idx_bus import BUS_TYPE, NONE
from pandapower.pypower.makeYbus import makeYbus
from pandapower.shortcircuit import calc_sc
from pandapower.topology import create_nxgraph
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pypsa_upgrade.arrays import Complexes
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.limits import TOLERANCE

FAULT_CURRENT = "fault current"
COLUMNS = {"max": "max_ikss_ka", "min": "min_ikss_ka"}  # by the case of calc_sc
SIDES = {"max": 1, "min": -1}
GROUNDED = ("ext_grid", "gen", "motor", "ward", "xward")  # and asynchronous static generators
WITHOUT_EFFECT = ("load", "shunt", "storage", "controller")
GROUND = "ground"  # no bus has this label
PER_KELVIN = 0.004  # of a line's resistance at the end of a fault, from 20 degrees


class Fault(NamedTuple):
    """A limit that is broken."""

    case: str
    bus: Hashable
    ka: float
    allowed: float

    @property
    def excess(self) -> float:
        return SIDES[self.case] * (self.ka / self.allowed - 1)


class Feed(NamedTuple):
    """The branches that decide the impedance at a bus, as long as the same ones are closed."""

    tail: list[Element]  # lines in a row that lead to it alone, so that their impedances add up
    core: set[Element]


def limits_of(net: Any) -> dict[str, pd.Series]:
    """By case, at the buses that have one."""
    found = {}
    for case, column in COLUMNS.items():
        given = net.bus.get(column, pd.Series()).dropna()
        ka = pd.to_numeric(given, errors="coerce").astype(float)
        bad = given[~(ka > 0) & ~((ka == 0) & (case == "min"))]
        problems = (f"bus {bus}: {cell!r} is no current above zero" for bus, cell in bad.items())
        refuse(f"Bad {column}", problems)
        if len(ka := ka[(ka > 0) & (ka < np.inf)]):
            found[case] = ka
    return found


def line_impedances(rows: pd.DataFrame, case: str) -> Complexes:
    """In ohms, as `calc_sc` takes them."""
    hot = 1 + PER_KELVIN * (rows.endtemp_degree.astype(float) - 20) if case == "min" else 1
    z = rows.r_ohm_per_km * hot + 1j * rows.x_ohm_per_km
    return (z * rows.length_km / rows.parallel).to_numpy(complex)


class FaultLevels:
    """Of one network, as its tables stand. It is not changed."""

    def __init__(self, net: Any, limits: dict[str, pd.Series]) -> None:
        self.net, self.limits = net, limits
        self._results: dict[tuple[str, bool], pd.DataFrame] = {}

    def results(self, case: str, converters: bool = True) -> pd.DataFrame:
        """NaN at a bus without supply."""
        key = case, converters and self.has_converters(case)
        if key not in self._results:
            net = copy.copy(self.net)
            net.update({k: v.copy() for k, v in net.items() if isinstance(v, pd.DataFrame)})
            if not key[1]:
                net.sgen["current_source"] = False
            try:
                with warnings.catch_warnings(action="ignore"):
                    calc_sc(net, case=case)
            except Exception as error:  # for data that it lacks, it raises any kind
                cause = f"calc_sc(case={case!r}) fails with {error!r:.300}"
                raise UpgradeError(f"Cannot keep {COLUMNS[case]}: {cause}") from error
            self._results[key] = net.res_bus_sc
            if key[1]:
                self._converted = net._ppc, net._pd2ppc_lookups["bus"]
        return self._results[key]

    def has_converters(self, case: str) -> bool:
        """Their currents add to that through the impedance, and rest on nearly every branch."""
        units = self.net.sgen
        feeding = units.reindex(columns=["current_source"]).current_source.astype(bool)
        return case == "max" and bool((feeding & units.in_service).any())

    def fault(self, case: str, bus: Hashable, converters: bool = True) -> Fault:
        return Fault(case, bus, self.results(case, converters).ikss_ka[bus], self.limits[case][bus])

    def broken(self) -> list[Fault]:
        found = []
        for case, allowed in self.limits.items():
            ka = self.results(case).ikss_ka[allowed.index]
            unknown = [bus for bus in ka.index[ka.isna()] if bus in self._supplied]
            cause = "calc_sc gives no current at bus {}; some element lacks its short-circuit data"
            refuse(f"Cannot keep {COLUMNS[case]}", map(cause.format, unknown[:1]))
            beyond = SIDES[case] * (ka / allowed - 1) > TOLERANCE
            found += [self.fault(case, bus) for bus in ka.index[beyond].tolist()]
        return sorted(found, key=lambda fault: -fault.excess)

    def converter_currents(self, bus: Hashable) -> pd.Series:
        """What the converters at each bus add to a fault at this one, in complex kA.

        Each feeds at the angle of its own bus's impedance, which is all that other feeders change.
        It is empty unless the sum is that of `calc_sc`.
        """
        added = self.fault("max", bus).ka - self.fault("max", bus, converters=False).ka
        (ppc, position), net = self._converted, self.net
        units = net.sgen[net.sgen.in_service & net.sgen.current_source.astype(bool)]
        mva = (units.sn_mva * units.k).groupby(units.bus).sum()
        mva = mva[mva.index.isin(self._supplied)]
        admittance = makeYbus(ppc["baseMVA"], ppc["bus"], ppc["branch"])[0]
        admittance = admittance + sparse.diags(1.0 * (ppc["bus"][:, BUS_TYPE] == NONE))
        z = spsolve(admittance.T.tocsc(), 1.0 * (np.arange(len(ppc["bus"])) == position[bus]))
        turn = np.exp(-1j * np.angle([self.impedance("max", own) for own in mva.index]))
        ka = mva * turn * z[position[mva.index]] / z[position[bus]] / 3**0.5 / net.bus.vn_kv[bus]
        return ka if np.isclose(abs(ka.sum()), added, 1e-7, 0) else ka[:0]

    def impedance(self, case: str, bus: Hashable) -> complex:
        return complex(*self.results(case).loc[bus, ["rk_ohm", "xk_ohm"]])

    @cached_property
    def _supplied(self) -> set[Hashable]:
        graph, net = self._graph.subgraph(self.net.bus.index), self.net
        slacks = {*net.ext_grid.bus[net.ext_grid.in_service]}
        slacks |= {*net.gen.bus[net.gen.in_service & net.gen.slack]}
        return {bus for part in nx.connected_components(graph) if part & slacks for bus in part}

    @cached_property
    def _graph(self) -> nx.Graph:
        """Each edge has its `elements`."""
        net, graph = self.net, nx.Graph()
        wired = create_nxgraph(net, include_dclines=False)
        graph.add_nodes_from(wired)
        for start, end, element in wired.edges(keys=True):
            graph.add_edge(start, end)
            graph[start][end].setdefault("elements", []).append(Element(*element))
        kinds = net.sgen.reindex(columns=["generator_type"]).generator_type.astype(str)
        sources = [net[c] for c in GROUNDED] + [net.sgen[kinds.str.startswith("async", na=False)]]
        buses = [bus for table in sources for bus in table.bus[table.in_service.astype(bool)]]
        buses += [*net.dcline.from_bus, *net.dcline.to_bus]
        graph.add_edges_from(((GROUND, bus) for bus in buses if bus in graph), elements=[])
        return graph

    def feed(self, case: str, bus: Hashable) -> Feed:
        """A branch counts if it lies on a way from the bus to a source."""
        graph = self._graph.copy()
        nx.add_path(graph, [bus, FAULT_CURRENT, GROUND], elements=[])
        ways = next(own for own in nx.biconnected_components(graph) if FAULT_CURRENT in own)
        graph, tail, root = graph.subgraph(ways - {FAULT_CURRENT}).copy(), [], bus
        while graph.degree[root] == 1:
            [(above, edge)] = graph[root].items()
            if [element.component for element in edge["elements"]] not in (["line"], ["switch"]):
                break
            tail += [element for element in edge["elements"] if element.component == "line"]
            graph.remove_node(root)
            root = above
        core = {element for *_, own in graph.edges(data="elements") for element in own}
        along = line_impedances(self.net.line.loc[[line.name for line in tail]], case).sum()
        if np.isclose(along, self.impedance(case, bus) - self.impedance(case, root), 1e-7, 0):
            return Feed(tail, core)
        return Feed([], core | set(tail))
