"""The HTML report: one file, with no script and nothing to fetch."""

import base64
import io
from os import PathLike
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.reports import figure, tables, text


def write_page(plan: PlanData, path: str | PathLike[str]) -> None:
    picture = io.BytesIO()
    drawn = figure.draw(plan, Figure(figure.SIZE, layout="constrained"))
    drawn.savefig(picture, format="png", dpi=130)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    environment.filters["shown"] = _shown
    page = environment.get_template("page.html").render(
        plan=plan,
        name=plan._subject.name,
        headline=text.HEADLINES[plan.status],
        picture=base64.b64encode(picture.getvalue()).decode(),
        sections=tables.sections(plan),
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _shown(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.6g}"
    return str(value)
