"""A switching says of every branch whether it is closed. What is left of the problem is copper."""

import itertools
from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.physics.grid import TODAY, Grid
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.trees.branching import Topology
from pypsa_upgrade.relaxations.trees.model import TreeModel
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

ROUNDING = 1e-6  # in the bounds that the rules imply
NUMBERS = ("candidate", "original")  # of a variant, which pinning leaves alone

Switching = tuple[int, ...]
"""For each site that is not switched as today, its cheapest option that switches it so."""


def _switches_by_candidate(problem: Problem) -> dict[int, list[tuple[int, int]]]:
    """The grids and branches that each possible candidate closes or opens, if it has any."""
    found: dict[int, list[tuple[int, int]]] = {}
    possible = problem.program.upper[problem.build] > 0
    for number, grid in enumerate(problem.study.grids):
        variants = grid.variants
        for at in np.flatnonzero(variants.active != variants.active[variants.branch]).tolist():
            if possible[candidate := int(variants.candidate[at])]:
                found.setdefault(candidate, []).append((number, variants.branch[at]))
    return found


class Switchings:
    """A topology has several where a corridor has several switches, or years to switch in."""

    def __init__(self, rules: Rules, model: TreeModel) -> None:
        self.rules, self.problem, self.site = rules, rules.problem, rules.problem.study.site
        switched, first = _switches_by_candidate(self.problem), dict[object, int]()
        self.kind = np.full(len(self.site), TODAY)  # the cheapest candidate that switches alike
        self.kinds: dict[int, list[int]] = {}  # by site
        for candidate in sorted(switched, key=lambda at: (rules.cost[at], at)):
            self.kind[candidate] = first.setdefault(tuple(switched[candidate]), candidate)
            if self.kind[candidate] == candidate:
                self.kinds.setdefault(self.site[candidate], [TODAY]).append(candidate)
        self._choices, self._elsewhere = self._by_corridor(model)

    def _by_corridor(
        self, model: TreeModel
    ) -> tuple[dict[int, dict[bool, list[Switching]]], list[list[Switching]]]:
        """The choices on each corridor by whether they open it, and those at each other site."""
        grid, left, choices = model.grid, dict(self.kinds), dict[int, dict[bool, list[Switching]]]()
        variants, options = grid.variants, grid.variants.options
        site_of = np.full(len(grid.branches), -1)
        site_of[variants.branch[options]] = self.site[variants.candidate[options]]
        for at, corridor in enumerate(model.corridors or ()):
            branches = [branch for member in corridor.members for branch in member.branches]
            if sites := [site for site in dict.fromkeys(site_of[branches]) if site in left]:
                choices[at] = {False: [], True: []}
                for picks in self._cheapest_first([left.pop(site) for site in sites]):
                    closed = corridor.is_closed(variants.active[grid.chosen(self.plan(picks))])
                    choices[at][not closed and corridor.can_close].append(picks)
        return choices, [self._cheapest_first([kinds]) for kinds in left.values()]

    def _cheapest_first(self, kinds: list[list[int]]) -> list[Switching]:
        found = (tuple(k for k in picks if k != TODAY) for picks in itertools.product(*kinds))
        return sorted(found, key=lambda picks: self.rules.cost[list(picks)].sum())

    def of(self, topology: Topology) -> Iterator[Switching]:
        choices = [own[at in topology] for at, own in self._choices.items()]
        for picks in itertools.product(*choices, *self._elsewhere):
            yield tuple(sorted(itertools.chain(*picks)))

    def plan(self, switching: Switching) -> Bools:
        built = self.problem.study.nothing
        built[list(switching)] = True
        return built

    def _program(self, switching: Switching) -> Program | None:
        """The problem's own, for the plans with this switching; None if there are clearly none."""
        study, build, built = self.problem.study, self.problem.build, self.plan(switching)
        for grid in study.grids:
            supplied = grid.supplied(grid.variants.active[grid.chosen(built)])
            if not supplied[grid.node_of[grid.needs_supply]].all():
                return None
        if any(loops.closed_by(built) is not None for loops in self.rules.loops):
            return None
        program, own = self.problem.program.copy(), np.isin(self.kind, switching)
        unswitched = (self.kind == TODAY) & ~np.isin(self.site, self.site[built])
        program.forbid(build[~own & ~unswitched])
        options = Terms.of(build[own]).into(
            np.searchsorted(switching, self.kind[own]), len(switching)
        )
        program.add("Upgrade-switching", options, lower=1)
        if (program.lower > program.upper).any():
            return None
        lower, upper = program.implied_bounds()
        program.lower[build] = lower[build] > ROUNDING
        program.upper[build] = np.minimum(program.upper[build], upper[build] > 1 - ROUNDING)
        return program if _may_hold(program) else None

    def pinned(self, switching: Switching) -> Problem | None:
        """The problem in which nothing can be switched any more. Candidates keep their numbers."""
        if (program := self._program(switching)) is None:
            return None
        built, study = self.plan(switching), self.problem.study
        grids = [_pinned(grid, built) for grid in study.grids]
        return replace(self.problem, study=replace(study, grids=grids), program=program)


def _may_hold(program: Program) -> bool:
    """Whether each row alone can be met within the bounds."""
    rows = program.rows(linear=True)
    matrix = rows.terms.linear(program.width)
    plus, minus = matrix.maximum(0), matrix.minimum(0)
    least = plus @ program.lower + minus @ program.upper
    most = plus @ program.upper + minus @ program.lower
    broken = (least > rows.upper + ROUNDING) | (most < rows.lower - ROUNDING)
    return not (broken.any() or (program.lower > program.upper).any())


def _pinned(grid: Grid, built: Bools) -> Grid:
    """Each variant that is switched otherwise gets the data of its branch's in this plan."""
    old, chosen = grid.variants, grid.chosen(built)[grid.variants.branch]
    like = np.where(old.active == old.active[chosen], np.arange(len(chosen)), chosen)
    arrays = {f.name: getattr(old, f.name) for f in fields(old) if f.name not in NUMBERS}
    variants = replace(old, **{k: own[like] for k, own in arrays.items() if own is not None})
    loading = grid.outage_loading and (grid.outage_loading[0][like], grid.outage_loading[1])
    return replace(grid, variants=variants, outage_loading=loading)
