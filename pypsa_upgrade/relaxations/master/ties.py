"""The ways in which some plan may meet an outage under resupply, and what each asks of it."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.physics.resupply import NO_TIE
from pypsa_upgrade.physics.study import Situation, Study
from pypsa_upgrade.relaxations.branch_flow.choices import Choices


def possible_ties(study: Study, situation: Situation) -> list[Element]:
    """Every tie that helps under some plan is among these, and so is NO_TIE if that may do."""
    together, ties = study.together(situation), [NO_TIE]
    for own in together:
        intact, grid = study.grids[own.grid], study.grid(own._replace(tie=NO_TIE))
        may_close, may_open = grid.may_close_and_open(_every(grid))
        certain = may_close & ~may_open
        island, doubtful = grid.islands(certain)[0], ~grid.supplied(certain)
        if (doubtful[grid.node_of] & _within_reach(intact) & grid.is_toolbox_bus).any():
            joins = doubtful[grid.ends].any(axis=1) & (np.ptp(island[grid.ends], axis=1) > 0)
            branches = grid.variants.branch[grid.variants.tie]
            ties += [grid.branches[at] for at in branches[joins[branches]]]
    return [
        tie
        for tie in dict.fromkeys(ties)
        if all(_may_hold(study.grid(own._replace(tie=tie))) for own in together)
    ]


def usable_variants(study: Study, situation: Situation) -> Bools:
    """Where the supply hangs on the struck branch or on the tie, only those that close it."""
    grid = study.grid(situation)
    usable = _every(grid)
    for element in (study.outages[situation.outage], situation.tie):
        if element and not _may_hold(grid, ~(own := grid.variants_of(element))):
            usable &= grid.variants.active | ~own
    return usable


def barred_columns(study: Study, situation: Situation, choices: Choices) -> Ints:
    """No tie is closed while the struck branch keeps a circuit, as nothing is cut off then."""
    if situation.tie == NO_TIE:
        return np.zeros(0, int)
    kept = []
    for own in study.together(situation):
        grid = study.grid(own._replace(tie=NO_TIE))
        survives = grid.variants_of(study.outages[own.outage]) & grid.variants.active
        kept.append(set(choices.of_variants(grid)[survives].tolist()))
    return np.array(sorted(set.intersection(*kept)), int)


def _every(grid: Grid) -> Bools:
    return np.ones(len(grid.variants.branch), bool)


def _within_reach(grid: Grid, usable: Bools | bool = True) -> Bools:
    """The buses that these variants can supply."""
    return grid.supplied(grid.may_close_and_open(_every(grid) & usable)[0])[grid.node_of]


def _may_hold(grid: Grid, usable: Bools | bool = True) -> bool:
    return bool(_within_reach(grid, usable)[grid.needs_supply].all())
