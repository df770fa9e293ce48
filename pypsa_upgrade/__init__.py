"""The cheapest line and transformer upgrades under full AC physics.

Importing the package adds `.upgrade` to `pypsa.Network` and to `pandapowerNet`.
"""

from importlib.util import find_spec

import pypsa

from pypsa_upgrade.accessor import UpgradeAccessor
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.fleet import plan_many
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.toolboxes.pypsa import allow_clustering

__all__ = ["Plan", "UpgradeError", "plan_many"]

# Neither toolbox has a plugin registry; a class property works on both.
pypsa.Network.upgrade = property(UpgradeAccessor)
allow_clustering()
if find_spec("pandapower") is not None:
    import pandapower

    pandapower.pandapowerNet.upgrade = property(UpgradeAccessor)
