"""The buses that come with new branches. An end such as "new: station 7" names one."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from pypsa_upgrade.toolboxes.editing import ENDS

NEW = "new:"


class NewBus(NamedTuple):
    name: str
    like: Hashable | None  # the bus from which a new line reaches it
    at: Hashable | None  # the bus that a new transformer joins it to

    @property
    def model(self) -> Hashable:
        """The bus whose data it takes."""
        return self.at if self.like is None else self.like


def is_new_bus(end: Any) -> bool:
    return isinstance(end, str) and end.startswith(NEW) and bool(name_of(end))


def name_of(end: Any) -> Any:
    return end.removeprefix(NEW).strip() if isinstance(end, str) and end.startswith(NEW) else end


def end_for(name: str) -> str:
    return f"{NEW} {name}"


def named_in(options: pd.DataFrame, line: str) -> dict[str, NewBus]:
    """By the end that names each."""
    found: dict[str, NewBus] = {}
    for component, end, other in _joined(options):
        bus = found.get(end, NewBus(name_of(end), None, None))
        if component == line and bus.like is None:
            bus = bus._replace(like=other)
        elif component != line and bus.at is None:
            bus = bus._replace(at=other)
        found[end] = bus
    return found


def _joined(options: pd.DataFrame) -> Iterator[tuple[str, str, Hashable | None]]:
    ends = options.filter(ENDS).to_numpy(object)
    given = pd.notna(ends).any(axis=1)
    for component, row in zip(options.component[given], ends[given], strict=True):
        other = next((end for end in row if pd.notna(end) and not is_new_bus(end)), None)
        yield from ((component, end, other) for end in row if is_new_bus(end))
