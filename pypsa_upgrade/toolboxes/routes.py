"""The way that a new line takes on the map."""

from collections.abc import Hashable
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import shapely

from pypsa_upgrade.toolboxes.geometry import route_of

COLUMNS = ["start", "end", "km", "geometry"]


def routes(old: pd.DataFrame, new: pd.DataFrame, places: pd.DataFrame) -> pd.Series:
    """Of lines with these `COLUMNS`; None without places.

    A line that is as long as the way along the old ones takes that way, and any other is straight.
    """
    graph = nx.MultiGraph()
    for start, end, km, geometry in old[old.km >= 0].itertuples(index=False):
        graph.add_edge(start, end, weight=km, geometry=geometry)
    known = dict(zip(places.dropna().index, places.dropna().to_numpy().tolist(), strict=True))

    def route(start: Hashable, end: Hashable, km: float) -> shapely.LineString | None:
        points = _along(graph, known, start, end, km)
        points = points or [known[bus] for bus in (start, end) if bus in known]
        return shapely.remove_repeated_points(shapely.LineString(points)) if points[1:] else None

    found = [route(*row) for row in new[COLUMNS[:3]].itertuples(index=False)]
    return pd.Series(found, new.index, object)


def _along(graph: nx.MultiGraph, places: dict, start: Hashable, end: Hashable, km: float) -> list:
    steps = list(graph.get_edge_data(start, end, default={}).values())
    steps, buses = [own for own in steps if np.isclose(own["weight"], km)][:1], [start, end]
    if not steps:
        try:
            length, buses = nx.bidirectional_dijkstra(graph, start, end)
        except (nx.NodeNotFound, nx.NetworkXNoPath):
            return []
        if not np.isclose(length, km):
            return []
        steps = [
            min(graph[a][b].values(), key=lambda own: own["weight"]) for a, b in pairwise(buses)
        ]
    points: list = []
    for step, ends in zip(steps, pairwise(buses), strict=True):
        own = route_of(step["geometry"]) or [places[bus] for bus in ends if bus in places]
        if own and (near := points[-1] if points else places.get(start)):
            first, last = (np.hypot(*np.subtract(own[at], near)) for at in (0, -1))
            own = own if first <= last else own[::-1]
        points += own
    return points
