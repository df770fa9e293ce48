"""What a plan rests on, kept with it: versions, limits, rules, arguments and warnings."""

import functools
import inspect
import logging
import re
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.candidates import store
from pypsa_upgrade.errors import listed
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.data import Assumption, Topic
from pypsa_upgrade.plan.reports.amounts import figure
from pypsa_upgrade.plan.reports.measures import shown
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.scenarios import scenarios_of
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.stated_limits import default_limits, further_limits

Method = TypeVar("Method", bound=Callable[..., Any])

PACKAGE = "pypsa_upgrade"
CREDENTIAL = re.compile("secret|password|token|access|licen", re.IGNORECASE)  # as Gurobi takes

_heard: dict[int, list[str]] = {}  # by the thread of a running call
_of_model: weakref.WeakKeyDictionary[Any, list[Assumption]] = weakref.WeakKeyDictionary()


def of_network(toolbox: Toolbox) -> list[Assumption]:
    stored = store.load(toolbox)
    rules = [("candidates", f"{len(stored.candidates):,}")]
    for rule in stored.rules:
        terms = (
            f"{k} {_brief(v)}" for k, v in rule._asdict().items() if k != "kind" and v is not None
        )
        rules.append((rule.kind.replace("_", " "), ", ".join(terms)))
    topics: dict[Topic, Any] = {
        "Limits": further_limits(toolbox),
        "Defaults": default_limits(toolbox),
        "Candidates and rules": rules,
        "Versions": [(name, _version(name)) for name in (PACKAGE, toolbox.name)],
    }
    return [(topic, item, value) for topic, rows in topics.items() for item, value in rows]


def of_load_cases(planning: Planning, toolbox: Toolbox) -> list[Assumption]:
    """Their totals in each period, at 1 p.u. and before any controller acts."""
    net_demand = np.zeros(len(planning.study.snapshots))
    for grid in planning.study.grids:
        parts = (part.real.sum(axis=1) for part in (grid.power, grid.current, grid.shunt))
        net_demand[grid.snapshots] = sum(parts)
    found: list[Assumption] = []
    for year, _, scope, rows, scenario in planning.horizon.stages():
        view = toolbox.in_scenario(scenario)
        view = view if year is None else view.in_period(year, planning.candidates[:0])[0]
        load = view.load(scope.snapshots).sum(axis=1)
        totals = f"load {_span(load)} MW"
        if not scope.free:
            totals += f", other units feed in {_span(load - net_demand[rows])} MW"
        count = _counted(len(rows), "snapshot")
        where = ", ".join(str(own) for own in (scenario, year) if own is not None)
        found.append(("Load cases", f"{where}: {count}" if where else count, totals))
    for name, own in scenarios_of(toolbox, planning.scope).items():
        found.append(("Load cases", f"probability of {name}", f"{own.probability:.4g}"))
    return found


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "unknown: run from its source"


def recorded(method: Method) -> Method:
    """Keep the arguments and warnings of an accessor's method with the plan that it returns.

    Those of a method that returns a model wait there for the one that solves it.
    """
    signature = inspect.signature(method)

    @functools.wraps(method)
    def call(accessor: Any, *args: Any, **kwargs: Any) -> Any:
        with listening() as warnings:
            result = method(accessor, *args, **kwargs)
        given = signature.bind(accessor, *args, **kwargs).arguments
        rows: list[Assumption] = [("Warnings", "", text) for text in dict.fromkeys(warnings)]
        for name, parameter in list(signature.parameters.items())[1:]:
            value, default = _brief(given.get(name, parameter.default)), _brief(parameter.default)
            rows.append(("Defaults" if value == default else "Arguments", name, value))
        if not isinstance(result, Plan):
            _of_model[result] = rows
            return result
        if "snapshots" not in signature.parameters:
            rows = _of_model[accessor._toolbox.model] + rows
        rows = [*result._subject.assumptions, *rows]
        return replace(result, _subject=replace(result._subject, assumptions=rows))

    return cast(Method, call)


@contextmanager
def listening() -> Iterator[list[str]]:
    """This package's warnings, whether the log shows them or not. An inner block shares them."""
    for name, logger in list(logging.root.manager.loggerDict.items()):
        if name.startswith(f"{PACKAGE}.") and type(logger) is logging.Logger:
            logger.__class__ = _Overheard
    thread = threading.get_ident()
    if thread in _heard:
        yield _heard[thread]
        return
    _heard[thread] = []
    try:
        yield _heard[thread]
    finally:
        del _heard[thread]


class _Overheard(logging.Logger):
    """A handler would not do: it gets nothing from a logger that the user has silenced."""

    def warning(self, msg: object, *args: object, **kwargs: Any) -> None:
        thread = threading.current_thread()
        for caller, warnings in list(_heard.items()):
            if caller == thread.ident or thread.name.startswith(PACKAGE):  # a search's side lane
                warnings.append(str(msg) % args if args else str(msg))
        kwargs.setdefault("stacklevel", 2)
        super().warning(msg, *args, **kwargs)


def _series(table: pd.DataFrame) -> str:
    """The totals in MW are a topic of their own."""
    numbers = table.select_dtypes("number").to_numpy(float, na_value=np.nan)
    known = numbers[np.isfinite(numbers)]
    span = f"{_span(known)} for " if len(known) else ""
    snapshots, elements = table.shape
    return f"{span}{_counted(elements, 'element')} in {_counted(snapshots, 'snapshot')}"


def _span(values: Floats) -> str:
    extremes = np.round([values.min(), values.max()], 6) + 0.0  # not -0
    return " to ".join(dict.fromkeys(map(figure, extremes.tolist())))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _brief(value: Any) -> str:
    match value:
        case Plan():
            return f"the plan of {_brief(shown(value).index)}"
        case pd.DataFrame():
            return _series(value)
        case Mapping():
            hidden = {k: "hidden" for k in value if CREDENTIAL.search(str(k))}
            items = (f"{_brief(k)}: {hidden.get(k) or _brief(v)}" for k, v in value.items())
            return f"{{{listed(items, 50)}}}"
        case tuple():
            return f"({listed(map(_brief, value))})"
        case list() | set() | pd.Index() | pd.Series() | np.ndarray():
            return f"[{listed(map(_brief, value), 50)}]"
    return getattr(value, "__name__", None) or str(value)
