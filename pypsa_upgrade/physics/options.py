"""Every state that a site can be in: as it is today, or with one of its candidates."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.grid import TODAY, Grid


class Options:
    """A site's options are numbered in a row, with today's state first.

    A choice has one option for each site, and so says the same as a plan.
    """

    def __init__(self, site: Ints) -> None:
        self.first = np.append(0, np.cumsum(np.bincount(site) + 1))
        self.today, order = self.first[:-1], np.argsort(site, kind="stable")
        self.site = np.repeat(np.arange(len(self.today)), np.diff(self.first))
        self.of_candidate = np.empty(len(site), int)
        self.of_candidate[order] = np.arange(len(site)) + site[order] + 1
        self.candidate = np.full(len(self.site), TODAY)
        self.candidate[self.of_candidate] = np.arange(len(site))

    def choice(self, built: Bools) -> Ints:
        return self.changed(self.today, self.of_candidate[built])

    def changed(self, choice: Ints, options: Ints | list[int]) -> Ints:
        choice = choice.copy()
        choice[self.site[options]] = options
        return choice

    def chosen(self, choice: Ints) -> Bools:
        """By option."""
        return choice[self.site] == np.arange(len(self.site))

    def built(self, choice: Ints) -> Bools:
        return choice[self.site[self.of_candidate]] == self.of_candidate

    def spread(self, by_candidate: Floats) -> Floats:
        """By option, with 0 for today's state."""
        return np.append(by_candidate, 0)[self.candidate]

    def of_variants(self, grid: Grid) -> Ints:
        """The option that gives each variant; -1 for a branch that has none."""
        variants, found = grid.variants, np.full(len(grid.variants.branch), -1)
        found[variants.options] = own = self.of_candidate[variants.candidate[variants.options]]
        found[variants.branch[variants.options]] = self.today[self.site[own]]
        return found
