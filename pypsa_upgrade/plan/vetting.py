"""Whether what a file holds has the shape of a plan. Its checksums do not show an edit."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, get_args

import pandas as pd
import pyproj

from pypsa_upgrade.plan.data import (
    COST_KINDS,
    RESTORATION_COLUMNS,
    PlanData,
    Status,
    Subject,
    Topic,
)
from pypsa_upgrade.toolboxes.inventory import BUSES

FIGURES = ["cost", "objective", "bound", "gap", "seconds"]
OPTIONS = ["component", "name", "option", "cost"]
BREACHES = ["component", "name", "limit", "snapshot", "outage", "value", "allowed", "excess"]
COLUMNS = {
    "upgrades": OPTIONS,
    "closest": OPTIONS,
    "violations": BREACHES,
    "reasons": [*BREACHES, "reason"],
    "capacities": ["component", "name", "attribute", "value"],
    "restoration": RESTORATION_COLUMNS,
}
LAYOUT = {
    "buses": ["x", "y", "node", "v_min", "v_max"],
    "branches": ["component", "name", "start", "end", "closed", "limit"],
}
NUMBERS = {"cost", "value", "allowed", "excess", "lost_mw", "x", "y", "v_min", "v_max"}
BY_BUS = ["voltages_before", "voltages_after", "angles_after"]
BY_BRANCH = ["loadings_before", "loadings_after"]


def problems(plan: Any) -> Iterator[str]:
    """Only the first counts: each check relies on those before it."""
    if not (isinstance(plan, PlanData) and isinstance(plan._subject, Subject)):
        yield "it holds no plan"
    if plan.status not in get_args(Status):
        yield f"{plan.status!r:.40} is no status"
    for name in FIGURES:
        if not isinstance(getattr(plan, name), Real):
            yield f"its {name} is no number"
    subject = plan._subject
    for owner, tables in ((plan, COLUMNS), (subject, LAYOUT)):
        for name, columns in tables.items():
            yield from _table_problems(name, getattr(owner, name), columns)
    yield from _subject_problems(subject)
    for name in BY_BUS + BY_BRANCH:
        yield from _table_problems(name, table := getattr(plan, name), [])
        columns = subject.buses.index if name in BY_BUS else plan.loadings_before.columns
        if not table.columns.equals(columns):
            yield f"{name} does not fit its other tables"
    for name in ("upgrades", "closest"):
        if not all(isinstance(cell, str) for cell in getattr(plan, name).component):
            yield f"a component in {name} is no text"
    layout = set(zip(subject.branches.component, subject.branches["name"], strict=True))
    if not layout.issuperset(plan.loadings_after.columns):
        yield "its loadings are of other branches"
    if not plan.reasons.index.equals(plan.upgrades.index):
        yield "its reasons are for other upgrades"
    if not set(subject.notes) <= {*plan.upgrades} & {*plan.closest}:
        yield "its upgrades lack their notes"
    for name in ("dispatch", "controls", "corrective"):
        series = getattr(plan, name)
        if not (_is_tables(series, tuple) and all(len(key) == 2 for key in series)):
            yield f"its {name} is no dict of tables"
    if any(table.index.nlevels < 2 for table in plan.corrective.values()):
        yield "its corrective actions have no outage"
    yield from _table_problems("prices", plan.prices, [])
    yield from _sum_problems(plan)


def _sum_problems(plan: PlanData) -> Iterator[str]:
    if not isinstance(plan.currency, str):
        yield "its currency is no text"
    for name in ("costs", "losses_before", "losses_after"):
        if not (isinstance(series := getattr(plan, name), pd.Series) and series.dtype == float):
            yield f"its {name} are no numbers"
    if plan.costs.empty:  # an earlier format
        return
    if list(plan.costs.index[: len(COST_KINDS)]) != COST_KINDS:
        yield "its costs lack a kind"
    if not len(plan.losses_before) == len(plan.losses_after) == len(plan.voltages_after):
        yield "its losses are of other snapshots"


def _table_problems(name: str, table: Any, columns: list[str]) -> Iterator[str]:
    if not isinstance(table, pd.DataFrame):
        yield f"{name} is no table"
    for column in columns:
        if column not in table:
            yield f"{name} has no column {column!r}"
        if column in NUMBERS and not all(isinstance(v, Real | None) for v in table[column]):
            yield f"{column} in {name} is no number"


def _subject_problems(subject: Subject) -> Iterator[str]:
    if not all(isinstance(text, str) for text in (subject.toolbox, subject.name, subject.crs)):
        yield "its network has no name"
    periods = subject.after_period or {}
    tables = [subject.before, subject.after, subject.elements or {}, *periods.values()]
    tables += [own for years in (subject.after_scenario or {}).values() for own in years.values()]
    if not all(_is_tables(own, str) for own in tables) or not subject.before.keys() & BUSES:
        yield "its network has no tables"
    for component, table in (subject.elements or {}).items():
        if not all(isinstance(cell, bool) for cell in table.get("closed", [])):
            yield f"a state of {component} is neither true nor false"
    for row in subject.assumptions:
        if len(row) != 3 or row[0] not in get_args(Topic) or not all(type(x) is str for x in row):
            yield f"{row!r:.60} is no assumption"
    if not all(isinstance(outage, tuple) and len(outage) == 2 for outage in subject.unrestored):
        yield "an outage has no period"
    if not _is_tables(subject.flows or {}, tuple):
        yield "its flows are no dict of tables"
    if subject.expansion is not None:
        yield from _table_problems(
            "expansion", subject.expansion, ["component", "name", "today", "plan"]
        )
    pyproj.CRS(subject.crs)


def _is_tables(value: Any, key: type) -> bool:
    return isinstance(value, dict) and all(
        isinstance(name, key) and isinstance(table, pd.DataFrame) for name, table in value.items()
    )
