"""The `n.pf()` that confirms a plan."""

from pypsa_upgrade.toolboxes.confirmation import OwnPowerFlow


class Pf(OwnPowerFlow):
    pass
