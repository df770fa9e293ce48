"""PyPSA's lines, stations and shunts, for the catalogue. A line is its own switch."""

from collections.abc import Hashable

import pandas as pd

from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.problem.curtailment import shares_of
from pypsa_upgrade.toolboxes.editing import appended, unused
from pypsa_upgrade.toolboxes.equipment import (
    NORMALLY_OPEN,
    Equipment,
    Link,
    Operation,
    Values,
    normally_open,
)

NO_CONTROLLERS = "PyPSA has no tap controllers; offer tap_position in your own rows"


class PyPSAEquipment(Equipment):
    shunt, storage = "ShuntImpedance", "StorageUnit"
    line_limits = ("s_max_pu",)

    def links(self) -> list[Link]:
        lines = self.network.c.lines.static
        there = lines.loc[lines.active | normally_open(lines, "active"), ["bus0", "bus1", "active"]]
        flipped = {True: {"active": False, NORMALLY_OPEN: True}, False: {"active": True}}
        return [
            Link((start, end), name, closed, [Operation("Line", name, flipped[closed])])
            for name, start, end, closed in there.itertuples()
        ]

    def transformations(self) -> list[tuple[Hashable, Hashable]]:
        rows, kv = self.network.c.transformers.static, self.network.c.buses.static.v_nom
        ends = rows.loc[rows.active, ["bus0", "bus1"]].itertuples(index=False)
        return [(a, b) if kv[a] >= kv[b] else (b, a) for a, b in ends]

    def slacks(self) -> list[Hashable]:
        units = self.network.c.generators.static
        units = units[units.active]
        return units.bus[units.control == "Slack"].tolist() or units.bus.tolist()[:1]

    def empty_shunts(self) -> pd.Series:
        table = self.network.c[self.shunt].static
        return table.bus[(table.b == 0) & (table.g == 0)]

    def bank(self, shunt: Hashable, mvar: float) -> Values:
        row = self.network.c[self.shunt].static.loc[shunt]
        return {"b": mvar / self.network.c.buses.static.v_nom[row.bus] ** 2, "active": True}

    def with_empty_shunts(self, buses: list[Hashable]) -> dict[str, pd.DataFrame]:
        shunts = self.network.c[self.shunt]
        names = [unused(f"bank at {bus}", shunts.static.index) for bus in buses]
        rows = pd.DataFrame(shunts.defaults.default.to_dict() | {"bus": buses}, names)
        return {self.shunt: appended(shunts.static, rows)}

    def firm_units(self) -> list[tuple[Operation, float]]:
        """A generator without a cap may be curtailed at will."""
        table = self.network.c.generators.static
        today = shares_of("Generator", table)[table.active].dropna()
        return [(Operation("Generator", name, {}), share) for name, share in today.items()]

    def empty_batteries(self) -> pd.Series:
        table = self.network.c[self.storage].static
        return table.bus[(table.p_nom == 0) & ~table.p_nom_extendable]

    def battery(self, mw: float, mwh: float) -> Values:
        return {"p_nom": mw, "max_hours": mwh / mw, "active": True}

    def with_empty_batteries(self, buses: list[Hashable]) -> dict[str, pd.DataFrame]:
        units = self.network.c[self.storage]
        names = [unused(f"battery at {bus}", units.static.index) for bus in buses]
        own = {"bus": buses, "active": False, "cyclic_state_of_charge": True}
        own["cyclic_state_of_charge_per_period"] = True
        rows = pd.DataFrame(units.defaults.default.to_dict() | own, names)
        return {self.storage: appended(units.static, rows)}

    def idle_tap_controllers(self) -> dict[Hashable, Operation]:
        raise UpgradeError(NO_CONTROLLERS)

    def on_load_taps(self, type_name: str) -> Values | None:
        raise UpgradeError(NO_CONTROLLERS)

    def with_idle_tap_controllers(self, low: float, high: float) -> dict[str, pd.DataFrame]:
        raise UpgradeError(NO_CONTROLLERS)
