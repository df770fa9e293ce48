"""Where jobs run: local processes, or a Dask cluster."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import loky

from pypsa_upgrade.fleet.jobs import Job, Result, describe, run
from pypsa_upgrade.fleet.packing import pack

logger = logging.getLogger(__name__)

PATIENCE = 60  # seconds
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
QUEUED_ON_CLUSTER = 64  # beyond one job a thread, so that memory stays flat for any fleet


@contextmanager
def standard_streams() -> Iterator[None]:
    """Under pythonw and in a GIS they may be None, which neither loky nor tqdm expects."""
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream is None:
                nowhere = stack.enter_context(Path(os.devnull).open("w", encoding="utf-8"))
                stack.enter_context(redirect(nowhere))
        yield


def _prepare_process(lifeline: Any) -> None:
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # or a plan cut short would be saved as final
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")


def _end_with_parent(lifeline: Any) -> None:
    """Nothing is sent down this pipe, but the system closes it however the parent ends."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _process(lifeline: Any) -> Any:
    """An executor of one process, so that a crash takes only its own grid with it."""
    return loky.ProcessPoolExecutor(
        1, initializer=_prepare_process, initargs=(lifeline,), env=ONE_THREAD
    )


def results_of(
    jobs: list[Job], workers: int, client: Any
) -> Generator[tuple[Job, Result], None, None]:
    """Each job with its result, as they finish."""
    lifeline, held = Pipe(duplex=False)
    if client is None:
        idle = [_process(lifeline) for _ in range(min(workers, len(jobs)))]
    else:
        places = sum(client.nthreads().values()) + QUEUED_ON_CLUSTER
        idle = [client.get_executor(pure=False)] * places
    sharers = len(idle) if client is None else sys.maxsize  # a cluster's cores are all taken
    waiting = jobs[::-1]
    running: dict[Future, tuple[Job, Any]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                job = waiting.pop()
                try:
                    packed = pack(job)
                except Exception as error:
                    yield job, Result(None, describe(error))
                else:
                    executor = idle.pop()
                    running[executor.submit(run, packed, sharers)] = job, executor
            done = wait(running, PATIENCE, FIRST_COMPLETED).done
            if not done and client is not None and not client.nthreads():
                logger.warning("The cluster has no workers; %d grids wait for one.", len(running))
            for future in done:
                job, executor = running.pop(future)
                try:
                    result = future.result()
                except Exception as error:  # `run` catches the rest, so the worker has died
                    result = Result(None, f"its worker was lost ({type(error).__name__})")
                    if client is None:
                        executor.shutdown(wait=False, kill_workers=True)
                        executor = _process(lifeline)
                idle.append(executor)
                yield job, result
    finally:
        if client is None:
            for executor in [*idle, *(executor for _, executor in running.values())]:
                executor.shutdown(kill_workers=True)
        else:
            for future in running:
                future.cancel()
        lifeline.close()
        held.close()
