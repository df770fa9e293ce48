"""Candidates and rules as they are kept on a network: one JSON text with a format version.

The text is cut into parts, since both toolboxes export an entry to one cell of a spreadsheet.
"""

import json
from typing import Any, NamedTuple

import pandas as pd

from pypsa_upgrade.candidates.rules import AT_LEAST, SITE_COST, Rule
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import KEYS
from pypsa_upgrade.toolboxes.marks import STORE
from pypsa_upgrade.toolboxes.new_buses import named_in

VERSION = 4
PART = 30_000  # characters; a cell holds 32,767
FENCE = "|"  # around each part, so that no reader takes it for a number or a formula


class Anchor(NamedTuple):
    """An element that has candidates, or a bus of a new branch, as it was when they were stored."""

    component: str
    name: Any
    identity: str
    buses: list[Any]


class Stored(NamedTuple):
    candidates: pd.DataFrame
    rules: list[Rule]
    notes: list[str]  # the columns that set nothing
    anchors: list[Anchor]


NOTHING = Stored(pd.DataFrame(columns=KEYS).astype({"cost": float}), [], [], [])


def load(toolbox: Toolbox) -> Stored:
    """With the names that the elements had then; see `following`."""
    entries = toolbox.store
    if (text := entries.get(STORE)) is None:
        return Stored(NOTHING.candidates.copy(), [], [], [])
    try:
        head = json.loads(text) if isinstance(text, str) else text
        version = head["version"]
        if version == 1:
            return _decoded(head | {"notes": [], "anchors": []})
        if version <= VERSION:
            parts = (entries[f"{STORE}_{at}"][1:-1] for at in range(head["parts"]))
            return _decoded(json.loads("".join(parts)))
    except (ValueError, KeyError, TypeError) as error:
        raise UpgradeError(
            f"The candidates stored on this network are damaged or cut short ({error!r}): "
            "add them again with replace=True"
        ) from error
    raise UpgradeError(
        f"The candidates on this network have format version {version}, and this release reads "
        f"up to {VERSION}: update pypsa_upgrade"
    )


def _decoded(data: dict[str, Any]) -> Stored:
    table = data["candidates"]
    labels = pd.Index(table["labels"], name=table["label_name"])
    notes = {note: pd.Series(table["columns"][note], labels, object) for note in data["notes"]}
    candidates = pd.DataFrame(table["columns"] | notes, index=labels).astype({"cost": float})
    rules = [Rule(**rule) for rule in data["rules"]]
    return Stored(candidates, rules, data["notes"], [Anchor(*row) for row in data["anchors"]])


def save(toolbox: Toolbox, stored: Stored) -> None:
    table = stored.candidates
    columns = {c: v.astype(object).where(v.notna(), None).tolist() for c, v in table.items()}
    plain = {"labels": table.index.tolist(), "label_name": table.index.name, "columns": columns}
    rules = [rule._asdict() for rule in stored.rules]
    version = _earliest_version(toolbox, stored)
    for rule in rules if version == 2 else []:
        del rule["period"]
    text = json.dumps(stored._asdict() | {"candidates": plain, "rules": rules})
    parts = {
        f"{STORE}_{at}": FENCE + text[start : start + PART] + FENCE
        for at, start in enumerate(range(0, len(text), PART))
    }
    toolbox.replace_store({STORE: json.dumps({"version": version, "parts": len(parts)})} | parts)


def _earliest_version(toolbox: Toolbox, stored: Stored) -> int:
    """So that earlier releases can still open what needs nothing new."""
    kinds = {rule.kind for rule in stored.rules}
    options = stored.candidates.drop(columns=stored.notes)
    if kinds & {AT_LEAST, SITE_COST} or named_in(options, toolbox.line):
        return 4
    dated = any(rule.period is not None for rule in stored.rules)
    others = {anchor.component for anchor in stored.anchors} - {toolbox.line, toolbox.transformer}
    return 3 if dated or others or "requires_one" in kinds else 2
