"""Checks a table of candidates against a network, and brings it into one form."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.candidates.rows import Rows
from pypsa_upgrade.candidates.ties import REQUIRES
from pypsa_upgrade.errors import refuse
from pypsa_upgrade.files.cells import folded
from pypsa_upgrade.files.headings import mistake
from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.editing import ENDS, KEYS

SUBJECT = "Bad candidates"
# An index of such a name would be taken for that column, or for that dimension of the model.
TAKEN = [*KEYS, "snapshot", "timestep", "period", "stage"]


class Checked(NamedTuple):
    options: pd.DataFrame
    notes: pd.DataFrame
    rebuilt: Tables  # each option's element, unless that is new


def column_types(toolbox: Toolbox, spelled: Iterable[object]) -> dict[str, type]:
    """Every column that is no note, in a table of candidates for these components."""
    components = toolbox.involved(spelled)[::-1]
    kinds = {a: k for c in components for a, k in toolbox.attributes(c).items()}
    kinds |= {end: str for c in components for end in toolbox.ends(c)}
    return kinds | {"component": str, "name": str, "option": str, "cost": float}


def checked(table: Any, toolbox: Toolbox, taken: pd.Index, file_rows: list[int] | None) -> Checked:
    """A user's table made clean, or one error that lists everything wrong with it."""
    if not isinstance(table, pd.DataFrame):
        refuse(SUBJECT, [f"give a DataFrame or a file's path, not {type(table).__name__}"])
    named = table.loc[:, [folded(heading) == "component" for heading in table.columns]]
    components = toolbox.involved(named.to_numpy().ravel())
    known, labels = column_types(toolbox, components), _labels(table.index)
    spellings = {folded(column): column for column in [*known, REQUIRES]}
    table = table.rename(columns=lambda c: c if c in known else spellings.get(folded(c), str(c)))
    missing = [column for column in ("component", "name", "cost") if column not in table]
    problems = [f"column {column!r} is missing" for column in missing]
    twice = table.columns[table.columns.duplicated()]
    problems += [f"column {column!r} appears twice" for column in twice]
    mistakes = _mistakes(table.columns, list(known), toolbox, components)
    problems += filter(None, mistakes.values())
    hint = "; pass replace=True to drop the stored ones" if labels.isin(taken).any() else ""
    repeated = labels[labels.duplicated() | labels.isin(taken)]
    problems += [f"label {label!r} is repeated{hint}" for label in repeated.tolist()]
    if missing or table.columns.has_duplicates:
        refuse(SUBJECT, problems)
    notes = {c: pd.Series(list(map(_note, table[c])), labels, object) for c in mistakes}
    rows = Rows(table.drop(columns=list(notes)), toolbox)
    if not any(mistakes.values()):
        rows.require_changes([note for note in notes if note != REQUIRES])
    names = [repr(label) for label in labels.tolist()]
    if file_rows is not None:
        own = not isinstance(table.index, pd.RangeIndex)
        names = [f"{row} ({names[at]})" if own else str(row) for at, row in enumerate(file_rows)]
    refuse(SUBJECT, problems + rows.problems_of(names))
    rebuilt = {c: own.set_axis(labels[own.index]) for c, own in rows.rebuilt.items() if len(own)}
    return Checked(rows.clean.set_axis(labels), pd.DataFrame(notes, labels), rebuilt)


def checked_again(options: pd.DataFrame, toolbox: Toolbox) -> pd.DataFrame:
    """Options that were clean once, against the network as it is now."""
    known, labels = column_types(toolbox, options.component), _labels(options.index)
    rows = Rows(options.loc[:, options.columns.isin(known)], toolbox)
    used = options.dropna(axis=1, how="all")
    problems = [f"the network has no column {c!r}" for c in used if c not in known]
    refuse(SUBJECT, problems + rows.problems_of([repr(label) for label in labels.tolist()]))
    return rows.clean.set_axis(labels)


def _mistakes(
    headings: pd.Index, known: list[str], toolbox: Toolbox, components: list[str]
) -> dict[str, str | None]:
    """For each unknown heading, what is wrong with it; None if it heads notes."""
    unknown = [heading for heading in headings if heading not in known]
    if not unknown:
        return {}
    wanted = [column for column in known if column not in KEYS or column not in headings]
    wanted = [column for column in wanted if column not in ENDS]
    native = {column for c in components for column in toolbox.native_columns(c)}
    return {h: None if h == REQUIRES else mistake(h, [*wanted, REQUIRES], native) for h in unknown}


def _note(cell: Any) -> Any:
    """As JSON keeps it."""
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return None
    cell = cell.item() if isinstance(cell, np.number | np.bool_) else cell
    return cell if isinstance(cell, int | float) and math.isfinite(cell) else str(cell)


def _labels(index: pd.Index) -> pd.Index:
    """Labels are whole numbers or text, which every file format keeps as they are."""
    name = index.name if isinstance(index.name, str) and index.name not in TAKEN else None
    if index.dtype.kind in "iu" and not index.hasnans:
        return pd.Index(index.to_numpy(np.int64), name=name)
    plain = [int(label) if isinstance(label, int | np.integer) else str(label) for label in index]
    return pd.Index(plain, name=name)
