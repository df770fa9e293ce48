"""PyPSA's extendable branches, in terms of circuits."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES


def is_solved(n: pypsa.Network) -> bool:
    """A file may have kept the sizes of a study, and not its objective."""
    return bool(n.is_solved or any(n.c[c].static.s_nom_opt.any() for c in BRANCHES))


def circuits_of(n: pypsa.Network, component: str) -> pd.DataFrame:
    """See `Toolbox.extendable`. An inactive one counts if it is a corridor without any s_nom."""
    table = n.c[component].static
    table = table[table.s_nom_extendable & (table.active | (table.s_nom == 0))]
    if component == "Line":
        amps = table.type.map(n.c.line_types.static.i_nom).astype(float)
        by_type, mva = np.sqrt(3) * table.bus0.map(n.c.buses.static.v_nom) * amps, table.s_nom
    else:
        by_type = table.type.map(n.c.transformer_types.static.s_nom).astype(float)
        mva = (by_type * table.num_parallel * table.active).fillna(table.s_nom)
    circuits = table.num_parallel.where(mva > 0, 0.0)
    # A corridor without a type has its size from a module, or else from the linear study.
    for size in (table.s_nom_mod, table.s_nom_opt):
        by_type = by_type.fillna(size.where(size > 0))
    # The objective of n.optimize() has this price, from capital_cost or overnight_cost.
    price = n.c[component].periodized_cost.to_series()[table.index] if len(table) else 0.0
    return pd.DataFrame(
        {
            "mva": mva,
            "circuits": circuits,
            "circuit_mva": (mva / circuits.where(circuits > 0)).where(mva > 0, by_type),
            "least": table.s_nom_min,
            "most": table.s_nom_max,
            "planned": table.s_nom_opt if is_solved(n) else np.nan,
            "price": price,
        },
        dtype=float,
    )
