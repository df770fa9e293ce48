"""The one `runpp` that confirms a plan."""

import copy
import logging
from contextlib import suppress
from typing import Any

import pandapower
import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.toolboxes.confirmation import OwnPowerFlow
from pypsa_upgrade.toolboxes.pandapower.control import is_run
from pypsa_upgrade.toolboxes.pandapower.control.running import detached
from pypsa_upgrade.toolboxes.pandapower.outages import struck
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot

logger = logging.getLogger(__name__)

TOLERANCES_MVA = (1e-9, 1e-7, 1e-5)  # across very short lines, rounding exceeds the finer ones
STEPS = 50  # with voltage-dependent loads, runpp converges only linearly


class Runpp(OwnPowerFlow):
    def voltages(
        self,
        tables: dict[str, pd.DataFrame],
        snapshots: Any,
        dispatch: Series,
        position: int,
        run_control: bool,
        outage: Element | None,
        tie: Element | None,
    ) -> Floats | None:
        """Of one snapshot, with these tables in place of the network's."""
        run_control = is_run(self.network, run_control)
        net = copy.copy(self.network)
        net.update(tables)
        net = at_snapshot(net, Snapshots(net, snapshots).series, position)
        net = struck(at_snapshot(net, dispatch, position), outage, tie)
        for tolerance in TOLERANCES_MVA:
            with suppress(pandapower.LoadflowNotConverged):
                # Despite its name, runpp takes the tolerance per unit of sn_mva.
                options = {"tolerance_mva": tolerance / net.sn_mva, "max_iteration": STEPS}
                pandapower.runpp(
                    solved := detached(net), run_control=run_control, numba=False, **options
                )
                return solved.res_bus.vm_pu.loc[net.bus.index].to_numpy()
        logger.warning("runpp does not converge on the planned grid from its default start.")
        return None
