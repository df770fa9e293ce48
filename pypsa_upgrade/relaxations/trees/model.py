"""One situation as corridors between nodes, if every plan makes a tree of it."""

from collections import Counter
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.grid import NO_SLACK, Grid
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.physics.loops import Loops
from pypsa_upgrade.physics.resupply import NO_TIE
from pypsa_upgrade.physics.study import INTACT, Situation
from pypsa_upgrade.physics.switchgear import NOWHERE
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.radiality import open_branches
from pypsa_upgrade.relaxations.trees.layouts import Corridor, Layouts, members_by_ends
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.terms import Terms

SOURCE = -1  # stands for every slack, so that a path between two is a loop


class TreeModel:
    """Its bounds are on `prices @ built`, which is no more than what the plan's candidates cost.

    Over periods a price is that of building as late as this situation allows. `with_losses` adds
    what those of its snapshots cost.
    """

    def __init__(
        self, problem: Problem, situation: Situation, rows: list[int], with_losses: bool = False
    ) -> None:
        study, program = problem.study, problem.program
        self.problem, self.situation, self.rows = problem, situation, np.array(rows, int)
        self.with_ties = study.is_undecided(situation)
        self.grid = grid = study.grid(
            situation._replace(tie=NO_TIE) if self.with_ties else situation
        )
        self.nodes = Nodes(problem, situation, np.ones(len(grid.variants.branch), bool), TOLERANCE)
        self.is_root = self.nodes.slack | self.nodes.maybe_slack
        self.possible = program.upper[problem.build] > 0
        self.prices = _latest_prices(grid, program.cost[problem.build], self.possible)
        variants, acts = grid.variants, np.zeros(len(self.prices), bool)
        acts[[*variants.candidate[variants.options], *(own for own, _ in self._at_nodes)]] = True
        self.prices *= acts
        self.loss_price = np.zeros(len(rows))
        if with_losses and problem.losses:
            self.loss_price = problem.losses.price[grid.snapshots[self.rows]]

    def cost_of_losses(self) -> Terms:
        """In the problem's columns."""
        if (losses := self.problem.losses) is None:
            return Terms.of(np.array([-1]))
        columns = losses.columns[self.grid.snapshots[self.rows]]
        return Terms.of(columns[None], self.loss_price * losses.unit)

    @cached_property
    def _at_nodes(self) -> Counter[tuple[int, int]]:
        """How many elements each candidate switches on at each node."""
        at_nodes = Counter[tuple[int, int]]()
        for states in filter(None, map(self.nodes.states, self.rows.tolist())):
            gates = {(e, states.gates[g]) for e, g in zip(states.element, states.gate, strict=True)}
            at_nodes |= Counter(
                (flip, states.nodes[element])
                for element, gate in gates
                for flip in gate.flips * (not gate.today)
            )
        return at_nodes

    @cached_property
    def shares(self) -> Floats:
        """A candidate that acts in several places pays an equal share of its price in each."""
        variants, at_nodes = self.grid.variants, [own for own, _ in self._at_nodes.elements()]
        places = np.append(variants.candidate[variants.options], at_nodes).astype(int)
        return self.prices / np.bincount(places, minlength=len(self.prices)).clip(1)

    @cached_property
    def corridors(self) -> list[Corridor] | None:
        """None unless the same nodes have supply in every sound plan, each from one slack."""
        grid, nodes, corridors = self.grid, self.nodes, []
        layouts = Layouts(grid, self.shares, self.possible, self.with_ties)
        for ends, members in members_by_ends(grid).items():
            if nodes.reachable[list(ends)].any():
                if (corridor := layouts.corridor(ends, members)) is None:
                    return None
                if ends[0] != ends[1]:
                    corridors.append(corridor)
                elif any(layout.admittance.any() for layout in corridor.layouts):
                    return None
        used = np.unique(
            [*np.flatnonzero(self.is_root), *(n for e in corridors if e.can_close for n in e.ends)]
        )
        certain = DisjointSet([SOURCE, *range(grid.n_nodes)])
        for node in (*np.flatnonzero(self.is_root), *nodes.grid.node_of[nodes.grid.needs_supply]):
            certain.merge(SOURCE, node)
        for corridor in corridors:
            if not corridor.can_open:
                certain.merge(*corridor.ends)
        supplied = (
            not nodes.stranded_load
            and np.isin(grid.node_of[grid.needs_supply], used).all()
            and all(certain.connected(SOURCE, node) for node in used.tolist())
            and (nodes.band(self.rows)[0][used.astype(int)] > 0).all()
        )
        ties = [grid.branches[at] for at in np.unique(grid.variants.branch[grid.variants.tie])]
        is_plain = grid.slack_share is None and not (self.with_ties and len(set(ties)) < len(ties))
        return corridors if supplied and is_plain and self._has_fixed_roots() else None

    def _has_fixed_roots(self) -> bool:
        """Not if a generator becomes the slack of an island that a plan or a tie makes."""
        grid, ranked = self.grid, self.grid.slack_rank != NO_SLACK
        if not (self.with_ties or self.nodes.maybe_slack.any()):
            return True
        named = grid.named_slack is None or ranked.sum() == 1 or grid.named_slack[ranked].all()
        return bool(named and (self.is_root == ranked).all())

    @cached_property
    def rings(self) -> int:
        """How many corridors each tree leaves open, of those that can be closed."""
        ends = [corridor.ends for corridor in self.corridors or () if corridor.can_close]
        return len(ends) - int((~self.is_root[np.unique(np.array(ends, int))]).sum())

    def makes_trees(self, clock: Clock) -> bool:
        """For an intact grid: whether no plan that the rules allow closes a loop."""
        if self.corridors is None or self.situation.outage != INTACT:
            return False
        if not self.rings:
            return True
        today = DisjointSet([SOURCE, *range(self.grid.n_nodes)])
        closed = (
            corridor.ends
            for corridor in self.corridors
            if corridor.is_closed(self.grid.closed_today)
        )
        if not all(today.merge(*np.where(self.is_root[[*ends]], SOURCE, ends)) for ends in closed):
            return False
        return self._radial_means_tree() or self._rules_mean_tree(clock)

    def _radial_means_tree(self) -> bool:
        """Not if a branch may join two slacks, or run beside a link that is no single branch."""
        grid, roots = self.grid, self.is_root
        named = grid.named_slack is None or roots.sum() == 1 or grid.named_slack[roots].all()
        if not (self.problem.study.radial and named):
            return False
        loops = Loops(grid)
        is_own = grid.switchgear.seat == NOWHERE if grid.switchgear else np.ones(len(grid.ends))
        single = loops.links.needs @ (1.0 * is_own) == 1
        return not np.isin(loops.pair[single & loops.possible], loops.pair[~single]).any()

    def _rules_mean_tree(self, clock: Clock) -> bool:
        """Every node has supply, so a plan with a loop closes more corridors than a tree has."""
        program = self.problem.program.copy()
        (matrix, today) = open_branches(self.problem, self.grid)
        closable = [corridor for corridor in self.corridors or () if corridor.can_close]
        members = [(at, member) for at, own in enumerate(closable) for member in own.members]
        program.cost[:], program.constant = 0, 0
        corridor = program.add_columns(np.zeros(len(closable)), 1.0, cost=-1.0)
        member = program.add_columns(np.zeros(len(members)), 1.0)
        of_corridor = Terms.of(member).into(np.array([at for at, _ in members], int), len(corridor))
        program.add("", Terms.of(corridor) - of_corridor, upper=0)
        pairs = [(at, branch) for at, (_, own) in enumerate(members) for branch in own.branches]
        needing, needed = np.array(pairs, int).reshape(-1, 2).T
        opened = Terms.of_matrix(sparse.csr_array(matrix[needed]))
        program.add("", Terms.of(member[needing]) + opened, upper=1 - today[needed])
        relaxed = LinearRelaxation(program, clock)
        relaxed.minimise()
        return -relaxed.bound < len(closable) - self.rings + 0.999

    def candidates_in(self, nodes: Bools, corridors: Ints) -> Bools:
        """Those that act at one of these nodes, or on one of these corridors."""
        assert self.corridors
        variants, found = self.grid.variants, np.zeros(len(self.prices), bool)
        branches = [
            b for at in corridors for member in self.corridors[at].members for b in member.branches
        ]
        own = variants.options[np.isin(variants.branch[variants.options], branches)]
        found[variants.candidate[own]] = True
        found[[candidate for candidate, node in self._at_nodes if nodes[node]]] = True
        return found


def _latest_prices(grid: Grid, cost: Floats, possible: Bools) -> Floats:
    """Candidates that give the same variant in this grid cost what the cheapest of them does."""
    variants, prices = grid.variants, cost.copy()
    candidate = variants.candidate[variants.options]
    least = np.where(np.arange(len(variants.branch)) < len(grid.branches), 0.0, np.inf)
    usable = variants.options[possible[candidate]]
    np.minimum.at(least, variants.originals(usable), cost[variants.candidate[usable]])
    np.minimum.at(prices, candidate, least[variants.originals(variants.options)])
    return prices
