"""A plan's elements and upgrades in a planner's terms: names, kinds, voltage levels, lengths."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.toolboxes import inventory
from pypsa_upgrade.toolboxes.inventory import BRANCHES, LINES, STATES, TRANSFORMERS, keys

ENDS = ["bus0", "bus1", "bus2"]
BLANKS: dict[str, Any] = {
    **dict.fromkeys(["title", "host", *ENDS], ""),
    **dict.fromkeys(["kv", "km", "first_year", "end_year"], np.nan),
    **{"closed": True, "normally_open": False, "new": False, "route": None},
}
SWITCHING, NEW_LINE = "Switching", "New line"
KINDS = {
    **dict.fromkeys(LINES, "Line"),
    **dict.fromkeys(TRANSFORMERS, "Transformer"),
    **dict.fromkeys(["shunt", "ShuntImpedance"], "Compensation"),
    **dict.fromkeys(["sgen", "gen", "Generator"], "Generation"),
    **dict.fromkeys(["storage", "StorageUnit"], "Storage"),
    **dict.fromkeys(["dcline", "Link"], "Link"),
    **{"switch": SWITCHING, "controller": "Control", "ext_grid": "Upper grid"},
}
EVERY_SCENARIO = "every scenario"
TAP_SETTINGS = {"tap_pos", "tap2_pos", "tap_position", "tap_ratio"}


def titles(plan: PlanData, rows: pd.DataFrame) -> list[str]:
    """What the planner calls the element that each row's `component` and `name` stand for."""
    return titled(plan, keys(rows))


def titled(plan: PlanData, elements: list[str]) -> list[str]:
    known = inventory.titles(plan._subject.elements or {})
    return [known.get(element, element) for element in elements]


def elements(plan: PlanData) -> pd.DataFrame:
    """The inventory as one table, buses first. A plan of format 1 or 2 has its electrical data."""
    subject = plan._subject
    tables = subject.elements or inventory.described(subject.before)
    parts = [
        pd.DataFrame(BLANKS | {"component": component} | dict(table.items()), table.index)
        for component in inventory.COMPONENTS
        if (table := tables.get(component)) is not None
    ]
    table = pd.concat([part.astype({"route": object}) for part in parts])
    table = table.fillna({column: BLANKS[column] for column in ("title", *ENDS)})
    table["normally_open"] = table.normally_open.eq(True)
    table["title"] = table.title.where(table.title != "", table.index.to_series())
    table["km"] = table.km.where(table.km > 0)
    # A controller has the ends of its element.
    site = table.loc[
        table.host.where((table.bus0 == "") & table.host.isin(table.index), table.index)
    ]
    levels = np.column_stack([site.kv, *(site[end].map(table.kv) for end in ENDS)])
    unique, which = np.unique(np.nan_to_num(levels.astype(float)), axis=0, return_inverse=True)
    table["level"] = np.array([_level(row) for row in unique])[which.ravel()]
    table["kv"] = unique.max(axis=1)[which.ravel()]
    return table


def _level(voltages: np.ndarray) -> str:
    texts = dict.fromkeys(f"{kv:g}" for kv in sorted(voltages, reverse=True) if kv)
    return "/".join(texts) + " kV" * bool(texts)


def shown(plan: PlanData) -> pd.DataFrame:
    """A later upgrade of one scenario says so in its label and option: others may have it too."""
    rows = plan.upgrades if plan.holds or len(plan.upgrades) else plan.closest
    if (names := own_scenarios(plan, rows)).isna().all():
        return rows

    def marked(texts: Any) -> list[Any]:
        pairs = zip(texts, names, strict=True)
        return [own if pd.isna(name) else f"{own} (if {name})".strip() for own, name in pairs]

    return rows.assign(option=marked(rows.option)).set_axis(marked(rows.index))


def scenarios(plan: PlanData) -> list[str]:
    rows = plan.voltages_after.index
    return rows.unique("scenario").tolist() if "scenario" in rows.names[:-1] else []


def own_scenarios(plan: PlanData, rows: pd.DataFrame) -> pd.Series:
    """The one scenario that builds each upgrade; missing where they share it."""
    return rows.scenario if scenarios(plan) else pd.Series(None, rows.index, object)


def built_in(plan: PlanData) -> list[str]:
    """For each shown upgrade of a study of scenarios, in words."""
    rows = plan.upgrades if plan.holds or len(plan.upgrades) else plan.closest
    named = zip(rows.index, rows.scenario, strict=True)
    count, every = Counter(rows.index), len(scenarios(plan))
    return [
        EVERY_SCENARIO
        if pd.isna(name)
        else name + f", as in {EVERY_SCENARIO}" * (count[at] == every)
        for at, name in named
    ]


def cost(plan: PlanData) -> float:
    """Of the shown upgrades. Over scenarios it is the expected one, if the plan holds."""
    return plan.cost if plan.holds else float(shown(plan).cost.sum())


def settings(plan: PlanData) -> pd.DataFrame:
    """The attributes that the shown upgrades set."""
    others = ["component", "name", "option", "cost", "period", *plan._subject.notes]
    others += ["scenario"] * bool(scenarios(plan))
    return shown(plan).drop(columns=others, errors="ignore")


def measures(plan: PlanData, known: pd.DataFrame) -> pd.DataFrame:
    """A row an upgrade, in order of building; without a sound plan, those of the closest.

    `closes` is 1 or 0 where the upgrade says whether its element is in use, and else NaN.
    """
    rows, attributes = shown(plan).drop(columns=plan._subject.notes), settings(plan)
    own = known.reindex(keys(rows)).set_axis(rows.index)
    states = rows.reindex(columns=STATES).to_numpy(float, na_value=np.nan)
    closes = np.fmax.reduce(states, axis=1)
    only_taps = attributes[attributes.columns.difference(list(TAP_SETTINGS))].isna().all(axis=1)
    is_branch, is_line = rows.component.isin(BRANCHES), rows.component.isin(LINES)
    adds = is_branch & own.closed.eq(False) & (closes != 0) & ~own.normally_open.eq(True)
    adds |= own.new.eq(True)  # even as an open tie
    flips = is_branch & (own.closed.to_numpy(float) == 1 - closes)
    kind = pd.Series([KINDS.get(c, c.capitalize()) for c in rows.component], rows.index, object)
    kind = kind.mask(rows.component.isin(TRANSFORMERS) & only_taps, "Tap setting")
    kind = kind.mask(flips, SWITCHING).mask(adds, "New " + kind.str.lower())
    buses = np.column_stack([own[end].map(known.title).astype(object) for end in ENDS])
    reasons = plan.reasons.set_axis(rows.index[: len(plan.reasons)]).reindex(rows.index)
    table = pd.DataFrame(
        {
            "key": keys(rows),
            "element": titles(plan, rows),
            "kind": kind,
            "level": own.level.fillna(""),
            "kv": own.kv,
            "km": own.km.where(is_line & (kind != SWITCHING)),
            "at": [" to ".join(ends[pd.notna(ends)]) for ends in buses],
            "option": rows.option,
            "cost": rows.cost,
            "period": rows.get("period", np.nan),
            "scenario": own_scenarios(plan, rows),
            "built in": built_in(plan) if scenarios(plan) else "",
            "closes": np.where(adds & (closes != 0), 1, closes),
            "reason": reasons.reason.fillna(""),
            "outage": titled(plan, reasons.outage.fillna("").tolist()),
        },
        rows.index,
    )
    return table.sort_values("period", kind="stable")


def is_dated(rows: pd.Index) -> bool:
    return rows.nlevels > 1 and rows.names[0] != "scenario"


def periods(plan: PlanData) -> list[int]:
    rows = plan.voltages_after.index
    planned = rows.unique(0).tolist() if is_dated(rows) else []
    built = plan.upgrades.drop(columns=plan._subject.notes).get("period", [])
    return sorted({*planned, *built})


def closed_by(known: pd.DataFrame, built: pd.DataFrame, period: int | None) -> pd.Series:
    """Whether each element is in use once these measures are taken."""
    changes = built.dropna(subset="closes").drop_duplicates("key", keep="last").set_index("key")
    closed = changes.closes.reindex(known.index).fillna(known.closed.astype(float)).astype(bool)
    if period is None:
        return closed
    return closed & ~(known.first_year > period) & ~(known.end_year <= period)
