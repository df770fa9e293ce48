"""Controllers with a profile that a candidate puts in or out of service."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.physics.devices import Devices
from pypsa_upgrade.physics.grid import Element, Obstacle
from pypsa_upgrade.physics.states import Gate
from pypsa_upgrade.toolboxes.base import DISPATCHED
from pypsa_upgrade.toolboxes.devices import DEMAND, SUBJECT
from pypsa_upgrade.toolboxes.pandapower import injections, options, profiles
from pypsa_upgrade.toolboxes.pandapower.devices import SCALED, SHARES
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots
from pypsa_upgrade.toolboxes.pandapower.topology import Topology, controllable

POWERS = ["p_mw", "q_mvar", "scaling"]
WIRING = ["bus", "switch", "line", "trafo", "trafo3w", "impedance"]
SUPPLY = {
    ("load", "in_service"),
    ("gen", "in_service"),
    ("ext_grid", "in_service"),
    ("gen", "slack"),
}


def offered(net: Any, candidates: pd.DataFrame) -> dict[Hashable, list[int]]:
    """For each controller with data, the positions of the options that reverse `in_service`."""
    own = candidates.reset_index(drop=True)
    if (own := own[own.component == "controller"]).empty:
        return {}
    after = options.rebuilt(net, "controller", own).in_service.to_numpy(bool)
    own = own[after != net.controller.in_service[own["name"]].to_numpy(bool)]
    return {
        name: rows.index.tolist()
        for name, rows in own.groupby("name", sort=False)
        if profiles.has_data(net.controller.object[name])
    }


class Schedules:
    def __init__(self, net: Any, candidates: pd.DataFrame, cases: Snapshots) -> None:
        self.net, self.candidates = copy.copy(net), candidates
        self.flips = offered(net, candidates) if cases.reads_profiles else {}
        self._cases: dict[frozenset, Snapshots] = {frozenset(): cases}
        serving = [name for name in self.flips if net.controller.in_service[name]]
        for names in [[name] for name in self.flips] + [serving] * (len(serving) > 1):
            try:
                if cases.are_implied:
                    own = Snapshots(self._reversed(names), None)
                    if not (own.are_time_steps and own.labels.equals(cases.labels)):
                        raise UpgradeError("it changes the time steps; give snapshots=range(...)")
                self.cases(*names)
            except UpgradeError as error:
                self._refuse(names, str(error))
        found = (profiles.of(name, net.controller.object[name]) for name in self.flips)
        self._profiles = {profile.controller: profile for profile in found if profile}
        for name, (_, element, column, *_) in self._profiles.items():
            if (element in WIRING and column != "tap_pos") or (element, column) in SUPPLY:
                cause = "a profile that is offered may change no branch, limit or need of supply"
                self._refuse([name], f"it sets {element}.{column}, but {cause}")

    def _refuse(self, names: Sequence[Hashable], cause: str) -> None:
        rows = self.candidates.index[[self.flips[name][0] for name in names]].tolist()
        refuse(SUBJECT, (f"row {row!r}: {cause}" for row in rows))

    def cases(self, *names: Hashable) -> Snapshots:
        """With these controllers reversed."""
        if (key := frozenset(names)) not in self._cases:
            self._cases[key] = self._cases[frozenset()].read_again(self._reversed(names))
        return self._cases[key]

    def _reversed(self, names: Sequence[Hashable]) -> Any:
        net, table = copy.copy(self.net), self.net.controller
        serving = table.in_service.astype(bool) ^ table.index.isin(names)
        net.controller = table.assign(in_service=serving)
        return net

    def cases_of(self, built: Bools) -> Snapshots:
        return self.cases(*(name for name, at in self.flips.items() if built[at].any()))

    @property
    def gates(self) -> dict[Element, Gate]:
        serving, flips = self.net.controller.in_service, self.flips.items()
        return {Element("controller", n): Gate(bool(serving[n]), tuple(at)) for n, at in flips}

    def setting(self, element: Element) -> list[Hashable]:
        """The controllers whose profile sets this element."""
        every = self._profiles.items()
        return [n for n, p in every if p.element == element.component and element.name in p.labels]

    def obstacles(self) -> Iterator[Obstacle]:
        """Without any, each controller adds a demand of its own, whatever else is built."""
        sites = set(map(Element, self.candidates.component, self.candidates["name"]))
        for name, (_, element, column, labels, *_) in self._profiles.items():
            subject = f"the offer of controller {name}"
            if element not in SCALED or column not in POWERS:
                yield Obstacle(subject, f"its profile sets {element}.{column}")
            for own in (Element(element, label) for label in labels):
                if own in sites or len(self.setting(own)) > 1:
                    yield Obstacle(subject, f"it shares {own} with another candidate")
            if self._loads_may_reshare():
                yield Obstacle(subject, "options of loads change the voltage dependence")

    def _loads_may_reshare(self) -> bool:
        own = self.candidates[self.candidates.component == "load"]
        shares = (rows.filter(SHARES).astype(float).fillna(0) for rows in (self.net.load, own))
        return len(own) > 0 and any(part.any(axis=None) for part in shares)

    def devices(self, topology: Topology, today: dict[str, Any], free: bool) -> Devices | None:
        """What each option adds to the demand, at every node where that is anything."""
        if not self._profiles or any(self.obstacles()):
            return None
        found = []
        for name, (_, element, _, labels, *_) in self._profiles.items():
            if free and self.net[element].index[controllable(self.net, element)].isin(labels).any():
                self._refuse([name], DISPATCHED)
            after = injections.read(replace(topology, cases=self.cases(name)), free)
            added = np.array([after[part] - today[part] for part in DEMAND])
            nodes = np.flatnonzero(added.any(axis=(0, 1)))
            found += [(at, node, added[:, :, node]) for at in self.flips[name] for node in nodes]
        if not found:
            return None
        candidate, node, parts = zip(*found, strict=True)
        return Devices(np.array(candidate), np.array(node), *np.stack(parts, axis=2))
