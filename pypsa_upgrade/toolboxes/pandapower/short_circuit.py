"""The data of new branches that `calc_sc` needs, and no power flow does."""

import logging
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import listed
from pypsa_upgrade.toolboxes.editing import assign
from pypsa_upgrade.toolboxes.pandapower.options import BUSES, WINDINGS

logger = logging.getLogger(__name__)

# Each with the column that it is in proportion to, if any.
DATA: dict[str, dict[str, str | None]] = {
    "line": {
        "endtemp_degree": None,
        **{f"{part}0_ohm_per_km": f"{part}_ohm_per_km" for part in "rx"},
        "c0_nf_per_km": "c_nf_per_km",
        "g0_us_per_km": "g_us_per_km",
    },
    "trafo": {
        **{f"{part}0_percent": f"{part}_percent" for part in ("vk", "vkr")},
        **dict.fromkeys(["vector_group", "mag0_percent", "mag0_rx", "si0_hv_partial"]),
    },
    "trafo3w": {
        **{f"{v}0_{w}_percent": f"{v}_{w}_percent" for v in ("vk", "vkr") for w in WINDINGS},
        "vector_group": None,
    },
}


def completed(net: Any, component: str, new: pd.Index, warn: bool) -> pd.DataFrame:
    """The table with the blanks of these rows filled.

    A value comes from the type, else from a branch of that type, else from the most like one.
    """
    table, estimated = net[component].copy(), dict[str, list]()
    for label in new:
        row, peers = table.loc[label], _peers(net, component, label, new)
        stated = net.std_types[component].get(row.std_type, {})
        for column, base in DATA[component].items():
            value = stated.get(column) if pd.isna(row.get(column)) else row[column]
            if pd.isna(value) and column in peers and len(own := peers.dropna(subset=column)):
                peer = own.iloc[0]
                value = (
                    peer[column] * (row[base] / peer[base]) if base and peer[base] else peer[column]
                )
                if not peer.same_type:
                    estimated.setdefault(column, []).append(label)
            if isinstance(value, str) and column == "vector_group":
                value = re.sub(r"\d", "", value)  # calc_sc refuses the type's "Dyn5"
            if pd.notna(value):
                table[column] = table.get(column, None if isinstance(value, str) else np.nan)
                assign(table, [label], column, [value])
    if warn and estimated:
        logger.warning(
            "The %s of the new %s %s is estimated from the most like %s, as its type has none.",
            ", ".join(estimated),
            component,
            listed(dict.fromkeys(label for own in estimated.values() for label in own)),
            component,
        )
    return table


def warn_of_old_data(net: Any, upgrades: pd.DataFrame) -> None:
    """`change_std_type` leaves what the new type does not state."""
    typed = upgrades.dropna(subset="std_type") if "std_type" in upgrades else upgrades[:0]
    stale = [
        f"{row.component} {row['name']}"
        for _, row in typed.iterrows()
        for today in [net[row.component].loc[row["name"]]]
        if not today[["std_type"]].isin([row.std_type]).any()
        if any(
            base and pd.notna(today.get(column)) and today[column] and pd.isna(row.get(column))
            for column, base in DATA[row.component].items()
            if column not in net.std_types[row.component][row.std_type]
        )
    ]
    if stale:
        logger.warning(
            "%s keeps the zero-sequence data of its old type, as the new one has none.",
            listed(stale),
        )


def _peers(net: Any, component: str, label: Hashable, new: pd.Index) -> pd.DataFrame:
    """The older branches, the most like first: by type, voltages, kind and size."""
    table = net[component]
    row, old = table.loc[label], table.drop(new)
    kv = net.bus.vn_kv
    level = np.all([np.isclose(old[end].map(kv), kv[row[end]], 0.1) for end in BUSES[component]], 0)
    size = {"line": "max_i_ka", "trafo": "sn_mva", "trafo3w": "sn_hv_mva"}[component]
    same_type = old.std_type.isin([row.std_type]) & old.std_type.notna()
    same_kind = old["type"].isin([row["type"]]) if "type" in old else same_type
    order = np.lexsort([abs(old[size] - row[size]), ~same_kind, ~level, ~same_type])
    return old.assign(same_type=same_type).iloc[order]
