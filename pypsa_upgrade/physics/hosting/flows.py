"""Power flows of one grid, each with so many MW more at one bus."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics import limits
from pypsa_upgrade.physics.blocks import Batch
from pypsa_upgrade.physics.compiled.cases import EXCESS, LIMIT, Built, solve_cases
from pypsa_upgrade.physics.compiled.controllers import DISCRETE_TAP, SHUNT, VALUE, laws_of
from pypsa_upgrade.physics.compiled.limits import ANGLE, LOADING, OFFSET, VOLTAGE
from pypsa_upgrade.physics.compiled.supply import NONE
from pypsa_upgrade.physics.grid import Grid, over_time
from pypsa_upgrade.physics.hosting.stepping import Readings
from pypsa_upgrade.physics.loading import loading
from pypsa_upgrade.physics.powerflow import Circuit, circuit_of
from pypsa_upgrade.physics.references import LOWER
from pypsa_upgrade.physics.study import Situation, Study

FAR = -1e3  # the excess where there is no limit, or nothing to read
UNSOLVED = -1
STEPPED = ("tap_pos", "step")

Limit = tuple[str, int]  # its kind, and its position among those of that kind
GridWith = Callable[[int, int, float], Grid]  # for this row, with so many MW at this bus


def with_demand(grid: Grid, per_mw: Complexes, row: int, bus: int, mw: float) -> Grid:
    """Only this row is right. `per_mw` is [node, (power, current, shunt)]."""
    parts, node = np.stack([grid.power[row], grid.current[row], grid.shunt[row]]), grid.node_of[bus]
    parts[:, node] += mw * per_mw[node]
    power, current, shunt = (over_time(part, len(grid.snapshots)) for part in parts)
    return replace(grid, power=power, current=current, shunt=shunt)


class ReferenceFlows:
    """By `Circuit`, one at a time. It knows every grid."""

    def __init__(self, grid_with: GridWith, built: Bools) -> None:
        self.grid_with, self.built = grid_with, built
        self._limits: list[Limit] = []

    def read(self, rows: Ints, buses: Ints, mw: Floats) -> Readings:
        trials = zip(rows.tolist(), buses.tolist(), mw.tolist(), strict=True)
        excess, setting = map(np.array, zip(*(self._one(*own) for own in trials), strict=True))
        worst = np.where(np.isnan(excess[:, -1]), UNSOLVED, excess[:, :-1].argmax(axis=1))
        return Readings(excess, setting, worst)

    def _one(self, row: int, bus: int, mw: float) -> tuple[Floats, float]:
        circuit, rows = circuit_of(self.grid_with(row, bus, mw), self.built), np.array([row])
        voltage = circuit.solve(rows)
        sides = [
            (own.kind, (side / own.scale)[0])
            for own in limits.readings(circuit, rows, voltage)
            for side in (own.low - own.value, own.value - own.high)
        ]
        self._limits = self._limits or [(kind, at) for kind, own in sides for at in range(len(own))]
        excess = np.fmax(np.concatenate([own for _, own in sides]), FAR)
        settings = circuit.settings(rows).items()
        steps = [(key, own[0]) for key, own in settings if key[1] in STEPPED and own[0] % 1 == 0]
        worst = np.nan if np.isnan(voltage).any() else excess.max()
        return np.append(excess, worst), float(hash(tuple((k, str(v)) for k, v in steps)))

    def limit(self, worst: int, row: int, bus: int, mw: float) -> Limit:
        return (limits.CONVERGENCE, 0) if worst == UNSOLVED else self._limits[worst]


class CompiledFlows:
    """By the kernels, to which each trial is a snapshot of its own."""

    def __init__(
        self, study: Study, circuit: Circuit, rows: Ints, per_mw: Complexes, other: ReferenceFlows
    ) -> None:
        self.grid, self.circuit, self.per_mw, self.other = circuit.grid, circuit, per_mw, other
        self.batch = Batch(study, self.grid, {Situation(grid=0): rows.tolist()})
        running = np.array([law.gate.holds(circuit.built) for law in laws_of(self.grid)], bool)
        self.built = Built(circuit.built, circuit.chosen, running)
        actuators = self.batch.model.controllers.actuators
        stepped = np.isin(actuators["kind"], [SHUNT, DISCRETE_TAP])
        self._weights = np.sqrt(np.arange(len(actuators)) + np.pi) * stepped  # no two sums agree
        tapped = actuators["place"][actuators["kind"] >= DISCRETE_TAP]
        self._plain = circuit.live & ~np.isin(np.arange(len(circuit.live)), tapped)

    def read(self, rows: Ints, buses: Ints, mw: Floats) -> Readings:
        model, count, at = self.batch.model, len(rows), np.searchsorted(self.batch.rows, rows)
        given, nodes, trials = model.injections, self.grid.node_of[buses], np.arange(count)

        def by_trial(series: np.ndarray) -> np.ndarray:
            return series if len(series) == 1 else series[at]

        demand = {}
        for part, name in enumerate(("power", "current", "shunt")):
            demand[name] = getattr(given, name)[at % len(getattr(given, name))]
            demand[name][trials, nodes] += mw * self.per_mw[nodes, part]
        others = {name: by_trial(getattr(given, name)) for name in ("v_set", "added", "magnitude")}
        model = model._replace(
            injections=given._replace(**demand, **others),
            controllers=model.controllers._replace(series=by_trial(model.controllers.series)),
            limits=model.limits._replace(bound=by_trial(model.limits.bound)),
        )
        cases = np.column_stack([trials, np.broadcast_to([0, NONE, NONE], (count, 3))])
        results, voltages = np.empty((count, 4)), np.zeros((count, self.grid.n_nodes), complex)
        states = np.zeros((count, len(self._weights), 3))
        solve_cases(model, self.built, cases, self.batch.flow, results, voltages, states)
        excess = np.hstack([self._excess(rows, voltages, model.limits.bound), results[:, [EXCESS]]])
        setting = (np.nan_to_num(states[:, :, VALUE]) * self._weights).sum(axis=1)
        return Readings(excess, setting, results[:, LIMIT].astype(int))

    def _excess(self, rows: Ints, voltage: Complexes, bound: Floats) -> Floats:
        """Of those limits that the voltages alone tell. They steer the steps, and judge nothing."""
        grid, circuit, table = self.grid, self.circuit, self.batch.model.limits.table
        size = np.where(circuit.supplied, abs(voltage), np.nan)
        band, offset = (np.flatnonzero(table["kind"] == kind) for kind in (VOLTAGE, OFFSET))
        apart = size[:, table["node"][offset]] - size[:, table["other"][offset]]
        share = loading(grid, circuit.chosen, *(voltage[:, end] for end in grid.ends.T))
        parts = [
            table["side"][band] * (size[:, table["node"][band]] - bound[:, band]),
            table["side"][offset] * apart - bound[:, offset],
            (share / grid.limits(rows, circuit.chosen) - 1)[:, self._plain],
        ]
        if grid.relative_band:  # the granted band may allow more
            own = size[:, table["node"][offset]] - table["edge"][offset]
            parts[1] = np.minimum(parts[1], table["side"][offset] * own)
        return np.fmax(np.hstack(parts), FAR)

    def limit(self, worst: int, row: int, bus: int, mw: float) -> Limit:
        grid, table = self.grid, self.batch.model.limits.table
        if worst == UNSOLVED:  # the kernels do not say whether a controller is the cause
            found = self.other.read(np.array([row]), np.array([bus]), np.array([mw]))
            return self.other.limit(UNSOLVED if found.holds[0] else found.worst[0], row, bus, mw)
        own, is_lower = table[worst], table[worst]["side"] == LOWER
        if own["kind"] in (LOADING, ANGLE):
            return limits.LOADING if own["kind"] == LOADING else limits.ANGLE, own["branch"]
        if own["kind"] == OFFSET:
            first = np.argmax((table["kind"] == OFFSET) & (table["side"] == own["side"]))
            return limits.DROP if is_lower else limits.RISE, worst - int(first)
        tightness = grid.v_min[row] if is_lower else -grid.v_max[row]
        fused = grid.node_of == own["node"]
        return limits.VOLTAGE, int(np.argmax(np.where(fused, tightness, -np.inf)))
