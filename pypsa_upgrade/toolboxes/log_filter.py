"""Holds back messages while a network is read again."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def filtered(package: str, keeps: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """Only this thread's messages are filtered, as another may be planning a different grid."""
    thread = threading.get_ident()
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith(package)]

    def passes(record: logging.LogRecord) -> bool:
        return record.thread != thread or keeps(record)

    for name in names:
        logging.getLogger(name).addFilter(passes)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(passes)
