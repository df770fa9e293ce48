"""One grid of a fleet: how it is planned, and how its saved result is recognised."""

import copy
import functools
import hashlib
import logging
import re
import threading
from collections.abc import Hashable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.files.networks import read_network
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.load_cases import with_load_cases


class Job(NamedTuple):
    name: Hashable
    source: Any  # a network, a path, or a function that returns one of these or a pair
    options: dict[str, Any]

    @staticmethod
    def of(name: Hashable, entry: Any, options: dict[str, Any]) -> "Job":
        if isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], Mapping):
            return Job(name, entry[0], options | dict(entry[1]))
        return Job(name, entry, options)

    def file_name(self) -> str:
        """It changes with every input, so a stale result is never taken for a current one."""
        source = Path(self.source) if isinstance(self.source, str) else self.source
        paths = {k: Path(v) for k, v in self.options.items() if k in FILES and isinstance(v, str)}
        digest = hashlib.sha256()
        for part in _content([self.name, source, self.options | paths]):
            digest.update(part + b"\0")
        plain = re.sub(r"[^A-Za-z0-9_-]+", "_", str(self.name))[-60:]
        return f"{plain}-{digest.hexdigest()[:16]}.plan"


class Result(NamedTuple):
    plan: Plan | None
    error: str = ""
    warnings: str = ""


FILES = ("candidates", "load_cases")


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.thread = threading.get_ident()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:
            self.messages.append(record.getMessage())


def run(packed: bytes) -> Result:
    """On a worker. The job comes packed, so that Dask does not take a network apart."""
    logger, collector = logging.getLogger("pypsa_upgrade"), _Collector()
    logger.addHandler(collector)
    try:
        return Result(_plan(cloudpickle.loads(packed)), "", " ".join(collector.messages))
    except Exception as error:
        return Result(None, describe(error), " ".join(collector.messages))
    finally:
        logger.removeHandler(collector)


def _plan(job: Job) -> Plan:
    if callable(job.source) and not hasattr(job.source, "upgrade"):
        job = Job.of(job.name, job.source(), job.options)
    network, options = job.source, dict(job.options)
    if isinstance(network, str | PathLike):
        network = read_network(Path(network))
    if not hasattr(network, "upgrade"):
        raise TypeError(f"{type(network).__name__} is not a network or a path")
    if (candidates := options.pop("candidates", None)) is not None:
        network = copy.deepcopy(network)  # a function may hand out the same one again
        table = candidates(network) if callable(candidates) else candidates
        if len(network.upgrade.rules):
            raise ValueError("candidates would drop the rules stored on the grid")
        network.upgrade.add_candidates(table, replace=True)
    if (load_cases := options.pop("load_cases", None)) is not None:
        network, options["snapshots"] = with_load_cases(network, Path(load_cases))
    return network.upgrade.optimize(**options)


def _content(value: Any) -> Iterator[bytes]:
    """Bytes that stand for a value's content, the same in every process."""
    match value:
        case pd.DataFrame() | pd.Series():
            yield repr([value.index.tolist(), list(getattr(value, "columns", []))]).encode()
            yield from _content(value.to_numpy())
        case np.ndarray() | pd.Index():
            array = np.asarray(value)
            yield repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        case pypsa.Network():
            tables = {
                c.name: [c.static, c.dynamic] for c in value.components if c.name != "SubNetwork"
            }
            yield from _content([value.meta, value.snapshot_weightings, tables])
        case Mapping():
            for key in sorted(value, key=repr):
                if not (isinstance(key, str) and key.startswith(("res_", "_"))):
                    yield from _content([key, value[key]])
        case list() | tuple():
            for item in value:
                yield from _content(item)
        case PathLike():
            path = Path(value)
            for file in sorted(path.iterdir()) if path.is_dir() else [path]:
                yield file.name.encode() + (file.read_bytes() if file.is_file() else b"")
        case functools.partial():
            yield from _content([value.func, value.args, value.keywords])
        case FunctionType():
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            own = [cell for cell in cells if cell is not value]
            yield from _content([value.__qualname__, value.__code__, value.__defaults__, own])
        case CodeType():
            yield from _content([value.co_code, value.co_names, value.co_consts])
        case _:
            yield repr(value).encode()
