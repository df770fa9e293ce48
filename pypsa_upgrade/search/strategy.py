"""Which heuristics and bounding methods a study gets. No other part of the search chooses."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from pypsa_upgrade.search import injections
from pypsa_upgrade.search.bounding import (
    cones,
    enumeration,
    linear_branching,
    master,
    subproblems,
    tangents,
    transport,
)
from pypsa_upgrade.search.heuristics import (
    continuous_dive,
    frozen_flows,
    iterated_local_search,
    local_search,
    narrowed_hull,
    neighbourhood_dives,
    strongest,
)
from pypsa_upgrade.search.injections import Injections
from pypsa_upgrade.search.lanes import side_by_side
from pypsa_upgrade.search.state import BoundingMethod, Repair, Search, Step

LARGE_NODES = 600  # beyond it, estimating every move costs more than a MILP
MANY_SITES = 15  # up to it, a mesh is solved sooner than searched


@dataclass(frozen=True)
class Strategy:
    injections: Injections
    opening: tuple[Step, ...] = ()  # heuristics and bounds that run once, in this order
    bounding: tuple[BoundingMethod, ...] = (subproblems.METHOD, master.METHOD)  # by priority
    repair: Repair = lambda search, solution: None  # on the cheapest proposal that fails
    improve: Repair | None = None  # on each solution while the master is being solved
    meanwhile: Step | None = None  # a heuristic for the second core, after the opening


def choose(search: Search) -> Strategy:
    """Asked each round, since an outage may bring the first hull into a radial master."""
    return _override.get()(_usual(search))


def _usual(search: Search) -> Strategy:
    large = search.study.grids[0].n_nodes > LARGE_NODES
    many_sites = len(set(search.study.site)) > MANY_SITES
    meshed = bool(search.master.hulls)
    if search.problem.dispatch is not None:
        opening = (
            transport.run,
            side_by_side(cones.run, continuous_dive.run),
            neighbourhood_dives.each_upgrade_once,
        )
        return Strategy(injections.Free(), opening, meanwhile=neighbourhood_dives.endlessly)
    chosen = Strategy(injections.Fixed(), (local_search.first_plan,), repair=local_search.repair)
    if search.rules.only_binaries:  # only then is a plan's cost known without a solver
        chosen = replace(chosen, bounding=(subproblems.METHOD, enumeration.METHOD, master.METHOD))
    if large and not meshed:
        return replace(
            chosen,
            injections=injections.FixedWithoutFirstCuts(),  # so far from a plan they only slow it
            opening=(
                strongest.run,
                linear_branching.at_root,
                frozen_flows.first_plan,
                linear_branching.run,
            ),
            repair=frozen_flows.repair,
        )
    if many_sites and meshed:
        later = tangents.around_incumbent, narrowed_hull.run, iterated_local_search.run
        return replace(
            chosen,
            injections=injections.FixedCaseByCase(),  # each case slows a mesh down
            opening=(*chosen.opening, *later),
            improve=local_search.repair,  # one solve may take all the time there is
        )
    return replace(chosen, injections=injections.FixedFromWorstCase()) if many_sites else chosen


_override: ContextVar[Callable[[Strategy], Strategy]] = ContextVar("override", default=lambda s: s)


@contextmanager
def overridden(**parts: object) -> Iterator[None]:
    """For tests: every search gets these parts of a `Strategy`, whatever the study."""
    token = _override.set(lambda chosen: replace(chosen, **parts))  # type: ignore[arg-type]
    try:
        yield
    finally:
        _override.reset(token)


def bounds_only() -> AbstractContextManager[None]:
    """For tests: no primal heuristics and no enumeration, as a good plan hides a false bound."""
    plain = Strategy(injections.Fixed())
    return overridden(
        **{part: getattr(plain, part) for part in vars(plain) if part != "injections"}
    )
