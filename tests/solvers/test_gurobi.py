"""Gurobi's bound on programs without integers."""

import numpy as np
import pytest

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.solvers import solver_named
from pypsa_upgrade.solvers.base import Request
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

pytest.importorskip("gurobipy")


def solved(program, gap):
    return solver_named("gurobi", {}, Clock()).solve(program, Request(gap))


def test_a_solution_within_the_gap_of_a_nonconvex_program_is_no_bound():
    """A knapsack whose columns are whole by x * x = x, against every choice."""
    random, program = np.random.default_rng(0), Program()
    price, weights = random.uniform(10, 20, 14), random.uniform(1, 9, (3, 14))
    x = program.add_columns(np.zeros(14), 1.0, cost=price)
    program.add("cover", Terms.of(np.tile(x, (3, 1)), weights), lower=35)
    program.add("whole", Terms.of(x, times=x) - Terms.of(x), lower=0)
    choices = np.arange(2**14)[:, None] >> np.arange(14) & 1
    optimum = (choices @ price)[(choices @ weights.T >= 35).all(axis=1)].min()
    rough = solved(program, 0.9)
    assert 0 < rough.bound <= optimum < program.value(rough.solutions[0]) - 1e-3
    assert solved(program, 1e-6).bound == pytest.approx(optimum, rel=1e-4)


def test_a_convex_program_has_its_optimum_as_bound():
    program = Program()
    x = program.add_columns(np.zeros(2), 100.0, cost=np.array([-30.0, -40.0]))
    program.add("circle", Terms.of(x[None], times=x[None]), upper=1)
    assert solved(program, 1e-6).bound == pytest.approx(-50, rel=1e-4)
