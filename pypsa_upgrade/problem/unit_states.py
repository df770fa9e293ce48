"""Options of the units that a dispatch moves.

Each state of such a unit, today's or an option's, is a unit of its own in the model, and is off
unless the plan chooses it. So an option may set any limit or price, and the rows stay linear.
"""

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.physics.grid import TODAY
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.program import Rows
from pypsa_upgrade.solvers.terms import Terms


@dataclass(eq=False)
class UnitStates:
    """Of one component. Today's state has its unit's label."""

    component: str
    labels: pd.Index
    unit: pd.Index  # per state
    candidate: Ints  # per state, its position among the candidates; or TODAY

    def define(self, model: linopy.Model, period: Ints) -> None:
        """`period` is the number of each snapshot's."""
        coords = [pd.RangeIndex(period.max() + 1, name="stage"), self.labels.rename("state")]
        variable = model.add_variables(0, 1, coords, f"{self.component}-chosen")
        self._chosen, self._period = variable.labels.transpose("stage", ...).to_numpy(), period

    def chosen(self, names: pd.Index) -> Ints:
        """[snapshot, name]: the label of a variable that is 1 while it is; -1 without options."""
        at = self.labels.get_indexer(names)
        return np.where(at >= 0, self._chosen[self._period][:, at], -1)

    def tie_to(self, model: linopy.Model, build: Ints) -> None:
        """`build` has the labels of the candidates' binaries, [candidate, year built]."""
        option, (unit, units) = self.candidate != TODAY, pd.factorize(self.unit)
        for stage, chosen in enumerate(self._chosen):
            built = Terms.of(chosen[option]) - Terms.of(build[self.candidate[option], : stage + 1])
            terms = Terms.stack(built, Terms.of(chosen).into(unit, len(units)))
            side = np.repeat([0.0, 1.0], [built.size, len(units)])
            rows = Rows(f"{self.component}-chosen-in_{stage}", terms, side, side)
            linopy_bridge.add_rows(model, rows, linopy_bridge.width_of(model))

    def added_up(self, frame: pd.DataFrame) -> pd.DataFrame:
        """From a column a state to a column a unit."""
        unit = dict(zip(self.labels, self.unit, strict=True))
        return frame.T.groupby(pd.Index([unit.get(n, n) for n in frame]), sort=False).sum().T

    def never_in(self, states: pd.Index, solution: Floats) -> pd.Index:
        """The units that take none of these states."""
        taken = (solution[self._chosen] > 0.5).any(axis=0) & self.labels.isin(states)
        return self.unit.difference(self.unit[taken])
