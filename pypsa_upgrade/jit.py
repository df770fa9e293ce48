"""Inner loops as machine code. numba compiles each at its first call, and keeps it on disk.

Kernels use plain loops: numba takes seconds to compile an assignment to a slice, or a sort.
"""

import inspect
import time
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


_compile = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """For a function that Python calls. Other threads run meanwhile."""
    # numba renews its cache when the kernel's own file changes, but not when a subroutine's does.
    sources = sorted(Path(inspect.getfile(function)).parent.glob("*.py"))
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources))):x}"
    try:
        return cast(Function, _compile(nogil=True, cache=True)(function))
    except RuntimeError:  # no folder can be written to, so each process compiles anew
        return cast(Function, _compile(nogil=True)(function))


def subroutine(function: Function) -> Function:
    """For a function that only kernels in its folder call. It cannot allocate arrays."""
    return cast(Function, _compile(no_cpython_wrapper=True, _nrt=False)(function))


class _Stopwatch(event.Listener):
    def __init__(self) -> None:
        self.depth, self.seconds, self.since = 0, 0.0, 0.0

    def on_start(self, _: event.Event) -> None:
        self.since = self.since if self.depth else time.monotonic()
        self.depth += 1

    def on_end(self, _: event.Event) -> None:
        if self.depth == 1:
            self.seconds += time.monotonic() - self.since
        self.depth -= 1


event.register("numba:compile", _stopwatch := _Stopwatch())


def seconds_compiling() -> float:
    """In this process so far. A time limit leaves them out, or a first call would find no plan."""
    return _stopwatch.seconds + (time.monotonic() - _stopwatch.since if _stopwatch.depth else 0.0)
