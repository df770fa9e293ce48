"""The picture of a plan."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.reports import claims
from pypsa_upgrade.plan.reports.measures import titles
from pypsa_upgrade.plan.reports.scene import (
    AFTER,
    AT_EVERY_BUS,
    BEFORE,
    BOLD,
    LIMIT,
    MARKS,
    STROKES,
    Scene,
    middle,
)
from pypsa_upgrade.plan.reports.text import headline, unsolved

SIZE = (12.0, 7.0)
TITLE_WIDTH = 125  # characters
MOST_LABELS = 12
MOST_NAMED_TICKS = 25
SYMBOLS = {"circle": "o", "triangle-up": "^", "square": "s", "diamond": "D", "x": "X"}


def figure_of(plan: PlanData) -> Figure:
    from matplotlib import pyplot

    return draw(Scene(plan), pyplot.figure(figsize=SIZE, layout="constrained"))


def draw(scene: Scene, figure: Figure) -> Figure:
    axes = figure.subplot_mosaic([["grid", "voltage"], ["grid", "loading"]], width_ratios=[1.1, 1])
    _draw_grid(axes["grid"], scene)
    _draw_voltages(axes["voltage"], scene)
    _draw_loadings(axes["loading"], scene)
    figure.suptitle(textwrap.fill(headline(scene.plan), TITLE_WIDTH), parse_math=False)
    if notes := unsolved(scene.plan):
        figure.supxlabel("\n".join(notes), fontsize=9, color=BEFORE, parse_math=False)
    return figure


def _draw_grid(axes: Axes, scene: Scene) -> None:
    paths = scene.paths
    layers = scene.layers(None).filter(paths, axis=0)
    for layer, (colour, width, shape) in STROKES.items():
        if own := [paths[at] for at in layers.index[layers.stroke == layer]]:
            lines = LineCollection(own, colors=colour, label=scene.legend(layer))
            lines.set(linewidth=0.85 * width, linestyle=":" if shape == "dot" else "-")
            lines.set(zorder=2.6 if width > BOLD else 2, capstyle="round")
            axes.add_collection(lines)
    crowding = np.clip(60 / len(scene.buses), 0.06, 1)
    for layer, (colour, size, shape) in MARKS.items():
        if own := [middle(paths[at]) for at in layers.index[layers.mark == layer]]:
            x, y = np.array(own).T
            hollow, small = shape.endswith("-open"), layer in AT_EVERY_BUS
            axes.scatter(
                x,
                y,
                s=0.5 * size**2 * (crowding if small else np.clip(15 / len(own), 0.3, 1)),
                marker=SYMBOLS[shape.removesuffix("-open")],
                facecolors="white" if hollow else colour,
                edgecolors=colour if hollow else "white",
                linewidths=0 if small else 1.5 if hollow else 0.7,
                label="" if layer == "bus" else layer,
                zorder=2.5 if small else 3,
            )
    axes.autoscale_view()
    axes.margins(0.08)
    if scene.aspect:
        axes.set_aspect(scene.aspect, adjustable="datalim")
    taken = scene.measures[scene.measures.key.isin(paths)].nlargest(MOST_LABELS, "cost")
    is_few = len(scene.measures) <= MOST_LABELS / 2  # else there is no room for the options
    texts = [
        _short(f"{row.element}: {row.option}".rstrip(": ") if is_few else row.element, 44)
        + (f" ({row.period:.0f})" if row.period > 0 else "")
        + (f"\nif {_short(row.outage, 30)} fails" if row.outage else "")
        for row in taken.itertuples()
    ]
    buses = scene.buses.index[: len(scene.buses) * (len(scene.buses) <= MOST_LABELS)]
    texts += [_short(name.removeprefix("Bus "), 24) for name in scene.known.title[buses]]
    _label(axes, np.array([middle(paths[at]) for at in (*taken.key, *buses)]), texts)
    axes.set_axis_off()
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=9)


def _short(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "\u2026"


def _label(axes: Axes, points: np.ndarray, texts: list[str]) -> None:
    """Each label on whichever side is free."""
    taken: list[Bbox] = []
    shares = axes.transLimits.transform(points.reshape(-1, 2))
    for point, (x, y), text in zip(points, shares, texts, strict=True):
        lines = text.split("\n")
        width, height = 0.011 * max(map(len, lines)), 0.025 * len(lines)
        for side in (-1, 1) if x > 0.7 else (1, -1):
            box = Bbox.from_extents(x, y, x + side * width, y + height)
            if not box.count_overlaps(taken):
                taken.append(box)
                axes.annotate(
                    text,
                    point,
                    xytext=(7 * side, 3),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    fontsize=8,
                    parse_math=False,
                    path_effects=[withStroke(linewidth=2.5, foreground="white")],
                )
                break


def _finish(axes: Axes, title: str, unit: str, names: list[str], what: str) -> None:
    axes.set(title=title, ylabel=unit)
    if 0 < len(names) <= MOST_NAMED_TICKS:
        short = [_short(name, 18) for name in names]
        axes.set_xticks(range(len(names)), short, rotation=90, fontsize=8, parse_math=False)
    else:
        axes.set_xlabel(what)
    axes.legend(fontsize=8, ncols=3)
    axes.margins(y=0.18)
    axes.spines[["top", "right"]].set_visible(False)


def _states(plan: PlanData) -> list[tuple[str, dict[str, Any]]]:
    after = {"color": AFTER, "label": claims.after(plan)}
    return [("before", {"color": BEFORE, "label": "before"}), ("after", after)]


def _compare(axes: Axes, plan: PlanData, table: pd.DataFrame, limits: dict[str, str]) -> None:
    """Each row's extremes before and after. `limits` gives the column that bounds each extreme."""
    at, size = np.arange(len(table)), float(np.clip(600 / max(len(table), 1), 2, 5))
    for when, style in _states(plan):
        values = np.concatenate([table[f"{side} {when}"] for side in limits])
        axes.plot(np.tile(at, len(limits)), values, "o", ms=size, mew=0, **style)
    for column, label in zip(limits.values(), ("limit", ""), strict=False):
        axes.step(at, table[column], where="mid", color=LIMIT, lw=1, ls="--", label=label)


def _draw_voltages(axes: Axes, scene: Scene) -> None:
    table, title = scene.voltages(None), "Lowest and highest voltage"
    limits = {"lowest": "lowest allowed", "highest": "highest allowed"}
    if (feeders := scene.feeders(None)) is None:
        _compare(axes, scene.plan, table, limits)
        names = [name.removeprefix("Bus ") for name in scene.known.title[table.index]]
        _finish(axes, title, "p.u.", names, "buses, in table order")
        return
    for when, style in _states(scene.plan):
        km, own = feeders[when].km, table.reindex(feeders[when].bus)
        values = np.concatenate([own[f"{side} {when}"] for side in limits])
        axes.plot(np.tile(km, 2), values, ".-", lw=0.9, ms=3 * (len(table) < 300), **style)
    spans = pd.concat(km.groupby(own[c].to_numpy()).agg(["min", "max"]) for c in limits.values())
    spans = spans[spans["max"] > spans["min"]]
    axes.hlines(spans.index, spans["min"], spans["max"], LIMIT, "dashed", label="limit", lw=1)
    _finish(axes, title, "p.u.", [], "km from the station")


def _draw_loadings(axes: Axes, scene: Scene) -> None:
    table = scene.loadings(None).dropna(subset=["highest before", "highest after"], how="all")
    table = table.sort_values(["highest before", "highest after"], ascending=False)
    _compare(axes, scene.plan, table, {"highest": "limit"})
    names = titles(scene.plan, table)
    title = "Highest loading" + " in any period, and once upgraded" * bool(scene.periods)
    _finish(axes, title, "% of the rating", names, "branches, by loading before")
    axes.set_ylim(bottom=0)
