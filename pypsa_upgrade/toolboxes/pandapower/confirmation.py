"""The one `runpp` that confirms a plan."""

import copy
import logging
from contextlib import suppress
from typing import Any

import pandapower
import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.toolboxes.pandapower.conversion import physical_options
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot

logger = logging.getLogger(__name__)

TOLERANCES_MVA = (1e-9, 1e-7, 1e-5)  # across very short lines, rounding exceeds the finer ones
STEPS = 50  # with voltage-dependent loads, runpp converges only linearly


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
    net.user_pf_options = physical_options(net)
    for tolerance in TOLERANCES_MVA:
        with suppress(pandapower.LoadflowNotConverged):
            # Despite its name, runpp takes the tolerance per unit of sn_mva.
            pandapower.runpp(
                net, tolerance_mva=tolerance / net.sn_mva, max_iteration=STEPS, numba=False
            )
            return net.res_bus.vm_pu.loc[net.bus.index].to_numpy()
    logger.warning("runpp does not converge on the planned grid from its default start.")
    return None
