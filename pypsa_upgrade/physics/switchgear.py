"""How switches appear in a Grid.

A switch that is open today, has an option or an impedance, or couples a bus that fails, is a branch
of its own, labelled `Element("switch", name)`. Its variants are `active` where it is closed. All of
them carry the admittance of the closed switch, so to close one, whatever the plan, make its
variants active. Any other switch is closed for good, and does not appear.

A switch at the end of a line or transformer, its host, joins the bus to an internal node, on which
the host then ends. So an open line stays charged. Such a switch is given a small part of its
host's series impedance, the lead, and the two in series are exactly the host.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints

NOWHERE = -1
UPPER_GRID = -1  # in place of a bus: what lies behind every slack


@dataclass(frozen=True, eq=False)
class Links:
    """The grid from bus to bus, on which loops are counted. Switches fuse nothing here."""

    buses: Ints  # [link, end]
    needs: sparse.csr_array  # [link, branch]: a link is closed if all of these are

    def closed(self, branches: Bools) -> Bools:
        return self.needs @ (1.0 * ~branches) == 0


@dataclass(frozen=True, eq=False)
class Switchgear:
    seat: Ints  # per branch: 2 * host + end for a switch at a branch's end, else NOWHERE
    lead: Complexes  # [branch, end]: the impedance that its switches there have taken over
    direct_ends: Ints  # [branch, end]: the nodes that it would join without those switches
    stiff: Bools  # per branch: a switch whose impedance stands in for none at all
    links: Links

    def scaled(self, admittance: Complexes, branch: Ints, factor: Floats) -> Complexes:
        """These variants with the admittance of the whole host times a factor."""
        lead = self.lead[branch]
        return in_series(in_series(admittance, lead) * factor[:, None, None], -lead)


def in_series(admittance: Complexes, impedance: Complexes) -> Complexes:
    """Two-ports [..., 2, 2] with an impedance [..., end] added before each end."""
    return np.linalg.solve(np.eye(2) + admittance * impedance[..., None, :], admittance)
