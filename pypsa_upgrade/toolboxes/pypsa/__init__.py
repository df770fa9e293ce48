"""PyPSA."""

import copy
import unicodedata
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self

import linopy
import numpy as np
import pandas as pd
import pypsa
from pypsa.clustering.spatial import (
    DEFAULT_BUS_STRATEGIES,
    DEFAULT_LINE_STRATEGIES,
    DEFAULT_ONE_PORT_STRATEGIES,
)

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.problem.dispatch import Dispatch, Series
from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.editing import assign, edited
from pypsa_upgrade.toolboxes.geometry import without_default_places
from pypsa_upgrade.toolboxes.line_types import line_type_suits
from pypsa_upgrade.toolboxes.marks import IDENTITY, is_stored
from pypsa_upgrade.toolboxes.pypsa import (
    devices,
    linear_study,
    links,
    options,
    outages,
    periods,
    reader,
    regulators,
    results,
    size_limits,
    unit_states,
    voltage_limits,
)
from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES, ONE_PORTS
from pypsa_upgrade.toolboxes.pypsa.confirmation import Pf
from pypsa_upgrade.toolboxes.pypsa.dispatch import PyPSADispatch, Stage
from pypsa_upgrade.toolboxes.pypsa.equipment import PyPSAEquipment
from pypsa_upgrade.toolboxes.pypsa.extendable import circuits_of
from pypsa_upgrade.toolboxes.reading import read_all
from pypsa_upgrade.toolboxes.routes import COLUMNS, routes


def allow_clustering() -> None:
    """Tell PyPSA how to merge the marks; it refuses columns that it cannot merge."""
    strategies = {
        "upgradable": lambda flags: bool(flags.eq(True).any()),
        "upgrade_option": lambda texts: ", ".join(
            dict.fromkeys(filter(None, texts.dropna().map(str)))
        ),
        "upgrade_cost": "sum",
        IDENTITY: lambda _: "",  # a merged element is none of its parts
    }
    for column, strategy in strategies.items():
        for known in (DEFAULT_BUS_STRATEGIES, DEFAULT_LINE_STRATEGIES, DEFAULT_ONE_PORT_STRATEGIES):
            known.setdefault(column, strategy)


class PyPSA(Toolbox):
    name = "PyPSA"
    bus, line, transformer = "Bus", "Line", "Transformer"
    type_column, circuits_column, shift_column = "type", "num_parallel", "phase_shift"
    active_column, length_column, voltage_column = "active", "length", "v_nom"
    model_attribute = "_model"
    upgradable, devices = (*BRANCHES, *ONE_PORTS, "Link"), tuple(ONE_PORTS)
    creatable = (*BRANCHES, "Link")
    absent: ClassVar = options.ABSENT
    branches = typed = can_fail = tuple(BRANCHES)
    units, link = ("Generator", "StorageUnit", "ShuntImpedance", "Link"), "Link"
    own_power_flow, keeps_flows = Pf, True

    def __init__(self, network: pypsa.Network) -> None:
        super().__init__(network)
        self._resolver = options.Resolver(network)

    def table(self, component: str) -> pd.DataFrame:
        return self.network.c[component].static

    def replace_tables(self, tables: dict[Any, pd.DataFrame]) -> None:
        for key, table in tables.items():
            if isinstance(key, tuple):
                self.network.c[key[0]].dynamic[key[1]] = table
            else:
                self.network.c[key].static = table

    def view(self, tables: Tables) -> Self:
        n = self.network
        parts = (p for c in n.components.values() for p in (c.ctype, c.static, *c.dynamic.values()))
        shared = {id(part): part for part in (*parts, n.meta)} | {id(self.model): None}
        view = type(self)(copy.deepcopy(n, shared))
        view.replace_tables(tables)
        return view

    @property
    def store(self) -> dict[str, Any]:
        return self.network.meta

    def replace_store(self, entries: dict[str, str]) -> None:
        # A new dict, as some of PyPSA's copies share the old one.
        self.network.meta = {k: v for k, v in self.store.items() if not is_stored(k)} | entries

    def finder(self, component: str | None) -> Callable[[object], Hashable]:
        names = self.table(str(component)).index if component in self.components else ()

        def label(name: object) -> Hashable:
            whole = isinstance(name, float) and name.is_integer()
            spellings = [str(name), str(name).strip(), *([f"{name:.0f}"] if whole else [])]
            spellings.append(unicodedata.normalize("NFC", spellings[1]))
            return next((spelling for spelling in spellings if spelling in names), spellings[0])

        return label

    @property
    def components(self) -> list[str]:
        return sorted(self.network.all_components)

    def native_columns(self, component: str) -> set[str]:
        return set(self.network.c[component].defaults.index)

    def attributes(self, component: str) -> dict[str, type]:
        return options.attributes(self.network, component)

    def ends(self, component: str) -> list[str]:
        return ["bus0", "bus1"] if component in self.creatable else ["bus"] * (component != "Bus")

    def connections(self) -> list[tuple[Hashable, Hashable]]:
        tables = self.table("Line"), self.table("Transformer")
        return [pair for table in tables for pair in zip(table.bus0, table.bus1, strict=True)]

    def varying(self, spelled: str) -> tuple[str, dict[str, type]]:
        word = spelled.lower().replace("_", "").replace(" ", "")
        for component in self.network.components.values():
            if word in (component.name.lower(), component.list_name.replace("_", "")):
                known = component.defaults
                names = known.index[known.varying & known.static].tolist()
                if component.name == "Bus":
                    names += [limit for limit in voltage_limits.UNSET if limit in component.static]
                return component.name, dict.fromkeys(names, float)
        return spelled, {}

    def with_series(self, series: Series, discount_rate: float) -> dict[str, Any]:
        n = self.network
        inputs = (f for c in n.components for k, f in c.dynamic.items() if c.defaults.static.get(k))
        if n.has_periods or any(len(frame.columns) for frame in inputs):
            own = "investment periods" if n.has_periods else "time series"
            raise UpgradeError(f"The network has {own} of its own, which load cases would replace")
        n.set_snapshots(next(iter(series.values())).index)
        if n.has_periods:
            discount = (1.0 + discount_rate) ** (n.periods[0] - n.periods)
            n.investment_period_weightings["objective"] = discount
        for key, frame in series.items():
            self.replace_tables({key: frame.set_axis(n.snapshots).rename_axis(columns="name")})
        return {}

    @property
    def equipment(self) -> PyPSAEquipment:
        return PyPSAEquipment(self.network)

    def types(self, component: str) -> pd.DataFrame:
        return self.table(f"{component}Type")

    def suits(self, component: str, type_name: str) -> pd.Series:
        table, kv = self.table(component), self.table("Bus").v_nom
        if component == "Line":
            return line_type_suits(type_name, None, table.type, table.bus0.map(kv))
        data = self.types(component).loc[type_name]
        ends = [np.isclose(table[f"bus{e}"].map(kv), data[f"v_nom_{e}"], rtol=0.1) for e in (0, 1)]
        return pd.Series(ends[0] & ends[1], table.index)

    def extendable(self) -> Tables:
        return {component: circuits_of(self.network, component) for component in BRANCHES}

    def ac_defaults(self, free: bool) -> tuple[dict[Any, pd.DataFrame], list[str]]:
        return linear_study.ac_defaults(self.network, free)

    def define_size_limits(
        self,
        model: linopy.Model,
        build: Ints,
        candidates: pd.DataFrame,
        years: pd.Index,
        least: bool,
    ) -> None:
        size_limits.define(self._resolver, model, build, candidates, years, least)

    def expansion(
        self, upgrades: pd.DataFrame, capacities: pd.DataFrame, with_branches: bool
    ) -> pd.DataFrame | None:
        return linear_study.expansion(self._resolver, upgrades, capacities, with_branches)

    def rebuilt(self, component: str, candidates: pd.DataFrame) -> pd.DataFrame:
        if component in BRANCHES:
            return self._resolver.rebuilt(component, candidates)
        rows = self.table(component).loc[candidates["name"]].set_axis(candidates.index)
        return edited(rows, candidates, self.absent)

    def faults(
        self, component: str, rows: pd.DataFrame, names: pd.Series
    ) -> Iterator[tuple[pd.Series, str]]:
        if component in BRANCHES:
            yield from options.faults(component, rows)
            yield rows.num_parallel <= 0, "num_parallel must be above zero"
        else:
            yield from options.one_port_faults(rows, self.table(component).loc[names])

    def idle_rows(self, component: str, names: list[Hashable]) -> pd.DataFrame:
        return options.idle_rows(self.network, component, names)

    def bus_rows(self, like: pd.DataFrame, names: list[str], places: pd.DataFrame) -> pd.DataFrame:
        x, y = places.fillna(0).to_numpy().T
        return like.set_axis(names).assign(x=x, y=y, control="PQ", generator="", sub_network="")

    def built_tables(self, upgrades: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        """PyPSA has no switches, and only some networks have a column of routes."""
        tables = self.upgraded_tables(upgrades)
        if (new := self.added(tables).get("Line")) is not None and "geometry" in tables["Line"]:
            lines = tables["Line"][["bus0", "bus1", "length", "geometry"]].set_axis(COLUMNS, axis=1)
            found = routes(lines.drop(new), lines.loc[new], self.view(tables).coordinates())
            texts = [way.wkt if way else "" for way in found]
            assign(tables["Line"], new, "geometry", texts)
        return tables

    def lacking(self, component: str, rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
        return options.lacking(component, rows)

    def device_faults(
        self, options: pd.DataFrame, node: Ints, free: bool
    ) -> Iterator[tuple[Bools, str]]:
        return devices.faults(self.network, options, node, free)

    def tap_changers(self, candidates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        taps = options.nameplates(self.network, candidates)
        taps = taps.rename(columns=lambda column: column.removeprefix("tap_"))
        sign = 1 - 2 * taps.side
        boost = ((taps.position - taps.neutral) * taps.step).fillna(100 * (taps.ratio - 1))
        changer = taps.rename(columns={"min": "lowest", "max": "highest"})
        return {"tap_position": changer.assign(step=sign * taps.step, boost=sign * boost)}

    def phase_shifts(self, candidates: pd.DataFrame) -> pd.Series:
        return options.nameplates(self.network, candidates).phase_shift

    def resolved(self, component: str, rows: pd.DataFrame) -> pd.DataFrame:
        return self._resolver.resolved(component, rows) if component in BRANCHES else rows

    def electrical(self, tables: Tables) -> Tables:
        if "Bus" in tables:
            return self.view(tables).electrical({})
        branches = {c: self.resolved(c, tables.get(c, self.table(c))) for c in BRANCHES}
        shunts = tables.get("ShuntImpedance", self.table("ShuntImpedance"))
        return {
            "Bus": self.table("Bus")[["v_nom"]],
            "ShuntImpedance": shunts[["bus", "g", "b"]],
        } | self.electrical_options(branches, pd.Series())

    def electrical_options(self, rebuilt: Tables, names: pd.Series) -> Tables:
        return {component: options.electrical(rows) for component, rows in rebuilt.items()}

    def read(
        self, candidates: pd.DataFrame, snapshots: Any, apparent: bool, free: bool
    ) -> tuple[list[Grid], pd.Index]:
        return read_all(
            type(self)(links.as_offered(self.network, candidates)),
            candidates,
            free,
            lambda view, own: view._read(own, snapshots, apparent, free),
            devices.with_loads if free else None,
        )

    def _read(
        self, candidates: pd.DataFrame, snapshots: Any, apparent: bool, free: bool
    ) -> tuple[list[Grid], pd.Index]:
        labels = reader.select_snapshots(self.network, snapshots)
        return [reader.read(self._resolver, candidates, labels, apparent, free)], labels

    def without_units(self, units: list[Element], snapshots: Any) -> tuple[Self, Any]:
        return self.view(outages.without_units(self.network, units)), snapshots

    def load(self, snapshots: Any) -> Floats:
        return outages.load(self.network, reader.select_snapshots(self.network, snapshots))

    def released(self, candidates: pd.DataFrame) -> tuple[Self, Bools]:
        return self, unit_states.dispatched(self.network, candidates)

    def dispatch(
        self,
        grid: Grid,
        snapshots: Any,
        weightings: Any,
        candidates: pd.DataFrame,
        chronological: bool,
    ) -> Dispatch:
        _refuse_weightings(weightings)
        labels = reader.select_snapshots(self.network, snapshots)
        return PyPSADispatch(self.network, labels, [Stage(self.network, grid, labels)], candidates)

    def hours(self, snapshots: Any, weightings: Any) -> Floats:
        _refuse_weightings(weightings)
        n = self.network
        hours = n.snapshot_weightings.objective.loc[reader.select_snapshots(n, snapshots)]
        if n.has_periods:
            hours = hours.mul(n.investment_period_weightings.objective, level=0)
        bad = hours[~(np.isfinite(hours) & (hours >= 0))]
        refuse("Bad snapshot_weightings", (f"{at} stands for {h} hours" for at, h in bad.items()))
        return hours.to_numpy(float)

    def hours_over(self, snapshots: dict[int, Any], weightings: Any, discount: pd.Series) -> Floats:
        """A network with investment periods brings its own discount."""
        return super().hours_over(snapshots, weightings, discount ** (not self.has_periods))

    def current(self) -> Toolbox:
        from pypsa_upgrade.toolboxes.pypsa.stochastic import Stochastic  # it derives from this

        return Stochastic(self.network) if self.network.has_scenarios else self

    @property
    def has_periods(self) -> bool:
        return self.network.has_periods

    def periods(self, given: Any, snapshots: Any) -> dict[int, Any]:
        if self.has_periods and given is not None:
            raise UpgradeError("The network brings its own investment periods: leave out periods")
        if self.has_periods:
            given = periods.own_periods(self.network, snapshots)
        found = super().periods(given, snapshots)
        periods.warn_of_absent_assets(self.network, list(found))
        return found

    def built_in(self, years: Ints, candidates: pd.DataFrame) -> pd.DataFrame:
        return periods.with_build_years(candidates, self.is_new(candidates).to_numpy(), years)

    def in_period(self, year: int, candidates: pd.DataFrame) -> tuple[Toolbox, pd.DataFrame]:
        n = self.network
        return PyPSA(periods.network_in(n, year)), periods.options_in(n, year, candidates)

    def dispatch_over(
        self,
        snapshots: dict[int, Any],
        grids: dict[int, Grid],
        weightings: Any,
        discount: pd.Series,
        candidates: pd.DataFrame,
        chronological: bool,
    ) -> Dispatch:
        _refuse_weightings(weightings)
        return periods.dispatch_over(self.network, snapshots, grids, discount, candidates)

    def dispatched(self, series: Series, capacities: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        n = self.network
        problems = (
            f"there is no {what} {listed(missing)}"
            for (component, _), frame in series.items()
            for what, missing in (
                (component, frame.columns.difference(self.table(component).index)),
                ("snapshot", frame.index.difference(n.snapshots)),
            )
            if len(missing)
        )
        refuse("The plan's dispatch is for another network", problems)
        tables: dict[Any, pd.DataFrame] = {}
        for (component, attribute), frame in series.items():
            if component == "Transformer":
                continue
            dense = n.get_switchable_as_dense(component, attribute)
            kept = n.c[component].dynamic[attribute].columns.union(frame.columns, sort=False)
            table = dense.loc[:, dense.columns.isin(kept)].copy()
            table.loc[frame.index, frame.columns] = frame
            tables[component, attribute] = table
        tables |= results.renewed(n, series, capacities)
        return tables | regulators.dispatched(self.view(tables).network, series)

    def with_results(
        self, voltages: pd.DataFrame, degrees: pd.DataFrame, prices: pd.DataFrame, flows: Series
    ) -> dict[Any, pd.DataFrame]:
        return results.of_the_grid(self.network, voltages, degrees, prices, flows)

    def coordinates(self) -> pd.DataFrame:
        places = self.table("Bus").loc[reader.electrical_buses(self.network), ["x", "y"]]
        return without_default_places(places)


def _refuse_weightings(weightings: Any) -> None:
    if weightings is not None:
        raise UpgradeError("On a PyPSA network, set n.snapshot_weightings instead")
