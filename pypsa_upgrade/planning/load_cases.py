"""Load cases from a file: a row for each snapshot and element, a column for each attribute.

A column `period` gives each row's year, and so makes a study of several periods. A column
`scenario` makes one of several scenarios.
"""

import copy
import logging
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_upgrade.candidates.price_list import labels_from
from pypsa_upgrade.candidates.rows import EXPECTED, converted
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.files.headings import mistake, warn_of_numbers
from pypsa_upgrade.files.tables import read_table
from pypsa_upgrade.plan.reports.tables import snapshot_title
from pypsa_upgrade.planning.stages import PERIOD, SCENARIO
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.toolboxes import toolbox_for
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.stated_limits import DEFAULTS

logger = logging.getLogger(__name__)

KEYS = ["snapshot", "component", "name"]


def with_load_cases(
    network: Any, arguments: Mapping[str, Any], path: Path, encoding: str | None = None
) -> tuple[Any, dict[str, Any]]:
    """A network to plan, and the arguments with these cases. The given network is not changed."""
    series = read_series(toolbox_for(network), path, encoding)
    toolbox = toolbox_for(copy.deepcopy(network))
    if toolbox.scenarios:
        raise UpgradeError("The network has scenarios of its own, which load cases would replace")
    if SCENARIO in next(iter(series.values())).index.names:
        cases = {"scenarios": _scenarios(toolbox, series)}
    else:
        cases = toolbox.with_series(series, arguments.get("discount_rate", 0))
    return toolbox.network, {**arguments, "snapshots": None, **cases}


def _scenarios(toolbox: Toolbox, series: Series) -> dict[str, Any]:
    """The network gets all cases in one row of snapshots, from which each scenario picks."""
    rows = next(iter(series.values())).index
    titles = pd.Series(list(map(snapshot_title, rows)), rows)
    whole = toolbox.with_series(
        {key: own.set_axis(titles.tolist()) for key, own in series.items()}, 0
    )

    def picked(own: pd.Series) -> Any:
        tables = whole.get("snapshots", {})
        return {key: table.loc[own.tolist()] for key, table in tables.items()} or own.tolist()

    return {
        name: {year: picked(cases) for year, cases in own.groupby(level=PERIOD)}
        if PERIOD in rows.names
        else picked(own)
        for name, own in titles.groupby(level=SCENARIO, sort=False)
    }


def read_series(toolbox: Toolbox, path: Path, encoding: str | None) -> Series:
    """Where the file is silent, an element keeps the value in its table."""
    varying = {a for component in toolbox.components for a in toolbox.varying(component)[1]}
    table = read_table(path, KEYS, varying - set(KEYS), ["name"], encoding)
    years, names = (table.pop(own) if own in table else pd.Series() for own in (PERIOD, SCENARIO))
    table = _without_notes(table, toolbox, path)
    if table.empty or table.drop(columns=KEYS).isna().all(axis=None):
        raise UpgradeError(f"Cannot read {path}: it sets no value")
    problems = [f"row {n}: its {k} is missing" for k in KEYS for n in table.index[table[k].isna()]]
    table["snapshot"] = labels_from(_spelled_alike(table.snapshot.tolist()))
    snapshots = pd.Index(table.snapshot.unique().tolist())
    levels: dict[str, list[Any]] = {PERIOD: _years(years, path)} if years.notna().any() else {}
    if names.notna().any():
        problems += [f"row {row}: its scenario is missing" for row in names.index[names.isna()]]
        levels[SCENARIO] = _spelled_alike(names.tolist())
    if levels:
        table["snapshot"] = list(zip(*levels.values(), table.snapshot, strict=True))
        in_order = sorted(table.snapshot.unique(), key=lambda own: own[: PERIOD in levels])
        snapshots = pd.MultiIndex.from_tuples(in_order, names=[*levels, "snapshot"])
    values: dict[tuple[str, str], dict[Any, dict[Any, Any]]] = {}
    named = table.dropna(subset=["component", "name"])
    for given, rows in named.groupby(named.component.astype(str), sort=False):
        component, kinds = toolbox.varying(str(given))
        label_for = toolbox.finder(component)
        for number, row in zip(rows.index, rows.to_dict("records"), strict=True):
            try:
                name = label_for(row["name"])
            except UpgradeError as error:
                problems.append(f"row {number}: {error}")
                continue
            if not kinds or name not in toolbox.table(component).index:
                problems.append(f"row {number}: the network has no {given} {row['name']!r}")
                continue
            for attribute, cell in row.items():
                if attribute in KEYS or cell is None:
                    continue
                own = values.setdefault((component, attribute), {}).setdefault(name, {})
                if attribute not in kinds:
                    problems.append(f"row {number}: a {component} has no {attribute} that can vary")
                elif row["snapshot"] in own:
                    what = f"{attribute} of {component} {name}"
                    when = f"for snapshot {snapshot_title(row['snapshot'])}"
                    problems.append(f"row {number}: {what} is given twice {when}")
                else:
                    try:
                        own[row["snapshot"]] = converted(cell, kinds[attribute])
                    except ValueError:
                        wanted = EXPECTED[kinds[attribute]]
                        problems.append(f"row {number}: {attribute} must be {wanted}, not {cell!r}")
    refuse(f"Bad load cases in {path}", problems)
    return {
        (component, attribute): pd.DataFrame(
            {name: [own.get(s, static[name]) for s in snapshots] for name, own in by_name.items()},
            snapshots,
        )
        for (component, attribute), by_name in values.items()
        for static in [_static(toolbox, component, attribute)]
    }


def _static(toolbox: Toolbox, component: str, attribute: str) -> pd.Series:
    """A limit that the table does not set has its default."""
    values = toolbox.table(component).reindex(columns=[attribute])[attribute]
    limit = DEFAULTS.get(component, {}).get(attribute)
    return values.astype(float).fillna(limit[0]) if limit else values


def _spelled_alike(cells: list[Any]) -> list[str]:
    """Each snapshot as it is first spelled. Two halves of a load case would each look harmless."""
    spellings: dict[object, list[str]] = {}
    for text in dict.fromkeys(map(str, cells)):
        spellings.setdefault(_meaning(text), []).append(text)
    if mixed := [" and ".join(map(repr, own)) for own in spellings.values() if own[1:]]:
        logger.warning("These are each taken as one snapshot: %s.", listed(mixed, 5))
    first = {text: own[0] for own in spellings.values() for text in own}
    return [first[str(cell)] for cell in cells]


def _meaning(label: str) -> object:
    """Without letter case, spacing, or the way in which a whole number or a time is written."""
    text = unicodedata.normalize("NFKC", label).casefold()
    text = "".join(c for c in text if unicodedata.category(c) != "Cf").strip()
    if whole := re.fullmatch(r"0*(\d+)(?:[.,]0)?", text):
        return whole[1]
    if re.match(r"\d{4}-\d\d-\d\d", text):
        with suppress(ValueError):
            return datetime.fromisoformat(text.upper())
    # Between digits or before one, a mark means something: 1 11 is not 11 1, nor is -5 5.
    text = re.sub(r"(?<=[^\W\d])[\s_-]+(?=[^\W\d])|(?<=\D)[\s_]+|[\s_]+(?=\D)", "", text)
    return " ".join(text.split())


def _years(cells: pd.Series, path: Path) -> list[int]:
    found = {row: re.fullmatch(r"(\d{1,9})(\.0)?", str(cell)) for row, cell in cells.items()}
    faults = {row: cells[row] for row, year in found.items() if not year}
    refuse(
        f"Bad load cases in {path}",
        (
            f"row {row}: its period " + ("is missing" if cell is None else f"{cell!r} is no year")
            for row, cell in faults.items()
        ),
    )
    return [int(year[1]) for year in found.values() if year]


def _without_notes(table: pd.DataFrame, toolbox: Toolbox, path: Path) -> pd.DataFrame:
    named = dict(toolbox.varying(str(given)) for given in table.component.unique())
    named = {component: kinds for component, kinds in named.items() if kinds}
    wanted = [attribute for kinds in named.values() for attribute in kinds]
    if not named:  # the unknown component is the error to report
        return table
    native = {column for component in named for column in toolbox.native_columns(component)}
    others = table.drop(columns=[*KEYS, *wanted], errors="ignore")
    used = others.dropna(axis=1, how="all")
    refuse(f"Bad load cases in {path}", filter(None, (mistake(h, wanted, native) for h in used)))
    warn_of_numbers(used)
    return table.drop(columns=others.columns)
