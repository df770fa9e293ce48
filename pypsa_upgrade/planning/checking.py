"""The limits that a network breaks as it stands."""

import pandas as pd

from pypsa_upgrade.candidates import store
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.planning import results
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.checks import Checks
from pypsa_upgrade.planning.horizon import Horizon
from pypsa_upgrade.planning.slack_ratings import warn_of_slacks
from pypsa_upgrade.toolboxes.base import Toolbox


def broken_today(toolbox: Toolbox, scope: Scope) -> pd.DataFrame:
    horizon = Horizon.of(toolbox, store.NOTHING.candidates, scope)
    nothing = horizon.study.nothing
    broken = Checks(toolbox, horizon).beside(results.violations(horizon.study, nothing), nothing)
    warn_of_slacks(horizon.study, nothing, Clock())
    return horizon.dated_breaches(broken)
