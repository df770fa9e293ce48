"""What a new pandapower branch or bus has before an option describes it."""

import itertools
import json
from collections.abc import Hashable, Iterator
from typing import Any

import pandas as pd

from pypsa_upgrade.toolboxes.pandapower.options import ABSENT, REQUIRED

DEFAULTS = {
    **dict.fromkeys(["c_nf_per_km", "g_us_per_km", "pfe_kw", "i0_percent"], 0.0),
    **dict.fromkeys(["shift_degree", "shift_mv_degree", "shift_lv_degree"], 0.0),
    **dict.fromkeys(["gf_pu", "bf_pu", "gt_pu", "bt_pu"], 0.0),
    **dict.fromkeys(["in_service", "tap_dependency_table", "tap_at_star_point"], False),
    **dict.fromkeys(["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"], 0.5),
    **{"parallel": 1, "df": 1.0, **ABSENT},
}
# Every option replaces these, so the idle branch needs only values that convert.
NEEDED = {
    component: [column for column in columns if column not in DEFAULTS]
    for component, columns in (REQUIRED | {"line": [*REQUIRED["line"], "max_i_ka"]}).items()
}


def idle_rows(table: pd.DataFrame, component: str, names: list[Hashable]) -> pd.DataFrame:
    """A whole number is the index label. Text goes to `name`, under the next free label."""
    numbers = [name for name in names if isinstance(name, int)]
    free = itertools.count(max([-1, *table.index, *numbers]) + 1)
    labels = [name if isinstance(name, int) else next(free) for name in names]
    texts = pd.Series([None if isinstance(name, int) else name for name in names], labels, object)
    valid = {column: 0.0 if column.startswith("vkr") else 1.0 for column in NEEDED[component]}
    return pd.DataFrame(DEFAULTS | valid | {"name": texts})


def bus_rows(
    table: pd.DataFrame, like: pd.DataFrame, names: list[str], places: pd.DataFrame
) -> pd.DataFrame:
    points = [
        None if pd.isna(x) else json.dumps({"coordinates": [x, y], "type": "Point"})
        for x, y in places.to_numpy().tolist()
    ]
    labels = table.index.max() + 1 + pd.RangeIndex(len(names))
    return like.set_axis(labels).assign(name=names, geo=points, in_service=True)


def lacking(net: Any, component: str, options: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
    stated = _stated(net, component, options, NEEDED[component])
    missing = stated.isna().apply(lambda row: ", ".join(row.index[row]), axis=1)
    for columns in filter(None, missing.unique()):
        yield missing == columns, columns


def at_neutral(net: Any, options: pd.DataFrame, new: pd.Series) -> pd.DataFrame:
    """A new unit's tap starts where `create_transformer` puts it."""
    for component in ("trafo", "trafo3w"):
        if len(own := options[new & (options.component == component)]):
            taps = _stated(net, component, own, ["tap_pos", "tap_neutral"])
            given = options.reindex(columns=["tap_pos"]).tap_pos.astype(float)
            options = options.assign(tap_pos=given.fillna(taps.tap_neutral))
    return options


def _stated(net: Any, component: str, options: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """By each option, or else by its type."""
    types = net.std_types.get(component, {})
    names = options.reindex(columns=["std_type"]).std_type
    typed = pd.DataFrame([types.get(name, {}) for name in names], options.index, columns)
    return options.reindex(columns=columns).astype(float).fillna(typed.astype(float))
