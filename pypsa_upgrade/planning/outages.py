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
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)

WANTED = "'n-1' or a list of (component, name)"
NEED_OUTAGES = ["outage_snapshots", "outage_voltage_band", "resupply"]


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
    study = replace(
        study,
        grids=grids,
        outages=_named(toolbox, grids, scope.outages),
        outage_limit=(scope.outage_loading_percent or 0) / 100,
        outage_band=(float(low), float(high)),
        resupply=bool(scope.resupply),
    )
    return _without_stubs(study) if scope.resupply and isinstance(scope.outages, str) else study


def _without_stubs(study: Study) -> Study:
    """A stub's outage cuts off buses that no tie reaches in the grid as it is in that period."""
    stubs = [
        situation
        for situation in study.cases()
        if situation.outage != INTACT and not study.restoration(study.nothing, situation).ties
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


def _named(toolbox: Toolbox, grids: list[Grid], given: Any) -> list[Element]:
    if isinstance(given, str):
        if given.lower() != "n-1":
            raise UpgradeError(f"outages must be {WANTED}, not {given!r}")
        used = (
            g.branches[b] for g in grids for b in np.unique(g.variants.branch[g.variants.active])
        )
        return list(dict.fromkeys(b for b in used if b.component in toolbox.can_fail))
    outages, known = listed_outages(toolbox, given), {*grids[0].branches}
    known.update(grids[0].without_unit or ())
    refuse("Bad outages", (_why_unknown(toolbox, own) for own in outages if own not in known))
    return outages


def listed_outages(toolbox: Toolbox, given: Any) -> list[Element]:
    """Those that are given by name, whether the network has them or not."""
    if given is None or isinstance(given, str):
        return []
    if not pd.api.types.is_list_like(given):
        raise UpgradeError(f"outages must be {WANTED}, not {given!r}")
    outages, problems = [], []
    for outage in given:
        if isinstance(outage, str) or not pd.api.types.is_list_like(outage) or len(outage) != 2:
            problems.append(f"{outage!r} is not a pair (component, name)")
            continue
        spelled, name = outage
        component = toolbox.component_for(spelled) or spelled
        outages.append(Element(component, toolbox.label_for(name, component)))
    refuse("Bad outages", problems)
    return list(dict.fromkeys(outages))


def _why_unknown(toolbox: Toolbox, outage: Element) -> str:
    if outage.component in toolbox.units:
        return f"the network has no {outage}"
    if outage.component in toolbox.branches:
        return f"the network has no branch {outage}"
    return (
        f"{outage} is no branch or unit; name one of {', '.join(toolbox.branches + toolbox.units)}"
    )
