"""Which ties restore the supply after an outage. It takes no power flow to tell."""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.physics.grid import Element, Grid

NO_TIE = Element("", "")


class Wiring(NamedTuple):
    """A plan's branches in one grid, around one outage."""

    before: Bools  # closed
    after: Bools
    ties: Bools  # open, but can be closed

    @staticmethod
    def of(grid: Grid, hit: Ints, built: Bools) -> "Wiring":
        """As `Grid.without` has them when these branches are hit, at a fraction of its cost."""
        chosen, variants = grid.chosen(built), grid.variants
        before, ties = variants.active[chosen], variants.tie[chosen]
        after = before.copy()
        after[hit] &= variants.circuits[chosen[hit]] > 1
        ties[hit] = False
        return Wiring(before, after, ties)

    @staticmethod
    def between(intact: Grid, struck: Grid, built: Bools) -> "Wiring":
        chosen, after = intact.chosen(built), struck.variants
        return Wiring(intact.variants.active[chosen], after.active[chosen], after.tie[chosen])


class Restoration(NamedTuple):
    lost: list[Bools]  # for each grid, the buses that the outage cuts off
    ties: list[Element]  # each supplies them all; NO_TIE alone if there are none to supply

    @staticmethod
    def of(intact: list[Grid], struck: list[Grid], wirings: list[Wiring]) -> "Restoration":
        """Of the struck grids, only the slacks and the buses that fail are read."""
        lost, near = [], []
        for before, after, wiring in zip(intact, struck, wirings, strict=True):
            dead = ~after.supplied(wiring.after)
            had = before.supplied(wiring.before)[before.node_of] & before.is_toolbox_bus
            had[after.buses_in(after.outage) if after.outage else []] = False
            lost.append(had & dead[after.node_of])
            at_the_edge = wiring.ties & dead[after.ends].any(axis=1)
            near += [after.branches[at] for at in np.flatnonzero(at_the_edge)]
        if not np.concatenate(lost).any():
            return Restoration(lost, [NO_TIE])

        def helps(tie: Element) -> bool:
            return all(
                grid.supplied(wiring.after | (wiring.ties & grid.is_branch(tie)))[
                    grid.node_of[buses]
                ].all()
                for grid, wiring, buses in zip(struck, wirings, lost, strict=True)
            )

        return Restoration(lost, list(filter(helps, dict.fromkeys(near))))
