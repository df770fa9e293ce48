"""From any plan to a cheap one nearby: linearise the limits, cover them, and do so again."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.physics.compiled.controllers import laws_of
from pypsa_upgrade.physics.control.inverters import Inverters
from pypsa_upgrade.physics.linearisation import Linearisation, Linearising, Rows
from pypsa_upgrade.physics.options import Options
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.search.heuristics.local_search.covering import IDLE, Covering, Effort
from pypsa_upgrade.search.heuristics.local_search.exact_covering import solved_exactly
from pypsa_upgrade.search.heuristics.local_search.losses import LossEstimate
from pypsa_upgrade.solvers.base import Solver

STEPS, FREE_STEPS = 10, 4  # the later ones only repair
NEARLY = 0.05  # a plan with less strain shows which sites are worth a solver's time
MEND = Effort(rounds=0)  # it only repairs
RULE_WEIGHT = 0.01  # a broken rule strains like a hundredth of a rating, so a repair may pass it
ENTRIES_A_NODE = 150  # that are read in the time that solving a node takes
OVERHEAD = 2500  # the time of one step in Python, in solved nodes


class Point(NamedTuple):
    """A plan, as it does in the watched cases. The better of two points compares as less."""

    strain: float
    cost: float
    choice: Ints

    def __lt__(self, other: tuple) -> bool:
        return self[:2] < other[:2]


class Descent:
    def __init__(self, check: FeasibilityCheck, rules: Rules) -> None:
        self.check, self.rules, self.options = check, rules, Options(check.study.site)
        options, program, build = self.options, rules.problem.program, rules.problem.build
        self.price = options.spread(rules.cost)
        self.possible = options.spread(program.upper[build]) > 0
        self.possible[options.today] = True
        due = np.isin(options.site, options.site[options.of_candidate[rules.least]])
        self.possible[due] = options.spread(rules.least)[due] > 0
        self.is_linear = ~np.isin(np.arange(len(options.today)), self._abrupt_sites())
        self._rules = self._rule_rows()
        self.promising = np.zeros(len(options.today), bool)  # sites of plans that nearly held
        self.random, self.work = np.random.default_rng(0), 0.0
        self._watched, self._linearising = -1, Linearising(check.study, options, {})
        self._last: tuple[bytes, Linearisation] | None = None
        self.losses, self._priced = LossEstimate(rules.problem, options), (b"", 0.0, self.price)

    def _abrupt_sites(self) -> Ints:
        """Those whose effect no slope tells: open points, ties, set points, taps' controllers."""
        study, found = self.check.study, [np.zeros(0, int)]
        for grid in study.grids:
            variants = grid.variants
            closes = variants.active > variants.active[variants.branch]
            on_loop = np.zeros(len(grid.branches), bool)
            for loops in self.rules.loops:
                if loops.grid is grid:
                    on_loop[loops.links.needs[np.flatnonzero(loops.new)].indices] = True
            abrupt = (closes & on_loop[variants.branch]) | (
                variants.tie != variants.tie[variants.branch]
            )
            abrupt |= variants.active < variants.active[variants.branch]
            found.append(variants.candidate[abrupt])
            found += [grid.set_points.candidate] if grid.set_points else []
            laws = (law for law in laws_of(grid) if not isinstance(law, Inverters))
            found += [np.array(law.gate.flips, int) for law in laws]
        return study.site[np.concatenate(found)]

    def _rule_rows(self) -> Rows:
        """Those that span several sites; one option a site goes without saying."""
        rules, parts = self.rules, []
        site = self.check.study.site[rules.matrix.indices]
        for at, (start, stop) in enumerate(itertools.pairwise(rules.matrix.indptr)):
            if stop > start and (np.ptp(site[start:stop]) or rules.lower[at] > 0):
                weights = self.options.spread(rules.matrix[[at]].toarray()[0])
                scale = RULE_WEIGHT / (
                    np.median(abs(weights[weights != 0])) if weights.any() else 1
                )
                for sign, side in ((scale, rules.upper[at]), (-scale, rules.lower[at])):
                    if np.isfinite(side):
                        parts.append(Rows.of_matrix(np.array([-sign * side]), sign * weights[None]))
        return Rows.joined([Rows.of_matrix(np.zeros(0), np.zeros((0, 0))), *parts])

    def linearised(self, choice: Ints) -> Linearisation:
        if self._watched != self.check.watched_count:
            self._watched, self._last = self.check.watched_count, None
            self._linearising = Linearising(self.check.study, self.options, self.check.watched)
        if self._last is None or self._last[0] != choice.tobytes():
            self.check.clock.require_time()
            self._last = choice.tobytes(), self._linearising.at(self.options.built(choice))
            self.work += self._last[1].work + OVERHEAD
        return self._last[1]

    def priced(self, choice: Ints) -> tuple[float, Floats]:
        """Its cost with the losses, and each option's price with what it would add to those."""
        if not self.losses.work:
            return float(self.price[choice].sum()), self.price
        if self._priced[0] != choice.tobytes():
            lost, added = self.losses.at(self.options.built(choice))
            price = self.price + added
            least = np.minimum.reduceat(np.where(self.possible, price, np.inf), self.options.today)
            price = price - least[self.options.site]  # the covering takes 0 for nothing to save
            self._priced = choice.tobytes(), float(self.price[choice].sum()) + lost, price
            self.work += self.losses.work + OVERHEAD / 2
        return self._priced[1:]

    @property
    def work_of_a_step(self) -> float:
        return self._last[1].work if self._last else 0.0

    def point(self, choice: Ints) -> Point:
        broken = self._rules.values(self.options.chosen(choice))
        strain = self.linearised(choice).strain + broken[broken > 1e-12].sum()
        self.promising |= (choice != self.options.today) & (strain < NEARLY)
        return Point(strain, self.priced(choice)[0], choice)

    def _covering(
        self, limits: list[Rows], choice: Ints, held: Sequence[int]
    ) -> tuple[Covering, Ints]:
        """With a choice to start from. Each block with several recourses is one more site."""
        rows, options = Rows.joined([*limits, self._rules]), self.options
        free = self.is_linear.copy()
        free[list(held)] = False
        allowed = self.possible & free[options.site]
        allowed[choice] = True
        sizes = np.bincount(rows.block)
        is_chosen = (sizes > 1)[rows.block]
        number = len(allowed) + np.cumsum(is_chosen) - 1  # of each such recourse, as an option
        gated = np.flatnonzero(is_chosen[rows.recourse])
        constant, count = rows.constant.copy(), int(is_chosen.sum())
        constant[gated] -= IDLE
        return Covering(
            np.append(options.first, len(allowed) + np.cumsum(sizes[sizes > 1])),
            np.append(self.priced(choice)[1], np.zeros(count)),
            np.append(allowed, np.ones(count, bool)),
            constant,
            np.append(rows.row, gated),
            np.append(rows.option, number[rows.recourse[gated]]),
            np.append(rows.effect, np.full(len(gated), IDLE)),
        ), np.append(choice, number[rows.taken[sizes > 1]])

    def descend(
        self,
        choice: Ints,
        effort: Effort | Solver,
        ceiling: float = np.inf,
        held: Sequence[int] = (),
    ) -> Point:
        """The best point on the way. It ends where the rows call for a plan above the ceiling.

        The effort goes into each step, and the first leaves the held sites alone.
        """
        best, seen, missed = self.point(choice), {choice.tobytes()}, list[Rows]()
        for step in range(STEPS):
            if (limits := self.linearised(choice).rows) is None:
                break
            model, start = self._covering([limits, *missed], choice, () if step else held)
            most = ceiling if best.strain else min(ceiling, best.cost)
            found = self._covered(model, start, effort if step < FREE_STEPS else MEND)
            cost, price = self.priced(choice)
            expected = price[found].sum() + (cost - price[choice].sum())
            if found.tobytes() in seen or expected > most:
                break
            gain = price[choice] - price[found]
            if self.losses.work and not best.strain and self.priced(found)[0] > most:
                # The savings of several measures overlap, so only the largest is taken.
                found = self.options.changed(choice, [found[np.argmax(gain)]])
                if self.priced(found)[0] > most:
                    break
            # What the last estimate missed stays in, or two plans would point to each other.
            if step or best.strain < NEARLY:
                missed.append(limits.broken_by(self.options.chosen(choice)))
            seen.add((choice := found).tobytes())
            best = min(best, self.point(choice))
        return best

    def _covered(self, model: Covering, start: Ints, effort: Effort | Solver) -> Ints:
        if isinstance(effort, Solver):
            promising = np.ones(len(start), bool)
            promising[: len(self.promising)] = self.promising
            allowed = model.allowed & promising[model.site]
            allowed[start] = True
            exact = solved_exactly(model._replace(allowed=allowed), effort)
            return (start if exact is None else exact)[: len(self.options.today)]
        found, _, entries = model.solved(start, effort, int(self.random.integers(2**31)))
        self.work += (entries + 4 * len(model.row)) / ENTRIES_A_NODE
        return found[: len(self.options.today)]

    def strongest(self, choice: Ints) -> Ints:
        """With every branch that a slope describes at its lowest impedance."""
        grid, options = self.check.study.grids[0], self.options
        variants, option = grid.variants, options.of_variants(grid)
        strength = np.abs(variants.admittance[:, 0, 1]) * variants.active
        better = np.flatnonzero(strength > strength[variants.branch])
        better = better[
            self.possible[option[better]] & self.is_linear[options.site[option[better]]]
        ]
        order = np.lexsort((self.price[option[better]], strength[better]))
        return options.changed(choice, option[better[order]])
