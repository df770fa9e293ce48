"""The map of hosting capacities."""

from collections.abc import Mapping

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.plan.reports import feeders, layout
from pypsa_upgrade.plan.reports.measures import BLANKS, ENDS
from pypsa_upgrade.plan.reports.scene import BROKEN, LIMIT, QUIET
from pypsa_upgrade.toolboxes import inventory
from pypsa_upgrade.toolboxes.base import Toolbox

MOST_LABELS = 25
WIDE = 5  # the ratio of capacities beyond which colours go by their logarithm


def draw(toolbox: Toolbox, panels: Mapping[str, pd.Series], figure: Figure) -> Figure:
    """Each panel has MW by bus, and all share one scale."""
    tables = inventory.inventory(toolbox, pd.DataFrame(columns=["component", "name"]))
    known = pd.concat(
        pd.DataFrame(BLANKS | {"component": component} | dict(table.items()), table.index)[
            ["component", "host", "closed", "km", *ENDS]
        ]
        for component, table in tables.items()
    ).fillna(dict.fromkeys(ENDS, ""))
    graph = feeders.graph_of(known, known.closed, [])
    coordinates = toolbox.coordinates().rename(index=lambda bus: inventory.key(toolbox.bus, bus))
    places = layout.positions(graph, coordinates)
    values = np.concatenate([mw[(mw > 0) & (mw < np.inf)] for mw in panels.values()] + [[]])
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    norm = LogNorm(low, high) if high > WIDE * low else Normalize(0, high)
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for own, (title, mw) in zip(axes, panels.items(), strict=True):
        own.set_title(title)
        points = np.array([places[inventory.key(toolbox.bus, bus)] for bus in mw.index])
        _draw_grid(own, graph, places)
        _draw_buses(own, points.reshape(-1, 2), mw, norm)
        if layout.has_map(coordinates):
            in_degrees = (coordinates.abs().max() <= [180, 85]).all()
            own.set_aspect(1 / np.cos(np.radians(coordinates.y.mean())) if in_degrees else 1)
    bar = figure.colorbar(axes[0].collections[1], ax=axes, label="MW", format="%g", shrink=0.7)
    if isinstance(norm, LogNorm):
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.minorformatter = NullFormatter()
    return figure


def _draw_grid(axes: Axes, graph: nx.Graph, places: dict[str, Floats]) -> None:
    lines = [(places[start], places[end]) for start, end in graph.edges]
    axes.add_collection(LineCollection(lines, colors=QUIET, linewidths=1, zorder=1))
    axes.set_axis_off()
    axes.margins(0.08)


def _draw_buses(axes: Axes, points: Floats, mw: pd.Series, norm: Normalize) -> None:
    values, size = mw.to_numpy(float), float(np.clip(4000 / max(len(mw), 1), 6, 70))
    finite = (values > 0) & (values < np.inf)
    x, y = points.T
    axes.scatter(x[finite], y[finite], size, values[finite], norm=norm, cmap="viridis")
    for shown, marker, colour, label in (
        (values == 0, "x", BROKEN, "nothing can connect"),
        (values == np.inf, "^", LIMIT, "no limit"),
    ):
        if shown.any():
            axes.scatter(x[shown], y[shown], size, colour, marker=marker, label=label)
    if not finite.all():
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    for point, bus, value in zip(points, mw.index, values, strict=True):
        if len(mw) <= MOST_LABELS and value < np.inf:
            text = f"{bus}: {value:.3g}"
            axes.annotate(text, point, (6, 4), textcoords="offset points", size=8, parse_math=False)
