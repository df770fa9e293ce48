"""Where jobs run: local processes, or a Dask cluster."""

import logging
import signal
import sys
import warnings
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import loky

from pypsa_upgrade.fleet.jobs import Job, Result, describe, run
from pypsa_upgrade.fleet.packing import pack

logger = logging.getLogger(__name__)

PATIENCE = 60  # seconds
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
QUEUED_ON_CLUSTER = 64  # beyond one job a thread, so that memory stays flat for any fleet


def _prepare_process() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # or a plan cut short would be saved as final
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")


def _process() -> Any:
    """An executor of one process, so that a crash takes only its own grid with it."""
    return loky.ProcessPoolExecutor(1, initializer=_prepare_process, env=ONE_THREAD)


def results_of(
    jobs: list[Job], workers: int, client: Any
) -> Generator[tuple[Job, Result], None, None]:
    """Each job with its result, as they finish."""
    if client is None:
        idle = [_process() for _ in range(min(workers, len(jobs)))]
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
                        executor = _process()
                idle.append(executor)
                yield job, result
    finally:
        if client is None:
            for executor in [*idle, *(executor for _, executor in running.values())]:
                executor.shutdown(kill_workers=True)
        else:
            for future in running:
                future.cancel()
