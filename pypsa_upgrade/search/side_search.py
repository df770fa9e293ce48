"""The heuristics, in a search of their own beside the work on the bound.

It hears nothing from the main search, so its turns always come out the same. The main search
collects them by number, and so gets the same plans whether this one runs ahead on a second core or
waits to be asked. Only when time is up does it take whatever has been reached. A thread suffices,
as kernels and solvers release the interpreter.
"""

import math
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace

from pypsa_upgrade import cores
from pypsa_upgrade.clock import OutOfTime, SideClock
from pypsa_upgrade.physics.study import Cases
from pypsa_upgrade.search.progress import Incumbent
from pypsa_upgrade.search.schedule import Schedule
from pypsa_upgrade.search.state import Method, Search

GAIN = 2e-3  # of the cost; a turn that saves less lets the other heuristics try
FIRST_PLAN = 1.0  # seconds after a limit that came before the first turn; at most as long again
ALONE = 0.3  # on one core, the share of the time that is kept for it


class SideSearch:
    def __init__(self, search: Search, heuristics: tuple[Method, ...]) -> None:
        self.main, self.heuristics, self.clock = search, heuristics, SideClock(search.clock)
        self.side, self._schedule = search.fork(self.clock), Schedule()
        self._results: list[tuple[Incumbent | None, Cases]] = []  # after each turn
        self._collected, self._has_ended, self._in_thread = 0, not heuristics, False
        self._news = threading.Condition()

    @property
    def is_exhausted(self) -> bool:
        """Whether there is no next turn to collect. It may have to wait for that."""
        self._await(self._collected + 1)
        return self._has_ended and self._collected == len(self._results)

    def collect(self, turns: int) -> None:
        self._await(self._collected + turns)
        self._collected = min(self._collected + turns, len(self._results))
        if self._collected:
            self._hand_over(*self._results[self._collected - 1])

    @contextmanager
    def running(self, may_run_ahead: bool) -> Iterator[None]:
        main = self.main
        self._in_thread = may_run_ahead and cores.available() > 1 and not self._has_ended
        if self._in_thread:
            with ThreadPoolExecutor(1, "pypsa_upgrade") as pool:
                thread = pool.submit(self._run_to_end)
                try:
                    yield
                finally:
                    self.clock.called_off = True
            thread.result()
            out_of_time = main.clock.expired
        else:
            with main.clock.share(1 - ALONE * (may_run_ahead and not self._has_ended)):
                yield
                out_of_time = main.clock.expired
            if out_of_time and may_run_ahead and not main.progress.settled:
                self._run_to_end()
        if out_of_time and not main.progress.settled:
            if may_run_ahead and not self._results and main.progress.objective == math.inf:
                self.clock.extend(min(FIRST_PLAN, main.clock.limit))
                self._take_turn()
            self._hand_over(self.side.progress.incumbent, self.side.check.watched)

    def _await(self, turns: int) -> None:
        with self._news:
            while len(self._results) < turns and not (self._has_ended or self.main.clock.expired):
                if self._in_thread:
                    self._news.wait(0.1)
                else:
                    self._take_turn()

    def _run_to_end(self) -> None:
        try:
            while not (self._has_ended or self.clock.expired):
                self._take_turn()
        finally:
            self._has_ended = True

    def _take_turn(self) -> None:
        side, before = self.side, self.side.progress.objective
        if (method := self._schedule.next(self.heuristics, side)) is not None:
            with suppress(OutOfTime):
                method.run(side)
            now = side.progress.objective
            self._schedule.record(method, now + GAIN * abs(now) < before)
        with self._news:
            if method is None:
                self._has_ended = True
            else:
                watched = {situation: list(rows) for situation, rows in side.check.watched.items()}
                self._results.append((side.progress.incumbent, watched))
            self._news.notify_all()

    def _hand_over(self, found: Incumbent | None, watched: Cases) -> None:
        main = self.main
        main.check.watch_also(watched)
        if found is not None and found.check is self.side.check:
            main.progress.offer(replace(found, check=main.check))
        elif found is not None:  # it has a check of its own, with its dispatch
            found.check.clock = main.clock
            main.progress.offer(found)
