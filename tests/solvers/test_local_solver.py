"""The local and the conic solver, against known optima and finite differences."""

import numpy as np
import pytest
from grids import random_study
from scipy import sparse

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.polar.model import Polar
from pypsa_upgrade.solvers import conic
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms
from pypsa_upgrade.toolboxes import toolbox_for


@pytest.mark.parametrize("flow_limit", ["current", "apparent"])
def test_derivatives_equal_finite_differences(flow_limit):
    n, candidates, _ = random_study("pypsa", 1, meshed=True, buses=5)
    n.generators["marginal_cost_quadratic"] = 0.3
    n.upgrade.add_candidates(candidates)
    problem = Planning(toolbox_for(n), Scope(dispatch="free", flow_limit=flow_limit)).problem()
    model, random = Polar(problem, problem.study.cases(), Clock()), np.random.default_rng(0)
    f = model.smooth.reduced(model.program.lower, model.program.upper)
    x, step = random.uniform(0.8, 1.2, f.free.sum()), 1e-6 * random.normal(size=f.free.sum())
    prices = random.normal(size=len(f.sides[0]))

    def jacobian(at):
        return sparse.coo_array((f.jacobian(at), f.jacobianstructure()), (len(prices), len(x)))

    def change(function):
        return (function(x + step) - function(x - step)) / 2

    lower = sparse.coo_array((f.hessian(x, prices, 2.0), f.hessianstructure()), (len(x),) * 2)
    hessian = lower + lower.T - sparse.diags_array(lower.diagonal())
    close = {"rel": 1e-5, "abs": 1e-10}
    assert change(f.objective) == pytest.approx(f.gradient(x) @ step, **close)
    assert change(f.constraints) == pytest.approx(jacobian(x) @ step, **close)
    slopes = change(lambda at: 2 * f.gradient(at) + prices @ jacobian(at))
    assert slopes == pytest.approx(hessian @ step, **close)


def disc(least_sum):
    """max x + y in the unit disc, with x + y at least this."""
    program = Program()
    xy = program.add_columns(np.full(2, -5.0), 5.0, cost=-1.0)
    one = program.add_columns([1.0], 1.0)
    program.add("sum", Terms.of(xy[None]), lower=least_sum)
    return program, [[Terms.of(one), Terms.of(xy[:1]), Terms.of(xy[1:])]]


def test_conic_bound_is_the_optimum_and_its_tangents_keep_it():
    program, cones = disc(0)
    solution = conic.minimise(program, cones, Clock())
    assert -(2**0.5) - 1e-6 <= solution.bound <= -(2**0.5)
    program.add(*solution.tangents[:4])
    linear = LinearRelaxation(program, Clock())
    linear.minimise()
    assert linear.bound == pytest.approx(-(2**0.5), abs=1e-6)


def test_conic_infeasibility_is_proven():
    assert conic.minimise(*disc(1.5), Clock()).bound == np.inf
