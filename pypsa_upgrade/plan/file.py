"""A saved plan: a zip of `plan.json` and one .npy file for each table of numbers."""

import io
import json
import math
import zipfile
from dataclasses import fields
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.plan.data import PlanData, Subject
from pypsa_upgrade.plan.migration import completed
from pypsa_upgrade.plan.vetting import problems

# 2 added notes, and compares what the toolbox computes. 3 added controls, restoration, periods,
# the elements as people know them, and the assumptions. 4 added losses, costs by kind, the
# currency, the totals of the load cases, and the outages that no tie meets.
FORMAT, VERSION = "pypsa_upgrade plan", 4


def save(plan: PlanData, path: str | PathLike[str]) -> None:
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        content = {"format": FORMAT, "version": VERSION, "plan": _encoded(plan, archive)}
        archive.writestr("plan.json", json.dumps(content, allow_nan=False))


def load(path: str | PathLike[str]) -> dict[str, Any]:
    """The plan's fields."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise UpgradeError(f"Cannot read {path}: {error.strerror}") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            content = json.loads(archive.read("plan.json"))
            if content["format"] != FORMAT:
                raise ValueError(f"its format is {content['format']!r:.40}")
            if (version := content["version"]) <= VERSION:
                plan = _decoded(content["plan"], archive)
                if problem := next(problems(plan), None):
                    raise ValueError(problem)
                return vars(completed(plan) if version < 4 else plan)
    except Exception as error:  # zipfile, NumPy and pandas raise every kind on bad bytes
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise UpgradeError(f"{path} is not a saved plan, or is damaged ({cause:.200})") from error
    raise UpgradeError(
        f"{path} has format version {version}, and this release reads up to {VERSION}: "
        "update pypsa_upgrade"
    )


def _encoded(value: Any, archive: zipfile.ZipFile) -> Any:
    """JSON's own values as they are; any other as {"kind": ..., "value": ...}."""

    def tagged(kind: str, content: Any) -> dict[str, Any]:
        return {"kind": kind, "value": _encoded(content, archive)}

    match value:
        case PlanData() | Subject():
            kind = "Subject" if isinstance(value, Subject) else "Plan"
            return tagged(kind, {f.name: getattr(value, f.name) for f in fields(value)})
        case pd.DataFrame() if value.size and (value.dtypes == np.float64).all():
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as file:
                np.save(file, value.to_numpy())
            return tagged("numbers", [value.index, value.columns, name])
        case pd.DataFrame():
            columns = [[_dtype(cells), cells.tolist()] for _, cells in value.items()]
            return tagged("table", [value.index, value.columns, columns])
        case pd.Series():
            return tagged("series", value.to_frame(0))
        case pd.Index():
            return tagged("index", [list(value.names), _dtype(value), value.tolist()])
        case dict():
            return tagged("dict", [list(item) for item in value.items()])
        case tuple():
            return tagged("tuple", list(value))
        case list():
            return [_encoded(item, archive) for item in value]
        case datetime() if value is not pd.NaT:
            return tagged("time", value.isoformat())
        case np.generic():
            return _encoded(value.item(), archive)
        case float() if not math.isfinite(value):
            return tagged("float", str(value))
        case None | bool() | int() | float() | str():
            return value
    return None if pd.isna(value) else str(value)


def _dtype(values: pd.Series | pd.Index) -> str:
    """Only what every pandas reads alike; text is left to its own default."""
    if values.dtype.kind in "bifM":
        return str(values.dtype)
    return "object" if values.dtype == object else "infer"


def _decoded(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decoded(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    content = _decoded(value["value"], archive)
    match value["kind"]:
        case "Plan":
            return PlanData(**content)
        case "Subject":
            return Subject(**content)
        case "numbers":
            index, columns, name = content
            numbers = np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            return pd.DataFrame(numbers, index, columns)
        case "table":
            index, columns, cells = content
            parts = {at: _typed(pd.Series, *column) for at, column in enumerate(cells)}
            table = pd.DataFrame(parts, pd.RangeIndex(len(index)))
            return table.set_axis(index).set_axis(columns, axis=1)
        case "series":
            return content[0].rename(None)
        case "index":
            names, dtype, labels = content
            if len(names) > 1:
                return pd.MultiIndex.from_tuples(labels, names=names)
            return _typed(pd.Index, dtype, labels).rename(names[0])
    readers: dict[str, Any] = {"dict": dict, "tuple": tuple, "time": pd.Timestamp, "float": float}
    return readers[value["kind"]](content)


def _typed(container: Any, dtype: str, values: list[Any]) -> Any:
    if dtype == "infer":  # text, which an empty list would not show
        return container(values, dtype=None if values else str)
    return container(values, dtype=dtype)
