"""What a check is, and what it may say of other plans."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.toolboxes.base import Toolbox


class Choices:
    """One number for each candidate, and then one for leaving each element as it is.

    A network is given by a choice for each element, whatever the years of building.
    """

    def __init__(self, candidates: pd.DataFrame, site: Ints) -> None:
        self.candidates = candidates
        self.today = len(site) + np.arange(site.max(initial=-1) + 1)
        self.site = np.append(site, np.arange(len(self.today)))

    def of(self, built: Ints) -> Ints:
        choice = self.today.copy()
        choice[self.site[built]] = built
        return choice

    def changed(self, choice: Ints, to: int) -> Ints:
        return np.where(np.arange(len(choice)) == self.site[to], to, choice)

    def rows(self, choice: Ints) -> pd.DataFrame:
        return self.candidates.iloc[np.sort(choice[choice < len(self.candidates)])]

    def other_than(self, choice: Ints) -> Bools:
        return ~np.isin(np.arange(len(self.site)), choice)


class Cut(NamedTuple):
    """The `gains` of a network's choices add up to 1 or more. Those of a failed one are 0."""

    gains: Floats
    proven: bool  # for every network that passes; else it is an estimate, and only steers


class Check(ABC):
    def __init__(self, toolbox: Toolbox, choices: Choices) -> None:
        self.toolbox, self.choices = toolbox, choices

    @abstractmethod
    def broken(self, choice: Ints) -> pd.DataFrame:
        """A table of broken limits, with the columns of `check`'s."""

    @abstractmethod
    def cuts(self, choice: Ints, estimating: Clock | None) -> Iterator[Cut]:
        """From a network that fails. With a clock, estimates too, until that runs out."""
