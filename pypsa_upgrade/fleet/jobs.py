"""One grid of a fleet: how it is planned, and how its saved result is recognised."""

import logging
import re
import secrets
import threading
from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from pypsa_upgrade import cores
from pypsa_upgrade.files.networks import read_network
from pypsa_upgrade.fleet.fingerprint import Fingerprint
from pypsa_upgrade.fleet.packing import pack, unpack
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.load_cases import with_load_cases

logger = logging.getLogger(__name__)


class Job(NamedTuple):
    name: Hashable
    source: Any  # a network, a path, or a function that returns one of these or a pair
    options: dict[str, Any]

    @staticmethod
    def of(name: Hashable, entry: Any, options: dict[str, Any]) -> "Job":
        if isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], Mapping):
            return Job(name, entry[0], options | dict(entry[1]))
        return Job(name, entry, options)

    def file_names(self) -> list[str]:
        """Where its plan is saved, then where version 0.1 saved it if that tells it apart too.

        A name changes with every input, so a stale result is never taken for a current one.
        """
        source = Path(self.source) if isinstance(self.source, str) else self.source
        paths = {k: Path(v) for k, v in self.options.items() if k in FILES and isinstance(v, str)}
        plain, fingerprint = re.sub(r"[^A-Za-z0-9_-]+", "_", str(self.name))[-60:], Fingerprint()
        try:
            fingerprint.add_label(self.name)
            fingerprint.add([source, dict(sorted((self.options | paths).items()))])
            if self._overrides_run_control():
                fingerprint.add("earlier releases ran these controllers all the same")
        except Exception as error:  # it runs the reducers of the user's own objects
            logger.warning(
                "Grid %s is planned anew in every call, as its inputs cannot be compared (%s).",
                self.name,
                describe(error),
            )
            return [f"{plain}-{secrets.token_hex(8)}.plan"]
        digests = filter(None, [fingerprint.whole, fingerprint.content])
        return [f"{plain}-{digest.hexdigest()[:16]}.plan" for digest in digests]

    def _overrides_run_control(self) -> bool:
        stored = getattr(self.source, "user_pf_options", None) or {}
        return self.options.get("run_control") is False and bool(stored.get("run_control"))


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


def run(packed: bytes, sharers: int) -> Result:
    """On a worker. The job comes packed, so that Dask does not take a network apart."""
    package, collector = logging.getLogger("pypsa_upgrade"), _Collector()
    package.addHandler(collector)
    try:
        with cores.shared_by(sharers):
            return Result(_plan(unpack(packed)), "", " ".join(collector.messages))
    except Exception as error:
        return Result(None, describe(error), " ".join(collector.messages))
    finally:
        package.removeHandler(collector)


def _plan(job: Job) -> Plan:
    if callable(job.source) and not hasattr(job.source, "upgrade"):
        job = Job.of(job.name, job.source(), job.options)
        if any(job.options.get(option) is not None for option in FILES):
            job = job._replace(source=unpack(pack(job.source)))  # it may be handed out again
    network, options = job.source, dict(job.options)
    if isinstance(network, str | PathLike):
        network = read_network(Path(network))
    if not hasattr(network, "upgrade"):
        raise TypeError(f"{type(network).__name__} is not a network or a path")
    encoding = options.pop("encoding", None)
    if (candidates := options.pop("candidates", None)) is not None:
        table = candidates(network) if callable(candidates) else candidates
        if len(network.upgrade.rules):
            raise ValueError("candidates would drop the rules stored on the grid")
        network.upgrade.add_candidates(table, replace=True, encoding=encoding)
    if (load_cases := options.pop("load_cases", None)) is not None:
        network, options = with_load_cases(network, options, Path(load_cases), encoding)
    return network.upgrade.optimize(**options)
