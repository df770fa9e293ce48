"""A tap that a controller moves multiplies its corridor's layouts by the tap's positions."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.physics.control.taps import Changer, Compounding, DiscreteTap, TapLaw
from pypsa_upgrade.physics.grid import Grid

DOUBT = 1e-7  # p.u., on each side of a controller's band


class Tapping(NamedTuple):
    """The tap of one layout: its controller runs, and it stands in this range."""

    law: TapLaw
    changer: Changer
    low: float
    high: float
    running: bool = True

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def ratio_range(self) -> list[float]:
        """The squared ratio, as a range of multiples of that in the middle."""
        ratios = self.changer.ratio(np.array([self.low, self.high, self.middle]))
        return sorted((ratios[:2] / ratios[2]) ** 2)


class Walk(NamedTuple):
    """The layouts of one family, from a discrete tap's stored position to a stop."""

    layouts: Ints
    sensor: int
    side: int  # the tap moves on while `side * w > edge`
    edge: float


def walks_of(family: dict[int, Tapping]) -> Iterator[Walk]:
    """Up and down, given each layout's tap in the order of their positions."""
    layouts, (law, changer, *_) = list(family), next(iter(family.values()))
    if len(layouts) == 1:  # as with blank tap data
        return
    start = [tap.low for tap in family.values()].index(changer.position)
    for rising, own in ((True, layouts[start:]), (False, layouts[start::-1])):
        side = 1 if rising == (changer.lowers > 0) else -1
        yield Walk(np.array(own), law.sensor, side, side * (law.band[side > 0] - side * DOUBT) ** 2)


class TapLayouts:
    def __init__(self, grid: Grid) -> None:
        laws = grid.controls.laws if grid.controls else []
        self.grid, self.laws = grid, {law.branch: law for law in laws if isinstance(law, TapLaw)}
        self.steering = {law.tap: law for law in laws if isinstance(law, Compounding)}

    def lockstep(self, branch: int) -> Hashable:
        """Equal for parallel branches whose taps always stand alike."""
        if (law := self.laws.get(branch)) is None:
            return None
        # A discrete tap walks alike whatever its steps do to the ratio.
        changers = {
            (c.position, c.lowest, c.highest, c.lowers) if isinstance(law, DiscreteTap) else c
            for c in law.changers.values()
        }
        if len(changers) > 1 or law in self.steering:
            return branch
        return type(law), law.gate, law.sensor, law.band, *self.grid.ends[branch], *changers

    def changer(self, variant: int) -> Changer:
        return self.laws[self.grid.variants.branch[variant]].changers[variant]

    def of(self, variants: tuple[int, ...]) -> list[Tapping | None]:
        """A tapping for each layout of these variants."""
        every = self.grid.variants
        if not (self.laws and (closed := [v for v in variants if every.active[v]])):
            return [None]
        law = self.laws.get(every.branch[closed[0]])
        if law is None or not any(self.changer(variant).step for variant in closed):
            return [None]
        changer = law.changers[closed[0]]
        idle = Tapping(law, changer, changer.position, changer.position, running=False)
        running = [Tapping(law, changer, *own) for own in law.positions(changer)]
        return [*[idle] * law.gate.opposite.possible, *running]
