"""A plan as a terminal or a notebook shows it."""

import html

import pandas as pd

from pypsa_upgrade.plan.data import PlanData

SHOWN_ROWS = 30
HEADLINES = {
    "optimal": "Optimal plan",
    "feasible": "Sound plan, not proven optimal",
    "infeasible": "Infeasible: no choice of the candidates makes every case hold",
    "unknown": "Unknown: no sound plan was found, and none was ruled out",
}


def headline(plan: PlanData) -> str:
    count = len(plan.upgrades)
    parts = [f"{count} upgrade{'s' * (count != 1)}", f"cost {plan.cost:,.8g}"]
    if plan.dispatch:
        parts.append(f"with operation {plan.objective:,.8g}")
    parts += [f"bound {plan.bound:,.8g}", f"gap {plan.gap:.2%}"]
    figures = {"infeasible": "", "unknown": f" (bound {plan.bound:,.8g})"}
    return HEADLINES[plan.status] + figures.get(plan.status, ": " + ", ".join(parts))


def as_text(plan: PlanData) -> str:
    lines = [headline(plan)]
    for title, table in _tables(plan).items():
        shown = table.to_string(max_rows=SHOWN_ROWS, index="option" in table, na_rep="")
        lines += [f"{title}:", shown] if title else [shown]
    return "\n".join(lines)


def as_html(plan: PlanData) -> str:
    parts = [f"<p><strong>{html.escape(headline(plan))}</strong></p>"]
    for title, table in _tables(plan).items():
        shown = table.to_html(max_rows=SHOWN_ROWS, index="option" in table, na_rep="")
        parts += [f"<p>{title}</p>", shown] if title else [shown]
    return "\n".join(parts)


def _tables(plan: PlanData) -> dict[str, pd.DataFrame]:
    blanks = dict.fromkeys(plan._subject.notes, "")
    keys = ["component", "name", "option", "cost", *blanks]
    chosen = {"": plan.upgrades, "Closest plan": plan.closest}
    tables = {title: rows[keys].fillna(blanks) for title, rows in chosen.items()}
    tables["Limits that stay broken"] = plan.violations.loc[:, (plan.violations != "").any()]
    return {title: table for title, table in tables.items() if len(table)}
