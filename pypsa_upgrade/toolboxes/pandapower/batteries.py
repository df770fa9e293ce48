"""The energy of pandapower's storage, which `runpp` knows nothing of."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.toolboxes.batteries import warn_of_overdrawn
from pypsa_upgrade.toolboxes.pandapower import options
from pypsa_upgrade.toolboxes.pandapower.schedules import Schedules
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots
from pypsa_upgrade.toolboxes.pandapower.topology import controllable

logger = logging.getLogger(__name__)


def energy_limits(table: pd.DataFrame) -> tuple[Floats, Floats]:
    """Of batteries that a chronological dispatch moves."""
    low, high = _numbers(table, "min_e_mwh", 0), _numbers(table, "max_e_mwh")
    bad = table.index[~((low <= high) & np.isfinite(high - low))]
    cause = "chronological=True needs a max_e_mwh that is not below min_e_mwh"
    refuse("Bad limits", (f"storage {name}: {cause}" for name in bad))
    if len(names := table.index[~np.isnan(_numbers(table, "soc_percent"))]):
        logger.warning(
            "The soc_percent of storage %s is not used: it ends with the charge that it starts "
            "with, and the dispatch chooses that.",
            listed(names),
        )
    return low, high


def warn_of_set_points(
    net: Any, candidates: pd.DataFrame, schedules: Schedules, free: bool
) -> None:
    """Today's, and those with each option or offered profile."""
    if net.storage.empty:
        return
    names, parts = [], []
    for own, table, cases, shown in _states(net, candidates, schedules):
        shown = shown & ~(free & controllable({"storage": table}, "storage"))
        hours, timing = _hours(cases.labels)
        names += np.array(own)[shown].tolist()
        parts.append(_energies(table, cases, hours)[:, shown])
    energies = np.hstack(parts)
    warn_of_overdrawn(names, energies[2:], energies[0], energies[1], timing)


def _states(
    net: Any, candidates: pd.DataFrame, schedules: Schedules
) -> Iterator[tuple[list[str], pd.DataFrame, Snapshots, Bools]]:
    table, cases = net.storage, schedules.cases()
    yield [f"storage {name}" for name in table.index], table, cases, np.ones(len(table), bool)
    if len(own := candidates[candidates.component == "storage"]):
        rows = options.rebuilt(net, "storage", own).set_axis(own["name"].tolist())
        names = [f"storage {name} with {label!r}" for label, name in own["name"].items()]
        yield names, rows, cases, np.ones(len(rows), bool)
    for controller in schedules.flips:
        names = [f"storage {name} with controller {controller} switched" for name in table.index]
        shown = [controller in schedules.setting(Element("storage", n)) for n in table.index]
        yield names, table, schedules.cases(controller), np.array(shown)


def _energies(table: pd.DataFrame, cases: Snapshots, hours: Floats) -> Floats:
    """A column a row of the table: its room, its start, and what it gains in each snapshot."""
    gained = hours[:, None] * np.ones(len(table))
    for column in ("p_mw", "scaling", "in_service"):
        varying = cases.series.get(("storage", column), pd.DataFrame(index=cases.labels))
        given = varying.reindex(columns=table.index).to_numpy(float, na_value=np.nan)
        gained = gained * np.where(np.isnan(given), _numbers(table, column), given)
    low, high = _numbers(table, "min_e_mwh", 0), _numbers(table, "max_e_mwh")
    start = np.clip(_numbers(table, "soc_percent") / 100 * high, low, high)
    return np.vstack([high - low, start - low, gained])


def _hours(labels: pd.Index) -> tuple[Floats, str]:
    if isinstance(labels, pd.DatetimeIndex) and len(labels) > 1:
        step = np.diff(labels.sort_values()).min() / pd.Timedelta(hours=1)
        return np.full(len(labels), step), f"for {step:g} h each"
    return np.ones(len(labels)), "for an hour each"


def _numbers(table: pd.DataFrame, column: str, blank: float = np.nan) -> Floats:
    cells = table.reindex(columns=[column])[column].astype(object)
    return pd.to_numeric(cells, errors="coerce").astype(float).fillna(blank).to_numpy()
