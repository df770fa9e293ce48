"""The points along a station's feeders at which a new line or station may split them."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

from pypsa_upgrade.candidates.catalogue.switching import UPPER_GRID
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.equipment import Link


class Point(NamedTuple):
    """A bus that a new line may feed."""

    busbar: Hashable
    bus: Hashable
    first: Hashable  # the line by which its feeder leaves the station
    inlet: Link  # the last line of its way from there
    route_km: float
    share: float  # of the feeder's length: its inlet, and all lines that it feeds
    radial: bool  # so a second way to it would make a loop where there is none
    way: list[Hashable]  # the buses from the busbar to it


def feeders_of(toolbox: Toolbox) -> dict[Hashable, list[Point]]:
    """By its first line, the points of each. Every bus belongs to the busbar that is nearest."""
    equipment = toolbox.equipment
    length = toolbox.table(toolbox.line)[toolbox.length_column].fillna(0).to_dict()
    links = [link for link in equipment.links() if link.closed]
    graph = nx.Graph()
    for link in links:
        graph.add_edge(*link.buses, link=link, weight=length.get(link.line, 0.0))
    busbars = [*equipment.slacks(), *(lower for _, lower in equipment.transformations())]
    graph.add_edges_from(((UPPER_GRID, bus) for bus in busbars), weight=0.0)
    if not busbars:
        return {}
    route_km, paths = nx.single_source_dijkstra(graph, UPPER_GRID)
    bridges = set(map(frozenset, nx.bridges(graph)))
    circuits = Counter(frozenset(link.buses) for link in links)
    ways = [path[1:] for path in sorted(paths.values(), key=len) if len(path) > 2]
    onward_km: dict[Hashable, float] = defaultdict(float)
    for *_, above, bus in reversed(ways):
        onward_km[bus] += graph[above][bus]["weight"]
        onward_km[above] += onward_km[bus]
    found = defaultdict(list)
    for way in ways:
        steps = [(graph[above][bus]["link"], bus) for above, bus in pairwise(way)]
        lines = [(link.line, bus) for link, bus in steps if link.line is not None]
        (inlet, bus), pair = steps[-1], frozenset(way[-2:])
        # Twin lines are passed over, as one operation would not open them.
        if len(lines) > 1 and inlet.line is not None and circuits[pair] == 1:
            first, head = lines[0]
            share = onward_km[bus] / (onward_km[head] or 1.0)
            point = Point(way[0], bus, first, inlet, route_km[bus], share, pair in bridges, way)
            found[first].append(point)
    return found


def spread(feeder: list[Point], count: int) -> list[Point]:
    """Those where a new line takes over even shares of the feeder: for three, 3/4, 1/2 and 1/4."""
    left, chosen = list(feeder), []
    count = min(count, len(left))
    for step in range(count, 0, -1):
        misses = [abs(point.share - step / (count + 1)) for point in left]
        chosen.append(left.pop(misses.index(min(misses))))
    return chosen
