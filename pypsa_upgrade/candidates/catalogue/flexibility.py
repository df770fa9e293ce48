"""Flexible connections for the units that are firm today, and batteries at idle sites."""

import logging
from collections.abc import Iterator

from pypsa_upgrade.candidates.catalogue.offer import Offer
from pypsa_upgrade.candidates.catalogue.prices import Prices, price_at
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.problem.curtailment import SHARE
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)


def connections(toolbox: Toolbox, prices: Prices) -> Iterator[Offer]:
    if not prices.flexible:
        return
    kv, units = toolbox.table(toolbox.bus)[toolbox.voltage_column], toolbox.equipment.firm_units()
    if not any(today < max(prices.flexible) for _, today in units):
        logger.warning(
            "No unit needs a flexible connection, as a free dispatch may curtail each already. "
            "Mark the firm ones with %s = 0.",
            SHARE,
        )
    for (component, name, values), today in units:
        level = kv[toolbox.table(component).bus[name]]
        for share, price in prices.flexible.items():
            if share > today and (cost := price_at(price, level)) is not None:
                option = f"flexible connection, {100 * share:g}%"
                yield Offer(component, name, option, cost, values | {SHARE: share})


def batteries(toolbox: Toolbox, prices: Prices) -> Iterator[Offer]:
    if not prices.storage:
        return
    equipment, kv = toolbox.equipment, toolbox.table(toolbox.bus)[toolbox.voltage_column]
    if (sites := equipment.empty_batteries()).empty:
        raise UpgradeError(
            "No bus has an empty storage unit, which a battery needs: first call "
            "upgrade.add_idle_elements(storage=buses)"
        )
    for name, bus in sites.items():
        for (mw, mwh), price in prices.storage.items():
            if (cost := price_at(price, kv[bus])) is not None:
                option = f"{mw:g} MW, {mwh:g} MWh battery"
                yield Offer(equipment.storage, name, option, cost, equipment.battery(mw, mwh))
