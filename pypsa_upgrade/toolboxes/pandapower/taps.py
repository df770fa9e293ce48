"""Tap changers and tap tables of the transformers that options leave behind."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

Row = dict[Any, Any]

TABLE, USES_TABLE, ID = "trafo_characteristic_table", "tap_dependency_table", "id_characteristic"
TABLE_ID = "id_characteristic_table"


def changers(net: Any, options: pd.DataFrame) -> dict[str, pd.DataFrame]:
    today = net.trafo.filter(like="tap").loc[options["name"]].to_dict("records")
    stated = _stated(net, options)
    return {
        f"{tap}_pos": pd.DataFrame(
            [_changer(tap, old, *new) for old, new in zip(today, stated, strict=True)],
            options.index,
            ["position", "neutral", "lowest", "highest", "step", "boost"],
            dtype=float,
        )
        for tap in ("tap", "tap2")
        if f"{tap}_pos" in net.trafo
    }


def _changer(tap: str, today: Row, new_type: bool, stated: Row) -> list[float]:
    row = {column: value for column, value in (today | stated).items() if not pd.isna(value)}
    parts = ("pos", "neutral", "min", "max", "step_percent")
    position, neutral, lowest, highest, step = (row.get(f"{tap}_{p}", np.nan) for p in parts)
    # `change_std_type` would hand the old changer on to a type that has none.
    if new_type and not any(f"{tap}_{part}" in stated for part in parts[1:]):
        lowest = highest = neutral
    turns = row.get(f"{tap}_changer_type") in ("Ratio", "Symmetrical", "Tabular")
    step *= turns * (-1 if row.get(f"{tap}_side") == "lv" else 1)
    return [position, neutral, lowest, highest, step, (position - neutral) * step]


def left_by_the_old_type(net: Any, options: pd.DataFrame) -> pd.DataFrame:
    """A tap table would override the new type's impedance and ratio."""
    options = options[options["name"].isin(_lookups(net.trafo).index)]
    stale = [new and not {USES_TABLE, TABLE_ID} & set(own) for new, own in _stated(net, options)]
    return pd.DataFrame({USES_TABLE: False}, options.index[np.array(stale, bool)])


def _stated(net: Any, options: pd.DataFrame) -> list[tuple[bool, Row]]:
    """For each option, whether its type is new, and the values that it or its type states."""
    present, found = net.trafo.std_type.to_dict(), []
    for option in options.to_dict("records"):
        own = {column: value for column, value in option.items() if not pd.isna(value)}
        name = own.get("std_type")
        data = net.std_types["trafo"].get(name, {})
        typed = {column: value for column, value in data.items() if not pd.isna(value)}
        found.append((name is not None and name != str(present[own["name"]]), typed | own))
    return found


def table_faults(net: Any, rows: pd.DataFrame, names: pd.Series) -> Iterator[tuple[pd.Series, str]]:
    if TABLE not in net and not rows.get(USES_TABLE, pd.Series()).any():
        return
    today, after = _lookups(net.trafo), _lookups(rows)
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
    if TABLE not in net or (wanted := _lookups(rows).table).empty:
        return net, pd.Series()
    wanted, steps = wanted[_moved(net, rows, names)], net[TABLE]
    ids = pd.Series(int(steps[ID].max()) + 1 + np.arange(len(wanted)), wanted.index)
    copies = [
        steps[steps[ID] == old].assign(**{ID: new}) for old, new in zip(wanted, ids, strict=True)
    ]
    net = copy.copy(net)
    net[TABLE] = pd.concat([steps, *copies], ignore_index=True)
    return net, ids


def _lookups(rows: pd.DataFrame) -> pd.DataFrame:
    """The table and the step of those transformers that use one."""
    found = rows.reindex(columns=[USES_TABLE, TABLE_ID, "tap_pos"]).astype(float)
    return found[found.pop(USES_TABLE) > 0].set_axis(["table", "step"], axis=1)


def _moved(net: Any, rows: pd.DataFrame, names: pd.Series) -> pd.Series:
    before = _lookups(net.trafo).reindex(names).set_axis(rows.index).fillna(np.inf)
    return (before != _lookups(rows).reindex(rows.index).fillna(np.inf)).any(axis=1)
