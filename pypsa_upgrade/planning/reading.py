"""A network and a scope as a Study."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.physics.grid import NO_SLACK, Element, Grid
from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.flow_options import suited
from pypsa_upgrade.planning.outage_list import OutageList
from pypsa_upgrade.planning.outages import with_outages
from pypsa_upgrade.planning.ties import with_ties
from pypsa_upgrade.planning.unit_outages import with_unit_outages
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.log_filter import filtered
from pypsa_upgrade.toolboxes.references import warn_of_void_limits

logger = logging.getLogger(__name__)


def read_study(toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope) -> Study:
    return study_of(toolbox, candidates, scope, *read_grids(toolbox, candidates, scope))


def read_grids(
    toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope
) -> tuple[list[Grid], pd.Index]:
    """Of one period, with its snapshots."""
    apparent = scope.flow_limit == "apparent"
    outages = OutageList.of(toolbox, scope.outages).named
    failing = (m.name for own in outages for m in own.members if m.component == toolbox.bus)
    toolbox = toolbox.with_buses_apart(list(failing))
    grids, snapshots = toolbox.read(candidates, scope.snapshots, apparent, scope.free)
    grids = with_ties([suited(grid, scope) for grid in grids], toolbox, candidates, scope)
    grids = toolbox.controlled(grids, candidates, scope.snapshots, scope.run_control, scope.free)
    if scope.corrective and any(grid.controls for grid in grids):
        raise UpgradeError(
            "run_control cannot be combined with corrective=True: where a controller rests after "
            "an outage depends on whether it acts before or after the units move"
        )
    for own in (own for grid in grids if grid.controls for own in grid.regulators):
        raise UpgradeError(
            f"{Element(*own.element)} is controllable, which cannot be combined with "
            "controllers that run: each would undo the other's taps"
        )
    _warn_of_stranded_generation(grids[0])
    warn_of_void_limits(grids[0])
    return with_unit_outages(grids, outages, toolbox, candidates, scope), snapshots


def study_of(
    toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope, grids: list[Grid], snapshots: pd.Index
) -> Study:
    """From the grids of all periods."""
    study = Study(
        grids=grids,
        snapshots=snapshots,
        labels=candidates.index,
        cost=candidates.cost.to_numpy(float),
        site=candidates.groupby(["component", "name"], sort=False).ngroup().to_numpy(int),
        radial=scope.radial,
    )
    return with_outages(study, toolbox, scope)


def _warn_of_stranded_generation(grid: Grid) -> None:
    _, best_rank = grid.islands(grid.closed_today)
    stranded = ((best_rank == NO_SLACK) & (grid.power.real < 0).any(axis=0))[grid.node_of]
    if (stranded := stranded & ~grid.needs_supply).any():
        logger.warning(
            "Generation at %s has no connection. Only a load must be connected; to connect "
            "generation, add a load of zero there.",
            listed(grid.buses[at] for at in np.flatnonzero(stranded)),
        )


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Most of what a reading says about the network is the same in every period."""
    said: set[str] = set()

    def is_news(record: logging.LogRecord) -> bool:
        known = record.getMessage() in said
        said.add(record.getMessage())
        return not known

    with filtered(__name__.partition(".")[0], is_news):
        yield
