"""Writes a plan to the network that it was made for. All is prepared before any is written."""

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.candidates.table import checked_again
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.toolboxes.base import Tables, Toolbox

logger = logging.getLogger(__name__)

WRONG_NETWORK = "The plan was made for another network"


def upgraded_data(toolbox: Toolbox, upgrades: pd.DataFrame, tables: Tables) -> Tables:
    """The electrical data of the upgraded branches in these tables."""
    data = toolbox.electrical(tables) if tables else {}
    return {c: data[c].loc[upgrades["name"][upgrades.component == c].tolist()] for c in tables}


def apply(toolbox: Toolbox, plan: Plan, dispatch: bool) -> None:
    if not isinstance(plan, Plan):
        raise UpgradeError(f"apply takes the Plan that optimize returns, not {type(plan).__name__}")
    if not plan.holds:
        cause = f"A plan of status {plan.status!r} has nothing to apply"
        raise UpgradeError(f"{cause}; see plan.violations")
    subject = plan._subject
    if subject.toolbox != toolbox.name:
        raise UpgradeError(f"{WRONG_NETWORK}, one of {subject.toolbox}")
    done = {
        component: pd.concat([before.drop(index=rows.index), rows]) if len(rows) else before
        for component, before in subject.before.items()
        for rows in [subject.after.get(component, before.iloc[:0])]
    }
    upgrades, tables = plan.upgrades.drop(columns=subject.notes), {}
    # Both may be empty: an upgrade need not change what is compared.
    changed, to_do = (list(differences(toolbox, {}, data)) for data in (subject.before, done))
    if to_do or not changed:
        refuse(WRONG_NETWORK, changed)
        tables = toolbox.upgraded_tables(checked_again(upgrades, toolbox))
        refuse(WRONG_NETWORK, differences(toolbox, tables, done))
    if len(upgrades) and not to_do and _has_values(toolbox, tables):
        logger.info("The plan's upgrades are already built.")
        tables = {}
    if dispatch and plan.dispatch:
        tables |= toolbox.dispatched(plan.dispatch, plan.capacities)
        tables |= toolbox.seeded(plan.voltages_after, plan.angles_after)
    toolbox.replace_tables(tables)


def _has_values(toolbox: Toolbox, tables: Tables) -> bool:
    """Whether the network has every attribute as these tables have it."""
    for component, table in tables.items():
        new, old = (toolbox.resolved(component, t) for t in (table, toolbox.table(component)))
        for column in new.columns.intersection(list(toolbox.attributes(component))):
            if column not in old or not _same(new[column], old[column]).all():
                return False
    return True


def differences(toolbox: Toolbox, tables: Tables, expected: Tables) -> Iterator[str]:
    """How the network, with these tables as its own, differs from the expected data."""
    found = toolbox.electrical(tables)
    for component, planned in expected.items():
        here = found[component]
        if len(native := planned.columns.difference(here.columns)):  # as in plans of format 1
            rows = toolbox.resolved(component, tables.get(component, toolbox.table(component)))
            here = here.join(rows.reindex(columns=native).astype(float))
        if len(missing := planned.index.difference(here.index, sort=False)):
            yield f"this one has no {component} {listed(missing)}"
        if len(extra := here.index.difference(planned.index, sort=False)):
            yield f"the plan knows no {component} {listed(extra)}"
        shared = planned.index.intersection(here.index)
        planned, here = planned.loc[shared], here.loc[shared]
        for column in planned:
            if not (same := _same(planned[column], here[column])).all():
                yield f"{column} differs at {component} {listed(shared[~same])}"


def _same(a: pd.Series, b: pd.Series) -> Bools:
    if a.dtype.kind == b.dtype.kind == "f":  # files keep fewer digits than memory does
        return np.isclose(a, b, 1e-8, 1e-14, equal_nan=True)
    return a.to_numpy(object, na_value=None) == b.to_numpy(object, na_value=None)
