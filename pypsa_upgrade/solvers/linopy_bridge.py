"""Between linopy and a Program. A column's number is its linopy label.

linopy holds no quadratic rows, so those live in the Program alone.
"""

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.solvers.program import Program, Rows, stacked
from pypsa_upgrade.solvers.scaling import scaled_knapsacks
from pypsa_upgrade.solvers.terms import LINEAR, Terms

SQUARES = "Objective-square"


def width_of(model: linopy.Model) -> int:
    """The label that the model's next variable will get."""
    return int(model._xCounter)


def column_names(model: linopy.Model, width: int) -> list[str]:
    names = [""] * width
    for name in model.variables:
        labels = model.variables[name].labels
        for at, label in (
            labels.to_series() if labels.ndim else pd.Series([labels.item()])
        ).items():
            if label >= 0:
                names[label] = f"{name} {at}"
    return names


def positions_along(model: linopy.Model, dim: str, index: pd.Index) -> Ints:
    """For each column, its place in the index of one dimension; -1 where it has none."""
    positions = np.full(width_of(model), -1)
    for name in model.variables:
        if dim in (labels := model.variables[name].labels).dims:
            own = labels.transpose(..., dim).to_numpy()
            at = np.broadcast_to(index.get_indexer(labels.indexes[dim]), own.shape)
            positions[own[own >= 0]] = at[own >= 0]
    return positions


def program_of(model: linopy.Model) -> Program:
    """The model's variables, rows and objective. A squared cost gets a column of its own."""
    program = Program()
    if not len(model.variables):
        return program
    matrices = model.matrices
    special = any("sos_type" in model.variables[name].attrs for name in model.variables)
    if special or "S" in matrices.vtypes or getattr(matrices, "indicator_A", None) is not None:
        raise UpgradeError("SOS, indicator and semi-continuous terms are not supported")
    if model.objective.sense != "min":
        raise UpgradeError("The objective must be minimised")
    labels, scaling = matrices.vlabels.astype(np.int64), matrices.var_scaling
    if (scaling != 1).any() or model.objective.scaling != 1:
        raise UpgradeError("Scaled variables and objectives are not supported")
    program.add_columns(np.zeros(width_of(model)), 0.0)  # masked labels stay at zero
    program.lower[labels], program.upper[labels] = matrices.lb, matrices.ub
    binary = labels[matrices.vtypes == "B"]
    program.lower[binary] = np.maximum(program.lower[binary], 0)
    program.upper[binary] = np.minimum(program.upper[binary], 1)
    program.integer[labels] = matrices.vtypes != "C"
    program.cost[labels] = matrices.c
    if matrices.A is not None:
        a = matrices.A.tocoo()
        terms = Terms(a.shape[0], a.row, labels[a.col], np.full(a.nnz, LINEAR), a.data)
        lower = np.where(matrices.sense == "<", -np.inf, matrices.b)
        upper = np.where(matrices.sense == ">", np.inf, matrices.b)
        families = np.empty(model._cCounter, object)
        for name in model.constraints:
            own = model.constraints[name].labels.to_numpy()
            families[own[own >= 0]] = name
        program.add("", terms, lower, upper, families[matrices.clabels].tolist())
        program.blocks = [scaled_knapsacks(program, rows) for rows in program.blocks]
    if matrices.Q is not None:
        _add_squares(program, labels, matrices.Q.tocoo())
    return program


def _add_squares(program: Program, labels: Ints, hessian: sparse.coo_array) -> None:
    used = hessian.data != 0
    if ((hessian.row != hessian.col) | (hessian.data < 0))[used].any():
        raise UpgradeError("A quadratic cost must be a sum of squares with positive prices")
    squared = labels[hessian.row[used]]
    squares = program.add_columns(0.0, np.inf, cost=hessian.data[used] / 2)
    program.add(SQUARES, Terms.of(squared, times=squared) - Terms.of(squares), upper=0)


def rows_of(model: linopy.Model, names: list[str]) -> Rows:
    """These constraints of the model, in one block."""
    blocks = [Rows("", Terms.of(np.zeros(0, int)), np.zeros(0), np.zeros(0))]
    for rows in (model.constraints[name] for name in names):
        like = rows.labels
        used = like.to_numpy() != -1
        columns, values = (
            part.broadcast_like(like).transpose(*like.dims, ...).to_numpy()[used]
            for part in (rows.vars, rows.coeffs)
        )
        sign, side = (
            part.broadcast_like(like).transpose(*like.dims).to_numpy()[used]
            for part in (rows.sign, rows.rhs)
        )
        lower, upper = np.where(sign == "<=", -np.inf, side), np.where(sign == ">=", np.inf, side)
        blocks.append(Rows("", Terms.of(columns.astype(int), np.nan_to_num(values)), lower, upper))
    return stacked("", blocks)


def add_by_snapshot(
    model: linopy.Model, name: str, names: pd.Index, lower: ArrayLike, upper: ArrayLike
) -> xr.DataArray:
    """A new variable's labels, [snapshot, name], with the snapshots of the dispatch's supply."""
    supply, dim = model["Bus-p"].labels, f"{name}-of"
    like = supply.isel({own: 0 for own in supply.dims if own != "snapshot"}, drop=True)
    like = like.expand_dims({dim: names.to_numpy()}, axis=1)
    low, high = (like.copy(data=np.broadcast_to(side, like.shape) * 1.0) for side in (lower, upper))
    return model.add_variables(low, high, name=name).labels.transpose("snapshot", dim)


def add_rows(model: linopy.Model, rows: Rows, width: int) -> None:
    """Linear rows as named constraints of the model, which takes one side at a time."""
    matrix = rows.terms.linear(width)
    count = np.diff(matrix.indptr)
    filled = np.arange(max(count.max(initial=0), 1)) < count[:, None]
    labels, values = np.full(filled.shape, -1), np.zeros(filled.shape)
    labels[filled], values[filled] = matrix.indices, matrix.data
    dim = f"{rows.name}-row"
    names = pd.Index(rows.labels or (), name=dim)
    if len(names) != len(count) or names.has_duplicates:
        names = pd.RangeIndex(len(count), name=dim)
    equal = rows.lower == rows.upper
    for suffix, sign, side, used in (
        ("", "=", rows.lower, equal),
        ("-lower", ">=", rows.lower, ~equal & np.isfinite(rows.lower)),
        ("-upper", "<=", rows.upper, ~equal & np.isfinite(rows.upper)),
    ):
        if used.any():
            dims = (dim, "_term")
            data = {"coeffs": (dims, values[used]), "vars": (dims, labels[used])}
            terms = linopy.LinearExpression(xr.Dataset(data, {dim: names[used]}), model)
            rhs = xr.DataArray(side[used], [names[used]])
            model.add_constraints(terms, sign, rhs, name=rows.name + suffix)


def write_solution(model: linopy.Model, solution: Floats, objective: float, optimal: bool) -> None:
    model.status = "ok"
    model.termination_condition = "optimal" if optimal else "suboptimal"
    model.objective.set_value(objective)
    for name in model.variables:
        labels = model.variables[name].labels
        model.variables[name].solution = labels.copy(
            data=np.where(labels >= 0, solution[labels], np.nan)
        )
