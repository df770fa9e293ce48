"""pandapower's switches, stations, shunts and tap controllers, for the catalogue."""

import copy
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np
import pandapower
import pandas as pd
from pandapower.control import DiscreteTapControl
from pandapower.control.controller.trafo_control import TrafoController

from pypsa_upgrade.problem.curtailment import shares_of
from pypsa_upgrade.toolboxes.equipment import (
    NORMALLY_OPEN,
    Equipment,
    Link,
    Operation,
    Values,
    normally_open,
)
from pypsa_upgrade.toolboxes.pandapower.topology import controllable, in_use

TAP_DATA = ["tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent"]


class PandapowerEquipment(Equipment):
    shunt, storage = "shunt", "storage"
    line_limits = ("max_loading_percent", "max_loading_percent_nminus1")

    def links(self) -> list[Link]:
        net = self.network
        links = list(self._lines())
        for row in net.switch[net.switch.et == "b"].itertuples():
            operation = Operation("switch", row.Index, {"closed": not row.closed})
            links.append(Link((row.bus, row.element), None, bool(row.closed), [operation]))
        for row in net.impedance[net.impedance.in_service.astype(bool)].itertuples():
            links.append(Link((row.from_bus, row.to_bus), None, True, [], switchable=False))
        live = set(net.bus.index[net.bus.in_service.astype(bool)])
        return [link for link in links if live.issuperset(link.buses)]

    def _lines(self) -> Iterator[Link]:
        lines, switches = self.network.line, self.network.switch
        seated = defaultdict(list)
        for switch in switches[switches.et == "l"].itertuples():
            seated[switch.element].append(switch)
        # A model without line switches does not say that its lines have none.
        unstated = not seated
        there = lines.in_service.astype(bool) | normally_open(lines, "in_service")
        for line in lines[there].itertuples():
            name, buses = line.Index, (line.from_bus, line.to_bus)
            own = seated[name]
            closing = [Operation("switch", s.Index, {"closed": True}) for s in own if not s.closed]
            if not line.in_service:
                closing.append(Operation("line", name, {"in_service": True}))
            if closing:
                yield Link(buses, name, False, closing)
            elif own:
                opening = Operation("switch", own[0].Index, {"closed": False})
                yield Link(buses, name, True, [opening])
            else:
                values = {"in_service": False} | ({NORMALLY_OPEN: True} if unstated else {})
                yield Link(buses, name, True, [Operation("line", name, values)], unstated)

    def transformations(self) -> list[tuple[Hashable, Hashable]]:
        net, found = self.network, list[tuple[Hashable, Hashable]]()
        opened = net.switch.loc[~net.switch.closed.astype(bool), ["et", "element", "bus"]]
        cut = set(opened.itertuples(index=False, name=None))
        for element, et, side in (
            ("trafo", "t", "lv"),
            *(("trafo3w", "t3", s) for s in ("mv", "lv")),
        ):
            rows = net[element].loc[in_use(net, element, "hv_bus"), ["hv_bus", f"{side}_bus"]]
            found += [
                (upper, lower)
                for name, upper, lower in rows.itertuples()
                if cut.isdisjoint([(et, name, upper), (et, name, lower)])
            ]
        return found

    def slacks(self) -> list[Hashable]:
        net = self.network
        gens = in_use(net, "gen") & net.gen.slack.astype(bool)
        return [*net.ext_grid.bus[in_use(net, "ext_grid")], *net.gen.bus[gens]]

    def empty_shunts(self) -> pd.Series:
        table = self.network.shunt
        tabled = table.reindex(columns=["step_dependency_table"]).isin([True]).any(axis=1)
        return table.bus[(table.q_mvar == 0) & (table.p_mw == 0) & ~tabled]

    def bank(self, shunt: Hashable, mvar: float) -> Values:
        row = self.network.shunt.loc[shunt]
        ratio = row.vn_kv / self.network.bus.vn_kv[row.bus] if row.vn_kv > 0 else 1.0
        return {"q_mvar": -mvar * ratio**2, "step": 1, "in_service": True}

    def with_empty_shunts(self, buses: list[Hashable]) -> dict[str, pd.DataFrame]:
        net = copy.copy(self.network)
        net.shunt = net.shunt.copy()
        for bus in buses:
            pandapower.create_shunt(net, bus, 0.0, name=f"bank at bus {bus}", in_service=False)
        return {"shunt": net.shunt}

    def firm_units(self) -> list[tuple[Operation, float]]:
        """Every plant, and the loads that have a price for being curtailed."""
        net, found = self.network, []
        for element in ("sgen", "load"):
            table, moves = net[element], controllable(net, element)
            today = shares_of(element, table).fillna(1.0).where(moves, 0.0)
            priced = table.reindex(columns=["curtailment_cost"]).curtailment_cost.notna()
            for name in table.index[in_use(net, element) & (priced | (element == "sgen"))].tolist():
                values = {"controllable": True, "min_p_mw": 0.0}
                found.append((Operation(element, name, values), today[name]))
        return found

    def empty_batteries(self) -> pd.Series:
        table = self.network.storage
        return table.bus[(table.max_e_mwh == 0) & (table.p_mw == 0)]

    def battery(self, mw: float, mwh: float) -> Values:
        size = {"min_p_mw": -mw, "max_p_mw": mw, "min_e_mwh": 0.0, "max_e_mwh": mwh}
        return size | {"in_service": True, "controllable": True}

    def with_empty_batteries(self, buses: list[Hashable]) -> dict[str, pd.DataFrame]:
        net = copy.copy(self.network)
        net.storage = net.storage.copy()
        for bus in buses:
            name = f"battery at bus {bus}"
            pandapower.create_storage(net, bus, 0.0, 0.0, name=name, in_service=False)
        return {"storage": net.storage}

    def idle_tap_controllers(self) -> dict[Hashable, Operation]:
        running, controllers = self.network.controller.in_service, self._tap_controllers()
        moved = {trafo for name, own in controllers.items() if running[name] for trafo in own}
        return {
            own[0]: Operation("controller", name, {"in_service": True})
            for name, own in reversed(controllers.items())
            if len(own) == 1 and own[0] not in moved
        }

    def _tap_controllers(self) -> dict[Hashable, list[Hashable]]:
        """The two-winding transformers of each."""
        return {
            name: np.atleast_1d(own.element_index).tolist()
            for name, own in self.network.controller.object.items()
            if isinstance(own, TrafoController) and own.element == "trafo"
        }

    def on_load_taps(self, type_name: str) -> Values | None:
        data = pd.Series(self.network.std_types["trafo"][type_name]).reindex(TAP_DATA)
        if data.isna().any() or data.tap_min == data.tap_max or not data.tap_step_percent:
            return None
        return {"tap_changer_type": "Ratio", "tap_pos": data.tap_neutral}

    def with_idle_tap_controllers(self, low: float, high: float) -> dict[str, pd.DataFrame]:
        net = copy.copy(self.network)
        net.controller = net.controller.copy()
        # A controller wants taps when it is made, and reads them anew whenever it runs.
        net.trafo = net.trafo.assign(tap_side="hv", tap_step_percent=1.0)
        taken = {trafo for own in self._tap_controllers().values() for trafo in own}
        for trafo in net.trafo.index[in_use(net, "trafo", "hv_bus")].tolist():
            if trafo not in taken:
                DiscreteTapControl(net, trafo, low, high, in_service=False)
        return {"controller": net.controller}
