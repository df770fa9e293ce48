"""Active power alone: capacities and losses, with no voltages and no loop flows.

A small fraction of the hull's size, so it gives a bound where the hull takes too long.
"""

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import Situation
from pypsa_upgrade.problem.nodes import Case
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes, span
from pypsa_upgrade.relaxations.master.relaxation import Part, Relaxation
from pypsa_upgrade.relaxations.mesh.hull import WIDENING, P, W
from pypsa_upgrade.solvers.conic import Cones
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms


class TransportRelaxation(Relaxation):
    def __init__(self, problem: Problem, clock: Clock) -> None:
        super().__init__(problem, clock)
        self.models: list[Transport] = []

    def _add_models(self, situation: Situation, part: Part, boxes: Boxes, columns: Ints) -> None:
        for at in range(len(boxes.rows)):
            self.clock.require_time()
            self.models.append(Transport(part.program, boxes, at, columns))

    def cones(self) -> list[Cones]:
        return [family for model in self.models for family in model.cones()]


class Transport:
    def __init__(self, program: Program, boxes: Boxes, at: int, columns: Ints) -> None:
        self.program, corridors = program, boxes.corridors
        used = np.flatnonzero(boxes.alive & ~corridors.open)
        low, high = boxes.low[used, :, at], boxes.high[used, :, at]
        self.on, self.size = Terms.of(columns[used]), np.maximum(np.maximum(-low, high)[:, P], 1e-6)
        self.flow = self._switched(
            low[:, P] / self.size - WIDENING, high[:, P] / self.size + WIDENING
        )
        loss = self._define_loss(corridors.parent[used, 1] - [0, 1, 0, 0], low, high)
        parent, child = corridors.ends[corridors.corridor[used]].T
        nodes, delivered = boxes.nodes, self.flow * self.size
        count, grid = nodes.grid.n_nodes, nodes.grid
        members = np.flatnonzero(corridors.closed & boxes.alive[corridors.layout])
        closed = Terms.of(columns[corridors.layout[members]])
        closed = closed.into(grid.variants.branch[corridors.variant[members]], len(grid.branches))
        floor, ceiling = (side[:, 0] ** 2 for side in nodes.voltage_range(boxes.rows[[at]]))

        def rows(
            name: str, _: Ints, terms: Terms, low: Floats | float, high: Floats | float
        ) -> None:
            if name != "reactive_balance":
                program.add_scaled(f"Bus-{name}", terms, low, high)

        case = Case(
            row=int(boxes.rows[at]),
            square=Terms.of(program.add_columns(floor, np.maximum(floor, ceiling))),
            drawn=(delivered + loss).into(parent, count) - delivered.into(child, count),
            lost=lambda: (loss * corridors.lost[used].any(axis=1)).into(0 * used, 1),
            intact_square=None,
            closed=lambda: (closed, np.zeros(closed.size)),
            columns=lambda name, at, low, high, whole: program.add_columns(low, high, whole),
            rows=rows,
        )
        nodes.define_balance(case)

    def _switched(self, low: Floats, high: Floats) -> Terms:
        """Columns with low * x <= value <= high * x."""
        value = Terms.of(self.program.add_columns(np.minimum(low, 0), np.maximum(high, 0)))
        self.program.add("Corridor-range", (value - self.on * low)[low != 0], lower=0)
        self.program.add("Corridor-range", (value - self.on * high)[high != 0], upper=0)
        return value

    def _define_loss(self, forms: Floats, low: Floats, high: Floats) -> Terms:
        """The loss is a w + b P + c Q + d l. With l >= (P^2 + Q^2) / w and the best Q, that
        is at least (a - c^2 / 4 d) w + b P + d P^2 / w. The column `heat` stands for the last.
        """
        a, b, c, d = forms.T
        resistive = d * self.size > 1e-7
        d = np.where(resistive, d, 1)
        rest = span((forms * [1, 0, 1, 1])[:, None], low[..., None], high[..., None])
        least, most = (side[:, 0, 0] for side in rest)
        idle = ((a - c**2 / (4 * d)) * np.array([low[:, W], high[:, W]])).min(axis=0)
        idle = np.where(resistive, idle, least)
        full = resistive * d * self.size**2 / high[:, W]
        unit = np.maximum(np.maximum(full, (most - idle) / 100), 1e-6 * self.size)
        self.curvature = np.sqrt(full / unit)
        self.heat = self._switched(0 * unit, (most - idle) / unit + WIDENING)
        return self.on * idle + self.flow * (b * self.size) + self.heat * unit

    def cones(self) -> list[Cones]:
        """(curvature * flow)^2 <= heat * x"""
        curved, bent = np.flatnonzero(self.curvature > 1e-2), self.flow * self.curvature
        heat, on, flow = (terms[curved] for terms in (self.heat, self.on, bent))
        return [[heat + on, heat - on, flow * 2]]
