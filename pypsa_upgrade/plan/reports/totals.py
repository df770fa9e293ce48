"""A plan's cost by kind, and its losses."""

import pandas as pd

from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.reports import claims, measures
from pypsa_upgrade.plan.reports.amounts import money, significant


def cost_by_kind(plan: PlanData) -> pd.DataFrame:
    """A zero says why it is one. Empty without a sound plan."""
    costs, is_free = plan.costs.dropna(), bool(plan.dispatch)
    zeros = {
        "losses": "part of operation" if is_free else "not priced",
        "operation": "" if is_free else "not counted",
    }
    rows = [(kind, cost, "" if cost else zeros.get(kind, "")) for kind, cost in costs.items()]
    rows += [("total", plan.objective, "")] * bool(rows)
    return pd.DataFrame(rows, columns=["kind", _cost_name(plan), "note"])


def _cost_name(plan: PlanData) -> str:
    return "present value" if measures.periods(plan) else "cost"


def losses(plan: PlanData) -> pd.DataFrame:
    """A row a period and scenario, over the snapshots with a solution. Empty where unknown."""
    both = pd.DataFrame({"before": plan.losses_before, "after": plan.losses_after})
    if both.isna().all(axis=None):
        return pd.DataFrame()
    stages = both.index.names[:-1]
    groups = both.groupby(stages or [0] * len(both), sort=False)
    if (groups.size() == 1).all():
        table = groups.mean()
    else:
        table = groups.mean().add_prefix("mean ").join(groups.max().add_prefix("highest "))
    return table.reset_index(drop=not stages)


def in_words(plan: PlanData) -> list[str]:
    kinds = [
        f"{kind} {note or money(cost, plan.currency)}"
        for kind, cost, note in cost_by_kind(plan)[:-1].itertuples(index=False)
    ]
    lines = [f"{_cost_name(plan).capitalize()} by kind: {', '.join(kinds)}"] * bool(kinds)
    after = "after" if claims.after(plan) == "after" else "with the closest plan"
    return lines + [f"{title}: {a} before, {b} {after}" for title, a, b in mean_losses(plan)]


def mean_losses(plan: PlanData) -> list[tuple[str, str, str]]:
    """For each period a title, and the losses before and after."""
    found = []
    for row in losses(plan).to_dict("records"):
        mean = "mean " * ("before" not in row)
        title = f"{mean}losses".capitalize() + (f" in {row['period']}" if "period" in row else "")
        title += f" if {row['scenario']}" if "scenario" in row else ""
        before, after = (significant(row[mean + when]) for when in ("before", "after"))
        before, after = (f"{mw} MW" if mw else "no solution" for mw in (before, after))
        found.append((title, before, after))
    return found
