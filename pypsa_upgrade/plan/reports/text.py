"""A plan as a terminal or a notebook shows it."""

import html

import pandas as pd

from pypsa_upgrade.errors import listed
from pypsa_upgrade.plan.data import PlanData, caution_of
from pypsa_upgrade.plan.reports import claims, measures, tables, totals
from pypsa_upgrade.plan.reports.amounts import amount, heading, with_unit
from pypsa_upgrade.plan.reports.amounts import figure as figure
from pypsa_upgrade.plan.reports.claims import HEADLINES as HEADLINES
from pypsa_upgrade.plan.reports.claims import RULES_IN_THE_WAY as RULES_IN_THE_WAY
from pypsa_upgrade.plan.reports.claims import verdict

SHOWN_ROWS = 30


def headline(plan: PlanData) -> str:
    def money(value: float) -> str:
        return with_unit(amount(value), plan.currency)

    rows, name, parts = measures.shown(plan), claims.objective_name(plan), []
    if plan.holds or claims.is_given(plan):
        parts = [
            f"{len(rows)} upgrade{'s' * (len(rows) != 1)}",
            f"cost {money(measures.cost(plan))}",
        ]
        parts[1] = "expected " * (plan.holds and bool(plan._subject.after_scenario)) + parts[1]
    if extended := _extended(plan):
        parts.append(f"{extended} other capacit{'y' if extended == 1 else 'ies'} extended")
    if plan.holds and name != "cost":
        parts.append(f"{name.removeprefix('cost ')} {money(plan.objective)}")
    if plan.holds and claims.has_bound(plan):
        its = "its " * (name != "cost")
        parts += [f"{its}bound {money(plan.bound)}", f"gap {plan.gap:.2%}"]
    elif plan.holds and not claims.is_given(plan):
        parts.append("no bound yet")
    ending = f" ({', '.join(parts)})" if not plan.holds else f": {', '.join(parts)}"
    return verdict(plan) + ending * bool(parts) + claims.grade(plan)


def _extended(plan: PlanData) -> int:
    """How many the dispatch enlarges."""
    rows = tables.expansion(plan)
    if rows.empty:
        return 0
    return int((rows.component.isin(plan.capacities.component) & (rows.plan > rows.today)).sum())


def unsolved(plan: PlanData) -> list[str]:
    """Extremes that leave out the worst snapshots would look harmless, so say where they do."""
    notes = []
    for when, voltages in (("Before", plan.voltages_before), ("After", plan.voltages_after)):
        if len(missing := voltages.index[voltages.isna().all(axis=1)]):
            notes.append(
                f'"{when}" leaves out {len(missing):,} of {len(voltages):,} snapshots, in which '
                f"the power flow has no solution: {listed(map(tables.snapshot_title, missing), 3)}."
            )
    return notes


def as_text(plan: PlanData) -> str:
    lines = [headline(plan), *filter(None, [caution_of(plan)])]
    for title, table in _tables(plan).items():
        shown = table.to_string(max_rows=SHOWN_ROWS, index="option" in table, na_rep="")
        lines += [f"{title}:", shown] if title else [shown]
    return "\n".join(lines + _closing(plan))


def as_html(plan: PlanData) -> str:
    parts = [f"<p><strong>{html.escape(headline(plan))}</strong></p>"]
    parts += [f"<p>{html.escape(caution)}</p>" for caution in [caution_of(plan)] if caution]
    for title, table in _tables(plan).items():
        shown = table.to_html(max_rows=SHOWN_ROWS, index="option" in table, na_rep="")
        parts += [f"<p>{title}</p>", shown] if title else [shown]
    return "\n".join([*parts, f"<p>{'<br>'.join(map(html.escape, _closing(plan)))}</p>"])


def _closing(plan: PlanData) -> list[str]:
    proof = claims.proof(plan) if plan.gap != 0 else ""  # the headline has said it
    return [*filter(None, [proof]), *totals.in_words(plan), *_actions(plan), *unsolved(plan)]


def _actions(plan: PlanData) -> list[str]:
    outages = [name for rows in plan.corrective.values() for name in rows.index.unique(0)]
    names = listed(measures.titled(plan, list(dict.fromkeys(outages))), 5)
    return [f"Corrective actions follow the outage of {names}."] * bool(outages)


def _tables(plan: PlanData) -> dict[str, pd.DataFrame]:
    blanks = {note: "" for note in plan._subject.notes if note != "requires"}  # a rule, and wide
    keys = dict.fromkeys(["component", "name", tables.ELEMENT, "option", "period", "cost", *blanks])
    found, cost = {}, {"cost": heading("cost", plan.currency)}
    title = "" if plan.holds else claims.shown_plan(plan).capitalize()
    rows = tables.named(plan, measures.shown(plan)).filter(keys)
    if measures.scenarios(plan):
        rows = rows.assign(**{"built in": measures.built_in(plan)})
    found[title] = rows.fillna(blanks).rename(columns=cost)
    found[tables.EXPANSION] = tables.expansion(plan)
    broken = tables.violations(plan).drop(columns="excess")
    found["Limits that stay broken"] = broken.loc[:, (broken != "").any()]
    return {title: table for title, table in found.items() if len(table)}
