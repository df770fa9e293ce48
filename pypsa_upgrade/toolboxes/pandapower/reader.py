"""A pandapower network as a Grid."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import (
    INTERNAL_BAND,
    NO_SLACK,
    Element,
    Grid,
    Variants,
    angle_range,
    over_time,
    sum_at,
)
from pypsa_upgrade.toolboxes.base import assign, with_default_band
from pypsa_upgrade.toolboxes.pandapower import options
from pypsa_upgrade.toolboxes.pandapower.conversion import Converted, admittances, convert, vet
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot

logger = logging.getLogger(__name__)

CONSUMERS = ["load", "asymmetric_load", "motor"]


def read(
    net: Any, candidates: pd.DataFrame, cases: Snapshots, apparent: bool, free: bool
) -> list[Grid]:
    vet(net)
    rebuilt = {
        component: options.rebuilt(net, component, candidates[candidates.component == component])
        for component in options.ENDS
    }
    return [
        _Reader(net, candidates, rebuilt, cases, rows, apparent, free).grid()
        for rows in cases.groups()
    ]


def in_use(net: Any, element: str, bus: str = "bus") -> Bools:
    table = net[element]
    return table.in_service.to_numpy(bool) & net.bus.in_service.loc[table[bus]].to_numpy(bool)


def controllable(net: Any, element: str) -> Bools:
    """As pandapower's OPF reads it: generators are, unless the column says otherwise."""
    table = net[element]
    flags = table.get("controllable", pd.Series(np.nan, table.index))
    return np.array([element == "gen" if pd.isna(flag) else bool(flag) for flag in flags], bool)


class _Reader:
    """Reads the snapshots that share one topology."""

    def __init__(
        self,
        net: Any,
        candidates: pd.DataFrame,
        rebuilt: dict[str, pd.DataFrame],
        cases: Snapshots,
        rows: Ints,
        apparent: bool,
        free: bool,
    ) -> None:
        self.net = at_snapshot(net, cases.structural, rows[0])
        self.candidates, self.cases, self.rows = candidates, cases, rows
        self.apparent, self.free = apparent, free
        self._vet_tables()
        self.tables = {name: self._with_options(name, table) for name, table in rebuilt.items()}
        self.ppc: Converted = convert(self.net, self.tables)
        self.n_nodes = len(self.ppc.bus)

    def grid(self) -> Grid:
        return Grid(
            snapshots=self.rows,
            **(branches := self._branches()),
            **self._buses(branches["branches"], branches["ends"]),
            **self._demand(),
            **self._control(),
        )

    def _vet_tables(self) -> None:
        net = self.net
        problems = [
            f"{component} {name}: {cause}"
            for component in options.ENDS
            for mask, cause in options.faults(component, net[component])
            for name in net[component].index[mask & net[component].in_service]
        ]
        problems += [
            f"{element} {name}: its {column} does not exist"
            for element, table in net.items()
            if isinstance(table, pd.DataFrame) and not element.startswith(("res_", "_"))
            for column in table.columns.intersection(["bus", *sum(options.ENDS.values(), ())])
            for name in table.index[~table[column].isin(net.bus.index)]
        ]
        refuse("Cannot plan this network", problems)
        if not (in_use(net, "ext_grid").any() or (in_use(net, "gen") & net.gen.slack).any()):
            raise UpgradeError("Cannot plan this network: no ext_grid or slack gen is in service")

    def _with_options(self, component: str, rebuilt: pd.DataFrame) -> pd.DataFrame:
        """The branch table followed by a row for each option, so that both convert alike."""
        table = self.net[component]
        if rebuilt.empty:
            return table
        rebuilt, names = rebuilt.copy(), self.candidates["name"].loc[rebuilt.index]
        for (element, column), frame in self.cases.structural.items():
            if element == component:  # a snapshot overrides the table, upgraded or not
                hit = names[names.isin(frame.columns)]
                assign(rebuilt, hit.index, column, frame.iloc[self.rows[0]][hit].to_numpy())
        first = table.index.max() + 1
        return pd.concat([table, rebuilt.set_axis(range(first, first + len(rebuilt)))])

    def _values(self, element: str, column: str, default: float = np.nan) -> Floats:
        return self.cases.values(self.ppc.net, element, column, self.rows, default)

    def _branches(self) -> dict[str, Any]:
        ppc, net = self.ppc, self.net
        size = len(ppc.branch)
        active, circuits, limit = np.ones(size, bool), np.ones(size), np.ones(size)
        rating, angle = np.full((size, 2), np.inf), np.full((size, 2), np.nan)
        apparent, origin = np.full(size, self.apparent), np.arange(size)
        option_rows = np.zeros(len(self.candidates), int)
        labels: list[Element] = []
        for element, (start, stop) in ppc.spans.items():
            span = slice(start, stop)
            names = ppc.switches if element == "switch" else net[element].index
            labels += [Element(element, n) for n in names.tolist()] * (
                3 if element == "trafo3w" else 1
            )
            if element in self.tables:
                table, mine = self.tables[element], self.candidates.component == element
                first_option = start + len(names)
                option_rows[mine] = np.arange(first_option, stop)
                origin[first_option:stop] = start + names.get_indexer(self.candidates["name"][mine])
                active[span], circuits[span] = table.in_service, table.parallel
                angle[span] = table.reindex(columns=["v_ang_min", "v_ang_max"])
            if element in ("trafo", "trafo3w") and ppc.options["trafo_loading"] == "power":
                apparent[span] = True
            if element in ("line", "trafo", "trafo3w"):
                table = self.tables.get(element, net[element])
                rating[span] = self._ratings(element, table, bool(apparent[start]))
                percent = table.reindex(columns=["max_loading_percent"]).astype(float).fillna(100)
                limit[span] = np.resize(percent.to_numpy() / 100, stop - start)
        today = np.flatnonzero(origin == np.arange(size))
        order = np.concatenate([today, option_rows])
        branch = np.searchsorted(today, origin[order])
        ends = ppc.branch[today][:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int)
        dead = np.zeros(self.n_nodes, bool)
        dead[ppc.node_of[net.bus.index[~net.bus.in_service.to_numpy(bool)]]] = True
        closable = (ppc.branch[today, idx_brch.BR_STATUS] > 0) & ~dead[ends].any(axis=1)
        active = active[order] & closable[branch]
        admittance = admittances(ppc.branch[order], active, net.sn_mva)
        broken = branch[np.isnan(admittance).any(axis=(1, 2))]
        refuse("Cannot plan this network", (f"{labels[at]}: no valid impedance" for at in broken))
        unrated = np.isnan(rating[order]).any(axis=1) & active
        if unrated.any():
            names = dict.fromkeys(labels[at] for at in branch[unrated])
            logger.warning("Without a rating, loading is not limited at %s.", listed(names))
        shift = np.radians(ppc.branch[order, idx_brch.SHIFT])
        variants = Variants(
            branch=branch,
            active=active,
            admittance=admittance,
            rating=np.where(rating[order] > 0, rating[order], np.inf),
            limit=limit[order],
            shift=shift,
            angle=angle_range(angle[order, 0], angle[order, 1], shift),
            circuits=circuits[order],
        )
        return {
            "branches": labels,
            "ends": ends,
            "apparent": apparent[today],
            "variants": variants,
            "limit_series": self._limit_series(labels),
        }

    def _ratings(self, element: str, table: pd.DataFrame, apparent: bool) -> Floats:
        """The flow at each end that `runpp` reports as a loading of 100%."""

        def bus_kv(side: str) -> Floats:
            return self.net.bus.vn_kv.loc[table[f"{side}_bus"]].to_numpy(float)

        def winding(side: str, mva: pd.Series) -> Floats:
            ratio = 1 if apparent else bus_kv(side) / table[f"vn_{side}_kv"].to_numpy(float)
            return mva.to_numpy(float) * ratio

        if element == "line":
            amps = (table.max_i_ka * table.df * table.parallel).to_numpy(float)
            return np.column_stack([3**0.5 * bus_kv(side) * amps for side in ("from", "to")])
        if element == "trafo":
            mva = table.sn_mva * table.df * table.parallel
            return np.column_stack([winding(side, mva) for side in ("hv", "lv")])
        star = np.full(len(table), np.inf)
        high, medium, low = (winding(side, table[f"sn_{side}_mva"]) for side in ("hv", "mv", "lv"))
        return np.column_stack([np.r_[high, star, star], np.r_[star, medium, low]])

    def _limit_series(self, labels: list[Element]) -> Floats:
        given = {
            Element(element, name): values
            for (element, column), frame in self.cases.series.items()
            if column == "max_loading_percent"
            for name, values in zip(frame.columns, frame.to_numpy(float).T, strict=True)
        }
        refuse(
            "Bad snapshots",
            (f"{b}: max_loading_percent must be above zero" for b in given if given[b].min() <= 0),
        )
        series = np.full((len(self.rows) if given else 1, len(labels)), np.nan)
        for at, label in enumerate(labels):
            if label in given:
                series[:, at] = given[label][self.rows] / 100
        return over_time(series, len(self.rows))

    def _buses(self, branches: list[Element], ends: Ints) -> dict[str, Any]:
        table = self.net.bus
        buses = [Element("bus", name) for name in table.index.tolist()]
        node_of = self.ppc.node_of[table.index]
        low, high = np.broadcast_arrays(
            *(self._values("bus", f"{side}_vm_pu") for side in ("min", "max"))
        )
        low, high = with_default_band(low, high, buses)
        if self.free:
            used = self.net.gen[in_use(self.net, "gen")]
            own = used.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float).groupby(used.bus)
            low = np.fmax(low, own.min_vm_pu.max().reindex(table.index).to_numpy())
            high = np.fmin(high, own.max_vm_pu.min().reindex(table.index).to_numpy())
        internal = np.setdiff1d(ends, node_of)
        owner = np.zeros(self.n_nodes, int)
        owner[ends] = np.arange(len(ends))[:, None]
        loaded = np.zeros(len(buses) + len(internal), bool)
        for element in CONSUMERS:
            consumers = self.net[element]
            loaded[table.index.get_indexer(consumers.bus[consumers.in_service.astype(bool)])] = True
        v_min, v_max = (
            over_time(np.hstack([side, np.full((len(side), len(internal)), fill)]), len(self.rows))
            for side, fill in zip((low, high), INTERNAL_BAND, strict=True)
        )
        return {
            "buses": buses + [branches[at] for at in owner[internal]],
            "node_of": np.concatenate([node_of, internal]),
            "needs_supply": loaded,
            "v_min": v_min,
            "v_max": v_max,
        }

    def _injection(self, element: str) -> Floats:
        """What one table sets at each node, leaving out what a free dispatch decides."""
        net = self.ppc.net
        table, used = net[element], in_use(net, element)
        if self.free:
            used &= (element != "gen") & ~controllable(net, element)
        power = self._values(element, "p_mw")
        if element != "gen":
            power = power + 1j * self._values(element, "q_mvar")
        power = (power * self._values(element, "scaling"))[:, used]
        unset = table.index[used][np.isnan(power).any(axis=0)]
        refuse("Cannot plan this network", (f"{element} {n}: its power is not set" for n in unset))
        return sum_at(power, self.ppc.node_of[table.bus[used]], self.n_nodes)

    def _demand(self) -> dict[str, Any]:
        bus = self.ppc.bus
        demand = bus[None, :, idx_bus.PD] + 1j * bus[None, :, idx_bus.QD]
        demand = demand + self._injection("load") + self._injection("storage")
        demand = demand - self._injection("sgen")
        shunt = (bus[:, idx_bus.GS] - 1j * bus[:, idx_bus.BS])[None]
        current = np.zeros_like(shunt)
        shares = bus[:, [idx_bus.CID_P, idx_bus.CID_Q, idx_bus.CZD_P, idx_bus.CZD_Q]].T
        if shares.any():  # pandapower scales a bus's net demand, static generators included
            self._refuse_moving_units(shares.max(axis=0) > 0)
            current = demand.real * shares[0] + 1j * demand.imag * shares[1]
            impedance = demand.real * shares[2] + 1j * demand.imag * shares[3]
            demand, shunt = demand - current - impedance, shunt + impedance
        parts = {"power": demand - self._injection("gen"), "current": current, "shunt": shunt}
        unset = np.isnan(sum(part.sum(axis=0) for part in parts.values()))[
            self.ppc.node_of[self.net.bus.index]
        ]
        refuse(
            "Cannot plan this network",
            (f"bus {n}: an element at it has no power value" for n in self.net.bus.index[unset]),
        )
        return {name: over_time(part, len(self.rows)) for name, part in parts.items()}

    def _refuse_moving_units(self, dependent: Bools) -> None:
        net = self.net
        refuse(
            "Cannot free the dispatch",
            (
                f"{element} {name} is controllable at a bus with voltage-dependent load"
                for element in (("load", "sgen", "storage") if self.free else ())
                for name in net[element].index[
                    controllable(net, element) & dependent[self.ppc.node_of[net[element].bus]]
                ]
            ),
        )

    def _control(self) -> dict[str, Any]:
        bus, net = self.ppc.bus, self.ppc.net
        controlled = np.isin(bus[:, idx_bus.BUS_TYPE], [idx_bus.PV, idx_bus.REF])
        magnitude = np.tile(bus[:, idx_bus.VM], (len(self.rows), 1))
        angle = np.zeros_like(magnitude)
        held = []
        for element in ("ext_grid", "gen"):
            used = in_use(net, element)
            nodes, values = self.ppc.node_of[net[element].bus[used]], self._values(element, "vm_pu")
            magnitude[:, nodes] = values[:, used]
            held.append((element, net[element].index[used], nodes, values[:, used]))
            if element == "ext_grid" and self.ppc.options["calculate_voltage_angles"]:
                angle[:, nodes] = np.radians(self._values(element, "va_degree")[:, used])
        refuse(
            "Cannot plan this network",
            (
                f"{element} {name}: vm_pu is missing, or differs from another unit's at its bus"
                for element, names, nodes, values in held
                for name in names[~np.isclose(magnitude[:, nodes], values).all(axis=0)]
            ),
        )
        return {
            "v_set": magnitude * np.exp(1j * angle),
            "holds_voltage": controlled,
            "slack_rank": np.where(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF, 0, NO_SLACK),
        }
