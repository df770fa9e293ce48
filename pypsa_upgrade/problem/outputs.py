"""The powers that a dispatch sets, unit by unit. An outage strikes or moves them one by one."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import linopy
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.errors import refuse
from pypsa_upgrade.physics.grid import Element, Grid, sum_at
from pypsa_upgrade.problem.unit_states import UnitStates
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.terms import LINEAR, Terms

CORRECTIVE = "corrective_mw"
# The model's rows that keep an output within its unit's size. Ramps and energy are no such limits.
LIMITS = re.compile(r"[^-]+-(.*-)?(p|p_dispatch|p_store|q|q_from|q_to)-(lower|upper)")

Range = tuple[Floats, Floats]


class Port(NamedTuple):
    """Each unit supplies `share * output` at its bus."""

    bus: Ints  # those of other carriers follow the grid's; -1 for none
    share: ArrayLike  # MW + j Mvar, by [snapshot, unit]


class Variable(NamedTuple):
    """One of the model's, as [snapshot, unit]."""

    component: str
    names: pd.Index
    labels: Ints
    ports: list[Port]
    reach: ArrayLike = np.inf  # how far it may move after an outage
    is_reactive: bool = False
    sign: float = 1.0  # in the net output of a unit that has several
    regulates: ArrayLike = -1  # the label that is 1 while it holds a voltage that else is free


def reach_of(component: str, table: pd.DataFrame) -> Floats:
    """The added column that limits corrective actions; infinite where it is blank."""
    cells = table.reindex(columns=[CORRECTIVE])[CORRECTIVE].astype(object)
    reach = pd.to_numeric(cells.mask(cells.isna() | (cells == ""), np.inf), errors="coerce")
    bad = cells[~(reach.to_numpy(float) >= 0)].items()
    problems = (f"{component} {n}: {CORRECTIVE} must be zero or more, not {c!r}" for n, c in bad)
    refuse("Bad limits", problems)
    return reach.to_numpy(float)


class Outputs:
    """Arrays run over the outputs or their ports, and any snapshot axis comes first."""

    def __init__(
        self,
        model: linopy.Model,
        variables: list[Variable],
        states: Mapping[str, UnitStates],
        rest: Floats,
    ) -> None:
        """`rest` is what the dispatch supplies beside them, [snapshot, bus of the grid]."""
        self.variables, self.rest = variables, rest
        count, self.buses = rest.shape

        def joined(parts: list[tuple[ArrayLike, int]], kind: type) -> np.ndarray:
            wide = [np.broadcast_to(part, (count, size)) for part, size in parts]
            return np.hstack([np.zeros((count, 0), kind), *wide]).astype(kind)

        sizes = [len(own.names) for own in variables]
        self.labels: Ints = joined([(own.labels, len(own.names)) for own in variables], int)
        self.reach: Floats = joined([(own.reach, len(own.names)) for own in variables], float)
        self.regulates: Ints = joined([(own.regulates, len(own.names)) for own in variables], int)
        self.is_reactive = np.repeat([own.is_reactive for own in variables], sizes).astype(bool)
        self.sign = np.repeat([own.sign for own in variables], sizes)
        named = [Element(own.component, name) for own in variables for name in own.names.tolist()]
        unit_of = {
            Element(component, label): Element(component, unit)
            for component, own in states.items()
            for label, unit in zip(own.labels.tolist(), own.unit.tolist(), strict=True)
        }
        self.units: dict[Element, int] = {}
        numbers = (self.units.setdefault(unit_of.get(e, e), len(self.units)) for e in named)
        self.unit, self.state = np.fromiter(numbers, int), pd.factorize(pd.Series(named))[0]
        firsts = np.cumsum([0, *sizes])
        ports = [(at, p) for at, own in zip(firsts, variables, strict=False) for p in own.ports]
        bus = joined([(port.bus, len(port.bus)) for _, port in ports], int)[0]
        owner = joined([(at + np.arange(len(p.bus)), len(p.bus)) for at, p in ports], int)[0]
        self.bus, self.owner = bus[bus >= 0], owner[bus >= 0]
        self.share: Complexes = joined([(p.share, len(p.bus)) for _, p in ports], complex)
        self.share = self.share[:, bus >= 0]
        self._read_limits(model)

    def _read_limits(self, model: linopy.Model) -> None:
        """Each row is `factor * output + others`, where the others are a size or a status."""
        rows = linopy_bridge.rows_of(model, list(filter(LIMITS.match, model.constraints)))
        place = np.full(linopy_bridge.width_of(model) + 1, -1)
        place[self.labels] = np.arange(self.labels.size).reshape(self.labels.shape)
        place[-1], terms = -1, rows.terms
        own = place[terms.first] >= 0
        kept = np.bincount(terms.row, own, terms.size) == 1
        at = np.flatnonzero(own & kept[terms.row])
        self.limited, self.factor = place[terms.first[at]], terms.value[at]
        linear = np.full((~own).sum(), LINEAR)
        others = Terms(terms.size, terms.row[~own], terms.first[~own], linear, terms.value[~own])
        self.others, self.sides = others[kept], (rows.lower[kept], rows.upper[kept])
        self.is_tied = np.bincount(self.others.row, minlength=self.others.size) > 0

    def __len__(self) -> int:
        return len(self.unit)

    def of(self, units: tuple[Element, ...]) -> Bools:
        return np.isin(self.unit, [self.units[unit] for unit in units if unit in self.units])

    def values(self, solution: Floats) -> Floats:
        return np.append(solution, 0.0)[self.labels]

    def within(self, own: Range, columns: Range) -> Range:
        """These ranges of the outputs, cut to their limits with other columns in those ranges."""
        terms, (low, high) = self.others, (side.copy() for side in own)
        ends = np.sort([terms.value * side[terms.first] for side in columns], axis=0)
        least, most = (np.bincount(terms.row, end, terms.size) for end in ends)
        reached = np.sort(np.array([self.sides[0] - most, self.sides[1] - least]) / self.factor, 0)
        np.maximum.at(low.reshape(-1), self.limited, reached[0])
        np.minimum.at(high.reshape(-1), self.limited, reached[1])
        return low, np.maximum(low, high)

    def nodes(self, grid: Grid) -> Ints:
        """Of the ports; -1 at a bus of another carrier."""
        return np.where(
            self.bus < self.buses, grid.node_of[np.minimum(self.bus, self.buses - 1)], -1
        )

    def feeding(self, grid: Grid, nodes: Bools) -> Bools:
        """The outputs with a port at one of these."""
        return np.bincount(self.owner, np.append(nodes, False)[self.nodes(grid)], len(self)) > 0

    def at_nodes(self, grid: Grid, values: np.ndarray) -> np.ndarray:
        """The sums of values by [snapshot, port]."""
        node = self.nodes(grid)
        return sum_at(values[:, node >= 0], node[node >= 0], grid.n_nodes)

    def range_at_nodes(self, grid: Grid, snapshots: Ints, low: Floats, high: Floats) -> Floats:
        """Of what they supply within these ranges, [(least, most), (P, Q), snapshot, node]."""
        share = np.array([self.share[snapshots].real, self.share[snapshots].imag])
        ends = np.sort([np.where(share, side[:, self.owner], 0) * share for side in (low, high)], 0)
        return np.array([[self.at_nodes(grid, part) for part in end] for end in ends])

    def to_other_carriers(self, snapshot: int) -> sparse.csr_array:
        """What each supplies, [bus, output]."""
        at = np.flatnonzero(self.bus >= self.buses)
        entries = self.share[snapshot, at].real, (self.bus[at] - self.buses, self.owner[at])
        return sparse.csr_array(
            entries, (max(self.bus.max(initial=0) + 1 - self.buses, 0), len(self))
        )
