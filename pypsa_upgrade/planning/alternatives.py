"""Rows that make a plan work on another set of elements than earlier ones."""

import logging
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.given import read_upgrades, rows_of, years_by_label
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.stages import SCENARIO
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.program import Rows
from pypsa_upgrade.solvers.terms import Terms

logger = logging.getLogger(__name__)


def element_sets(offers: pd.DataFrame, unlike: Any) -> list[set[Element]]:
    """Those that each of these plans works on. Its candidates need not be on offer any more."""
    plans = [unlike] if isinstance(unlike, Plan | PathLike | Mapping) else unlike
    if isinstance(plans, pd.DataFrame) or not pd.api.types.is_list_like(plans):
        raise UpgradeError(f"unlike must be a list of plans, not {type(unlike).__name__}")
    found = []
    for given in plans:
        plan = read_upgrades(Path(given)) if isinstance(given, PathLike) else given
        if isinstance(plan, Plan):
            if not plan.holds:
                raise UpgradeError(f"Bad unlike: a plan of status {plan.status!r} has no upgrades")
            found.append(_elements(_shared(plan)))
        elif pd.api.types.is_list_like(plan):
            found.append(_elements(offers.loc[list(years_by_label(offers, plan, "unlike"))]))
        else:
            raise UpgradeError(f"Bad unlike: {plan!r} is neither a plan nor a list of labels")
    return found


def _shared(plan: Plan) -> pd.DataFrame:
    """Over scenarios, alternatives differ in what is decided now."""
    rows = rows_of(plan)
    return rows[rows[SCENARIO].isna()] if SCENARIO in rows else rows


def require_other_elements(planning: Planning, earlier: list[set[Element]]) -> None:
    """For each set: one of its elements is left alone, or one outside it is worked on."""
    shared = planning.horizon.shared
    offers, model = planning.candidates[shared], planning.model
    if earlier and offers.empty:
        raise UpgradeError("unlike needs candidates, and the network has none")
    elements = list(map(Element, offers.component, offers["name"]))
    for own in earlier:
        if lacking := own.difference(elements):
            logger.warning(
                "Every plan is unlike one that works on %s.", listed(sorted(lacking, key=str))
            )
    if reachable := [own for own in earlier if own.issubset(elements)]:
        signs = np.array([[1 if at in own else -1 for at in elements] for own in reachable])
        most = np.array([len(own) - 1.0 for own in reachable])
        rows = Rows(
            "Upgrade-unlike", Terms.of(planning.build[None, shared], signs), most - np.inf, most
        )
        linopy_bridge.add_rows(model, rows, linopy_bridge.width_of(model))


def warn_of_padding(plan: Plan, earlier: list[set[Element]]) -> None:
    """The cheapest other set is often an earlier one with some cheap upgrade that does nothing."""
    needed = [not reason.startswith("no limit breaks") for reason in plan.reasons.reason]
    for own in earlier:
        if _elements(plan.upgrades.loc[needed]) <= own < _elements(plan.upgrades):
            logger.warning(
                "This plan only adds %s to an earlier one, and no limit needs that. To see what "
                "could replace an upgrade, rule out its element's candidates with add_at_most.",
                listed(sorted(_elements(plan.upgrades) - own, key=str)),
            )
            return


def _elements(options: pd.DataFrame) -> set[Element]:
    return set(map(Element, options.component, options["name"]))
