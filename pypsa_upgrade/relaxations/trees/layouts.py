"""The grid from node to node: parallel branches and the switches at their ends are one corridor."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats
from pypsa_upgrade.physics.control.taps import DiscreteTap
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.physics.switchgear import NOWHERE, in_series
from pypsa_upgrade.relaxations.branch_flow.tap_layouts import TapLayouts, Tapping

MOST_LAYOUTS = 2000  # of one corridor


class Member(NamedTuple):
    """One of a corridor's parallel branches."""

    branch: int
    flipped: bool  # it runs from the corridor's second end to its first
    switches: tuple[list[int], list[int]]  # at each of its own ends

    @property
    def branches(self) -> list[int]:
        """It is closed if all of these are."""
        return [self.branch, *self.switches[0], *self.switches[1]]


class Fitting(NamedTuple):
    """A member with a variant for its branch and for each of its switches."""

    cost: float
    variant: int
    joined: tuple[bool, bool]  # to the node at each of its own ends


class Layout(NamedTuple):
    """One way in which a corridor can be built and switched. Ends are in the corridor's order."""

    cost: float
    closed: bool
    variants: list[int]  # per member
    admittance: Complexes  # [member, 2, 2]; a branch that is open at one end is a shunt
    taps: tuple[Tapping, ...]  # one for each group of members whose taps move together
    family: int  # the layouts of one family differ only in their taps


@dataclass(frozen=True, eq=False)
class Corridor:
    ends: tuple[int, int]
    members: list[Member]
    layouts: list[Layout]

    def is_closed(self, branches: Bools) -> bool:
        return any(branches[member.branches].all() for member in self.members)

    @property
    def can_close(self) -> bool:
        return self.closing_cost < np.inf

    @property
    def can_open(self) -> bool:
        return self.opening_cost < np.inf

    @cached_property
    def closing_cost(self) -> float:
        """The least; infinite if it cannot be closed."""
        return min((layout.cost for layout in self.layouts if layout.closed), default=np.inf)

    @cached_property
    def opening_cost(self) -> float:
        return min((layout.cost for layout in self.layouts if not layout.closed), default=np.inf)


def members_by_ends(grid: Grid) -> dict[tuple[int, int], list[Member]]:
    gear = grid.switchgear
    ends = gear.direct_ends if gear else grid.ends
    seat = gear.seat if gear else np.full(len(ends), NOWHERE)
    members = {
        at: Member(at, bool(ends[at, 0] > ends[at, 1]), ([], []))
        for at in np.flatnonzero(seat == NOWHERE).tolist()
    }
    for switch in np.flatnonzero(seat != NOWHERE).tolist():
        members[seat[switch] // 2].switches[seat[switch] % 2].append(switch)
    found: dict[tuple[int, int], list[Member]] = {}
    for at, member in members.items():
        found.setdefault((int(ends[at].min()), int(ends[at].max())), []).append(member)
    return found


class Layouts:
    """Lists a corridor's layouts. With `ties`, a tie may be closed or left open at one price."""

    def __init__(self, grid: Grid, price: Floats, possible: Bools, ties: bool) -> None:
        """`price` is by candidate, for each of its variants."""
        self.grid, self.taps, variants = grid, TapLayouts(grid), grid.variants
        self.price = np.append(price, 0)[variants.candidate]
        self.admittance = variants.admittance
        if grid.switchgear:
            self.admittance = in_series(self.admittance, grid.switchgear.lead[variants.branch])
        usable = np.flatnonzero(np.append(possible, True)[variants.candidate])
        usable = usable[np.argsort(self.price[usable], kind="stable")]
        _, first = np.unique(variants.originals(usable), return_index=True)
        self._settings: dict[int, list[tuple[int, bool]]] = {}  # by branch: variant, and if closed
        for at in usable[np.sort(first)].tolist():
            own = self._settings.setdefault(int(variants.branch[at]), [])
            own += [(at, bool(variants.active[at])), *[(at, True)] * int(ties and variants.tie[at])]

    def corridor(self, ends: tuple[int, int], members: list[Member]) -> Corridor | None:
        """None if it has too many layouts, or a tap whose positions cannot be listed."""
        fittings, layouts = [self._fittings(member) for member in members], list[Layout]()
        if math.prod(map(len, fittings)) > MOST_LAYOUTS:
            return None
        for own in itertools.product(*fittings):
            if (groups := self._tap_groups(own)) is None or len(layouts) > MOST_LAYOUTS:
                return None
            cost, variants = sum(fitting.cost for fitting in own), [f.variant for f in own]
            closed, family = any(all(fitting.joined) for fitting in own), len(layouts)
            for taps in itertools.product(*(self.taps.of(group) for group in groups)):
                tap_of = {v: tap for group, tap in zip(groups, taps, strict=True) for v in group}
                parts = [self._two_port(fitting, tap_of.get(fitting.variant)) for fitting in own]
                turned = [
                    y[::-1, ::-1] if m.flipped else y for m, y in zip(members, parts, strict=True)
                ]
                layouts.append(
                    Layout(
                        cost, closed, variants, np.array(turned), tuple(filter(None, taps)), family
                    )
                )
        return Corridor(ends, members, layouts)

    def _fittings(self, member: Member) -> list[Fitting]:
        cheapest, first = dict[tuple[int, bool, bool], float](), len(member.switches[0])
        for settings in itertools.product(*(self._settings[at] for at in member.branches)):
            (own, *switches), (active, *closed) = zip(*settings, strict=True)
            key = own, active and all(closed[:first]), active and all(closed[first:])
            cost = self.price[own] + sum(self.price[at] for at in switches)
            cheapest[key] = min(cheapest.get(key, np.inf), cost)
        return [Fitting(cost, own, (a, b)) for (own, a, b), cost in cheapest.items()]

    def _tap_groups(self, fittings: tuple[Fitting, ...]) -> list[tuple[int, ...]] | None:
        """The energised variants whose taps act, by the walk that they share."""
        groups: dict[Hashable, tuple[int, ...]] = {}
        for _, variant, joined in fittings:
            law = self.taps.laws.get(self.grid.variants.branch[variant])
            if law and any(joined) and (changer := law.changers[variant]).step:
                if not (all(joined) and isinstance(law, DiscreteTap)):
                    return None
                walk = changer.position, changer.lowest, changer.highest, changer.lowers
                key = law if law in self.taps.steering else (law.gate, law.sensor, law.band, walk)
                groups[key] = (*groups.get(key, ()), variant)
        return list(groups.values())

    def _two_port(self, fitting: Fitting, tap: Tapping | None) -> Complexes:
        y = self.admittance[fitting.variant]
        if not all(fitting.joined):
            stub = np.zeros_like(y)
            for end in np.flatnonzero(fitting.joined):
                stub[end, end] = y[end, end] - y[0, 1] * y[1, 0] / y[1 - end, 1 - end]
            return stub
        if tap is None:
            return y
        changer = self.taps.changer(fitting.variant)._replace(lead=(0, 0))
        return changer.retapped(y, np.array([tap.middle]))[0]
