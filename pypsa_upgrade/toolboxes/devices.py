"""Options of the elements at a bus, as the difference that each makes to the grid that is read.

Options at different nodes do not meet, so one reading serves an option at every node.
"""

import logging
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.devices import Devices, SetPoints
from pypsa_upgrade.physics.grid import NO_SLACK, Element, Grid
from pypsa_upgrade.physics.limits import reactive_set_point
from pypsa_upgrade.toolboxes.base import NEW_SLACK, Toolbox
from pypsa_upgrade.toolboxes.editing import KEYS, alike
from pypsa_upgrade.toolboxes.log_filter import filtered

logger = logging.getLogger(__name__)

SUBJECT = "Cannot plan these candidates"
DEMAND = ("power", "current", "shunt")
# The fields of a grid that are the same in every plan.
FIXED = {
    "slack_rank": NEW_SLACK,
    "v_min": "it changes a voltage band",
    "v_max": "it changes a voltage band",
    "reactive_limits": "it changes the reactive limits that enforce_q_lims applies",
    "slack_share": "it changes the shares of the distributed slack",
}


class Effect(NamedTuple):
    """Of one option on its node in one grid."""

    demand: list[Complexes]  # what is added to each part, by snapshot
    voltage: tuple[bool, Floats] | None  # whether and where it is held, if that changes
    adds_load: bool
    reactive: Floats | None = None  # see `_reactive`


def with_devices(
    toolbox: Toolbox,
    grids: list[Grid],
    candidates: pd.DataFrame,
    dispatched: Bools,
    free: bool,
    read: Callable[[Toolbox, pd.DataFrame], list[Grid]],
) -> list[Grid]:
    """`read` gives the grids of a network and its candidates, without these options."""
    offered = candidates.component.isin(toolbox.devices).to_numpy() & ~dispatched
    offered &= (
        candidates.drop(columns=KEYS).notna().any(axis=1).to_numpy()
    )  # as while a unit is out
    if not offered.any():
        return grids
    options, position = candidates[offered], np.flatnonzero(offered)
    bus = _positions(toolbox, options, grids[0])
    nodes = [np.where(bus >= 0, grid.node_of[bus], -1) for grid in grids]
    _refuse(options, (f for node in nodes for f in toolbox.device_faults(options, node, free)))
    # Switches decide which buses are one node; options of branches would only take time.
    others = candidates[~candidates.component.isin([*toolbox.devices, *toolbox.branches])]
    with silence():
        effects = _effects(toolbox, options, bus, nodes, lambda view: read(view, others))
    _warn_of_no_effect(toolbox, options, effects)
    return [
        _with_effects(grid, options, position, bus, [own[at] for own in effects])
        for at, grid in enumerate(grids)
    ]


def _positions(toolbox: Toolbox, options: pd.DataFrame, grid: Grid) -> Ints:
    """Of each option's bus among the grid's; -1 for one that has no voltage."""
    position = {bus: at for at, bus in reversed(list(enumerate(grid.buses)))}
    buses = {c: toolbox.table(c).bus.to_dict() for c in options.component.unique()}
    sites = zip(options.component, options["name"], strict=True)
    return np.array([position.get(Element(toolbox.bus, buses[c][n]), -1) for c, n in sites])


def _effects(
    toolbox: Toolbox,
    options: pd.DataFrame,
    bus: Ints,
    nodes: list[Ints],
    read: Callable[[Toolbox], list[Grid]],
) -> list[list[Effect]]:
    """[option][grid]"""
    today, rounds, problems = read(toolbox), _rounds(nodes), []
    found: dict[int, list[Effect]] = {}
    while rounds:
        members = rounds.pop()
        try:
            after = read(toolbox.view(toolbox.upgraded_tables(options.iloc[members])))
            pairs = list(zip(today, after, strict=True))
            _compare_fixed_fields(pairs)
            found |= {at: [_effect(*pair, bus[at]) for pair in pairs] for at in members}
        except UpgradeError as error:
            if len(members) > 1:  # halve it until the row at fault stands alone
                rounds += [members[1::2], members[::2]]
            else:
                cause = str(error).removeprefix("Cannot plan this network: ")
                problems.append(f"row {options.index.tolist()[members[0]]!r}: {cause}")
    refuse(SUBJECT, sorted(problems))
    return [found[at] for at in range(len(options))]


def _rounds(nodes: list[Ints]) -> list[list[int]]:
    """Groups of options of which no two share a node in any grid."""
    rounds: list[tuple[list[int], set]] = []
    for at, own in enumerate(zip(*nodes, strict=True)):
        places = set(enumerate(own))
        room = next((group for group in rounds if places.isdisjoint(group[1])), None)
        if room is None:
            rounds.append(room := ([], set()))
        room[0].append(at)
        room[1].update(places)
    return [members for members, _ in rounds]


def _compare_fixed_fields(pairs: list[tuple[Grid, Grid]]) -> None:
    for field, cause in FIXED.items():
        for pair in pairs:
            old, new = (np.asarray(getattr(grid, field, None), float) for grid in pair)
            if not np.array_equal(old, new, equal_nan=True):
                raise UpgradeError(cause)


def _effect(today: Grid, after: Grid, bus: int) -> Effect:
    if bus < 0:
        return Effect([np.zeros(len(today.snapshots), complex)] * len(DEMAND), None, False)
    node = today.node_of[bus]
    demand = [getattr(after, part)[:, node] - getattr(today, part)[:, node] for part in DEMAND]
    old, new = (grid.v_set[:, node] for grid in (today, after))
    holds, slack = bool(after.holds_voltage[node]), today.slack_rank[node] != NO_SLACK
    if slack and not np.allclose(np.angle(old), np.angle(new)):
        raise UpgradeError("it turns the angle of a slack, which is the same in every plan")
    changed = holds != today.holds_voltage[node] or ((holds or slack) and (old != new).any())
    adds_load = bool(after.needs_supply[bus] and not today.needs_supply[bus])
    return Effect(
        demand, (holds, np.abs(new)) if changed else None, adds_load, _reactive(after, node)
    )


def _reactive(grid: Grid, node: int) -> Floats | None:
    """If the node holds its voltage: the range of its supply and its set point, [3, snapshot]."""
    if grid.reactive_range is None:
        return None
    if not (grid.holds_voltage[node] or grid.slack_rank[node] != NO_SLACK):
        return None
    given = reactive_set_point(grid, np.arange(len(grid.snapshots)))
    return np.array([part[:, node] for part in (*grid.reactive_range, given)])


def _with_reactive_ranges(
    grid: Grid, options: pd.DataFrame, node: Ints, effects: list[Effect]
) -> Grid:
    """A range counts only while its node holds the voltage, so an option may bring the first."""
    if grid.reactive_range is None or grid.power_without_units is None:
        return grid
    low, high, power = (part.copy() for part in (*grid.reactive_range, grid.power_without_units))
    known, differs = {at: _reactive(grid, at) for at in set(node)}, np.zeros(len(node), bool)
    for option, (at, effect) in enumerate(zip(node, effects, strict=True)):
        if (own := effect.reactive) is None:
            continue
        if (first := known[at]) is None:
            known[at], low[:, at], high[:, at] = own, own[0], own[1]
            power[:, at] = grid.power[:, at] + 1j * own[2]
        else:
            differs[option] = not np.allclose(first[:2], own[:2])
    _refuse(options, [(differs, "it changes the reactive limits with which a voltage is held")])
    return replace(grid, reactive_range=(low, high), power_without_units=power)


def _with_effects(
    grid: Grid, options: pd.DataFrame, position: Ints, bus: Ints, effects: list[Effect]
) -> Grid:
    node = grid.node_of[bus]
    loading = np.array([effect.adds_load for effect in effects])
    dead = grid.islands(grid.closed_today)[1][node] == NO_SLACK
    cause = "it puts a load in service at a bus without supply; add a load of zero there"
    _refuse(options, [(loading & dead, cause)])
    needs_supply = grid.needs_supply.copy()
    needs_supply[bus[loading]] = True
    devices, set_points = grid.devices, None
    if at := [at for at, effect in enumerate(effects) if np.any(effect.demand)]:
        parts = np.stack([effects[own].demand for own in at], axis=2)
        devices = Devices(position[at], node[at], *parts).beside(devices)
    if voltages := {at: effect.voltage for at, effect in enumerate(effects) if effect.voltage}:
        at, (holds, levels) = list(voltages), zip(*voltages.values(), strict=True)
        set_points = SetPoints(position[at], node[at], np.array(holds), np.column_stack(levels))
    grid = _with_reactive_ranges(grid, options, node, effects)
    return replace(grid, needs_supply=needs_supply, devices=devices, set_points=set_points)


def _refuse(options: pd.DataFrame, faults: Iterable[tuple[Bools, str]]) -> None:
    rows = ((label, cause) for mask, cause in faults for label in options.index[mask].tolist())
    refuse(SUBJECT, (f"row {label!r}: {cause}" for label, cause in rows))


def _warn_of_no_effect(
    toolbox: Toolbox, options: pd.DataFrame, effects: list[list[Effect]]
) -> None:
    idle = options[[not any(e.voltage or np.any(e.demand) for e in own) for own in effects]]
    for component, rows in toolbox.rebuilt_all(idle).items():
        today = toolbox.table(component).loc[idle["name"][rows.index]]
        if len(labels := rows.index[~alike(rows, today)]):
            logger.warning(
                "Candidate %s changes no power or voltage in any snapshot. Where an attribute has "
                "a time series, that overrides an option's value. A unit's limits count only with "
                "dispatch='free'.",
                listed(labels),
            )


def silence() -> AbstractContextManager[None]:
    """The first reading has said what there is to say about the network."""
    return filtered(__package__, lambda _: False)
