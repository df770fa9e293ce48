"""pandapower's switches as branches, in the way that `physics/switchgear.py` describes."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import refuse
from pypsa_upgrade.physics.grid import Element, Variants
from pypsa_upgrade.physics.switchgear import NOWHERE, UPPER_GRID, Links, Switchgear, in_series
from pypsa_upgrade.toolboxes.pandapower.conversion import Converted, convert
from pypsa_upgrade.toolboxes.pandapower.options import BUSES
from pypsa_upgrade.toolboxes.pandapower.topology import in_use

HOSTS = {"l": "line", "t": "trafo", "t3": "trafo3w"}
APART = "planned_apart"  # marks the couplers at a bus that fails
LEAD = 0.05  # of the impedance of a host's strongest variant
STIFF_DROP = 3e-8  # p.u. across a stiff switch at full load; with less, rounding errors exceed it
STIFF_RATING = 30  # times full load


class Switches:
    """Those that are branches. `table` has a row for each, and then one for each option."""

    def __init__(self, net: Any, options: pd.DataFrame, offered: pd.Series) -> None:
        self.net, table = net, net.switch
        wanted = ~table.closed.astype(bool) | table.index.isin(offered) | _has_impedance(table)
        wanted |= table.get(APART, False)
        obstacles = _obstacles(net)
        refuse(
            "Cannot plan this network",
            (f"switch {n}: {obstacles[n]}" for n in obstacles.index.intersection(offered)),
        )
        self.today = table[wanted].drop(obstacles.index, errors="ignore")
        rows = pd.concat([self.today, options]) if len(options) else self.today
        self.table = rows.assign(in_service=rows.closed.astype(bool))

    def convert(self, tables: dict[str, pd.DataFrame]) -> Converted:
        """As `conversion.convert`, with a branch for each row of `table`."""
        net = copy.copy(self.net)
        net.switch = net.switch.copy()
        net.switch.loc[self.today.index, ["closed", "z_ohm"]] = True, 1.0
        ppc = convert(net, tables)
        first = ppc.spans.get("switch", (len(ppc.branch),))[0]
        branch, ends = ppc.branch[:first].copy(), []
        buses = list(range(len(ppc.bus)))  # the row that each node copies
        for row in self.today.itertuples():
            if row.et == "b":
                ends.append(ppc.node_of[[row.bus, row.element]].tolist())
                continue
            winding, end = _seat(net, row)
            start, stop = ppc.spans[HOSTS[row.et]]
            at = start + winding * (stop - start) // 3
            at += net[HOSTS[row.et]].index.get_loc(row.element)
            ends.append([node := int(branch[at, end]), len(buses)])
            branch[at, end] = len(buses)
            buses.append(buses[node])
        bus = ppc.bus[buses]
        bus[len(ppc.bus) :, [idx_bus.PD, idx_bus.QD, idx_bus.GS, idx_bus.BS]] = 0
        bus[len(ppc.bus) :, idx_bus.BUS_TYPE] = idx_bus.PQ
        own = np.zeros((len(self.table), branch.shape[1]))
        own[: len(ends), :2] = np.reshape(ends, (-1, 2))
        own[:, [idx_brch.TAP, idx_brch.BR_STATUS]] = 1
        ohms = self.table.z_ohm.where(_has_impedance(self.table), 1.0).to_numpy(float)
        per_unit = ohms * net.sn_mva / net.bus.vn_kv.loc[self.table.bus].to_numpy(float) ** 2
        ratio = ppc.options["switch_rx_ratio"]
        own[:, [idx_brch.BR_R, idx_brch.BR_X]] = np.outer(per_unit, [ratio, 1] / np.hypot(ratio, 1))
        return ppc._replace(
            bus=bus,
            branch=np.vstack([branch, own]),
            spans=ppc.spans | {"switch": (first, first + len(own))},
            switches=self.today.index,
        )

    def fitted(self, wiring: dict[str, Any]) -> dict[str, Any]:
        """The variants, with an impedance for each switch that has none, and the switchgear."""
        labels, ends, variants = wiring["branches"], wiring["ends"], wiring["variants"]
        places: dict[Element, list[int]] = {}
        for at, label in enumerate(labels):
            places.setdefault(label, []).append(at)
        own = np.arange(len(labels) - len(self.today), len(labels))
        seat, direct = np.full(len(labels), NOWHERE), ends.copy()
        for at, row in reversed(list(zip(own, self.today.itertuples(), strict=True))):
            if row.et != "b":
                winding, end = _seat(self.net, row)
                seat[at] = 2 * places[Element(HOSTS[row.et], row.element)][winding] + end
                direct.flat[seat[at]] = ends[at, 0]
        rows = np.flatnonzero(np.isin(variants.branch, own))  # in the order of `table`
        ideal = rows[~_has_impedance(self.table).to_numpy()]
        # A limit on power or angle is read at the internal node, so that must not differ.
        exacting = wiring["apparent"][variants.branch] | np.isfinite(variants.angle[:, 0])
        exacting = np.bincount(variants.branch, exacting, len(labels)) > 0
        stiff = np.isin(np.arange(len(labels)), variants.branch[ideal])
        stiff &= (seat == NOWHERE) | exacting[seat // 2]
        variants, lead = _with_impedances(variants, ideal, seat, stiff, direct)
        gear = Switchgear(seat, lead, direct, stiff, _links(self.net, places, seat))
        return wiring | {"variants": variants, "switchgear": gear}


def _has_impedance(table: pd.DataFrame) -> pd.Series:
    return (table.et == "b") & (table.z_ohm.astype(float) > 0)


def _obstacles(net: Any) -> pd.Series:
    """Why a switch cannot be a branch. Those are left to pandapower, as they stand."""
    table, live = net.switch, net.bus.index[net.bus.in_service.to_numpy(bool)]
    coupler, cause = table.et == "b", pd.Series(None, table.index, object)
    if net.user_pf_options.get("neglect_open_switch_branches"):
        cause[~coupler] = "it cannot be operated with neglect_open_switch_branches"
    cause[~table.bus.isin(live) | (coupler & ~table.element.isin(live))] = "a bus is out of service"
    known = coupler.copy()
    for et, host in HOSTS.items():
        known |= (table.et == et) & table.element.isin(net[host].index)
    cause[~known] = "its element does not exist"
    return cause.dropna()


def _seat(net: Any, switch: Any) -> tuple[int, int]:
    """The winding of its host that a switch sits on, and the end of that."""
    host = HOSTS[switch.et]
    at = [net[host].at[switch.element, side] == switch.bus for side in BUSES[host]]
    if host == "trafo3w":
        return int(np.argmax(at)), int(not at[0])
    return 0, int(at[1] if host == "line" else not at[0])


def _with_impedances(
    variants: Variants, ideal: Ints, seat: Ints, stiff: Bools, direct: Ints
) -> tuple[Variants, Floats]:
    """For these variants of switches; and the leads that their hosts give up for it."""
    branch, admittance, rating = variants.branch, variants.admittance.copy(), variants.rating.copy()
    strongest = np.zeros((len(seat), 2), complex)
    weakest_first = np.argsort(np.abs(admittance[:, 0, 1]))
    strongest[branch[weakest_first]] = admittance[weakest_first][:, [0, 1], [0, 1]]
    rated = np.where(np.isfinite(rating), rating, 0)
    full_load = np.zeros(direct.max(initial=0) + 1)
    np.maximum.at(full_load, direct[branch], rated)
    full_load = full_load[direct].max(axis=1)
    full_load[full_load == 0] = rated.max(initial=0) or 100
    host = strongest.flat[seat]
    impedance = np.where(stiff, 1j * STIFF_DROP / full_load, LEAD / np.where(host == 0, 1, host))
    admittance[ideal] = np.array([[1, -1], [-1, 1]]) / impedance[branch[ideal], None, None]
    # Between two set points that differ, a closed switch would pass any current at all.
    couplers = ideal[seat[branch[ideal]] == NOWHERE]
    rating[couplers] = STIFF_RATING * full_load[branch[couplers], None]
    lead = np.zeros((len(seat), 2), complex)
    np.add.at(lead.ravel(), seat[seat != NOWHERE], impedance[seat != NOWHERE])
    return replace(variants, admittance=in_series(admittance, -lead[branch]), rating=rating), lead


def _links(net: Any, places: dict[Element, list[int]], seat: Ints) -> Links:
    """As `create_nxgraph` has them."""
    found: list[tuple[Any, Any, list[int]]] = []
    for host in ("line", "trafo", "impedance"):
        rows = zip(net[host].index, *(net[host][side] for side in BUSES[host]), strict=True)
        found += [(a, b, places[Element(host, name)]) for name, a, b in rows]
    for name, *sides in net.trafo3w[BUSES["trafo3w"]].itertuples():
        windings = places[Element("trafo3w", name)]
        found += [(sides[k - 1], sides[k], [windings[k - 1], windings[k]]) for k in range(3)]
    for row in net.switch[net.switch.et == "b"].itertuples():
        found.append((row.bus, row.element, places.get(Element("switch", row.Index), [])))
    found += [(r.from_bus, r.to_bus, []) for r in net.dcline.itertuples() if r.in_service]
    live = {bus: at for at, bus in enumerate(net.bus.index) if net.bus.in_service.iat[at]}
    found = [(live[a], live[b], needed) for a, b, needed in found if a in live and b in live]
    slacks = [
        *net.ext_grid.bus[in_use(net, "ext_grid")],
        *net.gen.bus[in_use(net, "gen") & net.gen.slack],
    ]
    found += [(UPPER_GRID, live[bus], []) for bus in slacks]
    seated: dict[int, list[int]] = {}
    for switch in np.flatnonzero(seat != NOWHERE).tolist():
        seated.setdefault(seat[switch] // 2, []).append(switch)
    pairs = [
        (link, branch)
        for link, (_, _, hosts) in enumerate(found)
        for host in hosts
        for branch in (host, *seated.get(host, []))
    ]
    link, branch = np.array(pairs, int).reshape(-1, 2).T
    needs = sparse.csr_array((np.ones(len(link)), (link, branch)), (len(found), len(seat)))
    return Links(np.array([link[:2] for link in found], int), needs)
