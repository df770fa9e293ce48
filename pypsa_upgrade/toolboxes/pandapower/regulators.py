"""The taps of pandapower's controllable transformers, as its own conversion has each position."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Complexes, Ints
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.regulators import Positions, Regulator, behind
from pypsa_upgrade.toolboxes.pandapower.conversion import admittances, convert
from pypsa_upgrade.toolboxes.pandapower.topology import controllable

WINDINGS = {"trafo": 1, "trafo3w": 3}


def read(
    net: Any, tables: dict[str, pd.DataFrame], candidates: pd.DataFrame, wiring: dict[str, Any]
) -> list[Regulator]:
    """`tables` hold today's rows and then one for each option."""
    found: dict[tuple[Element, int, int], dict[int, Positions]] = {}
    variants = wiring["variants"]
    for component in WINDINGS:
        table, offered = tables[component], np.flatnonzero(candidates.component == component)
        names = [*net[component].index.tolist(), *candidates["name"].iloc[offered]]
        candidate = np.append(np.full(len(net[component]), -1), offered)
        moving = np.flatnonzero(controllable(tables, component) & table.in_service.to_numpy(bool))
        elements = [Element(component, names[at]) for at in moving]
        for at, element, own in zip(
            moving, elements, _by_position(net, table, moving, elements), strict=True
        ):
            winding, end, positions = _ideal(element, *own)
            branch = [b for b, other in enumerate(wiring["branches"]) if other == element][winding]
            if wiring["switchgear"].lead[branch].any():
                raise _refusal(element, "a switch at it is open or has an option")
            (variant,) = np.flatnonzero(
                (variants.branch == branch) & (variants.candidate == candidate[at])
            )
            found.setdefault((element, branch, end), {})[int(variant)] = positions
    return [Regulator(*key, own) for key, own in found.items()]


def _by_position(
    net: Any, table: pd.DataFrame, moving: Ints, elements: list[Element]
) -> list[tuple[np.ndarray, Complexes]]:
    """The positions of each, and its admittance [winding, position, 2, 2], the stored one first."""
    if not elements:
        return []
    component, steps = elements[0].component, []
    for element, (_, row) in zip(elements, table.iloc[moving].iterrows(), strict=True):
        stored, lowest, highest = row.reindex(["tap_pos", "tap_min", "tap_max"]).astype(float)
        if not (lowest < highest and np.isfinite(stored)):
            raise _refusal(element, "it lacks tap_pos, or a range from tap_min to tap_max")
        if row.reindex(["tap_dependency_table"]).isin([True]).any():
            raise _refusal(element, "its tap table lets the impedance change with the position")
        steps.append(np.append(stored, np.arange(np.ceil(lowest), np.floor(highest) + 1)))
    counts = list(map(len, steps))
    rows = table.iloc[np.repeat(moving, counts)].assign(tap_pos=np.concatenate(steps))
    rows.index = table.index.max() + 1 + np.arange(len(rows))
    ppc = convert(net, {component: pd.concat([net[component], rows])})
    branch = ppc.branch[slice(*ppc.spans[component])]
    y = admittances(branch, np.ones(len(branch), bool), net.sn_mva)
    y = y.reshape(WINDINGS[component], -1, 2, 2)[:, len(net[component]) :]
    parts = np.split(y, np.cumsum(counts)[:-1], axis=1)
    return [(own[1:], part) for own, part in zip(steps, parts, strict=True)]


def _ideal(element: Element, positions: np.ndarray, y: Complexes) -> tuple[int, int, Positions]:
    """The winding and the end at which an ideal ratio gives every position."""
    moves = np.flatnonzero(~np.isclose(y, y[:, :1], 1e-10, 0).all(axis=(1, 2, 3)))
    if not len(moves):
        raise _refusal(element, "its tap has no effect in runpp; give it a tap_changer_type")
    stored, tapped = y[moves[0], 0], y[moves[0], 1:]
    for end in (0, 1) if len(moves) == 1 else ():
        ratios = stored[1 - end, end] / tapped[:, 1 - end, end]
        if np.allclose(behind(stored, end, ratios), tapped, 1e-8, 0):
            ratios = abs(ratios).round(12) * np.exp(1j * np.angle(ratios).round(12))
            return int(moves[0]), end, Positions("tap_pos", positions, ratios)
    raise _refusal(element, "its positions change more than a ratio")


def _refusal(element: Element, cause: str) -> UpgradeError:
    return UpgradeError(f"Cannot free the dispatch: {element} is controllable, but {cause}")
