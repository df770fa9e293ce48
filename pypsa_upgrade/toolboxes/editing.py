"""Writes the values of options into rows of a toolbox's tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

KEYS = ["component", "name", "option", "cost"]  # an option's columns that set no attribute


def changes(options: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Each attribute that some option sets, with the values that are set."""
    for column in options.columns.drop(KEYS):
        if len(values := options[column].dropna()):
            yield column, values


def assign(rows: pd.DataFrame, labels: Any, column: str, values: Any) -> None:
    """Set cells in place, widening the column's type only where the values need it."""
    original = rows[column].dtype
    if original == np.float64 and np.asarray(values).dtype.kind in "fiu":  # the common case, fast
        numbers = rows[column].to_numpy(copy=True)
        numbers[rows.index.get_indexer_for(labels)] = values
        rows[column] = numbers
        return
    merged = rows[column].astype(object)
    merged.loc[labels] = values
    try:
        narrowed = merged.astype(original)
        known = merged.notna()
        exact = (narrowed[known] == merged[known]).all()
    except (TypeError, ValueError):
        exact = False
    rows[column] = narrowed if exact else merged.infer_objects()
