"""A user's function of the upgraded network as a check."""

import copy
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.planning.checks.base import Check, Choices, Cut
from pypsa_upgrade.planning.results import BREACH_COLUMNS
from pypsa_upgrade.toolboxes import toolbox_for
from pypsa_upgrade.toolboxes.base import Toolbox

WHERE, FIGURES = BREACH_COLUMNS[:5], BREACH_COLUMNS[5:]


class FunctionCheck(Check):
    def __init__(self, toolbox: Toolbox, choices: Choices, function: Callable[[Any], Any]) -> None:
        super().__init__(toolbox, choices)
        self.function, self.name = function, getattr(function, "__name__", "check")
        self._tables: dict[bytes, pd.DataFrame] = {}

    def broken(self, choice: Ints) -> pd.DataFrame:
        if (key := choice.tobytes()) not in self._tables:
            self._tables[key] = self._completed(self._called(self.choices.rows(choice)))
        return self._tables[key]

    def _called(self, upgrades: pd.DataFrame) -> pd.DataFrame:
        own = toolbox_for(copy.deepcopy(self.toolbox.network))
        own.replace_tables(own.upgraded_tables(upgrades))
        try:
            table = self.function(own.network)
        except Exception as error:
            built = f"candidate {listed(upgrades.index)}" if len(upgrades) else "nothing"
            cause = f"fails with {error!r:.300}, with {built} built"
            raise UpgradeError(f"The check {self.name} {cause}") from error
        if not isinstance(table, pd.DataFrame):
            wanted = f"a DataFrame of broken limits, not {type(table).__name__}"
            raise UpgradeError(f"The check {self.name} must return {wanted}")
        return table

    def _completed(self, given: pd.DataFrame) -> pd.DataFrame:
        given = given.loc[:, ~given.columns.duplicated()]
        blanks = dict.fromkeys(WHERE, "") | {"name": given.index.tolist(), "limit": self.name}
        table = given.assign(**{c: blank for c, blank in blanks.items() if c not in given})
        table = table.reindex(columns=BREACH_COLUMNS).reset_index(drop=True)
        for column in ("component", "limit", "outage"):
            table[column] = ["" if pd.isna(cell) is True else str(cell) for cell in table[column]]
        for column in FIGURES:
            table[column] = pd.to_numeric(table[column], errors="coerce").astype(float)
        return table.assign(excess=table.excess.fillna(abs(table.value - table.allowed)))

    def cuts(self, choice: Ints, estimating: Clock | None) -> Iterator[Cut]:
        """Each other choice is tried alone. Its gain is the share of an excess that it cures."""
        if estimating is None:
            return
        now = self._excesses(choice)
        gains = np.zeros((len(now), len(self.choices.site)))
        for other in np.flatnonzero(self.choices.other_than(choice)).tolist():
            if estimating.expired:
                return
            then = self._excesses(self.choices.changed(choice, other))
            gains[:, other] = [1 - then.get(limit, 0) / excess for limit, excess in now.items()]
        yield from (Cut(own, proven=False) for own in gains)

    def _excesses(self, choice: Ints) -> dict[Hashable, float]:
        """By limit; 1 where the table does not say."""
        table, found = self.broken(choice), dict[Hashable, float]()
        for where, excess in zip(table[WHERE].to_numpy().tolist(), table.excess, strict=True):
            found[str(where)] = found.get(str(where), 0) + (excess if 0 < excess < np.inf else 1)
        return found
