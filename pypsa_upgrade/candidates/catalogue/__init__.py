"""The usual offers as a candidate table, from prices. One file a kind of measure."""

import pandas as pd

from pypsa_upgrade.candidates.catalogue import (
    beside,
    control,
    copper,
    extendable,
    feeders,
    flexibility,
    stations,
    switching,
)
from pypsa_upgrade.candidates.catalogue.offer import Offer
from pypsa_upgrade.candidates.catalogue.prices import Prices
from pypsa_upgrade.candidates.ties import OR, REQUIRES
from pypsa_upgrade.candidates.transformers import fitted_in
from pypsa_upgrade.errors import refuse
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import ENDS, KEYS


def catalogue(toolbox: Toolbox, prices: Prices) -> pd.DataFrame:
    refuse("Bad price list", prices.problems(toolbox))
    prices.warn_of_unused_levels(toolbox)
    branches = list(copper.offers(toolbox, prices))
    offers = [
        *branches,
        *switching.offers(toolbox, prices, branches),
        *beside.offers(toolbox, prices),
        *extendable.offers(toolbox, prices),
        *feeders.offers(toolbox, prices),
        *stations.offers(toolbox, prices),
        *control.regulated_transformers(toolbox, prices),
        *control.capacitors(toolbox, prices),
        *flexibility.connections(toolbox, prices),
        *flexibility.batteries(toolbox, prices),
    ]
    # Switching, a new feeder and a station may all offer to open a line.
    table = fitted_in(_table({offer.label: offer for offer in offers}, toolbox), toolbox)
    return table.drop(columns=[c for c in table if c not in KEYS and table[c].isna().all()])


def _table(offers: dict[str, Offer], toolbox: Toolbox) -> pd.DataFrame:
    usual = [*KEYS, toolbox.type_column, toolbox.circuits_column]
    rows = [
        dict(zip(KEYS, offer[:4], strict=True))
        | offer.values
        | {REQUIRES: OR.join(offer.requires) or None}
        for offer in offers.values()
    ]
    named = dict.fromkeys([*usual, *(column for row in rows for column in row)])
    table = pd.DataFrame(rows, list(offers), sorted(named, key=REQUIRES.__eq__), dtype=object)
    return (
        table.infer_objects().astype({"cost": float}).assign(**table.filter(ENDS))
    )  # a bus's label stays whole
