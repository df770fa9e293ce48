"""Outages of generators, as the difference that each makes to the grid that is read."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.physics.grid import NO_SLACK, Element, Grid
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.outages import listed_outages
from pypsa_upgrade.planning.ties import with_ties
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.devices import silence
from pypsa_upgrade.toolboxes.editing import KEYS

# The fields of a grid that a unit bears on. Voltage bands stay those of the intact grid.
ARRAYS = ["power", "current", "shunt", "v_set", "holds_voltage", "slack_share", "named_slack"]
PARTS = [
    "devices",
    "set_points",
    "controls",
    "reactive_limits",
    "reactive_range",
    "power_without_units",
]


def with_unit_outages(
    grids: list[Grid], toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope
) -> list[Grid]:
    units = [
        unit
        for unit in listed_outages(toolbox, scope.outages)
        if unit.component in toolbox.units and unit.name in toolbox.table(unit.component).index
    ]
    if not units:
        return grids
    if scope.free:
        raise UpgradeError(
            f"The outage of {units[0]} is planned with the set points as they are, not with "
            "dispatch='free'"
        )
    changes: list[dict[Element, Any]] = [{} for _ in grids]
    for unit in units:
        try:
            struck = _read_without(unit, toolbox, candidates, scope)
            for own, grid, other in zip(changes, grids, struck, strict=True):
                own[unit] = _changes(grid, other)
        except UpgradeError as error:
            cause = str(error).removeprefix("Cannot plan this network: ")
            raise UpgradeError(f"Bad outages: without {unit}, {cause}") from error
    return [replace(grid, without_unit=own) for grid, own in zip(grids, changes, strict=True)]


def _read_without(
    unit: Element, toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope
) -> list[Grid]:
    """The unit's own options set nothing, so that none brings it back."""
    view, snapshots = toolbox.without_unit(unit, scope.snapshots)
    own = (candidates.component == unit.component) & (candidates["name"] == unit.name)
    options = candidates[KEYS].join(candidates.drop(columns=KEYS)[~own])
    with silence():
        grids, _ = view.read(options, snapshots, scope.flow_limit == "apparent", False)
        grids = with_ties(grids, toolbox, candidates, scope)
        return view.controlled(grids, options, snapshots, scope.run_control)


def _changes(grid: Grid, struck: Grid) -> dict[str, Any]:
    rank = np.where(grid.slack_rank == NO_SLACK, NO_SLACK, struck.slack_rank)
    if grid.slack_share is not None:  # any of the slacks that share may give the angle
        rank = struck.slack_rank
    if (rank == NO_SLACK).all():
        raise UpgradeError("no slack is left, and an outage makes no new one")
    changed = [a for a in ARRAYS if not np.array_equal(getattr(grid, a), getattr(struck, a))]
    return {field: getattr(struck, field) for field in changed + PARTS} | {"slack_rank": rank}
