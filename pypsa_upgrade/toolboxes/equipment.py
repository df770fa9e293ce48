"""What the catalogue must know of a network: its routes, stations and places for control."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import pandas as pd

Values = dict[str, Any]  # by attribute

NORMALLY_OPEN = "normally_open"


class Operation(NamedTuple):
    """An option without a price, such as one that opens or closes a link."""

    component: str
    name: Hashable
    values: Values


class Link(NamedTuple):
    """A line, coupler or impedance that is there today, be it open."""

    buses: tuple[Hashable, Hashable]
    line: Hashable | None
    closed: bool
    operations: list[Operation]  # together they give it the other state
    switchable: bool = True  # or else opening it means cutting it


class Equipment(ABC):
    shunt: ClassVar[str]
    storage: ClassVar[str]
    line_limits: ClassVar[tuple[str, ...]]  # the operator's, as a share of the rating

    def __init__(self, network: Any) -> None:
        self.network = network

    @abstractmethod
    def links(self) -> list[Link]: ...

    @abstractmethod
    def transformations(self) -> list[tuple[Hashable, Hashable]]:
        """The upper and the lower bus of each transformer that is switched on."""

    @abstractmethod
    def slacks(self) -> list[Hashable]:
        """Their buses."""

    @abstractmethod
    def empty_shunts(self) -> pd.Series:
        """The bus of each shunt without any rating."""

    @abstractmethod
    def bank(self, shunt: Hashable, mvar: float) -> Values:
        """What makes an empty shunt supply this much at the nominal voltage."""

    @abstractmethod
    def with_empty_shunts(self, buses: list[Hashable]) -> dict[str, pd.DataFrame]:
        """The tables with one more at each of these buses."""

    @abstractmethod
    def firm_units(self) -> list[tuple[Operation, float]]:
        """What lets a dispatch curtail each, with the share by which it may today."""

    @abstractmethod
    def empty_batteries(self) -> pd.Series:
        """The bus of each storage unit of no size."""

    @abstractmethod
    def battery(self, mw: float, mwh: float) -> Values:
        """What makes an empty storage unit one of this size, which a dispatch moves."""

    @abstractmethod
    def with_empty_batteries(self, buses: list[Hashable]) -> dict[str, pd.DataFrame]:
        """The tables with one more at each of these buses."""

    @abstractmethod
    def idle_tap_controllers(self) -> dict[Hashable, Operation]:
        """By transformer that no controller moves today, what starts its own."""

    @abstractmethod
    def on_load_taps(self, type_name: str) -> Values | None:
        """What lets a controller move the taps of a new unit; None if its type has none."""

    @abstractmethod
    def with_idle_tap_controllers(self, low: float, high: float) -> dict[str, pd.DataFrame]:
        """The tables with one for each transformer in service that has no controller."""


def normally_open(table: pd.DataFrame, active: str) -> pd.Series:
    """The branches that are out of service because they stand for an open switch."""
    marked = table.get(NORMALLY_OPEN, pd.Series(False, table.index)).isin([True])
    return marked & ~table[active].astype(bool)
