"""Hosting capacity: the most that can be added at one bus, with all smaller amounts holding too."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.blocks import is_compiled
from pypsa_upgrade.physics.hosting.flows import CompiledFlows, ReferenceFlows, with_demand
from pypsa_upgrade.physics.hosting.stepping import PRECISION, Steps
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.resupply import NO_TIE
from pypsa_upgrade.physics.study import INTACT, Breach, Cases, Situation, Study, with_tie

BATCH_VALUES = 100_000  # trials times nodes

Flows = CompiledFlows | ReferenceFlows


class Connection(NamedTuple):
    """What is added, at unity power factor."""

    is_load: bool  # then it needs supply during an outage too
    per_mw: list[Complexes]  # for each grid, its demand: [node, (power, current, shunt)]
    study_with: Callable[[int, float], Study]  # read anew with so many MW at a bus


class Capacity(NamedTuple):
    """A value for each of some buses."""

    mw: Floats
    stop: np.ndarray  # the Breach beyond it; None where there is none

    @staticmethod
    def up_to(mw: Floats) -> "Capacity":
        return Capacity(mw.copy(), np.full(len(mw), None))


def capacities(study: Study, built: Bools, buses: Ints, connection: Connection) -> Capacity:
    """The grid must hold as it is."""
    host, found = _Host(study, built, connection), Capacity.up_to(np.full(len(buses), np.inf))
    groups: dict[Hashable, Cases] = {}  # of the cases that share a tie
    for situation, rows in study.cases().items():
        groups.setdefault((study.grids[situation.grid].period, situation.outage), {})[situation] = (
            rows
        )
    for cases in groups.values():
        own = host.with_best_ties(cases, buses, found.mw)
        tighter = own.mw < found.mw
        found.mw[tighter], found.stop[tighter] = own.mw[tighter], own.stop[tighter]
    return found._replace(mw=found.mw * (1 - PRECISION))  # so that it holds in any other solver


class _Host:
    def __init__(self, study: Study, built: Bools, connection: Connection) -> None:
        self.study, self.built, self.connection = study, built, connection
        self._study_with = lru_cache(maxsize=64)(connection.study_with)

    def with_best_ties(self, cases: Cases, buses: Ints, most: Floats) -> Capacity:
        """Where one tie stops holding, another may go on."""
        start = np.zeros(len(buses))
        if not self.study.is_undecided(situation := next(iter(cases))):
            return self.within(cases, buses, start, most)
        ties = self.study.restoration(self.built, situation).ties or [NO_TIE]
        found, untried = Capacity.up_to(start), np.ones((len(ties), len(buses)), bool)
        while (untried := untried & (found.mw < most)).any():
            number = int(np.argmax(untried.any(axis=1)))
            at = np.flatnonzero(untried[number])
            own = self.within(with_tie(cases, ties[number]), buses[at], found.mw[at], most[at])
            further = own.mw > found.mw[at] * (1 + 1e-4)
            untried[:, at[further]], untried[number, at] = True, False
            better = (own.mw > found.mw[at]) | np.array([stop is None for stop in found.stop[at]])
            found.mw[at[better]], found.stop[at[better]] = own.mw[better], own.stop[better]
        return found

    def within(self, cases: Cases, buses: Ints, start: Floats, most: Floats) -> Capacity:
        """How far from `start` all these cases hold, up to `most`."""
        found = Capacity.up_to(most)
        for situation, rows in cases.items():
            self._tighten(found, situation, np.array(rows), buses, start)
        return found

    def _tighten(
        self, found: Capacity, situation: Situation, rows: Ints, buses: Ints, start: Floats
    ) -> None:
        def stop(at: int, mw: float, row: int, kind: str, element: int) -> None:
            breach = Breach(
                np.nan, situation._replace(tie=None), row, kind, element, np.nan, np.nan
            )
            found.mw[at], found.stop[at] = mw, breach

        circuit = Circuit(grid := self.study.grid(situation), self.built)
        nodes = grid.node_of[buses]
        if self.connection.is_load or situation.outage == INTACT:
            for at in np.flatnonzero(~circuit.supplied[nodes] & (found.mw > start)).tolist():
                stop(at, start[at], rows[0], SUPPLY, buses[at])
        absorbed = circuit.slack & (grid.slack_share is None and self.study.modelled)
        asked = np.flatnonzero((circuit.supplied & ~absorbed)[nodes] & (found.mw > start))
        flows, usual = self._flows(situation, circuit, rows), _usual_power(circuit)[nodes]
        count, size = len(rows) * len(asked), max(BATCH_VALUES // grid.n_nodes, 1)
        for first in range(0, count, size):
            position, own = np.divmod(np.arange(first, min(first + size, count)), len(asked))
            row, group = rows[position], asked[own]
            steps = _stepped(flows, row, buses, group, start, usual, found.mw)
            stopped = np.flatnonzero(steps.stopped)
            for trial in stopped[np.argsort(steps.low[stopped], kind="stable")].tolist():
                if steps.low[trial] < found.mw[at := group[trial]]:
                    beyond = steps.at_high.worst[trial], row[trial], buses[at], steps.high[trial]
                    stop(at, steps.low[trial], row[trial], *flows.limit(*beyond))

    def _flows(self, situation: Situation, circuit: Circuit, rows: Ints) -> Flows:
        if not self.study.modelled:
            return ReferenceFlows(
                lambda row, bus, mw: self._study_with(bus, mw).grid(situation), self.built
            )
        per_mw = self.connection.per_mw[situation.grid]
        reference = ReferenceFlows(partial(with_demand, circuit.grid, per_mw), self.built)
        if not is_compiled(circuit.grid):
            return reference
        return CompiledFlows(self.study, circuit, rows, per_mw, reference)


def _stepped(
    flows: Flows, rows: Ints, buses: Ints, group: Ints, start: Floats, usual: Floats, most: Floats
) -> Steps:
    """A trial has a row, and in `group` its position in the other arrays."""
    buses, start = buses[group], start[group]
    alike = np.arange(len(rows)) if start.any() else rows  # with nothing added, one flow serves all
    _, first, same = np.unique(alike, return_index=True, return_inverse=True)
    steps = Steps(start, flows.read(rows[first], buses[first], start[first]).of(same), usual[group])
    steps.run(lambda at, mw: flows.read(rows[at], buses[at], mw), group, most)
    return steps


def _usual_power(circuit: Circuit) -> Floats:
    """By node, about what its branches can carry."""
    grid = circuit.grid
    rating = grid.variants.rating[circuit.chosen].min(axis=1)
    carried = np.minimum(1.2 * rating, 0.2 * abs(circuit.admittance[:, 0, 1]))
    total = np.bincount(grid.ends.ravel(), carried.repeat(2), grid.n_nodes)
    return np.where(total > 0, total, 1.0)
