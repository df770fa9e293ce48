"""The columns that this package adds to a toolbox's tables."""

import pandas as pd

IDENTITY = "upgrade_id"  # stays with its row when that is renumbered or renamed
MARKS = {"upgradable": False, "upgrade_option": "", "upgrade_cost": 0.0, IDENTITY: ""}


def mark(table: pd.DataFrame, column: str) -> pd.Series:
    """One mark, filled in where a file or a new row has left it blank."""
    blank = MARKS[column]
    given = table.get(column, pd.Series(blank, table.index)).astype(object)
    return given.where(given.notna(), blank).astype(type(blank))


def with_marks(table: pd.DataFrame, flag_type: str) -> pd.DataFrame:
    marks = {column: mark(table, column) for column in MARKS}
    return table.assign(**marks | {"upgradable": marks["upgradable"].astype(flag_type)})
