"""The lengths of new routes. No toolbox says what its coordinates measure."""

import logging
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pypsa.geo import haversine_pts

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)

KM = {"degrees": np.nan, "m": 1e-3, "km": 1.0}  # in one unit
PLAUSIBLE = 0.9, 10.0  # a line's length per straight distance between its ends
AGREEING = 0.75  # the share of lines that must be so
LEAST_DETOUR = 1.3  # a long route winds more than the short lines that it is compared with


class Map:
    """The coordinates, in the unit in which they agree with the lengths of these lines."""

    def __init__(self, toolbox: Toolbox, lines: pd.Index, detour: float | None) -> None:
        self.places, table = toolbox.coordinates(), toolbox.table(toolbox.line).loc[lines]
        starts, ends = (
            self.places.reindex(table[c]).to_numpy() for c in toolbox.ends(toolbox.line)
        )
        lengths = table[toolbox.length_column].to_numpy(float)
        self.unit, self.detour = "km", np.nan
        for unit in KM:
            straight = _km(starts, ends, unit)
            ratios = pd.Series(lengths[straight > 0] / straight[straight > 0])
            if ratios.between(*PLAUSIBLE).mean() >= AGREEING:
                self.unit, self.detour = unit, detour or max(LEAST_DETOUR, ratios.median())
                return
        if len(self.places.dropna().drop_duplicates()) > 1:
            logger.warning(
                "The coordinates do not match the lines' lengths in degrees, m or km, so each new "
                "line is as long as the present route."
            )

    def route_km(self, start: Hashable, end: Hashable) -> float:
        """The length of a new line; infinite if the map does not tell."""
        return self.nearest(start, pd.Index([end]))[0]

    def nearest(self, start: Hashable, ends: pd.Index) -> tuple[float, Hashable]:
        """The shortest of the new lines to these buses, and its end."""
        starts, places = (
            self.places.reindex(own).to_numpy() for own in ([start] * len(ends), ends)
        )
        km = self.detour * _km(starts, places, self.unit)
        km = np.where(km > 0, km, np.inf)
        return float(km.min()), ends.tolist()[km.argmin()]


def _km(starts: Floats, ends: Floats, unit: str) -> Floats:
    if unit != "degrees":
        return KM[unit] * np.linalg.norm(starts - ends, axis=1)
    on_earth = (np.abs([starts, ends]) <= [360, 90]).all(axis=(0, 2))
    return np.where(on_earth, haversine_pts(starts, ends), np.nan)
