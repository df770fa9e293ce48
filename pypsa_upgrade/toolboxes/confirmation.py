"""A toolbox's own power flow, run as a user would run it on the upgraded network."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.problem.dispatch import Series


class Case(NamedTuple):
    position: int  # among the snapshots of its period
    outage: Element | None
    tie: Element | None
    planned: pd.Series  # complex voltages by bus: 0 without supply, NaN without a solution


class Flow(NamedTuple):
    voltage: pd.Series  # complex, by bus; NaN or missing without supply
    loading: Mapping[Element, float]  # as a share of the rating
    settings: Mapping[tuple[Element, str], float] = {}  # that controllers have moved
    needs: str = ""  # arguments without which it does not converge
    losses: float = float("nan")  # MW, in all branches


class NoFlow(NamedTuple):
    cause: str  # to follow the calculation's name
    diverged: bool  # and not crashed, so another plan may fare better


DIVERGED = NoFlow("does not converge", True)


@dataclass(eq=False)
class OwnPowerFlow(ABC):
    """Of one period. It changes nothing in the network."""

    name: ClassVar[str]
    batch: ClassVar[int] = 1  # so many snapshots take little longer than one

    network: Any
    snapshots: Any
    dispatch: Series
    run_control: bool | None
    apparent: bool

    def run(self, cases: list[Case]) -> list[Flow | NoFlow]:
        """For cases with the same outage and tie."""
        try:
            return self._run(cases)
        except Exception as error:  # the toolbox and the user's controllers may raise anything
            return [NoFlow(f"fails with {error!r:.200}", False)] * len(cases)

    @abstractmethod
    def _run(self, cases: list[Case]) -> list[Flow | NoFlow]: ...
