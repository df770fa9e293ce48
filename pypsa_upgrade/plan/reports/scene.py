"""What the picture, the page's map and the GIS export all show."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.reports import claims, feeders, layout, measures, tables
from pypsa_upgrade.toolboxes.inventory import BRANCHES, BUSES, LINES, TRANSFORMERS, key, keys

BEFORE, AFTER, LIMIT, QUIET = "#d95f02", "#1f6fb2", "#222222", "#a8a8a8"
NEW, OPENED, OTHER, OUTAGE = "#1b9e77", "#c2188b", "#e6ab02", "#7b3fb5"
EARLIER, LATER, BROKEN = "#27364a", "#9cc3e6", "#c40000"


class Style(NamedTuple):
    colour: str
    size: float
    shape: str  # in Plotly's words


# Each is drawn above those before it.
STROKES = {
    "open": Style(QUIET, 1, "dot"),
    "unchanged": Style(QUIET, 1.4, "solid"),
    "overloaded before": Style(BEFORE, 2, "solid"),
    "due later": Style(LATER, 3.5, "dot"),
    "built earlier": Style(EARLIER, 3.5, "solid"),
    "upgraded": Style(AFTER, 4, "solid"),
    "upgraded for an outage": Style(OUTAGE, 4, "solid"),
    "new route": Style(NEW, 4, "solid"),
    "limit stays broken": Style(BROKEN, 4, "solid"),
}
MARKS = {
    "bus": Style("#777777", 6, "circle"),
    "voltage out of band before": Style(BEFORE, 7, "circle"),
    "slack bus": Style(LIMIT, 11, "triangle-up"),
    "open point": Style(LIMIT, 9, "circle-open"),
    "due later": Style(LATER, 11, "square"),
    "built earlier": Style(EARLIER, 11, "square"),
    "open point, now closed": Style(NEW, 12, "x"),
    "new open point": Style(OPENED, 12, "circle-open"),
    "upgraded transformer": Style(AFTER, 14, "square"),
    "other measure": Style(OTHER, 10, "diamond"),
    "limit stays broken": Style(BROKEN, 10, "x"),
}
BOLD = 3  # wider strokes are drawn above the buses, which would hide a short line
AT_EVERY_BUS = ("bus", "voltage out of band before")


class Scene:
    """Tables by element, with the keys of the inventory. A period of None stands for them all."""

    def __init__(self, plan: PlanData) -> None:
        self.plan, self.periods = plan, measures.periods(plan)
        known, buses = measures.elements(plan), plan._subject.buses
        bus = known.component.iloc[0]
        self.buses = buses.set_axis([key(bus, label) for label in buses.index.tolist()])
        self.measures = measures.measures(plan, known)
        # PyPSA's buses of heat or gas are not planned, and nor is what stands at them.
        sites = known[measures.ENDS].assign(bus=known.index.where(known.component == bus, ""))
        self.known = known[sites.isin(["", *self.buses.index]).all(axis=1)]
        self.stations = self.buses.index[self.buses.get("slack", [])].tolist()
        self.coordinates = self.buses[["x", "y"]]
        self._feeders: dict[bytes, pd.DataFrame | None] = {}
        self._loadings: dict[int | None, pd.DataFrame] = {}

    def closed(self, period: int | None, upgraded: bool = True) -> pd.Series:
        due = self.measures[~(self.measures.period > (period or np.inf))]
        last = period or max(self.periods, default=None)
        return measures.closed_by(self.known, due if upgraded else due[:0], last)

    def feeders(self, period: int | None) -> dict[str, pd.DataFrame] | None:
        """Before and after, if the grid is radial in both."""
        found = {}
        for when in ("before", "after"):
            closed = self.closed(period, upgraded=when == "after")
            if (state := closed.to_numpy().tobytes()) not in self._feeders:
                graph = feeders.graph_of(self.known, closed, self.stations)
                self._feeders[state] = feeders.feeders(graph, self.stations)
            if (walk := self._feeders[state]) is None:
                return None
            found[when] = walk
        return found

    def voltages(self, period: int | None) -> pd.DataFrame:
        return tables.buses(self.plan, period).set_axis(self.buses.index)

    def loadings(self, period: int | None) -> pd.DataFrame:
        if period not in self._loadings:
            table = tables.branches(self.plan, period)
            self._loadings[period] = table.set_axis(keys(table))
        return self._loadings[period]

    def layers(self, period: int | None) -> pd.DataFrame:
        """Each element's `stroke` and `mark`; blank where it has none."""
        known, taken, closed = self.known, self.measures, self.closed(period)
        volts, loads = self.voltages(period), self.loadings(period)
        outside = volts["lowest before"] < volts["lowest allowed"] - TOLERANCE
        outside |= volts["highest before"] > volts["highest allowed"] + TOLERANCE
        overloaded = loads["highest before"] > loads.limit * (1 + TOLERANCE)

        def among(elements: pd.Index | pd.Series | list[str]) -> np.ndarray:
            return known.index.isin(elements)

        works = taken[taken.kind != measures.SWITCHING]
        due = np.sign(works.period - period) if period else 0 * works.cost
        earlier, now, later = (among(works.key[due == sign]) for sign in (-1, 0, 1))
        is_branch, is_line = known.component.isin(BRANCHES), known.component.isin(LINES)
        is_point = (known.component == "switch") | known.normally_open
        is_point |= among(taken.key[taken.kind == measures.SWITCHING])
        breaches = self.plan.violations
        in_period = breaches.period == period if period and "period" in breaches else slice(None)
        broken = among(keys(breaches.loc[in_period]))
        strokes = {
            "limit stays broken": broken,
            "new route": now & among(works.key[works.kind == measures.NEW_LINE]),
            "upgraded for an outage": now & among(works.key[works.outage != ""]),
            "upgraded": now,
            "built earlier": earlier,
            "due later": later,
            "open": ~feeders.live(known, closed),
            "overloaded before": among(loads.index[overloaded]),
        }
        marks = {
            "new open point": is_point & known.closed & ~closed,
            "open point, now closed": is_point & ~known.closed & closed,
            "open point": is_point & ~closed,
            "": is_line,
            "limit stays broken": broken,
            "upgraded transformer": now & known.component.isin(TRANSFORMERS),
            "other measure": now,
            "built earlier": earlier,
            "due later": later,
            "slack bus": among(self.stations),
            "voltage out of band before": among(volts.index[outside]),
            "bus": known.component.isin(BUSES),
        }
        stroke = np.select(list(strokes.values()), list(strokes), "unchanged")
        stroke = np.where(is_branch | (known.bus1 != ""), stroke, "")
        mark = np.select(list(marks.values()), list(marks), "")
        return pd.DataFrame({"stroke": stroke, "mark": mark}, known.index)

    def legend(self, layer: str) -> str:
        is_closest = not (self.plan.holds or claims.is_given(self.plan))
        return "in the closest plan" if layer == "upgraded" and is_closest else layer

    @cached_property
    def paths(self) -> dict[str, Floats]:
        """On the page. Buses without coordinates are laid out."""
        graph = feeders.graph_of(self.known, self.closed(None), self.stations)
        places = layout.positions(graph, self.coordinates)
        return self.paths_between(places, layout.has_map(self.coordinates))

    @cached_property
    def aspect(self) -> float | None:
        """How much longer a step in y is than one in x; None where the drawing is no map."""
        if not layout.has_map(self.coordinates):
            return None
        in_degrees = (self.coordinates.abs().max() <= [180, 85]).all()
        return float(1 / np.cos(np.radians(self.coordinates.y.mean()))) if in_degrees else 1.0

    def paths_between(self, places: dict[str, Floats], on_a_map: bool) -> dict[str, Floats]:
        """The points of each element whose buses have a place: several for a branch, else one."""
        paths = {bus: np.array([place]) for bus, place in places.items()}
        for row in self.known[~self.known.component.isin(BUSES)].itertuples():
            ends = [end for end in (row.bus1, row.bus0, row.bus2) if end]
            if row.host in paths:  # a switch is drawn a little way along its branch
                host = paths[row.host]
                near = places.get(row.bus0)
                paths[row.Index] = np.array([middle(host) if near is None else _beside(host, near)])
            elif on_a_map and isinstance(row.route, list):
                paths[row.Index] = np.array(row.route)
            elif ends and all(end in places for end in ends):
                paths[row.Index] = np.array([places[end] for end in ends[::-1]])
        return paths


def middle(path: Floats) -> Floats:
    return (path[len(path) // 2] + path[(len(path) - 1) // 2]) / 2


def _beside(path: Floats, bus: Floats) -> Floats:
    first, last = (np.abs(path[end] - bus).sum() for end in (0, -1))
    end, following = path[:2] if first <= last else path[:-3:-1]
    return 0.7 * end + 0.3 * following
