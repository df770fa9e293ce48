"""The random studies reach every bounding method, and each raises a bound in some of them."""

from collections import Counter

import pytest
from test_verdicts import folder  # noqa: F401
from truth import kept_trial
from verdicts import FAILURES, judged, ways_to_plan

from pypsa_upgrade.search import strategy

pytestmark = pytest.mark.once

SEEDS = 200  # it stops at the first that complete the list


def test_each_bounding_method_gains_somewhere(pp, folder):  # noqa: F811
    methods, gains = strategy.current(), Counter()
    idle = {method.name for method in (*methods.opening, *methods.bounds)}
    for seed in range(SEEDS):
        trial = kept_trial(seed, folder)
        if trial.sketch.kind == "large":
            continue
        for way in ways_to_plan(trial, seed):
            if not way.heuristics:
                outcome, text = judged(trial, way, gains)
                assert outcome not in FAILURES, text
        if not (idle := idle - set(+gains) - {"enumeration"}):  # which has a test of its own
            return
    pytest.fail(f"These never raise a bound: {sorted(idle)}")
