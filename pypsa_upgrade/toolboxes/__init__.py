"""Readers and writers: the only code that knows PyPSA or pandapower."""

from typing import Any

from pypsa import Network

from pypsa_upgrade.toolboxes.base import Toolbox


def toolbox_for(network: Any) -> Toolbox:
    # Imported late: pandapower is optional.
    if isinstance(network, Network):
        from pypsa_upgrade.toolboxes.pypsa import PyPSA

        return PyPSA(network)
    from pypsa_upgrade.toolboxes.pandapower import Pandapower

    return Pandapower(network)
