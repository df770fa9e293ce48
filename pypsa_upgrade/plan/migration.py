"""What a plan of an earlier release lacks, as far as the rest of it tells."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_upgrade.plan.data import AnyPlan, PlanData, cost_series


def completed(plan: AnyPlan) -> AnyPlan:
    """Its losses stay unknown."""
    unknown = pd.Series(np.nan, plan.voltages_after.index)
    return replace(plan, costs=_costs(plan), losses_before=unknown, losses_after=unknown.copy())


def _costs(plan: PlanData) -> pd.Series:
    if not plan.holds:
        return cost_series(np.nan, np.nan, np.nan)
    investment, years = plan.cost, list(plan._subject.after_period or ())
    if years:
        rates = (value for _, item, value in plan._subject.assumptions if item == "discount_rate")
        discount = (1 + float(next(rates, 0))) ** (years[0] - plan.upgrades.period)
        investment = float(plan.upgrades.cost @ discount)
    rest = plan.objective - investment
    if plan.dispatch:
        return cost_series(investment, 0.0, rest)
    return cost_series(investment, 0.0, 0.0, other=rest * (abs(rest) > 1e-9 * abs(investment)))
