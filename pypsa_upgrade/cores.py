"""How many cores one call may keep busy."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import loky
from threadpoolctl import ThreadpoolController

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


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


_searches: list[object] = []  # the first holds the user's own setting
_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and on a busy machine BLAS threads spin while they wait for a core.

    The setting is the whole process's, so the last call to end gives it back.
    """
    with _lock:
        _searches.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _searches.pop().restore_original_limits()  # type: ignore[attr-defined]
