"""The random studies reach every bounding method, and each raises a bound in some of them."""

from collections import Counter

import pytest
from test_verdicts import folder  # noqa: F401
from truth import kept_trial
from verdicts import FAILURES, judged, ways_to_plan

from pypsa_upgrade.search import strategy

SEEDS = 100  # it stops once every method has gained


@pytest.mark.soak
def test_each_bounding_method_gains_somewhere(pp, folder):  # noqa: F811
    methods, gains = strategy.current(), Counter()
    idle = {method.name for method in (*methods.opening, *methods.bounds)}
    for seed in range(SEEDS):
        trial = kept_trial(seed, folder)
        for way in ways_to_plan(trial, seed):
            outcome, text = judged(trial, way, gains)
            assert outcome not in FAILURES, text
        if not (idle := idle - set(+gains)):
            return
    pytest.fail(f"These never raise a bound: {sorted(idle)}")
