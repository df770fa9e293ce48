"""The argument `outages`, as elements."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.spellings import component_among

EVERY_BRANCH = "n-1"


class OutageList(NamedTuple):
    named: list[Element]  # whether the network has them or not
    has_every_branch: bool

    @staticmethod
    def of(toolbox: Toolbox, given: Any) -> "OutageList":
        if given is None or _is_every_branch(given):
            return OutageList([], given is not None)
        if not pd.api.types.is_list_like(given):
            raise UpgradeError(
                f"outages must be 'n-1' or a list of (component, name), not {given!r}"
            )
        entries = [_members(entry) for entry in given if not _is_every_branch(entry)]
        problems = (
            f"{member!r} is not a pair (component, name)"
            for members in entries
            for member in members
            if not _is_pair(member)
        )
        refuse("Bad outages", problems)
        named = (Element.of_members([_element(toolbox, *m) for m in own]) for own in entries)
        return OutageList(list(dict.fromkeys(named)), any(map(_is_every_branch, given)))


def kept(given: Any) -> Any:
    """With lists for its iterators, as it is read more than once."""
    if not (isinstance(given, Iterator | list | tuple)):
        return given
    return [list(entry) if isinstance(entry, Iterator) else entry for entry in given]


def _is_every_branch(entry: Any) -> bool:
    return isinstance(entry, str) and entry.lower() == EVERY_BRANCH


def _members(entry: Any) -> list[Any]:
    is_group = pd.api.types.is_list_like(entry) and any(map(pd.api.types.is_list_like, entry))
    return list(entry) if is_group else [entry]


def _is_pair(member: Any) -> bool:
    is_list = pd.api.types.is_list_like
    return is_list(member) and len(member) == 2 and not any(map(is_list, member))


def _element(toolbox: Toolbox, spelled: Any, name: Any) -> Element:
    kinds = (*toolbox.upgradable, *toolbox.units, toolbox.bus)
    component = component_among(kinds, spelled) or spelled
    return Element(component, toolbox.label_for(name, component))
