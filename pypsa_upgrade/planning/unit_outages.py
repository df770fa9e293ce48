"""Outages of units and buses, as the difference that each makes to the grid that is read."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.physics.grid import NO_SLACK, Element, Grid
from pypsa_upgrade.physics.open_ends import charging
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.flow_options import suited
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
    "slack_units",
]


def with_unit_outages(
    grids: list[Grid],
    outages: list[Element],
    toolbox: Toolbox,
    candidates: pd.DataFrame,
    scope: Scope,
) -> list[Grid]:
    buses, offered = (
        set(grids[0].buses),
        set(map(Element, candidates.component, candidates["name"])),
    )
    members = dict.fromkeys(member for outage in outages for member in outage.members)
    units = [member for member in members if member.component in toolbox.units]
    unknown = (u for u in units if u not in offered and not toolbox.has(u))
    refuse("Bad outages", (f"the network has no {unit}" for unit in unknown))
    changes: list[dict[Element, Any]] = [{} for _ in grids]
    for outage in outages:
        lost = [member for member in outage.members if member in units]
        failing = [m for m in outage.members if m.component == toolbox.bus]
        if not (lost or failing) or not buses.issuperset(failing):
            continue
        lost += [unit for bus in failing for unit in _lost_with(bus, toolbox, grids)]
        try:
            struck = _read_without(lost, toolbox, candidates, scope) if lost else grids
            for own, grid, other in zip(changes, grids, struck, strict=True):
                own[outage] = _changes(grid, other, outage, toolbox, scope)
        except UpgradeError as error:
            cause = str(error).removeprefix("Cannot plan this network: ")
            raise UpgradeError(f"Bad outages: without {outage}, {cause}") from error
    return [
        replace(grid, without_unit=own or None) for grid, own in zip(grids, changes, strict=True)
    ]


def _lost_with(bus: Element, toolbox: Toolbox, grids: list[Grid]) -> list[Element]:
    """Those of its units whose loss is felt at other buses: links, and all at a slack."""
    at = grids[0].buses.index(bus)
    is_slack = any(grid.slack_rank[grid.node_of[at]] != NO_SLACK for grid in grids)
    return [
        Element(component, name)
        for component in (toolbox.units if is_slack else [toolbox.link])
        for table in [toolbox.table(component)]
        for name in table.index[table.filter(regex=r"^(\w+_)?bus\d*$").eq(bus.name).any(axis=1)]
    ]


def _read_without(
    units: list[Element], toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope
) -> list[Grid]:
    """The units' own options set nothing, so that none brings one back."""
    view, snapshots = toolbox.without_units(list(filter(toolbox.has, units)), scope.snapshots)
    sites = map(Element, candidates.component, candidates["name"])
    own = np.array([site in units for site in sites], bool)
    options = candidates[KEYS].join(candidates.drop(columns=KEYS)[~own])
    with silence():
        grids, _ = view.read(options, snapshots, scope.flow_limit == "apparent", scope.free)
        grids = with_ties([suited(grid, scope) for grid in grids], toolbox, candidates, scope)
        return view.controlled(grids, options, snapshots, scope.run_control, scope.free)


def _changes(
    grid: Grid, struck: Grid, outage: Element, toolbox: Toolbox, scope: Scope
) -> dict[str, Any]:
    rank = np.where(grid.slack_rank == NO_SLACK, NO_SLACK, struck.slack_rank)
    # Any of the slacks that share may give the angle, and so may a unit that is told what to give.
    if grid.slack_share is not None or scope.corrective:
        rank = struck.slack_rank
    dead = grid.node_of[grid.buses_in(outage)]
    if (np.delete(rank, dead) == NO_SLACK).all():
        raise UpgradeError("no slack is left, and an outage makes no new one")
    changed = [a for a in ARRAYS if not np.array_equal(getattr(grid, a), getattr(struck, a))]
    fields = {field: getattr(struck, field) for field in changed + PARTS} | {"slack_rank": rank}
    if toolbox.lines_stay_charged and len(dead):
        fields |= charging(struck, outage, toolbox.line)
    return fields
