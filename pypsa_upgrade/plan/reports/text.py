"""A plan as a terminal or a notebook shows it."""

import html
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.errors import listed
from pypsa_upgrade.plan.data import PlanData, caution_of
from pypsa_upgrade.plan.reports import tables
from pypsa_upgrade.plan.reports.measures import periods

SHOWN_ROWS = 30
RULES_IN_THE_WAY = "The rules stand in the way:"  # starts a warning that the headline repeats
HEADLINES = {
    "optimal": "Optimal plan",
    "feasible": "Sound plan, not proven optimal",
    "infeasible": "Infeasible: no choice of the candidates makes every case hold",
    "unknown": "Unknown: no sound plan was found, and none was ruled out",
}


def figures(values: Sequence[float] | pd.Series, among: Floats | None = None) -> list[str]:
    """All with the same few decimals, unless that would show a value as zero."""
    numbers = np.asarray(values, float)
    among = numbers if among is None else among
    finite = among[np.isfinite(among)]
    most = 2 if np.abs(finite).max(initial=0) >= 10 else 4
    digits = next(
        (d for d in range(most) if np.allclose(finite, finite.round(d), 1e-12, 1e-9)), most
    )
    return [
        "" if np.isnan(n) else f"{n:.2g}" if 0 < abs(n) < 10**-most else f"{n:,.{digits}f}"
        for n in numbers.tolist()
    ]


def figure(value: float) -> str:
    return figures([value])[0]


def _amount(value: float) -> str:
    """Eight digits, but never with an exponent for being large."""
    return f"{value:,.8g}" if abs(value) < 1e7 else f"{value:,.0f}"


def headline(plan: PlanData) -> str:
    count = len(plan.upgrades)
    parts = [f"{count} upgrade{'s' * (count != 1)}", f"cost {_amount(plan.cost)}"]
    counted = ["present value"] * bool(periods(plan)) + ["with operation"] * bool(plan.dispatch)
    if counted:
        parts.append(f"{' '.join(counted)} {_amount(plan.objective)}")
    parts += [f"bound {_amount(plan.bound)}", f"gap {plan.gap:.2%}"]
    endings = {"infeasible": "", "unknown": f" (bound {_amount(plan.bound)})"}
    grade = caution_of(plan).partition(":")[0].lower()
    ending = endings.get(plan.status, ": " + ", ".join(parts))
    return verdict(plan) + ending + f"; {grade}" * bool(grade)


def verdict(plan: PlanData) -> str:
    """A proof that no plan holds is one about the plans that the rules allow."""
    if plan.status != "infeasible":
        return HEADLINES[plan.status]
    rows = plan._subject.assumptions
    ruled = any(
        (topic == "Candidates and rules" and item != "candidates")
        or (topic == "Arguments" and item in ("extra_functionality", "radial"))
        for topic, item, _ in rows
    )
    found = [f". {text[:-1]}" for _, _, text in rows if text.startswith(RULES_IN_THE_WAY)]
    return HEADLINES[plan.status] + " within the rules" * ruled + "".join(found)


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
    return "\n".join(lines)


def as_html(plan: PlanData) -> str:
    parts = [f"<p><strong>{html.escape(headline(plan))}</strong></p>"]
    parts += [f"<p>{html.escape(caution)}</p>" for caution in [caution_of(plan)] if caution]
    for title, table in _tables(plan).items():
        shown = table.to_html(max_rows=SHOWN_ROWS, index="option" in table, na_rep="")
        parts += [f"<p>{title}</p>", shown] if title else [shown]
    return "\n".join(parts)


def _tables(plan: PlanData) -> dict[str, pd.DataFrame]:
    blanks = {note: "" for note in plan._subject.notes if note != "requires"}  # a rule, and wide
    keys = dict.fromkeys(["component", "name", tables.ELEMENT, "option", "period", "cost", *blanks])
    found = {}
    for title, rows in {"": plan.upgrades, "Closest plan": plan.closest}.items():
        found[title] = tables.named(plan, rows).filter(keys).fillna(blanks)
    broken = tables.violations(plan)
    found["Limits that stay broken"] = broken.loc[:, (broken != "").any()]
    return {title: table for title, table in found.items() if len(table)}
