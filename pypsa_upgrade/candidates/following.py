"""Candidates follow their element when it is renumbered or renamed.

The toolboxes move table rows and know nothing of the store, so a mark in the row ties the two.
"""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Hashable, Iterator

import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.candidates.store import Anchor, Stored
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.editing import ENDS
from pypsa_upgrade.toolboxes.marks import IDENTITY, mark
from pypsa_upgrade.toolboxes.new_buses import is_new_bus

logger = logging.getLogger(__name__)

GONE = (
    "Candidates have lost their element, which was removed or cannot be told from another. Keep "
    "the rest with upgrade.add_candidates(upgrade.candidates.dropna(subset='name'), "
    "replace=True), and add the rules again"
)


def followed(stored: Stored, toolbox: Toolbox) -> pd.DataFrame:
    """The candidates with their elements' present labels; the name None where one is gone."""
    candidates = stored.candidates
    labels = {c: _labels(stored, toolbox, c) for c in toolbox.involved(candidates.component)}
    sites = zip(candidates.component.tolist(), candidates["name"].tolist(), strict=True)
    names = [labels.get(component, {}).get(name) for component, name in sites]
    ends = candidates.drop(columns=stored.notes).filter(ENDS).dropna(axis=1, how="all")
    if len(ends.columns):  # a new branch keeps its name, and follows its buses
        buses = _labels(stored, toolbox, toolbox.bus)
        buses |= {end: end for end in ends.to_numpy(object).ravel() if is_new_bus(end)}
        moved = pd.DataFrame({c: list(map(buses.get, ends[c])) for c in ends}, ends.index)
        whole = (moved.notna() == ends.notna()).all(axis=1) & ends.notna().any(axis=1)
        kept = zip(candidates["name"].tolist(), names, whole, strict=True)
        names = [own if is_new else name for own, name, is_new in kept]
        candidates = candidates.assign(**moved)
    if names == candidates["name"].tolist():
        return candidates
    dtype = object if None in names else None
    return candidates.assign(name=pd.Series(names, candidates.index, dtype))


def all_followed(stored: Stored, toolbox: Toolbox) -> pd.DataFrame:
    """The same, or an error if an element is gone."""
    candidates = followed(stored, toolbox)
    gone = stored.candidates[candidates["name"].isna()]
    new = gone.drop(columns=stored.notes).filter(ENDS).notna().any(axis=1)
    problems = (
        f"row {label!r}: the network has no {'bus of the new ' * is_new}{component} {name!r} as "
        "it was stored"
        for label, component, name, is_new in gone[["component", "name"]]
        .assign(new=new)
        .itertuples()
    )
    refuse(GONE, problems)
    return candidates


def warn_of_lost_candidates(candidates: pd.DataFrame, toolbox: Toolbox) -> None:
    for component in _marked(toolbox):
        if len(lost := _lost(candidates, toolbox, component)):
            logger.warning(
                "%s %s is marked upgradable, but its candidates are not on this network. Subnets, "
                "slices, merges and clustering leave candidates and rules behind: add them again, "
                "or set upgradable to False.",
                component,
                listed(lost),
            )


def anchored(options: pd.DataFrame, toolbox: Toolbox, replace: bool) -> tuple[list[Anchor], Tables]:
    """The anchors of these options, and the tables with the marks that go with them."""
    anchors: list[Anchor] = []
    tables = {}
    # Networks that are merged later should not share identities; equal ones must stay equal.
    seed = pd.util.hash_pandas_object(options.cost).to_numpy().tobytes()

    def identified(component: str, table: pd.DataFrame, wanted: Bools) -> pd.DataFrame:
        marks = mark(table, IDENTITY)
        identities = marks.where(~marks.duplicated(keep=False), "").tolist()
        salt = seed + repr([table.index.tolist(), identities]).encode()
        prefix = hashlib.sha256(salt).hexdigest()[:8]
        rows = zip(table.index.tolist(), _buses(toolbox, component), wanted, strict=True)
        for at, (name, buses, is_wanted) in enumerate(rows):
            if is_wanted:
                identities[at] = identities[at] or f"u{prefix}-{at}"
                anchors.append(Anchor(component, name, identities[at], buses))
        return table.assign(**{IDENTITY: pd.Series(identities, table.index, marks.dtype)})

    for component in toolbox.involved([*options.component, *_marked(toolbox)]):
        table = toolbox.with_marks(component)
        offered = table.index.isin(options["name"][options.component == component])
        table = tables[component] = identified(component, table, offered)
        if replace:
            table.loc[~offered, "upgradable"] = False
        table.loc[offered, "upgradable"] = True
    table = toolbox.table(toolbox.bus)
    if (ends := table.index.isin(options.filter(ENDS).to_numpy(object).ravel())).any():
        tables[toolbox.bus] = identified(toolbox.bus, table, ends)
    return anchors, tables


def _marked(toolbox: Toolbox) -> list[str]:
    return [c for c in toolbox.upgradable if "upgradable" in toolbox.table(c)]


def _labels(stored: Stored, toolbox: Toolbox, component: str) -> dict[Hashable, Hashable]:
    """From the stored label to the present one, for the elements that are still there."""
    if stored.anchors:
        anchors = [anchor for anchor in stored.anchors if anchor.component == component]
        return dict(_by_anchor(anchors, toolbox, component)) if anchors else {}
    # Format 1 has no anchors, but its marks show most renumberings.
    table, candidates = toolbox.table(component), stored.candidates
    names = pd.Index(candidates["name"][candidates.component == component].unique())
    marked = table.index[mark(table, "upgradable")]
    if not names.isin(marked).all() and len(_lost(candidates, toolbox, component)):
        return {}
    return {name: name for name in names[names.isin(table.index)].tolist()}


def _by_anchor(
    anchors: list[Anchor], toolbox: Toolbox, component: str
) -> Iterator[tuple[Hashable, Hashable]]:
    table = toolbox.table(component)
    labels = table.index.tolist()
    buses = dict(zip(labels, _buses(toolbox, component), strict=True))
    bearers = defaultdict(set)
    for label, identity in zip(labels, mark(table, IDENTITY), strict=True):
        bearers[identity].add(label)
    for anchor in anchors:
        found = bearers[anchor.identity]
        if len(found) == 1:
            yield anchor.name, next(iter(found))
        # A row that was copied, or made anew, counts only if it is where it was.
        elif anchor.name in (found or bearers[""]) and buses[anchor.name] == anchor.buses:
            yield anchor.name, anchor.name


def _buses(toolbox: Toolbox, component: str) -> list[list[Hashable]]:
    return toolbox.table(component)[toolbox.ends(component)].to_numpy().tolist()


def _lost(candidates: pd.DataFrame, toolbox: Toolbox, component: str) -> pd.Index:
    table = toolbox.table(component)
    offered = table.index.isin(candidates["name"][candidates.component == component])
    return table.index[mark(table, "upgradable") & ~offered]
