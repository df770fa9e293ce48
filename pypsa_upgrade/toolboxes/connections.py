"""A new unit at a bus, where only the toolbox can tell what it does."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import appended


def may_scale_units(toolbox: Toolbox) -> bool:
    """pandapower scales a bus's static generators with its voltage-dependent loads."""
    if toolbox.name != "pandapower":
        return False
    return bool(toolbox.table("load").filter(regex="^const_").fillna(0).to_numpy().any())


def with_units(toolbox: Toolbox, buses: list[Hashable], mw: float) -> Toolbox:
    """A view of a pandapower network with one more static generator at each of these buses."""
    table = toolbox.table("sgen")
    labels = np.arange(len(buses)) + max(table.index, default=-1) + 1
    values = {"bus": buses, "p_mw": mw, "q_mvar": 0.0, "scaling": 1.0, "in_service": True}
    return toolbox.view({"sgen": appended(table, pd.DataFrame(values, labels))})
