"""PyPSA's phase shifters and on-load taps. `n.pf()` reads only their static values."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.physics.regulators import Positions, Regulator
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.toolboxes.editing import assign
from pypsa_upgrade.toolboxes.pypsa.options import SHIFT_RANGE, Resolver, nameplates

logger = logging.getLogger(__name__)

COMPONENT = "Transformer"


def shifting(rows: pd.DataFrame) -> pd.Series:
    low, high = (cells for _, cells in rows.reindex(columns=SHIFT_RANGE).astype(float).items())
    return low < high


def controllable(rows: pd.DataFrame) -> pd.Series:
    return rows.reindex(columns=["controllable"]).controllable.isin([True, "True", "true"])


def read(resolver: Resolver, candidates: pd.DataFrame, grid: Grid) -> list[Regulator]:
    table, offered = resolver.n.c[COMPONENT].static, (candidates.component == COMPONENT).to_numpy()
    own = candidates[offered]
    if not (
        shifting(table).any()
        or controllable(table).any()
        or len(own.filter([*SHIFT_RANGE, "controllable"]).dropna(how="all"))
    ):
        return []
    today = pd.DataFrame({"name": table.index}, table.index)
    rows = pd.concat([resolver.resolved(COMPONENT, table), resolver.rebuilt(COMPONENT, own)])
    plates = pd.concat([nameplates(resolver.n, part) for part in (today, own)])
    elements = [Element(COMPONENT, name) for name in (*table.index, *own["name"])]
    options = grid.variants.options
    variants = [grid.positions[element][0] for element in elements[: len(table)]]
    variants += options[offered[grid.variants.candidate[options]]].tolist()
    shifts, taps = (
        mask.to_numpy() & rows.active.to_numpy(bool)
        for mask in (shifting(rows), controllable(rows))
    )
    if (typed := shifts & (rows.type != "").to_numpy()).any():
        logger.warning(
            "%s keeps the phase shift of its type, as in n.pf(). To let it move, give it r and x.",
            listed(dict.fromkeys(elements[at] for at in np.flatnonzero(typed))),
        )
    found: dict[tuple[Element, int], dict[int, Positions]] = {}
    for at in np.flatnonzero(taps | (shifts & ~typed)).tolist():
        row, side = rows.iloc[at], int(rows.tap_side.iloc[at])
        refuse(
            "Cannot free the dispatch",
            _faults(elements[at], row, plates.iloc[at], taps[at], shifts[at]),
        )
        if taps[at]:
            found.setdefault((elements[at], side), {})[variants[at]] = _taps(row, plates.iloc[at])
        if shifts[at] and not typed[at]:
            found.setdefault((elements[at], 1 - side), {})[variants[at]] = _shifts(row, 1 - side)
    return [Regulator(e, grid.positions[e][0], end, own) for (e, end), own in found.items()]


def _faults(
    element: Element, row: pd.Series, plate: pd.Series, taps: bool, shifts: bool
) -> Iterator[str]:
    if taps and not (plate.tap_min < plate.tap_max and abs(plate.tap_step) > 0):
        yield (
            f"{element} is controllable, but has no tap positions; give it a type with taps, or "
            "the columns tap_min, tap_max and tap_step"
        )
    if shifts and not (abs(row[SHIFT_RANGE].astype(float) - row.phase_shift) <= 90).all():
        yield f"{element}: {' and '.join(SHIFT_RANGE)} must be within 90 degrees of phase_shift"


def _taps(row: pd.Series, plate: pd.Series) -> Positions:
    positions = np.arange(np.ceil(plate.tap_min), np.floor(plate.tap_max) + 1)
    ratios = 1 + (positions - np.nan_to_num(plate.tap_neutral)) * plate.tap_step / 100
    attribute, values = ("tap_position", positions) if row.type else ("tap_ratio", ratios)
    return Positions(attribute, values, ratios / (np.nan_to_num(row.tap_ratio) or 1.0) + 0j)


def _shifts(row: pd.Series, end: int) -> Positions:
    degrees = row[SHIFT_RANGE].to_numpy(float)
    turn = np.radians(degrees - row.phase_shift) * (1 - 2 * end)
    return Positions("phase_shift", degrees, np.exp(1j * turn), is_continuous=True)


def set_to(table: pd.DataFrame, attribute: str, values: pd.Series) -> pd.DataFrame:
    """One without a value does not move in that period."""
    table, values = table.copy(), values.dropna()
    assign(table, values.index, attribute, values.to_numpy())
    return table


def dispatched(n: pypsa.Network, series: Series) -> dict[Any, pd.DataFrame]:
    """New tables. A value that is the same in all snapshots becomes the static one."""
    tables: dict[Any, pd.DataFrame] = {}
    own = n.c[COMPONENT]
    for attribute, frame in (
        (key[1], frame) for key, frame in series.items() if key[0] == COMPONENT
    ):
        steady = (frame.max() - frame.min() < 1e-9) & frame.notna().all()
        tables[COMPONENT] = set_to(
            tables.get(COMPONENT, own.static), attribute, frame.iloc[0][steady]
        )
        for name in own.dynamic.keys() & {attribute, f"{attribute}_opt"}:
            table = own.dynamic[name].reindex(n.snapshots)
            table = table.assign(
                **{unit: table.get(unit, own.static[attribute][unit]) for unit in frame}
            )
            table.update(frame)
            tables[COMPONENT, name] = table.drop(
                columns=frame.columns[steady & (name == attribute)]
            )
        if len(varying := frame.columns[~steady]):
            logger.warning(
                "The %s of Transformer %s varies by snapshot, but n.pf() reads the static one. "
                "Set it from plan.dispatch before the power flow of each snapshot.",
                attribute,
                listed(varying),
            )
    return tables
