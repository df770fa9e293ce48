"""The closest plan of a study without a sound one, in the form that `apply` takes."""

from dataclasses import replace

import pandas as pd

from pypsa_upgrade.candidates.table import checked_again
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.applying import WRONG_NETWORK, upgraded_data
from pypsa_upgrade.planning.given import rows_of
from pypsa_upgrade.planning.stages import PERIOD
from pypsa_upgrade.toolboxes.base import Tables, Toolbox


def as_if_sound(plan: Plan, toolbox: Toolbox) -> Plan:
    """`apply` still holds the network against the one that was planned."""
    subject, rows = plan._subject, rows_of(plan)
    if subject.toolbox != toolbox.name:
        raise UpgradeError(f"{WRONG_NETWORK}, one of {subject.toolbox}")

    def after(due: pd.DataFrame) -> Tables:
        due = checked_again(due.drop(columns=PERIOD, errors="ignore"), toolbox)
        return upgraded_data(toolbox, due, toolbox.upgraded_tables(due))

    years = plan.voltages_after.index.unique(PERIOD).tolist() if PERIOD in rows else []
    by_year = {year: after(rows[rows[PERIOD] <= year]) for year in years}
    subject = replace(subject, after=after(rows), after_period=by_year or None)
    return replace(plan, status="feasible", upgrades=plan.closest, _subject=subject)
