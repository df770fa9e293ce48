"""The switches and branches that may be closed after an outage."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)

COLUMN = "normally_open"
WORDS = dict.fromkeys(["true", "yes", "1", "1.0"], True)
WORDS |= dict.fromkeys(["false", "no", "0", "0.0", "", "nan", "none", "<na>"], False)


def with_ties(
    grids: list[Grid], toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope
) -> list[Grid]:
    if not scope.resupply or scope.outages is None:
        return grids
    if scope.free:
        raise UpgradeError(
            "resupply=True is planned with the set points as they are, not with dispatch='free'"
        )
    marked = _marked(toolbox, grids[0])
    given = candidates.get(COLUMN, pd.Series(None, candidates.index, object))
    said, flags = given.notna().to_numpy(), _flags("candidate", given)
    load, found = toolbox.load(scope.snapshots), []
    for grid in grids:
        variants = grid.variants
        ties = np.array([branch in marked for branch in grid.branches], bool)[variants.branch]
        options = variants.options[said[variants.candidate[variants.options]]]
        ties[options] = flags[variants.candidate[options]]
        ties &= ~variants.active
        closable = variants.admittance.any(axis=(1, 2))
        if len(useless := np.unique(variants.branch[ties & ~closable])):
            logger.warning(
                "%s cannot resupply: it has no impedance, or a bus of it is out of service.",
                listed(grid.branches[at] for at in useless),
            )
        variants = replace(variants, normally_open=ties & closable)
        found.append(replace(grid, variants=variants, load=load[grid.snapshots]))
    return found


def _marked(toolbox: Toolbox, grid: Grid) -> set[Element]:
    """Every switch, and the branches that say so."""
    marked = {branch for branch in grid.branches if branch.component == "switch"}
    for component in {branch.component for branch in grid.branches} - {"switch"}:
        if COLUMN in (table := toolbox.table(component)):
            names = table.index[_flags(component, table[COLUMN])]
            marked |= {Element(component, name) for name in names.tolist()}
    return marked


def _flags(owner: str, values: pd.Series) -> Bools:
    """A file may have left them numbers or text."""
    flags = [WORDS.get(str(value).strip().lower()) for value in values.tolist()]
    refuse(
        "Cannot plan this network",
        (
            f"{owner} {name}: {COLUMN} must be true or false, not {value!r}"
            for (name, value), flag in zip(values.items(), flags, strict=True)
            if flag is None
        ),
    )
    return np.array(flags, bool)
