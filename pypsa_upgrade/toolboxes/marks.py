"""What this package adds to a network: columns in its tables, and entries in its store."""

import re

import pandas as pd

STORE = "pypsa_upgrade"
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


def is_stored(key: object) -> bool:
    """Whether an entry of the store is this package's."""
    return re.fullmatch(rf"{STORE}(_\d+)?", str(key)) is not None
