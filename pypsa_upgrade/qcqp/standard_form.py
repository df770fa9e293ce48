"""The network rows of the QCQP as SciPy data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.qcqp.formulation import Formulation
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import LINEAR, Terms


@dataclass(frozen=True, eq=False, repr=False)
class StandardForm:
    """Row k is `alpha[k] <= z' Q[k] z + y' R[k] y + q[k] y + m[k] a <= beta[k]`.

    `R` is zero but for apparent-power limits and constant-current loads. `z`, `y` and `a`
    name the variables in order, each with its lower and upper bound.
    """

    rows: pd.MultiIndex
    Q: list[sparse.coo_array]
    R: list[sparse.coo_array]
    q: sparse.csr_array
    m: sparse.csr_array
    alpha: Floats
    beta: Floats
    z: pd.DataFrame
    y: pd.DataFrame
    a: pd.DataFrame

    def violation(self, z: ArrayLike, y: ArrayLike, a: ArrayLike) -> pd.Series:
        """How far each row is outside its sides at this point; zero where it holds."""
        values = self.q @ np.asarray(y, float) + self.m @ np.asarray(a, float)
        for forms, x in ((self.Q, np.asarray(z, float)), (self.R, np.asarray(y, float))):
            values += [form.data @ (x[form.row] * x[form.col]) for form in forms]
        return pd.Series(
            np.maximum(np.maximum(self.alpha - values, values - self.beta), 0), self.rows
        )

    def __repr__(self) -> str:
        sizes = f"{len(self.z)} z, {len(self.y)} y, {len(self.a)} a"
        return f"StandardForm({len(self.rows)} rows; {sizes})"


def standard_form_of(program: Program, formulation: Formulation) -> StandardForm:
    problem = formulation.problem
    names = {
        int(column): (variables.name, snapshot, element)
        for variables in formulation.variables
        for snapshot, columns in zip(variables.snapshots, variables.columns, strict=True)
        for element, column in zip(variables.elements, columns, strict=True)
    }
    own = np.array(list(names), int)
    is_voltage = np.array([names[c][0].startswith(("Bus-v_real", "Bus-v_imag")) for c in own])
    z, y = own[is_voltage], own[~is_voltage & ~program.integer[own]]
    a = np.concatenate([problem.build, own[program.integer[own]]])
    labels = zip(problem.build.tolist(), problem.study.labels, strict=True)
    names |= {column: ("Upgrade-build", "", label) for column, label in labels}

    def described(columns: Ints) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples(
            [names[c] for c in columns], names=["variable", "snapshot", "name"]
        )
        return pd.DataFrame(
            {"lower": program.lower[columns], "upper": program.upper[columns]}, index
        )

    rows = program.rows()
    linear = rows.terms.linear(program.width)
    supply = np.setdiff1d(np.arange(program.width), np.concatenate([z, y, a]))
    moving = linear[:, supply]
    gives, takes = moving.maximum(0), moving.minimum(0)
    low, high = program.lower[supply], program.upper[supply]
    return StandardForm(
        rows=pd.MultiIndex.from_tuples(
            [(block.name, label) for block in program.blocks for label in block.labels or ()],
            names=["family", "row"],
        ),
        Q=_symmetric(rows.terms, z, program.width),
        R=_symmetric(rows.terms, y, program.width),
        q=linear[:, y],
        m=linear[:, a],
        alpha=rows.lower - gives @ high - takes @ low,
        beta=rows.upper - gives @ low - takes @ high,
        z=described(z),
        y=described(y),
        a=described(a),
    )


def _symmetric(terms: Terms, columns: Ints, width: int) -> list[sparse.coo_array]:
    position = np.full(width, -1)
    position[columns] = np.arange(len(columns))
    keep = (terms.second != LINEAR) & (position[terms.first] >= 0)
    size = max(len(columns), 1)
    own = Terms(
        terms.size,
        terms.row[keep],
        position[terms.first[keep]],
        position[terms.second[keep]],
        terms.value[keep],
    )
    packed, forms = own.quadratic(size), []
    for start, stop in zip(packed.indptr[:-1], packed.indptr[1:], strict=True):
        first, second = np.divmod(packed.indices[start:stop], size)
        entries = (
            np.tile(packed.data[start:stop] / 2, 2),
            (np.r_[first, second], np.r_[second, first]),
        )
        forms.append(sparse.coo_array(entries, shape=(len(columns),) * 2))
        forms[-1].sum_duplicates()
    return forms
