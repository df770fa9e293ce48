"""Candidates and rules as they are kept on a network: one JSON text with a format version."""

import json
from typing import Any, NamedTuple

import pandas as pd

from pypsa_upgrade.candidates.rules import Rule
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.toolboxes.base import KEYS, STORE, Toolbox

VERSION = 1


class Stored(NamedTuple):
    candidates: pd.DataFrame
    rules: list[Rule]


NOTHING = Stored(pd.DataFrame(columns=KEYS).astype({"cost": float}), [])


def load(toolbox: Toolbox) -> Stored:
    text = toolbox.store.get(STORE)
    if text is None:
        return Stored(NOTHING.candidates.copy(), [])
    try:
        data = json.loads(text) if isinstance(text, str) else text
        version = data["version"]
        if version <= VERSION:
            table = data["candidates"]
            labels = pd.Index(table["labels"], name=table["label_name"])
            candidates = pd.DataFrame(table["columns"], index=labels).astype({"cost": float})
            return Stored(candidates, [Rule(**rule) for rule in data["rules"]])
    except (ValueError, KeyError, TypeError) as error:
        raise UpgradeError(
            f"The candidates stored on this network are damaged: {error!r}"
        ) from error
    raise UpgradeError(
        f"The candidates on this network have format version {version}, and this release reads "
        f"up to {VERSION}: update pypsa_upgrade"
    )


def encode(stored: Stored) -> str:
    table = stored.candidates
    columns: dict[str, Any] = {
        column: values.astype(object).where(values.notna(), None).tolist()
        for column, values in table.items()
    }
    candidates = {
        "labels": table.index.tolist(),
        "label_name": table.index.name,
        "columns": columns,
    }
    rules = [rule._asdict() for rule in stored.rules]
    return json.dumps({"version": VERSION, "candidates": candidates, "rules": rules})
