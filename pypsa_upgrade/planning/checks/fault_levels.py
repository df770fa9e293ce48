"""pandapower's limits on fault currents as a check, with cuts from the impedance at a bus."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Complexes, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.planning.checks.base import Check, Choices, Cut
from pypsa_upgrade.planning.results import BREACH_COLUMNS
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.pandapower import fault_currents
from pypsa_upgrade.toolboxes.pandapower.fault_currents import SIDES, Fault, FaultLevels, Feed

MOST_CUTS, MOST_ESTIMATES = 30, 3  # from one network, for its worst buses


class FaultLevelCheck(Check):
    def __init__(self, toolbox: Toolbox, choices: Choices) -> None:
        super().__init__(toolbox, choices)
        self.limits = fault_currents.limits_of(toolbox.network)
        self._levels_of = lru_cache(maxsize=256)(self._upgraded)

    def _upgraded(self, choice: tuple[int, ...]) -> FaultLevels:
        tables = self.toolbox.upgraded_tables(self.choices.rows(np.array(choice, int)))
        return FaultLevels(self.toolbox.view(tables).network, self.limits)

    def _levels(self, choice: Ints) -> FaultLevels:
        return self._levels_of(tuple(choice.tolist()))

    def broken(self, choice: Ints) -> pd.DataFrame:
        rows = [
            ("bus", own.bus, fault_currents.FAULT_CURRENT, "", "", own.ka, own.allowed, own.excess)
            for own in self._levels(choice).broken()
        ]
        return pd.DataFrame(rows, columns=BREACH_COLUMNS)

    def cuts(self, choice: Ints, estimating: Clock | None) -> Iterator[Cut]:
        levels, estimates = self._levels(choice), 0
        for fault in levels.broken()[:MOST_CUTS]:
            feed = levels.feed(fault.case, fault.bus)
            bare = levels.fault(fault.case, fault.bus, converters=False)
            if bare.excess > TOLERANCE:  # converters only add to it
                yield self._by_impedance(choice, bare, feed)
            elif (estimates := estimates + 1) <= MOST_ESTIMATES:
                cuts = list(self._with_converters(choice, bare, feed))
                yield from cuts
                if estimating and (feed.tail or not cuts):
                    yield self._estimated(choice, fault, feed, estimating)

    def _by_impedance(self, choice: Ints, fault: Fault, feed: Feed) -> Cut:
        """The current is a voltage over |z|, and the tail's lines add to z. Any other change of
        the feed may cure it.

        |z| is at least its part along today's z, and grows by no more than the sum of the rises.
        """
        z = self._levels(choice).impedance(fault.case, fault.bus)
        limit = fault.allowed * (1 + SIDES[fault.case] * TOLERANCE)
        lacking = abs(z) * abs(fault.ka / limit - 1)
        lines = self._line_impedances[fault.case]
        in_tail = self._among(feed.tail) & ~self._rewiring
        change = np.where(in_tail, lines - lines[choice][self.choices.site], 0)
        if fault.case == "min":
            gains = -(change * np.conj(z)).real / abs(z) / lacking
        else:
            gains = np.hypot(change.real.clip(0), change.imag.clip(0)) / lacking
        unknown = self._among(feed.core) | self._rewiring | np.isnan(gains)
        if fault.case == "max" and min(z.real, z.imag) < 0:
            unknown |= in_tail
        gains = np.where(unknown, np.inf, gains)
        return Cut(np.where(self.choices.other_than(choice), gains, 0), proven=True)

    def _with_converters(self, choice: Ints, bare: Fault, feed: Feed) -> Iterator[Cut]:
        """The feed must change, if the limit breaks however the converters' own lines turn their
        currents.
        """
        levels, site = self._levels(choice), self.choices.site
        currents, lines = levels.converter_currents(bare.bus), self._line_impedances["max"]
        deciding = self._among([*feed.tail, *feed.core]) | self._rewiring
        change = np.where(deciding, 0, lines - lines[choice][site])
        down, up = np.zeros((2, len(choice), 2))  # by site, in r and x
        np.minimum.at(down, site, np.column_stack([change.real, change.imag]))
        np.maximum.at(up, site, np.column_stack([change.real, change.imag]))
        least = 0.0
        for bus, current in currents.items():
            own, z = levels.feed("max", bus), levels.impedance("max", bus)
            deciding |= self._among(own.core)
            sites = np.unique(site[self._among(own.tail)])
            low, high = (z + complex(*side[sites].sum(axis=0)) for side in (down, up))
            corners = [low, high, complex(low.real, high.imag), complex(high.real, low.imag)]
            turns = np.angle(current / currents.sum()) - np.angle(np.divide(corners, z))
            widest = abs(turns).max() if min(low.real, low.imag) > 0 else np.pi
            least += abs(current) * np.cos(min(widest, np.pi))
        if bare._replace(ka=bare.ka + least).excess > TOLERANCE:
            yield Cut(1.0 * (deciding & self.choices.other_than(choice)), proven=True)

    def _estimated(self, choice: Ints, fault: Fault, feed: Feed, clock: Clock) -> Cut:
        """From `calc_sc` with each other choice in the feed. A change of wiring is not tried."""
        gains = np.zeros(len(self.choices.site))
        tried = self._among([*feed.tail, *feed.core]) & self.choices.other_than(choice)
        for other in np.flatnonzero(tried).tolist():
            if not clock.expired:
                then = self._levels(self.choices.changed(choice, other)).fault(
                    fault.case, fault.bus
                )
                gains[other] = np.nan_to_num(1 - then.excess / fault.excess)
        return Cut(gains, proven=False)

    def _among(self, elements: list[Element] | set[Element]) -> Bools:
        """The choices for these."""
        candidates, site, wanted = self.choices.candidates, self.choices.site, set(elements)
        own = [at in wanted for at in zip(candidates.component, candidates["name"], strict=True)]
        return np.isin(site, site[np.flatnonzero(own)])

    @cached_property
    def _rewiring(self) -> Bools:
        """The choices for elements that may change the sources, or which branches are closed."""
        candidates, site = self.choices.candidates, self.choices.site
        found = ~candidates.component.isin([*self.toolbox.branches, *fault_currents.WITHOUT_EFFECT])
        found |= self.toolbox.is_new(candidates)
        for component, rows in self.toolbox.rebuilt_all(candidates[~found]).items():
            if component in self.toolbox.branches:
                today = self.toolbox.table(component).in_service[candidates["name"][rows.index]]
                found[rows.index] = rows.in_service.to_numpy(bool) != today.to_numpy(bool)
        return np.isin(site, site[np.flatnonzero(found)])

    @cached_property
    def _line_impedances(self) -> dict[str, Complexes]:
        """By case and choice; 0 for other elements."""
        candidates, choices, found = self.choices.candidates, self.choices, {}
        at = np.flatnonzero((candidates.component == "line") & ~self._rewiring[: len(candidates)])
        own = candidates.iloc[at]
        for case in self.limits:
            z = found[case] = np.zeros(len(choices.site), complex)
            if len(at):
                z[at] = fault_currents.line_impedances(self.toolbox.rebuilt("line", own), case)
                today = self.toolbox.table("line").loc[own["name"]]
                z[choices.today[choices.site[at]]] = fault_currents.line_impedances(today, case)
        return found
