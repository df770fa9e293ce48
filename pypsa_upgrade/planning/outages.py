"""The outages that the arguments name, and the snapshots in which they count."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.physics.study import INTACT, Study
from pypsa_upgrade.planning.arguments import DECLARED, Scope
from pypsa_upgrade.planning.outage_list import OutageList
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)

NEED_OUTAGES = ["outage_snapshots", "outage_voltage_band", "resupply", "corrective"]


def with_outages(study: Study, toolbox: Toolbox, scope: Scope) -> Study:
    if scope.outages is None:
        for name in NEED_OUTAGES:
            if getattr(scope, name) is not DECLARED[name].default:
                logger.warning("%s has no effect without outages.", name)
        return study
    counted, labels = _counted(study.snapshots, scope.outage_snapshots), study.snapshots
    grids = [
        replace(
            grid,
            outage_rows=np.flatnonzero(counted[grid.snapshots]),
            period=getattr(labels[grid.snapshots[0]], "stage", 0),
        )
        for grid in study.grids
    ]
    low, high = (np.inf, -np.inf) if (band := scope.outage_voltage_band) is None else band
    named, has_every_branch = OutageList.of(toolbox, scope.outages)
    _vet(toolbox, grids[0], named)
    every = _every_branch(toolbox, grids) if has_every_branch else []
    study = replace(
        study,
        grids=grids,
        outages=list(dict.fromkeys(every + named)),
        outage_limit=(scope.outage_loading_percent or 0) / 100,
        outage_band=(float(low), float(high)),
        resupply=bool(scope.resupply),
        corrective=bool(scope.corrective),
    )
    return _without_stubs(study, set(named)) if scope.resupply and every else study


def _without_stubs(study: Study, named: set[Element]) -> Study:
    """A stub's outage cuts off buses that no tie reaches in the grid as it is in that period."""
    stubs = [
        situation
        for situation in study.cases()
        if situation.outage != INTACT and study.outages[situation.outage] not in named
        if not study.restoration(study.nothing, situation).ties
    ]
    if stubs:
        names = listed(dict.fromkeys(study.outages[stub.outage] for stub in stubs))
        logger.info("No switch makes up for the outage of %s, so it is left out.", names)
    return replace(study, stubs=frozenset(stubs))


def _counted(snapshots: pd.Index, given: Any) -> Bools:
    """Whether each snapshot is among these labels, which may have come as text."""
    if given is None:
        return np.ones(len(snapshots), bool)
    labels = list(given) if pd.api.types.is_list_like(given) else [given]
    if not labels:
        raise UpgradeError("Bad outage_snapshots: none are given")
    position: dict[Any, int] = {}
    for spelling in (snapshots.map(str), snapshots):
        position |= zip(spelling, range(len(snapshots)), strict=True)
    found = [position.get(label, position.get(_as_time(label, snapshots))) for label in labels]
    refuse(
        "Bad outage_snapshots",
        (
            f"{label!r} is not among the snapshots"
            for label, at in zip(labels, found, strict=True)
            if at is None
        ),
    )
    return np.isin(np.arange(len(snapshots)), np.array(found))


def _as_time(label: Any, snapshots: pd.Index) -> Any:
    if not isinstance(snapshots, pd.DatetimeIndex) or pd.api.types.is_number(label):
        return None
    return pd.to_datetime(label, errors="coerce")


def _every_branch(toolbox: Toolbox, grids: list[Grid]) -> list[Element]:
    used = (g.branches[b] for g in grids for b in np.unique(g.variants.branch[g.variants.active]))
    return list(dict.fromkeys(b for b in used if b.component in toolbox.can_fail))


def _vet(toolbox: Toolbox, grid: Grid, outages: list[Element]) -> None:
    known = {*grid.branches, *grid.buses}
    known.update(
        member
        for outage in grid.without_unit or ()
        for member in outage.members
        if member.component in toolbox.units
    )
    members = dict.fromkeys(member for outage in outages for member in outage.members)
    refuse("Bad outages", (_why_unknown(toolbox, own) for own in members if own not in known))


def _why_unknown(toolbox: Toolbox, outage: Element) -> str:
    if outage.component == toolbox.bus:
        return f"the network has no AC bus {outage.name}"
    if outage.component in toolbox.units:
        return f"the network has no {outage}"
    if outage.component in toolbox.branches:
        return f"the network has no branch {outage}"
    kinds = ", ".join((*toolbox.branches, *toolbox.units, toolbox.bus))
    return f"{outage} is no branch or unit, and no bus; name one of {kinds}"
