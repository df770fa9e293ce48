"""The candidates of a network: adding to them, and reading them back for a plan."""

import logging
from os import PathLike
from pathlib import Path

import pandas as pd

from pypsa_upgrade.candidates import following, store, ties, transformers
from pypsa_upgrade.candidates.built import after_apply
from pypsa_upgrade.candidates.price_list import read_candidates
from pypsa_upgrade.candidates.rules import Rule
from pypsa_upgrade.candidates.table import SUBJECT, Checked, checked, checked_again
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.files.headings import warn_of_numbers
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import alike
from pypsa_upgrade.toolboxes.equipment import normally_open

logger = logging.getLogger(__name__)


def add(toolbox: Toolbox, table: object, replace: bool, encoding: str | None) -> None:
    """Store a user's table or file behind the stored candidates: all of it or nothing."""
    file_rows = None
    if isinstance(table, str | PathLike):
        table, file_rows = read_candidates(Path(table), toolbox, encoding)
    stored = store.NOTHING if replace else store.load(toolbox)
    old = following.all_followed(stored, toolbox)
    new = checked(table, toolbox, old.index, file_rows)
    tied, problems = ties.stated(new.notes, [*old.index.tolist(), *new.options.index.tolist()])
    refuse(SUBJECT, problems)
    options = transformers.completed(new.options, toolbox)
    warn_of_numbers(new.notes.drop(columns=ties.REQUIRES, errors="ignore"))
    transformers.warn_of_side_effects(options, toolbox)
    _warn_of_idle_options(new, toolbox)
    notes = new.notes
    if len(old):
        both = pd.concat([old.drop(columns=stored.notes).astype(object), options.astype(object)])
        options = checked_again(both, toolbox)
        notes = pd.concat([old[stored.notes], notes]).set_axis(options.index)
        # The network may have gained a column that is named as an older note is.
        notes.columns = [f"{note} (note)" if note in options else note for note in notes]
    candidates = options.join(notes)
    anchors, marked = following.anchored(options, toolbox, replace)
    store.save(toolbox, store.Stored(candidates, stored.rules + tied, list(notes.columns), anchors))
    toolbox.replace_tables(marked)


def clear_rules(toolbox: Toolbox) -> None:
    """All but those that the table itself states."""
    stored = store.load(toolbox)
    store.save(toolbox, stored._replace(rules=[r for r in _tied(stored) if r in stored.rules]))


def own_rules(stored: store.Stored) -> dict[int, Rule]:
    """By their number, those that `clear_rules` drops."""
    tied = {(rule.kind, *(rule.labels or ())) for rule in _tied(stored)}
    return {at: r for at, r in enumerate(stored.rules) if (r.kind, *(r.labels or ())) not in tied}


def _tied(stored: store.Stored) -> list[Rule]:
    return ties.stated(stored.candidates, stored.candidates.index.tolist())[0]


def on_offer(stored: store.Stored, toolbox: Toolbox) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The options and their notes. The network may have changed since they were stored."""
    candidates = following.all_followed(stored, toolbox)
    following.warn_of_lost_candidates(candidates, toolbox)
    options = checked_again(candidates.drop(columns=stored.notes), toolbox)
    options = after_apply(toolbox, transformers.completed(options, toolbox), stored.rules)
    return options, candidates[stored.notes]


def _warn_of_idle_options(new: Checked, toolbox: Toolbox) -> None:
    names, active = new.options["name"], toolbox.active_column
    branches = {c: rows for c, rows in new.rebuilt.items() if c in toolbox.branches}
    try:
        today, built = toolbox.electrical({}), toolbox.electrical_options(branches, names)
    except UpgradeError:  # planning says what is wrong with the network, if it still is by then
        return
    for component, after in new.rebuilt.items():
        before = toolbox.table(component)
        if component in branches:
            before, after = today[component], built[component]
        before = before.loc[names[after.index]].set_axis(after.index)
        idle = alike(after, before)
        if active in after and component != "ShuntImpedance":  # n.pf() counts an inactive one
            idle |= ~(before[active].to_numpy(bool) | after[active].to_numpy(bool))
            idle &= ~normally_open(new.rebuilt[component], active).to_numpy()  # it serves outages
        # A row may be there to put a price on another.
        idle &= ~after.index.isin(new.notes.get(ties.REQUIRES, pd.Series()).dropna().index)
        if idle.any():
            logger.warning(
                "Candidate %s has no effect: it changes nothing, or leaves %s false.",
                listed(after.index[idle]),
                active,
            )
