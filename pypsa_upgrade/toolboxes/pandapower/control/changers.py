"""A transformer's row as the tap changer that a controller sees."""

import numpy as np
import pandas as pd

from pypsa_upgrade.physics.control.taps import Changer

WINDINGS = ["hv", "mv", "lv"]
RATIO_TYPES = ["Ratio", "Symmetrical"]
NUMBERS = ["tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree"]


def _numbers(row: pd.Series) -> list[float]:
    return [np.nan if pd.isna(value) else float(value) for value in row.reindex(NUMBERS)]


def _kind(row: pd.Series) -> str:
    kind = row.get("tap_changer_type")
    return kind if isinstance(kind, str) and kind != "nan" else ""


def unlike_a_ratio(row: pd.Series, discrete: bool) -> str:
    """Why the tap is more than an ideal ratio between two stops; empty if it is not."""
    *needed, degree = _numbers(row)
    flags = row.reindex(["tap_dependency_table", "tap_at_star_point"]).isin([True])
    kind, blank = _kind(row), np.isnan(needed)
    causes = {
        "which has a tap table": flags.tap_dependency_table,
        "whose tap is at the star point": flags.tap_at_star_point,
        "whose tap shifts the phase": np.nan_to_num(degree) or kind == "Ideal",
        "whose kind of tap is unknown": kind not in ["", *RATIO_TYPES],
        "whose tap data are incomplete": blank.any() and not (blank.all() and discrete),
    }
    return next((cause for cause, applies in causes.items() if applies), "")


def changer_of(row: pd.Series, side: str, bus_kv: pd.Series, lead: tuple) -> Changer:
    """For a controller that watches this side."""
    position, neutral, lowest, highest, percent, _ = _numbers(row)
    tapped = row.tap_side if isinstance(row.tap_side, str) else None
    flips = (tapped != "hv") + (side == "hv") + (percent < 0)
    low = "mv" if side == "mv" else "lv"
    nominal = row[f"vn_{low}_kv"] / row.vn_hv_kv * bus_kv[row.hv_bus] / bus_kv[row[f"{low}_bus"]]
    return Changer(
        int(tapped != "hv"),
        position,
        neutral,
        lowest,
        highest,
        step=percent / 100 * (_kind(row) in RATIO_TYPES and tapped in WINDINGS),
        rated_step=percent / 100,
        lowers=(-1.0) ** flips if tapped in WINDINGS else np.nan,
        gain=100 / (percent or np.nan) / nominal,
        lead=lead,
    )
