"""A plan's switching schedule."""

import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.resupply import NO_TIE
from pypsa_upgrade.physics.study import INTACT, Situation, Study
from pypsa_upgrade.plan.data import RESTORATION_COLUMNS
from pypsa_upgrade.toolboxes.inventory import key


def restoration_table(study: Study, built: Bools | None, unbuilt: set[Element]) -> pd.DataFrame:
    """A row an outage, but for new branches that stay `unbuilt`; over periods, one in each."""
    if built is None or not study.resupply:
        return pd.DataFrame(columns=RESTORATION_COLUMNS).astype({"lost_mw": float})
    stubs = {stub: study.grids[stub.grid].counted_in_outages.tolist() for stub in study.stubs}
    rows = {}
    for situation in study.decided(built, study.cases() | stubs):
        if situation.outage != INTACT and study.outages[situation.outage] not in unbuilt:
            tie = situation.tie if situation.tie and situation.tie != NO_TIE else (None, None)
            lost = _lost_load(study, built, situation) if situation.tie == NO_TIE else 0.0
            row = *study.outages[situation.outage], *tie, lost
            rows[situation.outage, study.grids[situation.grid].period] = row
    table = pd.DataFrame([rows[at] for at in sorted(rows)], None, RESTORATION_COLUMNS, object)
    if any(period for _, period in rows):
        table["period"] = [period for _, period in sorted(rows)]
    return table.astype({"lost_mw": float}).assign(name=table["name"].infer_objects())


def unrestored(study: Study, built: Bools) -> list[tuple[str, int]]:
    """The outages that cut off buses which no tie reaches, each with its period."""
    stubs = (stub for stub in sorted(study.stubs) if not study.restoration(built, stub).ties)
    found = ((key(*study.outages[stub.outage]), study.grids[stub.grid].period) for stub in stubs)
    return list(dict.fromkeys(found))


def _lost_load(study: Study, built: Bools, situation: Situation) -> float:
    """In the worst of the snapshots in which outages count."""
    grids = (study.grids[own.grid] for own in study.together(situation))
    return max(
        float((grid.load[grid.counted_in_outages] @ buses[: grid.load.shape[1]]).max())
        for grid, buses in zip(grids, study.restoration(built, situation).lost, strict=True)
        if grid.load is not None
    )
