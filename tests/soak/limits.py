"""Limits just outside what the target plan reaches, which is where false proofs show."""

import numpy as np
from judge import SIDES
from wiring import BRANCHES


class Limits:
    """`intact` and `struck` are the target's (snapshot, reading) without and with an outage."""

    def __init__(self, sketch, intact, struck, may_exclude_it):
        self.sketch, self.intact, self.struck = sketch, intact, struck
        self.may_exclude_it = may_exclude_it

    def tighten(self):
        sketch, cases = self.sketch, self.intact + self.struck
        if self.struck and sketch.chance(0.5):
            vm, cases = self._reached("bus", self.struck), self.intact
            band = np.nanmin(vm) - self._room() / 3, np.nanmax(vm) + self._room() / 3
            sketch.scope["outage_voltage_band"] = float(min(band)), float(max(band))
        self._bands(self._reached("bus", cases))
        if "drop and rise" in sketch.traits:
            self._drop_and_rise(cases)
        self._ratings()
        if "angle limits" in sketch.traits:
            widest = np.nan_to_num(self._highest("angle", self.intact + self.struck), nan=5)
            for row, angle in zip(sketch.tables["line"], widest, strict=True):
                row["v_ang_max"] = 1.02 * angle + 1e-3 if sketch.chance(0.5) else np.nan

    def _reached(self, key, cases):
        return np.array([reading[key] for _, reading in cases])

    def _highest(self, key, cases):
        return np.fmax.reduce(self._reached(key, cases))

    def _room(self):
        """How far a limit lies from the target's value: now and then on the wrong side."""
        inside = self.may_exclude_it and self.sketch.chance(0.04)
        return 10 ** self.sketch.uniform(-5, -1.3) * (-1 if inside else 1)

    def _bands(self, vm):
        sketch, buses = self.sketch, self.sketch.tables["bus"]
        lowest, highest = np.fmin.reduce(vm), np.fmax.reduce(vm)
        bands = np.empty((len(buses), 2))
        bands[:] = np.nanmin(vm) - self._room() / 3, np.nanmax(vm) + self._room() / 3
        for at in sketch.distinct(len(buses), sketch.pick(0, 0, 0, 2, 2, len(buses))):
            if np.isfinite(lowest[at]):
                bands[at] = lowest[at] - abs(self._room()) / 3, highest[at] + abs(self._room()) / 3
        if "drop and rise" in sketch.traits and sketch.chance(0.7):  # so that those bind
            bands += -0.04, 0.04
        if "wide bands" in sketch.traits:
            bands[sketch.random.random(len(buses)) < 0.6] = 0.3, 1.9
        for bus, band in zip(buses, bands.tolist(), strict=True):
            bus["min_vm_pu"], bus["max_vm_pu"] = min(band), max(band)

    def _drop_and_rise(self, cases):
        """From the busbar, from a neighbour or from anywhere; for all snapshots or for each."""
        sketch, buses = self.sketch, self.sketch.tables["bus"]
        count, vm = len(buses), self._reached("bus", cases)
        references = [
            sketch.pick(0, 0, 0, max(at - 1, 0), sketch.integer(count)) for at in range(count)
        ]
        for bus, reference in zip(buses, references, strict=True):
            bus["v_reference"] = reference
        for column, side in SIDES.items():
            most = np.zeros((len(sketch.series["load", "p_mw"]), count))
            np.fmax.at(most, [snapshot for snapshot, _ in cases], side * (vm - vm[:, references]))
            room = [np.nan if sketch.chance(0.3) else self._room() / 3 for _ in buses]
            most = (most + room).clip(0, 0.5)
            for bus, limit in zip(buses, most.max(axis=0).tolist(), strict=True):
                bus[column] = limit
            if "profiles" not in sketch.traits and sketch.chance(0.4):
                sketch.series["bus", column] = most

    def _ratings(self):
        sketch, lines = self.sketch, self.sketch.tables["line"]
        eased = sketch.scope.get("outage_loading_percent", 100) / 100
        for table in BRANCHES:
            highest = self._highest(table, self.intact)
            if self.struck:
                relief = eased if table == "line" else 1  # whose limit is its rating
                highest = np.fmax(highest, self._highest(table, self.struck) / relief)
            column, unit = ("max_i_ka", 1) if table == "line" else ("max_loading_percent", 100)
            for row, reached in zip(sketch.tables[table], unit * highest, strict=True):
                if reached > 1e-3 * row[column]:
                    spare = 3 * self._room() if sketch.chance(0.4) else sketch.uniform(0.3, 3)
                    row[column] = float(reached * (1 + spare))
        for twin in sketch.twins:
            lines[twin]["max_i_ka"] = max(lines[at]["max_i_ka"] for at in sketch.twins)
