"""Raises an amount from below until a limit first breaks, for many trials at once.

Bisection would find some boundary, but not the first: a voltage may rise above its band and fall
back, by itself or because a tap steps. So no step goes beyond where the last secant of any limit
meets its bound, which is safe for a concave rise, and each step of a controller is located.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.limits import TOLERANCE

LEVEL = 0.99 * TOLERANCE  # the excess that counts as broken
PRECISION, FINEST = 2e-5, 1e-8  # of the amount, and in MW
PROBE = 1e-3  # the first step, as a share of a usual one
ENDLESS = 1e6  # MW
PATIENCE, BRACKET_PATIENCE = 12, 3  # steps in a row that hold, or do not, before they are forced


class Readings(NamedTuple):
    excess: Floats  # [trial, limit]; the last column has the worst of all, or NaN without a flow
    setting: Floats  # a number that changes whenever a tap or a shunt steps
    worst: Ints  # which limit that is, in the reader's own numbering

    @property
    def holds(self) -> Bools:
        return self.excess[:, -1] <= LEVEL

    def of(self, trials: Ints | Bools) -> "Readings":
        return Readings(self.excess[trials], self.setting[trials], self.worst[trials])

    def write(self, trials: Ints, new: "Readings") -> None:
        self.excess[trials], self.setting[trials], self.worst[trials] = new


Read = Callable[[Ints, Floats], Readings]  # of these trials, with these amounts


class Steps:
    """Each trial holds up to `low`. At `high` it fails, or a controller has stepped."""

    def __init__(self, start: Floats, at_start: Readings, usual: Floats) -> None:
        self.low, self.high = start.copy(), np.where(at_start.holds, np.inf, start)
        self.at_low, self.at_high = at_start, at_start.of(np.arange(len(start)))
        self.usual, self.longest = usual, PROBE * usual
        self.slope = np.zeros_like(at_start.excess)
        self.streak = np.zeros(len(start), int)  # of steps that held; negative if they did not

    @property
    def stopped(self) -> Bools:
        return self._closed & ~self.at_high.holds

    @property
    def _tolerance(self) -> Floats:
        return PRECISION * self.low + FINEST

    @property
    def _closed(self) -> Bools:
        return self.high - self.low <= self._tolerance

    def run(self, read: Read, group: Ints, most: Floats) -> None:
        """Only the least amount of each group counts, and only if it is below `most`."""
        ceiling = np.minimum(most, ENDLESS)
        while True:
            np.minimum.at(ceiling, group, np.where(self.at_high.holds, np.inf, self.high))
            if not len(going := np.flatnonzero(~self.stopped & (self.low < ceiling[group]))):
                return
            with np.errstate(all="ignore"):
                amount = np.minimum(self._next(going), ceiling[group[going]])
                self._take(going, amount, read(going, amount))

    def _next(self, at: Ints) -> Floats:
        low, width, least = self.low[at], self.high[at] - self.low[at], self._tolerance[at] / 2
        below, above, slope = self.at_low.of(at), self.at_high.of(at), self.slope[at]
        room = np.where(slope > 0, (LEVEL - below.excess) / slope, np.inf).min(axis=1)
        step = np.minimum(room, self.longest[at])
        # The last column mixes limits, so it serves only where no other is broken.
        own = above.excess[:, :-1]
        limit = np.arange(len(at)), np.where(own.max(axis=1) > LEVEL, own.argmax(axis=1), -1)
        share = (LEVEL - below.excess[limit]) / (above.excess[limit] - below.excess[limit])
        smooth = (above.setting == below.setting) & (self.streak[at] > -BRACKET_PATIENCE)
        share = np.where(smooth & (share >= 0) & (share <= 1), share, 0.5)
        step = np.where(step < width - least, step, share * width)
        forced = least * 2.0 ** np.maximum(self.streak[at] - PATIENCE, 0)
        return low + np.clip(step, np.minimum(forced, width / 2), width - least)

    def _take(self, at: Ints, amount: Floats, found: Readings) -> None:
        alike = found.holds & (found.setting == self.at_low.setting[at])
        up, down, streak = at[alike], at[~alike], self.streak[at]
        rise = found.excess[alike] - self.at_low.excess[up]
        self.slope[up] = rise / (amount[alike] - self.low[up])[:, None]
        self.low[up], self.high[down] = amount[alike], amount[~alike]
        self.at_low.write(up, found.of(alike))
        self.at_high.write(down, found.of(~alike))
        self.longest[up] = np.maximum(self.usual[up], self.low[up])
        self.streak[at] = np.where(alike, np.maximum(streak, 0) + 1, np.minimum(streak, 0) - 1)
        stepped = np.flatnonzero(self._closed & self.at_high.holds)
        self.low[stepped], self.high[stepped] = self.high[stepped], np.inf
        self.at_low.write(stepped, self.at_high.of(stepped))
        self.slope[stepped], self.streak[stepped] = 0, 0
        self.longest[stepped] = PROBE * self.usual[stepped]
