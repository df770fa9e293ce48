"""Every change that is made to a network. Each is prepared in full before it is made."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.candidates import store
from pypsa_upgrade.candidates.table import checked
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.toolboxes.base import STORE, Toolbox, with_marks

logger = logging.getLogger(__name__)

WRONG_NETWORK = "The plan was made for another network"


def electrical_data(toolbox: Toolbox) -> dict[str, pd.DataFrame]:
    components = toolbox.bus, *toolbox.upgradable
    return {c: toolbox.electrical(c, toolbox.table(c)) for c in components}


def upgraded_data(toolbox: Toolbox, upgrades: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The electrical data that these upgrades give their branches."""
    return {
        component: toolbox.electrical(component, rows).set_axis(
            upgrades["name"][rows.index].tolist()
        )
        for component, rows in toolbox.rebuilt_all(upgrades).items()
    }


def write_stored(toolbox: Toolbox, stored: store.Stored) -> None:
    text, candidates = store.encode(stored), stored.candidates
    tables = {}
    for component in toolbox.upgradable:
        table = tables[component] = with_marks(toolbox.table(component))
        table["upgradable"] = table.index.isin(
            candidates["name"][candidates.component == component]
        )
    _replace(toolbox, tables)
    toolbox.store[STORE] = text


def apply(toolbox: Toolbox, plan: Plan, dispatch: bool) -> None:
    if not isinstance(plan, Plan):
        raise UpgradeError(f"apply takes the Plan that optimize returns, not {type(plan).__name__}")
    if not plan.holds:
        raise UpgradeError(
            f"A plan of status {plan.status!r} has nothing to apply; see plan.violations"
        )
    subject = plan._subject
    if subject.toolbox != toolbox.name:
        raise UpgradeError(f"{WRONG_NETWORK}, one of {subject.toolbox}")
    now, tables = electrical_data(toolbox), {}
    done = {
        component: pd.concat([before.drop(index=rows.index), rows]) if len(rows) else before
        for component, before in subject.before.items()
        for rows in [subject.after.get(component, before.iloc[:0])]
    }
    if len(plan.upgrades) and not any(_differences(done, now)):
        logger.info("The plan's upgrades are already built.")
    else:
        refuse(WRONG_NETWORK, _differences(subject.before, now))
        upgrades = checked(plan.upgrades, toolbox)
        refuse(WRONG_NETWORK, _differences(subject.after, upgraded_data(toolbox, upgrades)))
        tables = toolbox.upgraded_tables(upgrades)
    if dispatch and plan.dispatch:
        tables |= toolbox.dispatched(plan.dispatch, plan.capacities)
    _replace(toolbox, tables)


def require_unchanged(toolbox: Toolbox, expected: dict[str, pd.DataFrame], subject: str) -> None:
    refuse(subject, _differences(expected, electrical_data(toolbox)))


def _replace(toolbox: Toolbox, tables: dict[Any, pd.DataFrame]) -> None:
    for key, table in tables.items():
        toolbox.replace_table(key, table)


def _differences(
    expected: dict[str, pd.DataFrame], found: dict[str, pd.DataFrame]
) -> Iterator[str]:
    for component, planned in expected.items():
        here = found[component]
        if len(missing := planned.index.difference(here.index, sort=False)):
            yield f"this one has no {component} {listed(missing)}"
        if len(extra := here.index.difference(planned.index, sort=False)):
            yield f"the plan knows no {component} {listed(extra)}"
        shared = planned.index.intersection(here.index)
        for column in planned.columns.intersection(here.columns):
            a, b = planned[column].loc[shared], here[column].loc[shared]
            # Files keep fewer digits than memory does.
            same = np.isclose(a, b, 1e-8, 1e-14, equal_nan=True) if a.dtype.kind == "f" else a == b
            if not np.all(same):
                yield f"{column} differs at {component} {listed(shared[~np.asarray(same)])}"
