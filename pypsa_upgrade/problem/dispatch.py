"""What moves under free dispatch, as the network models see it."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import listed
from pypsa_upgrade.problem.lost_load import Loads, LostLoad
from pypsa_upgrade.problem.outputs import Outputs
from pypsa_upgrade.problem.unit_states import UnitStates

logger = logging.getLogger(__name__)

Series = dict[tuple[str, str], pd.DataFrame]  # (component, attribute): [snapshot, element]


class Dispatch(ABC):
    """A linopy model of the units and their cost, which lacks only the grid."""

    model: linopy.Model
    constant: float = 0.0  # of the objective, which linopy cannot hold
    p: Ints  # [snapshot, bus]: the label of the supply that moves; -1 where there is none
    q: Ints
    outputs: Outputs  # what adds up to those
    weights: Floats  # per snapshot: the discounted hours for which its operation counts
    lost_load: LostLoad | None = None
    # By snapshot and bus that no branch reaches: labels of a load of zero, which has its price.
    marginal_loads = pd.DataFrame()
    # [snapshot, bus]: where units have no connection today, the label of a variable that turns
    # them on at 1 and off at 0; else -1. The network model gives it its value.
    connected: Ints
    moves_voltage: Bools  # per bus: a set point held here may move
    states: dict[str, UnitStates]  # by component, for the units that have options

    def tie_to(self, build: Ints) -> None:
        """Let the candidates' binaries, [candidate, year built], choose the units' states."""
        for states in self.states.values():
            states.tie_to(self.model, build)

    def allow_shedding(self, price: float, candidates: pd.DataFrame) -> None:
        if len((loads := self._firm_loads().without_options(candidates)).names):
            self.lost_load = shed = LostLoad(self.model, loads, price * self.weights)
            self.p, self.q = shed.beside("p", self.p), shed.beside("q", self.q)
            variables = [*self.outputs.variables, shed.variable]
            self.outputs = Outputs(self.model, variables, self.states, self.outputs.rest)

    @abstractmethod
    def _firm_loads(self) -> Loads: ...

    def _chosen(self, component: str, names: pd.Index, otherwise: Ints) -> Ints:
        """[snapshot, unit]: the labels that turn these on, as `connected` does."""
        if component not in self.states:
            return otherwise
        chosen = self.states[component].chosen(names)
        return np.where(chosen >= 0, chosen, otherwise)

    def _by_unit(self, component: str, frame: pd.DataFrame) -> pd.DataFrame:
        return self.states[component].added_up(frame) if component in self.states else frame

    @abstractmethod
    def set_points(self, solution: Floats, voltage: Floats, slacks: Sequence[int] = ()) -> Series:
        """The set points with which a power flow gives this solution and these bus voltages.

        `slacks` are further buses that an outage makes hold their voltage.
        """

    def capacities(self, solution: Floats) -> list[tuple[str, str, str, float]]:
        """Component, name, attribute and value of every capacity that was optimised."""
        return []

    def _if_connected(self, values: xr.DataArray, connected: Ints) -> linopy.LinearExpression:
        """The values times these labels of `connected`; the values alone where there is none."""
        labels = values.copy(data=np.broadcast_to(connected, values.shape))
        terms = xr.Dataset({"coeffs": values.where(labels >= 0, 0), "vars": labels})
        data = terms.expand_dims("_term", axis=-1).assign(const=values.where(labels < 0, 0))
        return linopy.LinearExpression(data, self.model)

    def _add_output(
        self, name: str, lower: xr.DataArray, upper: xr.DataArray, connected: Ints
    ) -> linopy.Variable:
        """lower * connected <= output <= upper * connected, by [snapshot, unit]"""
        stranded = lower.copy(data=np.broadcast_to(connected >= 0, lower.shape))
        output = self.model.add_variables(
            lower.where(~stranded, lower.clip(max=0)),
            upper.where(~stranded, upper.clip(min=0)),
            name=name,
        )
        for side, sign, bound in (("lower", ">=", lower), ("upper", "<=", upper)):
            if (used := stranded & np.isfinite(bound)).any():
                excess = output - self._if_connected(bound.where(used, 0), connected)
                self.model.add_constraints(excess, sign, 0, name=f"{name}-{side}", mask=used)
        return output


def warn_of_stranded(units: list[str]) -> None:
    if units:
        logger.warning(
            "%s has no connection, and is off unless a candidate connects it.", listed(units)
        )


def values_of(labels: xr.DataArray, solution: Floats) -> Any:
    """A variable's values as a Series or a DataFrame; NaN where it is masked."""
    return labels.copy(data=np.where(labels >= 0, solution[labels], np.nan)).to_pandas()
