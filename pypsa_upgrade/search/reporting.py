"""Progress for whoever is waiting: one live line on a screen, and log records elsewhere."""

import logging
import multiprocessing
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

from tqdm import tqdm

from pypsa_upgrade.clock import meanwhile

logger = logging.getLogger(__name__)

LOG_SECONDS = 5.0
QUIET_SECONDS = 2.0  # a shorter search shows no line
REFRESH_SECONDS = 0.5
STALL_SECONDS = 60.0

Line = Callable[[], str]  # where the search stands


def amount(cost: float) -> str:
    return f"{cost:.6g}" if abs(cost) < 1e5 else f"{cost:,.0f}"


class Stall:
    """Says once how to end a search without a limit that has stopped gaining."""

    def __init__(self) -> None:
        self._figures, self._since, self._said = "", 0.0, False

    def note(self, figures: str, seconds: float) -> None:
        if figures != self._figures:
            self._figures, self._since = figures, seconds
        elif seconds - self._since >= STALL_SECONDS and not self._said:
            self._said = True
            logger.warning(
                "The search has gained nothing for a minute (%s). Ctrl-C, or a notebook's stop "
                "button, returns the best plan so far. Next time, give a time_limit.",
                figures,
            )


def reporting(state: Line) -> AbstractContextManager[None]:
    """From a thread, as one step of the search may take minutes."""
    return meanwhile(partial(_show if _is_watched() else _log, state))


def _is_watched() -> bool:
    """A fleet's workers share the terminal, and leave it to the fleet's own bar."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return (
        (in_notebook or (sys.stderr is not None and sys.stderr.isatty()))
        and multiprocessing.current_process().name == "MainProcess"
        and threading.current_thread() is threading.main_thread()
        and logger.isEnabledFor(logging.WARNING)
    )


def _show(state: Line, over: threading.Event) -> None:
    if over.wait(QUIET_SECONDS):
        return
    logger.info("Searching. Ctrl-C returns the best plan so far.")
    with tqdm(desc=state(), bar_format="{desc}", leave=False) as line:
        while not over.wait(REFRESH_SECONDS):
            line.set_description_str(state())


def _log(state: Line, over: threading.Event) -> None:
    while not over.wait(LOG_SECONDS):
        # Where logging is not set up at all, only a warning gets through.
        logger.log(logging.INFO if logger.hasHandlers() else logging.WARNING, "%s", state())
