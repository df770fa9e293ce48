"""A plan's switching schedule."""

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.physics.blocks import DOUBT, Blocks
from pypsa_upgrade.physics.compiled.supply import HOPELESS, NONE
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.physics.resupply import NO_TIE
from pypsa_upgrade.physics.study import INTACT, Cases, Situation, Study
from pypsa_upgrade.plan.data import RESTORATION_COLUMNS
from pypsa_upgrade.toolboxes.inventory import key


def restoration_table(study: Study, built: Bools | None, unbuilt: set[Element]) -> pd.DataFrame:
    """A row an outage, but for new branches that stay `unbuilt`; over periods, one in each."""
    if built is None or not study.resupply:
        return pd.DataFrame(columns=RESTORATION_COLUMNS).astype({"lost_mw": float})
    stubs = {stub: study.grids[stub.grid].counted_in_outages.tolist() for stub in study.stubs}
    cases = {
        situation: snapshots
        for situation, snapshots in (study.cases() | stubs).items()
        if situation.outage != INTACT and study.outages[situation.outage] not in unbuilt
    }
    ties = _compiled_ties(study, built, {s: own for s, own in cases.items() if s not in stubs})
    rest = study.decided(built, {s: own for s, own in cases.items() if s not in ties})
    rows = {}
    for situation in [*(own._replace(tie=tie) for own, tie in ties.items()), *rest]:
        tie = situation.tie if situation.tie and situation.tie != NO_TIE else (None, None)
        may_lose = situation.tie == NO_TIE and situation in rest
        lost = _lost_load(study, built, situation) if may_lose else 0.0
        row = *_named(study.outages[situation.outage]), *tie, lost
        rows[situation.outage, study.grids[situation.grid].period] = row
    table = pd.DataFrame([rows[at] for at in sorted(rows)], None, RESTORATION_COLUMNS, object)
    for level, name in enumerate(("period", "scenario")):
        if any(own := [stage[level] for _, stage in sorted(rows) if stage and stage[level:]]):
            table[name] = own
    return table.astype({"lost_mw": float}).assign(name=table["name"].infer_objects())


def _named(outage: Element) -> Element:
    return outage._replace(name=str(outage)) if outage.members[1:] else outage


def _compiled_ties(study: Study, built: Bools, cases: Cases) -> dict[Situation, Element]:
    """The first tie that holds, as `Study.decided` has it, where the kernels leave no doubt.

    One snapshot tells which outages have no choice. Only the others need all their power flows.
    """
    found: dict[Situation, Element] = {}
    choices: Cases = {}
    for batch in Blocks(study, {situation: rows[:1] for situation, rows in cases.items()}):
        block, tie, _ = batch.solve(built).recourses.T
        for at, count in enumerate(np.bincount(block).tolist()):
            situation, only = batch.situations[at], tie[np.searchsorted(block, at)]
            if count > 1:
                choices[situation] = cases[situation]
            elif only != HOPELESS:
                found[situation] = NO_TIE if only == NONE else batch.grid.branches[only]
    for batch in Blocks(study, choices):
        outcome = batch.solve(built)
        holds, possible = outcome.strain == 0, np.flatnonzero(~(outcome.excess > TOLERANCE + DOUBT))
        first = possible[np.unique(outcome.recourses[possible, 0], return_index=True)[1]]
        for at, closed, _ in outcome.recourses[first[holds[first]]].tolist():
            found[batch.situations[at]] = batch.grid.branches[closed]
    return found


def unrestored(study: Study, built: Bools) -> list[tuple[str, int]]:
    """The outages that cut off buses which no tie reaches, each with its period."""
    stubs = (stub for stub in sorted(study.stubs) if not study.restoration(built, stub).ties)
    found = ((key(*study.outages[stub.outage]), study.grids[stub.grid].period) for stub in stubs)
    return list(dict.fromkeys((outage, stage and stage[0]) for outage, stage in found))


def _lost_load(study: Study, built: Bools, situation: Situation) -> float:
    """In the worst of the snapshots in which outages count."""
    grids = (study.grids[own.grid] for own in study.together(situation))
    return max(
        float((grid.load[grid.counted_in_outages] @ buses[: grid.load.shape[1]]).max())
        for grid, buses in zip(grids, study.restoration(built, situation).lost, strict=True)
        if grid.load is not None
    )
