"""What an option does to a pandapower line or transformer."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.toolboxes.editing import assign, changes
from pypsa_upgrade.toolboxes.marks import MARKS

ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
POSITIVE = {
    "line": ["length_km", "parallel", "df", "max_i_ka", "max_loading_percent"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df", "max_loading_percent"],
}
REQUIRED = {
    "line": ["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw"],
}
# An option may set these where the table lacks them.
LIMITS = ["max_loading_percent", "max_loading_percent_nminus1", "v_ang_min", "v_ang_max"]
# runpp reads these, though no function that creates a branch names them.
UNLISTED = {
    "line": ["alpha", "temperature_degree_celsius"],
    "trafo": ["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"],
}
ABSENT = {"max_loading_percent": 100.0}
QUANTITY = re.compile(r"_(km|ka|kv|kw|mva|percent|degree)$|^tap2?_(pos|neutral|min|max)$|^df$")
KINDS = {"boolean": bool, "integer": int, "floating": float, "mixed-integer-float": float}


def attributes(table: pd.DataFrame, component: str) -> dict[str, type]:
    fixed = ["name", "geo", *ENDS[component], *MARKS]
    found = {
        str(column): KINDS.get(pd.api.types.infer_dtype(values), str)
        for column, values in table.items()
        if column not in fixed
    }
    # A file may have left numbers whole or blank, so their names tell more than their values.
    numbers = [column for column in found if QUANTITY.search(column)]
    known = dict.fromkeys([*numbers, *LIMITS], float)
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
    for column, given in values.items():
        if column not in rows:
            rows[column] = ABSENT.get(column, np.nan)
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
