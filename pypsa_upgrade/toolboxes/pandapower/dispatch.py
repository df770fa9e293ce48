"""pandapower's OPF columns and cost tables as a linopy model."""

import copy
import logging
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.problem.dispatch import Dispatch, Series, values_of, warn_of_stranded
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots
from pypsa_upgrade.toolboxes.pandapower.topology import controllable, in_use, unsupplied

logger = logging.getLogger(__name__)

SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
CONTROLS_VOLTAGE = ("ext_grid", "gen")
UNITS = {"p": "p_mw", "q": "q_mvar"}
NEGATED_BY_RUNOPP = {"p": ("load", "storage", "dcline"), "q": ("load", "storage")}


class PandapowerDispatch(Dispatch):
    def __init__(self, net: Any, cases: Snapshots, weightings: Any) -> None:
        self.net, self.cases = copy.copy(net), cases
        self.snapshots = cases.labels.rename("snapshot")
        self.hours = xr.DataArray(hours_of(weightings, cases.labels), [self.snapshots])
        self.model = linopy.Model()
        self.moves_voltage = np.zeros(len(net.bus), bool)
        self._supplies: dict[str, list[tuple[Any, pd.Series]]] = {"p": [], "q": []}
        self._costs: list[Any] = []
        refuse(
            "Cannot free the dispatch",
            (
                f"snapshots vary {element}.{column}; vary its power limits instead"
                for element, column in cases.structural
                if element in ("dcline", "poly_cost", "pwl_cost")
                or (element in SIGNS and column in ("in_service", "controllable", "bus"))
            ),
        )
        self.net.bus = net.bus.assign(in_service=self._values("bus", "in_service").any(axis=0))
        self._define_connected(unsupplied(net, cases))
        for element in SIGNS:
            self._define_units(element)
        self._define_dc_lines()
        self.p, self.q = (self._define_bus_supply(power) for power in UNITS)
        self._define_polynomial_costs()
        self._define_piecewise_costs()
        if self._costs:
            self.model.add_objective(sum(self._costs[1:], self._costs[0]))

    def _values(self, element: str, column: str, default: float = np.nan) -> Floats:
        rows = np.arange(len(self.snapshots))
        values = self.cases.values(self.net, element, column, rows, default)
        return np.broadcast_to(values, (len(rows), values.shape[1]))

    def _moving(self, element: str) -> Bools:
        return in_use(self.net, element) & (
            controllable(self.net, element) | (element in CONTROLS_VOLTAGE)
        )

    @property
    def _dc_lines(self) -> pd.DataFrame:
        """As in `runpp`, one end works on while the other's bus is out of service."""
        return self.net.dcline[
            in_use(self.net, "dcline", "from_bus") | in_use(self.net, "dcline", "to_bus")
        ]

    def _define_connected(self, cut_off: Bools) -> None:
        buses = self.net.bus.index
        sites = [(element, self.net[element].bus[self._moving(element)]) for element in SIGNS]
        sites += [("dcline", self._dc_lines[end]) for end in ("from_bus", "to_bus")]
        sites = [(element, bus[bus.isin(buses[cut_off.any(axis=0)])]) for element, bus in sites]
        warn_of_stranded([f"{element} {name}" for element, bus in sites for name in bus.index])
        self.connected = np.full(cut_off.shape, -1)
        if (at := buses.isin(np.concatenate([bus for _, bus in sites]))).any():
            coords = [self.snapshots, buses[at].rename("bus")]
            mask = xr.DataArray(cut_off[:, at], coords)
            self.connected[:, at] = self.model.add_variables(
                0, 1, coords, "Bus-connected", mask=mask
            ).labels

    def _connected_at(self, bus: Any) -> Ints:
        return self.connected[:, self.net.bus.index.get_indexer(bus)]

    def _variable(self, name: str, bus: pd.Series, lower: Floats, upper: Floats) -> Any:
        """An output of the units at these buses."""
        names = bus.index
        element, power = name.split("-")
        crossed = names[
            np.broadcast_to(lower > upper, (len(self.snapshots), len(names))).any(axis=0)
        ]
        refuse("Bad limits", (f"{element} {n}: min {power} is above max {power}" for n in crossed))
        coords = [self.snapshots, names.rename(element)]
        shape = len(self.snapshots), len(names)
        low, high = (xr.DataArray(np.broadcast_to(b, shape).copy(), coords) for b in (lower, upper))
        return self._add_output(name, low, high, self._connected_at(bus))

    def _limits(self, element: str, power: str) -> tuple[Floats, Floats]:
        """The OPF columns, with what a missing one means."""
        column = UNITS[power]
        low, high = (self._values(element, f"{side}_{column}") for side in ("min", "max"))
        unlimited = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        if element == "ext_grid" or (element, power) == ("gen", "q"):
            return unlimited
        now = self._values(element, column) * self._values(element, "scaling")
        if element == "gen":
            moves = controllable(self.net, element)
            return np.where(moves, unlimited[0], now), np.where(moves, unlimited[1], now)
        idle = now if power == "q" else 0
        low = np.where(np.isnan(low), np.fmin(np.minimum(idle, now), high), low)
        high = np.where(np.isnan(high), np.maximum(np.maximum(idle, now), low), high)
        profile = self.cases.series.get((element, column))
        if power == "p" and element != "storage" and profile is not None:
            capped = self.net[element].index.isin(profile.columns)  # all that is there to be had
            high = np.where(capped, np.minimum(high, now), high)
            low = np.where(capped, np.minimum(low, high), low)
        return low, high

    def _define_units(self, element: str) -> None:
        table, moves = self.net[element], controllable(self.net, element)
        used = self._moving(element)
        if not used.any():
            return
        if element in CONTROLS_VOLTAGE:
            self.moves_voltage[self.net.bus.index.get_indexer(table.bus[used & moves])] = True
        for power in UNITS:
            low, high = (side[:, used] for side in self._limits(element, power))
            variable = self._variable(f"{element}-{power}", table.bus[used], low, high)
            self._supplies[power].append((SIGNS[element] * variable, table.bus[used]))
            if power == "p" and "curtailment_cost" in table:
                price = table.curtailment_cost[used].fillna(0).to_numpy(float)
                endless = table.index[used][(np.isinf(high) & (price != 0)).any(axis=0)]
                refuse("Bad costs", (f"{element} {n}: curtailment needs max_p_mw" for n in endless))
                rate = self.hours * xr.DataArray(price, [variable.indexes[element]])
                self._costs.append((-rate * variable).sum())
                self.constant += float((rate.to_numpy() * np.where(price != 0, high, 0)).sum())

    def _define_dc_lines(self) -> None:
        table = self._dc_lines
        if table.empty:
            return
        forward = (table.p_mw > 0).to_numpy()  # as runpp decides which end sends
        most = table.max_p_mw.fillna(table.p_mw.abs()).to_numpy(float)
        sender, receiver = (
            table.from_bus.where(side, table.to_bus) for side in (forward, ~forward)
        )
        # The smallest flow keeps its sign, and with it the end that bears the losses.
        sent = self._variable("dcline-p", sender, np.minimum(forward * 1e-9, most), most)
        kept, lost = (
            xr.DataArray(values.to_numpy(float), [sent.indexes["dcline"]])
            for values in (1 - table.loss_percent / 100, table.loss_mw)
        )
        lost = self._if_connected(
            lost.expand_dims(snapshot=self.snapshots), self._connected_at(receiver)
        )
        self._supplies["p"] += [(-1 * sent, sender), (kept * sent - lost, receiver)]
        for end in ("from", "to"):
            low = table[f"min_q_{end}_mvar"].fillna(-np.inf).to_numpy(float)
            high = table[f"max_q_{end}_mvar"].fillna(np.inf).to_numpy(float)
            q = self._variable(f"dcline-q_{end}", table[f"{end}_bus"], low, high)
            self._supplies["q"].append((1 * q, table[f"{end}_bus"]))
            self.moves_voltage[self.net.bus.index.get_indexer(table[f"{end}_bus"])] = True

    def _define_bus_supply(self, power: str) -> np.ndarray:
        supplies = self._supplies[power]
        buses = pd.Index(
            np.unique(np.concatenate([bus for _, bus in supplies])), name="bus"
        ).astype(int)
        total = self.model.add_variables(coords=[self.snapshots, buses], name=f"Bus-{power}")
        balance = -1 * total
        for supply, bus in supplies:
            (dim,) = set(supply.coord_dims) - {"snapshot"}
            group = xr.DataArray(bus.to_numpy(int), [supply.indexes[dim]], name="bus")
            balance = balance + supply.groupby(group).sum().reindex(bus=buses).fillna(0)
        self.model.add_constraints(balance == 0, name=f"Bus-{power}_supply")
        labels = np.full((len(self.snapshots), len(self.net.bus)), -1)
        labels[:, self.net.bus.index.get_indexer(buses)] = total.labels.to_numpy()
        return labels

    def _priced(self, element: str, power: str, name: int) -> Any:
        """A unit's variable; None for one that does not move, which pandapower does not price."""
        key = f"{element}-{power}"
        if key in self.model.variables and name in self.model[key].indexes[element]:
            return self.model[key].sel({element: name}, drop=True)
        return None

    def _while_on(self, cost: xr.DataArray, element: str, name: int) -> Any:
        """A cost by snapshot that a unit does not have while it is off."""
        table = self.net[element]
        buses = table.loc[name, table.columns.intersection(["bus", "from_bus", "to_bus"])]
        connected = self._connected_at(buses.to_numpy(int)).max(axis=1)
        return self._if_connected(cost, connected.reshape(-1, *[1] * (cost.ndim - 1)))

    def _define_polynomial_costs(self) -> None:
        negated = []
        for element, table in self.net.poly_cost.fillna(0).groupby("et"):
            for power, unit in (("p", "mw"), ("q", "mvar")):
                if (key := f"{element}-{power}") not in self.model.variables:
                    continue
                variable, units = self.model[key], self.model[key].indexes[element]
                columns = ["0_eur", f"1_eur_per_{unit}", f"2_eur_per_{unit}2"]
                sums = table.groupby("element")[[f"c{power}{c}" for c in columns]].sum()
                fixed, linear, square = sums.reindex(units, fill_value=0).to_numpy(float).T
                for name, price in zip(units[fixed != 0], fixed[fixed != 0], strict=True):
                    cost = self._while_on(price * self.hours, element, name)
                    self.constant += float(cost.const.sum())
                    if (cost.vars >= 0).any():
                        self._costs.append((cost - cost.const).sum())
                if linear.any():
                    self._costs.append(
                        (self.hours * xr.DataArray(linear, [units]) * variable).sum()
                    )
                if square.any():
                    rate = self.hours * xr.DataArray(square, [units])
                    self._costs.append((rate * variable * variable).sum())
                if element in NEGATED_BY_RUNOPP[power]:
                    negated += [f"{element} {n}" for n in units[(fixed != 0) | (square != 0)]]
        if negated:
            logger.warning(
                "The constant and quadratic costs (cp0, cp2, cq0, cq2) of %s count as written; "
                "runopp negates them, so its result differs.",
                listed(dict.fromkeys(negated)),
            )

    def _define_piecewise_costs(self) -> None:
        for row in self.net.pwl_cost.itertuples():
            if (variable := self._priced(row.et, row.power_type, row.element)) is None:
                continue
            start, stop, slope = np.array(row.points, float).T
            if (np.diff(slope) < 0).any() or (start[1:] != stop[:-1]).any():
                raise UpgradeError(
                    f"Bad costs: pwl_cost {row.Index} needs adjoining pieces with rising slopes"
                )
            at_start = start[0] * slope[0] + np.r_[0, np.cumsum((stop - start) * slope)[:-1]]
            pieces = [pd.RangeIndex(len(slope), name="piece")]
            cost = self.model.add_variables(coords=[self.snapshots], name=f"pwl_cost-{row.Index}")
            floor = xr.DataArray(at_start - slope * start, pieces)
            floor = self._while_on(floor.expand_dims(snapshot=self.snapshots), row.et, row.element)
            rise = xr.DataArray(slope, pieces) * variable
            self.model.add_constraints(
                cost - rise - floor >= 0, name=f"pwl_cost-{row.Index}-pieces"
            )
            self._costs.append((self.hours * cost).sum())

    def set_points(self, solution: Floats, voltage: Floats) -> Series:
        net, labels = self.net, self.cases.labels
        voltages = pd.DataFrame(voltage[:, : len(net.bus)], labels, net.bus.index)

        def solved(name: str) -> pd.DataFrame:
            frame = values_of(self.model[name].labels, solution)
            return frame.set_axis(labels).rename_axis(columns=None)

        def held(element: str, bus: str, column: str, names: pd.Index) -> pd.DataFrame:
            # A unit without supply has no voltage to hold, and keeps its set point.
            found = voltages[net[element][bus][names]].set_axis(names, axis=1)
            return found.fillna(net[element][column][names])

        found: Series = {}
        for element in (e for e in SIGNS if f"{e}-p" in self.model.variables):
            p = solved(f"{element}-p")
            if element in CONTROLS_VOLTAGE:
                found[element, "vm_pu"] = held(element, "bus", "vm_pu", p.columns)
            else:
                found[element, "q_mvar"] = solved(f"{element}-q")
            if element != "ext_grid":
                found[element, "p_mw"] = p
                if (self._values(element, "scaling") != 1).any():
                    found[element, "scaling"] = p * 0 + 1
        if "dcline-p" in self.model.variables:
            sent = solved("dcline-p").clip(lower=1e-12)
            found["dcline", "p_mw"] = sent * np.where(net.dcline.p_mw[sent.columns] > 0, 1, -1)
            for end in ("from", "to"):
                column = f"vm_{end}_pu"
                found["dcline", column] = held("dcline", f"{end}_bus", column, sent.columns)
        return found


def hours_of(weightings: Any, labels: pd.Index) -> Floats:
    if weightings is None:
        return np.ones(len(labels))
    if isinstance(weightings, dict | pd.Series):
        weightings = pd.Series(weightings).reindex(labels)
    hours = np.asarray(weightings, float)
    if hours.shape not in ((), (len(labels),)) or not (hours >= 0).all():
        raise UpgradeError("snapshot_weightings needs hours of zero or more for every snapshot")
    return np.broadcast_to(hours, len(labels)).copy()
