"""A toolbox's own power flow, in which a plan is confirmed."""

from typing import Any

import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.problem.dispatch import Series


class OwnPowerFlow:
    def __init__(self, network: Any) -> None:
        self.network = network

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
        """Of one snapshot, with these tables in place of the network's; None if not run."""
        return None
