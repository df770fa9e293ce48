"""The planner's rules, and the part of the linopy model that is about candidates."""

import math
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.program import Rows
from pypsa_upgrade.solvers.terms import Terms

BUILD = "Upgrade-build"


class Rule(NamedTuple):
    kind: str  # budget, at_most, together or requires
    labels: list[Hashable] | None  # None for all; for requires, the first needs the rest
    limit: float | None = None


def rule_on(candidates: pd.DataFrame, kind: str, labels: Any, limit: Any = None) -> Rule:
    """A checked rule."""
    is_amount = isinstance(limit, Real) and 0 <= float(limit) < math.inf
    if kind in ("budget", "at_most") and not is_amount:
        raise UpgradeError(f"Bad rule: the limit must be a number of zero or more, not {limit!r}")
    if labels is not None:
        labels = list(dict.fromkeys(as_list(labels)))
        unknown = (label for label in labels if label not in candidates.index)
        refuse("Bad rule", (f"there is no candidate {label!r}" for label in unknown))
        labels = candidates.index[candidates.index.get_indexer(labels)].tolist()
    if kind in ("together", "requires") and len(labels or ()) < 2:
        raise UpgradeError(f"Bad rule: {kind} needs two different candidates or more")
    return Rule(kind, labels, None if limit is None else float(limit))


def as_list(labels: Hashable | Iterable[Hashable]) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]  # type: ignore[arg-type]


def define_upgrades(
    model: linopy.Model, candidates: pd.DataFrame, site: Ints, rules: list[Rule]
) -> Ints:
    """Add the binaries, their cost and the rules; returns the binaries' labels."""
    if candidates.empty:
        return np.zeros(0, int)
    labels = candidates.index.rename(candidates.index.name or "candidate")
    variable = model.add_variables(coords=[labels], name=BUILD, binary=True)
    cost = (variable * xr.DataArray(candidates.cost.to_numpy(), [labels])).sum()
    operating = model.objective.expression
    model.add_objective(cost if operating.empty else operating + cost, overwrite=True)
    build = variable.labels.to_numpy().astype(np.int64)

    def add(name: str, terms: Terms, lower: float, upper: float) -> None:
        rows = Rows(name, terms, np.full(terms.size, lower), np.full(terms.size, upper))
        linopy_bridge.add_rows(model, rows, linopy_bridge.width_of(model))

    add("Upgrade-one_option", Terms.of(build).into(site, site.max() + 1), -np.inf, 1.0)
    for number, rule in enumerate(rules):
        at = slice(None) if rule.labels is None else labels.get_indexer(rule.labels)
        name, own = f"Upgrade-{rule.kind}-{number}", build[at]
        if rule.limit is not None:
            weights = candidates.cost.to_numpy()[at] if rule.kind == "budget" else 1.0
            add(name, Terms.of(own[None], weights), -np.inf, rule.limit)
        else:
            ahead = Terms.of(np.full(len(own) - 1, own[0])) - Terms.of(own[1:])
            add(name, ahead, 0.0 if rule.kind == "together" else -np.inf, 0.0)
    return build
