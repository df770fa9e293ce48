"""What the rest of the package needs from a toolbox."""

import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.physics.grid import DEFAULT_BAND, Element, Grid

if TYPE_CHECKING:
    import linopy

    from pypsa_upgrade.problem.dispatch import Dispatch

logger = logging.getLogger(__name__)

KEYS = ["component", "name", "option", "cost"]
MARKS = {"upgradable": False, "upgrade_option": "", "upgrade_cost": 0.0}
STORE = "pypsa_upgrade"

Series = dict[tuple[str, str], pd.DataFrame]


class Toolbox(ABC):
    """A view of one network. Only the methods that say so change it."""

    name: ClassVar[str]
    bus: ClassVar[str]
    line: ClassVar[str]
    transformer: ClassVar[str]
    type_column: ClassVar[str]
    tap_column: ClassVar[str]
    circuits_column: ClassVar[str]
    active_column: ClassVar[str]
    length_column: ClassVar[str]
    model_attribute: ClassVar[str]
    can_fail: ClassVar[tuple[str, ...]]  # the rated branches
    absent: ClassVar[dict[str, float]] = {}  # what a column means while the table lacks it

    def __init__(self, network: Any) -> None:
        self.network = network

    @property
    def upgradable(self) -> tuple[str, str]:
        return self.line, self.transformer

    def component_for(self, text: object) -> str | None:
        """This toolbox's name for a line or a transformer, however it was spelled."""
        word = str(text).strip().lower().removesuffix("s")
        spellings = {"line": self.line, "trafo": self.transformer, "transformer": self.transformer}
        return spellings.get(word)

    @abstractmethod
    def table(self, component: str) -> pd.DataFrame: ...

    @abstractmethod
    def replace_table(self, component: Any, table: pd.DataFrame) -> None:
        """Changes the network."""

    @property
    @abstractmethod
    def store(self) -> dict[str, Any]:
        """A mapping that the toolbox copies and saves with the network."""

    @property
    def model(self) -> "linopy.Model | None":
        """What users see as `network.model`. Setting it changes no network data."""
        return vars(self.network).get(self.model_attribute)

    @model.setter
    def model(self, model: "linopy.Model | None") -> None:
        vars(self.network)[self.model_attribute] = model

    @abstractmethod
    def label_for(self, name: object, component: str | None) -> Hashable:
        """The index label that a name from a file or a person stands for."""

    @abstractmethod
    def attributes(self, component: str) -> dict[str, type]:
        """The attributes that an option may set, with their types."""

    @abstractmethod
    def varying(self, spelled: str) -> tuple[str, dict[str, type]]:
        """A component's own name, and the attributes that a load case may set; none if unknown."""

    @abstractmethod
    def with_series(self, series: Series) -> tuple[Any, Any]:
        """Changes the network to have these load cases; it and its `snapshots` argument."""

    @abstractmethod
    def types(self, component: str) -> pd.DataFrame:
        """The standard types, a row each."""

    @abstractmethod
    def suits(self, component: str, type_name: str) -> pd.Series:
        """For each branch, whether the type is made for its voltage."""

    @abstractmethod
    def rebuilt(self, component: str, candidates: pd.DataFrame) -> pd.DataFrame:
        """Each option's branch as a full table row: both what is planned and what is written."""

    @abstractmethod
    def faults(self, component: str, rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
        """Masks of the rows that are no physical branch, each with the cause."""

    @abstractmethod
    def tap_range(self, rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        """The lowest and the highest tap position of these transformers; NaN where unknown."""

    @abstractmethod
    def electrical(self, component: str, rows: pd.DataFrame) -> pd.DataFrame:
        """What identifies these buses or branches and decides how they behave."""

    @abstractmethod
    def read(
        self, candidates: pd.DataFrame, snapshots: Any, apparent: bool, free: bool
    ) -> tuple[list[Grid], pd.Index]:
        """The grids and the snapshot labels. If `free`, without what the dispatch sets."""

    @abstractmethod
    def dispatch(self, grid: Grid, snapshots: Any, weightings: Any) -> "Dispatch":
        """The model of everything that may move under free dispatch."""

    @abstractmethod
    def dispatched(self, series: Series, capacities: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        """New tables that carry a dispatch, keyed for `replace_table`."""

    @abstractmethod
    def coordinates(self) -> pd.DataFrame:
        """Columns x and y for every bus; NaN where unknown."""

    def own_voltages(
        self, upgrades: pd.DataFrame, snapshots: Any, dispatch: Series, position: int
    ) -> Floats | None:
        """Bus voltages from the toolbox's own power flow, where that is cheap to run."""
        return None

    def rebuilt_all(self, candidates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {
            component: self.rebuilt(component, candidates[candidates.component == component])
            for component in self.upgradable
        }

    def upgraded_tables(self, upgrades: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        """New branch tables with these upgrades built."""
        tables = {}
        for component, rows in self.rebuilt_all(upgrades).items():
            if rows.empty:
                continue
            table = tables[component] = with_marks(self.table(component))
            own = upgrades.loc[rows.index]
            names = own["name"].tolist()
            for column in rows.columns.intersection(list(self.attributes(component))):
                if column not in table:
                    table[column] = self.absent.get(column, np.nan)
                assign(table, names, column, rows[column].to_numpy())
            table.loc[names, "upgrade_option"] = own.option.to_numpy()
            table.loc[names, "upgrade_cost"] += own.cost.to_numpy()
        return tables


def with_marks(table: pd.DataFrame) -> pd.DataFrame:
    """A copy with the marks, filled in where a file or a new row has left them blank."""
    table = table.copy()
    for column, blank in MARKS.items():
        given = table.get(column, pd.Series(blank, table.index)).astype(object)
        table[column] = given.where(given.notna(), blank).astype(type(blank))
    return table


def changes(options: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Each attribute that some option sets, with the values that are set."""
    for column in options.columns.drop(KEYS):
        if len(values := options[column].dropna()):
            yield column, values


def assign(rows: pd.DataFrame, labels: Any, column: str, values: Any) -> None:
    """Set cells in place, widening the column's type only where the values need it."""
    original = rows[column].dtype
    merged = rows[column].astype(object)
    merged.loc[labels] = values
    try:
        narrowed = merged.astype(original)
        known = merged.notna()
        exact = (narrowed[known] == merged[known]).all()
    except (TypeError, ValueError):
        exact = False
    rows[column] = narrowed if exact else merged.infer_objects()


def with_default_band(low: Floats, high: Floats, buses: list[Element]) -> tuple[Floats, Floats]:
    """Voltage bands [snapshot, bus] with the default on every side that is not set."""
    unset = (~np.isfinite(low) | ~np.isfinite(high)).any(axis=0)
    if unset.any():
        logger.warning(
            "No full voltage band is set at %s; a missing side is taken from %s to %s p.u.",
            listed([buses[at] for at in np.flatnonzero(unset)], 3),
            *DEFAULT_BAND,
        )
    low = np.where(np.isfinite(low), np.maximum(low, 0), DEFAULT_BAND[0])
    high = np.where(np.isfinite(high), high, DEFAULT_BAND[1])
    empty = np.flatnonzero((low > high).any(axis=0))
    refuse("Bad limits", (f"{buses[at]}: the lowest voltage is above the highest" for at in empty))
    return low, high


def line_type_suits(type_name: str, bus_kv: pd.Series) -> pd.Series:
    """Line types carry their voltage only in their name, as in "... 12/20 kV" or "... 110.0"."""
    stated = re.search(r"(\d+(?:\.\d+)?) ?kV$| (\d+\.\d+)$", type_name)
    if stated is None:
        return bus_kv <= 1 if type_name.startswith("NAYY") else bus_kv > 0
    rated = float(stated[1] or stated[2])
    return bus_kv <= 1 if rated <= 1 else bus_kv.between(0.55 * rated, 1.2 * rated)
