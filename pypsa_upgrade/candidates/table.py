"""Checks a table of candidates against a network, and brings it into one form."""

import difflib
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.files.cells import folded
from pypsa_upgrade.files.headings import mistake
from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.editing import KEYS

SUBJECT = "Bad candidates"
TRUTH = dict.fromkeys(["true", "yes", "1", "1.0", "wahr", "ja"], True) | dict.fromkeys(
    ["false", "no", "0", "0.0", "falsch", "nein"], False
)
EXPECTED = {float: "a finite number", int: "a whole number", bool: "true or false"}


class Checked(NamedTuple):
    options: pd.DataFrame
    notes: pd.DataFrame
    rebuilt: Tables  # each option's element


def column_types(toolbox: Toolbox) -> dict[str, type]:
    """Every column of a candidate table that is no note."""
    kinds = {a: k for c in reversed(toolbox.upgradable) for a, k in toolbox.attributes(c).items()}
    return kinds | {"component": str, "name": str, "option": str, "cost": float}


def checked(table: Any, toolbox: Toolbox, taken: pd.Index, file_rows: list[int] | None) -> Checked:
    """A user's table made clean, or one error that lists everything wrong with it."""
    if not isinstance(table, pd.DataFrame):
        raise UpgradeError(
            f"{SUBJECT}: give a DataFrame or a file's path, not {type(table).__name__}"
        )
    known, labels = column_types(toolbox), _labels(table.index)
    spellings = {folded(column): column for column in known}
    table = table.rename(columns=lambda c: c if c in known else spellings.get(folded(c), str(c)))
    missing = [column for column in ("component", "name", "cost") if column not in table]
    problems = [f"column {column!r} is missing" for column in missing]
    problems += [
        f"column {column!r} appears twice" for column in table.columns[table.columns.duplicated()]
    ]
    mistakes = _mistakes(table.columns, list(known), toolbox)
    problems += filter(None, mistakes.values())
    hint = "; pass replace=True to drop the stored ones" if labels.isin(taken).any() else ""
    repeated = labels[labels.duplicated() | labels.isin(taken)]
    problems += [f"label {label!r} is repeated{hint}" for label in repeated.tolist()]
    if missing or table.columns.has_duplicates:
        refuse(SUBJECT, problems)
    notes = {c: pd.Series(list(map(_note, table[c])), labels, object) for c in mistakes}
    rows = _Rows(table.drop(columns=list(notes)), toolbox)
    if not any(mistakes.values()):
        rows.require_changes(list(notes))
    names = [repr(label) for label in labels.tolist()]
    if file_rows is not None:
        own = not isinstance(table.index, pd.RangeIndex)
        names = [
            f"{row} ({name})" if own else str(row)
            for row, name in zip(file_rows, names, strict=True)
        ]
    refuse(SUBJECT, problems + rows.problems_of(names))
    rebuilt = {c: own.set_axis(labels[own.index]) for c, own in rows.rebuilt.items()}
    return Checked(rows.clean.set_axis(labels), pd.DataFrame(notes, labels), rebuilt)


def checked_again(options: pd.DataFrame, toolbox: Toolbox) -> pd.DataFrame:
    """Options that were clean once, against the network as it is now."""
    known, labels = column_types(toolbox), _labels(options.index)
    rows = _Rows(options.loc[:, options.columns.isin(known)], toolbox)
    problems = [f"the network has no column {c!r}" for c in options if c not in known]
    refuse(SUBJECT, problems + rows.problems_of([repr(label) for label in labels.tolist()]))
    return rows.clean.set_axis(labels)


def _mistakes(headings: pd.Index, known: list[str], toolbox: Toolbox) -> dict[str, str | None]:
    """For each unknown heading, what is wrong with it; None if it heads notes."""
    unknown = [heading for heading in headings if heading not in known]
    if not unknown:
        return {}
    wanted = [column for column in known if column not in KEYS or column not in headings]
    native = {column for c in toolbox.upgradable for column in toolbox.native_columns(c)}
    return {heading: mistake(heading, wanted, native) for heading in unknown}


def _note(cell: Any) -> Any:
    """As JSON keeps it."""
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return None
    cell = cell.item() if isinstance(cell, np.number | np.bool_) else cell
    return cell if isinstance(cell, int | float) and math.isfinite(cell) else str(cell)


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
        self.toolbox, table = toolbox, table.reset_index(drop=True)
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
        readable = self.clean.drop(index=[at for at, _ in self.problems])
        self.rebuilt = toolbox.rebuilt_all(readable)
        self._check_branches(readable)

    def require_changes(self, notes: list[str]) -> None:
        hint = f"; unknown column {', '.join(map(repr, notes))} is only a note" if notes else ""
        unreadable = {at for at, cause in self.problems if " must be " in cause}
        self.problems += [
            (at, f"it sets no attribute, so it changes nothing{hint}")
            for at in self.clean.index[self.clean.drop(columns=KEYS).isna().all(axis=1)]
            if at not in unreadable
        ]

    def problems_of(self, names: list[str]) -> list[str]:
        ordered = sorted(self.problems, key=lambda problem: problem[0])
        return [f"row {names[at]}: {cause}" for at, cause in ordered]

    def _names(self, table: pd.DataFrame) -> Iterator[Hashable]:
        labels = {c: set(self.toolbox.table(c).index) for c in self.toolbox.upgradable}
        finders = {c: self.toolbox.finder(c) for c in self.toolbox.upgradable}
        for at, (component, name) in enumerate(zip(self.components, table["name"], strict=True)):
            if component is None:
                options = " or ".join(map(repr, self.toolbox.upgradable))
                self.problems.append((at, f"component {table.component[at]!r} is not {options}"))
            elif pd.isna(name) is True:
                self.problems.append((at, "name is missing"))
            else:
                try:
                    if (name := finders[component](name)) not in labels[component]:
                        self.problems.append((at, f"the network has no {component} {name!r}"))
                except UpgradeError as error:
                    self.problems.append((at, str(error)))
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

    def _check_branches(self, readable: pd.DataFrame) -> None:
        """Whether each option that is readable so far leaves a physical branch."""
        for component, rows in self.rebuilt.items():
            for mask, cause in self.toolbox.faults(component, rows, readable["name"][rows.index]):
                self.problems += [(at, cause) for at in rows.index[mask]]
        options = readable[readable.filter(regex=r"^tap2?_pos").notna().any(axis=1)]
        for column, taps in (self.toolbox.tap_changers(options) if len(options) else {}).items():
            position = options.reindex(columns=[column])[column].astype(float)
            self.problems += [
                (at, f"{column} must be from {taps.lowest[at]:g} to {taps.highest[at]:g}")
                for at in options.index[(position < taps.lowest) | (position > taps.highest)]
            ]
