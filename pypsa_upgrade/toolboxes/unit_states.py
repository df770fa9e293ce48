"""A table of units with a row for each of their options; see `problem/unit_states.py`."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.errors import refuse
from pypsa_upgrade.physics.grid import TODAY
from pypsa_upgrade.problem.unit_states import UnitStates
from pypsa_upgrade.toolboxes.devices import SUBJECT


def of_the_same_unit(options: pd.DataFrame, these: Bools) -> Bools:
    """These options, and the others of their elements."""
    site = options.groupby(["component", "name"], sort=False).ngroup().to_numpy()
    return np.isin(site, site[these])


def states_of(options: pd.DataFrame, positions: Ints, labels: list[Hashable]) -> UnitStates:
    """For options of one component, whose states get these labels."""
    units = options["name"].unique().tolist()
    return UnitStates(
        options.component.iloc[0],
        pd.Index([*units, *labels]),
        pd.Index([*units, *options["name"]]),
        np.append(np.full(len(units), TODAY), positions),
    )


def with_rows(table: pd.DataFrame, rebuilt: pd.DataFrame, states: UnitStates) -> pd.DataFrame:
    rows = rebuilt.set_axis(states.labels[states.candidate != TODAY])
    return pd.concat([table.astype(object), rows.astype(object)]).infer_objects()


def with_columns(series: pd.DataFrame, states: UnitStates) -> pd.DataFrame:
    """A unit's series overrides the value of each of its states."""
    own = (states.candidate != TODAY) & states.unit.isin(series.columns)
    copies = series[states.unit[own]].set_axis(states.labels[own], axis=1)
    return pd.concat([series, copies], axis=1).rename_axis(columns=series.columns.name)


def refuse_states(
    states: UnitStates, candidates: pd.Index, faults: Iterable[tuple[Bools, str]]
) -> None:
    """From masks of the states. A fault of today's state is one of each option."""
    today, problems = states.candidate == TODAY, []
    for mask, cause in faults:
        own = np.asarray(mask)
        rows = states.candidate[~today & (own | states.unit.isin(states.unit[today & own]))]
        problems += [f"row {label!r}: {cause}" for label in candidates[rows].tolist()]
    refuse(SUBJECT, problems)
