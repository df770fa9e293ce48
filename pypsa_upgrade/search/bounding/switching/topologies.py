"""Each topology that the dynamic program cannot rule out gets a search for its copper."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.relaxations.trees.branching import Branching
from pypsa_upgrade.search.bounding.switching.pinning import Switching, Switchings
from pypsa_upgrade.search.bounding.switching.subsearch import Subsearch
from pypsa_upgrade.search.state import Search


class Topologies:
    """The topologies that the dynamic program has handed over, and the searches on them."""

    def __init__(self, search: Search, branching: Branching, rest: float) -> None:
        self.search, self.branching, self.rest = search, branching, rest
        self.switchings, self._numbers = (
            Switchings(search.rules, branching.model),
            itertools.count(),
        )
        self._waiting: list[tuple[float, int, Iterator[Switching]]] = []
        self._running: dict[Subsearch, float] = {}  # with the bound that it had from its topology
        self._ended = np.inf  # the bound on the switchings whose search is over

    @property
    def is_open(self) -> bool:
        return bool(self._running) or not self.search.progress.settles(self._unstarted)

    @property
    def _unstarted(self) -> float:
        return min(
            self.rest + self.branching.bound, self._waiting[0][0] if self._waiting else np.inf
        )

    def turn(self) -> None:
        """Work on what has the lowest bound, unless that is still the dynamic program."""
        branching, bounds = self.branching, self._report()
        lowest = min(bounds, key=bounds.__getitem__, default=None)
        if lowest is not None and bounds[lowest] <= self._unstarted:
            lowest.advance(share=0.5)
        elif self._waiting and self._waiting[0][0] == self._unstarted:
            bound, _, switchings = self._waiting[0]
            if (switching := next(switchings, None)) is None:
                heapq.heappop(self._waiting)
            elif (problem := self.switchings.pinned(switching)) is not None:
                self._running[Subsearch(self.search, problem, self.switchings.plan(switching))] = (
                    bound
                )
        elif branching.is_stuck and branching.bound < np.inf:
            bound, topology = branching.pop_topology()
            heapq.heappush(
                self._waiting,
                (self.rest + bound, next(self._numbers), self.switchings.of(topology)),
            )
        self._report()

    def _report(self) -> dict[Subsearch, float]:
        """Tell the search the bound on all trees. Returns that of each running subsearch."""
        bounds, checked, progress = {}, np.inf, self.search.progress
        for subsearch, inherited in list(self._running.items()):
            subsearch.cap()
            own = subsearch.progress
            if subsearch.is_over or progress.settles(inherited):
                sure = own.bound if own.settled else own.checked_bound
                self._ended = min(self._ended, max(inherited, sure))
                del self._running[subsearch]
            else:
                bounds[subsearch] = max(inherited, own.bound)
                checked = min(checked, max(inherited, own.checked_bound))
        # What was dropped costs more than the best plan.
        others = min(self._ended, self._unstarted, progress.objective)
        progress.prove(min(others, checked))
        progress.claim(min([others, *bounds.values()]))
        return bounds
