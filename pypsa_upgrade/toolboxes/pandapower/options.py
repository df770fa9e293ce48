"""What an option does to a pandapower element."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.problem.curtailment import SHARE, share_faults
from pypsa_upgrade.problem.outputs import CORRECTIVE
from pypsa_upgrade.toolboxes.base import NEW_SLACK
from pypsa_upgrade.toolboxes.editing import assign, edited
from pypsa_upgrade.toolboxes.marks import MARKS

ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
WINDINGS = ("hv", "mv", "lv")
DEVICES = ("shunt", "sgen", "gen", "load", "storage", "ext_grid")
BUSES = {
    "line": ["from_bus", "to_bus"],
    "trafo": ["hv_bus", "lv_bus"],
    "trafo3w": ["hv_bus", "mv_bus", "lv_bus"],
    "impedance": ["from_bus", "to_bus"],
    **{e: ["bus"] for e in ("switch", *DEVICES)},
    "dcline": ["from_bus", "to_bus"],
    "controller": [],
}
TYPED = ("line", "trafo", "trafo3w")
NAMEPLATE_3W = [f"sn_{w}_mva" for w in WINDINGS] + [f"vn_{w}_kv" for w in WINDINGS]
POSITIVE = {
    "line": ["length_km", "parallel", "df", "max_i_ka", "max_loading_percent"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df", "max_loading_percent"],
    "trafo3w": [*NAMEPLATE_3W, "max_loading_percent"],
    "impedance": ["sn_mva"],
    "shunt": ["vn_kv"],
    "gen": ["vm_pu"],
    "ext_grid": ["vm_pu"],
}
REQUIRED = {
    "line": [
        *["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"],
        *["parallel", "df"],
    ],
    "trafo": [
        *["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw"],
        *["parallel", "df"],
    ],
    "trafo3w": [*NAMEPLATE_3W, *(f"{v}_{w}_percent" for v in ("vk", "vkr") for w in WINDINGS)],
    "impedance": ["sn_mva", "rft_pu", "xft_pu", "rtf_pu", "xtf_pu"],
}
# An option may set these where the table lacks them.
LIMITS = ["max_loading_percent", "max_loading_percent_nminus1", "v_ang_min", "v_ang_max"]
# runpp reads these, though no function that creates a branch names them.
UNLISTED = {
    "line": ["alpha", "temperature_degree_celsius"],
    "trafo": ["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"],
}
OPF_LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
CURTAILMENT = ["curtailment_cost", SHARE]
OPTIONAL: dict[str, dict[str, type]] = {
    "line": dict.fromkeys(LIMITS, float) | {"parallel": int, "normally_open": bool},
    "trafo": dict.fromkeys(LIMITS, float)
    | {"parallel": int, "normally_open": bool, "controllable": bool},
    "trafo3w": {**dict.fromkeys(LIMITS[:2], float), "controllable": bool},
    "dcline": dict.fromkeys(["max_p_mw", CORRECTIVE], float),
    **{
        unit: dict.fromkeys([*OPF_LIMITS, CORRECTIVE], float)
        | {"controllable": bool}
        | dict.fromkeys(CURTAILMENT if unit in ("sgen", "gen", "load") else [], float)
        for unit in ("sgen", "gen", "load", "storage", "ext_grid")
    },
}
ABSENT = {"max_loading_percent": 100.0}
QUANTITY = re.compile(
    r"_(km|ka|kv|kw|mw|mwh|mva|mvar|pu|ohm|percent|degree)$|^tap2?_(pos|neutral|min|max)$"
    r"|^(df|scaling|step)$"
)
FLAGS = ["in_service", "closed", "slack", "step_dependency_table"]
KINDS = {"boolean": bool, "integer": int, "floating": float, "mixed-integer-float": float}


def attributes(table: pd.DataFrame, component: str) -> dict[str, type]:
    if component == "controller":
        return {"in_service": bool}
    fixed = ["name", "geo", "element", "et", *BUSES[component], *MARKS]
    found = {
        str(column): KINDS.get(pd.api.types.infer_dtype(values), str)
        for column, values in table.items()
        if column not in fixed
    }
    # A file may have left numbers whole or blank, so their names tell more than their values.
    found |= {column: float for column in found if QUANTITY.search(column)}
    found |= {column: bool for column in FLAGS if column in found}
    return found | OPTIONAL.get(component, {}) | ({"std_type": str} if component in TYPED else {})


def rebuilt(net: Any, component: str, options: pd.DataFrame) -> pd.DataFrame:
    """As `change_std_type` and then plain assignment would leave each element."""
    rows = net[component].loc[options["name"]].set_axis(options.index)
    if "std_type" in options:
        types = options.std_type.dropna()
        for name, labels in types.groupby(types).groups.items():
            for column, value in net.std_types[component][name].items():
                if column in rows:
                    assign(rows, labels, column, value)
    return edited(rows, options, ABSENT)


def faults(component: str, rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
    """What makes a row unphysical, be it today's or an option's."""
    for column in REQUIRED.get(component, []):
        yield ~np.isfinite(rows[column].astype(float)), f"{column} is not a number"
    for column in rows.columns.intersection(POSITIVE.get(component, [])):
        yield rows[column].astype(float) <= 0, f"{column} must be above zero"
    if component == "line":
        yield (rows.r_ohm_per_km == 0) & (rows.x_ohm_per_km == 0), "zero impedance"
    elif component == "impedance":
        for way in ("ft", "tf"):
            yield (rows[f"r{way}_pu"] == 0) & (rows[f"x{way}_pu"] == 0), "zero impedance"
    for side in {"trafo": [""], "trafo3w": [f"_{w}" for w in WINDINGS]}.get(component, []):
        whole, real = f"vk{side}_percent", f"vkr{side}_percent"
        yield rows[whole] == 0, "zero impedance"
        yield rows[whole].abs() < rows[real].abs(), f"{real} exceeds {whole}"


def overreach(
    component: str, rows: pd.DataFrame, today: pd.DataFrame
) -> Iterator[tuple[pd.Series, str]]:
    """What an option may not do, though `runpp` would take it."""
    today = today.set_axis(rows.index)

    def leaves(column: str, lowest: Any, highest: Any) -> pd.Series:
        value = rows[column].astype(float)
        return (value != today[column].astype(float)) & ((value < lowest) | (value > highest))

    if component == "trafo3w":
        ends = rows.tap_min.astype(float), rows.tap_max.astype(float)
        yield leaves("tap_pos", *ends), "tap_pos must be from tap_min to tap_max"
    if component == "shunt":
        yield leaves("step", 0, rows.max_step.astype(float)), "step must be from 0 to max_step"
    if component in ("gen", "ext_grid"):
        old, new = (t.in_service.astype(bool) & t.get("slack", True) for t in (today, rows))
        yield old != new, NEW_SLACK
    yield from share_faults(rows)
    if "scaling" in rows:
        yield leaves("scaling", 0, np.inf), "scaling is negative"
