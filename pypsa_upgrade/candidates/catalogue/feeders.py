"""New lines from a station's busbar to points along its feeders, which split them."""

import logging
from collections.abc import Iterator

import pandas as pd

from pypsa_upgrade.candidates.catalogue.copper import limits_of, priced, require_lengths
from pypsa_upgrade.candidates.catalogue.distances import Map
from pypsa_upgrade.candidates.catalogue.offer import Offer
from pypsa_upgrade.candidates.catalogue.points import feeders_of, spread
from pypsa_upgrade.candidates.catalogue.prices import Prices, price_at
from pypsa_upgrade.candidates.catalogue.switching import operating
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import unused

logger = logging.getLogger(__name__)


def offers(toolbox: Toolbox, prices: Prices) -> Iterator[Offer]:
    if not prices.feeders:
        return
    lines, line = toolbox.table(toolbox.line), toolbox.line
    sites = {name: priced(toolbox, line, name, price) for name, price in prices.feeders.items()}
    offered = pd.concat(sites.values()).index.unique()
    require_lengths(toolbox, offered)
    feeders = [f for first, f in feeders_of(toolbox).items() if first in offered]
    points = [point for feeder in feeders for point in spread(feeder, int(prices.feeder_points))]
    if not points:
        logger.warning("No feeder of two lines or more has a voltage at which feeders are priced.")
        return
    chart, taken = Map(toolbox, offered, prices.detour), {*lines.index, *lines.get("name", [])}
    for point in points:
        name = unused(f"feeder {point.busbar} to {point.bus}", taken)
        km = min(point.route_km, chart.route_km(point.busbar, point.bus))
        route = dict(zip(toolbox.ends(line), (point.busbar, point.bus), strict=True))
        route[toolbox.length_column] = km
        limits = limits_of(toolbox, line, point.first)
        for type_name, site in sites.items():
            if point.first not in site.index:
                continue
            kv, each = site.loc[point.first]
            opening = operating(point.inlet, price_at(prices.switching, kv) or 0.0) * point.radial
            yield from opening
            for count in prices.counts:
                cable = {toolbox.type_column: type_name, toolbox.circuits_column: count}
                cost, tie = km * prices.per_km(each, count, kv), tuple(o.label for o in opening)
                yield Offer(line, name, f"{type_name} x{count}", cost, cable | route | limits, tie)
