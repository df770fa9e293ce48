"""The limits that matter to a plan, as linear rows in the options. They prove nothing."""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.blocks import UNSOLVED, UNSUPPLIED, Batch, Blocks, Outcome
from pypsa_upgrade.physics.compiled import effects
from pypsa_upgrade.physics.compiled.cases import LOST
from pypsa_upgrade.physics.compiled.controllers import laws_of
from pypsa_upgrade.physics.compiled.network import STRUCK, WHOLE
from pypsa_upgrade.physics.compiled.supply import NONE
from pypsa_upgrade.physics.control.inverters import Inverters
from pypsa_upgrade.physics.limits import SUPPLY, TOLERANCE
from pypsa_upgrade.physics.losses import branch_losses
from pypsa_upgrade.physics.options import Options
from pypsa_upgrade.physics.sensitivity import WEIGHT, estimate
from pypsa_upgrade.physics.study import Cases, Study

NO_ROOM = np.zeros((0, 0))


class Rows(NamedTuple):
    """`constant + sum(effect of each chosen option) <= 0`, wherever the row's recourse is taken."""

    constant: Floats
    recourse: Ints  # per row
    row: Ints  # per entry
    option: Ints
    effect: Floats
    block: Ints  # per recourse, rising; each block takes one of its own
    taken: Ints  # per block: the recourse that suits the linearised plan best

    @staticmethod
    def joined(parts: list["Rows"]) -> "Rows":
        shifted, rows, recourses, blocks = [], 0, 0, 0
        for own in parts:
            numbers = {"recourse": own.recourse + recourses, "taken": own.taken + recourses}
            shifted.append(own._replace(row=own.row + rows, block=own.block + blocks, **numbers))
            rows, recourses = rows + len(own.constant), recourses + len(own.block)
            blocks += len(own.taken)
        return Rows(*map(np.concatenate, zip(*shifted, strict=True)))

    def values(self, chosen: Bools) -> Floats:
        """With these options."""
        added = np.bincount(self.row, self.effect * chosen[self.option], len(self.constant))
        return self.constant + added

    def broken_by(self, chosen: Bools) -> "Rows":
        """The rows that these options break, in the blocks where they do so with every recourse."""
        broken = self.values(chosen) > 0
        holds = np.bincount(self.recourse, broken, len(self.block)) == 0
        blocks = np.bincount(self.block, holds, len(self.taken)) == 0
        recourses = blocks[self.block]
        rows = broken & recourses[self.recourse]
        row, recourse, block = (np.cumsum(kept) - 1 for kept in (rows, recourses, blocks))
        entries = rows[self.row]
        return Rows(
            self.constant[rows],
            recourse[self.recourse[rows]],
            row[self.row[entries]],
            self.option[entries],
            self.effect[entries],
            block[self.block[recourses]],
            recourse[self.taken[blocks]],
        )

    @staticmethod
    def of_matrix(constant: Floats, matrix: Floats) -> "Rows":
        """One block without a choice of recourse, from effects [row, option]."""
        (row, option), one = np.nonzero(matrix), np.zeros(1, int)
        return Rows(
            constant, 0 * np.arange(len(constant)), row, option, matrix[row, option], one, one
        )


class Linearisation(NamedTuple):
    strain: float  # of the plan: the sum of its weighted excesses, and 0 exactly if it holds
    rows: Rows | None  # None if some block has no power flow at all
    work: float  # nodes that were solved


class Linearising:
    """For plans in one set of cases."""

    def __init__(self, study: Study, options: Options, cases: Cases) -> None:
        self.study, self.options, blocks = study, options, Blocks(study, cases)
        self._batches, self._rest = [_Batch(own, study, options) for own in blocks], blocks.rest

    def at(self, built: Bools) -> Linearisation:
        parts = [batch.at(built) for batch in self._batches]
        parts += [self._by_circuit(built)] if self._rest or not parts else []
        rows = [part.rows for part in parts if part.rows is not None]
        whole = Rows.joined(rows) if len(rows) == len(parts) else None
        return Linearisation(sum(p.strain for p in parts), whole, sum(p.work for p in parts))

    def losses(self, built: Bools, price: Floats) -> tuple[float, Floats]:
        """What they cost in intact cases at these prices by snapshot, and what each option adds.

        The cost is NaN without a solution. Only the kernels estimate the options.
        """
        cost, added = 0.0, np.zeros(len(self.options.site))
        for own_cost, own in (batch.losses(built, price) for batch in self._batches):
            cost, added = cost + own_cost, added + own
        for _, circuit, rows, voltage in self.study.flows(built, self._rest):
            cost += price[circuit.grid.snapshots[rows]] @ branch_losses(circuit, rows, voltage)
        return cost, added

    def _by_circuit(self, built: Bools) -> Linearisation:
        """Where the kernels do not apply. It is some thirty times slower, and keeps each tie."""
        study, count = self.study, len(self.options.site)
        breaches = study.breaches(built, self._rest)
        strain = sum(
            UNSUPPLIED if b.kind == SUPPLY else min(b.excess * WEIGHT.get(b.kind, 1), UNSOLVED)
            for b in breaches
        )
        work = 30 * sum(map(len, self._rest.values())) * (study.grids[0].n_nodes + 1000)
        if any(breach.excess == np.inf for breach in breaches):
            return Linearisation(strain, None, work)
        now, change = [np.zeros(0)], [np.zeros((0, count))]
        for _, circuit, rows, voltages in study.flows(built, self._rest):
            for row, voltage in zip(rows.tolist(), voltages, strict=True):
                excess, after = estimate(circuit, row, voltage, self.options)
                now.append(excess - TOLERANCE)
                change.append((after - excess).T.clip(max=effects.FORBIDDING))
        matrix = np.vstack(change)
        matrix[:, self.options.choice(built)] = 0
        matrix[abs(matrix) < effects.NEGLIGIBLE / 10] = 0
        return Linearisation(strain, Rows.of_matrix(np.concatenate(now), matrix), work)


class _Batch:
    def __init__(self, batch: Batch, study: Study, options: Options) -> None:
        self.batch, self.options, grid = batch, options, batch.grid
        option, self.active = options.of_variants(grid), batch.model.topology.active
        offered = np.flatnonzero(option >= 0)
        variants = np.column_stack([option[offered], offered, grid.variants.originals(offered)])
        gates = [
            (options.of_candidate[flip], number, -1 if law.gate.today else 1, 0)
            for number, law in enumerate(laws_of(grid))
            for flip in (law.gate.flips if isinstance(law, Inverters) else ())
        ]
        self.changes = effects.Changes(
            options.first, options.of_candidate, variants, np.array(gates, int).reshape(-1, 4)
        )
        # A struck branch stays in service if it has a second circuit, which is another case
        # altogether. By block and whether it does: the cheapest such variant, and all such options.
        price, self.struck = options.spread(study.cost), batch.model.outages[:, 0]
        self.cheapest = np.full((len(self.struck), 2), NONE)
        self.alike: dict[tuple[int, int], Ints] = {}
        for block in np.flatnonzero(batch.model.outages[:, 1] < 0).tolist():
            own = offered[grid.variants.branch[offered] == self.struck[block]]
            kinds = [own[self.active[STRUCK, own] == stays] for stays in (False, True)]
            if all(map(len, kinds)):
                for stays, kind in enumerate(kinds):
                    order = np.lexsort((price[option[kind]], ~self.active[WHOLE, kind]))
                    self.cheapest[block, stays] = kind[order[0]]
                    self.alike[block, stays] = option[kind]
        self._room = 64, 4096

    def at(self, plan: Bools) -> Linearisation:
        stays = 1 * self.active[STRUCK, self.batch.grid.chosen(plan)[self.struck]]
        outcome = self.batch.solve(plan, self.cheapest[np.arange(len(stays)), 1 - stays])
        best, nodes = outcome.best(), self.batch.grid.n_nodes
        strain, solved = float(outcome.strain[best].sum()), outcome.excess < np.inf
        work = nodes * (outcome.flows / 4 + 3 * len(outcome.cases))
        if not solved[best].all():
            return Linearisation(strain, None, work)
        of_case = np.searchsorted(outcome.first, np.arange(len(outcome.cases)), "right") - 1
        kept, number = solved[of_case], np.cumsum(solved) - 1
        found = self._effects(outcome, kept)
        block, _, variant = outcome.recourses[solved].T
        parts: list[tuple] = [
            (found.constant - TOLERANCE / 2, number[of_case[kept][found.case]], *found[2:])
        ]
        count, opposite = len(found.case), np.where(variant == NONE, 1 - stays[block], stays[block])
        for recourse, key in enumerate(zip(block.tolist(), opposite.tolist(), strict=True)):
            if (barred := self.alike.get(key)) is not None:
                parts.append(([0.0], [recourse], 0 * barred + count, barred, 0 * barred + 1.0))
                count += 1
        constant, of_row, row, option, effect = map(np.concatenate, zip(*parts, strict=True))
        rows = Rows(constant, of_row, row, option, effect, block, number[best])
        work += len(found.case) * (nodes + len(self.options.site)) / 20
        return Linearisation(strain, rows, work)

    def losses(self, plan: Bools, price: Floats) -> tuple[float, Floats]:
        outcome = self.batch.solve(plan, np.full(1, NONE))
        price = price[self.batch.grid.snapshots[self.batch.rows[outcome.cases[:, 0]]]]
        cost = float(price @ outcome.results[:, LOST])
        added = np.zeros((len(price), len(self.options.site)))
        if not np.isnan(cost):
            self._effects(outcome, np.ones(len(price), bool), added)
        return cost, price @ added

    def _effects(self, outcome: Outcome, kept: Bools, losses: Floats = NO_ROOM) -> effects.Rows:
        gates, batch = self.changes.gates, self.batch
        gates[:, 3] = outcome.built.candidates[self.options.candidate[gates[:, 0]]]
        solved = outcome.cases[kept], batch.flow, outcome.voltages[kept], outcome.states[kept]
        while True:
            count, entries = self._room
            rows = effects.Rows(
                np.empty(count, int),
                np.empty(count),
                *(np.empty(entries, kind) for kind in (int, int, float)),
            )
            given = batch.model, outcome.built, *solved, self.changes
            used = effects.linearise(*given, rows, losses)
            if used[0] <= count and used[1] < entries:
                sizes = (used[0],) * 2 + (used[1],) * 3
                return effects.Rows(*(part[:size] for part, size in zip(rows, sizes, strict=True)))
            self._room = 2 * used[0] + 64, 2 * used[1] + 4096
