"""The load cases of several periods as those of one dispatch."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.toolboxes.pandapower.dispatch import PandapowerDispatch
from pypsa_upgrade.toolboxes.pandapower.hours import Hours, hours_of
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots
from pypsa_upgrade.toolboxes.pandapower.topology import controllable
from pypsa_upgrade.toolboxes.pandapower.unit_states import Units


def dispatch_over(
    units: Units, periods: dict[int, Any], weightings: Any, discount: pd.Series, chronological: bool
) -> PandapowerDispatch:
    """A period's hours count at its discount."""
    given = {year: Snapshots(units.released, own) for year, own in periods.items()}
    refuse("Cannot free the dispatch", _lacking_profiles(units.released, given, _varied(given)))
    net, cases = units.net, {year: units.cases(own) for year, own in given.items()}
    pairs = [(year, label) for year, own in cases.items() for label in own.labels.tolist()]
    joined = Snapshots(units.released, None)
    joined.labels = pd.Index(pairs, tupleize_cols=False)
    joined.series = {
        key: pd.concat([_filled(net, own, key, names) for own in cases.values()]).set_axis(
            joined.labels
        )
        for key, names in _varied(cases).items()
    }
    hours = [
        hours_of(of_period(weightings, year, periods), own.labels) for year, own in cases.items()
    ]
    return PandapowerDispatch(units, joined, Hours.of(hours, discount, chronological))


def _varied(cases: dict[int, Snapshots]) -> dict[tuple[str, str], pd.Index]:
    varied: dict[tuple[str, str], pd.Index] = {}
    for key, frame in (item for own in cases.values() for item in own.series.items()):
        varied[key] = varied.get(key, frame.columns).union(frame.columns, sort=False)
    return varied


def _filled(net: Any, cases: Snapshots, key: tuple[str, str], names: pd.Index) -> pd.DataFrame:
    """Where a period is silent, an element keeps the value in its table."""
    element, column = key
    static = net[element].reindex(names, columns=[column]).T
    static = static.iloc[np.zeros(len(cases.labels), int)].set_axis(cases.labels)
    given = cases.series.get(key, static)
    return pd.concat([given, static.drop(columns=given.columns)], axis=1)[names]


def _lacking_profiles(
    net: Any, cases: dict[int, Snapshots], varied: dict[tuple[str, str], pd.Index]
) -> Iterator[str]:
    """A profile caps a controllable unit, so its table cannot stand in for one."""
    for element in ("sgen", "load"):
        key, moving = (element, "p_mw"), net[element].index[controllable(net, element)]
        for year, own in cases.items():
            lacking = moving.intersection(varied.get(key, [])).difference(
                own.series[key].columns if key in own.series else []
            )
            if len(lacking):
                yield f"{element} {listed(lacking)} has a profile of p_mw, but not in {year}"


def of_period(weightings: Any, year: int, periods: dict[int, Any]) -> Any:
    """The weightings may be given by year, or be the same in each."""
    if isinstance(weightings, Mapping) and weightings.keys() == periods.keys():
        return weightings[year]
    if isinstance(weightings, Mapping | pd.Series):
        weightings = pd.Series(weightings)
        if weightings.index.nlevels == 2:
            return weightings[weightings.index.get_level_values(0) == year].droplevel(0)
    return weightings
