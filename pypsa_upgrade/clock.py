"""The time limit of one call, and Ctrl-C."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from pypsa_upgrade import jit


class OutOfTime(Exception):
    """Ends a step that cannot stop by itself. Whoever set the step going catches it."""


@contextmanager
def meanwhile(work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Runs the work in a thread. Its event is set when the block ends, and it must then return."""
    over = threading.Event()
    thread = threading.Thread(target=work, args=(over,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self.started = time.monotonic() - jit.seconds_compiling()
        self.limit = float("inf") if limit is None else limit
        self.reserved = 0.0  # for the work that follows the search
        self.interrupted_at: float | None = None
        self._largest_reserve = 0.0

    @property
    def elapsed(self) -> float:
        """Without the time in which kernels were compiled, at the very first call."""
        return time.monotonic() - jit.seconds_compiling() - self.started

    @property
    def remaining(self) -> float:
        if self.interrupted_at is not None:
            return 0.0
        return max(self.limit - self.reserved - self.elapsed, 0.0)

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    @property
    def overdue(self) -> bool:
        """Past even the short grace in which a plan may be tidied and explained."""
        if self.interrupted_at is not None:
            return self.elapsed > self.interrupted_at + 2
        return self.elapsed > 1.1 * self.limit + 1

    def require_time(self) -> None:
        if self.expired:
            raise OutOfTime

    def reserve(self, seconds: float) -> None:
        """Keep at least so long for one pass over all snapshots after the search."""
        self.reserved += max(seconds - self._largest_reserve, 0)
        self._largest_reserve = max(seconds, self._largest_reserve)

    @contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Inside, time ends once this fraction of what remains is spent."""
        held = (1 - fraction) * self.remaining if self.limit < float("inf") else 0.0
        self.reserved += held
        try:
            yield
        finally:
            self.reserved -= held

    def alarm(self, ring: Callable[[], None]) -> AbstractContextManager[None]:
        """For a kernel, which cannot look at the clock: another thread rings once time is up."""

        def watch(over: threading.Event) -> None:
            while not over.wait(0.05):
                if self.expired:
                    ring()

        return meanwhile(watch)

    def use_grace(self) -> None:
        """From now on, time ends shortly before it is overdue."""
        self.reserved = -0.08 * self.limit if self.limit < float("inf") else 0.0

    def interrupt(self) -> None:
        if self.interrupted_at is None:
            self.interrupted_at = self.elapsed

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C ends the time; a second one raises as usual."""
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return

        def stop(*_: object) -> None:
            signal.signal(signal.SIGINT, previous)
            self.interrupt()

        signal.signal(signal.SIGINT, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)


class SideClock(Clock):
    """For work beside the main line, which may be called off before the limit."""

    def __init__(self, main: Clock) -> None:
        super().__init__(main.limit)
        self.main, self.started = main, main.started
        self.called_off, self._extended_to = False, -1.0

    def extend(self, seconds: float) -> None:
        """Into the main clock's grace."""
        self.called_off, self._extended_to = False, self.elapsed + seconds

    def reserve(self, seconds: float) -> None:
        self.main.reserve(seconds)

    @property
    def remaining(self) -> float:
        left = max(self.main.remaining, self._extended_to - self.elapsed) - self.reserved
        return 0.0 if self.called_off else max(left, 0.0)

    @property
    def overdue(self) -> bool:
        return self.called_off or self.main.overdue
