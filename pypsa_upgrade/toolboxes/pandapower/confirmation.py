"""The one `runpp` that confirms a plan."""

import copy
import logging
from typing import Any

import pandapower
import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.toolboxes.base import Series
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot

logger = logging.getLogger(__name__)


def voltages(
    net: Any, tables: dict[str, pd.DataFrame], snapshots: Any, dispatch: Series, position: int
) -> Floats | None:
    """Of one snapshot, with these tables in place of the network's."""
    net = copy.copy(net)
    for key, table in net.items():
        if isinstance(table, pd.DataFrame):
            net[key] = table.copy()
    net.update(tables)
    net = at_snapshot(net, Snapshots(net, snapshots).series, position)
    net = at_snapshot(net, dispatch, position)
    try:
        pandapower.runpp(net, numba=False)
    except pandapower.LoadflowNotConverged:
        logger.warning("runpp does not converge on the planned grid from its default start.")
        return None
    return net.res_bus.vm_pu.loc[net.bus.index].to_numpy()
