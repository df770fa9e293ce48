"""No verdict on a random study contradicts the toolbox, with nothing to hide a false bound."""

import hashlib
import pickle
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from judges import TOLERANCE
from trial import ROUNDING, Trial

from pypsa_upgrade.search.strategy import bounds_only

pytestmark = pytest.mark.once
GAP = 1e-4
SECONDS = {"small": 20, "pypsa": 20, "free": 3, "large": 3}
# By the seed's remainder; the others are small pandapower studies under method="auto".
CYCLE = 50
KINDS = dict.fromkeys([3, 13, 28, 38], "pypsa") | {7: "free", 32: "free", 19: "large"}
ALSO_AS_QCQP = {3, 11, 36}


def pytest_generate_tests(metafunc):
    if "seed" not in metafunc.fixturenames:
        return
    first, count = (metafunc.config.getoption(name) for name in ("first_seed", "studies"))
    studies = [
        ("pypsa" if KINDS.get(seed % CYCLE) == "pypsa" else "pandapower", seed)
        for seed in range(first, first + count)
    ]
    metafunc.parametrize(("toolbox", "seed"), studies)


@pytest.fixture
def trial(toolbox, seed, pytestconfig):
    """Kept for the next run, as long as the generator and the toolbox stay the same."""
    pytest.importorskip(toolbox)
    sources = [Path(__file__).with_name(f"{name}.py") for name in ("sketch", "benches", "trial")]
    stack = [version(package) for package in (toolbox, "pandas", "numpy")]
    digest = hashlib.sha256(repr([*map(Path.read_bytes, sources), stack]).encode()).hexdigest()
    kind = KINDS.get(seed % CYCLE, "small")
    folder = pytestconfig.getoption("truth_folder") or pytestconfig.cache.mkdir("truth")
    path = Path(folder, digest[:12], f"{kind}-{seed}.pickle")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        draft.write_bytes(pickle.dumps(Trial(seed, kind)))
        draft.replace(path)
    return pickle.loads(path.read_bytes())


def faults_of_proof(trial, plan):
    """`trial.best` is allowed and holds, so nothing proven may lie above it."""
    if trial.best is None:
        return
    prices = [option.cost for option in trial.sketch.options if option.cost]
    slack = 1e-6 * max(abs(trial.objective), min(prices, default=1))
    if plan.status == "infeasible":
        yield "a plan holds"
    elif plan.bound > trial.objective + slack:
        yield "the bound is too high"
    if plan.status == "optimal" and (
        plan.objective - GAP * abs(plan.objective) > trial.objective + slack
    ):
        yield "a cheaper plan holds"


def faults_of_plan(trial, plan, budget):
    built = tuple(sorted(plan.upgrades.index))
    if trial.sketch.kind == "free":
        set_points = {}
        for (table, column), frame in plan.dispatch.items():
            for row, value in frame.iloc[0].items():
                set_points.setdefault((table, row), {})[column] = value
        (excess, objective), slack = trial.operated(built, set_points), 1e-3
    else:
        excess, objective, slack = trial.excess(built), trial.cost(built), 0
    if not trial.allows(built, budget):
        yield f"{built} breaks a rule"
    if excess > TOLERANCE + ROUNDING:
        yield f"{built} breaks a limit by {excess:.3g}"
    elif not np.isclose(plan.objective, objective, 1e-6, slack):
        yield f"{built} comes to {objective:.9g}"


def judged(trial, network, budget, **arguments):
    """The outcome of one call, and what to say about it."""
    seconds = SECONDS[trial.sketch.kind]
    try:
        with bounds_only(every_method=arguments["solver_name"] == "scip" and budget == np.inf):
            plan = network.upgrade.optimize(**arguments, mip_gap=GAP, time_limit=seconds)
    except Exception as error:  # the study's other calls are still of interest
        return "error", repr(error)
    faults = [*faults_of_proof(trial, plan)]
    faults += faults_of_plan(trial, plan, budget) if plan.holds else []
    verdict = f"{plan.status} at {plan.objective:.9g} with bound {plan.bound:.9g}"
    if faults:
        return "false", f"{verdict}, but {' and '.join(faults)}"
    if plan.status in ("optimal", "infeasible"):
        return "proven", verdict
    if plan.seconds > 0.9 * seconds:
        return "out of time", verdict
    return "open under free dispatch" if trial.sketch.kind == "free" else "unproven", verdict


def test_no_verdict_is_false(trial, seed, record_property):
    network, scope = trial.posed()
    ways = [("auto", "highs"), ("auto", "scip")]
    ways += [("miqcqp", "scip")] * (seed % CYCLE in ALSO_AS_QCQP)
    # A budget just above the optimum leaves a wrong cut no dearer plan to fall back on.
    budgets = [np.inf] if trial.best is None else [np.inf, 1.001 * trial.cost(trial.best)]
    wrong = []
    for budget in budgets:
        if budget < np.inf:
            network.upgrade.add_budget(budget)
        for method, solver in ways:
            outcome, text = judged(
                trial, network, budget, **scope, method=method, solver_name=solver
            )
            text = f"seed {seed}, {method} on {solver}, budget {budget:.9g}: {text}"
            record_property("verdict", (outcome, text))
            wrong += [text] * (outcome in ("false", "error"))
    truth = f"{trial.best} holds at {trial.objective:.9g}; traits: {sorted(trial.sketch.traits)}"
    if wrong:
        pytest.fail("\n".join([*wrong, truth]), pytrace=False)


def test_each_kind_of_false_verdict_is_noticed(pp):
    trial = Trial(0, "small")
    network, scope = trial.posed()
    plan = network.upgrade.optimize(**scope)
    assert plan.cost > 0
    assert not [*faults_of_proof(trial, plan), *faults_of_plan(trial, plan, np.inf)]
    for lie in (
        {"status": "infeasible"},
        {"bound": 1.001 * plan.cost},
        {"objective": 2 * plan.cost},
    ):
        assert any(faults_of_proof(trial, replace(plan, **lie)))
    for lie in ({"upgrades": plan.upgrades[:0], "objective": 0}, {"objective": plan.cost / 2}):
        assert any(faults_of_plan(trial, replace(plan, **lie), np.inf))
    assert any(faults_of_plan(trial, plan, budget=0.999 * plan.cost))
