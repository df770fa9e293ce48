"""A stage is one period of one scenario. Its snapshots have labels that say so."""

from collections.abc import Hashable
from datetime import datetime
from typing import Any, NamedTuple

import pandas as pd

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.candidates.rules import as_list
from pypsa_upgrade.planning.arguments import Scope

PERIOD, SCENARIO = "period", "scenario"
UNDATED = 0  # the one year of scenarios without periods


class Dated(NamedTuple):
    """The label of a snapshot in a study of several periods."""

    period: int
    snapshot: Hashable

    @property
    def stage(self) -> Hashable:
        return self[:-1]

    def __str__(self) -> str:
        return f"{self.snapshot} of {self.period}"


class Foreseen(NamedTuple):
    """Likewise in a study of scenarios."""

    period: int
    scenario: str
    snapshot: Hashable

    @property
    def stage(self) -> Hashable:
        return self[:-1]

    def __str__(self) -> str:
        year = f" of {self.period}" * (self.period != UNDATED)
        return f"{self.snapshot}{year} in scenario {self.scenario}"


class Stage(NamedTuple):
    """One period of one scenario, as the toolbox's own power flow needs it."""

    year: int | None
    due: Bools  # per offer
    scope: Scope  # with its own snapshots
    rows: Ints  # of the study's snapshots
    scenario: str | None = None

    def label(self, snapshot: Hashable) -> Any:
        """Of one of its snapshots, among those of the whole study."""
        if self.scenario is not None:
            return Foreseen(self.year or UNDATED, self.scenario, snapshot)
        return snapshot if self.year is None else Dated(self.year, snapshot)


def spelled_out(given: Any, snapshots: list[Dated | Foreseen]) -> Any:
    """A snapshot's own label stands for it in every period. Others are left as they are."""
    if given is None:
        return None
    spelled: dict[Hashable, list[Dated | Foreseen]] = {}
    for at in snapshots:
        for spelling in {at, (at.period, at.snapshot), at.snapshot, str(at.snapshot)}:
            spelled.setdefault(spelling, []).append(at)
    timed = any(isinstance(at.snapshot, datetime) for at in snapshots)

    def meant(label: Any) -> list[Any]:
        is_time = timed and isinstance(label, str) and label not in spelled
        return spelled.get(pd.to_datetime(label, errors="coerce") if is_time else label, [label])

    labels = [given] if isinstance(given, tuple) and given in spelled else as_list(given)
    return [at for label in labels for at in meant(label)]
