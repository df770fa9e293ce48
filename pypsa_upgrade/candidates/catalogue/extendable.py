"""Whole circuits for the branches that a linear study may extend by any amount."""

import logging
from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.candidates.catalogue.offer import Offer
from pypsa_upgrade.candidates.catalogue.prices import Prices
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)

LINEAR_STUDY = "linear_study"  # a note, by which a plan knows that it goes on from one
MOST_CIRCUITS = 20  # a maximum beyond so many stands for none
ROUNDING = 1e-6  # of a circuit


def offers(toolbox: Toolbox, prices: Prices) -> Iterator[Offer]:
    if not prices.extendable:
        return
    tables = toolbox.extendable()
    if not any(map(len, tables.values())):
        logger.warning("No line or transformer is extendable.")
    for component, table in tables.items():
        bad = table.price[~table.price.between(0, np.inf, "left")].items()
        refuse("Bad price list", (f"{component} {n}: its capital_cost is {p:g}" for n, p in bad))
        fewest, most, planned = (
            (table[size] - table.mva) / table.circuit_mva for size in ("least", "most", "planned")
        )
        first, last = np.ceil(fewest - ROUNDING).clip(lower=1), np.floor(most + ROUNDING)
        # AC flows may need a circuit more than the linear study did.
        wanted = np.fmax(
            np.fmax(first, np.ceil(planned - ROUNDING) + 1), max(prices.counts, default=1)
        )
        last = last.where(last <= MOST_CIRCUITS, np.fmin(last, wanted))
        notes = {
            "has no s_nom or type to tell the size of a circuit": ~(table.circuit_mva > 0),
            "has no room for a whole circuit between s_nom_min and s_nom_max": first > last,
        }
        for note, mask in notes.items():
            if mask.any():
                logger.warning("%s %s %s.", component, listed(table.index[mask]), note)
        for row in table[(first <= last) & (table.circuit_mva > 0)].itertuples():
            for count in range(int(first[row.Index]), int(last[row.Index]) + 1):
                added = count * row.circuit_mva
                values = {toolbox.circuits_column: row.circuits + count}
                values |= {} if row.mva else {toolbox.active_column: True, "s_nom": added}
                values[LINEAR_STUDY] = _in_words(planned[row.Index])
                option = f"{count} more circuit{'s' * (count > 1)}"
                yield Offer(component, row.Index, option, added * row.price, values)


def _in_words(circuits: float) -> str:
    if np.isnan(circuits):
        return "not solved"
    return f"adds {circuits:.2f} circuits" if circuits >= 0.005 else "adds none"
