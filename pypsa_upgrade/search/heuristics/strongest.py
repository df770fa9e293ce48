"""The strongest option everywhere: dear, but a plan in case time runs out."""

from pypsa_upgrade.search.moves import LocalSearch
from pypsa_upgrade.search.progress import Incumbent
from pypsa_upgrade.search.state import Search


def run(search: Search) -> None:
    built = LocalSearch(search.check, search.rules, search.clock).strongest()
    solution = search.rules.complete(built)
    if solution is not None and not search.check.breaches(built):
        search.progress.offer(Incumbent.of(search.problem, solution, search.check))
