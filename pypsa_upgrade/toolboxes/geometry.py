"""Places and routes, as the toolboxes' tables hold them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

OUTLYING = 3  # times the widest spacing of the other buses


def place_of(geometry: Any) -> tuple[float, float]:
    """A busbar that is drawn as a line or an area stands at its centre. NaN without a place."""
    shape = _shape(geometry)
    return (np.nan, np.nan) if shape is None else shape.centroid.coords[0][:2]


def route_of(geometry: Any) -> list[list[float]] | None:
    """Without one, a line is drawn straight."""
    if isinstance(shape := _shape(geometry), shapely.MultiLineString):
        shape = shapely.line_merge(shape)
    is_route = isinstance(shape, shapely.LineString)
    return shapely.get_coordinates(shape).tolist() if is_route else None


def without_default_places(places: pd.DataFrame) -> pd.DataFrame:
    """PyPSA's default of 0, 0 is a place only among others near it, as in a sketch."""
    at_origin = (places == 0).all(axis=1)
    others = np.unique(places[~at_origin].dropna().to_numpy(float), axis=0)
    if at_origin.any() and len(others):
        tree = KDTree(others)
        spacing = tree.query(others, [2])[0].max() if len(others) > 1 else 1.0
        if tree.query([0, 0])[0] <= OUTLYING * spacing:
            return places
    return places.astype(float).mask(at_origin)


def _shape(geometry: Any) -> shapely.Geometry | None:
    """From GeoJSON or well-known text."""
    try:
        if isinstance(geometry, str):
            read = json.loads if geometry.lstrip().startswith("{") else shapely.from_wkt
            geometry = read(geometry)
        if isinstance(geometry, Mapping):
            with np.errstate(invalid="ignore"):
                geometry = shapely.geometry.shape({"type": "Point", **geometry})
    except (shapely.errors.ShapelyError, AttributeError, KeyError, TypeError, ValueError):
        return None
    if not isinstance(geometry, shapely.Geometry) or geometry.is_empty:
        return None
    return geometry if np.isfinite(shapely.get_coordinates(geometry)).all() else None
