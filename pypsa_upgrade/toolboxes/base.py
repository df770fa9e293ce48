"""What the rest of the package needs from a toolbox."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Self

import linopy
import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.problem.dispatch import Dispatch, Series
from pypsa_upgrade.toolboxes.confirmation import OwnPowerFlow
from pypsa_upgrade.toolboxes.editing import ENDS, appended, assign
from pypsa_upgrade.toolboxes.equipment import Equipment
from pypsa_upgrade.toolboxes.marks import MARKS, with_marks
from pypsa_upgrade.toolboxes.new_buses import named_in
from pypsa_upgrade.toolboxes.spellings import component_among

logger = logging.getLogger(__name__)

Tables = dict[str, pd.DataFrame]  # by component

NEW_SLACK = "it changes which slacks exist; keep the slack, and offer a branch that connects it"
TWO_VOLTAGES = "another element at its node has options that change how the voltage is held"
DISPATCHED = "a free dispatch sets its element, and cannot take this option"
STRANDED = "a free dispatch takes no option of a unit that has no connection today"


class Toolbox(ABC):
    """A view of one network. Only the methods that say so change it."""

    name: ClassVar[str]
    bus: ClassVar[str]
    line: ClassVar[str]
    transformer: ClassVar[str]
    type_column: ClassVar[str]
    shift_column: ClassVar[str]
    circuits_column: ClassVar[str]
    active_column: ClassVar[str]
    length_column: ClassVar[str]
    voltage_column: ClassVar[str]
    model_attribute: ClassVar[str]
    flag_type: ClassVar[str] = "bool"
    upgradable: ClassVar[tuple[str, ...]]  # the components that may have candidates
    branches: ClassVar[tuple[str, ...]]  # those of them that join buses through an impedance
    creatable: ClassVar[tuple[str, ...]]  # those that a candidate may add
    devices: ClassVar[tuple[str, ...]]  # those that draw or supply power at one bus
    typed: ClassVar[tuple[str, ...]]  # those with standard types
    can_fail: ClassVar[tuple[str, ...]]  # the rated branches
    units: ClassVar[tuple[str, ...]]  # all else that may be named as an outage, but for buses
    link: ClassVar[str]  # the one of them that joins buses
    lines_stay_charged: ClassVar[bool] = False  # from their other end, when a bus fails
    keeps_flows: ClassVar[bool] = False  # among its results, with a dispatch of many snapshots
    own_power_flow: ClassVar[type[OwnPowerFlow]]
    absent: ClassVar[dict[str, float]] = {}  # what a column means while the table lacks it

    def __init__(self, network: Any) -> None:
        self.network = network

    def component_for(self, text: object) -> str | None:
        """This toolbox's name for an upgradable component, however it was spelled."""
        return component_among(self.upgradable, text)

    def involved(self, spelled: Iterable[object]) -> list[str]:
        """Lines, transformers, and the other upgradable components among these."""
        named = {self.line, self.transformer, *map(self.component_for, set(map(str, spelled)))}
        return [component for component in self.upgradable if component in named]

    @abstractmethod
    def table(self, component: str) -> pd.DataFrame: ...

    @abstractmethod
    def replace_tables(self, tables: dict[Any, pd.DataFrame]) -> None:
        """Changes the network."""

    @abstractmethod
    def view(self, tables: Tables) -> Self:
        """Of a network with these tables. It shares all others, so it is only to be read."""

    @property
    @abstractmethod
    def store(self) -> Mapping[str, Any]:
        """A mapping that the toolbox copies and saves with the network."""

    @abstractmethod
    def replace_store(self, entries: dict[str, str]) -> None:
        """Changes the network, and no copy of it: these take the place of this package's own."""

    @property
    def model(self) -> linopy.Model | None:
        """What users see as `network.model`. Setting it changes no network data."""
        return vars(self.network).get(self.model_attribute)

    @model.setter
    def model(self, model: linopy.Model | None) -> None:
        vars(self.network)[self.model_attribute] = model

    @abstractmethod
    def finder(self, component: str | None) -> Callable[[object], Hashable]:
        """Gives the index label that a name from a file or a person stands for.

        An unknown name comes back, and an ambiguous one raises an UpgradeError.
        """

    def has(self, element: Element) -> bool:
        return element.name in self.table(element.component).index

    def label_for(self, name: object, component: str | None) -> Hashable:
        return self.finder(component)(name)

    @property
    @abstractmethod
    def components(self) -> list[str]: ...

    @abstractmethod
    def native_columns(self, component: str) -> set[str]:
        """Every attribute that the toolbox knows for a component, whether it can be set or not."""

    @abstractmethod
    def attributes(self, component: str) -> dict[str, type]:
        """The attributes that an option may set, with their types."""

    @abstractmethod
    def ends(self, component: str) -> list[str]:
        """The columns that name an element's buses."""

    @abstractmethod
    def connections(self) -> list[tuple[Hashable, Hashable]]:
        """The buses that each branch or switch joins, be it open. The upper grid joins slacks."""

    @abstractmethod
    def varying(self, spelled: str) -> tuple[str, dict[str, type]]:
        """A component's own name, and the attributes that a load case may set; none if unknown."""

    @abstractmethod
    def with_series(self, series: Series, discount_rate: float) -> dict[str, Any]:
        """The arguments that plan these load cases. The network may be changed to hold them.

        Their rows are snapshots, or pairs of a period and a snapshot.
        """

    @property
    @abstractmethod
    def equipment(self) -> Equipment: ...

    @abstractmethod
    def types(self, component: str) -> pd.DataFrame:
        """The standard types, a row each."""

    @abstractmethod
    def suits(self, component: str, type_name: str) -> pd.Series:
        """For each branch, whether the type is made for its voltage."""

    def extendable(self) -> Tables:
        """The branches that a linear study may extend, by component.

        The columns are today's mva and circuits, circuit_mva, the least, most and planned MVA,
        and the price of one.
        """
        raise UpgradeError(f"{self.name} has no extendable branches; give the prices of types")

    def ac_defaults(self, free: bool) -> tuple[dict[Any, pd.DataFrame], list[str]]:
        """The tables with what a linear study lacks for AC physics, and that in words."""
        return {}, []

    def define_size_limits(
        self,
        model: linopy.Model,
        build: Ints,
        candidates: pd.DataFrame,
        years: pd.Index,
        least: bool,
    ) -> None:
        """Add the network's own limits on what is built, and with `least` also the smallest sizes.

        `build` has the labels of the binaries, [candidate, fork, year built].
        """
        return

    def expansion(
        self, upgrades: pd.DataFrame, capacities: pd.DataFrame, with_branches: bool
    ) -> pd.DataFrame | None:
        """The sizes of today, of the linear study and of the plan, wherever they differ."""
        return None

    @abstractmethod
    def rebuilt(self, component: str, candidates: pd.DataFrame) -> pd.DataFrame:
        """Each option's element as a full table row: both what is planned and what is written."""

    @abstractmethod
    def faults(
        self, component: str, rows: pd.DataFrame, names: pd.Series
    ) -> Iterator[tuple[pd.Series, str]]:
        """Masks of the rebuilt rows that cannot be built, each with the cause."""

    @abstractmethod
    def idle_rows(self, component: str, names: list[Hashable]) -> pd.DataFrame:
        """A row for each new branch, by its index label, that its options then fill in."""

    @abstractmethod
    def bus_rows(self, like: pd.DataFrame, names: list[str], places: pd.DataFrame) -> pd.DataFrame:
        """From copies of other buses' rows, those of new ones by their index labels."""

    @abstractmethod
    def lacking(self, component: str, rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
        """Masks of the options that leave a new branch undefined, each with what it needs."""

    @abstractmethod
    def device_faults(
        self, options: pd.DataFrame, node: Ints, free: bool
    ) -> Iterator[tuple[Bools, str]]:
        """Likewise for options of devices at these nodes, whose effects must add up."""

    @abstractmethod
    def tap_changers(self, candidates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """By the attribute that holds its position, each tap changer with these options built.

        The columns are position, neutral, lowest and highest, and in percent of the ratio, step
        and the present boost; NaN where unknown.
        """

    @abstractmethod
    def phase_shifts(self, candidates: pd.DataFrame) -> pd.Series:
        """Of the transformers with these options built, in degrees."""

    def left_by_the_old_type(self, candidates: pd.DataFrame) -> pd.DataFrame:
        """The values that clear what a new transformer type would wrongly inherit."""
        return pd.DataFrame()

    def resolved(self, component: str, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with the values that the power flow takes for them."""
        return rows

    @abstractmethod
    def electrical(self, tables: Tables) -> Tables:
        """What the toolbox computes for each passive element, with these tables as its own."""

    @abstractmethod
    def electrical_options(self, rebuilt: Tables, names: pd.Series) -> Tables:
        """The same for rebuilt rows, each as if it alone were built."""

    @abstractmethod
    def read(
        self, candidates: pd.DataFrame, snapshots: Any, apparent: bool, free: bool
    ) -> tuple[list[Grid], pd.Index]:
        """The grids and the snapshot labels. If `free`, without what the dispatch sets."""

    def controlled(
        self,
        grids: list[Grid],
        candidates: pd.DataFrame,
        snapshots: Any,
        run_control: bool | None,
        free: bool,
    ) -> list[Grid]:
        """The grids with the controllers that are to run."""
        if run_control:
            logger.warning("run_control has no effect, as %s has no controllers.", self.name)
        return grids

    @abstractmethod
    def without_units(self, units: list[Element], snapshots: Any) -> tuple[Self, Any]:
        """A view in which they are out in every snapshot, and the view's `snapshots` argument."""

    def with_buses_apart(self, buses: list[Hashable]) -> Self:
        """A view in which each of these is a node of its own, so that it can fail alone."""
        return self

    @abstractmethod
    def load(self, snapshots: Any) -> Floats:
        """What the consumers alone draw, in MW [snapshot, bus]."""

    @abstractmethod
    def released(self, candidates: pd.DataFrame) -> tuple[Self, Bools]:
        """The options that a free dispatch models, and a view in which it sets their units."""

    @abstractmethod
    def dispatch(
        self,
        grid: Grid,
        snapshots: Any,
        weightings: Any,
        candidates: pd.DataFrame,
        chronological: bool,
    ) -> Dispatch:
        """The model of everything that may move under free dispatch."""

    @abstractmethod
    def hours(self, snapshots: Any, weightings: Any) -> Floats:
        """That each snapshot's operation is paid for."""

    def hours_over(self, snapshots: dict[int, Any], weightings: Any, discount: pd.Series) -> Floats:
        """Likewise in all periods, and discounted."""
        hours = [self.hours(own, weightings) * discount[year] for year, own in snapshots.items()]
        return np.concatenate(hours)

    def current(self) -> "Toolbox":
        """For a call, as the network may have been given scenarios since the last."""
        return self

    @property
    def scenarios(self) -> dict[str, float]:
        """The probabilities of those that the network brings."""
        return {}

    def in_scenario(self, name: str | None) -> "Toolbox":
        """What to `read` for one."""
        return self

    @property
    def has_periods(self) -> bool:
        """Whether the network brings its own."""
        return False

    def periods(self, given: Any, snapshots: Any) -> dict[int, Any]:
        """Each year's `snapshots`, the earliest first."""
        return {int(year): given[year] for year in sorted(given)}

    def built_in(self, years: Ints, candidates: pd.DataFrame) -> pd.DataFrame:
        """The candidates with what the toolbox itself records of these years of building."""
        return candidates

    def in_period(self, year: int, candidates: pd.DataFrame) -> tuple["Toolbox", pd.DataFrame]:
        """What to `read` for one period."""
        return self, candidates

    @abstractmethod
    def dispatch_over(
        self,
        snapshots: dict[int, Any],
        grids: dict[int, Grid],
        weightings: Any,
        discount: pd.Series,
        candidates: pd.DataFrame,
        chronological: bool,
    ) -> Dispatch:
        """As `dispatch`, over all periods at once."""

    @abstractmethod
    def dispatched(self, series: Series, capacities: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        """New tables that carry a dispatch, keyed for `replace_tables`."""

    def with_results(
        self, voltages: pd.DataFrame, degrees: pd.DataFrame, prices: pd.DataFrame, flows: Series
    ) -> dict[Any, pd.DataFrame]:
        """Likewise, those of its results. The toolbox's power flow can start from the voltages."""
        return {}

    @abstractmethod
    def coordinates(self) -> pd.DataFrame:
        """Columns x and y for every bus; NaN where unknown."""

    def with_marks(self, component: str) -> pd.DataFrame:
        """A copy of the table."""
        return with_marks(self.table(component), self.flag_type)

    def is_new(self, candidates: pd.DataFrame) -> pd.Series:
        """Whether each option is for a branch that the network does not have."""
        new = pd.Series(False, candidates.index)
        for component in set(self.creatable) & set(candidates.component):
            known = candidates["name"].isin(self.table(component).index)
            new |= (candidates.component == component) & ~known
        return new

    def with_new_branches(self, candidates: pd.DataFrame) -> tuple[Self, pd.DataFrame]:
        """A view that has them out of service, and the candidates as options of its elements."""
        if not (new := self.is_new(candidates)).any():
            return self, candidates
        tables, candidates = self._with_new_buses(candidates)
        names = candidates["name"].astype(object)
        for component in candidates.component[new].unique():
            own = candidates[new & (candidates.component == component)]
            sites = own.drop_duplicates("name")
            rows = self.idle_rows(component, sites["name"].tolist())
            rows[self.ends(component)] = sites[self.ends(component)].to_numpy()
            tables[component] = appended(self.table(component), rows)
            labels = dict(zip(sites["name"], rows.index, strict=True))
            names.loc[own.index] = [labels[name] for name in own["name"]]
        active = candidates.reindex(columns=[self.active_column]).iloc[:, 0].astype(object)
        built = {
            "name": names.infer_objects(),
            self.active_column: active.mask(new & active.isna(), True),
        }
        return self.view(tables), candidates.assign(**built)

    def _with_new_buses(self, candidates: pd.DataFrame) -> tuple[Tables, pd.DataFrame]:
        """Each is like the bus that its line comes from, and stands where its transformer does."""
        if not (new := named_in(candidates, self.line)):
            return {}, candidates
        table, buses = self.table(self.bus), list(new.values())
        rows = table.loc[[bus.model for bus in buses]]
        places = self.coordinates().reindex([bus.at for bus in buses])
        rows = self.bus_rows(rows.assign(**MARKS), [bus.name for bus in buses], places)
        labels = dict(zip(new, rows.index.tolist(), strict=True))
        ends = {
            column: pd.Series([labels.get(end, end) for end in own], own.index, object)
            for column, own in candidates.filter(ENDS).items()
        }
        return {self.bus: appended(table, rows)}, candidates.assign(**ends)

    def added(self, tables: Tables) -> dict[str, pd.Index]:
        """The labels of the branches that these tables have, and the network lacks."""
        own = (c for c in self.branches if c in tables)
        labels = {c: tables[c].index.difference(self.table(c).index) for c in own}
        return {component: new for component, new in labels.items() if len(new)}

    def built_tables(self, upgrades: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        """As `upgraded_tables`, with all else that a new branch has in a planner's network."""
        return self.upgraded_tables(upgrades)

    def rebuilt_all(self, candidates: pd.DataFrame) -> Tables:
        """For each component that has options."""
        return {
            component: self.rebuilt(component, options)
            for component in self.upgradable
            if len(options := candidates[candidates.component == component])
        }

    def upgraded_tables(self, upgrades: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        """New tables with these upgrades built."""
        tables, (view, upgrades) = {}, self.with_new_branches(upgrades)
        if len(view.table(self.bus)) > len(self.table(self.bus)):
            tables[self.bus] = view.table(self.bus)
        for component, rows in view.rebuilt_all(upgrades).items():
            table = tables[component] = view.with_marks(component)
            own = upgrades.loc[rows.index]
            names = own["name"].tolist()
            for column in rows.columns.intersection(list(self.attributes(component))):
                if column not in table:
                    table[column] = self.absent.get(column, np.nan)
                if not rows[column].equals(table[column].loc[names].set_axis(rows.index)):
                    assign(table, names, column, rows[column].to_numpy())
            table.loc[names, "upgrade_option"] = own.option.to_numpy()
            table.loc[names, "upgrade_cost"] += own.cost.to_numpy()
        return tables
