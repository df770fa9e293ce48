"""What both toolboxes add to the grid of today's network and its branches' options."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import refuse
from pypsa_upgrade.physics.grid import NO_SLACK, Element, Grid
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.devices import SUBJECT, with_devices
from pypsa_upgrade.toolboxes.new_buses import named_in

Reading = tuple[list[Grid], pd.Index]


def read_all(
    toolbox: Toolbox,
    candidates: pd.DataFrame,
    free: bool,
    read: Callable[[Any, pd.DataFrame], Reading],
    with_loads: Callable[[Any, Grid, pd.Index], Grid] | None = None,
) -> Reading:
    """`read` takes a view of the network, and candidates for the elements that it has.

    `with_loads` puts the loads back into a grid that was read without them for a free dispatch.
    """

    def whole(view: Toolbox, options: pd.DataFrame) -> list[Grid]:
        grids, labels = read(view, options)
        return [with_loads(view.network, g, labels) for g in grids] if with_loads else grids

    links = [] if free else candidates.index[candidates.component == toolbox.link].tolist()
    cause = f"what a {toolbox.link} carries is the dispatch's to say, so it needs dispatch='free'"
    refuse(SUBJECT, (f"row {label!r}: {cause}" for label in links))
    view, options = toolbox.with_new_branches(candidates)
    view, moved = view.released(options) if free else (view, np.zeros(len(options), bool))
    grids, labels = read(view, options)
    grids = with_devices(view, grids, options, moved, free, whole)
    if free:
        grids = [replace(grid, power_without_units=grid.power) for grid in grids]
    names = renamed(options, candidates) | new_bus_names(toolbox, view, candidates)
    unlabelled = (names[Element(*r.element)] for r in grids[0].regulators if r.element in names)
    cause = "has no label for its tap positions yet; add it to the network, out of service"
    refuse(SUBJECT, (f"the new {element} {cause}" for element in unlabelled))
    return [_keeping_supply(_named(grid, names), toolbox.bus) for grid in grids], labels


def renamed(before: pd.DataFrame, after: pd.DataFrame) -> dict[Element, Element]:
    """The elements that these rows name differently: new branches, by name and by index label."""
    sites = zip(before.component, before["name"], after["name"], strict=True)
    return {Element(c, old): Element(c, new) for c, old, new in sites if old != new}


def new_bus_names(toolbox: Toolbox, view: Toolbox, options: pd.DataFrame) -> dict[Element, Element]:
    """Likewise, from the labels that these options' new buses have in their view."""
    labels = view.table(view.bus).index[len(toolbox.table(view.bus)) :].tolist()
    pairs = zip(labels, named_in(options, view.line).values(), strict=True)
    return {Element(view.bus, label): Element(view.bus, bus.name) for label, bus in pairs}


def _named(grid: Grid, names: dict[Element, Element]) -> Grid:
    """Until it is built, a new branch or bus goes by the name in its candidates."""
    buses, branches = ([names.get(e, e) for e in own] for own in (grid.buses, grid.branches))
    return replace(grid, buses=buses, branches=branches)


def _keeping_supply(grid: Grid, bus: str) -> Grid:
    """No plan may cut off a bus that has supply today, though an outage may if it has no load."""
    may_close, may_open = grid.may_close_and_open(np.ones(len(grid.variants.branch), bool))
    if not (grid.closed_today & may_open).any():
        return grid
    today, always = (
        grid.islands(closed)[1][grid.node_of] != NO_SLACK
        for closed in (grid.closed_today, may_close & ~may_open)
    )
    at_risk = today & ~always & [own.component == bus for own in grid.buses]
    return replace(grid, needs_supply=grid.needs_supply | at_risk)
