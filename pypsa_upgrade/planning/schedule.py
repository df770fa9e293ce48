"""The part of a plan that is due by a year."""

import logging
from bisect import bisect
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.candidates.rules import is_year
from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.plan import Plan

logger = logging.getLogger(__name__)


def in_scenario(plan: Plan, scenario: Any) -> Plan:
    """With the upgrades that all scenarios share, and the later ones of this one."""
    rows, subject = plan.voltages_after.index, plan._subject
    names = (
        rows.unique("scenario").tolist() if "scenario" in rows.names and rows.nlevels > 1 else []
    )
    if scenario is not None and str(scenario) not in names:
        known = f"those are {listed(names)}" if names else "it has none"
        raise UpgradeError(f"{scenario!r} is no scenario of the plan: {known}")
    if not names:
        return plan
    if scenario is None and plan.upgrades.scenario.notna().any():
        logger.warning("Only the shared upgrades are built. Name a scenario to add its later ones.")
    if periods := (subject.after_scenario or {}).get(str(scenario)):
        subject = replace(subject, after=periods[max(periods)], after_period=periods)

    def own(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows.scenario.isna() | (rows.scenario == str(scenario))].drop(
            columns="scenario"
        )

    return replace(plan, upgrades=own(plan.upgrades), closest=own(plan.closest), _subject=subject)


class Schedule:
    """Stage 0 is today's grid, and each period adds one. A plan without periods has one too."""

    def __init__(self, plan: Plan, period: Any) -> None:
        subject = plan._subject
        self.upgrades = plan.upgrades.drop(columns=subject.notes)
        self.years = list(subject.after_period or ())
        self.stages = [*(subject.after_period or {0: subject.after}).values()]
        self.stage = np.ones(len(self.upgrades), int)  # per upgrade
        if self.years:
            self.stage = np.searchsorted(self.years, self.upgrades.pop("period"), side="right")
        if period is not None and not self.years:
            raise UpgradeError("The plan has no periods: leave out period")
        if period is not None and not is_year(period):
            raise UpgradeError(f"period must be a year, not {period!r}")
        self.target = len(self.stages) if period is None else bisect(self.years, period)

    def rows_of(self, frame: pd.DataFrame, dated: bool) -> pd.DataFrame:
        """Those that a network can hold: up to the target if its snapshots have periods."""
        if not self.years:
            return frame
        year, target = frame.index.get_level_values(0), self.years[self.target - 1]
        return frame[year <= target] if dated else frame[year == target].droplevel(0)
