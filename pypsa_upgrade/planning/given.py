"""Upgrades that a user names: as a plan, as labels, as labels with years, or in a file."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.candidates.rules import as_list, is_year
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.files.tables import read_table
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.horizon import Horizon, Periods
from pypsa_upgrade.planning.stages import PERIOD, SCENARIO

IDENTITY = ["component", "name", "option"]


def rows_of(plan: Plan) -> pd.DataFrame:
    """What the plan shows as built: its upgrades, or else the closest ones. Without notes."""
    return (plan.upgrades if plan.holds else plan.closest).drop(columns=plan._subject.notes)


def read_upgrades(path: Path, encoding: str | None = None) -> Any:
    """A saved plan, or a table with a column `label` and perhaps the `period` and `scenario`."""
    if path.suffix.lower() == ".plan":
        return Plan.load(path)
    with suppress(OSError, LookupError, ValueError):  # `read_table` says what is wrong
        heading, *lines = path.read_text(encoding or "utf-8-sig").splitlines()
        if heading.strip().lower() == "label":  # with one column, there is no delimiter to find
            return dict.fromkeys(line.strip().strip('"') for line in lines if line.strip())
    table = read_table(path, ["label"], {PERIOD}, ["label"], encoding)
    if SCENARIO in table and table[SCENARIO].notna().any():
        return table.filter(["label", PERIOD, SCENARIO]).set_index("label")
    problems = [f"row {row}: its label is missing" for row in table.index[table.label.isna()]]
    again = table.label[table.label.duplicated()].dropna()
    problems += [f"row {row}: {label!r} is listed twice" for row, label in again.items()]
    refuse(f"Cannot read {path}", problems)
    return dict(zip(table.label, table.get(PERIOD, [None] * len(table)), strict=True))


def years_by_label(candidates: pd.DataFrame, given: Any, argument: str) -> dict[Hashable, Any]:
    """By the candidates' own labels, which may have come as text; None where no year is given."""
    given = read_upgrades(Path(given)) if isinstance(given, PathLike) else given
    rows = rows_of(given) if isinstance(given, Plan) else given
    if isinstance(rows, pd.DataFrame):
        pairs = list(zip(rows.index, rows.get(PERIOD, [None] * len(rows)), strict=True))
    elif isinstance(rows, Mapping) or (isinstance(rows, pd.Series) and rows.name == PERIOD):
        pairs = list(rows.items())
    else:
        pairs = [(label, None) for label in as_list(rows)]
    labels = candidates.index.tolist()
    known = {str(label): label for label in labels} | {label: label for label in labels}
    unknown = [
        label
        for label, _ in pairs
        if not isinstance(label, Hashable) or pd.api.types.is_bool(label) or label not in known
    ]
    refuse(f"Bad {argument}", (f"there is no candidate {label!r}" for label in unknown))
    years = {known[label]: year for label, year in pairs}
    own = candidates[~candidates.index.duplicated()].loc[list(years)]
    if isinstance(given, Plan):
        refuse(f"Bad {argument}", _changed(rows, own))
    refuse(f"Bad {argument}", _rivals(own))
    return years


def _changed(planned: pd.DataFrame, offered: pd.DataFrame) -> Iterator[str]:
    pairs = (table[IDENTITY].to_numpy().tolist() for table in (planned, offered))
    for label, was, now in zip(planned.index, *pairs, strict=True):
        if was != now:
            then, today = ("{} {}, {!r}".format(*row) for row in (was, now))
            yield f"candidate {label!r} is {then} in the plan, but {today} on this network"


def _rivals(rows: pd.DataFrame) -> Iterator[str]:
    for (component, name), own in rows.groupby(["component", "name"], sort=False):
        if len(own) > 1:
            yield f"{component} {name} gets one option, not {listed(map(repr, own.index))}"


def built_by(horizon: Horizon, given: Any, argument: str) -> Bools:
    """Which offers these upgrades take. One that names no scenario is built in all."""
    given = read_upgrades(Path(given)) if isinstance(given, PathLike) else given
    rows = rows_of(given) if isinstance(given, Plan) else given
    named = rows[SCENARIO] if isinstance(rows, pd.DataFrame) and SCENARIO in rows else pd.Series()
    if named.isna().all():
        return _offers_taken(horizon, given, argument)
    if not (isinstance(horizon, Periods) and horizon.forks):
        raise UpgradeError(f"Bad {argument}: scenarios build differently, which needs shared_until")
    unknown = (name for name in named.dropna().unique() if name not in horizon.scenarios)
    refuse(f"Bad {argument}", (f"there is no scenario {name!r}" for name in unknown))
    early = rows.index[named.notna() & ~(rows.get(PERIOD, -np.inf) > horizon.forks.shared_until)]
    refuse(f"Bad {argument}", (f"{label!r} is built while all scenarios share" for label in early))
    built = horizon.study.nothing
    for name in horizon.scenarios:
        own = rows[named.isna() | (named == name)]
        built |= _offers_taken(horizon, own, argument) & horizon.open_to(name)
    return built


def _offers_taken(horizon: Horizon, given: Any, argument: str) -> Bools:
    """Without a year, an upgrade is built in the first period."""
    years, offers = years_by_label(horizon.offers, given, argument), horizon.offers
    if horizon.discount is None or not horizon.is_dated:
        # A plan over periods may be tried as a whole, but years that were typed must count.
        if isinstance(given, Mapping) and any(year is not None for year in years.values()):
            raise UpgradeError(f"Bad {argument}: years are given, but the study has no periods")
        return offers.index.isin(list(years))
    periods = horizon.discount.index.tolist()
    years = {label: periods[0] if year is None else year for label, year in years.items()}
    refuse(
        f"Bad {argument}",
        (
            f"{label!r} is built in {year!r}, which is not among the periods {listed(periods)}"
            for label, year in years.items()
            if not (is_year(year) and year in periods)
        ),
    )
    return np.array([years.get(label, np.nan) for label in offers.index], float) == horizon.year
