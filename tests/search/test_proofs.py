"""No single word of a solver closes a proof, whatever the prices and the time."""

import copy
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from grids import chain, pypsa_chain, random_study, table
from judges import assert_optimum, cheapest

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.clock import Clock, OutOfTime
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.relaxations.mesh.hull import WIDENING, W
from pypsa_upgrade.search.progress import Progress
from pypsa_upgrade.search.strategy import bounds_only
from pypsa_upgrade.solvers import solver_named
from pypsa_upgrade.solvers.base import Request
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms
from pypsa_upgrade.toolboxes import toolbox_for


def one_of(*prices, barred=()):
    program = Program()
    columns = program.add_columns(np.zeros(len(prices)), 1.0, integer=True, cost=prices)
    program.add("one", Terms.of(columns[None]), lower=1)
    program.upper[list(barred)] = 0
    return program


@pytest.mark.parametrize("name", ["highs", "scip"])
def test_verdict_stands_only_if_a_second_run_agrees(name):
    """A program that has lost its solutions stands in for a presolve that cuts them off."""
    clock, true, wrong = Clock(), one_of(20.0, 30.0), one_of(20.0, 30.0, barred=[0, 1])
    solver = solver_named(name, {}, clock)
    for second in (true, wrong):
        progress = Progress(true, clock, 1e-4)
        progress.solve_master(solver, wrong, Request(0))
        assert progress.awaits_second_opinion
        assert progress.bound == 0
        progress.solve_master(solver, second, Request(0))
        assert progress.master_settled == (second is wrong)
        assert progress.bound == np.inf if second is wrong else progress.bound <= 20


def test_no_box_of_the_hull_is_as_thin_as_a_solvers_tolerance():
    n = chain("pypsa")
    problem = Planning(toolbox_for(n), Scope()).problem()
    relaxation = Relaxation(problem, Clock(), only=np.array([False, True, False, True]))
    relaxation.include(problem.study.cases())
    (hull,) = relaxation.hulls
    assert np.ptp([hull.boxes.low, hull.boxes.high], axis=0).min() < 1e-5
    assert ((hull.high - hull.low) / hull.scale)[hull.closed, W:].min() >= WIDENING


def priced_chain(*prices):
    """The first line must be doubled, or else both of the others."""
    n = pypsa_chain((0.1, 0.1, 2.0), r=2.0, x=2.0, band=(0.9665, 1.05))
    n.lines.loc["l1", ["r", "x"]] = 3.5
    rows = [("Line", f"l{at}", price, {"num_parallel": 2}) for at, price in enumerate(prices, 1)]
    n.upgrade.add_candidates(table(*rows))
    return n


@pytest.mark.parametrize("solver", ["highs", "scip"])
@pytest.mark.parametrize("heuristics", [nullcontext, bounds_only])
@pytest.mark.parametrize(
    ("prices", "built"),
    [
        ((3e-6, 1e-6, 1e-6), [1, 2]),
        ((3e12, 2e12, 2e12), [0]),
        ((1e12, 1e-6, 2e-6), [1, 2]),
        ((5e-6, 1e-6, 1e12), [0]),
        ((5e-50, 1e50, 1e50), [0]),
    ],
)
def test_prices_of_any_size_give_the_same_plan(prices, built, heuristics, solver):
    with heuristics():
        plan = priced_chain(*prices).upgrade.optimize(solver_name=solver)
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", built)
    assert plan.bound == pytest.approx(plan.cost, rel=1e-4, abs=0)


def test_price_beyond_what_works_is_refused_by_row():
    with pytest.raises(UpgradeError, match=r"row 2: cost 1e\+300 is not 0 or from 1e-50"):
        priced_chain(1, 1, 1e300)


@pytest.mark.parametrize("method", ["auto", "miqcqp"])
@pytest.mark.parametrize(
    ("prices", "budget", "status"),
    [
        ((100, 40, 1e12), 99.5, "infeasible"),
        ((2e12, 1e12, 7), 1e12 + 5, "infeasible"),
        ((2e12, 1e12, 7), 1e12 + 7, "optimal"),
        ((3e-6, 2e-6, 2e-6), 2.999e-6, "infeasible"),
        ((1, 0.1, 0.2), 0.3, "optimal"),
    ],
)
def test_budget_is_kept_exactly(prices, budget, status, method):
    n = priced_chain(*prices)
    n.upgrade.add_budget(budget)
    assert n.upgrade.optimize(method=method).status == status


@pytest.mark.once
@pytest.mark.parametrize("seed", range(2))
def test_budget_just_above_the_optimum_of_a_mesh(pp, seed):
    study = random_study("pandapower", seed, meshed=True, stress=1.15)
    net, cost = copy.deepcopy(study.network), cheapest(study)
    net.upgrade.add_candidates(study.candidates)
    net.upgrade.add_budget((cost or 100) * (1 + 1e-9))
    with bounds_only():
        assert_optimum(net.upgrade.optimize(study.snapshots), cost)


def test_models_are_not_built_past_the_time_limit():
    n = chain("pypsa")
    planning, clock = Planning(toolbox_for(n), Scope(dispatch="free")), Clock(0)
    with pytest.raises(OutOfTime):
        Relaxation(planning.problem(), clock).include(planning.study.cases())
    with pytest.raises(OutOfTime):
        planning.add_qcqp(True, clock)


@pytest.mark.parametrize("method", ["auto", "miqcqp"])
def test_many_snapshots_without_time_claim_nothing(method):
    n = chain("pypsa")
    n.set_snapshots(pd.RangeIndex(200))
    plan = n.upgrade.optimize(dispatch="free", method=method, time_limit=0)
    assert plan.status == "unknown"
    assert plan.bound <= 10
