"""Load cases from a file: a row for each snapshot and element, a column for each attribute."""

import copy
from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_upgrade.candidates.price_list import labels_from
from pypsa_upgrade.candidates.rows import EXPECTED, converted
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.files.headings import mistake, warn_of_numbers
from pypsa_upgrade.files.tables import read_table
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.toolboxes import toolbox_for
from pypsa_upgrade.toolboxes.base import Toolbox

KEYS = ["snapshot", "component", "name"]


def with_load_cases(network: Any, path: Path, encoding: str | None = None) -> tuple[Any, Any]:
    """A network to plan and its `snapshots` argument. The given network is not changed."""
    series = read_series(toolbox_for(network), path, encoding)
    return toolbox_for(copy.deepcopy(network)).with_series(series)


def read_series(toolbox: Toolbox, path: Path, encoding: str | None) -> Series:
    """Where the file is silent, an element keeps the value in its table."""
    varying = {a for component in toolbox.components for a in toolbox.varying(component)[1]}
    table = read_table(path, KEYS, varying - set(KEYS), ["name"], encoding)
    table = _without_notes(table, toolbox, path)
    if table.empty or table.drop(columns=KEYS).isna().all(axis=None):
        raise UpgradeError(f"Cannot read {path}: it sets no value")
    problems = [f"row {n}: its snapshot is missing" for n in table.index[table.snapshot.isna()]]
    table["snapshot"] = labels_from(table.snapshot.tolist())
    values: dict[tuple[str, str], dict[Any, dict[Any, Any]]] = {}
    for given, rows in table.groupby(table.component.astype(str), sort=False):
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
                    problems.append(f"row {number}: {what} is given twice")
                else:
                    try:
                        own[row["snapshot"]] = converted(cell, kinds[attribute])
                    except ValueError:
                        wanted = EXPECTED[kinds[attribute]]
                        problems.append(f"row {number}: {attribute} must be {wanted}, not {cell!r}")
    refuse(f"Bad load cases in {path}", problems)
    snapshots = table.snapshot.unique().tolist()
    return {
        (component, attribute): pd.DataFrame(
            {name: [own.get(s, static[name]) for s in snapshots] for name, own in by_name.items()},
            snapshots,
        )
        for (component, attribute), by_name in values.items()
        for static in [toolbox.table(component)[attribute]]
    }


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
