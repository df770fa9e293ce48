"""Tap changers and tap tables of the transformers that options leave behind."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.toolboxes.pandapower.options import new_types

TABLE, USES_TABLE, ID = "trafo_characteristic_table", "tap_dependency_table", "id_characteristic"
TABLE_ID = "id_characteristic_table"


def changers(net: Any, options: pd.DataFrame) -> dict[str, pd.DataFrame]:
    today = net.trafo.loc[options["name"]].set_axis(options.index)
    types = new_types(net, options)

    def value(column: str) -> pd.Series:
        """The option's own, else its type's, else today's."""
        result = pd.Series(np.nan, options.index, object)
        for source in (today, types, options):
            if column in source and column in today:
                given = source[column].dropna()
                result.loc[given.index] = given.astype(object)
        return result

    found = {}
    for tap in ("tap", "tap2"):
        if f"{tap}_pos" not in today:
            continue
        parts = {"position": "pos", "neutral": "neutral", "lowest": "min", "highest": "max"}
        changer = pd.DataFrame({k: value(f"{tap}_{v}") for k, v in parts.items()}).astype(float)
        turns = value(f"{tap}_changer_type").isin(["Ratio", "Symmetrical", "Tabular"])
        step = value(f"{tap}_step_percent").astype(float).where(turns, 0.0)
        changer["step"] = step.where(value(f"{tap}_side") != "lv", -step)
        changer["boost"] = (changer.position - changer.neutral) * changer.step
        # `change_std_type` would hand the old changer on to a type that has none.
        bare = _silent(types, options, f"^{tap}_(min|max|neutral|step)")
        changer.loc[bare, "lowest"] = changer.loc[bare, "highest"] = changer.neutral[bare]
        found[f"{tap}_pos"] = changer
    return found


def left_by_the_old_type(net: Any, options: pd.DataFrame) -> pd.DataFrame:
    """A tap table would override the new type's impedance and ratio."""
    silent = _silent(new_types(net, options), options, f"^({USES_TABLE}|{TABLE_ID})$")
    had_one = options["name"][silent].isin(_lookups(net.trafo).index)
    return pd.DataFrame({USES_TABLE: False}, silent[had_one.to_numpy()])


def table_faults(net: Any, rows: pd.DataFrame, names: pd.Series) -> Iterator[tuple[pd.Series, str]]:
    today, after = _lookups(net.trafo), _lookups(rows)
    if today.empty and after.empty:
        return
    moved = _moved(net, rows, names)
    steps = net.get(TABLE, pd.DataFrame(columns=[ID, "step"]))
    known = pd.MultiIndex.from_frame(after).isin([*zip(steps[ID], steps.step, strict=True)])
    yield moved & rows.index.isin(after.index[~known]), "its tap table has no step for this tap_pos"
    # runpp gives all users of one table the step of one of them.
    users = pd.concat([today.table, after.table.set_axis(names[after.index])])
    shared = after.table.map(users.index.to_series().groupby(users.to_numpy()).nunique()) > 1
    uneven = today.index[today.groupby("table").step.transform("nunique") > 1]
    yield (
        moved & (rows.index.isin(after.index[shared]) | names.isin(uneven)),
        "its tap table is shared, and runpp gives all users of a table one ratio; "
        f"give each transformer its own {TABLE_ID}",
    )


def with_own_tables(net: Any, rows: pd.DataFrame, names: pd.Series) -> tuple[Any, pd.Series]:
    """A network with a copy of the tap table for each option that moves in it, and their ids."""
    wanted = _lookups(rows).table
    if wanted.empty or TABLE not in net:
        return net, wanted.iloc[:0]
    wanted, steps = wanted[_moved(net, rows, names)], net[TABLE]
    ids = pd.Series(int(steps[ID].max()) + 1 + np.arange(len(wanted)), wanted.index)
    copies = [
        steps[steps[ID] == old].assign(**{ID: new}) for old, new in zip(wanted, ids, strict=True)
    ]
    net = copy.copy(net)
    net[TABLE] = pd.concat([steps, *copies], ignore_index=True)
    return net, ids


def _silent(types: pd.DataFrame, options: pd.DataFrame, columns: str) -> pd.Index:
    """The options with a new type where neither states any of these columns."""
    stated = types.combine_first(options.loc[types.index].filter(regex=columns))
    return stated.index[stated.filter(regex=columns).isna().all(axis=1)]


def _lookups(rows: pd.DataFrame) -> pd.DataFrame:
    """The table and the step of those transformers that use one."""
    found = rows.reindex(columns=[USES_TABLE, TABLE_ID, "tap_pos"]).astype(float)
    return found[found.pop(USES_TABLE) > 0].set_axis(["table", "step"], axis=1)


def _moved(net: Any, rows: pd.DataFrame, names: pd.Series) -> pd.Series:
    before = _lookups(net.trafo).reindex(names).set_axis(rows.index).fillna(np.inf)
    return (before != _lookups(rows).reindex(rows.index).fillna(np.inf)).any(axis=1)
