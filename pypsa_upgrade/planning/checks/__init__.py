"""Studies of the upgraded network beside the power flow: fault currents, and a user's own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.checks.base import Check, Choices, Cut
from pypsa_upgrade.planning.checks.functions import FunctionCheck
from pypsa_upgrade.planning.given import built_by
from pypsa_upgrade.planning.horizon import Horizon
from pypsa_upgrade.planning.results import BREACH_COLUMNS
from pypsa_upgrade.planning.stages import PERIOD, SCENARIO, Stage
from pypsa_upgrade.toolboxes.base import Toolbox

IDLE = "no limit breaks without it"


class Row(NamedTuple):
    """A cut in one period: `weights @ offers >= least`."""

    weights: Floats
    least: float
    proven: bool


def has_fault_limits(toolbox: Toolbox) -> bool:
    limits = toolbox.table(toolbox.bus).filter(["max_ikss_ka", "min_ikss_ka"])
    return bool(limits.notna().to_numpy().any())


class Checks:
    """All that a study has, for the network of each period. It is false if there are none."""

    def __init__(self, toolbox: Toolbox, horizon: Horizon) -> None:
        self.horizon, self.stages = horizon, list(horizon.stages())
        self.candidate = horizon.candidate
        # A candidate's offers are adjacent, with the earliest last.
        earliest = np.flatnonzero(np.diff(self.candidate, append=-1))
        site = np.unique(horizon.study.site[earliest], return_inverse=True)[1]
        self.choices = Choices(horizon.offers.iloc[earliest], site)
        if horizon.scope.checks and toolbox.scenarios:
            raise UpgradeError(
                "checks take one network, and this one has several scenarios: give their load "
                "cases as scenarios= to n.get_scenario(name)"
            )
        self.checks: list[Check] = [
            FunctionCheck(toolbox, self.choices, function) for function in horizon.scope.checks
        ]
        if has_fault_limits(toolbox):
            self.checks.insert(0, _fault_level_check(toolbox, self.choices))

    def __bool__(self) -> bool:
        return bool(self.checks)

    def _choice(self, built: Bools, stage: Stage) -> Ints:
        return self.choices.of(self.candidate[built & stage.due])

    def _failures(self, built: Bools) -> Iterator[tuple[Check, Stage, Ints]]:
        for check in self.checks:
            for stage in self.stages:
                if len(check.broken(choice := self._choice(built, stage))):
                    yield check, stage, choice

    def hold(self, built: Bools) -> bool:
        return next(self._failures(built), None) is None

    def beside(self, violations: pd.DataFrame, built: Bools) -> pd.DataFrame:
        """This table of broken limits, and below it those of the checks."""
        rows = [
            [*row[:3], stage.label(row[3]), *row[4:]]
            for check, stage, choice in self._failures(built)
            for row in check.broken(choice).astype(object).to_numpy().tolist()
        ]
        if not rows:
            return violations
        rows = violations.astype(object).to_numpy().tolist() + rows
        table = pd.DataFrame(rows, columns=BREACH_COLUMNS)
        return table.sort_values("excess", ascending=False, kind="stable", ignore_index=True)

    def cuts(self, built: Bools, estimating: Clock | None) -> Iterator[Row]:
        """Rows that this plan breaks.

        A network that fails does so in every period, so each cut has a row for each.
        """
        failed = {(check, choice.tobytes()): choice for check, _, choice in self._failures(built)}
        for (check, _), choice in failed.items():
            for cut in check.cuts(choice, estimating):
                yield from self._rows(cut)

    def exclusions(self, built: Bools) -> Iterator[Row]:
        """Likewise, the rows that rule out just the networks that fail."""
        for _, _, choice in self._failures(built):
            yield from self._rows(Cut(1.0 * self.choices.other_than(choice), proven=True))

    def _rows(self, cut: Cut) -> Iterator[Row]:
        site, today = self.choices.site, self.choices.today
        worst, best = np.zeros((2, len(today)))
        np.minimum.at(worst, site, cut.gains)
        gains = np.minimum(cut.gains, 1 - worst.sum())  # so much always suffices
        np.maximum.at(best, site, gains)
        if best.sum() < 1 - 1e-9:  # nothing cures it
            yield from [Row(np.zeros(len(self.candidate)), 1.0, True)] * cut.proven
        else:
            weights = (gains - gains[today][site])[self.candidate]
            for stage in self.stages:
                yield Row(weights * stage.due, 1 - gains[today].sum(), cut.proven)

    def with_reasons(self, plan: Plan, clock: Clock) -> Plan:
        """For the upgrades that only a check calls for."""
        if not (self and plan.holds):
            return plan
        rows, built = plan.reasons.to_dict("records"), built_by(self.horizon, plan, "plan")
        for row, offer in zip(
            rows, np.flatnonzero(built & self.horizon.listed).tolist(), strict=True
        ):
            if not row["reason"].startswith(IDLE):
                continue
            if clock.overdue:
                row["reason"] = "not examined: time ran out"
                continue
            fewer = built & ~np.isin(np.arange(len(built)), self.horizon.copies(offer))
            for check, stage, choice in self._failures(fewer):
                row |= (
                    check.broken(choice)
                    .sort_values("excess", ascending=False)
                    .astype(object)
                    .iloc[0]
                    .to_dict()
                )
                row["reason"] = _in_words(row, stage.year)
                row |= {} if stage.year is None else {PERIOD: stage.year}
                row |= {} if stage.scenario is None else {SCENARIO: stage.scenario}
                break
        return replace(plan, reasons=pd.DataFrame(rows, plan.reasons.index, plan.reasons.columns))


def _fault_level_check(toolbox: Toolbox, choices: Choices) -> Check:
    if toolbox.name != "pandapower":
        raise UpgradeError(f"max_ikss_ka and min_ikss_ka need calc_sc, which {toolbox.name} lacks")
    from pypsa_upgrade.planning.checks.fault_levels import FaultLevelCheck  # it needs pandapower

    return FaultLevelCheck(toolbox, choices)


def _in_words(row: dict, year: int | None) -> str:
    where = f"{row['component']} {row['name']}".strip()
    figures = f" with {row['value']:.4g} (limit {row['allowed']:g})" * pd.notna(
        row["value"] + row["allowed"]
    )
    return (
        f"without it, {where} breaks its limit of {row['limit']}{figures}"
        + f" in {year}" * bool(year)
    )
