"""The cap on the share of its energy by which a unit is curtailed in a period."""

from collections.abc import Iterator

import linopy
import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.errors import refuse
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.program import Rows
from pypsa_upgrade.solvers.terms import Terms

SHARE = "max_curtailed_share"


def shares_of(component: str, table: pd.DataFrame) -> pd.Series:
    """NaN where a unit has no cap."""
    for mask, cause in share_faults(table):
        cells = table[SHARE][mask].items()
        refuse("Bad limits", (f"{component} {name}: {cause}, not {cell!r}" for name, cell in cells))
    return _numbers(table.reindex(columns=[SHARE])[SHARE])


def share_faults(rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
    if SHARE in rows:
        given = rows[SHARE].notna() & ~rows[SHARE].isin([""])
        yield given & ~_numbers(rows[SHARE]).between(0, 1), f"{SHARE} must be from 0 to 1"


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.astype(object), errors="coerce").astype(float)


def define_cap(
    model: linopy.Model,
    component: str,
    output: Ints,
    least: Floats,
    size: Ints,
    hours: Floats,
    period: Ints,
) -> None:
    """In each period, the sum of hours * output is at least that of hours * least * size.

    These three are by [snapshot, unit]. `output` and `size` are labels; a size of -1 stands for 1.
    """
    for stage in np.unique(period[hours > 0]):
        at = period == stage
        weights = hours[at, None] / hours[at].sum()
        due = np.where(output[at] >= 0, weights * least[at], 0)
        if (standing := (output[at] >= 0).any(axis=0)).any():
            terms = Terms.of(output[at].T, weights.T) - Terms.of(size[at].T, due.T)
            lower = np.where(size[at] < 0, due, 0).sum(axis=0)
            rows = Rows(f"{component}-{SHARE}-{stage}", terms, lower, np.full(len(lower), np.inf))
            linopy_bridge.add_rows(model, rows.select(standing), linopy_bridge.width_of(model))
