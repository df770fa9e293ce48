"""Elements as planners name them: by index label, or by the table's `name` column."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property

import pandas as pd

from pypsa_upgrade.errors import UpgradeError, listed

logger = logging.getLogger(__name__)

WHOLE = re.compile(r"(\d+)(?:[.,]0{1,2})?")


class Finder:
    def __init__(self, component: str, table: pd.DataFrame) -> None:
        self.component, self.table = component, table
        self.labels = set(table.index.tolist())
        self.warned = False

    def __call__(self, given: object) -> Hashable:
        text = str(given).strip()
        whole = WHOLE.fullmatch(text)
        label = int(whole[1]) if whole else str(given)
        if not isinstance(given, str):
            return label
        named = self._names.get(text) or self._names.get((_loose(text),), [])
        # "007" is a name, if any element has it.
        if label in self.labels and not (named and re.match(r"0\d", text)):
            if named and label not in named:
                self._warn(text, named)
            return label
        if len(named) > 1:
            raise UpgradeError(
                f"the name {given!r} is ambiguous: {self.component} {listed(named)} have it; "
                "give the index label"
            )
        return named[0] if named else label

    @cached_property
    def _names(self) -> dict[Hashable, list[Hashable]]:
        """By the exact name and, in a tuple, by its loose form."""
        found: dict[Hashable, list[Hashable]] = defaultdict(list)
        for label, name in self.table.get("name", pd.Series()).dropna().items():
            text = f"{name:.0f}" if isinstance(name, float) and name.is_integer() else str(name)
            found[text.strip()].append(label)
            found[(_loose(text),)].append(label)
        return found

    def _warn(self, text: str, named: list[Hashable]) -> None:
        if not self.warned:
            logger.warning(
                "%r is read as the index label of a %s, though it is also the name of %s %s.",
                *(text, self.component, self.component, listed(named)),
            )
        self.warned = True


def _loose(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())
