"""No verdict on a random study contradicts the toolbox, with nothing to hide a false bound."""

from dataclasses import replace

import numpy as np
import pytest
from trial import toolbox_of
from truth import kept_trial
from verdicts import FAILURES, faults_of_plan, faults_of_proof, judged, ways_to_plan

pytestmark = pytest.mark.once


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        first, count = (metafunc.config.getoption(name) for name in ("first_seed", "studies"))
        seeds = range(first, first + count)
        metafunc.parametrize(("toolbox", "seed"), [(toolbox_of(seed), seed) for seed in seeds])


@pytest.fixture
def folder(pytestconfig):
    return pytestconfig.getoption("truth_folder") or pytestconfig.cache.mkdir("truth")


def test_no_verdict_is_false(toolbox, seed, folder, pytestconfig, record_property):
    pytest.importorskip(toolbox)
    trial, wrong = kept_trial(seed, folder), []
    if pytestconfig.getoption("truth_only"):
        pytest.skip("only its truth was asked for")
    for way in ways_to_plan(trial, seed):
        outcome, text = judged(trial, way)
        text = f"seed {seed}, {way}: {text}"
        record_property("verdict", (outcome, text))
        wrong += [text] * (outcome in FAILURES)
    truth = f"{trial.best} holds at {trial.objective:.9g}; traits: {sorted(trial.sketch.traits)}"
    if wrong:
        pytest.fail("\n".join([*wrong, truth]), pytrace=False)


def test_each_kind_of_false_verdict_is_noticed(pp, folder):
    trials = (kept_trial(seed, folder) for seed in range(20))
    trial = next(trial for trial in trials if 0 < trial.objective < np.inf)
    network, scope = trial.posed()
    plan = network.upgrade.optimize(**scope)
    assert not [*faults_of_proof(trial, plan), *faults_of_plan(trial, plan, np.inf)]
    for lie in (
        {"status": "infeasible"},
        {"bound": 1.001 * plan.cost},
        {"objective": 2 * plan.cost},
    ):
        assert any(faults_of_proof(trial, replace(plan, **lie)))
    for lie in ({"upgrades": plan.upgrades[:0], "objective": 0}, {"objective": plan.objective / 2}):
        assert any(faults_of_plan(trial, replace(plan, **lie), np.inf))
    assert any(faults_of_plan(trial, plan, budget=0.999 * plan.cost))
