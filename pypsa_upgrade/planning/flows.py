"""The power at the ends of each branch, for a toolbox that keeps it with a dispatch."""

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.toolboxes.base import Toolbox


def end_flows(toolbox: Toolbox, study: Study, built: Bools, snapshots: pd.Index) -> Series:
    """By component and `p0`, `q0`, `p1` or `q1`: what each draws from its buses."""
    if not toolbox.keeps_flows:
        return {}
    branches = study.grids[0].branches
    power = np.zeros((len(snapshots), len(branches), 2), complex)
    for _, circuit, rows, voltage in study.flows(built, study.cases(outages=False)):
        ends, (retapped, own) = voltage[:, circuit.grid.ends], circuit.retapped(rows)
        admittance = np.repeat(circuit.admittance[None], len(rows), axis=0)
        admittance[:, retapped] = own
        power[circuit.grid.snapshots[rows]] = ends * (admittance @ ends[..., None])[..., 0].conj()
    found: Series = {}
    for component in dict.fromkeys(branch.component for branch in branches):
        at = [b for b, branch in enumerate(branches) if branch.component == component]
        for end in (0, 1):
            for name, part in (("p", power.real), ("q", power.imag)):
                names = [branches[b].name for b in at]
                found[component, f"{name}{end}"] = pd.DataFrame(part[:, at, end], snapshots, names)
    return found
