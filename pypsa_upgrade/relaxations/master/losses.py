"""One row for the losses of all snapshots that the master has no model of."""

import numpy as np

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes
from pypsa_upgrade.relaxations.master.relaxation import Part, Relaxation
from pypsa_upgrade.solvers.terms import Terms

BATCH_VALUES = 200_000  # layouts times snapshots, whose boxes are swept together


def define_floors(master: Relaxation) -> None:
    """Each layout loses at least the least over its box. Taps need boxes for each snapshot."""
    problem = master.problem
    for situation, rows in problem.losses.cases(problem.study).items() if problem.losses else ():
        part = master.parts.get(situation)
        if part and not (part.corridors.tappings or master.impossible):
            _define_floor(master, part, np.setdiff1d(rows, part.rows).astype(int))


def _define_floor(master: Relaxation, part: Part, rows: Ints) -> None:
    losses, size = master.problem.losses, max(BATCH_VALUES // max(len(part.columns), 1), 1)
    assert losses
    snapshots, floor = part.nodes.grid.snapshots, np.zeros(len(part.columns))
    for start in range(0, len(rows), size):
        master.clock.require_time()
        alive, batch = part.program.allows(part.columns), rows[start : start + size]
        boxes = Boxes(part.nodes, part.corridors, batch, alive, {})
        master.impossible |= not boxes.possible
        if master.impossible:
            return
        part.program.forbid(part.columns[~boxes.alive])
        floor += boxes.least_losses() @ losses.price[snapshots[batch]]
    if len(rows):
        price = losses.price[snapshots[rows]]
        paid = Terms.of(losses.columns[snapshots[rows]][None], price * losses.unit)
        excess = Terms.of(part.columns[None], floor) - paid
        master.program.add_scaled("Upgrade-losses", excess, upper=0)
