"""Readers and writers: the only code that knows PyPSA or pandapower."""

from typing import Any

from pypsa import Network

from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.pypsa import PyPSA


def toolbox_for(network: Any) -> Toolbox:
    if isinstance(network, Network):
        return PyPSA(network).current()
    from pypsa_upgrade.toolboxes.pandapower import Pandapower  # late, as it is optional

    return Pandapower(network)
