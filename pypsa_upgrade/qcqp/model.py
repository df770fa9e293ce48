"""The Big-M QCQP as an extension of a linopy model, which holds all but its quadratic rows."""

import re
from dataclasses import replace
from pathlib import Path

import linopy
import numpy as np
import xarray as xr

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.physics.study import Cases
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.radiality import define_radiality
from pypsa_upgrade.qcqp.formulation import Formulation
from pypsa_upgrade.qcqp.standard_form import StandardForm, standard_form_of
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.program import Program, Rows, stacked
from pypsa_upgrade.solvers.terms import LINEAR


class Qcqp:
    def __init__(self, model: linopy.Model, problem: Problem, cases: Cases, clock: Clock) -> None:
        for subject, cause in (g.controls.obstacle for g in problem.study.grids if g.controls):
            raise UpgradeError(
                f"{subject} needs method='auto': {cause}, which the rows of the QCQP cannot say"
            )
        if problem.study.resupply:
            raise UpgradeError(
                "resupply needs method='auto': the QCQP has no rows for the choice of a tie"
            )
        self.model, self.problem = model, problem
        self.formulation = Formulation(problem)
        added = Program()
        first = len(added.add_columns(np.zeros(linopy_bridge.width_of(model)), 0.0))
        with clock.share(1 / 3):  # handing the rows to linopy takes longer than making them
            self.formulation.include(added, cases, clock)
        self.columns = np.arange(first, added.width)
        for name, columns, snapshots, elements in self.formulation.variables:
            coords = [snapshots.rename("snapshot"), elements]
            bounds = (xr.DataArray(side[columns], coords) for side in (added.lower, added.upper))
            model.add_variables(*bounds, name=name, integer=bool(added.integer[columns].any()))
        self.quadratic: list[Rows] = []
        for rows in _by_name(added.blocks):
            curved = np.bincount(rows.terms.row, rows.terms.second != LINEAR, rows.terms.size) > 0
            straight = ~curved & (np.bincount(rows.terms.row, minlength=rows.terms.size) > 0)
            if straight.any():
                linopy_bridge.add_rows(model, rows.select(straight), added.width)
            if not straight.all():
                self.quadratic.append(rows.select(~straight))
        self._as_built = self._traits(self.assemble()[0].program)

    def is_as_built(self, program: Program) -> bool:
        """Whether the user has left the voltages and flows alone."""
        return all(
            np.array_equal(a, b) for a, b in zip(self._traits(program), self._as_built, strict=True)
        )

    def _traits(self, program: Program) -> list[Floats]:
        rows = program.rows().terms
        uses = np.bincount(rows.first, np.abs(rows.value), program.width).round(9)
        return [part[self.columns] for part in (uses, program.lower, program.upper, program.cost)]

    def assemble(self) -> tuple[Problem, Formulation]:
        """The model as it stands now, with whatever the user has added since."""
        program = linopy_bridge.program_of(self.model)
        program.constant = self.problem.program.constant
        program.blocks += self.quadratic
        return replace(self.problem, program=program), self.formulation.copy()

    def standard_form(self) -> StandardForm:
        """Of the grid alone: a supply that moves becomes the range of its balance rows."""
        program = self.problem.program.copy()
        program.lower, program.upper = (side.copy() for side in self.problem.column_bounds)
        program.blocks = []
        formulation = Formulation(self.problem)
        formulation.include(program, self.problem.study.cases())
        return standard_form_of(program, formulation)

    def write(self, path: Path) -> None:
        from pypsa_upgrade.solvers import scip

        problem, formulation = self.assemble()
        program = problem.program
        formulation.include(program, problem.study.cases())
        define_radiality(problem, program)
        columns = linopy_bridge.column_names(self.model, program.width)
        rows = [
            f"{b.name} {b.labels[at] if b.labels else ''}"
            for b in program.blocks
            for at in range(b.terms.size)
        ]
        scip.write(program, path, _plain(columns, "x"), _plain(rows, "r"))


def _by_name(blocks: list[Rows]) -> list[Rows]:
    families: dict[str, list[Rows]] = {}
    for block in blocks:
        families.setdefault(block.name, []).append(block)
    return [
        stacked(name, family)._replace(labels=[label for b in family for label in b.labels or ()])
        for name, family in families.items()
    ]


def _plain(names: list[str], prefix: str) -> list[str]:
    """Unique names of the characters that every LP and MPS reader takes."""
    cleaned = (re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:200] for name in names)
    return [f"{prefix}{number}_{name}" for number, name in enumerate(cleaned)]
