"""A closer look at the plan with the lowest bound among those that were set aside."""

from pypsa_upgrade.search.dispatch.subproblem import Subproblem
from pypsa_upgrade.search.state import Method, Search


def _lowest(search: Search) -> Subproblem | None:
    settles = search.progress.settles
    waiting = (s for s in search.subproblems.values() if not (s.finished or settles(s.bound)))
    return min(waiting, key=lambda subproblem: subproblem.bound, default=None)


def _is_due(search: Search) -> bool:
    """Cheap looks at many plans come before a long look at one."""
    lowest = _lowest(search)
    return lowest is not None and (
        search.progress.master_settled or lowest.nodes <= 10 * len(search.subproblems)
    )


def _pursue_lowest(search: Search) -> None:
    if (lowest := _lowest(search)) is not None:
        search.pursue(lowest)


METHOD = Method(_pursue_lowest, _is_due)
