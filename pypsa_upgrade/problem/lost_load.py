"""Load that a free dispatch sheds at a price, with its share of the Mvar."""

import logging
from typing import NamedTuple

import linopy
import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.errors import listed
from pypsa_upgrade.problem.outputs import Port, Variable
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.program import Rows
from pypsa_upgrade.solvers.terms import Terms

logger = logging.getLogger(__name__)

SHED = "Load-shed"
NOISE = 1e-8  # of a load; an interior-point solver never quite reaches zero


class Loads(NamedTuple):
    """Those at the grid's buses that draw what they are set to."""

    component: str
    names: pd.Index
    bus: Ints
    demand: Complexes  # [snapshot, load]
    has_free_mvar: Bools  # per load: a slack without a unit gives any reactive power at its bus

    def without_options(self, candidates: pd.DataFrame) -> "Loads":
        """What is left to shed of any other depends on the plan."""
        offered = self.names.isin(candidates["name"][candidates.component == self.component])
        if (named := offered & (self.demand.real > 0).any(axis=0)).any():
            logger.warning(
                "%s %s has candidates, and so is never shed.",
                self.component,
                listed(self.names[named]),
            )
        at = np.flatnonzero(~offered & (self.demand.real > 0).any(axis=0))
        return Loads(
            self.component, self.names[at], self.bus[at], self.demand[:, at], self.has_free_mvar[at]
        )


class LostLoad:
    def __init__(self, model: linopy.Model, loads: Loads, price: Floats) -> None:
        """`price` is that of a MW in each snapshot."""
        self.model, self.loads, self.most = model, loads, loads.demand.real.clip(min=0)
        shed = linopy_bridge.add_by_snapshot(model, SHED, loads.names, 0.0, self.most)
        self.labels = shed.to_numpy()
        paid = (model[SHED] * shed.copy(data=np.broadcast_to(price[:, None], shed.shape))).sum()
        other = model.objective.expression
        model.add_objective(paid if other.empty else other + paid, overwrite=True)
        mvar = np.divide(loads.demand.imag, self.most, 0 * self.most, where=self.most > 0)
        self.share = 1 + 1j * mvar * ~loads.has_free_mvar

    @property
    def variable(self) -> Variable:
        """What is shed stays so during an outage, and no more is: that would be for free."""
        ports = [Port(self.loads.bus, self.share)]
        return Variable(self.loads.component, self.loads.names, self.labels, ports, reach=0.0)

    def beside(self, power: str, supply: Ints) -> Ints:
        """From the labels of the supply by [snapshot, bus], those of it and what is shed."""
        share = self.share.real if power == "p" else self.share.imag
        if not len(at := np.flatnonzero(share.any(axis=0))):
            return supply
        buses, bus = np.unique(self.loads.bus[at], return_inverse=True)
        name = f"Bus-{power}_with_shed"
        total = linopy_bridge.add_by_snapshot(self.model, name, pd.Index(buses), -np.inf, np.inf)
        labels, rows = total.to_numpy(), np.arange(total.size).reshape(total.shape)
        shed = Terms.of(self.labels[:, at].ravel(), share[:, at].ravel())
        terms = shed.into(rows[:, bus].ravel(), rows.size) - Terms.of(labels.ravel())
        terms, zero = terms + Terms.of(supply[:, buses].ravel()), np.zeros(rows.size)
        width = linopy_bridge.width_of(self.model)
        linopy_bridge.add_rows(self.model, Rows(name, terms, zero, zero), width)
        supply = supply.copy()
        supply[:, buses] = labels
        return supply

    def served(self, solution: Floats, snapshots: pd.Index) -> pd.DataFrame:
        """The share of each load."""
        shed = np.divide(solution[self.labels], self.most, 0 * self.most, where=self.most > 0)
        return pd.DataFrame(
            1 - np.where(shed > NOISE, shed, 0).clip(max=1), snapshots, self.loads.names
        )
