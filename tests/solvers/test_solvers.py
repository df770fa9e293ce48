"""What a solver says is checked, and its settings prove nothing that they should not."""

import numpy as np
import pytest
from grids import chain

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.search.strategy import bounds_only
from pypsa_upgrade.solvers import solver_named
from pypsa_upgrade.solvers.base import Request
from pypsa_upgrade.solvers.duality import dual_bound
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms


def covering(demand, price=1.0):
    """min price (2 x + 3 y) with x + y >= demand, each from 0 to 1."""
    program = Program()
    columns = program.add_columns(np.zeros(2), 1.0, cost=price * np.array([2.0, 3.0]))
    program.add("demand", Terms.of(columns[None]), lower=demand)
    return program


@pytest.mark.parametrize("price", [1e-9, 1, 1e15])
def test_linear_bound_is_the_optimum_and_never_above_it(price):
    relaxed = LinearRelaxation(covering(1.5, price), Clock())
    assert relaxed.minimise() == pytest.approx([1, 0.5])
    assert 3.5 * (1 - 1e-9) <= relaxed.bound / price <= 3.5


def test_infeasibility_is_proven_by_a_ray():
    relaxed = LinearRelaxation(covering(2.5), Clock())
    assert relaxed.minimise() is None
    assert relaxed.bound == np.inf


@pytest.mark.parametrize("price", np.linspace(-5, 9, 8))
def test_wrong_prices_give_a_weak_bound_and_never_a_false_one(price):
    program = covering(1.5)
    rows, box = program.rows(), (program.lower, program.upper)
    sides, prices = (rows.lower, rows.upper), np.array([price])
    assert dual_bound(program.cost, rows.terms.linear(2), sides, box, prices) <= 3.5
    assert dual_bound(np.zeros(2), rows.terms.linear(2), sides, box, prices) <= 0


@pytest.mark.parametrize("name", ["highs", "scip", "gurobi"])
def test_the_bound_of_completing_a_start_is_never_claimed(name):
    """The start buys a dear and useless column, and leaves a knapsack that takes some work."""
    if name == "gurobi":
        pytest.importorskip("gurobipy")
    random, program, claims = np.random.default_rng(0), Program(), []
    program.add_columns(np.zeros(1), 1.0, integer=True, cost=np.array([1000.0]))
    items = program.add_columns(np.zeros(30), 1.0, integer=True, cost=random.uniform(1, 2, 30))
    program.add("cover", Terms.of(np.tile(items, (4, 1)), random.uniform(1, 9, (4, 30))), lower=70)
    request = Request(0, start=np.ones(1), enough=lambda bound: bool(claims.append(bound)))
    outcome = solver_named(name, {}, Clock()).solve(program, request)
    assert max([*claims, outcome.bound]) <= program.value(outcome.solutions[0]) + 1e-6 < 1000


def test_highs_may_change_its_number_of_threads():
    n = chain("pypsa")
    for threads in (1, 3, 2):
        plan = n.upgrade.optimize(solver_options={"threads": threads})
        assert (plan.status, plan.cost) == ("optimal", 10)


@pytest.mark.parametrize(("solver", "option"), [("highs", "objective_bound"), ("gurobi", "Cutoff")])
def test_users_cutoff_below_the_optimum_proves_no_infeasibility(solver, option):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    with bounds_only():
        plan = chain("pypsa").upgrade.optimize(solver_name=solver, solver_options={option: 1.0})
    assert plan.status != "infeasible"
    assert plan.bound <= 10


def test_a_tiny_coefficient_makes_no_false_bound_of_rounding():
    """0.1 + 0.2 - 0.3 is not zero in floats."""
    program = Program()
    columns = program.add_columns([0.1, 0.2, -1.0], [0.1, 0.2, 1.0])
    program.add("sum", Terms.of(columns[None], np.array([[1, 1, 1e-17]])), 0.3, 0.3)
    lower, upper = program.implied_bounds(widened=True)
    assert (lower[2], upper[2]) == (-1, 1)
