"""Which heuristics and bounding methods a study gets."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_bounds_only = ContextVar("bounds_only", default=False)


@contextmanager
def bounds_only() -> Iterator[None]:
    """For tests: no primal heuristics and no enumeration, as a good plan hides a false bound."""
    token = _bounds_only.set(True)
    try:
        yield
    finally:
        _bounds_only.reset(token)


def heuristics_allowed() -> bool:
    return not _bounds_only.get()
