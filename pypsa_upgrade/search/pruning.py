"""Leave out upgrades that nothing needs, and note what breaks without each of the others."""

from contextlib import suppress

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.clock import Clock, OutOfTime
from pypsa_upgrade.physics.study import Breach
from pypsa_upgrade.search.checking.feasibility import FeasibilityCheck
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.search.progress import Incumbent

LONG_PLAN = 200  # upgrades; a power flow without each of them takes seconds


def without(built: Bools, candidate: int) -> Bools:
    fewer = built.copy()
    fewer[candidate] = False
    return fewer


def pruned(
    built: Bools, solution: Floats, check: FeasibilityCheck, rules: Rules, clock: Clock
) -> Incumbent:
    """A sound plan without its idle upgrades."""
    cost = rules.problem.program.cost
    # The dearest save most, but in a long plan the idle ones are cheap, and are best met early.
    queue = sorted(
        np.flatnonzero(built).tolist(),
        key=rules.cost.__getitem__,
        reverse=int(built.sum()) < LONG_PLAN,
    )
    needed = 0  # one removal changes the flows, so every upgrade is looked at again after it
    with suppress(OutOfTime):
        while needed < len(queue) and not clock.overdue:
            fewer = without(built, candidate := queue.pop(0))
            lighter = rules.complete(fewer) if check.holds(fewer) else None
            if lighter is not None and cost @ lighter <= cost @ solution:
                built, solution, needed = fewer, lighter, 0
            else:
                queue.append(candidate)
                needed += 1
    return Incumbent(built, solution, check, {})


def explained(found: Incumbent, clock: Clock) -> dict[int, Breach | None]:
    """The reason for each upgrade that there is time to examine."""
    reasons = dict(found.reasons)
    with suppress(OutOfTime):
        for candidate in np.flatnonzero(found.built).tolist():
            if candidate not in reasons and not clock.overdue:
                breaches = found.check.breaches(without(found.built, candidate), most=1)
                reasons[candidate] = breaches[0] if breaches else None
    return reasons
