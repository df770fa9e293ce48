"""The picture of a plan."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.reports import tables
from pypsa_upgrade.plan.reports.layout import positions
from pypsa_upgrade.plan.reports.text import headline

SIZE = (12.0, 7.0)
BEFORE, AFTER, LIMIT, QUIET = "#d95f02", "#1f6fb2", "#222222", "#b0b0b0"
MOST_LABELS = 60
MOST_NAMED_TICKS = 25


def figure_of(plan: PlanData) -> Figure:
    from matplotlib import pyplot

    return draw(plan, pyplot.figure(figsize=SIZE, layout="constrained"))


def draw(plan: PlanData, figure: Figure) -> Figure:
    axes = figure.subplot_mosaic([["grid", "voltage"], ["grid", "loading"]], width_ratios=[1.1, 1])
    _draw_grid(axes["grid"], plan)
    _draw_voltages(axes["voltage"], plan)
    _draw_loadings(axes["loading"], plan)
    figure.suptitle(headline(plan), parse_math=False)
    return figure


def _draw_grid(axes: Axes, plan: PlanData) -> None:
    buses, branches = plan._subject.buses, plan._subject.branches
    place = positions(buses, branches)
    ends = branches[["start", "end"]].to_numpy().flat
    segments = np.reshape([place[end] for end in ends], (-1, 2, 2))
    shown = plan.upgrades if plan.holds else plan.closest
    options = dict(zip(zip(shown.component, shown["name"], strict=True), shown.option, strict=True))
    names = list(zip(branches.component, branches["name"], strict=True))
    upgraded = np.array([name in options for name in names], bool)
    closed = branches.closed.to_numpy(bool)
    for mask, label, colour, width, style in (
        (~closed & ~upgraded, "open", QUIET, 0.8, ":"),
        (closed & ~upgraded, "unchanged", QUIET, 1.2, "-"),
        (upgraded, "upgraded" if plan.holds else "in the closest plan", AFTER, 3.5, "-"),
    ):
        if mask.any():
            lines = LineCollection(list(segments[mask]), colors=colour, label=label)
            lines.set(linewidth=width, linestyle=style)
            axes.add_collection(lines)
    points = np.array([place[node] for node in buses.node])
    table, size = tables.buses(plan), float(np.clip(1500 / len(points), 1, 20))
    outside = table["lowest before"] < table["lowest allowed"] - 1e-6
    outside |= table["highest before"] > table["highest allowed"] + 1e-6
    dots, (x, y) = partial(axes.scatter, linewidths=0, zorder=3), points.T
    dots(x[~outside], y[~outside], s=size, color="#777777")
    if outside.any():
        dots(x[outside], y[outside], s=1.5 * size, color=BEFORE, label="voltage out of band before")
    middles = segments.mean(axis=1)
    # A transformer often has no length on a map.
    if (stations := upgraded & ~branches.component.str.lower().eq("line").to_numpy()).any():
        squares = partial(axes.scatter, s=70, marker="s", edgecolors="white", zorder=4)
        squares(*middles[stations].T, color=AFTER, label="transformer")
    axes.autoscale_view()
    axes.margins(0.08)
    texts = [f"{c} {n}: {options[c, n]}".rstrip(": ") for c, n in names if (c, n) in options]
    if len(texts) <= MOST_LABELS:
        _label(axes, middles[upgraded], texts)
    axes.set_axis_off()
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=9)


def _label(axes: Axes, points: np.ndarray, texts: list[str]) -> None:
    """Each label on whichever side is free."""
    taken: list[Bbox] = []
    shares = axes.transLimits.transform(points.reshape(-1, 2))
    for point, (x, y), text in zip(points, shares, texts, strict=True):
        shown = text if len(text) <= 40 else text[:39] + "\u2026"
        for side in (-1, 1) if x > 0.7 else (1, -1):
            box = Bbox.from_extents(x, y, x + side * 0.011 * len(shown), y + 0.025)
            if not box.count_overlaps(taken):
                taken.append(box)
                axes.annotate(
                    shown,
                    point,
                    xytext=(7 * side, 3),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    fontsize=8,
                    parse_math=False,
                    bbox={"facecolor": "white", "alpha": 0.75, "edgecolor": "none", "pad": 1},
                )
                break


def _finish(axes: Axes, title: str, unit: str, names: list[str], what: str) -> None:
    axes.set(title=title, ylabel=unit)
    if len(names) <= MOST_NAMED_TICKS:
        short = [name[:18] for name in names]
        axes.set_xticks(range(len(names)), short, rotation=90, fontsize=8, parse_math=False)
    else:
        axes.set_xlabel(what)
    axes.legend(fontsize=8, ncols=3)
    axes.margins(y=0.18)
    axes.spines[["top", "right"]].set_visible(False)


def _compare(axes: Axes, plan: PlanData, table: pd.DataFrame, limits: dict[str, str]) -> None:
    """Each row's extremes before and after. `limits` gives the column that bounds each extreme."""
    at, size = np.arange(len(table)), float(np.clip(300 / max(len(table), 1), 1.5, 5))
    after = "after" if plan.holds else "closest plan"
    for when, label, colour in (("before", "before", BEFORE), ("after", after, AFTER)):
        values = np.concatenate([table[f"{side} {when}"] for side in limits])
        axes.plot(np.tile(at, len(limits)), values, "o", ms=size, mew=0, color=colour, label=label)
    for column, label in zip(limits.values(), ("limit", ""), strict=False):
        axes.step(at, table[column], where="mid", color=LIMIT, lw=1, ls="--", label=label)


def _draw_voltages(axes: Axes, plan: PlanData) -> None:
    table = tables.buses(plan)
    _compare(axes, plan, table, {"lowest": "lowest allowed", "highest": "highest allowed"})
    names = [str(bus) for bus in table.bus]
    _finish(axes, "Lowest and highest voltage", "p.u.", names, "buses, in table order")


def _draw_loadings(axes: Axes, plan: PlanData) -> None:
    table = tables.branches(plan).dropna(subset=["highest before", "highest after"], how="all")
    table = table.sort_values(["highest before", "highest after"], ascending=False)
    _compare(axes, plan, table, {"highest": "limit"})
    names = [f"{c} {n}" for c, n in zip(table.component, table["name"], strict=True)]
    _finish(axes, "Highest loading", "% of the rating", names, "branches, by loading before")
    axes.set_ylim(bottom=0)
