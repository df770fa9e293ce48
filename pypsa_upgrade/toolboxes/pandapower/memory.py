"""What a `DERController` remembers of a time series: a power for each of its units.

In every later `runpp` it drives them to that power, whatever their table says. It is that of
the last step or, where the controller read a profile itself, what it then curtailed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import DERController

from pypsa_upgrade.problem.dispatch import Series


def reminded(net: Any, series: Series) -> pd.DataFrame:
    """The controllers, in whose memory the powers that these series have set replace the old."""
    table = net.controller
    for label, own, given in _remembering(net, series):
        if given.any():
            table = table.copy() if table is net.controller else table
            clone = table.at[label, "object"] = object.__new__(type(own))
            power = _stored(net, own).where(given, _remembered(own))
            vars(clone).update(vars(own), p_series_mw=power)
    return table


def overriding(net: Any, series: Series) -> dict[Any, pd.Index]:
    """By controller, the units that it takes from the table's power to the one it remembers."""
    found = {}
    for label, own, given in _remembering(net, series):
        stored = _stored(net, own)
        aim = stored + (_remembered(own).clip(lower=0) - stored) / own.damping_coef
        if (moved := ~(given | np.isclose(aim, stored, atol=own.max_p_error))).any():
            found[label] = stored.index[moved]
    return found


def _remembering(net: Any, series: Series) -> Iterator[tuple[Any, Any, np.ndarray]]:
    """Each with a mask of its units whose power the series set."""
    for label, own in net.controller.object.items():
        if isinstance(own, DERController) and hasattr(own, "p_series_mw"):
            yield (
                label,
                own,
                np.isin(own.element_index, list(series.get((own.element, "p_mw"), []))),
            )


def _stored(net: Any, own: Any) -> pd.Series:
    return net[own.element].p_mw.reindex(own.element_index).astype(float)


def _remembered(own: Any) -> pd.Series:
    return pd.Series(own.p_series_mw, own.element_index, float)
