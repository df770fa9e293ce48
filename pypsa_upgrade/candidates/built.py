"""Candidates that an earlier `apply` has built."""

import logging

import pandas as pd

from pypsa_upgrade.candidates.rules import AT_LEAST, Rule
from pypsa_upgrade.errors import listed
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import alike
from pypsa_upgrade.toolboxes.marks import mark

logger = logging.getLogger(__name__)


def unbuilt(toolbox: Toolbox, options: pd.DataFrame) -> pd.Series:
    """Whether the network lacks some value that each option sets."""
    lacking = toolbox.is_new(options)
    for component, rows in toolbox.rebuilt_all(options[~lacking]).items():
        today = toolbox.table(component).loc[options["name"][rows.index]]
        rows = rows.filter(list(toolbox.attributes(component)))
        lacking[rows.index] = ~alike(rows, toolbox.resolved(component, today))
    return lacking


def after_apply(toolbox: Toolbox, options: pd.DataFrame, rules: list[Rule]) -> pd.DataFrame:
    """What is built meets a rule for nothing. Its element's other prices cannot be put right."""
    applied = pd.Series(False, options.index)
    for component, own in options.groupby("component"):
        table = toolbox.table(str(component))
        option, cost = mark(table, "upgrade_option"), mark(table, "upgrade_cost")
        applied[own.index] = own["name"].map(option[(option != "") | (cost > 0)]) == own.option
    if not applied.any():
        return options
    built = ~unbuilt(toolbox, options[applied]).reindex(options.index, fill_value=True)
    site = options.groupby(["component", "name"]).ngroup()
    if len(stale := options.index[site.isin(site[built]) & ~built]):
        logger.warning(
            "Candidate %s is priced as before its element was upgraded, and may charge again for "
            "what is built. Make the catalogue anew, and add it with replace=True.",
            listed(stale),
        )
    calling = [rule.labels for rule in rules if rule.limit is None or rule.kind == AT_LEAST]
    tied = [label for labels in calling for label in (options.index if labels is None else labels)]
    return options.assign(cost=options.cost.mask(built & options.index.isin(tied), 0.0))
