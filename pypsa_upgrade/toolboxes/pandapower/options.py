"""What an option does to a pandapower line or transformer."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.toolboxes.base import MARKS, assign, changes

ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
POSITIVE = {
    "line": ["length_km", "parallel", "df", "max_i_ka", "max_loading_percent"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df", "max_loading_percent"],
}
REQUIRED = {
    "line": ["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw"],
}
ELECTRICAL = {
    "bus": ["vn_kv", "in_service"],
    "line": [*ENDS["line"], *REQUIRED["line"], "max_i_ka", "df", "parallel", "in_service"],
    "trafo": [
        *ENDS["trafo"],
        *REQUIRED["trafo"],
        *["i0_percent", "shift_degree", "tap_pos", "tap_neutral", "tap_step_percent"],
        *["df", "parallel", "in_service"],
    ],
}


def attributes(table: pd.DataFrame, component: str) -> dict[str, type]:
    fixed = ["name", "geo", *ENDS[component], *MARKS]
    kinds = {"b": bool, "i": int, "u": int, "f": float}
    found = {
        str(column): kinds.get(dtype.kind, str)
        for column, dtype in table.dtypes.items()
        if column not in fixed
    }
    numbers = [
        c for c in ELECTRICAL[component] if c in found and c not in ("parallel", "in_service")
    ]
    known = dict.fromkeys([*numbers, "max_loading_percent"], float)
    return found | known | {"parallel": int, "in_service": bool, "std_type": str}


def rebuilt(net: Any, component: str, options: pd.DataFrame) -> pd.DataFrame:
    """As `change_std_type` and then plain assignment would leave each branch."""
    rows = net[component].loc[options["name"]].set_axis(options.index)
    values = dict(changes(options))
    if "std_type" in values:
        for name, labels in values["std_type"].groupby(values["std_type"]).groups.items():
            for column, value in net.std_types[component][name].items():
                if column in rows:
                    assign(rows, labels, column, value)
    if "max_loading_percent" in values and "max_loading_percent" not in rows:
        rows["max_loading_percent"] = 100.0
    for column, given in values.items():
        assign(rows, given.index, column, given)
    return rows


def faults(component: str, rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
    for column in [*REQUIRED[component], "parallel", "df"]:
        yield ~np.isfinite(rows[column].astype(float)), f"{column} is not a number"
    for column in rows.columns.intersection(POSITIVE[component]):
        yield rows[column].astype(float) <= 0, f"{column} must be above zero"
    if component == "line":
        yield (rows.r_ohm_per_km == 0) & (rows.x_ohm_per_km == 0), "zero impedance"
    else:
        yield rows.vk_percent == 0, "zero impedance"
        yield rows.vk_percent.abs() < rows.vkr_percent.abs(), "vkr_percent exceeds vk_percent"
