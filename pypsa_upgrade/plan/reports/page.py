"""The HTML report: one file, with nothing to fetch."""

import base64
import hashlib
import io
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from importlib.resources import files
from itertools import starmap
from os import PathLike
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from plotly.offline import get_plotlyjs

from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.plan.data import PlanData, caution_of
from pypsa_upgrade.plan.reports import amounts, claims, figure, measures, tables, text, totals
from pypsa_upgrade.plan.reports.charts import chart_data
from pypsa_upgrade.plan.reports.scene import Scene
from pypsa_upgrade.toolboxes.inventory import keys

DEAREST, WORST = 10, 5
MOST_UNFOLDED_ROWS = 60
READINGS = ("value", "allowed")  # of limits, each with its own unit
BROKEN, SCHEDULE, LOSSES = "Limits that stay broken", "Switching after an outage", "Losses (MW)"
SCRIPTS = ("hover.js", "page.js")


def write_page(plan: PlanData, path: str | PathLike[str]) -> None:
    scene, picture = Scene(plan), io.BytesIO()
    figure.draw(scene, Figure(figure.SIZE, layout="constrained")).savefig(picture, format="png")
    own = "\n".join((files(__package__) / name).read_text(encoding="utf-8") for name in SCRIPTS)
    scripts = [get_plotlyjs(), own]
    sections = {title: _by_name(table) for title, table in tables.sections(plan).items()}
    if plan.holds:
        sections["Upgrades"] = _upgrades(scene)
    elif (title := claims.shown_plan(plan).capitalize()) in sections:
        sections[title] = _upgrades(scene)
    if BROKEN in sections:
        sections[BROKEN] = _breaches(plan)
    if SCHEDULE in sections:  # a note says it once
        sections[SCHEDULE] = sections[SCHEDULE].drop(columns="takes")
    dearest = scene.measures.nlargest(DEAREST, "cost")
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    environment.filters |= {"figure": amounts.figure, "cells": _cells, "numeric": _numeric}
    environment.filters["money"] = partial(amounts.money, currency=plan.currency)
    environment.filters["priced"] = partial(amounts.heading, unit=plan.currency)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template(
        "page.html"
    ).render(
        plan=plan,
        name=plan._subject.name.removeprefix("Unnamed Network"),  # PyPSA's default
        claims=claims,
        caution=caution_of(plan),
        lost=_lost_load(plan),
        unsolved=text.unsolved(plan),
        periods=scene.periods,
        scenarios=measures.scenarios(plan),
        cost=measures.cost(plan),
        costs=sections.pop("Costs", None),
        kinds=sections.pop("Cost by kind", None),
        losses=sections.pop(LOSSES, pd.DataFrame()).map(_loss),
        mean_losses=totals.mean_losses(plan)[-1:],
        taken=scene.measures,
        dearest=list(dearest.assign(cost=amounts.figures(dearest.cost)).itertuples()),
        worst=_filled(_breaches(plan).head(WORST)),
        assumptions=sections.pop("Assumptions").groupby("topic", sort=False),
        warnings=sum(topic == "Warnings" for topic, *_ in plan._subject.assumptions),
        sections=sections,
        unfolded=MOST_UNFOLDED_ROWS,
        picture=base64.b64encode(picture.getvalue()).decode(),
        data=chart_data(scene),
        scripts={_digest(script): script for script in scripts},
    )
    with replacing(path) as draft:
        draft.write_bytes(page.encode("utf-8", "replace"))


def _upgrades(scene: Scene) -> pd.DataFrame:
    """In a planner's terms, with the notes and then all the attributes that each sets."""
    plan, taken = scene.plan, scene.measures
    table = taken[
        ["element", "at", "kind", "level", "option", "km", "period", "built in", "cost", "reason"]
    ]
    table = table.round({"km": 3})
    table = table.assign(period=taken.period.map("{:.0f}".format, "ignore"), outage=taken.outage)
    notes = measures.shown(plan)[plan._subject.notes]
    settings = measures.settings(plan).iterrows()
    sets = {
        at: ", ".join(f"{k} {_shown(v)}" for k, v in row.dropna().items()) for at, row in settings
    }
    table = table.rename(columns={"kind": "measure", "level": "voltage"})
    table = pd.concat([table, notes, pd.Series(sets, name="sets", dtype=object)], axis=1)
    table.insert(table.shape[1], "label", table.index.map(str), allow_duplicates=True)
    return _filled(table)


def _breaches(plan: PlanData) -> pd.DataFrame:
    rows = tables.violations(plan)
    table = rows.filter(["limit", "period", "scenario", "snapshot", "outage"])
    table.insert(0, "element", [title.strip() for title in measures.titles(plan, rows)])
    for column in READINGS:
        table[column] = list(map(amounts.with_unit, map(amounts.figure, rows[column]), rows.unit))
    return _filled(table)


def _loss(cell: Any) -> str:
    return cell if isinstance(cell, str) else amounts.significant(cell)


def _lost_load(plan: PlanData) -> pd.Series:
    """By outage, in its worst period; only where there is any."""
    lost = plan.restoration.lost_mw.astype(float).groupby(np.array(keys(plan.restoration))).max()
    return lost[lost > 0]


def _filled(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, (table.notna() & (table != "")).any().to_numpy()]


def _by_name(table: pd.DataFrame) -> pd.DataFrame:
    if tables.ELEMENT not in table:
        return table
    table = table[[tables.ELEMENT, *table.columns.drop(tables.ELEMENT)]]
    return table.rename(columns={tables.ELEMENT: "element", "name": "index", "bus": "index"})


def _digest(script: str) -> str:
    """The page's policy lets no other script run."""
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _numeric(table: pd.DataFrame) -> list[bool]:
    return [cells.dtype.kind in "if" or title in READINGS for title, cells in table.items()]


def _cells(table: pd.DataFrame, alike: list[str]) -> Iterator[tuple[str, ...]]:
    """The columns in `alike` get the same number of decimals."""
    together = table.loc[:, table.columns.isin(alike)].to_numpy(float)

    def texts(heading: Hashable, cells: pd.Series) -> Iterable[str]:
        if cells.dtype.kind != "f":
            return map(_shown, cells)
        if heading == "value":  # of capacities, in several units
            return map(amounts.figure, cells)
        return amounts.figures(cells, together if heading in alike else None)

    return zip(*starmap(texts, table.items()), strict=True)


def _shown(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < 1e4 else f"{value:.10g}"
    return str(value)
