"""The voltage that a line type is made for. Neither toolbox requires a type to state it."""

import logging
import re

import pandas as pd

logger = logging.getLogger(__name__)

LEVELS = {"LV": (0.0, 1.0), "MV": (1.0, 52.0), "HV": (52.0, float("inf"))}  # kV
STATED = re.compile(r"(\d+(?:[.,]\d+)?) ?kV\b| (\d+\.\d+)$", re.IGNORECASE)
# Cable codes: PVC or unscreened insulation is for low voltage, a copper screen for more.
UNSCREENED = re.compile(r"NA?(Y|2X)(2?Y|CW?Y)\b")
SCREENED = re.compile(r"NA?2XS")


def line_type_suits(
    type_name: str, level: object, present_types: pd.Series, bus_kv: pd.Series
) -> pd.Series:
    """By the type's name, else by the lines that have it today, else by its voltage level."""
    if stated := STATED.search(type_name):
        return _within(bus_kv, float((stated[1] or stated[2]).replace(",", ".")))
    if type_name.startswith("NAYY") or UNSCREENED.match(type_name):
        return bus_kv <= 1
    if len(used := bus_kv[present_types.isin([type_name])].unique()):
        return pd.concat([_within(bus_kv, kv) for kv in used], axis=1).any(axis=1)
    if level in LEVELS:
        return bus_kv.between(*LEVELS[str(level)], inclusive="right")
    offered = bus_kv > (1 if SCREENED.match(type_name) else 0)
    if offered.any():
        logger.warning(
            "The voltage of line type %r is unknown, and it is offered at %s kV. To restrict it, "
            "put the voltage in its name, as in '... 20 kV'.",
            type_name,
            ", ".join(f"{kv:g}" for kv in sorted(bus_kv[offered].unique())),
        )
    return offered


def _within(bus_kv: pd.Series, rated: float) -> pd.Series:
    return bus_kv <= 1 if rated <= 1 else bus_kv.between(max(0.55 * rated, 1.001), 1.2 * rated)
