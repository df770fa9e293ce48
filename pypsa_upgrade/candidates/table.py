"""Checks a table of candidates against a network, and brings it into one form."""

import difflib
import logging
import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.files.cells import folded
from pypsa_upgrade.toolboxes.base import KEYS, Toolbox

logger = logging.getLogger(__name__)

SUBJECT = "Bad candidates"
TRUTH = dict.fromkeys(["true", "yes", "1", "1.0", "wahr", "ja"], True) | dict.fromkeys(
    ["false", "no", "0", "0.0", "falsch", "nein"], False
)
EXPECTED = {float: "a finite number", int: "a whole number", bool: "true or false"}


def column_types(toolbox: Toolbox) -> dict[str, type]:
    """Every column that a candidate table may have."""
    line, transformer = (toolbox.attributes(component) for component in toolbox.upgradable)
    return transformer | line | {"component": str, "name": str, "option": str, "cost": float}


def checked(
    table: Any, toolbox: Toolbox, taken: pd.Index | None = None, file_rows: list[int] | None = None
) -> pd.DataFrame:
    """A clean copy of the table, or one error that lists everything wrong with it."""
    if not isinstance(table, pd.DataFrame):
        raise UpgradeError(
            f"{SUBJECT}: give a DataFrame or a file's path, not {type(table).__name__}"
        )
    known, labels = column_types(toolbox), _labels(table.index)
    spellings = {folded(column): column for column in known}
    table = table.rename(columns=lambda c: c if c in known else spellings.get(folded(c), c))
    missing = [column for column in ("component", "name", "cost") if column not in table]
    problems = [f"column {column!r} is missing" for column in missing]
    problems += [
        f"column {column!r} appears twice" for column in table.columns[table.columns.duplicated()]
    ]
    problems += [_unknown("column", column, list(known)) for column in table if column not in known]
    repeated = labels.duplicated() | labels.isin(taken if taken is not None else [])
    hint = (
        "; pass replace=True to drop the stored ones"
        if taken is not None and labels.isin(taken).any()
        else ""
    )
    problems += [f"label {label!r} is repeated{hint}" for label in labels[repeated].tolist()]
    if missing or table.columns.has_duplicates:
        refuse(SUBJECT, problems)
    rows = _Rows(table.loc[:, table.columns.isin(known)].reset_index(drop=True), toolbox)
    names = [repr(label) for label in labels.tolist()]
    if file_rows is not None:
        own = not isinstance(table.index, pd.RangeIndex)
        names = [
            f"{row} ({name})" if own else str(row)
            for row, name in zip(file_rows, names, strict=True)
        ]
    problems += [
        f"row {names[at]}: {cause}" for at, cause in sorted(rows.problems, key=lambda p: p[0])
    ]
    refuse(SUBJECT, problems)
    return rows.clean.set_axis(labels)


def warn_of_idle_options(candidates: pd.DataFrame, toolbox: Toolbox) -> None:
    for component, rows in toolbox.rebuilt_all(candidates).items():
        today = toolbox.table(component).loc[candidates["name"][rows.index]].set_axis(rows.index)
        before, after = (toolbox.electrical(component, table) for table in (today, rows))
        same = ((before == after) | (before.isna() & after.isna())).all(axis=1)
        if (
            idle := same
            | ~rows[toolbox.active_column].astype(bool) & ~today[toolbox.active_column].astype(bool)
        ).any():
            logger.warning(
                "Candidate %s has no effect: it changes nothing, or leaves %s false.",
                listed(rows.index[idle]),
                toolbox.active_column,
            )


def _labels(index: pd.Index) -> pd.Index:
    """Labels are whole numbers or text, which every file format keeps as they are."""
    name = index.name if isinstance(index.name, str) else None
    if index.dtype.kind in "iu" and not index.hasnans:
        return pd.Index(index.to_numpy(np.int64), name=name)
    plain = [int(label) if isinstance(label, int | np.integer) else str(label) for label in index]
    return pd.Index(plain, name=name)


def _unknown(what: str, given: object, known: list[str]) -> str:
    similar = difflib.get_close_matches(str(given), known, n=1) if len(known) < 2000 else []
    return f"unknown {what} {given!r}" + (f" (did you mean {similar[0]!r}?)" if similar else "")


def converted(value: Any, kind: type) -> Any:
    """The cell as that type; None if it is empty. Raises ValueError if it cannot be."""
    if not pd.api.types.is_scalar(value):
        raise ValueError(value)
    if pd.isna(value) or (isinstance(value, str) and not value.strip()):
        return None
    if kind is str:
        return str(value)
    if kind is bool:
        if (truth := TRUTH.get(str(value).strip().lower())) is None:
            raise ValueError(value)
        return truth
    try:
        number = float(value)
    except TypeError as error:
        raise ValueError(value) from error
    if isinstance(value, bool) or not math.isfinite(number) or (kind is int and number % 1):
        raise ValueError(value)
    return kind(number)


class _Rows:
    """Converts every cell, and gathers problems by the row's position."""

    def __init__(self, table: pd.DataFrame, toolbox: Toolbox) -> None:
        self.toolbox = toolbox
        self.problems: list[tuple[int, str]] = []
        self.components = [toolbox.component_for(given) for given in table.component]
        self.attributes = {c: toolbox.attributes(c) for c in toolbox.upgradable}
        columns = {"component": self.components, "name": list(self._names(table))}
        columns["option"] = [
            o or "" for o in self._cells(table.get("option", [""] * len(table)), "option", str)
        ]
        columns["cost"] = list(self._costs(table.cost))
        for column in table.columns.drop(KEYS, errors="ignore"):
            columns[column] = list(self._attribute(table[column], column))
        self.clean = pd.DataFrame(columns).astype({"cost": float})
        self._check_branches()

    def _names(self, table: pd.DataFrame) -> Iterator[Hashable]:
        branches = {c: set(self.toolbox.table(c).index) for c in self.toolbox.upgradable}
        for at, (component, given) in enumerate(zip(self.components, table["name"], strict=True)):
            name = self.toolbox.label_for(given, component)
            if component is None:
                options = " or ".join(map(repr, self.toolbox.upgradable))
                self.problems.append((at, f"component {table.component[at]!r} is not {options}"))
            elif name not in branches[component]:
                self.problems.append((at, f"the network has no {component} {name!r}"))
            yield name

    def _cells(self, values: Any, column: str, kind: type | None) -> Iterator[Any]:
        for at, (component, value) in enumerate(zip(self.components, values, strict=True)):
            own = kind or self.attributes.get(component or "", {}).get(column, str)
            try:
                yield converted(value, own)
            except ValueError:
                self.problems.append(
                    (at, f"{column} must be {EXPECTED.get(own, 'text')}, not {value!r}")
                )
                yield np.nan

    def _costs(self, values: pd.Series) -> Iterator[float | None]:
        for at, cost in enumerate(self._cells(values, "cost", float)):
            if cost is None or cost < 0:
                self.problems.append(
                    (at, "cost is missing" if cost is None else f"cost {cost:g} is negative")
                )
            yield cost

    def _attribute(self, values: pd.Series, column: str) -> Iterator[Any]:
        is_type = column == self.toolbox.type_column
        types = {c: set(self.toolbox.types(c).index) if is_type else set() for c in self.attributes}
        for at, value in enumerate(self._cells(values, column, None)):
            component = self.components[at]
            if value is not None and component is not None:
                if column not in self.attributes[component]:
                    self.problems.append((at, f"a {component} has no {column}"))
                elif is_type and value not in types[component]:
                    self.problems.append(
                        (at, _unknown(f"{component} type", value, sorted(types[component])))
                    )
            yield value

    def _check_branches(self) -> None:
        """Whether each option that is readable so far leaves a physical branch."""
        readable = self.clean.drop(index=[at for at, _ in self.problems])
        for component, rows in self.toolbox.rebuilt_all(readable).items():
            for mask, cause in self.toolbox.faults(component, rows):
                self.problems += [(at, cause) for at in rows.index[mask]]
            if (
                component == self.toolbox.transformer
                and (column := self.toolbox.tap_column) in readable
            ):
                lowest, highest = self.toolbox.tap_range(rows)
                position = readable[column].loc[rows.index].astype(float)
                self.problems += [
                    (at, f"{column} must be from {lowest[at]:g} to {highest[at]:g}")
                    for at in rows.index[(position < lowest) | (position > highest)]
                ]
