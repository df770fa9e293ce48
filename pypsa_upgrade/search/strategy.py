"""The methods of the search, in their order of precedence. Each says itself where it applies."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from pypsa_upgrade.search.bounding import (
    cones,
    enumeration,
    linear_branching,
    master,
    subproblems,
    tightening,
    transport,
    trees,
)
from pypsa_upgrade.search.heuristics import frozen_flows, local_search
from pypsa_upgrade.search.heuristics.dives import continuous_dive, neighbourhood_dives
from pypsa_upgrade.search.state import Method, Repair, Search, Step


@dataclass(frozen=True)
class Strategy:
    opening: tuple[Method, ...] = (transport.METHOD,)  # the heuristics start from its solution
    heuristics: tuple[Method, ...] = (
        frozen_flows.METHOD,
        local_search.ANNEAL,
        local_search.KICKS,
        local_search.POLISH,
        local_search.EXACT,
        continuous_dive.METHOD,
        neighbourhood_dives.METHOD,
    )
    bounds: tuple[Method, ...] = (
        trees.METHOD,
        linear_branching.METHOD,
        cones.METHOD,
        enumeration.METHOD,
        tightening.METHOD,
        subproblems.METHOD,
        master.METHOD,
    )
    repair: Repair = local_search.repair  # of a plan of the master that fails
    observe: Callable[[Search, Method], None] = lambda search, method: None  # after each bound


_current = ContextVar("strategy", default=Strategy())  # noqa: B039
current = _current.get


@contextmanager
def overridden(**parts: Any) -> Iterator[None]:
    """For tests: every search gets these parts of a `Strategy`."""
    token = _current.set(replace(current(), **parts))
    try:
        yield
    finally:
        _current.reset(token)


def only(*steps: Step) -> AbstractContextManager[None]:
    """For tests: these steps once each, and nothing else."""
    return overridden(opening=tuple(map(Method, steps)), heuristics=(), bounds=())


def bounds_only(every_method: bool = False) -> AbstractContextManager[None]:
    """For tests: no heuristics and no enumeration, as a good plan hides a false bound.

    With `every_method`, a small study gets the methods of large ones, and its master in one tree.
    """
    bounds: tuple[Method, ...] = trees.METHOD, subproblems.METHOD, master.METHOD
    if every_method:
        large = transport.METHOD, linear_branching.METHOD, cones.METHOD, tightening.METHOD
        forced = (replace(method, applies=master.can_start) for method in large)
        bounds = *forced, subproblems.METHOD, master.IN_ONE_TREE
    return overridden(opening=(), heuristics=(), bounds=bounds, repair=lambda search, point: None)
