"""Time by results: a method keeps its turn while it pays, and else waits ever longer."""

from collections import Counter
from collections.abc import Iterable

from pypsa_upgrade.search.state import Method, Search

LONGEST_WAIT = 64  # turns


class Schedule:
    """It counts turns and not seconds, so a run that finishes always takes the same path."""

    def __init__(self) -> None:
        self.turn = 0
        self.turns = Counter[object]()
        self.idle = Counter[object]()  # turns in a row without a gain
        self._due = Counter[object]()

    def is_due(self, method: object) -> bool:
        return self._due[method] <= self.turn

    def next(self, methods: Iterable[Method], search: Search) -> Method | None:
        """The first that applies and is due, or else the one that is due soonest."""
        waiting = sorted(methods, key=lambda method: max(self._due[method], self.turn))
        fresh = (method for method in waiting if not (method.once and self.turns[method]))
        return next((method for method in fresh if method.applies(search)), None)

    def record(self, method: object, gained: bool) -> None:
        self.turn += 1
        self.turns[method] += 1
        self.idle[method] = 0 if gained else self.idle[method] + 1
        self._due[method] = self.turn + min(2 ** self.idle[method] - 1, LONGEST_WAIT)
