"""Two plans side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.plan.data import PlanData, caution_of
from pypsa_upgrade.plan.reports import claims, measures
from pypsa_upgrade.plan.reports.amounts import money

PARTS = ["summary", "costs", "grid", "upgrades"]


def side_by_side(one: PlanData, other: PlanData, names: Sequence[str]) -> pd.DataFrame:
    if not isinstance(other, PlanData):
        raise UpgradeError(f"A plan is compared with another Plan, not with {other!r:.60}")
    if not pd.api.types.is_list_like(names) or len(names) != 2 or len(set(map(str, names))) != 2:
        raise UpgradeError(f"names must be two different names, not {names!r:.60}")
    columns = [_column(one), _column(other)]
    rows = sorted(columns[0] | columns[1], key=lambda row: PARTS.index(row[0]))
    blank = {"costs": 0.0, "upgrades": ""}
    cells = [
        [
            column.get(row, np.nan if row[0] == "costs" and not plan.holds else blank.get(row[0]))
            for plan, column in zip((one, other), columns, strict=True)
        ]
        for row in rows
    ]
    index = pd.MultiIndex.from_tuples(rows, names=["part", "item"])
    table = pd.DataFrame(cells, index, list(names), object)
    return table[(table != "").any(axis=1)]


def _column(plan: PlanData) -> dict[tuple[str, str], object]:
    """Without a sound plan, of the upgrades that its reports show."""
    taken = measures.measures(plan, measures.elements(plan))
    summary = {
        "status": plan.status,
        "caution": caution_of(plan),
        "currency": plan.currency,
        "cost": measures.cost(plan),
        "objective": plan.objective,
        "bound": plan.bound if claims.has_bound(plan) else np.nan,
        "upgrades": len(taken),
        "km": taken.km.sum(),
    }
    grid = {
        "snapshots": len(plan.voltages_after),
        "broken limits": len(plan.violations),
        "lowest voltage (p.u.)": plan.voltages_after.min(axis=None),
        "highest voltage (p.u.)": plan.voltages_after.max(axis=None),
        "highest loading (%)": plan.loadings_after.max().max(),
        "mean losses (MW)": plan.losses_after.mean(),
    }
    works: dict[str, list[str]] = {}
    for row in taken.itertuples():
        what = f"{row.option or row.kind}, {money(row.cost, plan.currency)}"
        works.setdefault(row.element, []).append(what + f", in {row.period:.0f}" * (row.period > 0))
    upgrades = {element: "; ".join(own) for element, own in works.items()}
    parts = zip(PARTS, (summary, plan.costs.to_dict(), grid, upgrades), strict=True)
    return {(part, item): value for part, own in parts for item, value in own.items()}
