"""How many cores one call may keep busy."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import loky

_sharers = ContextVar("sharers", default=1)


def available() -> int:
    return max(loky.cpu_count() // _sharers.get(), 1)


@contextmanager
def shared_by(workers: int) -> Iterator[None]:
    token = _sharers.set(workers)
    try:
        yield
    finally:
        _sharers.reset(token)
