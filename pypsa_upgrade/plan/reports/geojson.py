"""The grid and its upgrades as GeoJSON features, for GIS."""

import json
import logging
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.reports import tables
from pypsa_upgrade.plan.reports.measures import shown
from pypsa_upgrade.plan.reports.scene import Scene, middle
from pypsa_upgrade.toolboxes.inventory import BRANCHES, WGS84, keys

logger = logging.getLogger(__name__)


def require_coordinates(coordinates: pd.DataFrame, path: str | PathLike[str]) -> None:
    if coordinates.dropna().empty:
        raise UpgradeError(f"Cannot write {path}: no bus of the network has coordinates")


def write_geojson(plan: PlanData, path: str | PathLike[str]) -> None:
    scene = Scene(plan)
    require_coordinates(scene.coordinates, path)
    placed, table = scene.coordinates.dropna(), _properties(scene)
    paths = scene.paths_between(dict(zip(placed.index, placed.to_numpy(), strict=True)), True)
    busbars = scene.known.route[placed.index].dropna()
    paths |= {bus: np.array(route) for bus, route in busbars.items()}
    if len(missing := table.element[~table.index.isin(paths)]):
        logger.warning("%s has no coordinates, and so no geometry in %s.", listed(missing), path)
    if plan._subject.crs != WGS84:
        to_degrees = pyproj.Transformer.from_crs(plan._subject.crs, WGS84, always_xy=True)
        paths = {at: np.column_stack(to_degrees.transform(*xy.T)) for at, xy in paths.items()}
    elif (placed.abs().max() > [180, 90]).any():
        logger.warning("The coordinates in %s are no degrees: tell your GIS their system.", path)
    rows = (
        table.astype(object)
        .mask(table.isna() | table.isin(["", np.inf, -np.inf]), None)
        .to_dict("records")
    )
    features = [
        {"type": "Feature", "geometry": _geometry(paths.get(at)), "properties": row}
        for at, row in zip(table.index, rows, strict=True)
    ]
    collection = {"type": "FeatureCollection", "features": features}
    with replacing(path) as draft:
        draft.write_text(json.dumps(collection, allow_nan=False, default=str), encoding="utf-8")


def _properties(scene: Scene) -> pd.DataFrame:
    """A row for each upgrade, and for each other bus, branch and open point."""
    plan, known, layers = scene.plan, scene.known, scene.layers(None)
    columns = {
        "component": known.component,
        "name": [at.split(" ", 1)[1] for at in known.index],
        "element": known.title,
        "voltage": known.level,
        "length_km": known.km,
        "layer": layers.mark.where(layers.mark != "", layers.stroke).map(scene.legend),
        "upgraded": known.index.isin(keys(plan.upgrades)),
    }
    drawn = (layers.mark != "") | known.component.isin(BRANCHES)
    volts = scene.voltages(None).drop(columns="bus")
    loads = scene.loadings(None).drop(columns=["component", "name"])
    taken = scene.measures[["key", "kind", "option", "cost", "period", "reason", "outage"]]
    notes = shown(plan)[plan._subject.notes]
    taken = tables.priced(plan, taken).astype({"period": "Int64"}).join(notes.add_prefix("note_"))
    parts = [
        taken.rename_axis("label")
        .reset_index()
        .set_index("key")
        .rename(columns={"kind": "measure"}),
        volts.rename(columns=lambda column: "v_" + column.replace(" ", "_")),
        loads.rename(
            columns=lambda column: "loading_" + column.removeprefix("highest ").replace(" ", "_")
        ),
    ]
    table = pd.DataFrame(columns)[drawn]
    for part in parts:
        table = table.join(part.astype(object))
    return table


def _geometry(path: Floats | None) -> dict[str, Any] | None:
    """A branch without extent, as most transformers are, is a point."""
    if path is None:
        return None
    if (path == path[0]).all():
        return {"type": "Point", "coordinates": middle(path).tolist()}
    return {"type": "LineString", "coordinates": path.tolist()}
