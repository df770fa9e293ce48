"""The tables that every report shows."""

from typing import get_args

import numpy as np
import pandas as pd

from pypsa_upgrade.physics import limits
from pypsa_upgrade.plan.data import PlanData, Topic, caution_of
from pypsa_upgrade.plan.reports import claims, measures, totals
from pypsa_upgrade.toolboxes.inventory import BRANCHES, BUSES, key, keys

ELEMENT = "element_name"  # the planner's; `name` is the index label
MOST_SNAPSHOT_COLUMNS = 12
EXPANSION = "Extended capacities"
NO_MOVE = 1e-5  # in MW, Mvar or p.u.
UNITS = {
    **dict.fromkeys([limits.VOLTAGE, limits.DROP, limits.RISE], "p.u."),
    **{limits.LOADING: "%", limits.ANGLE: "°", limits.REACTIVE: "Mvar", limits.ACTIVE: "MW"},
}
NOTHING_NEEDED, NOTHING_HELPS = "nothing needed", "nothing helps"


def summary(plan: PlanData) -> dict[str, object]:
    figures = ("status", "cost", "objective", "bound", "gap", "seconds")
    found = {name: getattr(plan, name) for name in figures} | {"upgrades": len(plan.upgrades)}
    texts = {"currency": plan.currency, "caution": caution_of(plan)}
    return found | {name: text for name, text in texts.items() if text}


def priced(plan: PlanData, table: pd.DataFrame) -> pd.DataFrame:
    """With the currency in a column after the money, whose heading programs rely on."""
    money = table.columns.isin(["cost", "present value"])
    if not (plan.currency and money.any()):
        return table
    table = table.rename(columns={"currency": "currency (note)"})
    table.insert(int(money.argmax()) + 1, "currency", plan.currency)
    return table


def named(plan: PlanData, rows: pd.DataFrame) -> pd.DataFrame:
    """With the planner's names in a last column, if there are any."""
    titles = measures.titles(plan, rows)
    return rows if titles == keys(rows) else rows.assign(**{ELEMENT: titles})


def labelled(candidates: pd.DataFrame) -> pd.DataFrame:
    """Candidate rows with their label as a column, and without attributes that none sets."""
    used = candidates.notna().any().to_numpy() | (np.arange(candidates.shape[1]) < 4)
    notes = {heading: f"{heading} (note)" for heading in ("label", "reason", ELEMENT)}
    return candidates.loc[:, used].rename(columns=notes).rename_axis("label").reset_index()


def upgrades(plan: PlanData) -> pd.DataFrame:
    table = labelled(plan.upgrades).assign(reason=plan.reasons.reason.to_numpy())
    if measures.scenarios(plan) and plan.holds:
        table.insert(table.shape[1] - 1, "built in", measures.built_in(plan), allow_duplicates=True)
    return named(plan, table)


def violations(plan: PlanData) -> pd.DataFrame:
    broken = plan.violations
    broken = broken.assign(outage=measures.titled(plan, broken.outage.tolist()))
    units = [UNITS.get(limit, "") for limit in broken.limit]
    broken.insert(broken.columns.get_loc("allowed") + 1, "unit", units)
    return named(plan, broken)


def buses(plan: PlanData, period: int | None = None) -> pd.DataFrame:
    """Each bus's band, and its extremes over the snapshots in p.u."""
    band = plan._subject.buses
    columns = {"bus": band.index, "lowest allowed": band.v_min, "highest allowed": band.v_max}
    for when, voltages in (("before", plan.voltages_before), ("after", plan.voltages_after)):
        own = _in_period(voltages, period)
        columns |= {f"lowest {when}": own.min(), f"highest {when}": own.max()}
    return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})


def branches(plan: PlanData, period: int | None = None) -> pd.DataFrame:
    """Each branch's limit, and its highest loading over the snapshots in percent.

    Over all periods, each loading has its year, and "after" is once the branch is upgraded.
    """
    rated, layout = plan.loadings_after.columns, plan._subject.branches
    table, tightest = (
        rated.to_frame(index=False),
        dict(zip(keys(layout), layout.limit, strict=True)),
    )
    table["limit"] = np.array([tightest[branch] for branch in keys(table)], float)
    for when, loadings in (("before", plan.loadings_before), ("after", plan.loadings_after)):
        own = _in_period(loadings, period).reindex(columns=rated)
        if period is not None or not measures.is_dated(own.index):
            table[f"highest {when}"] = own.max().to_numpy()
            continue
        yearly = own.groupby(level=0).max()
        if when == "after":
            taken = measures.measures(plan, measures.elements(plan))
            built = years_built(taken).reindex(keys(table)).to_numpy(float)
            yearly = yearly.mask(yearly.index.to_numpy()[:, None] < built)
        table[f"highest {when}"] = highest = yearly.max().to_numpy()
        years = pd.Series(yearly.fillna(-1).idxmax().to_numpy(), dtype="Int64")
        table[f"period {when}"] = years.mask(np.isnan(highest))
    return table


def years_built(taken: pd.DataFrame) -> pd.Series:
    """By key. A branch that is only switched stays the same branch."""
    return taken[taken.kind != measures.SWITCHING].groupby("key").period.max()


def _in_period(rows: pd.DataFrame, period: int | None) -> pd.DataFrame:
    if period is None or not measures.is_dated(rows.index):
        return rows
    return rows[rows.index.get_level_values(0) == period]


def costs(taken: pd.DataFrame, periods: list[int]) -> pd.DataFrame:
    """A row for each kind of measure and voltage level, the total, and each scenario's own."""

    def sums(rows: pd.DataFrame) -> dict[str, float]:
        by_period = {str(p): rows.cost[rows.period == p].sum(min_count=1) for p in periods}
        size = {"units": len(rows), "km": round(rows.km.sum(min_count=1), 3)}
        return size | by_period | {"cost": rows.cost.sum()}

    ordered = taken.sort_values(["kv", "kind"], ascending=[False, True])
    shared, later = ordered[ordered.scenario.isna()], ordered.groupby("scenario", sort=False)
    groups = [*shared.groupby(["kind", "level"], sort=False)]
    groups += [(("Total" + " of the shared" * bool(len(later)), ""), shared)]
    groups += [((f"Later, if {name}", ""), own) for name, own in later]
    rows = [{"measure": kind, "voltage": level} | sums(own) for (kind, level), own in groups]
    return pd.DataFrame(rows).drop(columns=[] if taken.km.notna().any() else "km")


def open_points(known: pd.DataFrame, taken: pd.DataFrame) -> pd.DataFrame:
    """Those of today and those of the plan; none unless the plan moves one."""
    moved = taken[(taken.kind == measures.SWITCHING) & taken.scenario.isna()]
    moved = moved.drop_duplicates("key", keep="last")
    is_open = ((known.component == "switch") | known.normally_open) & ~known.closed
    points = known.loc[list(dict.fromkeys([*moved.key, *known.index[is_open]]))]
    words = {True: "closed", False: "open"}
    columns = {
        "element": points.title,
        "on": points.host.map(known.title),
        "at": points.bus0.map(known.title),
        "before": points.closed.map(words),
        "after": measures.closed_by(points, moved, None).map(words),
        "period": moved.set_index("key").period.astype("Int64").reindex(points.index),
    }
    return pd.DataFrame(columns).dropna(axis=1, how="all")[: len(points) * bool(len(moved))]


def restoration(plan: PlanData, known: pd.DataFrame) -> pd.DataFrame:
    """What to close after each outage and where that is, or else why there is nothing."""
    rows, unrestored = plan.restoration, set(plan._subject.unrestored)
    outages = zip(keys(rows), rows.get("period", [0] * len(rows)), strict=True)
    stays_cut = (rows.lost_mw > 0).to_numpy() | np.array([o in unrestored for o in outages], bool)
    pairs = zip(rows.close_component, rows.close_name, strict=True)
    ties = ["" if pd.isna(name) else key(component, name) for component, name in pairs]
    closing = np.array(measures.titled(plan, ties), object)
    places = known.reindex(ties)
    ends = np.column_stack([places[end].map(known.title).astype(object) for end in measures.ENDS])
    columns = {
        "outage of": measures.titles(plan, rows),
        "takes": np.where(rows.component.isin(BRANCHES), "one circuit", "all of it"),
        **{when: rows[when].to_numpy() for when in ("period", "scenario") if when in rows},
        "close": np.select([closing != "", stays_cut], [closing, NOTHING_HELPS], NOTHING_NEEDED),
        "on": places.host.map(known.title).astype(object).fillna("").to_numpy(),
        "at": [" to ".join(own[pd.notna(own)]) for own in ends],
        "load lost (MW)": rows.lost_mw.to_numpy(float),
    }
    table = pd.DataFrame(columns)
    return table.loc[:, (table != "").any() | table.empty]


def snapshot_title(label: object) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def spans(plan: PlanData, series: dict[tuple[str, str], pd.DataFrame]) -> pd.DataFrame:
    """By element key, the range of a control or set point; each snapshot too, if there are few."""
    parts = []
    for (component, attribute), rows in series.items():
        elements = [key(component, label) for label in rows.columns.tolist()]
        values = rows.astype(float).set_axis(elements, axis=1)
        heads = {"element": measures.titled(plan, elements), "attribute": attribute}
        part = pd.DataFrame(heads | {"lowest": values.min(), "highest": values.max()})
        if 1 < len(rows) <= MOST_SNAPSHOT_COLUMNS:
            part[[f"in {snapshot_title(label)}" for label in rows.index]] = values.T.to_numpy()
        parts.append(part)
    return pd.concat(parts) if parts else pd.DataFrame()


def expansion(plan: PlanData) -> pd.DataFrame:
    table = plan._subject.expansion
    return pd.DataFrame() if table is None else table


def prices(plan: PlanData) -> pd.DataFrame:
    """Of a MWh at each bus; in each snapshot too, if there are few."""
    if (known := plan.prices.dropna(axis=1, how="all")).empty:
        return pd.DataFrame()
    bus = next(component for component in BUSES if component in plan._subject.before)
    return spans(plan, {(bus, ""): known}).drop(columns="attribute")


def actions(plan: PlanData) -> pd.DataFrame:
    """A row for each set point that differs after an outage."""
    parts = []
    for (component, attribute), after in plan.corrective.items():
        rows = after.index.droplevel(0)
        before = plan.dispatch.get((component, attribute), pd.DataFrame())
        before = before.reindex(rows, columns=after.columns).to_numpy(float)
        row, at = np.nonzero(~np.isclose(after.to_numpy(float), before, 0, NO_MOVE))
        elements = [key(component, label) for label in after.columns[at].tolist()]
        columns = {
            "outage": measures.titled(plan, after.index.get_level_values(0)[row].tolist()),
            "snapshot": list(map(snapshot_title, rows[row])),
            "element": measures.titled(plan, elements),
            "attribute": attribute,
            "before": before[row, at],
            "after": after.to_numpy(float)[row, at],
        }
        parts.append(pd.DataFrame(columns, row))
    return (
        pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
        if parts
        else pd.DataFrame()
    )


def assumptions(plan: PlanData, known: pd.DataFrame) -> pd.DataFrame:
    """The limits are each element's tightest over the snapshots."""
    volts, loads = _with_bus_keys(plan, buses(plan)), branches(plan)
    bands = [volts.bus.map(known.level), volts["lowest allowed"], volts["highest allowed"]]
    ratings = [loads.component, pd.Series(keys(loads), dtype=object).map(known.level), loads.limit]
    rows = [
        ("Limits", f"voltage at {level}", f"{low:g} to {high:g} p.u. at {count:,} of the buses")
        for (level, low, high), count in volts.groupby(bands).size().items()
    ] + [
        ("Limits", f"{component} at {level}", f"{limit:g}% of the rating on {count:,} of them")
        for (component, level, limit), count in loads.groupby(ratings).size().items()
    ]
    rows = sorted([*rows, *plan._subject.assumptions], key=lambda r: get_args(Topic).index(r[0]))
    return pd.DataFrame(rows, columns=["topic", "item", "value"])


def _with_bus_keys(plan: PlanData, table: pd.DataFrame) -> pd.DataFrame:
    bus = next(component for component in BUSES if component in plan._subject.before)
    return table.assign(bus=[key(bus, label) for label in table.bus.tolist()])


def sections(plan: PlanData) -> dict[str, pd.DataFrame]:
    """By title, without those that do not apply."""
    known = measures.elements(plan)
    taken, volts = measures.measures(plan, known), buses(plan)
    bus_keys = _with_bus_keys(plan, volts).bus.tolist()
    if (titles := measures.titled(plan, bus_keys)) != bus_keys:
        volts[ELEMENT] = titles
    loads = branches(plan)
    loads = loads[pd.Index(keys(loads)).isin(known.index)]  # not the routes that stay unbuilt
    is_priced = plan.holds or claims.is_given(plan)
    found = {
        "Limits that stay broken": violations(plan),
        claims.shown_plan(plan).capitalize(): (
            [] if plan.holds else named(plan, labelled(measures.shown(plan)))
        ),
        "Costs": costs(taken, measures.periods(plan)) if is_priced and len(taken) else [],
        "Cost by kind": totals.cost_by_kind(plan),
        "Losses (MW)": totals.losses(plan),
        "Open points": open_points(known, taken),
        "Switching after an outage": restoration(plan, known),
        "Controls": spans(plan, plan.controls),
        "Dispatch": spans(plan, plan.dispatch),
        "Corrective actions": actions(plan),
        "Capacities": plan.capacities,
        EXPANSION: expansion(plan),
        "Marginal prices": prices(plan),
    }
    return (
        ({"Upgrades": upgrades(plan)} if plan.holds else {})
        | {title: table for title, table in found.items() if len(table)}
        | {"Voltages (p.u.)": volts, "Loadings (%)": named(plan, loads)}
        | {"Assumptions": assumptions(plan, known)}
    )
