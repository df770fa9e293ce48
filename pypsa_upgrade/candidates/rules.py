"""The planner's rules, and the part of the linopy model that is about candidates."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.program import Rows
from pypsa_upgrade.solvers.terms import Terms

BUILD = "Upgrade-build"
AT_LEAST, SITE_COST = "at_least", "site_cost"


class Rule(NamedTuple):
    kind: str  # budget, at_most, at_least, together, requires, requires_one or site_cost
    labels: list[Hashable] | None  # None for all; for requires, the first needs the rest
    limit: float | None = None  # of site_cost, the price
    period: int | None = None  # of a budget or at_least; None for all together


def rule_on(candidates: pd.DataFrame, kind: str, labels: Any, limit: Any, period: Any) -> Rule:
    """A checked rule."""
    is_amount = isinstance(limit, Real) and 0 <= float(limit) < math.inf
    if kind in ("budget", "at_most") and not is_amount:
        raise UpgradeError(f"Bad rule: the limit must be a number of zero or more, not {limit!r}")
    if kind == AT_LEAST and not (is_amount and limit % 1 == 0):
        raise UpgradeError(f"Bad rule: the count must be a whole number from 0, not {limit!r}")
    if kind == SITE_COST and (isinstance(limit, bool) or not is_amount):
        raise UpgradeError(f"Bad site cost: the price must be zero or more, not {limit!r}")
    if period is not None and not is_year(period):
        raise UpgradeError(f"Bad rule: the period must be a year, not {period!r}")
    if labels is not None:
        labels = list(dict.fromkeys(as_list(labels)))
        unknown = (label for label in labels if label not in candidates.index)
        refuse("Bad rule", (f"there is no candidate {label!r}" for label in unknown))
        labels = candidates.index[candidates.index.get_indexer(labels)].tolist()
    if kind in ("together", "requires") and len(labels or ()) < 2:
        raise UpgradeError(f"Bad rule: {kind} needs two different candidates or more")
    if kind == AT_LEAST and limit > (count := len(candidates if labels is None else labels)):
        raise UpgradeError(f"Bad rule: the count {limit:g} is more than the {count} candidates")
    limit, period = None if limit is None else float(limit), None if period is None else int(period)
    return Rule(kind, labels, limit, period)


def as_list(labels: Hashable | Iterable[Hashable]) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]  # type: ignore[arg-type]


def is_year(value: Any) -> bool:
    return pd.api.types.is_integer(value) or (isinstance(value, float) and value.is_integer())


class Forks(NamedTuple):
    """Scenarios that may build differently in the later years."""

    probability: pd.Series  # by scenario
    shared_until: int


def present_shares(discount: pd.Series | None, forks: Forks | None) -> xr.DataArray:
    """What a unit of money counts for in each scenario and year."""
    shares = xr.DataArray(1.0)
    for own in (forks.probability if forks else None, discount):
        shares = shares if own is None else shares * xr.DataArray(own.to_numpy(), [own.index])
    return shares


def define_upgrades(
    model: linopy.Model,
    candidates: pd.DataFrame,
    rules: list[Rule],
    discount: pd.Series | None,
    forks: Forks | None = None,
) -> Ints:
    """Add the binaries, their cost and the rules; the labels, [candidate, scenario, year built]."""
    years = pd.Index([]) if discount is None else discount.index
    refuse("Bad rule", _out_of_time(rules, years))
    if candidates.empty:
        return np.zeros((0, 1, 1), int)
    labels = candidates.index.rename(candidates.index.name or "candidate")
    labels = labels.rename("candidate") if forks and labels.name == "scenario" else labels
    price = candidates.cost.to_numpy()
    cost = xr.DataArray(price, [labels]) * present_shares(discount, forks)
    variable = model.add_variables(coords=list(cost.indexes.values()), name=BUILD, binary=True)
    paid, operating = (variable * cost).sum(), model.objective.expression
    model.add_objective(paid if operating.empty else operating + paid, overwrite=True)
    build = variable.labels.to_numpy().astype(np.int64).reshape(len(labels), -1, len(years) or 1)
    by_scenario = list(build.swapaxes(0, 1))
    site = candidates.groupby(["component", "name"], sort=False).ngroup().to_numpy(int)
    options = (Terms.of(own).into(site, site.max() + 1) for own in by_scenario)
    add_rows(model, "Upgrade-one_option", Terms.stack(*options), -np.inf, 1.0)
    if forks and len(by_scenario) > 1 and (early := build[..., years <= forks.shared_until]).size:
        pairs = np.stack([early[:, 1:].ravel(), early[:, :-1].ravel()], axis=1)
        add_rows(model, "Upgrade-shared", Terms.of(pairs, [1, -1]), 0.0, 0.0)
    for number, rule in enumerate(rules):
        if rule.kind != SITE_COST:  # see `stretches`
            at = slice(None) if rule.labels is None else labels.get_indexer(rule.labels)
            rows = [_rows_of(rule, own[at], price[at], years) for own in by_scenario]
            terms = Terms.stack(*(own for own, _, _ in rows))
            add_rows(model, f"Upgrade-{rule.kind}-{number}", terms, *rows[0][1:])
    return build


def _rows_of(rule: Rule, build: Ints, price: Floats, years: pd.Index) -> tuple[Terms, float, float]:
    """With their sides. `build` has the binaries of its candidates, [candidate, year built]."""
    if rule.kind == AT_LEAST:
        counted = build if rule.period is None else build[:, years <= rule.period]
        return Terms.of(counted[None]), rule.limit or 0.0, np.inf
    if rule.limit is not None:
        weights = price[:, None] if rule.kind == "budget" else 1.0
        counted = build if rule.period is None else build[:, years == rule.period]
        return Terms.of(counted[None], weights), -np.inf, rule.limit
    if rule.kind == "requires_one":
        by_then = _by_then(build)
        return Terms.of(by_then[0]) - Terms.of(np.hstack(list(by_then[1:]))), -np.inf, 0.0
    return _ahead(build), 0.0 if rule.kind == "together" else -np.inf, 0.0


def add_rows(model: linopy.Model, name: str, terms: Terms, lower: float, upper: float) -> None:
    rows = Rows(name, terms, np.full(terms.size, lower), np.full(terms.size, upper))
    linopy_bridge.add_rows(model, rows, linopy_bridge.width_of(model))


def _out_of_time(rules: list[Rule], years: pd.Index) -> Iterator[str]:
    for kind, _, _, year in rules:
        if kind == "budget" and year is not None and year not in years:
            yield f"a budget is for {year}, which is no period here"
        if kind == AT_LEAST and year is not None and not (years <= year).any():
            yield f"upgrades are due by {year}, and there is no period up to then"


def rule_number(constraint: str) -> int:
    """Of the stored rule that a constraint of the model states; -1 for any other."""
    found = re.fullmatch(r"Upgrade-[a-z_]+-(\d+)(-lower|-upper)?", constraint)
    return int(found[1]) if found else -1


def _by_then(build: Ints) -> Ints:
    """[candidate, year, year built]: the binaries up to that year, and -1 for later ones."""
    return np.where(np.tri(build.shape[1], dtype=bool), build[:, None, :], -1)


def _ahead(build: Ints) -> Terms:
    """For each other candidate and year: whether the first is built by then, less the other."""
    by_then = _by_then(build)
    first, others = np.tile(by_then[0], (len(build) - 1, 1)), np.concatenate(by_then[1:])
    return Terms.of(first) - Terms.of(others)
