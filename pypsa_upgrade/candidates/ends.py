"""The buses that rows name: those of a new branch, or else the ones that the element has."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import ENDS
from pypsa_upgrade.toolboxes.new_buses import end_for, is_new_bus, name_of, named_in

Problem = tuple[int, str]  # a row's position, and the cause


def bus_labels(rows: pd.DataFrame, toolbox: Toolbox, problems: list[Problem]) -> pd.DataFrame:
    """Each cell of the columns of buses as an index label; None where it is empty."""
    cells = rows.filter(ENDS).astype(object)
    if cells.isna().all(axis=None):
        return cells
    find, known = toolbox.finder(toolbox.bus), set(toolbox.coordinates().index)

    def label(at: int, column: str, cell: object) -> Hashable:
        if pd.isna(cell) is True or not str(cell).strip():
            return None
        try:
            if is_new := is_new_bus(text := str(cell).strip()):
                cell = name_of(text)
            if (found := find(cell)) in known:
                return found
            if is_new:
                return end_for(str(cell))
            problems.append((at, f"{column}: the network has no AC bus {found!r}"))
        except UpgradeError as error:
            problems.append((at, f"{column}: {error}"))
        return str(cell)

    labels = {
        c: [label(at, c, cell) for at, cell in enumerate(cells[c])] for c in ENDS if c in cells
    }
    return pd.DataFrame(labels, dtype=object)


def faults(rows: pd.DataFrame, toolbox: Toolbox) -> Iterator[Problem]:
    """Of rows whose component, name and buses could be read."""
    sites: dict[tuple[str, Hashable], dict[str, Hashable]] = {}
    tables = {component: toolbox.table(component) for component in rows.component.unique()}
    levels = toolbox.table(toolbox.bus)[toolbox.voltage_column].to_dict()
    levels |= {end: levels.get(bus.like) for end, bus in named_in(rows, toolbox.line).items()}
    for at, row in rows.filter(["component", "name", *ENDS]).to_dict("index").items():
        component, name = row.pop("component"), row.pop("name")
        given, table = {end: bus for end, bus in row.items() if pd.notna(bus)}, tables[component]
        if foreign := [end for end in given if end not in toolbox.ends(component)]:
            yield at, f"a {component} has no {foreign[0]}"
        elif name in table.index:
            if any(table.at[name, end] != bus for end, bus in given.items()):
                yield at, f"{component} {name!r} exists at other buses, and no option can move it"
        elif cause := _unfit(toolbox, component, name, given, levels):
            yield at, cause
        elif sites.setdefault((component, name), given) != given:
            yield at, f"another row gives the new {component} {name!r} other buses"


def _unfit(
    toolbox: Toolbox, component: str, name: Hashable, given: dict[str, Hashable], levels: dict
) -> str:
    """Why an element that the network lacks is no new branch; empty if it is one."""
    unknown, ends = f"the network has no {component} {name!r}", toolbox.ends(component)
    if component not in toolbox.creatable:
        return unknown + ("; only a branch can be new, so add it out of service" if given else "")
    if len(given) < len(ends):
        return unknown + (f"; a new one needs {' and '.join(ends)}" if given else "")
    if len(set(given.values())) < len(ends):
        return f"the new {component} joins a bus to itself"
    if unreached := [bus for bus in given.values() if levels[bus] is None]:
        return f"the new bus {name_of(unreached[0])!r} needs a new line from a bus that exists"
    kv = [levels[bus] for bus in given.values()]
    if component == toolbox.line and not np.isclose(kv[0], kv[1], rtol=0.1):
        return f"the new {component} joins {kv[0]:g} kV to {kv[1]:g} kV"
    return ""
