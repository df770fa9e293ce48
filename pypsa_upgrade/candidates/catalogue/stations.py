"""New stations along the feeders: a transformer, its cable to the upper grid, and an open point."""

import logging
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from pypsa_upgrade.candidates.catalogue.copper import limits_of, priced, require_lengths
from pypsa_upgrade.candidates.catalogue.distances import Map
from pypsa_upgrade.candidates.catalogue.offer import Offer
from pypsa_upgrade.candidates.catalogue.points import Point, feeders_of, spread
from pypsa_upgrade.candidates.catalogue.prices import LEVEL_WIDTH, Prices, price_at
from pypsa_upgrade.candidates.catalogue.switching import operating
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import unused
from pypsa_upgrade.toolboxes.new_buses import end_for

logger = logging.getLogger(__name__)


def offers(toolbox: Toolbox, prices: Prices) -> Iterator[Offer]:
    if prices.stations:
        yield from Stations(toolbox, prices).offers()


class Stations:
    def __init__(self, toolbox: Toolbox, prices: Prices) -> None:
        self.toolbox, self.prices = toolbox, prices
        known = toolbox.types(toolbox.transformer).index
        self.cables = {name: price for name, price in prices.stations.items() if name not in known}
        # A new unit must suit the voltages of the one that feeds its place today.
        self.units = {
            name: priced(toolbox, toolbox.transformer, name, price).price
            for name, price in prices.stations.items()
            if name in known
        }
        self.kv = toolbox.table(toolbox.bus)[toolbox.voltage_column]
        tables = map(toolbox.table, (toolbox.bus, toolbox.line, toolbox.transformer))
        self.taken = {name for table in tables for name in (*table.index, *table.get("name", []))}
        self._suiting: dict[float, dict[str, float]] = {}

    def offers(self) -> Iterator[Offer]:
        toolbox, count = self.toolbox, int(self.prices.feeder_points)
        upper, lower = toolbox.ends(toolbox.transformer)
        present = toolbox.table(toolbox.transformer).loc[pd.concat(self.units.values()).index]
        unit_at = dict(zip(present[lower], present.index, strict=True))
        feeders = [own for own in feeders_of(toolbox).values() if own[0].busbar in unit_at]
        if not feeders:
            logger.warning(
                "No feeder of two lines or more starts at a transformer like a station's."
            )
            return
        lines = pd.Index(
            [own for feeder in feeders for p in feeder for own in (p.first, p.inlet.line)]
        )
        require_lengths(toolbox, lines.unique())
        chart = Map(toolbox, lines.unique(), self.prices.detour)
        wired = [bus for link in toolbox.equipment.links() if link.closed for bus in link.buses]
        for feeder in feeders:
            unit = unit_at[feeder[0].busbar]
            source = toolbox.table(toolbox.transformer)[upper][unit]
            level = self.kv[list(dict.fromkeys([source, *wired]))]
            level = level.index[np.isclose(level, self.kv[source], LEVEL_WIDTH)]
            for point in spread(feeder, count):
                way = min(
                    (point.route_km, source), chart.nearest(point.bus, level), key=lambda w: w[0]
                )
                yield from self._station(point, unit, *way, self._openings(feeder, point))

    def _openings(self, feeder: list[Point], point: Point) -> list[Offer]:
        """Spread along the way from the old station, so that the new one may feed back along it."""
        way = [own for own in feeder if own.bus in point.way and own.radial and point.radial]
        steps = np.linspace(len(way), 0, int(self.prices.feeder_points), endpoint=False)
        price = price_at(self.prices.switching, self.kv[point.bus]) or 0.0
        chosen = np.unique(np.ceil(steps).astype(int)) - 1 if way else []
        return [offer for at in chosen for offer in operating(way[at].inlet, price)]

    def _station(
        self, point: Point, present: Hashable, km: float, source: Hashable, openings: list[Offer]
    ) -> Iterator[Offer]:
        """The transformer requires a cable, and that an open point."""
        toolbox, kv = self.toolbox, self.kv[source]
        line, transformer = toolbox.line, toolbox.transformer
        name = unused(f"station at {point.bus}", self.taken)
        route = dict(zip(toolbox.ends(line), (source, end_for(name)), strict=True))
        cables = [
            Offer(
                line,
                unused(f"cable to {name}", self.taken),
                type_name,
                km * self.prices.per_km(each, 1, kv),
                {toolbox.type_column: type_name, toolbox.length_column: km} | route,
                tuple(opening.label for opening in openings),
            )
            for type_name, each in self._cables_from(source).items()
        ]
        yield from (*openings, *cables)
        ends = dict(zip(toolbox.ends(transformer), (end_for(name), point.bus), strict=True))
        values, tie = (
            ends | limits_of(toolbox, transformer, present),
            tuple(c.label for c in cables),
        )
        for type_name, price in self.units.items():
            if present in price.index:
                own = {toolbox.type_column: type_name} | values
                yield Offer(transformer, name, type_name, price[present], own, tie)

    def _cables_from(self, bus: Hashable) -> dict[str, float]:
        """The types that are made and priced for its voltage."""
        toolbox, kv = self.toolbox, self.kv[bus]
        if kv not in self._suiting:
            trial = {"component": toolbox.line, "name": unused("trial", self.taken)}
            ends = dict.fromkeys(toolbox.ends(toolbox.line), bus)
            view, _ = toolbox.with_new_branches(pd.DataFrame([trial | ends]))
            self._suiting[kv] = {
                name: each
                for name, price in self.cables.items()
                if view.suits(toolbox.line, name).iloc[-1]
                if (each := price_at(price, kv)) is not None
            }
        if not self._suiting[kv]:
            cause = f"stations needs a line type for {kv:g} kV, with its price per km"
            raise UpgradeError(f"Bad price list: {cause}")
        return self._suiting[kv]
