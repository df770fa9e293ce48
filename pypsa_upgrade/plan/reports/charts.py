"""The numbers and texts from which page.js draws its map and charts."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.plan.reports import claims, tables
from pypsa_upgrade.plan.reports import scene as styles
from pypsa_upgrade.plan.reports.amounts import figure, money
from pypsa_upgrade.plan.reports.scene import MARKS, STROKES, Scene, middle
from pypsa_upgrade.toolboxes.inventory import keys


def chart_data(scene: Scene) -> dict[str, Any]:
    """By column, so that a period adds only numbers. Buses come first, then rated branches."""
    periods: list[int | None] = [None, *scene.periods]
    layers, notes = [scene.layers(period) for period in periods], _notes(scene)
    shown = np.any([(own != "").any(axis=1) for own in layers], axis=0)
    rated = scene.loadings(None).index.intersection(scene.known.index, sort=False)
    others = scene.known.index[shown | scene.known.index.isin(notes)]
    drawn = dict.fromkeys([*scene.buses.index, *rated, *others])
    order = pd.Index([element for element in drawn if element in scene.paths])
    paths = [scene.paths[element] for element in order]
    digits = 5 - int(np.log10(np.ptp(np.vstack(paths), axis=0).max() or 1) - 1)
    walks: dict[int, pd.DataFrame] = {}

    def step(period: int | None, layer: pd.DataFrame) -> dict[str, Any]:
        volts, loads = scene.voltages(period), scene.loadings(period).loc[rated]
        feeders = scene.feeders(period) or {}
        walks.update({id(walk): walk for walk in feeders.values()})
        return {
            "stroke": pd.Index(STROKES).get_indexer(layer.stroke[order]).tolist(),
            "mark": pd.Index(MARKS).get_indexer(layer.mark[order]).tolist(),
            **{
                when: {
                    "lowest": _rounded(volts[f"lowest {when}"], 4),
                    "highest": _rounded(volts[f"highest {when}"], 4),
                    "loading": _rounded(loads[f"highest {when}"], 1),
                    "period": _rounded(loads.get(f"period {when}", pd.Series()), 0),
                    "feeders": list(walks).index(id(feeders[when])) if feeders else None,
                }
                for when in ("before", "after")
            },
        }

    return {
        "keys": {
            element: order.get_loc(element) for element in scene.measures.key if element in order
        },
        "titles": scene.known.title[order].tolist(),
        "notes": [notes.get(element, []) for element in order],
        "paths": [path.round(digits).tolist() if len(path) > 1 else None for path in paths],
        "points": np.round([middle(path) for path in paths], digits).tolist(),
        "aspect": scene.aspect,
        "band": [_rounded(scene.buses[side], 4) for side in ("v_min", "v_max")],
        "limits": _rounded(scene.loadings(None).limit[rated], 1),
        "strokes": [
            {"name": scene.legend(name), "bold": style.size > styles.BOLD, **style._asdict()}
            for name, style in STROKES.items()
        ],
        "marks": [
            {"name": name, "small": name in styles.AT_EVERY_BUS, **style._asdict()}
            for name, style in MARKS.items()
        ],
        "colours": {"before": styles.BEFORE, "after": styles.AFTER, "limit": styles.LIMIT},
        "words": {"before": "before", "after": claims.after(scene.plan)},
        "periods": scene.periods,
        "built": _rounded(tables.years_built(scene.measures).reindex(rated), 0),
        "steps": list(map(step, periods, layers)),
        "feeders": [
            {"bus": order.get_indexer(walk.bus).tolist(), "km": _rounded(walk.km, 3)}
            for walk in walks.values()
        ],
    }


def _notes(scene: Scene) -> dict[str, list[str]]:
    """What hovering tells about an element beside its name, voltage and loading."""
    notes: dict[str, list[str]] = defaultdict(list)
    for row in scene.measures.itertuples():
        length = f", {figure(row.km)} km" if row.km > 0 else ""
        when = f", in {row.period:.0f}" if pd.notna(row.period) else ""
        measure = f"{row.kind}: {row.option}".rstrip(": ")
        cost = money(row.cost, scene.plan.currency)
        notes[row.key] += [row.at, f"{measure}{length}, cost {cost}{when}", row.reason]
    for at, row in tables.spans(scene.plan, scene.plan.controls).iterrows():
        rest = " to ".join(dict.fromkeys(map(figure, (row.lowest, row.highest))))
        notes[at].append(f"{row.attribute} comes to rest at {rest}")
    schedule = tables.restoration(scene.plan, scene.known).to_dict("records")
    for at, outage in zip(keys(scene.plan.restoration), schedule, strict=True):
        fails = f"If {outage['takes']} fails" + f" in {outage.get('period')}" * ("period" in outage)
        if outage["close"] == tables.NOTHING_HELPS:
            lost = figure(outage["load lost (MW)"])
            notes[at].append(f"{fails}, no switch helps, and {lost} MW of load is lost")
        elif outage["close"] != tables.NOTHING_NEEDED:
            place = f" ({outage['at']})" if outage.get("at") else ""
            notes[at].append(f"{fails}, close {outage['close']}{place}")
    return {element: list(filter(None, lines)) for element, lines in notes.items()}


def _rounded(values: pd.Series, digits: int) -> list[float | None]:
    rounded = values.to_numpy(float, na_value=np.nan).round(digits)
    return np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()
