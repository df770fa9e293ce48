"""pandapower, read natively."""

import copy
import inspect
import logging
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import pandapower
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.problem.dispatch import Dispatch, Series
from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.editing import assign
from pypsa_upgrade.toolboxes.geometry import place_of
from pypsa_upgrade.toolboxes.line_types import line_type_suits
from pypsa_upgrade.toolboxes.marks import is_stored
from pypsa_upgrade.toolboxes.pandapower import (
    confirmation,
    control,
    devices,
    electrical,
    fittings,
    new_branches,
    options,
    outages,
    profiles,
    reader,
    schedules,
    short_circuit,
    taps,
    unit_states,
)
from pypsa_upgrade.toolboxes.pandapower.dispatch import PandapowerDispatch
from pypsa_upgrade.toolboxes.pandapower.equipment import PandapowerEquipment
from pypsa_upgrade.toolboxes.pandapower.hours import Hours, hours_of
from pypsa_upgrade.toolboxes.pandapower.names import Finder
from pypsa_upgrade.toolboxes.pandapower.periods import dispatch_over, of_period
from pypsa_upgrade.toolboxes.pandapower.snapshots import SMOOTH, Snapshots, Without, at_snapshot
from pypsa_upgrade.toolboxes.pandapower.switches import APART
from pypsa_upgrade.toolboxes.reading import read_all

logger = logging.getLogger(__name__)


class Pandapower(Toolbox):
    name = "pandapower"
    bus, line, transformer = "bus", "line", "trafo"
    type_column, circuits_column, shift_column = "std_type", "parallel", "shift_degree"
    active_column, length_column, voltage_column = "in_service", "length_km", "vn_kv"
    model_attribute = "model"  # an attribute and not an item, so it is neither copied nor saved
    flag_type = "boolean"  # pandapower refuses to add rows that leave a plain bool blank
    upgradable = tuple(options.BUSES)
    branches, devices, typed = tuple(electrical.BRANCHES), options.DEVICES, options.TYPED
    creatable = branches
    can_fail = ("line", "trafo", "trafo3w")
    units, link = ("gen", "sgen", "storage", "ext_grid", "shunt", "dcline"), "dcline"
    lines_stay_charged = True
    own_power_flow = confirmation.Runpp
    absent: ClassVar = options.ABSENT

    def table(self, component: str) -> pd.DataFrame:
        return self.network[component]

    def replace_tables(self, tables: Tables) -> None:
        self.network.update(tables)

    def view(self, tables: Tables) -> Self:
        view = type(self)(copy.copy(self.network))
        view.replace_tables(tables)
        return view

    @property
    def store(self) -> dict[str, Any]:
        return self.network

    def replace_store(self, entries: dict[str, str]) -> None:
        for key in list(filter(is_stored, self.network)):
            self.network.pop(key)
        self.network.update(entries)

    def finder(self, component: str | None) -> Callable[[object], Hashable]:
        table = self.network.get(component)
        return Finder(str(component), table if isinstance(table, pd.DataFrame) else pd.DataFrame())

    @property
    def components(self) -> list[str]:
        tables = (key for key, table in self.network.items() if isinstance(table, pd.DataFrame))
        return [key for key in tables if not key.startswith(("res_", "_"))]

    def native_columns(self, component: str) -> set[str]:
        # A table lacks its optional columns until some element has a value for them.
        word = component.replace("trafo", "transformer")
        makers = (getattr(pandapower, f"create_{word}{k}", None) for k in ("", "_from_parameters"))
        optional = {name for f in makers if f for name in inspect.signature(f).parameters}
        optional |= set(options.UNLISTED.get(component, []))
        return {*self.table(component).columns, *optional} - {"net", "index", "kwargs"}

    def attributes(self, component: str) -> dict[str, type]:
        return options.attributes(self.table(component), component)

    def ends(self, component: str) -> list[str]:
        return options.BUSES.get(component, [])

    def connections(self) -> list[tuple[Hashable, Hashable]]:
        net = self.network
        ties = net.switch[net.switch.et == "b"]
        pairs = [*zip(ties.bus, ties.element, strict=True)]
        for element in electrical.BRANCHES:
            first, *others = (net[element][end] for end in self.ends(element))
            pairs += [pair for other in others for pair in zip(first, other, strict=True)]
        slacks = {*net.ext_grid.bus, *net.gen.bus[net.gen.slack.astype(bool)]}
        return pairs + [("upper grid", bus) for bus in slacks]

    def varying(self, spelled: str) -> tuple[str, dict[str, type]]:
        component = self.component_for(spelled) or spelled.lower()
        table = self.network.get(component)
        dtypes = table.dtypes.items() if isinstance(table, pd.DataFrame) else []
        numeric = {column: dtype.kind for column, dtype in dtypes if dtype.kind in "biuf"}
        present = {c: bool if kind == "b" else float for c, kind in numeric.items()}
        return component, {**dict.fromkeys(SMOOTH.get(component, []), float), **present}

    def with_series(self, series: Series, discount_rate: float) -> dict[str, Any]:
        rows = next(iter(series.values())).index
        if rows.nlevels == 1:
            return {"snapshots": series}
        years = rows.unique(0).tolist()
        return {"periods": {y: {key: own.loc[y] for key, own in series.items()} for y in years}}

    @property
    def equipment(self) -> PandapowerEquipment:
        return PandapowerEquipment(self.network)

    def types(self, component: str) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.network.std_types[component], orient="index")

    def suits(self, component: str, type_name: str) -> pd.Series:
        table, data = self.table(component), self.network.std_types[component][type_name]
        if component == "line":
            kv = table.from_bus.map(self.network.bus.vn_kv)
            return line_type_suits(type_name, data.get("voltage_rating"), table.std_type, kv)
        sides = [np.isclose(table[c], data[c], rtol=0.1) for c in ("vn_hv_kv", "vn_lv_kv")]
        return pd.Series(sides[0] & sides[1], table.index)

    def rebuilt(self, component: str, candidates: pd.DataFrame) -> pd.DataFrame:
        return options.rebuilt(self.network, component, candidates)

    def faults(
        self, component: str, rows: pd.DataFrame, names: pd.Series
    ) -> Iterator[tuple[pd.Series, str]]:
        yield from options.faults(component, rows)
        yield from options.overreach(component, rows, self.table(component).loc[names])
        if component == "trafo":
            yield from taps.table_faults(self.network, rows, names)

    def idle_rows(self, component: str, names: list[Hashable]) -> pd.DataFrame:
        return new_branches.idle_rows(self.table(component), component, names)

    def bus_rows(self, like: pd.DataFrame, names: list[str], places: pd.DataFrame) -> pd.DataFrame:
        return new_branches.bus_rows(self.network.bus, like, names, places)

    def lacking(self, component: str, rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
        return new_branches.lacking(self.network, component, rows)

    def with_new_branches(self, candidates: pd.DataFrame) -> tuple[Self, pd.DataFrame]:
        tapped = new_branches.at_neutral(self.network, candidates, self.is_new(candidates))
        return super().with_new_branches(tapped)

    def upgraded_tables(self, upgrades: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        return self._with_short_circuit_data(super().upgraded_tables(upgrades), warn=False)

    def built_tables(self, upgrades: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        tables = self._with_short_circuit_data(super().upgraded_tables(upgrades), warn=True)
        short_circuit.warn_of_old_data(self.network, upgrades[~self.is_new(upgrades)])
        new, view = self.added(tables), self.view(tables)
        if len(switches := fittings.with_switches(view.network, new)) > len(self.network.switch):
            tables["switch"] = switches
        if "line" in new:
            tables["line"] = fittings.with_routes(tables["line"], new["line"], view.coordinates())
        return tables

    def _with_short_circuit_data(self, tables: Tables, warn: bool) -> Tables:
        for component, new in self.added(tables).items():
            if component in short_circuit.DATA:
                net = self.view(tables).network
                tables[component] = short_circuit.completed(net, component, new, warn)
        return tables

    def device_faults(
        self, options: pd.DataFrame, node: Ints, free: bool
    ) -> Iterator[tuple[Bools, str]]:
        return devices.faults(self.network, options, node, free)

    def tap_changers(self, candidates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return taps.changers(self.network, candidates)

    def phase_shifts(self, candidates: pd.DataFrame) -> pd.Series:
        return self.rebuilt("trafo", candidates).shift_degree.astype(float)

    def left_by_the_old_type(self, candidates: pd.DataFrame) -> pd.DataFrame:
        return taps.left_by_the_old_type(self.network, candidates)

    def electrical(self, tables: Tables) -> Tables:
        return electrical.electrical(self.network, tables)

    def electrical_options(self, rebuilt: Tables, names: pd.Series) -> Tables:
        net, rows = self.network, rebuilt.get("trafo")
        if rows is not None:
            net, ids = taps.with_own_tables(net, rows, names[rows.index])
            rebuilt = rebuilt | {"trafo": _with_tap_tables(rows, ids)}
        return electrical.electrical(net, rebuilt)

    def read(
        self, candidates: pd.DataFrame, snapshots: Any, apparent: bool, free: bool
    ) -> tuple[list[Grid], pd.Index]:
        return read_all(
            self, candidates, free, lambda view, own: view._read(own, snapshots, apparent, free)
        )

    def _read(
        self, candidates: pd.DataFrame, snapshots: Any, apparent: bool, free: bool
    ) -> tuple[list[Grid], pd.Index]:
        net, cases = self.network, Snapshots(self.network, snapshots)
        profiles.describe(net, snapshots, cases.labels, schedules.offered(net, candidates))
        if taps.TABLE in net:
            rows = self.rebuilt("trafo", candidates[candidates.component == "trafo"])
            net, ids = taps.with_own_tables(net, rows, candidates["name"][rows.index])
            candidates = _with_tap_tables(candidates, ids)
        return reader.read(net, candidates, cases, apparent, free), cases.labels

    def controlled(
        self,
        grids: list[Grid],
        candidates: pd.DataFrame,
        snapshots: Any,
        run_control: bool | None,
        free: bool,
    ) -> list[Grid]:
        return control.controlled(self, grids, candidates, snapshots, run_control, free)

    def without_units(self, units: list[Element], snapshots: Any) -> tuple[Self, Any]:
        net = outages.struck(self.network, Element.of_members(units) if units else None, None)
        tables = {
            component: net[component].assign(planned_in_service=True) for component, _ in units
        }
        return self.view(tables), Without(snapshots, units)

    def with_buses_apart(self, buses: list[Hashable]) -> Self:
        table = self.network.switch
        couplers = (table.et == "b") & (table.bus.isin(buses) | table.element.isin(buses))
        return self.view({"switch": table.assign(**{APART: couplers})}) if couplers.any() else self

    def load(self, snapshots: Any) -> Floats:
        return outages.load(self.network, Snapshots(self.network, snapshots))

    def released(self, candidates: pd.DataFrame) -> tuple[Self, Bools]:
        moved = unit_states.dispatched(self.network, candidates)
        return self.view(unit_states.released(self.network, candidates[moved])), moved

    def dispatch(
        self,
        grid: Grid,
        snapshots: Any,
        weightings: Any,
        candidates: pd.DataFrame,
        chronological: bool,
    ) -> Dispatch:
        units, cases = (
            unit_states.Units(self.network, candidates),
            Snapshots(self.network, snapshots),
        )
        hours = Hours.of([hours_of(weightings, cases.labels)], [1.0], chronological)
        return PandapowerDispatch(units, units.cases(cases), hours)

    def hours(self, snapshots: Any, weightings: Any) -> Floats:
        return hours_of(weightings, Snapshots(self.network, snapshots).labels)

    def hours_over(self, snapshots: dict[int, Any], weightings: Any, discount: pd.Series) -> Floats:
        hours = [
            self.hours(own, of_period(weightings, year, snapshots)) * discount[year]
            for year, own in snapshots.items()
        ]
        return np.concatenate(hours)

    def dispatch_over(
        self,
        snapshots: dict[int, Any],
        grids: dict[int, Grid],
        weightings: Any,
        discount: pd.Series,
        candidates: pd.DataFrame,
        chronological: bool,
    ) -> Dispatch:
        units = unit_states.Units(self.network, candidates)
        return dispatch_over(units, snapshots, weightings, discount, chronological)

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
        points = [place_of(geo) for geo in table.get("geo", [None] * len(table))]
        return pd.DataFrame(points, table.index, ["x", "y"], dtype=float)


def _with_tap_tables(rows: pd.DataFrame, ids: pd.Series) -> pd.DataFrame:
    if len(ids):
        rows = rows.reindex(columns=rows.columns.union([taps.TABLE_ID], sort=False))
        assign(rows, ids.index, taps.TABLE_ID, ids)
    return rows
