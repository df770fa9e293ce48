"""Every case a plan must hold in, and the check of a plan against them."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.physics.limits import CONVERGENCE, SUPPLY, TOLERANCE, readings
from pypsa_upgrade.physics.powerflow import Circuit, circuit_of
from pypsa_upgrade.physics.resupply import NO_TIE, Restoration, Wiring
from pypsa_upgrade.physics.sensitivity import WEIGHT

BATCH_VALUES = 50_000  # snapshots times nodes in one power flow, so that it stays in cache
KEPT_GRIDS, KEPT_VARIANTS = 64, 500_000  # of outages; whichever allows more
KEPT_RESTORATIONS, KEPT_PLANS = 20, 200  # of each outage
INTACT = -1


class Situation(NamedTuple):
    """One topology: a grid of the study, intact or with one of its outages.

    Build and read it by field name, and derive one from another with `_replace`.
    """

    grid: int
    outage: int = INTACT
    tie: Element | None = None  # that is closed under resupply; None leaves it to each plan


Cases = dict[Situation, list[int]]  # rows of the situation's grid


class Operated(Protocol):
    """A dispatch's set points. `search/dispatch/operation.py` has them, above the models."""

    def grid(self, situation: Situation) -> Grid: ...


class Breach(NamedTuple):
    excess: float
    situation: Situation  # with its tie undecided
    row: int
    kind: str
    element: int
    value: float
    bound: float
    others: tuple["Breach", ...] = ()  # where this is with the best tie, one with each other tie


class Trial(NamedTuple):
    tie: Element
    breaches: list[Breach]

    @property
    def strain(self) -> float:
        return sum(breach.excess * WEIGHT.get(breach.kind, 1) for breach in self.breaches)


@dataclass(frozen=True, eq=False)
class Study:
    grids: list[Grid]  # several where snapshots switch, tap or rate branches differently
    snapshots: pd.Index
    labels: pd.Index  # of the candidates
    cost: Floats  # per candidate
    site: Ints  # per candidate: the options of one branch share a number
    outages: list[Element] = field(default_factory=list)
    outage_limit: float = 0.0  # during an outage no limit is tighter than these two
    outage_band: tuple[float, float] = (np.inf, -np.inf)
    resupply: bool = False  # an outage that cuts off buses is met by closing one tie
    stubs: frozenset[Situation] = frozenset()  # outages that are left out for want of one
    corrective: bool = False  # under free dispatch, set points may move after an outage
    operation: Operated | None = None  # of a dispatch that has been found
    radial: bool = False  # no branch that a plan closes may lie on a loop
    _during: dict[Situation, Grid] = field(default_factory=dict, init=False, repr=False)
    _restorations: dict[Hashable, Restoration] = field(default_factory=dict, init=False, repr=False)
    _held: dict[Hashable, Element] = field(default_factory=dict, init=False, repr=False)

    @property
    def nothing(self) -> Bools:
        """The plan that builds nothing."""
        return np.zeros(len(self.cost), bool)

    @property
    def modelled(self) -> bool:
        """If not, the toolbox runs the controllers, and only a check can rule out a plan."""
        return all(grid.controls is None or grid.controls.modelled for grid in self.grids)

    @cached_property
    def eased(self) -> list[Grid]:
        """With the limits that hold during outages."""
        grids = [grid.eased(self.outage_limit, self.outage_band) for grid in self.grids]
        return [grid.keeping_supply() for grid in grids] if self.resupply else grids

    def grid(self, situation: Situation) -> Grid:
        """While the tie is undecided, every tie is closed: no supply is possible beyond that."""
        if situation.outage == INTACT:
            return self.grids[situation.grid]
        if (grid := self._during.get(situation)) is None:  # another thread may clear it
            if len(self._during) > max(KEPT_GRIDS, KEPT_VARIANTS / self._variants):
                self._during.clear()
            grid = self._during[situation] = self._struck(situation)
        return grid

    def with_grid(self, situation: Situation, grid: Grid) -> "Study":
        """With another grid in this one situation."""
        if situation.outage == INTACT:
            grids = [grid if at == situation.grid else own for at, own in enumerate(self.grids)]
            return replace(self, grids=grids)
        other = replace(self)
        other._during[situation] = grid
        return other

    @cached_property
    def _variants(self) -> int:
        return 1 + len(self.grids[0].variants.branch)

    def _struck(self, situation: Situation) -> Grid:
        if self.operation:
            return self.operation.grid(situation)
        outage, tie = self.outages[situation.outage], situation.tie
        if not self.resupply or tie == NO_TIE:
            return self.eased[situation.grid].without(outage)
        grid = self.grid(situation._replace(tie=NO_TIE))
        if tie is None:
            return grid.switched(grid.variants.tie)
        # A tie is closed only where the struck branch has lost its last circuit. To say so keeps
        # a radial grid a tree, whichever options that branch has.
        opened = grid.variants_of(outage) & self._has_fixed_circuits(situation)
        return replace(grid.switched(grid.variants.tie & grid.variants_of(tie), opened), tie=tie)

    def _has_fixed_circuits(self, situation: Situation) -> bool:
        """Whether each variant of the struck branch is alike in all snapshots that share a tie."""
        grids = (self.grid(own._replace(tie=NO_TIE)) for own in self.together(situation))
        outage = self.outages[situation.outage]
        return len({g.variants.active[g.variants_of(outage)].tobytes() for g in grids}) <= 1

    def is_undecided(self, situation: Situation) -> bool:
        return self.resupply and situation.outage != INTACT and situation.tie is None

    def together(self, situation: Situation) -> list[Situation]:
        """The same outage in each grid that must meet it by the same tie."""
        period = self.grids[situation.grid].period
        return [
            situation._replace(grid=at)
            for at, grid in enumerate(self.grids)
            if grid.period == period and len(grid.counted_in_outages)
        ]

    def struck_branches(self, situation: Situation) -> list[int]:
        """Where just one branch fails. Any other outage takes a grid of its own."""
        if situation.outage == INTACT:
            return []
        return self.grids[situation.grid].positions.get(self.outages[situation.outage], [])

    def restoration(self, built: Bools, situation: Situation) -> Restoration:
        together = self.together(situation._replace(tie=NO_TIE))
        intact = struck = [self.grids[own.grid] for own in together]
        if self.struck_branches(situation):
            hits = [np.array(self.struck_branches(own), int) for own in together]
            wirings = [Wiring.of(*pair, built) for pair in zip(intact, hits, strict=True)]
        else:
            struck = list(map(self.grid, together))
            wirings = [Wiring.between(*pair, built) for pair in zip(intact, struck, strict=True)]
        key = together[0], np.packbits(np.hstack(wirings)).tobytes()  # most plans switch alike
        if (found := self._restorations.get(key)) is None:
            if len(self._restorations) > KEPT_RESTORATIONS * len(self.outages):
                self._restorations.clear()
            found = self._restorations[key] = Restoration.of(intact, struck, wirings)
        return found

    def cases(self, outages: bool = True) -> Cases:
        grids = list(enumerate(self.grids))
        intact = {Situation(grid=at): list(range(len(grid.snapshots))) for at, grid in grids}
        counted = {at: grid.counted_in_outages.tolist() for at, grid in grids}
        return intact | {
            Situation(grid=at, outage=outage): rows
            for outage in range(len(self.outages) if outages else 0)
            for at, rows in counted.items()
            if rows and Situation(at, outage) not in self.stubs
        }

    def flows(
        self, built: Bools, cases: Cases
    ) -> Iterator[tuple[Situation, Circuit, Ints, Complexes]]:
        """The power flow of these cases, a batch of snapshots at a time."""
        for situation, rows in self.decided(built, cases).items():
            circuit = circuit_of(self.grid(situation), built)
            size = max(8, BATCH_VALUES // circuit.grid.n_nodes)
            for start in range(0, len(rows), size):
                batch = np.array(rows[start : start + size])
                yield situation, circuit, batch, circuit.solve(batch)

    def decided(self, built: Bools, cases: Cases) -> Cases:
        """The cases with each outage's best tie for this plan."""
        decided: Cases = {}
        for group in self._groups(cases):
            if self.is_undecided(situation := next(iter(group))):
                ties = self.restoration(built, situation).ties or [NO_TIE]
                best = self._trials(built, group, ties)[0].tie if ties[1:] else ties[0]
                group = with_tie(group, best)
            decided |= group
        return decided

    def breaches(self, built: Bools, cases: Cases) -> list[Breach]:
        """Each broken limit in its worst snapshot, the worst first."""
        return worst_of(chain.from_iterable(self.findings(built, cases)))

    def findings(self, built: Bools, cases: Cases) -> Iterator[Iterable[Breach]]:
        """The breaches a few at a time, so that the caller can give up in between."""
        for group in self._groups(cases):
            if self.is_undecided(next(iter(group))):
                yield self._with_best_tie(built, group)
            else:
                for flow in self.flows(built, group):
                    yield breaches_in(*flow, worst_only=True)

    def _groups(self, cases: Cases) -> Iterable[Cases]:
        """Cases whose tie is decided together."""
        groups: dict[Hashable, Cases] = {}
        for situation, rows in cases.items():
            shared = self.grids[situation.grid].period, situation.outage
            key = shared if self.is_undecided(situation) else situation
            groups.setdefault(key, {})[situation] = rows
        return groups.values()

    def _trials(self, built: Bools, cases: Cases, ties: list[Element]) -> list[Trial]:
        """The first tie that holds, or else all of them, the best first."""
        together, trials = self.together(next(iter(cases))), []
        counted = sum(len(self.grids[own.grid].counted_in_outages) for own in together)
        whole = sum(map(len, cases.values())) == counted  # only then is the answer kept
        key = together[0], np.packbits(built).tobytes()
        if whole and (held := self._held.get(key)):
            return [Trial(held, [])]
        for tie in ties:
            trials.append(Trial(tie, self.breaches(built, with_tie(cases, tie))))
            if not trials[-1].breaches:
                if len(self._held) > KEPT_PLANS * len(self.outages):
                    self._held.clear()
                if whole:
                    self._held[key] = tie
                return trials[-1:]
        return sorted(trials, key=lambda trial: trial.strain)

    def _with_best_tie(self, built: Bools, cases: Cases) -> list[Breach]:
        situation = next(iter(cases))
        lost, ties = self.restoration(built, situation)
        if not ties:
            return self.breaches(built, with_tie(cases, NO_TIE)) + [
                Breach(np.inf, own, cases[own][0], SUPPLY, bus, np.nan, np.nan)
                for own, buses in zip(self.together(situation), lost, strict=True)
                if own in cases
                for bus in np.flatnonzero(buses).tolist()
            ]
        best, *rest = self._trials(built, cases, ties)
        others = tuple(min(t.breaches, key=lambda b: b.kind == CONVERGENCE) for t in rest)
        return [breach._replace(others=others) for breach in best.breaches]


def with_tie(cases: Cases, tie: Element | None) -> Cases:
    return {situation._replace(tie=tie): rows for situation, rows in cases.items()}


def cases_of(breaches: Iterable[Breach]) -> Cases:
    """Those that it takes to show these breaches, whichever tie is closed."""
    cases: Cases = {}
    shown = (own for breach in breaches for own in (breach, *breach.others))
    for situation, row in dict.fromkeys((breach.situation, breach.row) for breach in shown):
        cases.setdefault(situation, []).append(row)
    return cases


def only_diverged(breaches: list[Breach]) -> Cases:
    """The first case without a solution, if nothing else is broken. That alone proves nothing."""
    if all(any(own.kind == CONVERGENCE for own in (b, *b.others)) for b in breaches):
        return cases_of(breaches[:1])
    return {}


def worst_of(breaches: Iterable[Breach]) -> list[Breach]:
    worst: dict[tuple[Situation, str, int, bool], Breach] = {}
    for breach in breaches:
        limit = breach.situation, breach.kind, breach.element, breach.value < breach.bound
        if limit not in worst or breach.excess > worst[limit].excess:
            worst[limit] = breach
    return sorted(worst.values(), key=lambda breach: -breach.excess)


def breaches_in(
    situation: Situation, circuit: Circuit, rows: Ints, voltage: Complexes, worst_only: bool
) -> Iterator[Breach]:
    """The limits that one batch of power flows breaks."""
    grid, shown = circuit.grid, slice(1 if worst_only else None)
    situation = situation._replace(tie=None)
    for bus in np.flatnonzero(grid.needs_supply & ~circuit.supplied[grid.node_of]).tolist():
        for row in rows[shown].tolist():
            yield Breach(np.inf, situation, row, SUPPLY, bus, np.nan, np.nan)
    for row in rows[np.isnan(voltage).any(axis=1)][shown].tolist():
        yield Breach(np.inf, situation, row, CONVERGENCE, 0, np.nan, np.nan)
    for reading in readings(circuit, rows, voltage):
        excess = reading.excess
        if worst_only:
            broken = np.flatnonzero((excess > TOLERANCE).any(axis=0))
            below = (reading.value < reading.low)[:, broken]
            sides = [np.where(side, excess[:, broken], 0) for side in (below, ~below)]
            kept = np.concatenate([side.max(axis=0) > TOLERANCE for side in sides])
            at = np.concatenate([side.argmax(axis=0) for side in sides])[kept]
            element = np.tile(broken, 2)[kept]
        else:
            at, element = np.nonzero(excess > TOLERANCE)
        value, bound = reading.value[at, element], reading.broken_bound(at, element)
        columns = (part.tolist() for part in (excess[at, element], rows[at], element, value, bound))
        for size, row, position, read, allowed in zip(*columns, strict=True):
            yield Breach(size, situation, row, reading.kind, position, read, allowed)
