"""pandapower's control loop, step for step, on a batch of snapshots."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Ints
from pypsa_upgrade.physics.control.inverters import Inverters
from pypsa_upgrade.physics.control.law import Law, LoopCircuit
from pypsa_upgrade.physics.control.taps import POSITION, TapLaw
from pypsa_upgrade.physics.grid import Element, Grid, Obstacle, over_time
from pypsa_upgrade.physics.powerflow import Circuit, Demand, Settings
from pypsa_upgrade.physics.states import Alternatives, Gate

MOST_STEPS = 30
# A loop that leaves this band on its way does not hold. The proofs need some band there too.
BAND_ON_THE_WAY = (0.5, 1.5)
THE_LOOP = Obstacle("run_control", "where a controller comes to rest depends on its way there")


@dataclass(frozen=True, eq=False)
class Controls:
    """The controllers of one grid that are in service, or that a candidate puts in service."""

    gates: dict[Element, Gate]
    laws: list[Law]  # in the order in which they act
    obstacle: Obstacle = field(default=THE_LOOP, kw_only=True)

    @property
    def modelled(self) -> bool:
        return True

    @property
    def intricate(self) -> list[int]:
        """The candidates whose effect only a run of the loop can tell."""
        return [c for law in self.laws if not isinstance(law, Inverters) for c in law.gate.flips]

    def circuit(self, grid: Grid, built: Bools) -> Circuit:
        return ControlledCircuit(grid, built, self)

    def alternatives(self, row: int) -> Iterator[Alternatives]:
        return (own for law in self.laws for own in law.alternatives(row))

    def on_the_way(self) -> "Controls":
        return Passing(self.gates, self.laws)


class Passing(Controls):
    """The same before they are at rest."""

    def alternatives(self, row: int) -> Iterator[Alternatives]:
        return (own for law in self.laws for own in law.on_the_way(row))


class ControlledCircuit(LoopCircuit):
    """`solve` leaves the controls of its snapshots where they come to rest."""

    def __init__(self, grid: Grid, built: Bools, controls: Controls) -> None:
        super().__init__(grid, built)
        self.controllers, count = list(controls.gates), len(grid.snapshots)
        running = [law for law in controls.laws if law.gate.holds(built)]
        widths = (law.start(self, np.zeros(1, int)).shape[1] for law in running)
        self.state = {law: np.zeros((count, n)) for law, n in zip(running, widths, strict=True)}
        self.restless = np.zeros((count, len(self.controllers)), bool)
        self.taps = [law for law in running if isinstance(law, TapLaw)]
        self.pinned: dict[Law, float] = {}  # taps that stay in a position, whatever they sense

    def first_flow(self, rows: Ints) -> Complexes:
        """Before any controller has acted."""
        for law, state in self.state.items():
            state[rows] = law.start(self, rows)
        for law, position in self.pinned.items():
            self.state[law][rows, POSITION] = position
        return self.power_flow(rows)

    def solve(self, rows: Ints) -> Complexes:
        voltage, todo = self.first_flow(rows), np.arange(len(rows))
        self.restless[rows], trend = False, _Trend(voltage)
        for _ in range(MOST_STEPS + 1):
            magnitude, (low, high) = abs(voltage[todo])[:, self.supplied], BAND_ON_THE_WAY
            self.restless[rows[todo[((magnitude < low) | (magnitude > high)).any(axis=1)]]] = True
            if not len(todo := todo[((magnitude >= low) & (magnitude <= high)).all(axis=1)]):
                break
            self._step(rows[todo], voltage[todo])
            if len(todo := todo[self.restless[rows[todo]].any(axis=1)]):
                voltage[todo] = self.power_flow(rows[todo], trend.next(todo, voltage[todo]))
        self.restless[rows[np.isnan(voltage).any(axis=1)]] = False
        return voltage

    def _step(self, rows: Ints, voltage: Complexes) -> None:
        """Every controller sees the same power flow."""
        self._seen = {law: self.state[law][rows, POSITION] for law in self.taps}
        acting = (law for law in self.state if law not in self.pinned)
        for controller, laws in itertools.groupby(acting, lambda law: law.controller):
            steps = {law: law.step(self, rows, voltage) for law in laws}
            moving = ~np.all([rests for rests, _ in steps.values()], axis=0)
            self.restless[rows, self.controllers.index(controller)] = moving
            for law, (_, state) in steps.items():
                self.state[law][rows[moving]] = state[moving]

    def power(self, rows: Ints, voltage: Complexes, branch: int) -> Complexes:
        y, ends = self.admittance[branch], voltage[:, self.grid.ends[branch]]
        for law in self.taps:
            if law.branch == branch:
                y = law.changer(self).retapped(y, self._seen[law])
        return ends * np.conj((y @ ends[..., None])[..., 0])

    def demand(self, rows: Ints) -> Demand:
        demand = Demand(*(np.array(part, complex) for part in super().demand(rows)))
        for law, state in self.state.items():
            law.add_demand(demand, rows, state[rows])
        return demand

    def retapped(self, rows: Ints) -> tuple[Ints, Complexes]:
        y = np.zeros((len(rows), len(self.taps), 2, 2), complex)
        for at, law in enumerate(self.taps):
            position = self.state[law][rows, POSITION]
            y[:, at] = law.changer(self).retapped(self.admittance[law.branch], position)
        return np.array([law.branch for law in self.taps], int), y

    def positions(self, row: int) -> dict[int, float]:
        return {law.branch: self.state[law][row, POSITION] for law in self.taps}

    def unsettled(self, rows: Ints) -> Bools:
        return self.restless[rows]

    def settings(self, rows: Ints) -> Settings:
        parts = (law.settings(rows, state[rows]) for law, state in self.state.items())
        return {key: values for part in parts for key, values in part.items()}

    def held(self, row: int, voltage: Complexes) -> Circuit:
        demand, admittance = self.demand(np.array([row])), self.grid.variants.admittance.copy()
        for law in self.state:
            law.add_response(demand, row, abs(voltage))
        for law in self.taps:
            own, position = law.changer(self), self.state[law][row, POSITION]
            boost = (position - own.neutral) * own.rated_step
            for variant, other in law.changers.items():  # each at the nearest ratio
                like = other.neutral + boost / (other.rated_step or np.nan)
                admittance[variant] = other.retapped(admittance[variant], np.array([like]))[0]
        return uncontrolled(self, demand, admittance)


class _Trend:
    """Damped controllers close in geometrically, so the last two changes foretell the next."""

    def __init__(self, voltage: Complexes) -> None:
        self.last, self.change = voltage.copy(), np.zeros_like(voltage)

    def next(self, at: Ints, voltage: Complexes) -> Complexes:
        change, earlier = voltage - self.last[at], self.change[at]
        along, size = (np.einsum("ij,ij->i", a, earlier.conj()).real for a in (change, earlier))
        self.last[at], self.change[at] = voltage, change
        return voltage + (along / (size + 1e-300)).clip(0, 0.9)[:, None] * change


def uncontrolled(circuit: Circuit, demand: Demand, admittance: Complexes) -> Circuit:
    """The same plan with this demand in every snapshot, and these variants."""
    grid = circuit.grid
    power, current, shunt = (over_time(part, len(grid.snapshots)) for part in demand)
    variants = replace(grid.variants, admittance=admittance)
    plain = replace(grid, variants=variants, devices=None, controls=None)
    plain = replace(plain, power=power, current=current, shunt=shunt)
    return Circuit(plain, circuit.built)
