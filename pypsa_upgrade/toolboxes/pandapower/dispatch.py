"""pandapower's OPF columns and cost tables as a linopy model."""

import copy
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.problem.curtailment import SHARE, define_cap, shares_of
from pypsa_upgrade.problem.dispatch import Dispatch, Series, values_of, warn_of_stranded
from pypsa_upgrade.problem.lost_load import Loads
from pypsa_upgrade.problem.outputs import Outputs, Port, Variable, reach_of
from pypsa_upgrade.toolboxes.base import STRANDED
from pypsa_upgrade.toolboxes.pandapower.batteries import energy_limits
from pypsa_upgrade.toolboxes.pandapower.devices import SHARES
from pypsa_upgrade.toolboxes.pandapower.hours import Hours
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots
from pypsa_upgrade.toolboxes.pandapower.topology import controllable, in_use, unsupplied
from pypsa_upgrade.toolboxes.pandapower.unit_states import Units

logger = logging.getLogger(__name__)

SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
CONTROLS_VOLTAGE = ("ext_grid", "gen")
UNITS = {"p": "p_mw", "q": "q_mvar"}
NEGATED_BY_RUNOPP = {"p": ("load", "storage", "dcline"), "q": ("load", "storage")}


class PandapowerDispatch(Dispatch):
    def __init__(self, units: Units, cases: Snapshots, time: Hours) -> None:
        net, self.units, self.states, self.time = units.net, units, units.states, time
        self.net, self.cases = copy.copy(net), cases
        self.snapshots = cases.labels.rename("snapshot")
        self.hours = xr.DataArray(time.length * time.discount, [self.snapshots])
        self.weights = self.hours.to_numpy()
        self.model = linopy.Model()
        self.moves_voltage = np.zeros(len(net.bus), bool)
        self._supplies: dict[str, list[tuple[Any, pd.Series]]] = {"p": [], "q": []}
        self._costs: list[Any] = []
        self._outputs: list[Variable] = []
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
        for states in self.states.values():
            states.define(self.model, time.period)
        for element in SIGNS:
            self._define_units(element)
        self._define_energy()
        self._define_dc_lines()
        self.p, self.q = (self._define_bus_supply(power) for power in UNITS)
        self.outputs = Outputs(self.model, self._outputs, self.states, np.zeros(self.p.shape))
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

    def _on(self, element: str, bus: pd.Series) -> Ints:
        """[snapshot, unit]: the labels that turn the units at these buses on; -1 if they are."""
        return self._chosen(element, bus.index, self._connected_at(bus))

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
        return self._add_output(name, low, high, self._on(element, bus))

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
        pinned = self.net[element].index.isin(self.units.pinned.get(element, []))
        if (element, power) == ("sgen", "q") and self.net.user_pf_options.get("enforce_q_lims"):
            now = np.clip(self._values(element, column), *unlimited)
            now = now * self._values(element, "scaling")
        return np.where(pinned, now, low), np.where(pinned, now, high)

    def _state_faults(self, element: str) -> Iterator[tuple[Any, str]]:
        """A state is turned off by scaling its limits. Free Mvar may come from any of them."""
        states, table = self.states[element], self.net[element]
        at = table.index.get_indexer(states.labels)
        yield (self._connected_at(table.bus.iloc[at]) >= 0).any(axis=0), STRANDED
        used = table.in_service.to_numpy(bool)[at]
        p, q = (np.isinf(self._limits(element, power))[:, :, at] & used for power in UNITS)
        yield p.any(axis=(0, 1)), "an option of a dispatched unit needs min_p_mw and max_p_mw"
        poly, pwl = (own[own.et == element] for own in (self.net.poly_cost, self.net.pwl_cost))
        priced = poly.element[poly.filter(regex="^cq").fillna(0).any(axis=1)]
        priced = states.labels.isin([*priced, *pwl.element[pwl.power_type == "q"]])
        unlimited = pd.Series(q.all(axis=(0, 1)) & ~priced & (element in CONTROLS_VOLTAGE))
        harmless = unlimited.groupby(states.unit).transform("all").to_numpy()
        cause = "an option of this dispatched unit needs min_q_mvar and max_q_mvar"
        yield q.any(axis=(0, 1)) & ~harmless, cause

    def _define_units(self, element: str) -> None:
        table, moves = self.net[element], controllable(self.net, element)
        used = self._moving(element)
        if element in self.states:
            self.units.refuse(element, self._state_faults(element))
        if not used.any():
            return
        if element in CONTROLS_VOLTAGE:
            moves = moves & used & ~self._is_idle_today(element, table.index)
            self.moves_voltage[self.net.bus.index.get_indexer(table.bus[moves])] = True
        for power in UNITS:
            low, high = (side[:, used] for side in self._limits(element, power))
            variable = self._variable(f"{element}-{power}", table.bus[used], low, high)
            self._supplies[power].append((SIGNS[element] * variable, table.bus[used]))
            self._note_output(variable, [self._port(table.bus[used], SIGNS[element])])
            if power == "p":
                self._price_curtailment(element, table[used], high)
                self._cap_curtailment(element, table[used], high)

    def _port(self, bus: pd.Series, share: ArrayLike) -> Port:
        return Port(self.net.bus.index.get_indexer(bus), share)

    def _note_output(self, variable: Any, ports: list[Port]) -> None:
        element, power = variable.name.split("-")
        names, labels = variable.indexes[element], variable.labels.transpose("snapshot", ...)
        own = Variable(element, names, labels.to_numpy(), ports)
        if power == "p":
            own = own._replace(reach=reach_of(element, self.net[element].loc[names]))
        elif power == "loss":
            own = own._replace(reach=0.0)
        else:
            ports = [port._replace(share=1j * np.asarray(port.share)) for port in ports]
            chosen = self._chosen(element, names, np.full(labels.shape, -1))
            regulates = np.where(self._is_idle_today(element, names), chosen, -1)
            own = own._replace(ports=ports, is_reactive=True, regulates=regulates)
        self._outputs.append(own)

    def _is_idle_today(self, element: str, names: pd.Index) -> Bools:
        """The states that hold a voltage only once an option has put their unit in service."""
        if element not in (*CONTROLS_VOLTAGE, "dcline") or not (states := self.states.get(element)):
            return np.zeros(len(names), bool)
        idle = ~self.net[element].in_service[states.unit].to_numpy(bool)
        return names.isin(states.labels[idle])

    def _price_curtailment(self, element: str, table: pd.DataFrame, high: Floats) -> None:
        if "curtailment_cost" not in table:
            return
        variable, cells = self.model[f"{element}-p"], table.curtailment_cost.astype(object)
        price = pd.to_numeric(cells.where(cells.notna(), 0), errors="coerce").to_numpy(float)
        bad = cells[~np.isfinite(price)].items()
        refuse("Bad costs", (f"{element} {n}: curtailment_cost is {cell!r}" for n, cell in bad))
        endless = table.index[(np.isinf(high) & (price != 0)).any(axis=0)]
        refuse("Bad costs", (f"{element} {n}: curtailment needs max_p_mw" for n in endless))
        rate = self.hours * xr.DataArray(price, [variable.indexes[element]])
        self._costs.append((-rate * variable).sum())
        chosen = self._chosen(element, table.index, np.full(high.shape, -1))
        self._add_cost(self._if_connected(rate * np.where(price != 0, high, 0), chosen))

    def _add_cost(self, cost: Any) -> None:
        self.constant += float(cost.const.sum())
        if (cost.vars >= 0).any():
            self._costs.append((cost - cost.const).sum())

    def _cap_curtailment(self, element: str, table: pd.DataFrame, high: Floats) -> None:
        share = shares_of(element, table).to_numpy()
        if not (capped := ~np.isnan(share)).any():
            return
        if element in ("storage", "ext_grid"):
            names = listed(table.index[capped])
            raise UpgradeError(
                f"Bad limits: {element} {names} has no energy that {SHARE} could cap"
            )
        endless = table.index[capped & np.isinf(high).any(axis=0)]
        refuse("Bad limits", (f"{element} {n}: {SHARE} needs max_p_mw" for n in endless))
        output = self.model[f"{element}-p"].labels.transpose("snapshot", ...).to_numpy()[:, capped]
        high, on = high[:, capped], self._on(element, table.bus[capped])
        least = high - share[capped] * high.clip(min=0)
        define_cap(self.model, element, output, least, on, self.time.length, self.time.period)

    def _define_energy(self) -> None:
        """Storage has no losses, and ends each period as it began it."""
        table = self.net.storage[self._moving("storage")]
        if (table := table.drop(self.units.pinned.get("storage", []), errors="ignore")).empty:
            return
        if not self.time.chronological:
            if len(self.snapshots) > 1:
                logger.warning("Storage has power limits only, unless chronological=True.")
            return
        energy = self._variable("storage-e", table.bus, *energy_limits(table))
        before = energy.labels.transpose("snapshot", ...)
        before = before.copy(data=before.to_numpy()[self.time.previous])
        gained = self.model["storage-p"].sel(storage=table.index.tolist())
        gained = gained * self.hours.copy(data=self.time.length)
        kept = self._if_connected(xr.ones_like(before, float), before.to_numpy())
        self.model.add_constraints(energy - kept - gained == 0, name="storage-energy_balance")

    def _define_dc_lines(self) -> None:
        table = self._dc_lines
        if states := self.states.get("dcline"):
            rows = self.net.dcline.loc[states.labels]
            ends = [self._connected_at(rows[f"{end}_bus"]) >= 0 for end in ("from", "to")]
            unlimited = ~np.isfinite(rows.filter(regex="^m(in|ax)_q_").astype(float)).all(axis=1)
            cause = "an option of a dcline needs the reactive limits of both ends"
            faults = (np.any(ends, axis=(0, 1)), STRANDED), (unlimited & rows.in_service, cause)
            self.units.refuse("dcline", faults)
        if table.empty:
            return
        forward = (table.p_mw > 0).to_numpy()  # as runpp decides which end sends
        most = table.max_p_mw.fillna(table.p_mw.abs()).to_numpy(float)
        sender, receiver = (
            table.from_bus.where(side, table.to_bus) for side in (forward, ~forward)
        )
        # The smallest flow keeps its sign, and with it the end that bears the losses.
        sent = self._variable("dcline-p", sender, np.minimum(forward * 1e-9, most), most)
        kept = xr.DataArray(1 - table.loss_percent.to_numpy(float) / 100, [sent.indexes["dcline"]])
        self._note_output(sent, [self._port(sender, -1.0), self._port(receiver, kept.to_numpy())])
        self._supplies["p"] += [(-1 * sent, sender), (kept * sent, receiver)]
        if (idle := table.loss_mw.to_numpy(float)).any():
            lost = self._variable("dcline-loss", receiver, idle, idle)
            self._note_output(lost, [self._port(receiver, -1.0)])
            self._supplies["p"].append((-1 * lost, receiver))
        for end in ("from", "to"):
            low = table[f"min_q_{end}_mvar"].fillna(-np.inf).to_numpy(float)
            high = table[f"max_q_{end}_mvar"].fillna(np.inf).to_numpy(float)
            q = self._variable(f"dcline-q_{end}", table[f"{end}_bus"], low, high)
            self._supplies["q"].append((1 * q, table[f"{end}_bus"]))
            self._note_output(q, [self._port(table[f"{end}_bus"], 1.0)])
            held = table[f"{end}_bus"][~self._is_idle_today("dcline", table.index)]
            self.moves_voltage[self.net.bus.index.get_indexer(held)] = True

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

    def _firm_loads(self) -> Loads:
        net = self.net
        at = np.flatnonzero(in_use(net, "load") & ~controllable(net, "load"))
        table = net.load.iloc[at]
        if net.user_pf_options.get("voltage_depend_loads", True):
            dependent = table.index[table.filter(SHARES).astype(float).fillna(0).any(axis=1)]
            cause = "depends on the voltage, so that what is shed of it would too"
            refuse("Cannot shed load", (f"load {name} {cause}" for name in dependent))
        demand = self._values("load", "p_mw") + 1j * self._values("load", "q_mvar")
        bus = net.bus.index.get_indexer(table.bus)
        demand = (demand * self._values("load", "scaling"))[:, at]
        demand = demand * self._values("bus", "in_service")[:, bus]
        return Loads("load", table.index, bus, demand, np.zeros(len(at), bool))

    def _with_lost_load(self, found: Series, served: pd.DataFrame) -> None:
        """With every load that the snapshots vary, as these tables take the place of theirs."""
        index = self.net.load.index
        for column in (*UNITS.values(), "scaling"):
            key = "load", column
            if column == "scaling" and key not in found:
                continue
            given = pd.DataFrame(self._values("load", column), served.index, index)
            varied = self.cases.series.get(key, given.iloc[:, :0]).columns.difference(self._copies)
            moved = found.get(key, given.iloc[:, :0])
            own = given[served.columns.union(varied).difference(moved.columns)]
            if column != "scaling":
                own = own * served.reindex(columns=own.columns, fill_value=1.0)
            found[key] = pd.concat([moved, own], axis=1).sort_index(axis=1)

    @property
    def _copies(self) -> pd.Index:
        states = self.states.get("load")
        return states.labels.difference(states.unit) if states else pd.Index([])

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
        connected = self._connected_at(buses.to_numpy(int)).max(axis=1, keepdims=True)
        connected = self._chosen(element, pd.Index([name]), connected)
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
                    self._add_cost(self._while_on(price * self.hours, element, name))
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

    def set_points(self, solution: Floats, voltage: Floats, slacks: Sequence[int] = ()) -> Series:
        net, labels = self.net, self.cases.labels
        voltages = pd.DataFrame(voltage[:, : len(net.bus)], labels, net.bus.index)

        def solved(name: str) -> pd.DataFrame:
            frame = values_of(self.model[name].labels, solution)
            frame, element = frame.set_axis(labels), name.partition("-")[0]
            if element in self.units.pinned:  # a unit that the plan does not free keeps its values
                free = frame.columns.difference(self.units.pinned[element])
                kept = self.states[element].never_in(free, solution)
                frame = self._by_unit(element, frame).drop(columns=kept, errors="ignore")
            return self._by_unit(element, frame).rename_axis(columns=None)

        def held(element: str, bus: str, column: str, names: pd.Index) -> pd.DataFrame:
            # A unit without supply has no voltage to hold, and keeps its set point.
            found = voltages[net[element][bus][names]].set_axis(names, axis=1)
            return found.fillna(net[element][column][names])

        found: Series = {}
        for element in (e for e in SIGNS if f"{e}-p" in self.model.variables):
            if (p := solved(f"{element}-p")).columns.empty:
                continue
            if element in CONTROLS_VOLTAGE:
                found[element, "vm_pu"] = held(element, "bus", "vm_pu", p.columns)
            else:
                found[element, "q_mvar"] = solved(f"{element}-q")
            if element != "ext_grid":
                found[element, "p_mw"] = p
                if (self._values(element, "scaling") != 1).any():
                    found[element, "scaling"] = p * 0 + 1
        if self.lost_load:
            self._with_lost_load(found, self.lost_load.served(solution, labels))
        if "dcline-p" in self.model.variables:
            sent = values_of(self.model["dcline-p"].labels, solution).clip(lower=1e-12)
            sent = sent * np.where(net.dcline.p_mw[sent.columns] > 0, 1, -1)
            if states := self.states.get(
                "dcline"
            ):  # the least flow of another may go the other way
                sent = sent * (np.append(solution, 1.0)[states.chosen(sent.columns)] > 0.5)
            sent = self._by_unit("dcline", sent).set_axis(labels).rename_axis(columns=None)
            found["dcline", "p_mw"] = sent
            for end in ("from", "to"):
                column = f"vm_{end}_pu"
                found["dcline", column] = held("dcline", f"{end}_bus", column, sent.columns)
        return found
