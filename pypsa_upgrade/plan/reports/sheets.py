"""CSV and Excel exports, in which a name that looks like a formula stays text."""

import math
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font

from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.reports import claims, tables


def write_csv(plan: PlanData, path: str | PathLike[str]) -> None:
    with replacing(path) as draft:  # with the mark that tells Excel the encoding
        table = tables.priced(plan, tables.upgrades(plan)).map(_inert).rename(columns=_inert)
        table.to_csv(draft, index=False, encoding="utf-8-sig")


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")
    )
    return f"'{cell}" if is_formula else cell


def write_workbook(plan: PlanData, path: str | PathLike[str]) -> None:
    book = openpyxl.Workbook()
    book.remove(book.active)
    sections = {title: tables.priced(plan, own) for title, own in tables.sections(plan).items()}
    sections = {"Summary": _summary(plan)} | sections
    for title, table in sections.items():
        sheet = book.create_sheet(title)
        for row in [table.columns, *table.itertuples(index=False)]:
            sheet.append([_plain(value) for value in row])
        for column in sheet.columns:
            column[0].font = Font(bold=True)
            texts = [cell for cell in column if isinstance(cell.value, str)]
            for cell in texts:
                cell.data_type, cell.quotePrefix = "s", _inert(cell.value) != cell.value
            widest = max((len(cell.value) for cell in texts), default=0)
            sheet.column_dimensions[column[0].column_letter].width = min(max(widest + 2, 11), 90)
        sheet.freeze_panes = "A2"
    with replacing(path) as draft:
        book.save(draft)


def _summary(plan: PlanData) -> pd.DataFrame:
    """A plan of given upgrades has no bound, which an infinite one would not say."""
    row = tables.summary(plan) | {
        "in words": f"{claims.verdict(plan)}. {claims.proof(plan)}".strip()
    }
    return pd.DataFrame([row | dict.fromkeys(["bound", "gap"] * claims.is_given(plan))])


def _plain(value: Any) -> Any:
    if pd.isna(value):
        return None
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, Real) and math.isfinite(value):
        return value
    return ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
