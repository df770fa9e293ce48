"""Under free dispatch: repair a plan for the master's own dispatch, so that it can be operated."""

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.search.feasibility import FeasibilityCheck
from pypsa_upgrade.search.moves import LocalSearch
from pypsa_upgrade.search.operation import operated
from pypsa_upgrade.search.state import Search
from pypsa_upgrade.search.subproblem import squares_of


def repair(search: Search, solution: Floats) -> None:
    built = search.problem.built(solution)
    study = operated(search.problem, built, solution, squares_of(search.master))
    watched = {situation: list(rows) for situation, rows in search.check.watched.items()}
    local = LocalSearch(FeasibilityCheck(study, search.clock, watched), search.rules, search.clock)
    if search.rules.allow(repaired := local.repair(built)):
        search.set_aside(repaired, search.check.watched)
