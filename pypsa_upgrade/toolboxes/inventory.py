"""The elements of a network as people know them: name, place, voltage and length."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.geometry import route_of
from pypsa_upgrade.toolboxes.new_buses import name_of, named_in

BUSES = ("bus", "Bus")
LINES = ("line", "Line")
TRANSFORMERS = ("trafo", "trafo3w", "Transformer")
BRANCHES = (*LINES, *TRANSFORMERS, "impedance", "dcline", "Link")
UNITS = ("shunt", "sgen", "gen", "load", "storage", "ext_grid")
UNITS_OF_PYPSA = ("ShuntImpedance", "Generator", "Load", "StorageUnit", "Store")
COMPONENTS = (*BUSES, *BRANCHES, "switch", *UNITS, *UNITS_OF_PYPSA, "controller")

# Both toolboxes' words for the same thing.
ENDS = ("from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "bus0", "bus1", "bus")
STATES = ("closed", "in_service", "active")
NUMBERS = {"vn_kv": "kv", "v_nom": "kv", "length_km": "km", "length": "km"}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
WGS84 = "EPSG:4326"


def key(component: object, label: object) -> str:
    """Such as "line 27", also where a table with blanks has made the label a float."""
    whole = isinstance(label, float) and label.is_integer()
    return f"{component} {label:.0f}" if whole else f"{component} {label}"


def keys(rows: pd.DataFrame) -> list[str]:
    return list(map(key, rows.component, rows["name"]))


def inventory(toolbox: Toolbox, upgrades: pd.DataFrame) -> Tables:
    """A table for each component, with the branches and buses that these upgrades would create."""
    present = set(toolbox.components)
    tables = {c: toolbox.table(c) for c in COMPONENTS if c in present}
    found = described(tables)
    if buses := named_in(upgrades, toolbox.line).values():
        rows = tables[toolbox.bus].loc[[bus.model for bus in buses]]
        rows = rows.filter([*NUMBERS, *STATES]).set_axis([bus.name for bus in buses])
        added = _described(toolbox.bus, rows, toolbox.bus)
        found[toolbox.bus] = pd.concat([found[toolbox.bus], added])
    for component, rows in upgrades[upgrades.component.isin(BRANCHES)].groupby("component"):
        new = rows[~rows["name"].isin(tables[component].index)].drop_duplicates("name")
        if len(new):
            own = new.set_index("name").dropna(axis=1, how="all")
            added = _described(component, own, toolbox.bus).assign(closed=False, new=True)
            found[component] = pd.concat([found.get(component), added])
    return found


def described(tables: Tables) -> Tables:
    """From native tables, indexed by `key`. A column that says nothing is left out.

    `title` is the planner's name, `bus0` to `bus2` are the ends, and `host` is the branch of a
    switch or the first element of a controller.
    """
    bus = next(component for component in BUSES if component in tables)
    found = {c: _described(c, table, bus) for c, table in tables.items() if len(table)}
    if "controller" in found:
        _add_controlled(found["controller"], tables["controller"], titles(found))
    return found


def titles(elements: Tables) -> dict[str, str]:
    """By `key`, for the elements that have a name of their own."""
    named = (table.title[table.title != ""] for table in elements.values() if "title" in table)
    return {at: title for own in named for at, title in own.dropna().items()}


def crs_of(toolbox: Toolbox) -> str:
    """The reference system of the coordinates. pandapower states none."""
    crs = getattr(toolbox.network, "crs", None)
    return pyproj.CRS(crs).to_string() if crs else WGS84


def _described(component: str, table: pd.DataFrame, bus: str) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    if "name" in table and any(own := _titles(component, table["name"])):
        columns["title"] = own
    if component not in BUSES:
        for at, end in enumerate(end for end in ENDS if end in table):
            columns[f"bus{at}"] = [key(bus, name_of(label)) for label in table[end].tolist()]
    for native, column in NUMBERS.items():
        if native in table and component in (BUSES if column == "kv" else LINES):
            columns[column] = table[native].to_numpy(float, na_value=np.nan)
    for state in table.columns.intersection(STATES):
        columns["closed"] = table[state].to_numpy(bool, na_value=True)
    if "normally_open" in table:
        columns["normally_open"] = table.normally_open.isin([True, "True", "true"]).to_numpy()
    if component in BRANCHES and "build_year" in table:
        columns["first_year"] = table.build_year.to_numpy(float)
        columns["end_year"] = columns["first_year"] + np.array(table.get("lifetime", np.inf), float)
    if component == "switch":
        hosts = np.array(list(map(key, table.et.map(SWITCHED), table.element.tolist())))
        columns["bus1"] = np.where(table.et == "b", hosts, "")
        columns["host"] = np.where(table.et == "b", "", hosts)
    for geometry in table.columns.intersection(["geo", "geometry"]):
        if component in (*LINES, "bus") and any(routes := list(map(route_of, table[geometry]))):
            columns["route"] = routes
    return pd.DataFrame(columns, [key(component, label) for label in table.index.tolist()])


def _titles(component: str, names: pd.Series) -> list[str]:
    """The index label is added where the name alone could mean another element."""
    texts = ["" if pd.isna(name) is True else key("", name).strip() for name in names.tolist()]
    shared = pd.Index(texts).duplicated(keep=False)
    return [
        _title(component, label, text, is_shared)
        for label, text, is_shared in zip(names.index.tolist(), texts, shared, strict=True)
    ]


def _title(component: str, label: Hashable, text: str, is_shared: bool) -> str:
    if text in ("", str(label)):
        return ""
    words = (component, "trafo", "transformer") if component in TRANSFORMERS else (component,)
    title = text if any(word in text.lower() for word in words) else f"{component} {text}"
    return f"{title} (index {label})" if is_shared or text.isdigit() else title


def _add_controlled(found: pd.DataFrame, table: pd.DataFrame, known: Mapping[str, str]) -> None:
    hosts, texts = [], []
    for at, controller in zip(found.index, table.object, strict=True):
        own = vars(controller)
        labels = np.ravel(own.get("element_index", own.get("shunt_index", []))).tolist()
        hosts.append(key(own.get("element", "shunt"), labels[0]) if labels else "")
        more = f" and {len(labels) - 1} more" * (len(labels) > 1)
        where = f" of {known.get(hosts[-1], hosts[-1])}{more}" if labels else f" ({at})"
        texts.append(known.get(at) or own.get("name") or type(controller).__name__ + where)
    found["host"], found["title"] = hosts, list(map(str, texts))
