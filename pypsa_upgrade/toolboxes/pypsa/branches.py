"""PyPSA's lines and transformers, and their options, as branch variants."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Complexes, Floats
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.physics.grid import TODAY, Element, Variants, angle_range, over_time
from pypsa_upgrade.toolboxes.marks import mark
from pypsa_upgrade.toolboxes.pypsa import options
from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES

logger = logging.getLogger(__name__)


def read(
    resolver: options.Resolver,
    candidates: pd.DataFrame,
    buses: pd.Index,
    snapshots: pd.Index,
    apparent: bool,
) -> dict[str, Any]:
    n = resolver.n
    today = {c: resolver.resolved(c, n.c[c].static) for c in BRANCHES}
    refuse(
        "Cannot plan this network",
        (
            f"{component} {name}: {cause}"
            for component, table in today.items()
            for mask, cause in options.faults(component, table)
            for name in table.index[mask & table.active]
        ),
    )
    _describe_ratings(today)
    labels = [Element(component, name) for component in BRANCHES for name in today[component].index]
    position = {label: at for at, label in enumerate(labels)}
    offered = np.flatnonzero(candidates.component.isin(BRANCHES))
    candidates = candidates.iloc[offered]
    rebuilt = [resolver.rebuilt(c, candidates[candidates.component == c]) for c in BRANCHES]
    parts = [*today.values(), _stack(rebuilt).loc[candidates.index]]
    rows = _stack(parts)
    sites = zip(candidates.component, candidates["name"], strict=True)
    branch = np.array([*range(len(labels)), *(position[Element(*site)] for site in sites)], int)
    active, shift = rows.active.to_numpy(bool), np.radians(rows.phase_shift.to_numpy(float))
    rating = rows.s_nom.where(rows.s_nom > 0, np.inf).to_numpy(float)
    admittance = _admittances(rows)  # of inactive ones too, as they may be normally open
    variants = Variants(
        branch=branch,
        candidate=np.concatenate([np.full(len(labels), TODAY), offered]),
        active=active,
        admittance=np.where(np.isfinite(admittance), admittance, 0),
        rating=np.column_stack([rating, rating]),
        limit=rows.s_max_pu.to_numpy(float),
        shift=shift,
        angle=angle_range(rows.v_ang_min.to_numpy(float), rows.v_ang_max.to_numpy(float), shift),
        circuits=rows.num_parallel.to_numpy(float),
    )
    ends = [buses.get_indexer(rows[end].iloc[: len(labels)]) for end in ("bus0", "bus1")]
    return {
        "branches": labels,
        "ends": np.column_stack(ends),
        "apparent": np.full(len(labels), apparent),
        "variants": variants,
        "limit_series": _limit_series(n, position, snapshots),
    }


def _stack(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Lines and transformers in one table; a line has no tap and no shift."""
    neutral = {"tap_ratio": 1.0, "tap_side": 0, "phase_shift": 0.0}
    filled = [t.assign(**{k: v for k, v in neutral.items() if k not in t}) for t in tables]
    return pd.concat([table for table in filled if len(table)] or filled[:1])


def _describe_ratings(today: dict[str, pd.DataFrame]) -> None:
    for component, table in today.items():
        notes = {
            "has s_nom = 0, so its loading is not limited": table.active & (table.s_nom == 0),
            "is extendable, but only candidates change its s_nom": (
                table.s_nom_extendable & ~mark(table, "upgradable")
            ),
        }
        if component == "Transformer":
            several = (table.type != "") & (table.num_parallel != 1)
            notes["has several units of a type, but PyPSA rates it as one; see s_max_pu"] = several
        for note, mask in notes.items():
            if mask.any():
                logger.warning("%s %s %s.", component, listed(table.index[mask]), note)


def _admittances(rows: pd.DataFrame) -> Complexes:
    """As `SubNetwork.calculate_Y`, which only works on a whole connected network."""
    r, x, g, b, tap = rows[["r_pu", "x_pu", "g_pu", "b_pu", "tap_ratio"]].to_numpy(float).T
    tap = np.where(np.nan_to_num(tap) == 0, 1.0, tap)
    tap0, tap1 = (np.where(rows.tap_side == side, tap, 1.0) for side in (0, 1))
    turn = np.exp(1j * np.radians(rows.phase_shift.to_numpy(float)))
    with np.errstate(all="ignore"):  # an inactive branch may have no impedance yet
        through = 1 / (r + 1j * x)
        own, across = through + (g + 1j * b) / 2, -through / tap0 / tap1
        entries = [own / tap0**2, across * turn, across / turn, own / tap1**2]
    return np.column_stack(entries).reshape(-1, 2, 2)


def _limit_series(n: pypsa.Network, position: dict[Element, int], snapshots: pd.Index) -> Floats:
    given = {
        Element(component, name): values.to_numpy(float)
        for component in BRANCHES
        for name, values in n.c[component].dynamic["s_max_pu"].loc[snapshots].items()
    }
    refuse(
        "Cannot plan this network",
        (
            f"{b}: s_max_pu must be above zero in every snapshot"
            for b in given
            if not given[b].min() > 0
        ),
    )
    limits = np.full((len(snapshots) if given else 1, len(position)), np.nan)
    for branch, values in given.items():
        limits[:, position[branch]] = values
    return over_time(limits, len(snapshots))
