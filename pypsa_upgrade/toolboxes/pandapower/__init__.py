"""pandapower, read natively."""

import json
import logging
import re
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.problem.dispatch import Dispatch
from pypsa_upgrade.toolboxes.base import Series, Toolbox, line_type_suits
from pypsa_upgrade.toolboxes.pandapower import confirmation, options, reader
from pypsa_upgrade.toolboxes.pandapower.dispatch import PandapowerDispatch
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot

logger = logging.getLogger(__name__)


class Pandapower(Toolbox):
    name = "pandapower"
    bus, line, transformer = "bus", "line", "trafo"
    type_column, circuits_column, tap_column = "std_type", "parallel", "tap_pos"
    active_column, length_column = "in_service", "length_km"
    model_attribute = "model"  # an attribute and not an item, so it is neither copied nor saved
    can_fail = ("line", "trafo", "trafo3w")
    absent: ClassVar = {"max_loading_percent": 100.0}

    def table(self, component: str) -> pd.DataFrame:
        return self.network[component]

    def replace_table(self, component: str, table: pd.DataFrame) -> None:
        self.network[component] = table

    @property
    def store(self) -> dict[str, Any]:
        return self.network

    def label_for(self, name: object, component: str | None) -> Hashable:
        whole = re.fullmatch(r"(\d+)(?:[.,]0{1,2})?", str(name).strip())
        return int(whole[1]) if whole else str(name)

    def attributes(self, component: str) -> dict[str, type]:
        return options.attributes(self.table(component), component)

    def varying(self, spelled: str) -> tuple[str, dict[str, type]]:
        component = self.component_for(spelled) or spelled.lower()
        table = self.network.get(component)
        dtypes = table.dtypes.items() if isinstance(table, pd.DataFrame) else []
        return component, {
            c: bool if d.kind == "b" else float for c, d in dtypes if d.kind in "biuf"
        }

    def with_series(self, series: Series) -> tuple[Any, Any]:
        return self.network, series

    def types(self, component: str) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.network.std_types[component], orient="index")

    def suits(self, component: str, type_name: str) -> pd.Series:
        table, data = self.table(component), self.network.std_types[component][type_name]
        if component == "line":
            return line_type_suits(type_name, table.from_bus.map(self.network.bus.vn_kv))
        sides = [np.isclose(table[c], data[c], rtol=0.1) for c in ("vn_hv_kv", "vn_lv_kv")]
        return pd.Series(sides[0] & sides[1], table.index)

    def rebuilt(self, component: str, candidates: pd.DataFrame) -> pd.DataFrame:
        return options.rebuilt(self.network, component, candidates)

    def faults(self, component: str, rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
        return options.faults(component, rows)

    def tap_range(self, rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        return rows.tap_min.astype(float), rows.tap_max.astype(float)

    def electrical(self, component: str, rows: pd.DataFrame) -> pd.DataFrame:
        found = rows.reindex(columns=options.ELECTRICAL[component]).astype(float)
        if component != "bus":
            percent = rows.reindex(columns=["max_loading_percent"]).astype(float)
            found["max_loading_percent"] = percent.fillna(100).to_numpy()
        return found

    def read(
        self, candidates: pd.DataFrame, snapshots: Any, apparent: bool, free: bool
    ) -> tuple[list[Grid], pd.Index]:
        cases = Snapshots(self.network, snapshots)
        return reader.read(self.network, candidates, cases, apparent, free), cases.labels

    def dispatch(self, grid: Grid, snapshots: Any, weightings: Any) -> Dispatch:
        return PandapowerDispatch(self.network, Snapshots(self.network, snapshots), weightings)

    def dispatched(self, series: Series, capacities: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        if any(len(frame) > 1 for frame in series.values()):
            logger.warning(
                "pandapower's tables hold one snapshot, so the dispatch is not written. "
                "Use `snapshots | plan.dispatch` as the load cases."
            )
            return {}
        net = at_snapshot(self.network, series, 0)
        return {element: net[element] for element, _ in series}

    def coordinates(self) -> pd.DataFrame:
        table = self.network.bus
        points = [_point(geo) for geo in table.get("geo", [None] * len(table))]
        return pd.DataFrame(points, table.index, ["x", "y"], dtype=float)

    def own_voltages(
        self, upgrades: pd.DataFrame, snapshots: Any, dispatch: Series, position: int
    ) -> Floats | None:
        tables = self.upgraded_tables(upgrades)
        return confirmation.voltages(self.network, tables, snapshots, dispatch, position)


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan
