"""What pandapower's controllers refer to, and may have lost in an edit or in a file."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower import control

from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.physics.grid import Element


def vet(net: Any, controllers: Iterable[Element]) -> None:
    lost = (
        f"{c} {what}" for c in controllers for what in _lost(net, net.controller.object[c.name])
    )
    refuse("Cannot run the controllers", lost)


def _lost(net: Any, own: Any) -> Iterator[str]:
    for table, labels in _named(own):
        known = net.get(table, pd.DataFrame()).index
        if gone := [n for n in np.ravel(labels).tolist() if n is not None and n not in known]:
            yield f"names {table} {listed(gone)}, which does not exist"
    for part in ("q_model", "pqv_area") if isinstance(own, control.DERController) else ():
        if isinstance(getattr(own, part), str):
            yield f"has lost its {part}, of which to_json saves only the name; set it again"


def _named(own: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(own, control.TrafoController | control.PQController):
        yield own.element, own.element_index
    if isinstance(own, control.DERController):
        yield "bus", own.bus
    if isinstance(own, control.DiscreteShuntController):
        yield "shunt", own.shunt_index
        yield "bus", own.controlled_bus
    if isinstance(own, control.CharacteristicControl | control.BinarySearchControl):
        yield own.input_element.removeprefix("res_"), own.input_element_index
        yield own.output_element, own.output_element_index
    if isinstance(own, control.CharacteristicControl):
        yield "characteristic", own.characteristic_index
    if isinstance(own, control.DroopControl | control.VDroopControl_local):
        yield "controller", own.controller_idx
        yield "bus", own.bus_idx
