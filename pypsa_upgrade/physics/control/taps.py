"""Tap changers that hold a voltage. A tap is an ideal ratio at one end of its branch."""

import itertools
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.control.law import Law, LoopCircuit, sensed
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.powerflow import Settings
from pypsa_upgrade.physics.switchgear import in_series

POSITION, BAND = 0, slice(1, 3)  # in a tap law's state


class Changer(NamedTuple):
    """The tap changer of one variant."""

    end: int
    position: float  # as stored
    neutral: float
    lowest: float
    highest: float
    step: float  # of the ratio; 0 where the power flow ignores the tap
    rated_step: float  # as the controller takes it
    lowers: float  # 1 if a higher position is meant to lower the voltage, else -1; NaN if unknown
    gain: float  # positions for a deviation of 1 p.u.
    lead: tuple[complex, complex]  # see `Switchgear`

    def ratio(self, position: Floats | float) -> Floats:
        """Relative to the stored position."""
        now, stored = (1 + (p - self.neutral) * self.step for p in (position, self.position))
        return np.nan_to_num(now / stored, nan=1.0)

    def retapped(self, admittance: Complexes, position: Floats) -> Complexes:
        """[position, 2, 2]"""
        scale = np.ones((len(position), 2))
        scale[:, self.end] = 1 / self.ratio(position)
        if not any(self.lead):
            return admittance * scale[:, :, None] * scale[:, None, :]
        lead = np.array(self.lead)
        return in_series(in_series(admittance, lead) * scale[:, :, None] * scale[:, None, :], -lead)

    def stops(self, position: Floats | float) -> tuple[Bools, Bools]:
        """Whether it can raise the voltage no further, and whether it can lower it no further."""
        ends = np.equal(position, self.lowest), np.equal(position, self.highest)
        return ends if self.lowers > 0 else ends[::-1]


@dataclass(frozen=True, eq=False)
class TapLaw(Law):
    element: Element
    branch: int
    sensor: int
    changers: dict[int, Changer]  # by variant
    band: tuple[float, float]  # in which it rests
    # The controller's other branches. While one is in service, it moves even a tap that is out.
    fellows: tuple[int, ...] = field(default=(), kw_only=True)

    def changer(self, circuit: LoopCircuit) -> Changer:
        return self.changers[circuit.chosen[self.branch]]

    def start(self, circuit: LoopCircuit, rows: Ints) -> Floats:
        return np.tile([self.changer(circuit).position, *self.band], (len(rows), 1))

    def step(self, circuit: LoopCircuit, rows: Ints, voltage: Complexes) -> tuple[Bools, Floats]:
        changer, state = self.changer(circuit), circuit.state[self][rows]
        if not circuit.grid.variants.active[circuit.chosen[[self.branch, *self.fellows]]].any():
            return np.ones(len(rows), bool), state
        (position, low, high), v = state.T, sensed(circuit, voltage, self.sensor)
        at_top, at_bottom = changer.stops(position)
        rests = ((v > low) | at_top) & ((v < high) | at_bottom) | np.isnan(v)
        state[:, POSITION] = self._moved(changer, position, v, low, high)
        return rests & ~np.isnan(changer.lowers), state

    @abstractmethod
    def _moved(
        self, changer: Changer, position: Floats, v: Floats, low: Floats, high: Floats
    ) -> Floats: ...

    @abstractmethod
    def positions(self, changer: Changer) -> list[tuple[float, float]]:
        """Ranges that cover every position at which it can rest, rising."""

    @abstractmethod
    def band_around(self, set_point: Floats, changer: Changer) -> tuple[Floats, Floats]: ...

    def settings(self, rows: Ints, state: Floats) -> Settings:
        return {(self.element, "tap_pos"): state[:, POSITION]}


@dataclass(frozen=True, eq=False)
class DiscreteTap(TapLaw):
    """One position at a time, until the voltage is inside the band."""

    tolerance: float
    half_width: float | None  # of a band around a moving set point; else half a step's

    def _moved(
        self, changer: Changer, position: Floats, v: Floats, low: Floats, high: Floats
    ) -> Floats:
        wish = changer.lowers * (1.0 * (v > high) - (v < low))
        up, down = (
            (wish > 0) & (position < changer.highest),
            (wish < 0) & (position > changer.lowest),
        )
        return position + up - down

    def positions(self, changer: Changer) -> list[tuple[float, float]]:
        room = np.nan_to_num(
            [changer.position - changer.lowest, changer.highest - changer.position]
        )
        down, up = np.ceil(room.clip(0))
        return [(p, p) for p in (changer.position + np.arange(-down, up + 1)).tolist()]

    def band_around(self, set_point: Floats, changer: Changer) -> tuple[Floats, Floats]:
        half = self.half_width or abs(changer.rated_step) / 2 + self.tolerance
        return set_point - half, set_point + half


@dataclass(frozen=True, eq=False)
class ContinuousTap(TapLaw):
    """Straight to the position that would give the set point."""

    tolerance: float

    def _moved(
        self, changer: Changer, position: Floats, v: Floats, low: Floats, high: Floats
    ) -> Floats:
        deviation = np.nan_to_num(v - low * (1 + self.tolerance))
        wish = position + deviation * changer.gain * changer.lowers
        return np.clip(wish, changer.lowest, changer.highest)

    def positions(self, changer: Changer) -> list[tuple[float, float]]:
        low, high = changer.lowest, changer.highest
        cuts = np.linspace(low, high, int(np.ceil((high - low) / 2)) + 1).tolist()
        points = [(p, p) for p in {low, high, changer.position}]
        return sorted([*points, *itertools.pairwise(cuts)])

    def band_around(self, set_point: Floats, changer: Changer) -> tuple[Floats, Floats]:
        return set_point / (1 + self.tolerance), set_point / (1 - self.tolerance)


@dataclass(frozen=True, eq=False)
class Compounding(Law):
    """Moves a tap changer's set point with the power through its transformer."""

    tap: TapLaw
    branch: int
    end: int
    part: Literal["real", "imag"]
    curve: tuple[Floats, Floats]  # from that power to the set point
    set_point: float  # as stored
    tolerance: float

    def start(self, circuit: LoopCircuit, rows: Ints) -> Floats:
        """The set point, and whether it has acted yet."""
        return np.tile([self.set_point, 0], (len(rows), 1))

    def step(self, circuit: LoopCircuit, rows: Ints, voltage: Complexes) -> tuple[Bools, Floats]:
        state, power = circuit.state[self], circuit.power(rows, voltage, self.branch)[:, self.end]
        wanted = np.interp(getattr(power, self.part), *self.curve)
        rests = (abs(wanted - state[rows, 0]) < self.tolerance) & (state[rows, 1] > 0)
        # It writes its set point even at rest.
        state[rows, 0] = wanted
        if self.tap in circuit.state:
            band = self.tap.band_around(wanted, self.tap.changer(circuit))
            circuit.state[self.tap][rows, BAND] = np.column_stack(band)
        return rests, np.column_stack([wanted, np.ones(len(rows))])

    def set_points(self, least: float, most: float) -> Floats:
        """The lowest and highest that the tap changer can have seen at rest with such a power."""
        x = self.curve[0]
        values = np.interp([least, most, *x[(x > least) & (x < most)]], *self.curve)
        return np.array([values.min() - self.tolerance, values.max() + self.tolerance])
