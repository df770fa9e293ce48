"""How a proposed plan is checked and cut off: by power flow, or by a subproblem of its own."""

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.limits import SUPPLY
from pypsa_upgrade.physics.study import cases_of, only_diverged
from pypsa_upgrade.relaxations.master import proposed_taps
from pypsa_upgrade.relaxations.master.losses import define_floors
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.search.state import Search
from pypsa_upgrade.search.traits import is_large

# Snapshots that the master takes on at a time for their losses alone, on trees and on meshes.
PRICED, PRICED_HULLS = 16, 4


def start(search: Search) -> None:
    """Find the first cases to watch."""
    if search.problem.dispatch is not None:
        search.check.watch_also(search.study.cases(outages=False))
    elif search.check.holds(nothing := search.study.nothing):
        search.offer(nothing)
    if losses := search.problem.losses:
        search.check.watch_also(losses.cases(search.study, PRICED_HULLS))


def include_first_cases(search: Search) -> None:
    """Each hull slows the master down, so a mesh starts with today's worst case alone."""
    master, check, nothing = search.master, search.check, search.study.nothing
    if search.problem.dispatch is not None:
        master.include(check.watched)
    elif not search.has_first_cases:
        search.has_first_cases, breaches = True, check.breaches(nothing, most=1)
        master.require_supply(nothing, breaches)
        master.include(cases_of([breach for breach in breaches if breach.kind != SUPPLY][:1]))
        if not master.hulls and not is_large(search):
            master.learn(nothing, breaches)
        if not master.hulls:
            master.include(check.watched)
        include_losses(search, master)
        if (incumbent := search.progress.incumbent) is not None:
            master.sharpen(incumbent.built, master.cases)


def include_losses(search: Search, master: Relaxation) -> None:
    """A model of each of the weightiest snapshots, and one row for all others."""
    if losses := search.problem.losses:
        master.include(losses.cases(search.study, 1))
        master.include(losses.cases(search.study, PRICED_HULLS if master.hulls else PRICED))
        define_floors(master)


def check_and_cut(search: Search, solution: Floats) -> bool:
    """Whether the plan fails. Either way the master does not propose it again."""
    built, progress, master = search.problem.built(solution), search.progress, search.master
    if search.problem.dispatch is not None:  # it fails only if no dispatch suits it
        search.set_aside(built, search.check.watched)
        return progress.improves(solution)
    if not (breaches := search.check.breaches(built)):
        search.offer(built)
        rated = search.problem.program.value(solution)
        if search.problem.losses and not search.clock.expired:
            _cut_losses(search, solution)
        elif rated < progress.objective - 1e-6 * abs(progress.objective):
            search.set_aside(built, {})  # the master underrates it
        return False
    if search.clock.expired:
        return False
    cases, explained = master.cases, breaches
    if master.hulls:  # a further case joins only where those in the master all hold
        explained = [b for b in breaches if b.kind == SUPPLY or b.row in cases.get(b.situation, [])]
    master.learn(built, explained or breaches[:1])
    proposed_taps.cut(master, solution)
    if unsolved := only_diverged(breaches):
        search.set_aside(built, unsolved)
    else:
        master.exclude(built)
    return True


def _cut_losses(search: Search, solution: Floats) -> None:
    """For a sound plan. Its cost is now known, so the master need not cover it any more."""
    master, losses, built = search.master, search.problem.losses, search.problem.built(solution)
    assert losses
    short = losses.price * (search.rules.metered(solution) - solution)[losses.columns]
    most = PRICED_HULLS if master.hulls else PRICED
    master.sharpen(built, losses.cases(search.study, most, by=short))
    master.exclude(built)
