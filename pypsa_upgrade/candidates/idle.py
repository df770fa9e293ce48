"""Adds the elements that the catalogue's offers of control and storage put to work."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

from pypsa_upgrade.candidates.rules import as_list
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.toolboxes.base import Tables, Toolbox

SUBJECT = "Cannot add these elements"


def add(toolbox: Toolbox, tap_control: Any, shunts: Any, storage: Any) -> None:
    """All or nothing, and none that is there already."""
    tables: Tables = {}
    if tap_control is not None:
        tables |= toolbox.equipment.with_idle_tap_controllers(*_band(tap_control))
    if shunts is not None:
        taken = set(toolbox.equipment.empty_shunts())
        if buses := [bus for bus in _buses(toolbox, shunts) if bus not in taken]:
            tables |= toolbox.equipment.with_empty_shunts(buses)
    if storage is not None:
        taken = set(toolbox.equipment.empty_batteries())
        if buses := [bus for bus in _buses(toolbox, storage) if bus not in taken]:
            tables |= toolbox.equipment.with_empty_batteries(buses)
    toolbox.replace_tables(tables)


def _band(given: Any) -> tuple[float, float]:
    band = as_list(given)
    if len(band) == 2 and all(isinstance(v, Real) for v in band) and 0 < band[0] < band[1] < 2:
        return float(band[0]), float(band[1])
    raise UpgradeError(f"{SUBJECT}: tap_control must be (low, high) in p.u., not {given!r}")


def _buses(toolbox: Toolbox, given: Any) -> list[Hashable]:
    buses = list(dict.fromkeys(map(toolbox.finder(toolbox.bus), as_list(given))))
    known = toolbox.coordinates().index
    refuse(SUBJECT, (f"the network has no AC bus {bus!r}" for bus in buses if bus not in known))
    return buses
