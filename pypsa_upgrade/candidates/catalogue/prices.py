"""The arguments of `catalogue`. Any price may be one number, or one for each voltage level."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)

Price = float | Mapping[float, float]  # the latter by kV

SAME = "same"
LEVEL_WIDTH = 0.1  # so that 0.4 kV covers 0.416, and 380 kV covers 400
SIZED = {"capacitors": "Mvar", "flexible": "share", "storage": "(MW, MWh)"}  # with their keys
LISTS = ("lines", "transformers", "feeders", "regulated", "beside", "stations", *SIZED)


@dataclass
class Prices:
    lines: Any
    transformers: Any
    circuits: Any
    trench: Price
    switching: Price | None
    feeders: Any
    feeder_points: int
    detour: float | None
    regulated: Any
    capacitors: Any
    beside: Any
    stations: Any
    flexible: Any
    storage: Any
    extendable: bool

    def __post_init__(self) -> None:
        for argument in LISTS:
            given = getattr(self, argument)
            if given is not None and not isinstance(given, Mapping | pd.Series):
                key = SIZED.get(argument, "type")
                raise UpgradeError(
                    f"Bad price list: {argument} must be {{{key}: price}}, not {given!r}"
                )
            setattr(self, argument, {} if given is None else dict(given))
        counts = self.circuits if isinstance(self.circuits, Iterable) else [self.circuits]
        self.circuits = list(dict.fromkeys(counts))

    @property
    def counts(self) -> list[int]:
        return sorted(map(int, self.circuits))

    def per_km(self, cable: float, circuits: float, kv: float) -> float:
        """The trench is dug once, however many circuits are laid in it."""
        if (trench := price_at(self.trench, kv)) is None:
            raise UpgradeError(f"Bad price list: the trench has no price at {kv:g} kV")
        return trench + cable * circuits

    def problems(self, toolbox: Toolbox) -> Iterator[str]:
        for count in self.circuits:
            if not _is_count(count):
                yield f"circuits must be whole numbers from 1, not {count!r}"
        if not _is_count(self.feeder_points):
            yield f"feeder_points must be a whole number from 1, not {self.feeder_points!r}"
        if self.detour is not None and not (_is_amount(self.detour) and self.detour >= 1):
            yield f"detour must be a factor of 1 or more, not {self.detour!r}"
        if not isinstance(self.extendable, bool | np.bool_):
            yield f"extendable must be True or False, not {self.extendable!r}"
        yield from self._unknown_types(toolbox)
        for size in self.capacitors:
            if not (isinstance(size, Real) and 0 < abs(float(size)) < math.inf):
                yield f"the size of a capacitor must be a number of Mvar other than 0, not {size!r}"
        for share in self.flexible:
            if not (_is_amount(share) and 0 < share <= 1):
                yield f"the share of a flexible connection must be above 0, up to 1, not {share!r}"
        for size in self.storage:
            is_pair = isinstance(size, tuple) and len(size) == 2
            if not (is_pair and all(_is_amount(part) and part > 0 for part in size)):
                yield f"the size of a battery must be (MW, MWh), both above 0, not {size!r}"
        for what, price in self._all():
            for kv, amount in _by_level(price).items():
                if kv is not None and not (_is_amount(kv) and kv > 0):
                    yield f"the price of {what} must be by voltage in kV, not by {kv!r}"
                elif not _is_amount(amount):
                    yield f"the price of {what} must be zero or more, not {amount!r}"

    def _unknown_types(self, toolbox: Toolbox) -> Iterator[str]:
        line, transformer = toolbox.line, toolbox.transformer
        for argument, component in zip(
            LISTS, (line, transformer, line, transformer, line), strict=False
        ):
            for name in getattr(self, argument):
                if name == SAME and argument in ("feeders", "regulated", "beside"):
                    yield f"{argument} needs a standard type, not {SAME!r}"
                elif name != SAME and name not in toolbox.types(component).index:
                    hint = "; prices by voltage are {type: {kV: price}}" * isinstance(name, Real)
                    yield f"unknown {component} type {name!r}{hint}"
        known = [toolbox.types(c).index for c in (transformer, line)] if self.stations else []
        for name in self.stations:
            if not any(name in types for types in known):
                yield f"stations: unknown {transformer} or {line} type {name!r}"
        for component, types in zip((transformer, line), known, strict=False):
            if not any(name in types for name in self.stations):
                yield f"stations needs the price of a {component} type too"

    def warn_of_unused_levels(self, toolbox: Toolbox) -> None:
        present = toolbox.table(toolbox.bus)[toolbox.voltage_column].unique()
        for what, price in self._all():
            levels = _by_level(price)
            if None not in levels and all(price_at(price, kv) is None for kv in present):
                logger.warning(
                    "The price of %s is for %s kV, which no bus has.", what, listed(levels)
                )

    def _all(self) -> Iterator[tuple[str, Price]]:
        for argument in LISTS:
            yield from ((repr(key), price) for key, price in getattr(self, argument).items())
        yield "the trench", self.trench
        if self.switching is not None:
            yield "switching", self.switching


def price_at(price: Price | None, kv: float) -> float | None:
    """None where it has none for this level."""
    levels = _by_level(price)
    if None in levels:
        return levels[None]
    near = [level for level in levels if np.isclose(kv, level, rtol=LEVEL_WIDTH)]
    return levels[min(near, key=lambda level: abs(level - kv))] if near else None


def _by_level(price: Any) -> dict[Any, Any]:
    return dict(price) if isinstance(price, Mapping | pd.Series) else {None: price}


def _is_amount(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def _is_count(value: Any) -> bool:
    return _is_amount(value) and value >= 1 and not value % 1
