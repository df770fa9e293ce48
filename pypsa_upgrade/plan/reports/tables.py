"""The tables that every report shows."""

import numpy as np
import pandas as pd

from pypsa_upgrade.plan.data import PlanData


def summary(plan: PlanData) -> dict[str, object]:
    figures = ("status", "cost", "objective", "bound", "gap", "seconds")
    return {name: getattr(plan, name) for name in figures} | {"upgrades": len(plan.upgrades)}


def labelled(candidates: pd.DataFrame) -> pd.DataFrame:
    """Candidate rows with their label as a column, and without attributes that none sets."""
    used = candidates.notna().any().to_numpy() | (np.arange(candidates.shape[1]) < 4)
    notes = {heading: f"{heading} (note)" for heading in ("label", "reason")}
    return candidates.loc[:, used].rename(columns=notes).rename_axis("label").reset_index()


def upgrades(plan: PlanData) -> pd.DataFrame:
    return labelled(plan.upgrades).assign(reason=plan.reasons.reason.to_numpy())


def buses(plan: PlanData) -> pd.DataFrame:
    """Each bus's band, and its extremes over the snapshots in p.u."""
    band = plan._subject.buses
    columns = {"bus": band.index, "lowest allowed": band.v_min, "highest allowed": band.v_max}
    for when, voltages in (("before", plan.voltages_before), ("after", plan.voltages_after)):
        columns |= {f"lowest {when}": voltages.min(), f"highest {when}": voltages.max()}
    return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})


def branches(plan: PlanData) -> pd.DataFrame:
    """Each branch's limit, and its highest loading over the snapshots in percent."""
    table = plan.loadings_after.columns.to_frame(index=False)
    layout = plan._subject.branches
    sites = zip(layout.component, layout["name"], strict=True)
    limits = dict(zip(sites, layout.limit, strict=True))
    table["limit"] = np.array([limits[branch] for branch in plan.loadings_after.columns], float)
    table["highest before"] = plan.loadings_before.max().to_numpy()
    table["highest after"] = plan.loadings_after.max().to_numpy()
    return table


def sections(plan: PlanData) -> dict[str, pd.DataFrame]:
    """By title, without those that do not apply."""
    found = {
        "Upgrades": upgrades(plan) if plan.holds else None,
        "Limits that stay broken": None if plan.holds else plan.violations,
        "Closest plan": labelled(plan.closest) if len(plan.closest) else None,
        "Capacities": plan.capacities if len(plan.capacities) else None,
        "Voltages (p.u.)": buses(plan),
        "Loadings (%)": branches(plan),
    }
    return {title: table for title, table in found.items() if table is not None}
