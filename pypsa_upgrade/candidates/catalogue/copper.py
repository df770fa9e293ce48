"""Other types, and more circuits, for the lines and transformers that are there."""

import logging
from collections.abc import Hashable, Iterator

import pandas as pd

from pypsa_upgrade.candidates.catalogue.offer import Offer
from pypsa_upgrade.candidates.catalogue.prices import SAME, Price, Prices, price_at
from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.equipment import Values, normally_open

logger = logging.getLogger(__name__)


def offers(toolbox: Toolbox, prices: Prices) -> Iterator[Offer]:
    for component, listing in (
        (toolbox.line, prices.lines),
        (toolbox.transformer, prices.transformers),
    ):
        for type_name, price in listing.items():
            yield from _of_type(toolbox, component, type_name, price, prices)


def priced(toolbox: Toolbox, component: str, type_name: str, price: Price) -> pd.DataFrame:
    """The branches that can take a type, with its price there. A transformer's kV is its lower."""
    table = toolbox.table(component)
    table = table[
        table[toolbox.active_column].astype(bool) | normally_open(table, toolbox.active_column)
    ]
    if type_name != SAME:
        table = table[toolbox.suits(component, type_name).loc[table.index]]
        if table.empty:
            logger.warning("No %s in service has the voltage of type %r.", component, type_name)
    bus_kv = toolbox.table(toolbox.bus)[toolbox.voltage_column]
    kv = pd.concat([table[end].map(bus_kv) for end in toolbox.ends(component)], axis=1).min(axis=1)
    by_level = {level: price_at(price, level) for level in kv.unique()}
    return pd.DataFrame({"kv": kv, "price": kv.map(by_level)}, dtype=float).dropna()


def limits_of(toolbox: Toolbox, component: str, name: Hashable) -> Values:
    """The operator's, which a new branch takes from the one that it relieves."""
    row = toolbox.table(component).loc[name]
    return row.reindex(toolbox.equipment.line_limits).dropna().to_dict()


def require_lengths(toolbox: Toolbox, lines: pd.Index) -> None:
    if len(short := lines[~(toolbox.table(toolbox.line)[toolbox.length_column][lines] > 0)]):
        cause = f"{toolbox.line} {listed(short)} has no length, so a price per km says nothing"
        raise UpgradeError(f"Bad price list: {cause}")


def _of_type(
    toolbox: Toolbox, component: str, type_name: str, price: Price, prices: Prices
) -> Iterator[Offer]:
    sites = priced(toolbox, component, type_name, price)
    table = toolbox.table(component).loc[sites.index]
    if is_line := component == toolbox.line:
        require_lengths(toolbox, sites.index)
    same = table[toolbox.type_column].isin([type_name]) | (type_name == SAME)
    sites = sites.assign(
        same=same,
        staying=table[toolbox.circuits_column].where(same, 0),
        km=table[toolbox.length_column] if is_line else 0.0,
    )
    most = max(prices.counts, default=0)
    # That a single circuit is not offered its own type goes without saying.
    full = sites.same & (sites.staying >= most) & ((sites.staying > 1) | (type_name == SAME))
    if full.any():
        logger.warning(
            "%s %s gets no offer of type %r, as it has %d circuits or more: raise `circuits`.",
            component,
            listed(sites.index[full]),
            type_name,
            most,
        )
    for count in prices.counts:
        option = f"x{count}" if type_name == SAME else f"{type_name} x{count}"
        for name, kv, each, is_same, staying, km in sites[sites.staying < count].itertuples():
            added = count - staying
            cost = km * prices.per_km(each, added, kv) if is_line else each * added
            values = {
                toolbox.type_column: None if is_same else type_name,
                toolbox.circuits_column: count,
            }
            yield Offer(component, name, option, cost, values)
