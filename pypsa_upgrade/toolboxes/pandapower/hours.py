"""The time that the snapshots stand for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.errors import UpgradeError, refuse


class Hours(NamedTuple):
    """Each array is by snapshot."""

    length: Floats
    discount: Floats
    period: Ints  # counted from 0
    chronological: bool

    @staticmethod
    def of(lengths: list[Floats], discount: Any, chronological: bool) -> "Hours":
        """From each period's."""
        period = np.repeat(np.arange(len(lengths)), list(map(len, lengths)))
        return Hours(np.concatenate(lengths), np.asarray(discount)[period], period, chronological)

    @property
    def previous(self) -> Ints:
        """The snapshot before each; before the first of a period, its last."""
        own = (np.flatnonzero(self.period == number) for number in np.unique(self.period))
        return np.concatenate([np.roll(rows, 1) for rows in own])


def hours_of(weightings: Any, labels: pd.Index) -> Floats:
    if weightings is None:
        return np.ones(len(labels))
    if isinstance(weightings, dict | pd.Series):
        weightings = pd.Series(weightings).reindex(labels)
    try:
        hours = np.asarray(weightings, float)
    except (TypeError, ValueError):
        hours = np.array(np.nan)
    needed = "snapshot_weightings needs hours of zero or more for every snapshot"
    if hours.shape not in ((), (1,), (len(labels),)):
        raise UpgradeError(f"{needed}: there are {len(labels)}, and {hours.size} are given")
    hours = np.broadcast_to(hours, len(labels)).copy()
    bad = np.flatnonzero(~((hours >= 0) & (hours < np.inf)))
    refuse(needed, (f"snapshot {labels[at]} has {hours[at]:g}" for at in bad))
    return hours
