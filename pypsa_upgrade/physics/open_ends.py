"""The lines at a bus that fails, where they stay charged from their other end."""

from typing import Any

import numpy as np

from pypsa_upgrade.physics.devices import Devices
from pypsa_upgrade.physics.grid import Element, Grid


def charging(grid: Grid, outage: Element, line: str) -> dict[str, Any]:
    """The fields of the grid that change. Each such line is a shunt, which an option may alter."""
    dead = np.isin(grid.ends, grid.node_of[grid.buses_in(outage)])
    is_line = np.array([branch.component == line for branch in grid.branches], bool)
    hanging = is_line & (dead.sum(axis=1) == 1)
    lines = [member for member in outage.members if member.component == line]
    variants = (grid.without(Element.of_members(lines)) if lines else grid).variants
    at = np.flatnonzero(hanging[variants.branch] & variants.active)
    far, y = 1 * dead[variants.branch[at], 1], variants.admittance
    near, drawn = 1 - far, np.zeros(len(y), complex)
    drawn[at] = np.conj(y[at, near, near] - y[at, 0, 1] * y[at, 1, 0] / y[at, far, far])
    node, count = grid.ends[np.arange(len(dead)), 1 * dead[:, 0]], len(grid.branches)
    today = np.zeros(grid.n_nodes, complex)
    np.add.at(today, node, drawn[:count])
    fields: dict[str, Any] = {"shunt": grid.shunt + today}
    if len(options := variants.options[hanging[variants.branch[variants.options]]]):
        branch = variants.branch[options]
        added = np.tile(drawn[options] - drawn[branch], (len(grid.snapshots), 1))
        devices = Devices(variants.candidate[options], node[branch], 0 * added, 0 * added, added)
        fields["devices"] = devices.beside(grid.devices)
    return fields
